"""Orders a circuit's nodes by depth and packs them into blocks, in one of a few padded sizes."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csgraph

from jfail._base.arrays import Ints, arange, offsets, sort_order
from jfail._base.errors import LimitError
from jfail._base.limits import MAX_INDEX
from jfail.scheduling._circuits.builder import Nodes, Terms
from jfail.scheduling._levels import cycle_error, find_cycle, graph_of, levels
from jfail.scheduling._schedules import NUM_CONSTANTS, ZERO, Circuit, Layout
from jfail.weights import Sizes

# Padding is skipped when a schedule runs, so a bucket costs only the clearing of its memory. That is little beside a
# compilation until the sizes are large; from there on there are four buckets to each doubling.
_BUCKETS = (128, 2048, 32768, 131072)
_WIDTHS = (1, 16, 256)
_BLOCK_COST = 3  # The overhead of a step of the scan, in nodes.


def bucket(size: int) -> int:
    """The least padded size that holds `size`."""
    shift = max(size.bit_length() - 3, 0)
    return next((room for room in _BUCKETS if size <= room), -(-size >> shift) << shift)


def padded_sizes_for(sizes: Sequence[Sizes], work: int) -> tuple[Sizes, int]:
    """Padded sizes for the inputs and for `work` nodes or steps. Small ones share a size, so few shapes occur."""
    arcs, failures, states = map(max, zip(*sizes))
    shared = bucket(max(arcs, failures, states, -(-work // 2)))
    if shared <= _BUCKETS[-1]:
        return Sizes(shared, shared, shared), 2 * shared
    return Sizes(*(bucket(max(size, _BUCKETS[-2])) for size in (arcs, failures, states))), bucket(work)


@dataclasses.dataclass(frozen=True, eq=False)
class Leveled:
    """A finished circuit.

    Attributes:
        terms: [nodes, fan-in].
        level: [nodes] depths; -1 for a node that nothing needs.
        outputs: the slots that are results.
    """

    terms: Terms
    level: Ints
    outputs: Ints
    num_inputs: int

    @classmethod
    def of(cls, nodes: Nodes, outputs: Ints) -> Leveled:
        """A cycle is reported by those of its nodes that are states."""
        terms, first = nodes.finish(), nodes.num_inputs
        # Only products of failure weights are ever left operands, and only they can turn out to be unread.
        has_products = terms.left.max(initial=0) >= first
        operands = np.concatenate(terms, axis=1) if has_products else terms.right
        inner = operands >= first
        graph = graph_of(_row_counts(inner), operands[inner] - first)
        level = levels(graph)
        if level is None:
            raise cycle_error([node for node in find_cycle(graph) if node < nodes.num_states])
        if has_products:
            unread = np.ones(len(level), bool)
            unread[csgraph.breadth_first_order(graph, outputs[-1] - first, return_predecessors=False)] = False
            level[unread] = -1
        return cls(terms, level, outputs, first)

    def only_for(self, outputs: Ints) -> Leveled:
        """The nodes that these slots need, given that no left operand is a node."""
        needed = np.zeros(self.num_inputs + len(self.level), bool)
        needed[outputs], order = True, sort_order(self.level)
        for nodes in np.split(order, offsets(self.level_sizes)[1:-1])[::-1]:
            needed[self.terms.right[nodes[needed[self.num_inputs + nodes]]]] = True
        return Leveled(self.terms, np.where(needed[self.num_inputs :], self.level, -1), outputs, self.num_inputs)

    @property
    def operations(self) -> int:
        return int(_row_counts(self.terms.right != ZERO)[self.level >= 0].sum())

    @property
    def level_sizes(self) -> Ints:
        return np.bincount(self.level + 1, minlength=1)[1:]

    def level_blocks(self, width: int) -> Ints:
        """How many blocks each level fills."""
        return -(-self.level_sizes // width)

    def blocks(self, width: int) -> int:
        return int(self.level_blocks(width).sum())

    def cost(self, width: int, overhead: int) -> int:
        """The time to run blocks of this width, in nodes, if a step of the scan costs `overhead` of them."""
        return self.blocks(width) * (width + overhead)

    def pack(self, input_slots: Ints, first_node: int, blocks: int, width: int) -> tuple[Ints, Ints]:
        """Returns [blocks, 2 × fan-in, width] slots to read, and the outputs' slots, given where the inputs lie."""
        if first_node + blocks * width > MAX_INDEX:
            raise LimitError("The schedule needs more slots than 32-bit indices reach. Split the automaton.")
        sizes, fan_in = self.level_sizes, self.terms.left.shape[1]
        nodes = sort_order(self.level + 1)[len(self.level) - int(sizes.sum()) :]
        place = arange(len(nodes)) + np.repeat(offsets(-sizes % width)[:-1], sizes)
        slots = np.concatenate([input_slots, np.zeros(len(self.level), np.int32)])
        slots[self.num_inputs + nodes] = first_node + place
        used = self.blocks(width)
        reads, table = np.zeros((blocks, 2, fan_in, width), np.int32), np.zeros((used * width, fan_in), np.int32)
        for side, operands in enumerate(self.terms):
            table[place] = slots[np.take(operands, nodes, axis=0)]
            reads[:used, side] = table.reshape(used, width, fan_in).transpose(0, 2, 1)
        return reads.reshape(blocks, 2 * fan_in, width), slots[self.outputs]


def _row_counts(flags: Ints) -> Ints:
    return np.einsum("ij->i", flags.view(np.uint8)).astype(np.int32)


def pack_circuits(circuits: Sequence[Leveled], sizes: Sequence[Sizes]) -> list[Circuit]:
    """Programs of one shape, from circuits whose outputs are the backward values and then the pathsum."""
    widths = _WIDTHS if max(len(circuit.level) for circuit in circuits) > _BUCKETS[-1] else _WIDTHS[1:2]
    width = min(widths, key=lambda width: sum(circuit.cost(width, _BLOCK_COST) for circuit in circuits))
    room, nodes = padded_sizes_for(sizes, max(c.blocks(width) for c in circuits) * width)
    return [pack_circuit(circuit, own, room, nodes, width, room.states) for circuit, own in zip(circuits, sizes)]


def pack_circuit(circuit: Leveled, sizes: Sizes, room: Sizes, nodes: int, width: int, num_outputs: int) -> Circuit:
    """With room for so many nodes. The last output is the root, and the others are padded to `num_outputs`."""
    layout, counts = Layout.of(room), circuit.level_blocks(width)
    inputs = [arange(start, start + size) for start, size in zip((0, *layout), (NUM_CONSTANTS, *sizes.lengths))]
    reads, outputs = circuit.pack(np.concatenate(inputs), layout.end, nodes // width, width)
    states = np.pad(outputs[:-1], (0, num_outputs + 1 - len(outputs)))
    depths = np.pad(np.repeat(arange(len(counts)), counts), (0, len(reads) - counts.sum()))
    return Circuit(reads, np.array(counts.sum(), np.int32), states, outputs[-1], room, depths)
