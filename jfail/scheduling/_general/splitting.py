"""Where to copy an aggregator instead of updating it in place (paper, §6.3 and appendix E).

Costs count the nodes that are touched. Visiting a state in place costs `visit[q]` now and as much again to leave it.
Splitting there costs `split[q]` once, after which the state is never visited again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jfail._aggregators.interface import LEAST_HEIGHT
from jfail._base.arrays import Flags, Ints, bit_lengths
from jfail.scheduling._trees import ArcGroups


class AggregatorCosts(NamedTuple):
    """For each state, the size of its failure tree's aggregator and the cost of a Visit. All is 0 outside any tree.

    Attributes:
        height: that of the aggregator's tree.
        num_nodes: the size of the aggregator.
        num_updates: how many keys a Visit sets.
        visit: the cost of setting them one by one.
        split: the cost of a Visit to an aggregator of its own: a copy, or for a root a new one.
        rebuilds: whether that Visit only overwrites leaves and then rebuilds the tree, in linear time as the paper
            does. Otherwise it has so few keys, or the tree is so low, that setting them costs no more.
    """

    height: Ints
    num_nodes: Ints
    num_updates: Ints
    visit: Ints
    split: Ints
    rebuilds: Flags

    @classmethod
    def of(cls, groups: ArcGroups, aggregator: str) -> AggregatorCosts:
        forest, num_states = groups.forest, groups.fsa.num_states
        root, num_labels = forest.root, np.diff(groups.state_bounds)

        # First by the root of the tree. A state without labels applies its failure weight by setting a spare key.
        needs_spare_key = np.bincount(root[num_labels == 0], minlength=num_states) > 0
        num_keys = groups.tree_keys[1] + needs_spare_key
        if aggregator == "fenwick":
            height = bit_lengths(num_keys - 1).clip(1)
            num_nodes = (1 << height) - 1
        else:
            deepest = np.zeros(num_states, np.int32)
            np.maximum.at(deepest, root, forest.depth)
            height = bit_lengths(deepest)
            num_nodes = (2 << height) + num_keys

        # Now by state.
        is_in_tree = (np.bincount(root, minlength=num_states) > 1)[root]
        height = height[root].astype(np.int64) * is_in_tree
        num_nodes = num_nodes[root].astype(np.int64) * is_in_tree
        num_updates = num_labels.clip(1).astype(np.int64) * is_in_tree
        nodes_per_update = {"fenwick": height, "subtraction": 2 + height, "division": np.full_like(height, 2)}
        visit = num_updates * nodes_per_update[aggregator]

        key_by_key = num_nodes + visit
        one_pass = num_nodes + num_nodes // 2  # It touches each inner node twice: as a child, and as a parent.
        rebuilding = np.where(forest.depth > 0, one_pass, num_nodes) + num_updates + one_pass
        rebuilds = (rebuilding < key_by_key) & (height > LEAST_HEIGHT) & (aggregator == "fenwick")
        return cls(height, num_nodes, num_updates, visit, np.where(rebuilds, rebuilding, key_by_key), rebuilds)


def dynamic_rule(visit: Ints, split: Ints) -> Callable[[int], bool]:
    """Makes the rule that splits when one more Visit would bring what is spent on a state above the cost of a split.

    So no state costs more than twice what it would if every state were split, which is the memoization algorithm.
    """
    credit, cost = split.tolist(), (2 * visit).tolist()

    def splits(state: int) -> bool:
        credit[state] -= cost[state]
        return credit[state] < 0

    return splits


def static_split(fallback: Ints, depth: Ints, visit: Ints, split: Ints) -> Flags:
    """Finds the set of splits that minimises the cost of the worst order, by dynamic programming.

    In the worst order, each state that is not split costs a Visit and a Leave of itself and of every fallback on the
    way to the nearest split state or root. A state's *table* holds at d the least cost of it and of all the states that
    fall back through it, if that nearest one is d + 1 failure arcs away. Far enough away the state is always split, so
    the table stops there, and its last entry holds for all later ones.
    """
    fallbacks, in_place_costs, split_costs = fallback.tolist(), (2 * visit).tolist(), split.tolist()
    no_table = np.zeros(1, np.int64)
    parents_tables: dict[int, Ints] = {}  # For each state, the sum of its failure parents' tables.
    reach = [0] * len(fallbacks)  # A state is split if the nearest split is further away than this.
    deepest_first = np.argsort(-depth, kind="stable").tolist()
    for state in deepest_first:
        if fallbacks[state] < 0:
            break
        own_costs, further = [in_place_costs[state]], fallbacks[state]
        while fallbacks[further] >= 0 and own_costs[-1] <= split_costs[state]:
            own_costs.append(own_costs[-1] + in_place_costs[further])
            further = fallbacks[further]

        of_parents = parents_tables.pop(state, no_table)
        if_in_place = np.array(own_costs) + _extended(of_parents, len(own_costs) + 1)[1 : len(own_costs) + 1]
        if_split = split_costs[state] + of_parents[0]
        reach[state] = int(np.count_nonzero(if_in_place <= if_split))

        table, of_siblings = np.minimum(if_in_place, if_split), parents_tables.get(fallbacks[state], no_table)
        size = max(len(table), len(of_siblings))
        parents_tables[fallbacks[state]] = _extended(table, size) + _extended(of_siblings, size)

    distance = [0] * len(fallbacks)  # To the nearest split state or root.
    for state in reversed(deepest_first):
        if fallbacks[state] >= 0 and distance[fallbacks[state]] < reach[state]:
            distance[state] = distance[fallbacks[state]] + 1
    return (np.array(distance, np.int32) == 0) & (fallback >= 0)


def _extended(table: Ints, size: int) -> Ints:
    return table if len(table) >= size else np.concatenate([table, np.full(size - len(table), table[-1])])
