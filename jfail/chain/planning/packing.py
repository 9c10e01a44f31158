"""Packs nodes whose left operands are all edges into a `LinearCircuit`."""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import Ints, arange, offsets, padding
from jfail._base.loops import loop
from jfail.chain._position import LinearCircuit
from jfail.scheduling import NUM_CONSTANTS, ONE, ZERO
from jfail.scheduling.circuits import (
    FAN_IN,
    Builder,
    cost_in_nodes,
    count_blocks,
    finished_nodes,
    leveled,
    pack,
    require_few_slots,
)

_WIDTHS = (8, 32, 128)
_STEP_OVERHEAD = 16  # What a step of the scan costs besides its nodes, in nodes.


def pack_linear(
    builder: Builder, outputs: Ints, num_edges: int, watched: Ints | None = None
) -> tuple[LinearCircuit, Ints]:
    """Packs a circuit whose slots are the constants, the edges, the inputs and the nodes, for a buffer of the last two.

    Also returns where the slots `watched` lie in that buffer. They are kept even if no output needs them.
    """
    first_node, nodes, watched = builder.first_node, finished_nodes(builder), arange(0) if watched is None else watched
    first_input = NUM_CONSTANTS + num_edges
    output_terms = _output_terms(first_node, nodes, outputs)
    circuit = leveled(first_node, nodes, np.append(output_terms[FAN_IN:], watched), 0)

    widths = [width for width in _WIDTHS if width <= first_node - first_input] or [1]
    width = min(widths, key=lambda width: cost_in_nodes(circuit, width, _STEP_OVERHEAD))
    num_blocks = count_blocks(circuit, width)
    require_few_slots(first_node + num_blocks * width)
    reads, levels = np.zeros((num_blocks, 2 * FAN_IN, width), np.int32), np.zeros(num_blocks, np.int32)
    in_place = (0, 0, 0, 0, 0, first_node)  # As many kinds as a schedule has, so that nothing is compiled again.
    _, new_slots = pack(circuit, (in_place, in_place), reads, levels)

    left, right = _linear(reads, num_edges)
    (output_left,), (output_right,) = _linear(new_slots.take(output_terms)[None], num_edges)
    num_rows = max(1, np.count_nonzero((output_left != num_edges).any(axis=1)))  # As many as any output fills.
    bounds = tuple(offsets(np.bincount(levels)).tolist())
    linear = LinearCircuit(
        left, right, levels, output_left[:num_rows], output_right[:num_rows], first_node - first_input, bounds
    )
    return linear, new_slots[watched] - np.int32(first_input)


def _output_terms(first_node: int, nodes: Ints, outputs: Ints) -> Ints:
    """Returns the [2 × FAN_IN, outputs] operands of the outputs. One that is an input is a term of its own."""
    terms, is_node = np.zeros((len(outputs), 2 * FAN_IN), np.int32), outputs >= first_node
    terms[:, 0], terms[:, FAN_IN] = ONE, outputs
    terms[is_node] = nodes[outputs[is_node] - first_node]
    return terms.T.copy()


def _linear(reads: Ints, num_edges: int) -> tuple[Ints, Ints]:
    left, right = (padding((len(reads), FAN_IN, reads.shape[2])) for _ in range(2))
    _split_operands(reads, num_edges, left, right)
    return left, right


@loop(work=lambda reads, *_: reads.size // FAN_IN)
def _split_operands(reads: Ints, num_edges: int, left: Ints, right: Ints) -> None:
    """Turns left operands into edges, and right ones into slots of the buffer."""
    for block in range(len(reads)):
        for term in range(FAN_IN):
            for lane in range(reads.shape[2]):
                weight, slot = reads[block, term, lane], reads[block, FAN_IN + term, lane]
                if slot == ZERO:  # An absent term has the weight zero, so it may read any slot.
                    left[block, term, lane] = num_edges
                else:
                    left[block, term, lane] = num_edges + 1 if weight == ONE else weight - NUM_CONSTANTS
                    right[block, term, lane] = slot - NUM_CONSTANTS - num_edges
