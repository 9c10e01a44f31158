"""Evaluates a circuit block by block: gather, ⊗, ⊕, write a slice.

No slot is written twice, so the finished buffer x satisfies x = inputs + f(x), and its tangent solves the triangular
system (I - f'(x)) dx = d(inputs). Solving it is one more sweep, and solving its transpose is a sweep backwards.
`lax.custom_linear_solve` turns that pair into derivatives of every order, in both modes.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import Value, constant, flatten, gather, num_rows, read_row, read_rows, select, write_rows
from jfail._scans.fusion import vectorised
from jfail._scans.levels import Span, scan_levels, static_levels
from jfail._scans.loop import Arrays, Loop, inexact, or_zeros, replaced
from jfail._scans.targets import Target, at_most, scan_steps
from jfail.scheduling._schedules import Blocks
from jfail.semirings import Semiring

# Up to this many lanes, adding rows one at a time inside a fused kernel beats XLA's scatter.
_ROW_BY_ROW = 8

_Compute = Callable[[Span, Arrays], Arrays]


def sweep(
    semiring: Semiring, blocks: Blocks, buffer: Value, coefficients: Value = None, inside: Target | None = None
) -> Value:
    """Returns the buffer with the value of each node.

    Args:
        semiring: ⊕ and ⊗.
        blocks: the circuit. Its `reads` hold only the right operands if `coefficients` are given.
        buffer: [slots, *lanes] values: the inputs, then room for the nodes. Derivatives need that room to hold 0.
        coefficients: [blocks × fan-in × width, *lanes or 1s] values of the left operands, if they are known already.
        inside: the target of a caller which is itself a loop, and is never differentiated.
    """
    # Gathers promise to be in bounds, so a wrong size would give wrong numbers and no error.
    chex.assert_rank(blocks.reads, 3)
    chex.assert_tree_shape_prefix(jax.tree.leaves(coefficients), (blocks.reads.size,))
    chex.assert_tree_shape_prefix(buffer, (num_rows(buffer),))
    (leaves, structure), kind = flatten(buffer), _Kind(semiring, blocks.bounds)
    operands = jax.tree.leaves(blocks[:3]), jax.tree.leaves(coefficients), leaves
    if not len(blocks.reads):
        return buffer
    if inside is None:
        return structure.unflatten(_forward_loop(kind)(*operands))
    return structure.unflatten(_forward(kind, *operands, inside, nested=True))


class _Kind(NamedTuple):
    """What is static about a sweep."""

    semiring: Semiring
    bounds: tuple[int, ...] | None

    def on(self, indices: Arrays, coefficients: Arrays) -> _Sweep:
        reads, length, levels = (*indices, None)[:3]
        return _Sweep(self.semiring, Blocks(reads, length, levels, self.bounds), coefficients)


@dataclasses.dataclass(frozen=True)
class _Sweep:
    """A circuit with its coefficients. Values are flat lists of leaves here."""

    semiring: Semiring
    blocks: Blocks
    coefficients: Arrays

    @property
    def width(self) -> int:
        return self.blocks.reads.shape[2]

    def start(self, buffer: Arrays, block: Any) -> Any:
        return num_rows(buffer) + (block - len(self.blocks.reads)) * self.width

    def own_rows(self, buffer: Arrays, span: Span) -> Arrays:
        return read_rows(buffer, self.start(buffer, span.first), (span.size or 1) * self.width)

    def by_operand(self, table: jax.Array, span: Span) -> jax.Array:
        """From [blocks, operands, width, ...], the span's [operands, nodes, ...]."""
        if span.size is None:
            return read_row(table, span.first)
        return lax.collapse(read_rows(table, span.first, span.size).swapaxes(0, 1), 1, 3)

    def nodes(self, operands: list[Arrays], coefficients: Arrays) -> Arrays:
        """⊕ of the terms, from one value for each row of `reads` and [fan-in, nodes] coefficients."""
        structure: Any = jax.tree.structure(self.semiring.zero)
        if coefficients:
            operands = [[x[row] for x in coefficients] for row in range(len(operands))] + operands
        values = [structure.unflatten(operand) for operand in operands]
        terms = map(self.semiring.times, values[: len(values) // 2], values[len(values) // 2 :])
        result = jax.tree.leaves(self.semiring.sum(list(terms)))
        return [x.astype(like.dtype) for x, like in zip(result, operands[-1])]

    def operands(self, buffer: Arrays, span: Span) -> list[Arrays]:
        slots = self.by_operand(self.blocks.reads, span)
        # Separate gathers fuse into the arithmetic. Unsigned indices are clamped on one side only.
        return [gather(buffer, row.astype(jnp.uint32)) for row in slots]

    def at(self, span: Span) -> Callable[[list[Arrays]], Arrays]:
        """A span's nodes as a function of its operands."""
        shape = self.blocks.reads.shape
        coefficients = [self.by_operand(x.reshape(*shape, *x.shape[1:]), span) for x in self.coefficients]
        return lambda operands: self.nodes(operands, coefficients)

    def linearised(self, buffer: Arrays, span: Span) -> tuple[Callable[[list[Arrays]], Arrays], list[Arrays]]:
        """The same as a function of the leaves that have derivatives, and those leaves of its operands."""
        moving, operands = inexact(buffer), self.operands(buffer, span)

        def function(parts: list[Arrays]) -> Arrays:
            result = self.at(span)([replaced(operand, moving, part) for operand, part in zip(operands, parts)])
            return [result[index] for index in moving]

        return function, [[operand[index] for index in moving] for operand in operands]

    def everywhere(self, buffer: Arrays, coefficients: Arrays) -> Arrays:
        """f(x): every node computed at once from the given buffer, with zeros at the inputs."""
        reads = self.blocks.reads
        operands = [gather(buffer, reads[:, row].reshape(-1)) for row in range(reads.shape[1])]
        by_row = [x.reshape(*reads.shape, *x.shape[1:]).swapaxes(0, 1) for x in coefficients]
        nodes = self.nodes(operands, [lax.collapse(x, 1, 3) for x in by_row])
        return [jnp.concatenate([jnp.zeros_like(x[: len(x) - len(y)]), y]) for x, y in zip(buffer, nodes)]

    def fill(self, buffer: Arrays, compute: _Compute, target: Target, nested: bool = False) -> Arrays:
        """Writes `compute(span, buffer)` for each span in turn. A `nested` sweep is part of its caller's kernel."""
        if not target.accelerator:
            return self._fill_blocks(buffer, compute, target, nested)
        if levels := static_levels(self.blocks):
            return self._fill_levels(buffer, compute, levels)

        def window(span: Span, buffer: Arrays) -> Arrays:
            new = select(span.live, compute(span, buffer), self.own_rows(buffer, span))
            return write_rows(buffer, self.start(buffer, span.first), new)

        return scan_levels(window, buffer, self.blocks, _lanes(buffer))

    def _fill_levels(self, buffer: Arrays, compute: _Compute, levels: list[Span]) -> Arrays:
        """One kernel cannot write to an array that it gathers from, so two copies of the buffer take turns.

        Each level reads one copy and writes the other, together with the level before it, which that copy lacks.
        """
        source, destination, first = buffer, buffer, levels[0].first
        for span in levels:
            start = self.start(buffer, first)
            lacking = read_rows(source, start, (span.first - first) * self.width)
            new = [jnp.concatenate(parts) for parts in zip(lacking, compute(span, source))]
            source, destination, first = write_rows(destination, start, new), source, span.first
        return source

    def _fill_blocks(self, buffer: Arrays, compute: _Compute, target: Target, nested: bool) -> Arrays:
        reads, length = self.blocks[:2]

        def in_vectors(rows: Arrays) -> Arrays:
            return [*map(vectorised, rows)] if target.fused else rows

        def write(block: Any, buffer: Arrays, nodes: Arrays) -> Arrays:
            return write_rows(buffer, self.start(buffer, block), in_vectors(nodes))

        # A block is carried to the next step and written there. Were it written at once, XLA would fuse the arithmetic
        # into the write and leave each gather as an unvectorised copy.
        def step(block: Any, carry: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
            buffer = write(block - 1, *carry)
            return buffer, in_vectors(compute(Span(block), buffer))

        # The first step rewrites the last inputs with themselves.
        carry = buffer, in_vectors(self.own_rows(buffer, Span(-1)))
        if nested:
            carry = lax.fori_loop(0, len(reads), step, carry)
        else:
            carry = scan_steps(step, carry, length, len(reads), one_kernel=target.fused)
        return write(length - 1, *carry)


def _lanes(buffer: Arrays) -> Any:
    return functools.reduce(jax.core.max_dim, [math.prod(x.shape[1:]) for x in buffer])


def _forward(
    kind: _Kind, indices: Arrays, coefficients: Arrays, buffer: Arrays, target: Target, nested: bool = False
) -> Arrays:
    circuit = kind.on(indices, coefficients)
    return circuit.fill(buffer, lambda span, buffer: circuit.at(span)(circuit.operands(buffer, span)), target, nested)


def _tangent(circuit: _Sweep, buffer: Arrays, seed: Arrays, target: Target) -> Arrays:
    def compute(span: Span, tangent: Arrays) -> Arrays:
        function, operands = circuit.linearised(buffer, span)
        change = jax.jvp(function, [operands], [circuit.operands(tangent, span)])[1]
        return [x + y for x, y in zip(change, circuit.own_rows(tangent, span))]

    return circuit.fill(seed, compute, target)


def _cotangent(circuit: _Sweep, buffer: Arrays, seed: Arrays, target: Target) -> Arrays:
    row_by_row, blocks = target.fused and at_most(_lanes(seed), _ROW_BY_ROW), circuit.blocks

    def scattered(cotangent: Arrays, slots: jax.Array, parts: Arrays) -> Arrays:
        return [
            x.at[slots].add(y, mode="promise_in_bounds", wrap_negative_indices=False) for x, y in zip(cotangent, parts)
        ]

    def step(span: Span, cotangent: Arrays) -> Arrays:
        function, operands = circuit.linearised(buffer, span)
        (parts,) = jax.vjp(function, operands)[1](circuit.own_rows(cotangent, span))
        slots = circuit.by_operand(blocks.reads, span)
        if span.live is not None:
            parts = [select(span.live, part, constant([0] * len(part), part)) for part in parts]
        if target.accelerator:
            return scattered(cotangent, slots, [jnp.stack(leaf) for leaf in zip(*parts)])
        if not row_by_row:
            for row, part in zip(slots, parts):
                cotangent = scattered(cotangent, row, part)
            return cotangent

        def add(node: Any, cotangent: Arrays) -> Arrays:
            for slot, part in zip(read_row(list(slots), node), parts):
                sums = jax.tree.map(jnp.add, read_rows(cotangent, slot, 1), read_rows(part, node, 1))
                cotangent = write_rows(cotangent, slot, sums)
            return cotangent

        return lax.fori_loop(0, circuit.width, add, cotangent)

    if target.accelerator:
        return scan_levels(step, seed, blocks, _lanes(seed), reverse=True)
    return scan_steps(
        lambda done, cotangent: step(Span(blocks.length - 1 - done), cotangent),
        seed,
        blocks.length,
        len(blocks.reads),
        one_kernel=row_by_row,
    )


@functools.cache
def _solver(kind: _Kind, solve: Callable[..., Arrays]) -> Loop:
    """`solve` as a loop whose data is the buffer and then the right-hand side."""
    count = len(jax.tree.leaves(kind.semiring.zero))

    def run(indices: Arrays, coefficients: Arrays, data: Arrays, target: Target) -> Arrays:
        return solve(kind.on(indices, coefficients), data[:count], data[count:], target)

    return Loop(f"sweep{solve.__name__}", run, outline=lambda _, __, data: data[count:])


def _jvp(
    kind: _Kind, indices: Arrays, coefficients: Arrays, seed: Arrays, d_coefficients: Arrays, d_seed: Arrays
) -> tuple[Arrays, Arrays]:
    buffer = _forward_loop(kind)(indices, coefficients, seed)
    circuit, moving = kind.on(indices, coefficients), inexact(buffer)

    def everywhere(parts: Arrays, scales: Arrays) -> Arrays:
        result = circuit.everywhere(replaced(buffer, moving, parts), replaced(coefficients, moving, scales))
        return [result[index] for index in moving]

    parts = [buffer[index] for index in moving]
    scales = [coefficients[index] for index in moving] if coefficients else []
    right = or_zeros(d_seed, seed, moving)
    if any(tangent is not None for tangent in d_coefficients):
        direct = jax.jvp(lambda x: everywhere(parts, x), [scales], [or_zeros(d_coefficients, coefficients, moving)])[1]
        right = jax.tree.map(jnp.add, right, direct)

    def matvec(tangent: Arrays) -> Arrays:
        return jax.tree.map(jnp.subtract, tangent, jax.jvp(lambda x: everywhere(x, scales), [parts], [tangent])[1])

    tangent = lax.custom_linear_solve(
        matvec,
        right,
        solve=lambda _, b: _solver(kind, _tangent)(indices, coefficients, [*buffer, *b]),
        transpose_solve=lambda _, b: _solver(kind, _cotangent)(indices, coefficients, [*buffer, *b]),
    )
    return buffer, replaced([None] * len(buffer), moving, tangent)


@functools.cache
def _forward_loop(kind: _Kind) -> Loop:
    return Loop(
        "sweep", functools.partial(_forward, kind), jvp=functools.partial(_jvp, kind), outline=lambda _, __, data: data
    )
