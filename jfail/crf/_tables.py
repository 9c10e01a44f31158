"""Turns a set of tag n-grams into an automaton with failure arcs, and into the index tables that the CRF runs on.

A state is a history that some n-gram extends, and falls back to its longest suffix that is one too. An arc's weight is
the sum of the weights of all n-grams that end with it, so the failure weights are one.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jfail._base.arrays import Ints, arange, where
from jfail.automaton import Automaton
from jfail.chain._position import Position
from jfail.chain._scheduling import schedule_position
from jfail.ngrams._marks import Marks
from jfail.ngrams._trie import Trie
from jfail.scorer import _tables as hashed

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
        code, none = {START: num_tags, END: num_tags + 1}, len(ngrams)
        lengths = np.array([len(ngram) for ngram in ngrams], np.int32)
        by_length = [where(lengths == length) for length in range(1, int(lengths.max(initial=1)) + 1)]
        coded = [
            np.array([code.get(tag, tag) for index in chosen.tolist() for tag in ngrams[index]], np.int32)
            for chosen in by_length
        ]
        trie, nodes = Trie.of([table.reshape(-1, index + 1).T for index, table in enumerate(coded)], num_tags + 2)
        node_ngrams = np.full(len(trie.parent), none, np.int32)
        node_ngrams[np.concatenate(nodes)] = np.concatenate(by_length)
        states, state_of = trie.states(trie.has_children())

        def suffixes(nodes: Ints, count: int) -> Ints:
            chain = [nodes]
            while len(chain) < count:
                chain.append(trie.link[chain[-1]].clip(0))
            return np.array(chain)

        arcs = where((trie.symbol < num_tags) & (trie.parent >= 0))
        arc_nodes = suffixes(arcs, len(by_length))
        # Every suffix of a state that END can follow is a state, so the endings are found down the suffix links.
        endings = where((trie.symbol == code[END]) & (trie.parent >= 0))
        ending_of = np.full(len(trie.parent) + 1, none, np.int32)
        ending_of[trie.parent[endings]] = node_ngrams[endings]
        chain = [states]
        while len(chain) < len(by_length):
            chain.append(np.where(chain[-1] >= 0, trie.link[chain[-1]], -1))
        start = int(state_of[1 + code[START]])
        automaton = Automaton.from_arrays(
            state_of[trie.parent[arcs]],
            trie.symbol[arcs],
            state_of[arcs],
            failures=(arange(1, len(states)), state_of[trie.link[states[1:]]], None),
            initial={start: 0.0},
            final=np.zeros(len(states)),
        )
        return cls(
            automaton,
            start,
            np.where(arc_nodes > 0, node_ngrams[arc_nodes], none),
            ending_of[np.array(chain)],
            int(node_ngrams[1 + code[START]]),
        )

    @property
    def longest(self) -> int:
        """The most symbols in an n-gram."""
        return len(self.finals)

    @functools.cached_property
    def scoring(self) -> hashed.Tables:
        """The arcs, hashed for following given tags."""
        return hashed.Tables.of(self.automaton, Marks(begin=-1, end=-1), remedy="")

    @functools.cached_property
    def position(self) -> Position:
        return schedule_position(self.automaton, num_weighted=(self.automaton.num_arcs, 0))
