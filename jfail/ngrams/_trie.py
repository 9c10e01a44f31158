"""The trie of a set of n-grams, with suffix links: what turns n-grams into an automaton with failure arcs."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Flags, Ints, arange, distinct, find, pair_keys, where
from jfail._base.workers import in_parts


@dataclasses.dataclass(frozen=True, eq=False)
class Trie:
    """Every prefix of the n-grams as a node, shorter ones first. Node 0 is the empty one.

    Attributes:
        parent: the node without its last symbol; -1 for node 0.
        symbol: that last symbol.
        link: the longest proper suffix that is a node; -1 for node 0.
        bounds: where the nodes of each length start, and where the last ones end.
    """

    parent: Ints
    symbol: Ints
    link: Ints
    bounds: list[int]

    @classmethod
    def of(cls, ngrams: Sequence[Ints], num_symbols: int) -> tuple[Trie, list[Ints]]:
        """Builds the trie from [n, count] symbols for n = 1, 2, ..., and returns it with each n-gram's node.

        Every symbol gets a node, whether or not it is listed.
        """
        keys = [np.full(1, -1, np.int64), np.arange(num_symbols)]  # Each node's (parent, symbol), in sorted order.
        bounds = [0, 1, 1 + num_symbols]
        nodes = [table[0] + 1 for table in ngrams]  # That of each n-gram's prefix, which grows in every round.
        for length in range(1, len(ngrams)):
            longer = [
                pair_keys(node, table[length], num_symbols) for node, table in zip(nodes[length:], ngrams[length:])
            ]
            joined = np.concatenate(longer)
            first, rank = distinct(joined)
            nodes[length:] = np.split(rank + bounds[-1], np.cumsum([len(x) for x in longer[:-1]], dtype=np.int64))
            keys.append(joined[first])
            bounds.append(bounds[-1] + len(first))
        return cls._of_keys(np.concatenate(keys), bounds, num_symbols), nodes

    @classmethod
    def union(cls, tries: Sequence[Trie], symbols: Sequence[Ints], num_symbols: int) -> tuple[Trie, list[Ints]]:
        """Joins tries, whose `symbols` are numbered anew. It also returns where the nodes of each have gone."""
        keys, bounds = [np.full(1, -1, np.int64), np.arange(num_symbols)], [0, 1, 1 + num_symbols]
        places = [np.append(np.int32(0), own + 1) for own in symbols]
        for levels in itertools.islice(itertools.zip_longest(*map(Trie.levels, tries), fillvalue=slice(0)), 1, None):
            longer = [
                pair_keys(place[trie.parent[level]], own[trie.symbol[level]], num_symbols)
                for trie, own, place, level in zip(tries, symbols, places, levels)
            ]
            first, rank = distinct(joined := np.concatenate(longer))
            places = [*map(np.append, places, np.split(rank + bounds[-1], np.cumsum([*map(len, longer)])))]
            keys.append(joined[first])
            bounds.append(bounds[-1] + len(first))
        return cls._of_keys(np.concatenate(keys), bounds, num_symbols), places

    @classmethod
    def _of_keys(cls, keys: Ints, bounds: list[int], num_symbols: int) -> Trie:
        parent, symbol = np.empty(len(keys), np.int32), np.empty(len(keys), np.int32)

        def divide(part: slice) -> None:
            parent[part] = quotient = keys[part] // num_symbols
            symbol[part] = keys[part] - quotient * num_symbols

        in_parts(divide, slice(0, len(keys)))
        return cls(parent, symbol, _suffix_links(parent, symbol, keys, bounds, num_symbols), bounds)

    @classmethod
    def of_lists(cls, ngrams: Sequence[Sequence[int]], num_symbols: int) -> tuple[Trie, Ints]:
        """Builds the trie of n-grams in any order, and returns it with the index of each node's n-gram, or -1."""
        lengths = np.array([len(ngram) for ngram in ngrams], np.int32)
        by_length = [where(lengths == n) for n in range(1, int(lengths.max(initial=1)) + 1)]
        tables = [
            np.array([ngrams[index] for index in chosen.tolist()], np.int32).reshape(-1, n).T
            for n, chosen in enumerate(by_length, 1)
        ]
        trie, nodes = cls.of(tables, num_symbols)
        ngram_of_node = np.full(len(trie.parent), -1, np.int32)
        ngram_of_node[np.concatenate(nodes)] = np.concatenate(by_length)
        return trie, ngram_of_node

    def levels(self) -> Iterator[slice]:
        """Yields the nodes of each length from 1 up."""
        return itertools.starmap(slice, itertools.pairwise(self.bounds[1:]))

    def has_children(self) -> Flags:
        flags = np.zeros(len(self.parent), bool)
        flags[self.parent[1:]] = True
        return flags

    def pruned(self, is_kept: Flags) -> Trie:
        """Keeps some nodes, which include their parents and links. Symbols without a node are numbered away."""
        if is_kept.all():
            return self
        # One more entry takes -1 to itself.
        number = np.append(np.cumsum(is_kept, dtype=np.int32) - 1, np.int32(-1))
        symbol = number[1 + self.symbol[is_kept]] - 1
        bounds = [int(np.count_nonzero(is_kept[:bound])) for bound in self.bounds]
        return Trie(number[self.parent[is_kept]], symbol, number[self.link[is_kept]], bounds)

    def topology(self, arc_nodes: Ints, is_state: Flags | None = None) -> Topology:
        """Makes Aho and Corasick's automaton, with one arc for each of these nodes.

        By default the states are the nodes that have children. An arc leads to the longest suffix of its node that is
        a state, and a state falls back to its longest proper suffix that is one.
        """
        is_state = self.has_children() if is_state is None else is_state
        state_of = np.cumsum(is_state, dtype=np.int32) - 1
        for level in self.levels():
            state_of[level] = np.where(is_state[level], state_of[level], state_of.take(self.link[level]))
        nodes = where(is_state)
        return Topology(
            nodes=nodes,
            state_of=state_of,
            arcs=(state_of[self.parent[arc_nodes]], self.symbol[arc_nodes], state_of[arc_nodes]),
            failures=(arange(1, len(nodes)), state_of[self.link[nodes[1:]]]),
        )


class Topology(NamedTuple):
    """A trie's automaton, as `Automaton.from_arrays` takes it. State 0 is the empty history.

    Attributes:
        nodes: [states] each one's node.
        state_of: [nodes] the state that is each one's longest suffix.
        arcs: their sources, labels and targets.
        failures: their sources and fallbacks.
    """

    nodes: Ints
    state_of: Ints
    arcs: tuple[Ints, Ints, Ints]
    failures: tuple[Ints, Ints]


def _suffix_links(parent: Ints, symbol: Ints, keys: Ints, bounds: list[int], num_symbols: int) -> Ints:
    """Finds each node's longest proper suffix: the child, on its symbol, of the first of its parent's that has one."""
    link = np.zeros(len(parent), np.int32)
    link[0] = -1

    def search(part: slice) -> None:
        pending, suffix = np.arange(part.start, part.stop), link.take(parent[part])
        while len(pending):
            link[pending] = 1 + symbol[pending]  # The root has every symbol.
            pending, suffix = pending[suffix > 0], suffix[suffix > 0]
            found = find(keys[: part.start], pair_keys(suffix, symbol[pending], num_symbols))
            link[pending] = found
            pending, suffix = pending[found < 0], link[suffix[found < 0]]

    for start, end in itertools.pairwise(bounds[2:]):
        in_parts(search, slice(start, end))
    return link
