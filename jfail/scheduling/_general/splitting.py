"""Where to copy an aggregator instead of updating it in place (paper, §6.3 and appendix E).

Costs count the records of a tree that are touched. Visiting a state in place costs `visit[q]` now and as much again to
leave it. Splitting there costs `split[q]` once, after which the state is never visited again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Flags, Ints
from jfail.fenwick import LOWEST
from jfail.scheduling._trees import ArcGroups


def bit_lengths(values: Ints) -> Ints:
    return np.frexp(values)[1].astype(np.int32)


class Trees(NamedTuple):
    """For each state, the aggregator of its failure tree, and what a Visit of it costs. All is 0 outside any tree.

    Attributes:
        height: of the aggregator's tree.
        size: its records.
        updates: the keys that a Visit sets.
        visit: the cost of setting them one by one.
        split: that of a Visit to an aggregator of its own: a copy, or for a root a new one.
        rebuilt: whether that Visit only overwrites leaves and then rebuilds the tree, in O(size) as the paper does.
            Otherwise it has so few keys, or the tree is so low, that setting them costs no more.
    """

    height: Ints
    size: Ints
    updates: Ints
    visit: Ints
    split: Ints
    rebuilt: Flags

    @classmethod
    def of(cls, groups: ArcGroups, aggregator: str) -> Trees:
        forest, labels = groups.forest, np.diff(groups.state_bounds)
        root, count = forest.root, groups.fsa.num_states
        in_tree = np.bincount(root, minlength=count) > 1
        # A state without labels still has to apply its failure weight, and does so by setting a spare key to zero.
        keys = groups.tree_keys[1] + (np.bincount(root[labels == 0], minlength=count) > 0)
        if aggregator == "fenwick":
            height = bit_lengths(keys - 1).clip(1)
            records = (1 << height) - 1
        else:
            deepest = np.zeros(count, np.int32)
            np.maximum.at(deepest, root, forest.depth)
            height = bit_lengths(deepest)
            records = (2 << height) + keys
        height, size, updates = (
            x.astype(np.int64) * in_tree[root] for x in (height[root], records[root], labels.clip(1))
        )
        visit = updates * {"fenwick": height, "subtraction": 2 + height, "division": 2}[aggregator]
        # A pass over the tree touches each inner record twice, as a child and as a parent.
        one_pass = size + size // 2
        rebuilding = np.where(forest.depth > 0, one_pass, size) + updates + one_pass
        rebuilt = (rebuilding < size + visit) & (height > LOWEST) & (aggregator == "fenwick")
        return cls(height, size, updates, visit, np.where(rebuilt, rebuilding, size + visit), rebuilt)


def dynamic_rule(visit: Ints, split: Ints) -> Callable[[int], bool]:
    """Splits when one more Visit would bring what is spent on a state above the cost of splitting there.

    So no state costs more than twice what it would if every state were split, which is the memoization algorithm.
    """
    credit, cost = split.tolist(), (2 * visit).tolist()

    def splits(state: int) -> bool:
        credit[state] -= cost[state]
        return credit[state] < 0

    return splits


def static_split(fallback: Ints, depth: Ints, visit: Ints, split: Ints) -> Flags:
    """The set of splits that minimises the cost of the worst order, by dynamic programming.

    In the worst order each state that is not split costs a Visit and a Leave of itself and of every fallback down to,
    but not including, the nearest split state or root. `best[q][d]` is the least cost of q and its ancestors if that
    nearest one is d + 1 failure arcs below q. Far enough below, q is always split, so the table stops there.
    """
    fallbacks, costs, prices = fallback.tolist(), (2 * visit).tolist(), split.tolist()
    above: dict[int, Ints] = {}  # For each state, the sum of its failure parents' tables.
    reach = [0] * len(fallbacks)  # A state is split if the nearest split is further below than this.
    deepest_first = np.argsort(-depth, kind="stable").tolist()
    for state in deepest_first:
        if fallbacks[state] < 0:
            break
        path, lower = [costs[state]], fallbacks[state]
        while fallbacks[lower] >= 0 and path[-1] <= prices[state]:
            path.append(path[-1] + costs[lower])
            lower = fallbacks[lower]
        parents = above.pop(state, np.zeros(1, np.int64))
        kept, cut = np.array(path) + _extended(parents, len(path) + 1)[1 : len(path) + 1], prices[state] + parents[0]
        reach[state] = int(np.count_nonzero(kept <= cut))
        best, siblings = np.minimum(kept, cut), above.get(fallbacks[state], np.zeros(1, np.int64))
        size = max(len(best), len(siblings))
        above[fallbacks[state]] = _extended(best, size) + _extended(siblings, size)
    distance = [0] * len(fallbacks)
    for state in reversed(deepest_first):
        if fallbacks[state] >= 0 and distance[fallbacks[state]] < reach[state]:
            distance[state] = distance[fallbacks[state]] + 1
    return (np.array(distance, np.int32) == 0) & (fallback >= 0)


def _extended(table: Ints, size: int) -> Ints:
    return table if len(table) >= size else np.concatenate([table, np.full(size - len(table), table[-1])])
