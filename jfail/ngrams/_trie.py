"""The trie of a set of n-grams, with suffix links: what turns n-grams into an automaton with failure arcs."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jfail._base.arrays import Flags, Ints, arange, chain_ends, distinct, find, pair_keys, where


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
        """From [n, count] symbols for n = 1, 2, ...; every symbol gets a node. Also returns each n-gram's node."""
        keys = [np.full(1, -1, np.int64), np.arange(num_symbols)]
        nodes, bounds = [table[0] + 1 for table in ngrams], [0, 1, 1 + num_symbols]
        for length in range(1, len(ngrams)):
            wanted = [
                pair_keys(node, table[length], num_symbols) for node, table in zip(nodes[length:], ngrams[length:])
            ]
            joined = np.concatenate(wanted)
            first, rank = distinct(joined)
            nodes[length:] = np.split(rank + bounds[-1], np.cumsum([len(x) for x in wanted[:-1]], dtype=np.int64))
            keys.append(joined[first])
            bounds.append(bounds[-1] + len(first))
        all_keys = np.concatenate(keys)
        parent, symbol = (x.astype(np.int32) for x in np.divmod(all_keys, num_symbols))
        link = np.zeros(len(parent), np.int32)
        link[0] = -1
        for start, end in itertools.pairwise(bounds[2:]):
            pending, shorter = arange(start, end), link[parent[start:end]]
            while len(pending):
                link[pending] = 1 + symbol[pending]
                pending, shorter = pending[shorter > 0], shorter[shorter > 0]
                found = find(all_keys[:start], pair_keys(shorter, symbol[pending], num_symbols))
                link[pending] = found
                pending, shorter = pending[found < 0], link[shorter[found < 0]]
        return cls(parent, symbol, link, bounds), nodes

    def levels(self) -> Iterator[slice]:
        """The nodes of each length from 1 up."""
        return itertools.starmap(slice, itertools.pairwise(self.bounds[1:]))

    def has_children(self) -> Flags:
        return np.bincount(self.parent[1:], minlength=len(self.parent)) > 0

    def states(self, is_state: Flags) -> tuple[Ints, Ints]:
        """The nodes that are states, and for each node the number of the state that is its longest suffix."""
        nearest = chain_ends(np.where(is_state, arange(len(is_state)), self.link))
        return where(is_state), (np.cumsum(is_state, dtype=np.int32) - 1)[nearest]
