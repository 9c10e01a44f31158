"""Reverses a position's circuit, so that it maps forward values in place of backward ones.

Where the circuit has the term `reader += weight × operand`, its transpose has `operand += weight × reader`. The terms
that share a weight and an operand are one *use* of that weight. Their readers are summed first, without the weight,
since that sum is the forward value that the use's probability needs.
"""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import Ints, arange, chain_ends, distinct, pair_keys, where
from jfail.automaton import EPSILON, Automaton, sizes_of
from jfail.chain._packing import FAN_IN, pack_linear
from jfail.chain._position import LinearCircuit, Transpose
from jfail.scheduling._circuits.builder import Nodes, Terms
from jfail.scheduling._schedules import NUM_CONSTANTS, ONE, ZERO, Layout


def transpose_of(
    circuit: LinearCircuit, fsa: Automaton, num_weighted_arcs: int, num_edges: int, continuation_of_arc: Ints
) -> Transpose:
    """Transposes the circuit of an automaton whose first `num_weighted_arcs` arcs are edges."""
    # The transpose has a sum for each slot of the circuit, then for each output, and then for each use.
    first_output, num_outputs = circuit.num_slots, circuit.num_outputs
    first_use = first_output + num_outputs
    edge, operand, reader = _all_terms(circuit, num_edges)
    weighted = where(edge < num_edges)
    first_term, use_of_term = distinct(pair_keys(edge[weighted], operand[weighted], first_output))
    use_edge, use_operand = edge[weighted[first_term]], operand[weighted[first_term]]

    # A reader is added to its term's use, or without a weight to the operand. A use, weighted, is added to the operand.
    gets_reader = operand.copy()
    gets_reader[weighted] = first_use + use_of_term
    owner = np.append(gets_reader, use_operand)
    factor = np.append(np.full(len(reader), ONE, np.int32), NUM_CONSTANTS + use_edge)
    summand = np.append(reader, first_use + arange(len(use_edge)))

    # The outputs are the inputs now. A sum of one plain summand needs no node, and shares that summand's slot.
    first_input = Layout.of(sizes_of(fsa)).end
    nodes = Nodes(first_input + num_outputs, FAN_IN)
    num_summands = np.bincount(owner, minlength=first_use + len(use_edge))
    is_copy = (num_summands[owner] == 1) & (factor == ONE)
    same_as, needs_node = arange(len(num_summands)), num_summands > 0
    same_as[owner[is_copy]] = summand[is_copy]
    needs_node[owner[is_copy]] = False
    slot = np.full(len(num_summands), ZERO, np.int32)
    slot[first_output:first_use] = first_input + arange(num_outputs)
    slot[needs_node] = nodes.new(int(needs_node.sum()))
    slot = slot[chain_ends(same_as)]
    nodes.add(slot[owner[~is_copy]], Terms(factor[~is_copy], slot[summand[~is_copy]]))
    zero_node = nodes.new(1)  # The packed circuit has no constants.
    slot[slot == ZERO] = zero_node

    # Find the forward value of each use.
    is_labelled_arc = np.zeros(num_edges, bool)
    is_labelled_arc[:num_weighted_arcs] = fsa.labels[:num_weighted_arcs] != EPSILON
    use_slots, is_inner = slot[first_use:], ~is_labelled_arc[use_edge]
    arc_slots = np.repeat(zero_node, num_weighted_arcs)
    arc_slots[use_edge[~is_inner]] = use_slots[~is_inner]

    watched = np.append(arc_slots, use_slots[is_inner])
    reversed_circuit, watched = pack_linear(nodes, slot[:num_outputs], first_input, num_edges, watched)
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


def _all_terms(circuit: LinearCircuit, num_edges: int) -> tuple[Ints, Ints, Ints]:
    """Lists the edge, the operand and the reader of each term. The outputs are numbered after the slots."""
    num_blocks, _, width = circuit.right.shape
    node_readers = arange(circuit.num_inputs, circuit.num_slots).reshape(num_blocks, 1, width)
    output_readers = circuit.num_slots + arange(circuit.num_outputs)
    edge = np.append(circuit.left, circuit.output_left)
    operand = np.append(circuit.right, circuit.output_right)
    reader = np.append(
        np.broadcast_to(node_readers, circuit.left.shape), np.broadcast_to(output_readers, circuit.output_left.shape)
    )
    is_present = edge != num_edges
    return edge[is_present], operand[is_present], reader[is_present]
