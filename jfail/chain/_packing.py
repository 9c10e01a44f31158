"""Packs nodes whose left operands are all edges into a `LinearCircuit`."""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import Ints, arange, offsets
from jfail.chain._position import LinearCircuit
from jfail.scheduling._circuits.builder import Nodes, Terms
from jfail.scheduling._circuits.packing import LeveledCircuit
from jfail.scheduling._schedules import NUM_CONSTANTS, ONE, ZERO

FAN_IN = 4
_WIDTHS = (8, 32, 128)
_STEP_OVERHEAD = 16  # What a step of the scan costs besides its nodes, in nodes.


def pack_linear(
    nodes: Nodes, outputs: Ints, first_input: int, num_edges: int, watched: Ints | None = None
) -> tuple[LinearCircuit, Ints]:
    """Packs a circuit for a buffer that leaves out the weights: the slots below `first_input`.

    Also returns where the slots `watched` lie in that buffer. They are kept even if no output needs them.
    """
    watched = arange(0) if watched is None else watched
    circuit = LeveledCircuit.of(nodes, outputs)
    output_terms = _output_terms(circuit, outputs)
    circuit = circuit.only_for(np.append(output_terms.right, watched))

    num_inputs = nodes.num_inputs - first_input
    widths = [width for width in _WIDTHS if width <= num_inputs] or [1]
    width = min(widths, key=lambda width: circuit.cost(width, _STEP_OVERHEAD))
    reads, slots = circuit.pack(arange(nodes.num_inputs), nodes.num_inputs, circuit.num_blocks(width), width)
    output_right, watched = np.split(slots, [output_terms.right.size])
    output_right = output_right.reshape(output_terms.right.shape)

    def edges_of(left: Ints, right: Ints) -> Ints:
        edges = np.where(left == ONE, num_edges + 1, left - NUM_CONSTANTS)
        return np.where(right == ZERO, num_edges, edges).astype(np.int32)

    def slots_of(right: Ints) -> Ints:
        return (right - first_input).clip(0)  # An absent term has the weight zero, so it may read any slot.

    blocks_per_level = circuit.blocks_per_level(width)
    linear = LinearCircuit(
        left=edges_of(reads[:, :FAN_IN], reads[:, FAN_IN:]),
        right=slots_of(reads[:, FAN_IN:]),
        levels=np.repeat(arange(len(blocks_per_level)), blocks_per_level),
        output_left=edges_of(output_terms.left, output_right),
        output_right=slots_of(output_right),
        num_inputs=num_inputs,
        level_bounds=tuple(offsets(blocks_per_level).tolist()),
    )
    return linear, watched - first_input


def _output_terms(circuit: LeveledCircuit, outputs: Ints) -> Terms:
    """Returns the [fan-in, outputs] terms of the outputs, with only as many rows as any of them fills."""
    left, right = np.full((2, FAN_IN, len(outputs)), ZERO, np.int32)
    left[0], right[0] = ONE, outputs  # That stands for an output that is an input.
    is_node = outputs >= circuit.num_inputs
    of_nodes = circuit.terms.take(outputs[is_node] - circuit.num_inputs)
    left[:, is_node], right[:, is_node] = of_nodes.left.T, of_nodes.right.T
    num_rows = max(1, np.count_nonzero((right != ZERO).any(axis=1)))
    return Terms(left[:num_rows], right[:num_rows])
