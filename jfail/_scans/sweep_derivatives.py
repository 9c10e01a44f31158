"""The derivatives of a sweep over a circuit, each of which is one more sweep.

No slot is written twice. So the finished buffer x satisfies x = inputs + f(x), where f computes every node at once from
its operands. Its tangent then solves the triangular system (I - f'(x)) dx = d(inputs). Solving that is a sweep from the
first block to the last, and solving its transpose is a sweep from the last to the first. `lax.custom_linear_solve`
turns that pair into derivatives of every order, in both modes.

Tangents are flat lists here, with an array for each leaf of a semiring value that holds floats.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import Index, Value, constant, flatten, read_row, read_rows, select, write_rows, zero_rows
from jfail._scans.blocks import Blocks, Buffer, WeightedBlocks
from jfail._scans.levels import Window, batch_size, fill_levels, for_each_level
from jfail._scans.loop import Inputs, Loop
from jfail._scans.repeat import repeat
from jfail._scans.tangents import Arrays, Tangents, all_tangents, float_tangents, floats, with_floats
from jfail._scans.targets import Target, at_most
from jfail.semirings import Semiring

# Up to this batch size, adding rows one at a time inside a fused kernel beats XLA's scatter.
_ROW_BY_ROW = 8

NodeValues: TypeAlias = Callable[[Semiring, list[Value], list[Value]], Value]
"""`jfail.backward.node_values`."""


class CircuitType(NamedTuple):
    """The static part of a circuit. The rest is the `Inputs` of a loop: `Blocks`, the left values, and the buffer."""

    semiring: Semiring
    level_bounds: tuple[int, ...] | None
    node_values: NodeValues

    def values(self, leaves: Arrays) -> Value:
        """Puts the leaves of semiring values together."""
        return flatten(self.semiring.zero)[1].unflatten(leaves)

    def circuit(self, inputs: Inputs[jax.Array]) -> WeightedBlocks:
        reads, length, *levels = inputs.indices
        blocks = Blocks(reads, length, levels[0] if levels else None, self.level_bounds)
        left_values = self.values(inputs.shared) if inputs.shared else None
        return WeightedBlocks(self.semiring, blocks, len(inputs.data[0]), left_values)


def tangent_of_sweep(
    circuit_type: CircuitType, finished: Inputs[jax.Array], tangents: Inputs[jax.Array | None]
) -> Tangents:
    """Returns the tangent of the finished buffer, which is `finished.data`, from those of the sweep's inputs."""
    x, left_values = floats(finished.data), floats(finished.shared)

    def f(x: Arrays, left_values: Arrays) -> Arrays:
        point = Inputs(finished.indices, with_floats(finished.shared, left_values), with_floats(finished.data, x))
        return floats(_all_nodes_at_once(circuit_type, point))

    def apply_system(dx: Arrays) -> Arrays:
        return _minus(dx, jax.jvp(lambda x: f(x, left_values), [x], [dx])[1])

    def solve_by(solver: _Solver) -> Callable[[object, Arrays], Arrays]:
        return lambda _, right_side: _loop(circuit_type, solver)(finished._replace(data=[*finished.data, *right_side]))

    right_side = float_tangents(finished.data, tangents.data)
    if any(tangent is not None for tangent in tangents.shared):
        d_left_values = float_tangents(finished.shared, tangents.shared)
        right_side = _plus(right_side, jax.jvp(lambda left: f(x, left), [left_values], [d_left_values])[1])
    dx = lax.custom_linear_solve(apply_system, right_side, solve_by(_tangent), solve_by(_cotangent))
    return all_tangents(finished.data, dx)


def _all_nodes_at_once(circuit_type: CircuitType, inputs: Inputs[jax.Array]) -> Arrays:
    """Computes f(x): every node from the given buffer, with the number 0 in the slots of the inputs."""
    circuit = circuit_type.circuit(inputs)
    left, right = circuit.gather_operands(circuit_type.values(inputs.data), 0, len(circuit.blocks.reads))
    nodes = jax.tree.leaves(circuit_type.node_values(circuit.semiring, left, right))
    return [jnp.concatenate([zero_rows(circuit.num_slots - len(leaf), like=leaf), leaf]) for leaf in nodes]


@dataclasses.dataclass(frozen=True)
class _Linearised:
    """A circuit with its finished buffer, at which each block can be differentiated."""

    circuit_type: CircuitType
    circuit: WeightedBlocks
    finished: Arrays

    def at(self, first: Index, count: int) -> tuple[Callable[[list[Arrays]], Arrays], list[Arrays]]:
        """Returns some blocks' nodes as a function of the floats in their operands, and those floats."""
        operands = self.circuit.gather_slots(self.finished, first, count)

        def nodes(operand_floats: list[Arrays]) -> Arrays:
            gathered = [self.circuit_type.values(with_floats(*pair)) for pair in zip(operands, operand_floats)]
            left, right = self.circuit.left_and_right(gathered, first, count)
            return floats(jax.tree.leaves(self.circuit_type.node_values(self.circuit.semiring, left, right)))

        return nodes, [floats(operand) for operand in operands]


