"""Sorts a circuit's nodes by depth, and packs them into blocks. The nodes of one depth are a *level*."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints
from jfail._base.errors import LimitError
from jfail._base.limits import MAX_INDEX
from jfail._base.loops import loop
from jfail.scheduling._graphs import UNREACHED, cycle_error, from_lowest, search_depths
from jfail.scheduling.circuits.builder import FAN_IN

Moves = tuple[tuple[int, ...], tuple[int, ...]]


class LeveledCircuit(NamedTuple):
    """A finished circuit, with the depth of each node.

    Attributes:
        first_node: the slot of the first node.
        nodes: [nodes, 2 × FAN_IN] their operands.
        level: [nodes] their depths; `UNREACHED` for one that no output needs.
        level_sizes: [levels] how many nodes each has.
    """

    first_node: int
    nodes: Ints
    level: Ints
    level_sizes: Ints


def leveled(first_node: int, nodes: Ints, outputs: Ints, num_states: int) -> LeveledCircuit:
    """Finds the depth of each node that these slots need. An error names the states on a cycle: the first nodes."""
    bounds = np.arange(0, nodes.size + 1, 2 * FAN_IN, dtype=np.int32)
    level, cycle = search_depths(bounds, nodes.ravel(), first_node, outputs)
    if len(cycle):
        raise cycle_error(from_lowest(cycle[cycle < num_states]))
    return LeveledCircuit(first_node, nodes, level, _level_sizes(level))


@loop(work=lambda level: len(level) // 8)
def _level_sizes(level: Ints) -> Ints:
    deepest = UNREACHED
    for depth in level:
        deepest = max(deepest, depth)
    sizes = np.zeros(deepest + 2, np.int32)
    for depth in level:
        sizes[depth + 1] += 1
    return sizes[1:]


def count_blocks(circuit: LeveledCircuit, width: int) -> int:
    return int(((circuit.level_sizes + (width - 1)) // width).sum())


def cost_in_nodes(circuit: LeveledCircuit, width: int, overhead: int) -> int:
    """Predicts the time to run blocks of this width, if a step of the scan costs as much as `overhead` nodes."""
    return count_blocks(circuit, width) * (width + overhead)


def require_few_slots(num_slots: int) -> None:
    if num_slots > MAX_INDEX:
        raise LimitError("The schedule needs more slots than 32-bit indices reach. Split the automaton.")


def pack(circuit: LeveledCircuit, moves: Moves, reads: Ints, block_levels: Ints) -> tuple[int, Ints]:
    """Writes the nodes to blocks, with each level starting a new one. Returns their number, and the slots' new numbers.

    Args:
        circuit: the nodes.
        moves: where each kind of input starts and then where the nodes do, now and when packed.
        reads: [blocks, 2 × FAN_IN, width] zeros, which get the slots that each node reads. The width is a power of 2.
        block_levels: [blocks] gets each block's level.
    """
    new_slots, next_slot = (
        np.empty(circuit.first_node + len(circuit.level), np.int32),
        np.empty_like(circuit.level_sizes),
    )
    return _pack(circuit, moves, reads, block_levels, reads.shape[2].bit_length() - 1, new_slots, next_slot), new_slots


@loop(work=lambda circuit, *_: 2 * len(circuit.level))
def _pack(
    circuit: LeveledCircuit,
    moves: Moves,
    reads: Ints,
    block_levels: Ints,
    width_bits: int,
    new_slots: Ints,
    next_slot: Ints,
) -> int:
    (now, packed), width = moves, reads.shape[2]
    first_node = packed[-1]
    for kind in range(len(now) - 1):
        for slot in range(now[kind], now[kind + 1]):
            new_slots[slot] = slot - now[kind] + packed[kind]

    num_blocks = 0
    for level in range(len(next_slot)):
        next_slot[level] = first_node + num_blocks * width
        for _ in range(0, circuit.level_sizes[level], width):
            block_levels[num_blocks] = level
            num_blocks += 1
    for node in range(len(circuit.level)):
        if circuit.level[node] != UNREACHED:
            new_slots[circuit.first_node + node] = next_slot[circuit.level[node]]
            next_slot[circuit.level[node]] += 1

    for node in range(len(circuit.level)):
        if circuit.level[node] != UNREACHED:
            offset = new_slots[circuit.first_node + node] - first_node
            for operand in range(2 * FAN_IN):
                reads[offset >> width_bits, operand, offset & (width - 1)] = new_slots[circuit.nodes[node, operand]]
    return num_blocks
