"""Failure trees, and the arcs grouped by state and label.

As in the paper, a tree's root has no fallback, and the *parents* of a state are the states that fall back to it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, order_of_pairs, read_only
from jfail._base.loops import inner, loop
from jfail.automaton import EPSILON, Automaton
from jfail.scheduling._graphs import group_by


class Forest(NamedTuple):
    """All the failure trees.

    Attributes:
        fallback: [states] the fallback of each, or -1.
        arc: [states] the index of its failure arc, or -1.
        parent_bounds: [states + 1] where each one's parents start in `parents`.
        parents: [failure arcs].
        order: [states] depth first, so each comes after its fallback.
        depth: [states] how many failure arcs lie between each and its root.
        root: [states] the root of each one's tree.
    """

    fallback: Ints
    arc: Ints
    parent_bounds: Ints
    parents: Ints
    order: Ints
    depth: Ints
    root: Ints


def failure_forest(fsa: Automaton) -> Forest:
    return _forest(fsa.num_states, read_only(fsa.failure_sources), read_only(fsa.fallbacks))


@loop(work=lambda num_states, *_: num_states)
def _forest(num_states: int, failure_sources: Ints, fallbacks: Ints) -> Forest:
    fallback, arc = np.full(num_states, -1, np.int32), np.full(num_states, -1, np.int32)
    for failure in range(len(fallbacks)):
        fallback[failure_sources[failure]] = fallbacks[failure]
        arc[failure_sources[failure]] = failure
    parent_bounds, parents = group_by(fallback, num_states)

    order, depth = np.empty(num_states, np.int32), np.zeros(num_states, np.int32)
    root, stack = np.empty(num_states, np.int32), np.empty(num_states, np.int32)
    num_done = 0
    for tree in range(num_states):
        stack[0], height = tree, int(fallback[tree] < 0)
        while height:
            height -= 1
            state = stack[height]
            order[num_done], root[state] = state, tree
            num_done += 1
            for index in range(parent_bounds[state + 1] - 1, parent_bounds[state] - 1, -1):
                stack[height] = parents[index]
                depth[parents[index]] = depth[state] + 1
                height += 1
    return Forest(fallback, arc, parent_bounds, parents, order, depth, root)


class GroupedArcs(NamedTuple):
    """The labelled arcs, grouped by (state, label) in that order. A group stands for the paper's β(q, a).

    Attributes:
        forest: the failure trees.
        state_bounds: [states + 1] where each state's groups start.
        state: [groups] q.
        label: [groups] a. Where most symbols are on no arc, this is its rank among those that are.
        num_labels: a bound on those.
        overridden: [groups] the group that each keeps its state from inheriting, or -1.
        bounds: [groups + 1] where each group starts in `arcs`.
        arcs: arc indices.
        epsilon_bounds: [states + 1] where each state's epsilons start in `epsilons`.
        epsilons: arc indices.
    """

    forest: Forest
    state_bounds: Ints
    state: Ints
    label: Ints
    num_labels: int
    overridden: Ints
    bounds: Ints
    arcs: Ints
    epsilon_bounds: Ints
    epsilons: Ints


def size_of(groups: GroupedArcs, *_: object) -> int:
    """Counts the states and arcs, which is the work of most loops."""
    return len(groups.state_bounds) + len(groups.arcs) + len(groups.epsilons)


def group_arcs(fsa: Automaton, labels: Ints | None = None) -> GroupedArcs:
    """Groups an automaton's arcs, by its own labels or by others in their place."""
    labels, num_labels = fsa.labels if labels is None else labels, len(fsa.symbols)
    if num_labels > 4 * len(labels) + 1024:  # The loops keep a number for each label.
        used, ranks = np.unique(np.append(labels, np.int32(EPSILON)), return_inverse=True)
        labels, num_labels = ranks[:-1] - 1, len(used)
    order = order_of_pairs(fsa.sources, labels, num_labels + 1)
    arrays = map(read_only, (fsa.sources, labels, fsa.failure_sources, fsa.fallbacks))
    return _groups(fsa.num_states, num_labels, order, *arrays)


