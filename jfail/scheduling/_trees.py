"""Failure trees, and the arcs grouped by state and label.

As in the paper, a state's *ancestors* are the states that fall back to it, and a tree's root has no fallback.
"""

from __future__ import annotations

import dataclasses
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jfail._base.arrays import (
    Ints,
    arange,
    chain_ends,
    chain_sums,
    distinct,
    find,
    offsets,
    pair_keys,
    ranges,
    run_starts,
    sort_order,
    where,
)
from jfail.automaton import EPSILON, Automaton, fallback_table

# Up to this depth, looking a label up at each fallback in turn is faster than sorting intervals.
_SHALLOW = 8


@dataclasses.dataclass(frozen=True, eq=False)
class FailureForest:
    """Attributes: for each state, its `fallback` and the index of its failure `arc`, or -1."""

    fallback: Ints
    arc: Ints

    @cached_property
    def depth(self) -> Ints:
        """How many failure arcs lie between each state and its root."""
        return chain_sums(self.fallback, self.fallback >= 0).astype(np.int32)

    @cached_property
    def root(self) -> Ints:
        return chain_ends(np.where(self.fallback < 0, arange(len(self.fallback)), self.fallback))

    @cached_property
    def intervals(self) -> tuple[Ints, Ints]:
        """Each state's place in a depth-first order, and the place after its last ancestor."""
        count = len(self.fallback)
        children = sort_order(self.fallback + 1)
        start = self._preorder(children)
        # Counted from the other side, a state comes after its fallbacks and after all that follows its subtree.
        return start, count + self.depth - self._preorder(children[::-1])

    def _preorder(self, children: Ints) -> Ints:
        """Depth first over first-child and next-sibling links: SciPy's search rescans a node's edges, so keep to 2."""
        count = len(children)
        parent = self.fallback[children]
        first = run_starts(parent)
        links = np.full((count + 1, 2), count, np.int32)  # Row -1 stands above all the roots.
        links[parent[first], 0] = children[first]
        links[children[:-1][~first[1:]], 1] = children[1:][~first[1:]]
        graph = scipy.sparse.csr_array((np.ones(links.size), links.ravel(), 2 * arange(count + 2)), (count + 1,) * 2)
        place = np.empty(count + 1, np.int32)
        place[csgraph.depth_first_order(graph, count, return_predecessors=False)] = arange(-1, count)
        return place[:count]

    def nearest(self, states: Ints, keys: Ints) -> Ints:
        """For distinct (state, key) pairs: the pair with the same key that is next down the fallbacks, or -1."""
        count = len(self.fallback) + 1
        start, end = (pair_keys(keys, x[states], count) for x in self.intervals)
        order = sort_order(start)
        # The intervals of one key nest. A pair's parent is the last one to open at the level of nesting above its own.
        place = arange(len(order))
        level = place - np.searchsorted(np.sort(end), start[order], side="right")
        by_level = np.sort(pair_keys(level, place, len(order)))
        parent = by_level[np.searchsorted(by_level, pair_keys(level - 1, place, len(order))) - 1] % max(len(order), 1)
        result = np.empty(len(order), np.int32)
        result[order] = np.where(level > 0, order[parent], -1)
        return result


@dataclasses.dataclass(frozen=True, eq=False)
class ArcGroups:
    """The non-epsilon arcs, grouped by (state, label) in that order. A group stands for the paper's β(q, a).

    Attributes:
        arcs: arc indices, group by group.
        bounds: [groups + 1] where each group starts in `arcs`.
        state: [groups].
        label: [groups].
        keys: [groups] the two together, sorted.
    """

    fsa: Automaton
    forest: FailureForest
    arcs: Ints
    bounds: Ints
    state: Ints
    label: Ints
    keys: Ints

    @classmethod
    def of(cls, fsa: Automaton, left_out: int = EPSILON) -> ArcGroups:
        arcs = where((fsa.labels != EPSILON) & (fsa.labels != left_out))
        keys = pair_keys(fsa.sources[arcs], fsa.labels[arcs], len(fsa.symbols))
        order = sort_order(keys)
        arcs, keys = arcs[order], keys[order]
        starts = where(run_starts(keys))
        bounds, first = np.append(starts, np.int32(len(arcs))), arcs[starts]
        forest = FailureForest(*fallback_table(fsa))
        return cls(fsa, forest, arcs, bounds, fsa.sources[first], fsa.labels[first], keys[starts])

    def __len__(self) -> int:
        return len(self.state)

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.bounds)

    @cached_property
    def state_bounds(self) -> Ints:
        """[states + 1] where each state's groups start."""
        return offsets(np.bincount(self.state, minlength=self.fsa.num_states))

    def key(self, states: Ints, labels: Ints) -> Ints:
        return pair_keys(states, labels, len(self.fsa.symbols))

    def members(self, groups: Ints) -> tuple[Ints, Ints]:
        """The arcs of these groups: the position of each one's group among them, and its index."""
        owner, place = ranges(self.bounds[groups], self.sizes[groups])
        return owner, self.arcs[place]

    def resolve(self, states: Ints, labels: Ints) -> Ints:
        """The group that reads each label from each state, following fallbacks; -1 if none does."""
        result = np.full(len(states), -1, np.int32)
        pending = where(states >= 0)
        states = states[pending]
        while len(pending):
            found = result[pending] = find(self.keys, self.key(states, labels[pending]))
            states = self.forest.fallback[states]
            further = (found < 0) & (states >= 0)
            pending, states = pending[further], states[further]
        return result

    @cached_property
    def overridden(self) -> Ints:
        """For each group, the one that it keeps its state from inheriting, or -1."""
        if self.forest.depth.max(initial=0) > _SHALLOW:
            return self.forest.nearest(self.state, self.label)
        return self.resolve(self.forest.fallback[self.state], self.label)

    @cached_property
    def skipped(self) -> Ints:
        """For each group, how many states lie between it and the one that it overrides."""
        depth = self.forest.depth[self.state]
        return np.where(self.overridden >= 0, depth - depth[self.overridden] - 1, 0)

    def expanded(self, amounts: Ints) -> Ints:
        """For each state, the sum of `amounts` over the groups that it has or inherits."""
        change = amounts - np.where(self.overridden >= 0, amounts[self.overridden], 0)
        return chain_sums(self.forest.fallback, np.bincount(self.state, change, self.fsa.num_states))

    @cached_property
    def tree_keys(self) -> tuple[Ints, Ints]:
        """Each group's label, numbered from 0 within its failure tree, and each root's number of them."""
        root = self.forest.root[self.state]
        first, rank = distinct(self.key(root, self.label))
        counts = np.bincount(root[first], minlength=self.fsa.num_states).astype(np.int32)
        return rank - offsets(counts)[root], counts
