"""The terms that an automaton gives its circuit. The first nodes of a circuit are the backward values, in order."""

from __future__ import annotations

from typing import NamedTuple

from jfail._base.arrays import Ints
from jfail._base.loops import inner, loop
from jfail.scheduling._schedules import ONE
from jfail.scheduling.circuits.builder import Builder, mark, pop_into, push


class WeightSlots(NamedTuple):
    """Where a circuit finds an automaton's weights. Arcs and failure arcs beyond those that have a slot weigh one.

    Attributes:
        first_arc: the slot of the first arc's weight.
        first_failure: that of the first failure arc's, which follows the last arc's.
        end_of_failures: the slot after the last failure arc's weight.
        first_final: the slot of the first state's final weight, or -1 if there are none.
        after_arc: [arcs] the slot of what follows each, which is usually its target's backward value.
    """

    first_arc: int
    first_failure: int
    end_of_failures: int
    first_final: int
    after_arc: Ints


@inner
def push_arcs(builder: Builder, operands: WeightSlots, arcs: Ints, bounds: Ints, index: int) -> None:
    """Pushes w ⊗ β(target) for the arcs between two of the bounds: a group, or a state's epsilons."""
    for place in range(bounds[index], bounds[index + 1]):
        weight = operands.first_arc + arcs[place]
        push(builder, weight if weight < operands.first_failure else ONE, operands.after_arc[arcs[place]])


@inner
def failure_weight(operands: WeightSlots, failure: int) -> int:
    """Returns the slot of a failure arc's weight."""
    weight = operands.first_failure + failure
    return weight if weight < operands.end_of_failures else ONE


@inner
def pop_backward_value(builder: Builder, operands: WeightSlots, epsilons: Ints, bounds: Ints, state: int) -> None:
    """Writes β(q) from the terms on the stack, which are β(q, Σ), and from q's epsilons and final weight."""
    push_arcs(builder, operands, epsilons, bounds, state)
    if operands.first_final >= 0:
        push(builder, ONE, operands.first_final + state)
    pop_into(builder, 0, builder.first_node + state)


@loop(work=lambda builder, first_initial, num_states: num_states)
def add_pathsum(builder: Builder, first_initial: int, num_states: int) -> None:
    """Writes the ⊕ of initial(q) ⊗ β(q) to the node after the backward values."""
    start = mark(builder)
    for state in range(num_states):
        push(builder, first_initial + state, builder.first_node + state)
    pop_into(builder, start, builder.first_node + num_states)
