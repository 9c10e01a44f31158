"""The subtraction algorithm (paper, §4): β(q, Σ) = β(q, Σ(q)) ⊕ w_φ ⊗ (β(p, Σ) ⊖ β(p, Σ(q))), for p the fallback."""

from __future__ import annotations

import numpy as np

from jfail._base.loops import loop
from jfail.scheduling._graphs import group_by
from jfail.scheduling._schedules import MINUS_ONE, ONE
from jfail.scheduling._trees import GroupedArcs, size_of
from jfail.scheduling.circuits.builder import Builder, mark, pop_slot, pop_term, push
from jfail.scheduling.circuits.lookups import Lookups, push_relay
from jfail.scheduling.circuits.operands import WeightSlots, failure_weight, pop_backward_value, push_arcs


@loop(work=lambda builder, operands, groups, lookups: 2 * size_of(groups) + len(lookups.state))
def add_ring(builder: Builder, operands: WeightSlots, groups: GroupedArcs, lookups: Lookups) -> None:
    """Needs a ring. The size is O(|E| + Σ_q |Σ̂(q)|), where Σ̂(q) holds the labels of q and of its ancestors."""
    forest, num_states = groups.forest, len(groups.forest.order)
    entry_bounds, entries = group_by(lookups.state, num_states)
    terms = np.empty((len(entries), 2), np.int32)  # β(q, a)
    totals = np.empty(num_states, np.int32)  # β(q, Σ)
    for state in forest.order:
        own, weight = range(groups.state_bounds[state], groups.state_bounds[state + 1]), ONE
        if forest.fallback[state] >= 0:
            weight = failure_weight(operands, forest.arc[state])
            push(builder, ONE, totals[forest.fallback[state]])
            start = mark(builder)
            for group in own:
                if lookups.at_fallback[group] >= 0:
                    push(builder, terms[lookups.at_fallback[group], 0], terms[lookups.at_fallback[group], 1])
            push(builder, MINUS_ONE, pop_slot(builder, start))
            push(builder, weight, pop_slot(builder, 0))

        for entry in entries[entry_bounds[state] : entry_bounds[state + 1]]:
            start = mark(builder)
            if entry < len(groups.state):
                push_arcs(builder, operands, groups.arcs, groups.bounds, entry)
            else:
                push_relay(builder, terms, weight, lookups.at_fallback[entry])
            terms[entry, 0], terms[entry, 1] = pop_term(builder, start)
        for group in own:
            push(builder, terms[group, 0], terms[group, 1])
        totals[state] = pop_slot(builder, 0)
        push(builder, ONE, totals[state])
        pop_backward_value(builder, operands, groups.epsilons, groups.epsilon_bounds, state)
