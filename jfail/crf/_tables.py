"""Turns a set of tag n-grams into an automaton with failure arcs, and into the index tables that the CRF runs on.

A state is a history that some n-gram extends, and falls back to its longest suffix that is one too. An arc's weight is
the sum of the weights of all n-grams that end with it, so the failure weights are one.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jfail._base.arrays import Ints, where
from jfail.automaton import Automaton
from jfail.chain import Position, schedule_position
from jfail.ngrams import Marks, Trie
from jfail.scorer import Tables as HashedArcs

START = "<s>"
"""Stands before a sequence's first tag in an n-gram."""
END = "</s>"
"""Stands after a sequence's last tag in an n-gram."""

Ngram = tuple[int | str, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Tables:
    """Indices of n-grams, where `len(ngrams)` stands for none. In the trie, START and END follow the tags.

    Attributes:
        automaton: the topology; its own weights are not used.
        start: its initial state.
        arcs: [order + 1, arcs] the n-grams that end with each arc.
        finals: [order + 1, states] those that end with END at each state.
        opening: the n-gram of START alone.
    """

    automaton: Automaton
    start: int
    arcs: Ints
    finals: Ints
    opening: int

    @classmethod
    def of(cls, ngrams: Sequence[Ngram], num_tags: int) -> Tables:
        start_symbol, end_symbol, none = num_tags, num_tags + 1, len(ngrams)
        symbols = [
            [start_symbol if x == START else end_symbol if x == END else int(x) for x in ngram] for ngram in ngrams
        ]
        trie, ngram_of_node = Trie.of_lists(symbols, num_tags + 2)
        ngram_of_node = np.append(
            np.where(ngram_of_node < 0, none, ngram_of_node), np.int32(none)
        )  # The last is for -1.
        longest = len(trie.bounds) - 2

        def suffixes(nodes: Ints) -> Ints:
            """Lists [longest, nodes]: each node and its ever shorter suffixes, and then -1."""
            chain = [nodes]
            while len(chain) < longest:
                chain.append(np.where(chain[-1] >= 0, trie.link[chain[-1]], -1))
            return np.array(chain)

        arc_nodes = where((trie.symbol < num_tags) & (trie.parent >= 0))
        topology = trie.topology(arc_nodes)
        start = int(topology.state_of[1 + start_symbol])
        automaton = Automaton.from_arrays(
            *topology.arcs,
            failures=(*topology.failures, None),
            initial={start: 0.0},
            final=np.zeros(len(topology.nodes)),
        )
        # Every suffix of a state that END can follow is a state, so the endings are found down the suffix links.
        endings = where((trie.symbol == end_symbol) & (trie.parent >= 0))
        ending_of_node = np.full_like(ngram_of_node, none)
        ending_of_node[trie.parent[endings]] = ngram_of_node[endings]
        return cls(
            automaton,
            start,
            arcs=ngram_of_node[suffixes(arc_nodes)],
            finals=ending_of_node[suffixes(topology.nodes)],
            opening=int(ngram_of_node[1 + start_symbol]),
        )

    @property
    def longest(self) -> int:
        """The most symbols in an n-gram."""
        return len(self.finals)

    @functools.cached_property
    def scoring(self) -> HashedArcs:
        """The arcs, hashed for following given tags."""
        return HashedArcs.of(self.automaton, Marks(begin=-1, end=-1), remedy="")

    @functools.cached_property
    def position(self) -> Position:
        return schedule_position(self.automaton, num_weighted=(self.automaton.num_arcs, 0))