_Solver: TypeAlias = Callable[[_Linearised, Arrays, Target], Arrays]


@functools.cache
def _loop(circuit_type: CircuitType, solver: _Solver) -> Loop:
    """Makes a loop of a solver. Its data are the finished buffer and then the right side of the system."""
    num_leaves = len(jax.tree.leaves(circuit_type.semiring.zero))

    def run(inputs: Inputs[jax.Array], target: Target) -> Arrays:
        linearised = _Linearised(circuit_type, circuit_type.circuit(inputs), inputs.data[:num_leaves])
        return solver(linearised, inputs.data[num_leaves:], target)

    return Loop(f"sweep{solver.__name__}", run, outline=lambda inputs: inputs.data[num_leaves:])


def _tangent(linearised: _Linearised, right_side: Arrays, target: Target) -> Arrays:
    """Solves the system, first block to last: a node's tangent gains what its operands' tangents give it."""
    circuit = linearised.circuit

    def compute(tangent: Arrays, first: Index, count: int) -> Arrays:
        nodes, operands = linearised.at(first, count)
        _, from_operands = jax.jvp(nodes, [operands], [circuit.gather_slots(tangent, first, count)])
        return _plus(from_operands, circuit.read_nodes(tangent, first, count))

    if target.accelerator:
        return fill_levels(circuit, right_side, compute)

    def run_block(block: jax.Array, buffer: Buffer) -> Buffer:
        return buffer.write(circuit.first_slot(block), compute(buffer.values, block, 1))

    buffer = Buffer.of(right_side, circuit, fused=target.fused)
    return repeat(circuit.blocks.length, run_block, buffer, fused=target.fused).values


def _cotangent(linearised: _Linearised, right_side: Arrays, target: Target) -> Arrays:
    """Solves the transposed system, last block to first: a node hands a share of its cotangent to each operand."""
    circuit, length = linearised.circuit, linearised.circuit.blocks.length

    def shares_of(cotangent: Arrays, first: Index, count: int) -> list[Arrays]:
        nodes, operands = linearised.at(first, count)
        _, pull_back = jax.vjp(nodes, operands)
        return pull_back(circuit.read_nodes(cotangent, first, count))[0]

    def run_window(window: Window, cotangent: Arrays) -> Arrays:
        shares = shares_of(cotangent, window.first, window.size)
        if window.in_level is not None:
            shares = [select(window.in_level, share, constant([0] * len(share), share)) for share in shares]
        stacked = [jnp.stack(leaves) for leaves in zip(*shares)]
        return _scatter_add(cotangent, circuit.operand_slots(window.first, window.size), stacked)

    if target.accelerator:
        return for_each_level(circuit.blocks, run_window, right_side, reverse=True)

    fused = target.fused and at_most(batch_size(right_side), _ROW_BY_ROW)  # A kernel cannot hold a scatter.
    add = _add_row_by_row if fused else _add_by_scatters

    def run_block(done: jax.Array, cotangent: Arrays) -> Arrays:
        block = length - 1 - done
        return add(cotangent, circuit.operand_slots(block), shares_of(cotangent, block, 1))

    return repeat(length, run_block, right_side, fused=fused)


def _add_by_scatters(cotangent: Arrays, slots: jax.Array, shares: list[Arrays]) -> Arrays:
    """Adds each operand's [nodes] shares to its row of the [operands, nodes] slots."""
    for operand_slots, share in zip(slots, shares):
        cotangent = _scatter_add(cotangent, operand_slots, share)
    return cotangent


def _add_row_by_row(cotangent: Arrays, slots: jax.Array, shares: list[Arrays]) -> Arrays:
    """Does what `_add_by_scatters` does, in a loop over the nodes."""

    def add_node(node: jax.Array, cotangent: Arrays) -> Arrays:
        for slot, share in zip(read_row(list(slots), node), shares):
            cotangent = write_rows(cotangent, slot, _plus(read_rows(cotangent, slot, 1), read_rows(share, node, 1)))
        return cotangent

    return repeat(slots.shape[1], add_node, cotangent)


def _scatter_add(arrays: Arrays, slots: jax.Array, parts: Arrays) -> Arrays:
    return [
        x.at[slots].add(part, mode="promise_in_bounds", wrap_negative_indices=False) for x, part in zip(arrays, parts)
    ]


def _plus(a: Arrays, b: Arrays) -> list[jax.Array]:
    return [x + y for x, y in zip(a, b)]


def _minus(a: Arrays, b: Arrays) -> list[jax.Array]:
    return [x - y for x, y in zip(a, b)]
