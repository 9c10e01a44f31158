"""Runs the general algorithm's steps on aggregators that share one array."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import Value, constant, flatten, num_rows, rows, stack
from jfail._scans.inplace import InPlace, Runs
from jfail._scans.loop import Arrays
from jfail.fenwick import Design, DivisionRing, FenwickTree, Record, SubtractionTree
from jfail.scheduling._schedules import (
    BUILD,
    COPY,
    ONE,
    PEEK,
    PUSH,
    PUT,
    SET,
    SUM,
    UNDO,
    ZERO,
    Circuit,
    Layout,
    Step,
    Traversal,
)
from jfail.semirings import Counting, Semiring, product


def run_machine(machine: Traversal, semiring: Semiring, inputs: Value) -> Value:
    """The memory after the last step."""
    if machine.aggregator == "fenwick":
        return _run(machine, FenwickTree(machine.height), semiring, inputs)

    def subtracting(machine: Traversal, inputs: Value) -> Value:
        return _run(machine, SubtractionTree(machine.height), semiring, inputs)

    if machine.aggregator == "subtraction":
        return subtracting(machine, inputs)

    @jax.custom_jvp
    def dividing(machine: Traversal, inputs: Value) -> Value:
        paired = (inputs, jnp.zeros(num_rows(inputs), jnp.int32))
        return _run(machine, DivisionRing(machine.height, semiring), product(semiring, Counting), paired)[0]

    # Emptying the aggregator at a zero failure weight forgets what the derivative by that weight needs.
    dividing.defjvp(
        lambda primals, tangents: jax.jvp(functools.partial(subtracting, primals[0]), primals[1:], tangents[1:])
    )
    return dividing(machine, inputs)


def _run(machine: Traversal, design: Design, semiring: Semiring, inputs: Value) -> Value:
    memory, structure = flatten(_memory(machine, design, inputs, semiring.one, semiring.zero))

    def on_rows(kind: _Kind, fields: jax.Array, read: Arrays, _: Arrays) -> tuple[Arrays, Arrays]:
        runs = [structure.unflatten(read[start : start + len(memory)]) for start in range(0, len(read), len(memory))]
        out, records = kind(design, semiring, Step(*fields), [rows(run, 0) for run in runs[:4]], runs[4:])
        before = read[4 * len(memory) : (4 + design.span) * len(memory)]
        after = before if records is None else jax.tree.leaves(records)
        written = [*jax.tree.leaves(stack([out])), *after, *before]
        return [x.astype(memory[index % len(memory)].dtype) for index, x in enumerate(written)], []

    branches = [functools.partial(on_rows, kind) for kind in _kinds(design)]
    scan = InPlace(functools.partial(_addresses, design, _scratch(machine, design)), branches, len(memory))
    return structure.unflatten(scan([machine.steps, machine.length], memory))


def _memory(machine: Traversal, design: Design, inputs: Value, one: Value, zero: Value) -> Value:
    def extend(x: jax.Array, one: Any, zero: Any) -> jax.Array:
        blank = jnp.array([one, zero], x.dtype)
        records = jnp.broadcast_to(blank, (machine.records * design.width // 2, *blank.shape))
        sums = jnp.full((machine.sums, *x.shape[1:]), zero, x.dtype)
        return jnp.concatenate([x, sums, records.reshape(-1, *x.shape[1:])])

    return jax.tree.map(extend, inputs, one, zero)


def _scratch(machine: Traversal, design: Design) -> tuple[int, int]:
    """The slot of the first record, which stays blank, and of the last few, which take unwanted writes."""
    first = Layout.of(machine.padded_sizes).end + machine.sums
    return first, first + (machine.records - design.span) * design.width


def _addresses(design: Design, scratch: tuple[int, int], fields: jax.Array) -> tuple[Runs, Runs]:
    """Reads: weight, target, multiplier, out, records. Writes: out, records, what they held before."""
    step, (blank, trash), width = Step(*fields), scratch, design.width
    rebuilds, records = (step.kind == PUSH) | (step.kind == BUILD), design.locate(step)
    if isinstance(design, FenwickTree) and design.rebuilds:
        records = [jnp.where(rebuilds, x, y) for x, y in zip(design.locate_families(step), records)]
    reads, writes, looks = [], [], (step.kind == SET) | (step.kind == PEEK) | rebuilds
    for index, record in enumerate(records):
        slot = step.base + record * width
        in_tree = (record >= 0) & (step.kind != SUM) & (step.kind != PUT)
        moved = (step.kind == UNDO) | ((step.kind == COPY) & (index < step.key))
        # A parent other than the top one has been pushed into the copy already.
        source = jnp.where((step.kind == PUSH) & ((index % 3 > 0) | (step.key == 0)), step.saved + record * width, slot)
        reads.append(jnp.where(moved, step.saved + index * width, jnp.where(in_tree & looks, source, blank)))
        if index < design.span:
            copied = jnp.where(index < step.key, step.base + index * width, trash)
            writes.append(jnp.where(step.kind == COPY, copied, jnp.where(in_tree & (step.kind != PEEK), slot, trash)))
        else:
            reads[-1] = jnp.where(step.kind == SET, reads[-1], blank)
    saved = jnp.where((step.kind == SET) & (step.saved != ZERO), step.saved, trash)
    writes += [saved + index * width for index in range(design.span)]
    return (
        [(slot, 1) for slot in (step.weight, step.target, step.multiplier, step.out)] + [(x, width) for x in reads],
        [(jnp.where(step.out == ZERO, trash, step.out), 1)] + [(x, width) for x in writes],
    )


# Each kind of step, from its operands and records to the new `out` and the new records; None keeps those read.
_Result = tuple[Value, list[Record] | None]
_Kind = Callable[[Design, Semiring, Step, list[Value], list[Record]], _Result]


def _add(design: Design, semiring: Semiring, step: Step, operands: list[Value], records: list[Record]) -> _Result:
    weight, target, _, out = operands
    return semiring.plus(out, semiring.times(weight, target)), None


def _set(design: Design, semiring: Semiring, step: Step, operands: list[Value], records: list[Record]) -> _Result:
    weight, target, multiplier, out = operands
    records, total = design.update(semiring, step, records, multiplier, semiring.times(weight, target))
    return semiring.plus(out, total), records


def _move(design: Design, semiring: Semiring, step: Step, operands: list[Value], records: list[Record]) -> _Result:
    return operands[3], None


def _peek(design: Design, semiring: Semiring, step: Step, operands: list[Value], records: list[Record]) -> _Result:
    assert isinstance(design, FenwickTree)
    weight, target, multiplier, out = operands
    return semiring.sum([out, semiring.times(weight, target), *design.peek(semiring, step, records, multiplier)]), None


def _put(design: Design, semiring: Semiring, step: Step, operands: list[Value], records: list[Record]) -> _Result:
    return semiring.times(*operands[:2]), None


def _push(design: Design, semiring: Semiring, step: Step, operands: list[Value], records: list[Record]) -> _Result:
    assert isinstance(design, FenwickTree)
    return operands[3], design.push(semiring, records, operands[2])


def _build(design: Design, semiring: Semiring, step: Step, operands: list[Value], records: list[Record]) -> _Result:
    assert isinstance(design, FenwickTree)
    records, total = design.build(semiring, records)
    return semiring.plus(operands[3], total), records


def _kinds(design: Design) -> list[_Kind]:
    """In the order of their numbers. A later kind than the last listed runs that one."""
    if not isinstance(design, FenwickTree):
        return [_add, _set, _move]
    return [_add, _set, _move, _move, _peek, *[_put, _push, _build] * design.rebuilds]


def record_machine(machine: Traversal) -> Circuit:
    """The circuit that a Fenwick machine computes, with one node a block, for following paths through it.

    The machine is run once on slot numbers in place of values, in a semiring whose ⊕ and ⊗ note down a new node.
    """
    design, layout = FenwickTree(machine.height), Layout.of(machine.padded_sizes)
    room = len(machine.steps)

    def record(kind: _Kind, fields: jax.Array, read: Arrays, shares: Arrays) -> tuple[Arrays, Arrays]:
        nodes: list[jax.Array] = []

        def node(*operands: Any) -> jax.Array:
            columns = jnp.broadcast_arrays(*(jnp.asarray(x, jnp.int32) for x in operands))
            first = layout.end + shares[0][0] * nodes_a_step + sum(map(len, nodes))
            nodes.append(jnp.stack(columns, axis=-1).reshape(-1, 4))
            return first + jnp.arange(columns[0].size, dtype=jnp.int32).reshape(columns[0].shape)

        symbolic = Semiring(
            "slots",
            zero=ZERO,
            one=ONE,
            plus=lambda a, b: node(ONE, ONE, a, b),
            times=lambda a, b: jnp.where(a == ONE, b, node(a, ZERO, b, ZERO)),
        )
        out, records = kind(design, symbolic, Step(*fields), [x[0] for x in read[:4]], list(read[4:]))
        nodes.append(jnp.zeros((nodes_a_step - sum(map(len, nodes)), 4), jnp.int32))
        return [out[None], *(read[4:] if records is None else records), *read[4:]], [jnp.concatenate(nodes)]

    nodes_a_step = 2 + 5 * design.height
    memory = _memory(machine, design, jnp.arange(layout.end, dtype=jnp.int32), ONE, ZERO)
    branches = [functools.partial(record, kind) for kind in _kinds(design)]
    scan = InPlace(functools.partial(_addresses, design, _scratch(machine, design)), branches, 1)
    memory, nodes = scan([machine.steps, machine.length], [memory], [jnp.arange(room, dtype=jnp.int32)])
    # The pathsum follows the last step, as a chain of one node for each state.
    states, used = memory[layout.final : layout.end], machine.length * nodes_a_step
    index = jnp.arange(len(states), dtype=jnp.int32)
    earlier = jnp.where(index > 0, layout.end + used + index - 1, ZERO)
    chain = jnp.stack([constant(ONE, index), layout.initial + index, earlier, states], axis=1)
    nodes = lax.dynamic_update_slice_in_dim(jnp.concatenate([nodes, jnp.zeros_like(chain)]), chain, used, 0)
    length = used + len(states)
    return Circuit(nodes[:, :, None], length, states, layout.end + length - 1, machine.padded_sizes)
