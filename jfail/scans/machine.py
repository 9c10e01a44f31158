"""Runs the general algorithm's steps on aggregators that share one array."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jfail._programs import COPY, ONE, SET, SUM, UNDO, ZERO, Circuit, Layout, Machine, Step
from jfail._values import Value, constant, num_rows, select
from jfail.fenwick import Design, DivisionRing, FenwickTree, SubtractionTree
from jfail.scans.inplace import InPlace, Runs
from jfail.scans.loop import Arrays
from jfail.semirings import Counting, Semiring, product


def run_machine(machine: Machine, semiring: Semiring, inputs: Value) -> Value:
    """The memory after the last step."""
    if machine.aggregator == "fenwick":
        return _run(machine, FenwickTree(machine.height), semiring, inputs)

    def subtracting(machine: Machine, inputs: Value) -> Value:
        return _run(machine, SubtractionTree(machine.height), semiring, inputs)

    if machine.aggregator == "subtraction":
        return subtracting(machine, inputs)

    @jax.custom_jvp
    def dividing(machine: Machine, inputs: Value) -> Value:
        paired = (inputs, jnp.zeros(num_rows(inputs), jnp.int32))
        return _run(machine, DivisionRing(machine.height, semiring), product(semiring, Counting), paired)[0]

    # Emptying the aggregator at a zero failure weight forgets what the derivative by that weight needs.
    dividing.defjvp(lambda primals, tangents: jax.jvp(functools.partial(subtracting, primals[0]), primals[1:], tangents[1:]))
    return dividing(machine, inputs)


def _run(machine: Machine, design: Design, semiring: Semiring, inputs: Value) -> Value:
    memory, structure = jax.tree.flatten(_memory(machine, design, inputs, semiring.one, semiring.zero))

    def compute(fields: jax.Array, read: Arrays, _: Arrays) -> tuple[Arrays, Arrays]:
        step = Step(*fields)
        branches = [
            functools.partial(_on_rows, branch, structure) for branch in _branches(design, semiring, step)
        ]
        return lax.switch(step.kind, branches, read), []

    scan = InPlace(functools.partial(_addresses, design, _scratch(machine, design)), compute, len(memory))
    return structure.unflatten(scan(machine.steps, machine.length, memory))


def _memory(machine: Machine, design: Design, inputs: Value, one: Value, zero: Value) -> Value:
    def extend(x: jax.Array, one: Any, zero: Any) -> jax.Array:
        blank = jnp.array([one, zero], x.dtype)
        records = jnp.broadcast_to(blank, (machine.records * design.width // 2, *blank.shape))
        sums = jnp.full((machine.sums, *x.shape[1:]), zero, x.dtype)
        return jnp.concatenate([x, sums, records.reshape(-1, *x.shape[1:])])

    return jax.tree.map(extend, inputs, one, zero)


def _scratch(machine: Machine, design: Design) -> tuple[int, int]:
    """The slot of the first record, which stays blank, and of the last few, which take unwanted writes."""
    first = Layout.of(machine.room).end + machine.sums
    return first, first + (machine.records - design.span) * design.width


def _addresses(design: Design, scratch: tuple[int, int], fields: jax.Array) -> tuple[Runs, Runs]:
    """Reads: weight, target, multiplier, out, records. Writes: out, records, what they held before."""
    step, (blank, trash), width = Step(*fields), scratch, design.width
    reads, writes = [], []
    for index, record in enumerate(design.locate(step)):
        slot = step.base + record * width
        in_tree = (record >= 0) & (step.kind != SUM)
        moved = (step.kind == UNDO) | ((step.kind == COPY) & (index < step.key))
        reads.append(jnp.where(moved, step.saved + index * width, jnp.where(in_tree & (step.kind == SET), slot, blank)))
        if index < design.span:
            copied = jnp.where(index < step.key, step.base + index * width, trash)
            writes.append(jnp.where(step.kind == COPY, copied, jnp.where(in_tree, slot, trash)))
        else:
            reads[-1] = jnp.where(step.kind == SET, reads[-1], blank)
    saved = jnp.where((step.kind == SET) & (step.saved != ZERO), step.saved, trash)
    return (
        [(slot, 1) for slot in (step.weight, step.target, step.multiplier, step.out)] + [(x, width) for x in reads],
        [(jnp.where(step.out == ZERO, trash, step.out), 1), *((x, width) for x in writes), (saved, design.span * width)],
    )


_Branch = Callable[[list[Value]], list[Value]]


def _branches(design: Design, semiring: Semiring, step: Step) -> list[_Branch]:
    """For SUM, SET and the two kinds that only move records: from the values read to the values written."""
    size = design.span * design.width

    def add(read: list[Value]) -> list[Value]:
        weight, target, _, out, *cells = read
        return [semiring.plus(out, semiring.times(weight, target)), *cells[:size], *cells[:size]]

    def update(read: list[Value]) -> list[Value]:
        weight, target, multiplier, out, *cells = read
        records = [cells[start : start + design.width] for start in range(0, len(cells), design.width)]
        records, total = design.update(semiring, step, records, multiplier, semiring.times(weight, target))
        return [semiring.plus(out, total), *(cell for record in records for cell in record), *cells[:size]]

    def move(read: list[Value]) -> list[Value]:
        return [read[3], *read[4 : 4 + size], *read[4 : 4 + size]]

    return [add, update, move]


def _on_rows(branch: _Branch, structure: Any, read: Arrays) -> Arrays:
    written = branch([structure.unflatten(row) for row in zip(*read)])
    return [jnp.stack(leaves).astype(x.dtype) for x, leaves in zip(read, zip(*map(jax.tree.leaves, written)))]


def record_machine(machine: Machine) -> Circuit:
    """The circuit that a Fenwick machine computes, with one node a block, for following paths through it.

    The machine is run once on slot numbers in place of values, in a semiring whose ⊕ and ⊗ note down a new node.
    """
    design, layout = FenwickTree(machine.height), Layout.of(machine.room)
    room = len(machine.steps)

    def compute(fields: jax.Array, read: Arrays, shares: Arrays) -> tuple[Arrays, Arrays]:
        step, nodes = Step(*fields), list[jax.Array]()

        def node(*operands: Any) -> jax.Array:
            nodes.append(jnp.array(operands, jnp.int32))
            return layout.end + shares[0][0] * nodes_a_step + len(nodes) - 1

        symbolic = Semiring(
            "slots",
            zero=ZERO,
            one=ONE,
            plus=lambda a, b: node(ONE, ONE, a, b),
            times=lambda a, b: jnp.where(a == ONE, b, node(a, ZERO, b, ZERO)),
        )
        add, update, move = (jnp.stack(branch(list(read[0]))) for branch in _branches(design, symbolic, step))
        assert len(nodes) == nodes_a_step
        return [select(step.kind == SUM, add, select(step.kind == SET, update, move))], [jnp.stack(nodes)]

    nodes_a_step = 4 + 4 * design.height
    memory = _memory(machine, design, jnp.arange(layout.end, dtype=jnp.int32), ONE, ZERO)
    scan = InPlace(functools.partial(_addresses, design, _scratch(machine, design)), compute, 1)
    memory, nodes = scan(machine.steps, machine.length, [memory], [jnp.arange(room, dtype=jnp.int32)])
    # The pathsum follows the last step, as a chain of one node for each state.
    states, used = memory[layout.final : layout.end], machine.length * nodes_a_step
    index = jnp.arange(len(states), dtype=jnp.int32)
    earlier = jnp.where(index > 0, layout.end + used + index - 1, ZERO)
    chain = jnp.stack([constant(ONE, index), layout.initial + index, earlier, states], axis=1)
    nodes = lax.dynamic_update_slice_in_dim(jnp.concatenate([nodes, jnp.zeros_like(chain)]), chain, used, 0)
    length = used + len(states)
    return Circuit(nodes[:, :, None], length, states, layout.end + length - 1, machine.room)
