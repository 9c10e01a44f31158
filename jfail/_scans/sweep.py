"""Runs a circuit's scan in the way that suits the target, as a `Loop`. One pass over all the blocks is a *sweep*."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.primitives import CAN_DEFINE_PRIMITIVES
from jfail._base.values import Index, Value, flatten, num_rows
from jfail._scans.blocks import Blocks, Buffer, WeightedBlocks
from jfail._scans.levels import fill_levels
from jfail._scans.loop import Inputs, Loop
from jfail._scans.repeat import repeat
from jfail._scans.sweep_derivatives import CircuitType, NodeValues, tangent_of_sweep
from jfail._scans.tangents import Arrays, Tangents
from jfail._scans.targets import PLAIN, Target
from jfail.semirings import Semiring

# A scan's length is static, so it takes the blocks in chunks. They are short enough to waste little at the end.
_LEAST_CHUNKS, _LONGEST_CHUNK = 64, 64


class Sweep(NamedTuple):
    """Evaluates circuits with these two functions of `jfail.backward`."""

    scan_blocks: Callable[[WeightedBlocks, Buffer, jax.Array], Buffer]
    node_values: NodeValues

    def __call__(
        self,
        semiring: Semiring,
        blocks: Blocks,
        values: Value,
        left_values: Value | None = None,
        inside: Target | None = None,
    ) -> Value:
        """Returns `values` with the value of each node in its slot.

        Args:
            semiring: ⊕ and ⊗.
            blocks: the circuit.
            values: [slots, *batch]: the inputs, and then the nodes' slots. Derivatives need those to hold the number 0.
            left_values: see `WeightedBlocks`.
            inside: the target of a caller that is itself a `Loop`, and so is never transformed.
        """
        # Gathers promise to be in bounds, so a wrong size would give wrong numbers and no error.
        chex.assert_rank(blocks.reads, 3)
        chex.assert_tree_shape_prefix(jax.tree.leaves(left_values), (blocks.reads.size,))
        chex.assert_tree_shape_prefix(values, (num_rows(values),))
        if not len(blocks.reads):
            return values
        if inside is not None or not CAN_DEFINE_PRIMITIVES:  # JAX can differentiate that scan by itself.
            return self._run_inside(
                WeightedBlocks(semiring, blocks, num_rows(values), left_values), values, inside or PLAIN
            )
        circuit_type = CircuitType(semiring, blocks.level_bounds, self.node_values)
        indices = jax.tree.leaves([blocks.reads, blocks.length, blocks.levels])
        arrays, structure = flatten(values)
        return structure.unflatten(_loop(self, circuit_type)(Inputs(indices, jax.tree.leaves(left_values), arrays)))

    def run(self, circuit: WeightedBlocks, values: Value, target: Target) -> Value:
        """Computes the blocks that are not padding."""
        if target.accelerator:
            return self._run_by_levels(circuit, values)
        length = circuit.blocks.length
        size = min(max(len(circuit.blocks.reads) // _LEAST_CHUNKS, 1), _LONGEST_CHUNK)

        def run_chunk(chunk: jax.Array, buffer: Buffer) -> Buffer:
            # The last chunk is filled up by computing the last block again.
            numbers = jnp.minimum(chunk * size + jnp.arange(size, dtype=jnp.int32), length - 1)
            return self.scan_blocks(circuit, buffer, numbers)

        buffer = Buffer.of(values, circuit, fused=target.fused)
        return repeat((length + size - 1) // size, run_chunk, buffer, fused=target.fused).values

    def _run_inside(self, circuit: WeightedBlocks, values: Value, target: Target) -> Value:
        """Computes all the blocks, as a part of the caller's kernel."""
        if target.accelerator:
            return self._run_by_levels(circuit, values)
        numbers = jnp.arange(len(circuit.blocks.reads), dtype=np.int32)
        return self.scan_blocks(circuit, Buffer.of(values, circuit, fused=target.fused), numbers).values

    def _run_by_levels(self, circuit: WeightedBlocks, values: Value) -> Value:
        def compute(values: Value, first: Index, count: int) -> Value:
            return self.node_values(circuit.semiring, *circuit.gather_operands(values, first, count))

        return fill_levels(circuit, values, compute)


@functools.cache
def _loop(sweep: Sweep, circuit_type: CircuitType) -> Loop:
    def run(inputs: Inputs[jax.Array], target: Target) -> Arrays:
        return jax.tree.leaves(sweep.run(circuit_type.circuit(inputs), circuit_type.values(inputs.data), target))

    def jvp(inputs: Inputs[jax.Array], tangents: Inputs[jax.Array | None]) -> tuple[Arrays, Tangents]:
        results = loop(inputs)
        return results, tangent_of_sweep(circuit_type, inputs._replace(data=results), tangents)

    loop = Loop("sweep", run, outline=lambda inputs: inputs.data, jvp=jvp)
    return loop
