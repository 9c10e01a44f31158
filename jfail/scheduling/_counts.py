"""Counts what an automaton's states inherit, without expanding it, and predicts from that the size of each circuit."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints
from jfail._base.loops import loop
from jfail.scheduling._trees import GroupedArcs, size_of

_MOST_RELAYS_PER_GROUP = 4


class InheritanceCounts(NamedTuple):
    """Sums over all the states. A *group* is one state's arcs on one label; `circuits/lookups.py` defines relays.

    Attributes:
        labels: the labels that they have or inherit, Σ_q |Σ̄(q)|.
        arcs: the labelled arcs that they have or inherit.
        labels_of_fallbacks: `labels`, of only the states that have parents.
        most_labels: the greatest |Σ̄(q)|.
        overriding: the groups that override another.
        skipped: the states that lie between such a group and the one that it overrides.
        most_relays: a bound on the relays that those need.
        inherited_terms: about how many terms the wavefront's lists take for what the states inherit.
    """

    labels: int
    arcs: int
    labels_of_fallbacks: int
    most_labels: int
    overriding: int
    skipped: int
    most_relays: int
    inherited_terms: int


def count_inherited(groups: GroupedArcs) -> InheritanceCounts:
    return InheritanceCounts(*map(int, _count(groups, *np.empty((2, len(groups.forest.order)), np.int64))))


@loop(size_of)
def _count(groups: GroupedArcs, labels_at: Ints, arcs_at: Ints) -> tuple[float, ...]:
    """Fills in how many labels and arcs each state has or inherits, and returns the fields of `InheritanceCounts`."""
    forest, bounds = groups.forest, groups.bounds
    labels = arcs = labels_of_fallbacks = most_labels = overriding = skipped = inherited_by_fallbacks = 0
    inherited_terms = 0.0
    for state in forest.order:
        first, end, fallback = groups.state_bounds[state], groups.state_bounds[state + 1], forest.fallback[state]
        labels_at[state], arcs_at[state] = end - first, bounds[end] - bounds[first]
        if fallback >= 0:
            holes, items = 0, labels_at[fallback]
            for overridden in groups.overridden[first:end]:
                if overridden >= 0:
                    holes += 1
                    arcs_at[state] -= bounds[overridden + 1] - bounds[overridden]
                    skipped += int(forest.depth[fallback] - forest.depth[groups.state[overridden]])
            labels_at[state] += items - holes
            arcs_at[state] += arcs_at[fallback]
            overriding += holes
            # k holes in a list of n leave at most n - k items, in about k + 1 ranges of log(n / k) terms each.
            in_ranges = holes * math.log2(1 + items / holes) + 1 if 0 < holes < items - 1 else 1
            inherited_terms += min(items - holes, in_ranges) + 1
        if forest.parent_bounds[state] < forest.parent_bounds[state + 1]:
            labels_of_fallbacks += labels_at[state]
            inherited_by_fallbacks += labels_at[state] - (end - first)
        labels, arcs, most_labels = labels + labels_at[state], arcs + arcs_at[state], max(most_labels, labels_at[state])
    most_relays = min(skipped, inherited_by_fallbacks)
    return labels, arcs, labels_of_fallbacks, most_labels, overriding, skipped, most_relays, inherited_terms


def has_few_relays(groups: GroupedArcs, counts: InheritanceCounts) -> bool:
    """Says whether the wavefront's lists of summands stay within the bound on its size."""
    return counts.skipped <= _MOST_RELAYS_PER_GROUP * len(groups.state)


def common_cost(groups: GroupedArcs) -> int:
    """Counts what every algorithm pays for: the arcs, and each state's initial and final weight."""
    return len(groups.arcs) + len(groups.epsilons) + 2 * len(groups.forest.order)


def circuit_costs(groups: GroupedArcs, counts: InheritanceCounts) -> dict[str, int]:
    """Predicts the terms of each circuit. Copying needs a node of its own for each summand of a fallback."""
    common, num_groups = common_cost(groups), len(groups.state)
    in_trees = int(4 * num_groups * math.log2(max(counts.most_labels, 2)))
    return {
        "wavefront": common
        + (counts.inherited_terms + counts.most_relays if has_few_relays(groups, counts) else in_trees),
        "memo": common + counts.labels - num_groups + counts.labels_of_fallbacks,
        "expand": common + counts.arcs - len(groups.arcs) + counts.labels_of_fallbacks,
        "ring": common + 3 * len(groups.forest.parents) + counts.overriding + counts.most_relays,
    }