@loop(work=lambda num_states, num_labels, order, *_: num_states + len(order))
def _groups(
    num_states: int, num_labels: int, order: Ints, sources: Ints, labels: Ints, failure_sources: Ints, fallbacks: Ints
) -> GroupedArcs:
    """Cuts the arcs into groups. `order` sorts them by state and label."""
    num_arcs = len(order)
    state_bounds, epsilon_bounds = np.zeros(num_states + 1, np.int32), np.zeros(num_states + 1, np.int32)
    state, label, bounds = np.empty(num_arcs, np.int32), np.empty(num_arcs, np.int32), np.empty(num_arcs + 1, np.int32)
    arcs, epsilons = np.empty(num_arcs, np.int32), np.empty(num_arcs, np.int32)
    num_groups = num_labelled = num_epsilons = 0
    for source in range(num_states):
        previous = EPSILON
        while num_labelled + num_epsilons < num_arcs and sources[order[num_labelled + num_epsilons]] == source:
            arc = order[num_labelled + num_epsilons]
            if labels[arc] == EPSILON:
                epsilons[num_epsilons] = arc
                num_epsilons += 1
                continue
            if labels[arc] != previous:
                previous = labels[arc]
                state[num_groups], label[num_groups], bounds[num_groups] = source, previous, num_labelled
                num_groups += 1
            arcs[num_labelled] = arc
            num_labelled += 1
        state_bounds[source + 1], epsilon_bounds[source + 1] = num_groups, num_epsilons
    bounds[num_groups] = num_labelled

    # Go through each tree depth first, and keep for each label the group that was the last to have it.
    forest = _forest(num_states, failure_sources, fallbacks)
    overridden, latest = np.empty(num_groups, np.int32), np.full(num_labels, -1, np.int32)
    path = np.empty(num_states, np.int32)
    for source in forest.order:
        path[forest.depth[source]] = source
        for group in range(state_bounds[source], state_bounds[source + 1]):
            overridden[group] = nearest_on_path(latest[label[group]], source, path, forest.depth, state, overridden)
            latest[label[group]] = group
    return GroupedArcs(
        forest,
        state_bounds,
        state[:num_groups],
        label[:num_groups],
        num_labels,
        overridden,
        bounds[: num_groups + 1],
        arcs[:num_labelled],
        epsilon_bounds,
        epsilons[:num_epsilons],
    )


@inner
def nearest_on_path(entry: int, state: int, path: Ints, depth: Ints, owner: Ints, below: Ints) -> int:
    """Follows `below` from an entry to the first whose owner lies on the way from `state` to its root, or to -1.

    `path` has the state at each depth of that way. The entries that it passes belong to states that have been left.
    """
    while entry >= 0 and not (depth[owner[entry]] < depth[state] and path[depth[owner[entry]]] == owner[entry]):
        entry = below[entry]
    return entry


@loop(size_of)
def tree_keys(groups: GroupedArcs) -> tuple[Ints, Ints]:
    """Numbers the labels of each failure tree from 0, in order. Returns each group's key, and each root's count."""
    num_states = len(groups.forest.root)
    keys, num_keys = np.empty(len(groups.label), np.int32), np.zeros(num_states, np.int32)
    last_label = np.full(num_states, -1, np.int32)
    for group in group_by(groups.label, groups.num_labels)[1]:
        root = groups.forest.root[groups.state[group]]
        if last_label[root] != groups.label[group]:
            last_label[root] = groups.label[group]
            num_keys[root] += 1
        keys[group] = num_keys[root] - 1
    return keys, num_keys


class ArcGroups:
    """Takes the place of an index in a `CTCLoss` that release 3df8095 pickled. `Automaton` drops it on loading."""


FailureForest = ArcGroups
