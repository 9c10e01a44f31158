"""Reverses a position's circuit, so that it maps forward values in place of backward ones.

Where the circuit has the term `reader += weight × operand`, its transpose has `operand += weight × reader`. The terms
that share a weight and an operand are one *use* of that weight. Their readers are summed first, without the weight,
since that sum is the forward value that the use's probability needs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints
from jfail._base.loops import loop
from jfail.automaton import EPSILON, Automaton
from jfail.chain._position import LinearCircuit, Transpose
from jfail.chain.planning.packing import pack_linear
from jfail.scheduling import NUM_CONSTANTS, ONE, ZERO
from jfail.scheduling.circuits import FAN_IN, Builder, build, mark, pop_into, pop_slot, push


class _Terms(NamedTuple):
    """A circuit's terms, by operand. The outputs, as readers, are numbered after the slots.

    Attributes:
        bounds: [slots + 1] where each operand's terms start.
        edges: [terms].
        readers: [terms].
    """

    bounds: Ints
    edges: Ints
    readers: Ints


def transpose_of(
    circuit: LinearCircuit, fsa: Automaton, num_weighted_arcs: int, num_edges: int, continuation_of_arc: Ints
) -> Transpose:
    """Transposes the circuit of an automaton whose first `num_weighted_arcs` arcs are edges."""
    left, right, output_left, output_right = map(
        np.asarray, (circuit.left, circuit.right, circuit.output_left, circuit.output_right)
    )
    terms = _by_operand(left, right, output_left[None], output_right[None], circuit.num_inputs, num_edges)
    builder, (slots, uses) = build(
        lambda builder: _add_transpose(builder, terms, num_edges),
        NUM_CONSTANTS + num_edges + circuit.num_outputs,
        reserved=1,
        most_terms=int(np.diff(terms.bounds).max()),
        likely_terms=len(terms.edges),
    )
    use_edge, use_operand, use_slots = uses.T

    is_labelled_arc = np.zeros(num_edges, bool)
    is_labelled_arc[:num_weighted_arcs] = fsa.labels[:num_weighted_arcs] != EPSILON
    is_inner, arc_slots = ~is_labelled_arc[use_edge], np.full(num_weighted_arcs, builder.first_node, np.int32)
    arc_slots[use_edge[~is_inner]] = use_slots[~is_inner]

    watched = np.append(arc_slots, use_slots[is_inner])
    reversed_circuit, watched = pack_linear(builder, slots[: circuit.num_outputs], num_edges, watched)
    scalable = is_labelled_arc & (num_weighted_arcs == fsa.num_arcs)
    return Transpose(
        circuit=reversed_circuit,
        arc_forward_slots=watched[:num_weighted_arcs],
        arc_continuations=continuation_of_arc[:num_weighted_arcs],
        inner_edges=use_edge[is_inner],
        inner_forward_slots=watched[num_weighted_arcs:],
        inner_backward_slots=use_operand[is_inner],
        scalable=scalable,
        all_scalable=bool(scalable[use_edge].all()),
    )


@loop(work=lambda left, right, output_left, *_: left.size + output_left.size)
def _by_operand(
    left: Ints, right: Ints, output_left: Ints, output_right: Ints, num_inputs: int, num_edges: int
) -> _Terms:
    """Sorts the terms of the nodes and of the outputs, which come as one more block, by counting."""
    num_slots = num_inputs + left.size // FAN_IN
    bounds = np.zeros(num_slots + 2, np.int32)
    edges, readers = np.empty(left.size + output_left.size, np.int32), np.empty(left.size + output_left.size, np.int32)
    for is_counted in (False, True):
        for weights, operands, first_reader in ((left, right, num_inputs), (output_left, output_right, num_slots)):
            num_blocks, num_terms, width = weights.shape
            for block in range(num_blocks):
                for lane in range(width):
                    for term in range(num_terms):
                        edge, operand = weights[block, term, lane], operands[block, term, lane]
                        if edge != num_edges and not is_counted:
                            bounds[operand + 2] += 1
                        elif edge != num_edges:
                            edges[bounds[operand + 1]] = edge
                            readers[bounds[operand + 1]] = first_reader + block * width + lane
                            bounds[operand + 1] += 1
        for slot in range(0 if is_counted else num_slots):
            bounds[slot + 2] += bounds[slot + 1]
    return _Terms(bounds[: num_slots + 1], edges[: bounds[num_slots]], readers[: bounds[num_slots]])


@loop(work=lambda builder, terms, num_edges: 2 * len(terms.edges))
def _add_transpose(builder: Builder, terms: _Terms, num_edges: int) -> tuple[Ints, Ints]:
    """Writes the forward value of each slot, from the last to the first. The outputs are the inputs now.

    Returns where those values lie, and for each use its edge, its operand and the slot of its forward value.
    """
    num_slots, first_input, zero_node = len(terms.bounds) - 1, NUM_CONSTANTS + num_edges, builder.first_node
    pop_into(builder, 0, zero_node)  # The packed circuit has no constants.
    forward = np.empty(num_slots + builder.first_node - first_input, np.int32)
    for output in range(builder.first_node - first_input):
        forward[num_slots + output] = first_input + output
    # The terms of one use are a linked list, which starts from its edge.
    first_term, next_term = np.full(num_edges, -1, np.int32), np.empty(len(terms.edges), np.int32)
    uses, num_uses = np.empty((len(terms.edges), 3), np.int32), 0

    for operand in range(num_slots - 1, -1, -1):
        for term in range(terms.bounds[operand + 1] - 1, terms.bounds[operand] - 1, -1):
            if terms.edges[term] < num_edges:
                next_term[term], first_term[terms.edges[term]] = first_term[terms.edges[term]], term
        for term in range(terms.bounds[operand], terms.bounds[operand + 1]):
            edge = terms.edges[term]
            if edge >= num_edges:
                push(builder, ONE, forward[terms.readers[term]])
            elif first_term[edge] >= 0:
                start = mark(builder)
                while first_term[edge] >= 0:
                    push(builder, ONE, forward[terms.readers[first_term[edge]]])
                    first_term[edge] = next_term[first_term[edge]]
                uses[num_uses, 0], uses[num_uses, 1], uses[num_uses, 2] = edge, operand, pop_slot(builder, start)
                push(builder, NUM_CONSTANTS + edge, uses[num_uses, 2])
                num_uses += 1
        slot = pop_slot(builder, 0)
        forward[operand] = zero_node if slot == ZERO else slot
    return forward, uses[:num_uses]
