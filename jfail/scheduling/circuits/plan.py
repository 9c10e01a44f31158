"""Builds one automaton's circuit by one of the algorithms, and packs the circuits of a batch into one program."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import arange, padding
from jfail._base.errors import CycleError
from jfail._base.workers import on_every_core
from jfail.automaton import Automaton, sizes_of
from jfail.scheduling._buckets import SHAPES_OF_SMALL_CIRCUITS, bucket, large_sizes
from jfail.scheduling._counts import InheritanceCounts, circuit_costs, has_few_relays
from jfail.scheduling._graphs import unordered_error
from jfail.scheduling._schedules import MOST_READS, Circuit, Layout
from jfail.scheduling._trees import GroupedArcs
from jfail.scheduling.circuits.builder import FAN_IN, Builder, build, copy_much_read_slots, finished_nodes, num_terms
from jfail.scheduling.circuits.lookups import find_lookups
from jfail.scheduling.circuits.memo import add_copies, inherited_arcs, inherited_groups
from jfail.scheduling.circuits.operands import WeightSlots, add_pathsum
from jfail.scheduling.circuits.packing import (
    LeveledCircuit,
    cost_in_nodes,
    count_blocks,
    leveled,
    pack,
    require_few_slots,
)
from jfail.scheduling.circuits.persistent import add_persistent_trees
from jfail.scheduling.circuits.ring import add_ring
from jfail.scheduling.circuits.wavefront import add_wavefront
from jfail.weights import Sizes

_WIDTHS_OF_LARGE_CIRCUITS = (1, 8, 16, 256)
_STEP_OVERHEAD = 2  # What a step of the scan costs besides its nodes, in nodes.


class CircuitPlan(NamedTuple):
    """One automaton's circuit, whose first nodes are the backward values and then the pathsum."""

    circuit: LeveledCircuit
    sizes: Sizes
    operations: int


class CircuitShape(NamedTuple):
    """All that the compiled code depends on. `longest_path` bounds the nodes on a path."""

    sizes: Sizes
    num_blocks: int
    width: int
    longest_path: int


def plan_circuit(fsa: Automaton, groups: GroupedArcs, counts: InheritanceCounts, algorithm: str) -> CircuitPlan:
    sizes = sizes_of(fsa)
    layout, add_backward_values = Layout.of(sizes), _algorithm(groups, counts, algorithm)
    operands = WeightSlots(
        layout.arcs, layout.failures, layout.initial, layout.final, fsa.targets + np.int32(layout.end)
    )

    def add_nodes(builder: Builder) -> None:
        add_backward_values(builder, operands)
        add_pathsum(builder, layout.initial, sizes.states)

    likely_terms = circuit_costs(groups, counts)[algorithm]
    builder, _ = build(
        add_nodes,
        layout.end,
        reserved=sizes.states + 1,
        most_terms=sizes.arcs + sizes.states,
        likely_terms=likely_terms,
    )
    if num_terms(builder) > MOST_READS:
        copy_much_read_slots(builder)
    outputs = arange(layout.end, layout.end + sizes.states + 1)
    try:
        return CircuitPlan(
            leveled(layout.end, finished_nodes(builder), outputs, sizes.states), sizes, num_terms(builder)
        )
    except CycleError:
        if algorithm == "ring":
            raise unordered_error(fsa, algorithm) from None
        raise


def _algorithm(groups: GroupedArcs, counts: InheritanceCounts, name: str) -> Callable[[Builder, WeightSlots], None]:
    if name in ("memo", "expand"):
        pairs = (inherited_groups if name == "memo" else inherited_arcs)(groups, counts)
        return lambda builder, operands: add_copies(builder, operands, groups, pairs)
    if name == "wavefront" and not has_few_relays(groups, counts):
        return lambda builder, operands: add_persistent_trees(builder, operands, groups)
    add, lookups = add_ring if name == "ring" else add_wavefront, find_lookups(groups, counts.most_relays)
    return lambda builder, operands: add(builder, operands, groups, lookups)


def shape_for(plans: Sequence[CircuitPlan]) -> CircuitShape:
    """Finds the least shape that holds all these circuits."""
    sizes = Sizes(*map(max, zip(*(plan.sizes for plan in plans))))
    levels = max(len(plan.circuit.level_sizes) for plan in plans)

    for padded, num_blocks, width in SHAPES_OF_SMALL_CIRCUITS:
        if sizes.fit_in(padded) and all(_fits_blocks(plan.circuit, num_blocks, width) for plan in plans):
            return CircuitShape(padded, num_blocks, width, bucket(max(levels, min(num_blocks, 512))))
    width = min(
        _WIDTHS_OF_LARGE_CIRCUITS, key=lambda x: sum(cost_in_nodes(plan.circuit, x, _STEP_OVERHEAD) for plan in plans)
    )
    most_blocks = max(count_blocks(plan.circuit, width) for plan in plans)
    return CircuitShape(large_sizes(sizes), bucket(most_blocks * width) // width, width, bucket(max(levels, 512)))


def fits(plan: CircuitPlan, shape: CircuitShape) -> bool:
    return (
        plan.sizes.fit_in(shape.sizes)
        and _fits_blocks(plan.circuit, shape.num_blocks, shape.width)
        and len(plan.circuit.level_sizes) <= shape.longest_path
    )


def _fits_blocks(circuit: LeveledCircuit, num_blocks: int, width: int) -> bool:
    at_most = len(circuit.level_sizes) + len(circuit.level) // width
    return at_most <= num_blocks or count_blocks(circuit, width) <= num_blocks


def pack_circuits(plans: Sequence[CircuitPlan], shape: CircuitShape) -> Circuit:
    """Packs circuits that fit the shape into one program, whose arrays have a row for each."""
    layout, count = Layout.of(shape.sizes), len(plans)
    require_few_slots(layout.end + shape.num_blocks * shape.width)
    reads = padding((count, shape.num_blocks, 2 * FAN_IN, shape.width))
    levels, states = padding((count, shape.num_blocks)), padding((count, shape.sizes.states))
    length, root = np.empty(count, np.int32), np.empty(count, np.int32)

    def pack_row(row: int) -> None:
        circuit, sizes, _ = plans[row]
        moves = (0, *Layout.of(sizes)), (0, *layout)
        length[row], slots = pack(circuit, moves, reads[row], levels[row])
        end = circuit.first_node + sizes.states
        states[row, : sizes.states], root[row] = slots[circuit.first_node : end], slots[end]

    on_every_core(pack_row, [len(plan.circuit.level) // 4 for plan in plans])
    return Circuit(reads, length, states, root, shape.sizes, levels)
