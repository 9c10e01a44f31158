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
    Flags,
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
_MOST_LOOKUPS = 8


@dataclasses.dataclass(frozen=True, eq=False)
class FailureForest:
    """All the failure trees.

    Attributes:
        fallback: [states] the fallback of each, or -1.
        arc: [states] the index of its failure arc, or -1.
    """

    fallback: Ints
    arc: Ints

    @cached_property
    def depth(self) -> Ints:
        """[states] how many failure arcs lie between each and its root."""
        return chain_sums(self.fallback, self.fallback >= 0).astype(np.int32)

    @cached_property
    def is_fallback(self) -> Flags:
        """[states] whether some state falls back to it."""
        return np.bincount(self.fallback[self.fallback >= 0], minlength=len(self.fallback)) > 0

    @cached_property
    def root(self) -> Ints:
        """[states] the root of each one's tree."""
        return chain_ends(np.where(self.fallback < 0, arange(len(self.fallback)), self.fallback))

    @cached_property
    def intervals(self) -> tuple[Ints, Ints]:
        """[states] each one's place in a depth-first order, and the place after its last ancestor."""
        count = len(self.fallback)
        by_fallback = sort_order(self.fallback + 1)
        start = self._preorder(by_fallback)
        # Counted from the other side, a state comes after its fallbacks and after all that follows its subtree.
        return start, count + self.depth - self._preorder(by_fallback[::-1])

    def _preorder(self, by_fallback: Ints) -> Ints:
        """Numbers the states depth first. `by_fallback` lists them so that those with one fallback are together."""
        # SciPy's search rescans a node's edges. So each node gets two: to its first child, and to its next sibling.
        count, fallback = len(by_fallback), self.fallback[by_fallback]
        is_first = run_starts(fallback)
        links = np.full((count + 1, 2), count, np.int32)  # The last row, which is also row -1, is above all the roots.
        links[fallback[is_first], 0] = by_fallback[is_first]
        links[by_fallback[:-1][~is_first[1:]], 1] = by_fallback[1:][~is_first[1:]]
        graph = scipy.sparse.csr_array((np.ones(links.size), links.ravel(), 2 * arange(count + 2)), (count + 1,) * 2)
        place = np.empty(count + 1, np.int32)
        place[csgraph.depth_first_order(graph, count, return_predecessors=False)] = arange(-1, count)
        return place[:count]

    def nearest(self, states: Ints, keys: Ints) -> Ints:
        """Finds for each of some distinct (state, key) pairs the next one along its fallbacks with its key, or -1."""
        start, end = (pair_keys(keys, places[states], len(self.fallback) + 1) for places in self.intervals)
        order = sort_order(start)
        # The intervals of one key nest. The one around a pair's is the last to open at the level of nesting above.
        place, count = arange(len(order)), len(order)
        nesting = place - np.searchsorted(np.sort(end), start[order], side="right")
        by_nesting = np.sort(pair_keys(nesting, place, count))
        around = by_nesting[np.searchsorted(by_nesting, pair_keys(nesting - 1, place, count)) - 1] % max(count, 1)
        found = np.empty(count, np.int32)
        found[order] = np.where(nesting > 0, order[around], -1)
        return found


@dataclasses.dataclass(frozen=True, eq=False)
class ArcGroups:
    """The non-epsilon arcs, grouped by (state, label) in that order. A group stands for the paper's β(q, a).

    Attributes:
        fsa: the automaton.
        forest: its failure trees.
        arcs: arc indices, group by group.
        bounds: [groups + 1] where each group starts in `arcs`.
        state: [groups] q.
        label: [groups] a.
        keys: [groups] the two as one number, which is sorted.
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
        """Groups an automaton's arcs, other than epsilons and those with the label `left_out`."""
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
        """Lists the arcs of these groups. Returns the position of each one's group among them, and its index."""
        owner, place = ranges(self.bounds[groups], self.sizes[groups])
        return owner, self.arcs[place]

    def resolve(self, states: Ints, labels: Ints) -> Ints:
        """Finds the group that reads each label from each state, following fallbacks, or -1 if none does."""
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
        """[groups] the group that each keeps its state from inheriting, or -1."""
        if self.forest.depth.max(initial=0) > _MOST_LOOKUPS:
            return self.forest.nearest(self.state, self.label)
        return self.resolve(self.forest.fallback[self.state], self.label)

    @cached_property
    def skipped(self) -> Ints:
        """[groups] how many states lie between each and the one that it overrides."""
        depth = self.forest.depth[self.state]
        return np.where(self.overridden >= 0, depth - depth[self.overridden] - 1, 0)

    def expanded(self, amounts: Ints) -> Ints:
        """Sums [groups] amounts for each state, over the groups that it has or inherits."""
        change = amounts - np.where(self.overridden >= 0, amounts[self.overridden], 0)
        return chain_sums(self.forest.fallback, np.bincount(self.state, change, self.fsa.num_states))

    @cached_property
    def tree_keys(self) -> tuple[Ints, Ints]:
        """[groups] each one's label, numbered from 0 within its failure tree, and [states] each root's count."""
        root = self.forest.root[self.state]
        first, rank = distinct(self.key(root, self.label))
        counts = np.bincount(root[first], minlength=self.fsa.num_states).astype(np.int32)
        return rank - offsets(counts)[root], counts
