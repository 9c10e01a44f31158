"""Where to copy an aggregator instead of updating it in place (paper, §6.3 and appendix E).

Costs count the nodes that are touched. Visiting a state in place costs `visit[q]` now and as much again to leave it.
Splitting there costs `split[q]` once, after which the state is never visited again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._aggregators.interface import LEAST_HEIGHT
from jfail._base.arrays import Flags, Ints, bit_lengths
from jfail._base.loops import loop
from jfail.scheduling._graphs import group_by
from jfail.scheduling._trees import Forest, GroupedArcs, tree_keys


class AggregatorCosts(NamedTuple):
    """For each state, the size of its failure tree's aggregator and the cost of a Visit. All is 0 outside any tree.

    Attributes:
        keys: [groups] the key that stands for each one's label.
        num_keys: by the root of the tree, how many labels it has.
        height: that of the aggregator's tree.
        num_nodes: the size of the aggregator.
        num_updates: how many keys a Visit sets.
        visit: the cost of setting them one by one.
        split: the cost of a Visit to an aggregator of its own: a copy, or for a root a new one.
        rebuilds: whether that Visit only overwrites leaves and then rebuilds the tree, in linear time as the paper
            does. Otherwise it has so few keys, or the tree is so low, that setting them costs no more.
    """

    keys: Ints
    num_keys: Ints
    height: Ints
    num_nodes: Ints
    num_updates: Ints
    visit: Ints
    split: Ints
    rebuilds: Flags


def aggregator_costs(groups: GroupedArcs, aggregator: str) -> AggregatorCosts:
    forest, num_states, (keys, num_labels_of_tree) = groups.forest, len(groups.forest.order), tree_keys(groups)
    root, num_labels = forest.root, np.diff(groups.state_bounds)

    # First by the root of the tree. A state without labels applies its failure weight by setting a spare key.
    needs_spare_key = np.bincount(root[num_labels == 0], minlength=num_states) > 0
    num_keys = num_labels_of_tree + needs_spare_key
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
    split = np.where(rebuilds, rebuilding, key_by_key)
    return AggregatorCosts(keys, num_labels_of_tree, height, num_nodes, num_updates, visit, split, rebuilds)


def split_rule(forest: Forest, costs: AggregatorCosts, split: str) -> tuple[Ints, Ints]:
    """Returns each state's credit, and what a Visit takes off it. A state is split when its credit runs out.

    The dynamic rule splits when one more Visit would bring what is spent on a state above the cost of a split. So no
    state costs more than twice what it would if every state were split, which is the memoization algorithm.
    """
    if split == "dynamic":
        return costs.split, 2 * costs.visit
    nothing = np.zeros_like(costs.split)
    if split == "static":
        return nothing, static_split(forest.fallback, forest.depth, costs.visit, costs.split).astype(np.int64)
    return nothing, nothing


@loop(work=lambda fallback, *_: 8 * len(fallback))
def static_split(fallback: Ints, depth: Ints, visit: Ints, split: Ints) -> Flags:
    """Finds the set of splits that minimises the cost of the worst order, by dynamic programming.

    In the worst order, each state that is not split costs a Visit and a Leave of itself and of every fallback on the
    way to the nearest split state or root. A state's *table* holds at d the least cost of it and of all the states that
    fall back through it, if that nearest one is d + 1 failure arcs away. Far enough away the state is always split, so
    the table stops there, and its last entry holds for all later ones.
    """
    num_states, no_table = len(fallback), np.zeros(1, np.int64)
    _, by_depth = group_by(depth, num_states)
    parents_tables = [no_table] * num_states  # For each state, the sum of its parents' tables.
    reach = np.zeros(num_states, np.int32)  # A state is split if the nearest split is further away than this.
    table = np.empty(num_states, np.int64)
    for state in by_depth[::-1]:
        if fallback[state] < 0:
            break
        of_parents, parents_tables[state] = parents_tables[state], no_table
        if_split, own_cost, further, size = split[state] + of_parents[0], 0, state, 0
        while fallback[further] >= 0 and own_cost <= split[state]:
            own_cost, further = own_cost + 2 * visit[further], fallback[further]
            if_in_place = own_cost + of_parents[min(size + 1, len(of_parents) - 1)]
            reach[state] += if_in_place <= if_split
            table[size] = min(if_in_place, if_split)
            size += 1

        of_siblings = parents_tables[fallback[state]]
        total = np.zeros(max(size, len(of_siblings)), np.int64)
        for away in range(len(total)):
            total[away] = table[min(away, size - 1)] + of_siblings[min(away, len(of_siblings) - 1)]
        parents_tables[fallback[state]] = total

    distance, is_split = np.zeros(num_states, np.int32), np.zeros(num_states, np.bool_)
    for state in by_depth:
        if fallback[state] >= 0:
            is_split[state] = distance[fallback[state]] >= reach[state]
            distance[state] = 0 if is_split[state] else distance[fallback[state]] + 1
    return is_split
