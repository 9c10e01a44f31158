"""Sorts a circuit's nodes by depth, and packs them into blocks. The nodes of one depth are a *level*."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csgraph

from jfail._base.arrays import Flags, Ints, arange, offsets, sort_order
from jfail._base.errors import LimitError
from jfail._base.limits import MAX_INDEX
from jfail.scheduling._buckets import COARSE_BUCKETS, padded_sizes_for
from jfail.scheduling._circuits.builder import Nodes, Terms
from jfail.scheduling._levels import cycle_error, find_cycle, graph_of, levels
from jfail.scheduling._schedules import NUM_CONSTANTS, ZERO, Circuit, Layout
from jfail.weights import Sizes

_USUAL_WIDTH = 16
_WIDTHS_OF_LARGE_CIRCUITS = (1, 16, 256)
_STEP_OVERHEAD = 3  # What a step of the scan costs besides its nodes, in nodes.


@dataclasses.dataclass(frozen=True, eq=False)
class LeveledCircuit:
    """A finished circuit, with the depth of each node.

    Attributes:
        terms: [nodes, fan-in].
        level: [nodes] depths; -1 for a node that nothing needs.
        outputs: the slots that are results.
        num_inputs: the slot of the first node.
    """

    terms: Terms
    level: Ints
    outputs: Ints
    num_inputs: int

    @classmethod
    def of(cls, nodes: Nodes, outputs: Ints) -> LeveledCircuit:
        """Finishes a circuit. If it has a cycle, the error names those of its nodes that are states."""
        terms, first_node = nodes.finish(), nodes.num_inputs
        # Only products of failure weights are ever left operands, and only they can turn out to be unread.
        has_products = terms.left.max(initial=0) >= first_node
        operands = np.concatenate(terms, axis=1) if has_products else terms.right
        is_node = operands >= first_node
        graph = graph_of(_count_in_rows(is_node), operands[is_node] - first_node)
        level = levels(graph)
        if level is None:
            raise cycle_error([node for node in find_cycle(graph) if node < nodes.num_states])
        if has_products:
            is_unread = np.ones(len(level), bool)
            is_unread[csgraph.breadth_first_order(graph, outputs[-1] - first_node, return_predecessors=False)] = False
            level[is_unread] = -1
        return cls(terms, level, outputs, first_node)

    def only_for(self, outputs: Ints) -> LeveledCircuit:
        """Keeps the nodes that these slots need. No left operand may be a node."""
        is_needed = np.zeros(self.num_inputs + len(self.level), bool)
        is_needed[outputs] = True
        for nodes in reversed(np.split(sort_order(self.level), offsets(self.level_sizes)[1:-1])):
            is_needed[self.terms.right[nodes[is_needed[self.num_inputs + nodes]]]] = True
        level = np.where(is_needed[self.num_inputs :], self.level, -1)
        return LeveledCircuit(self.terms, level, outputs, self.num_inputs)

    @property
    def operations(self) -> int:
        """The number of terms."""
        return int(_count_in_rows(self.terms.right != ZERO)[self.level >= 0].sum())

    @property
    def level_sizes(self) -> Ints:
        return np.bincount(self.level + 1, minlength=1)[1:]

    def blocks_per_level(self, width: int) -> Ints:
        return -(-self.level_sizes // width)

    def num_blocks(self, width: int) -> int:
        return int(self.blocks_per_level(width).sum())

    def cost(self, width: int, overhead: int) -> int:
        """Predicts the time to run blocks of this width, in nodes, if a step of the scan costs `overhead` of them."""
        return self.num_blocks(width) * (width + overhead)

    def pack(self, input_slots: Ints, first_node: int, num_blocks: int, width: int) -> tuple[Ints, Ints]:
        """Gives the nodes the slots from `first_node` on, with each level starting a new block.

        `input_slots` says where the inputs will lie. Returns the [num_blocks, 2 × fan-in, width] slots that the nodes
        read, and the slots of the outputs.
        """
        if first_node + num_blocks * width > MAX_INDEX:
            raise LimitError("The schedule needs more slots than 32-bit indices reach. Split the automaton.")
        sizes, fan_in = self.level_sizes, self.terms.left.shape[1]
        nodes = sort_order(self.level + 1)[len(self.level) - int(sizes.sum()) :]
        padding_before = np.repeat(offsets(-sizes % width)[:-1], sizes)
        place = arange(len(nodes)) + padding_before
        new_slots = np.concatenate([input_slots, np.zeros(len(self.level), np.int32)])
        new_slots[self.num_inputs + nodes] = first_node + place

        num_used = self.num_blocks(width)
        reads = np.zeros((num_blocks, 2, fan_in, width), np.int32)
        by_place = np.zeros((num_used * width, fan_in), np.int32)
        for side, operands in enumerate(self.terms):
            by_place[place] = new_slots[np.take(operands, nodes, axis=0)]
            reads[:num_used, side] = by_place.reshape(num_used, width, fan_in).transpose(0, 2, 1)
        return reads.reshape(num_blocks, 2 * fan_in, width), new_slots[self.outputs]


def _count_in_rows(flags: Flags) -> Ints:
    """Does `flags.sum(axis=1)`, several times faster for short rows."""
    return np.einsum("ij->i", flags.view(np.uint8)).astype(np.int32)


def pack_circuits(circuits: Sequence[LeveledCircuit], sizes: Sequence[Sizes]) -> list[Circuit]:
    """Makes programs of one shape, from circuits whose outputs are the backward values and then the pathsum."""
    is_large = max(len(circuit.level) for circuit in circuits) > COARSE_BUCKETS[-1]
    widths = _WIDTHS_OF_LARGE_CIRCUITS if is_large else [_USUAL_WIDTH]
    width = min(widths, key=lambda width: sum(circuit.cost(width, _STEP_OVERHEAD) for circuit in circuits))
    padded_sizes, num_nodes = padded_sizes_for(sizes, max(circuit.num_blocks(width) for circuit in circuits) * width)
    return [
        pack_circuit(circuit, own_sizes, padded_sizes, num_nodes, width, padded_sizes.states)
        for circuit, own_sizes in zip(circuits, sizes)
    ]


def pack_circuit(
    circuit: LeveledCircuit, sizes: Sizes, padded_sizes: Sizes, num_nodes: int, width: int, num_outputs: int
) -> Circuit:
    """Makes a program of `num_nodes`. The last output is its root, and the others are padded to `num_outputs`."""
    layout = Layout.of(padded_sizes)
    inputs = [arange(start, start + size) for start, size in zip((0, *layout), (NUM_CONSTANTS, *sizes.lengths))]
    reads, outputs = circuit.pack(np.concatenate(inputs), layout.end, num_nodes // width, width)
    blocks_per_level = circuit.blocks_per_level(width)
    block_levels = np.repeat(arange(len(blocks_per_level)), blocks_per_level)
    return Circuit(
        reads=reads,
        length=np.array(len(block_levels), np.int32),
        states=np.pad(outputs[:-1], (0, num_outputs + 1 - len(outputs))),
        root=outputs[-1],
        padded_sizes=padded_sizes,
        levels=np.pad(block_levels, (0, len(reads) - len(block_levels))),
    )
