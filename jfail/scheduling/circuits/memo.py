"""The two baselines that copy what a state inherits: failure expansion and memoization (paper, §3)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, arange
from jfail._base.limits import check_limit
from jfail._base.loops import loop
from jfail.scheduling._counts import InheritanceCounts
from jfail.scheduling._schedules import ONE, ZERO
from jfail.scheduling._trees import GroupedArcs, size_of
from jfail.scheduling.circuits.builder import Builder, mark, pop_slot, push
from jfail.scheduling.circuits.operands import WeightSlots, failure_weight, pop_backward_value, push_arcs


class Inheritance(NamedTuple):
    """Each state paired with each *summand* that it has or inherits: a group, or a single arc. Fallbacks come first.

    Attributes:
        state: [pairs] the state.
        summand: [pairs].
        at_fallback: [pairs] the pair of the same summand and the state's fallback; -1 if it is the state's own.
        bounds: [summands + 1] where each summand's arcs start in those of the groups.
    """

    state: Ints
    summand: Ints
    at_fallback: Ints
    bounds: Ints


def inherited_groups(groups: GroupedArcs, counts: InheritanceCounts) -> Inheritance:
    """Pairs each state with β(q, a) for every label, as memoization does. The size is O(|E| + Σ_q |Σ̄(q)|)."""
    check_limit("expansion", counts.labels, "Copying inherited labels takes {} entries", 'Use algorithm="wavefront"')
    return _inherit(groups, groups.bounds, arange(len(groups.bounds)), counts.labels)


def inherited_arcs(groups: GroupedArcs, counts: InheritanceCounts) -> Inheritance:
    """Pairs each state with its labelled arcs in the expanded automaton. The size is O(|Ē|)."""
    remedy = 'Keep them and use algorithm="wavefront", which gives the same sums'
    check_limit("expansion", counts.arcs + len(groups.epsilons), "Expanding the failure arcs gives {} arcs", remedy)
    return _inherit(groups, arange(len(groups.arcs) + 1), groups.bounds, counts.arcs)


@loop(work=lambda groups, bounds, first_summand, num_pairs: len(groups.state_bounds) + num_pairs)
def _inherit(groups: GroupedArcs, bounds: Ints, first_summand: Ints, num_pairs: int) -> Inheritance:
    """Runs the paper's algorithm 2. `first_summand` says where each group's summands start."""
    forest, num_states = groups.forest, len(groups.forest.order)
    owner, summand = np.empty(num_pairs, np.int32), np.empty(num_pairs, np.int32)
    at_fallback, group_of = np.empty(num_pairs, np.int32), np.empty(num_pairs, np.int32)
    first_pair, end_pair = np.empty(num_states, np.int32), np.empty(num_states, np.int32)
    last_to_have = np.full(groups.num_labels, -1, np.int32)
    pair = 0
    for state in forest.order:
        first_pair[state] = pair
        for group in range(groups.state_bounds[state], groups.state_bounds[state + 1]):
            last_to_have[groups.label[group]] = state
            for own in range(first_summand[group], first_summand[group + 1]):
                owner[pair], summand[pair], at_fallback[pair], group_of[pair] = state, own, -1, group
                pair += 1
        if forest.fallback[state] >= 0:
            theirs = first_pair[forest.fallback[state]]
            while theirs < end_pair[forest.fallback[state]]:
                group = group_of[theirs]
                if last_to_have[groups.label[group]] == state:
                    theirs += first_summand[group + 1] - first_summand[group]
                    continue
                owner[pair], summand[pair], at_fallback[pair], group_of[pair] = state, summand[theirs], theirs, group
                pair, theirs = pair + 1, theirs + 1
        end_pair[state] = pair
    return Inheritance(owner, summand, at_fallback, bounds)


@loop(work=lambda builder, operands, groups, pairs: size_of(groups) + len(pairs.state))
def add_copies(builder: Builder, operands: WeightSlots, groups: GroupedArcs, pairs: Inheritance) -> None:
    """Adds each pair to its state's value. An inherited one is the failure weight ⊗ the pair at the fallback."""
    slots = np.zeros(
        len(pairs.state), np.int32
    )  # Of the pairs that are copied. Until they are written, ONE marks them.
    for copied in pairs.at_fallback:
        if copied >= 0:
            slots[copied] = ONE
    pair = 0
    for state in groups.forest.order:
        while pair < len(slots) and pairs.state[pair] == state:
            start = mark(builder)
            if pairs.at_fallback[pair] < 0:
                push_arcs(builder, operands, groups.arcs, pairs.bounds, pairs.summand[pair])
            else:
                push(builder, failure_weight(operands, groups.forest.arc[state]), slots[pairs.at_fallback[pair]])
            if slots[pair] != ZERO:
                slots[pair] = pop_slot(builder, start)
                push(builder, ONE, slots[pair])
            pair += 1
        pop_backward_value(builder, operands, groups.epsilons, groups.epsilon_bounds, state)
