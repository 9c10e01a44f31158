"""Runs one position's circuit, or its transpose, on weights in any semiring."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.values import Array, Value, concatenate, constant, gather, num_rows, rows, write_rows, zero_rows
from jfail._scans.blocks import Blocks
from jfail._scans.fusion import vectorised
from jfail._scans.targets import Target
from jfail.backward import node_values, sweep
from jfail.chain._position import LinearCircuit
from jfail.semirings import Semiring


def with_constants(semiring: Semiring, edges: Value) -> Value:
    """Appends zero and one to the edges' weights, as a circuit indexes them."""
    row = zero_rows(1, like=edges)
    return concatenate([edges, constant(semiring.zero, row), constant(semiring.one, row)])


def _are_shared(semiring: Semiring, edges: Value) -> bool:
    """Says whether the whole batch has the same weights."""
    leaf, zero = jax.tree.leaves(edges)[0], jax.tree.leaves(semiring.zero)[0]
    return all(size == 1 for size in leaf.shape[1 : leaf.ndim - jnp.ndim(zero)])


class WeightedCircuit:
    """A linear circuit together with its weights. Build it outside a scan, since it lays them out.

    Weights that the batch shares are copied out for every term, and then read in order. A copy for every term and every
    sequence would outgrow the cache, so weights that differ by sequence go into the buffer, before the inputs.

    Args:
        circuit: the circuit.
        semiring: ⊕ and ⊗.
        edges: [edges, *batch or 1s] weights.
        inside: the target of a caller that is itself a `Loop`, and so is never transformed.
    """

    def __init__(self, circuit: LinearCircuit, semiring: Semiring, edges: Value, inside: Target | None = None) -> None:
        self._circuit = circuit
        self._semiring = semiring
        self._inside = inside
        self._weights = with_constants(semiring, edges)
        self._is_shared = _are_shared(semiring, edges)
        if self._is_shared:
            self._first_input, reads = 0, circuit.right
            self._left_values = gather(self._weights, circuit.left.ravel())
            self._output_left_values = gather(self._weights, circuit.output_left)
        else:
            self._first_input, self._left_values = num_rows(self._weights), None
            reads = jnp.concatenate([circuit.left, circuit.right + self._first_input], axis=1)
        self._blocks = Blocks(reads, np.array(len(reads), np.int32), circuit.levels, circuit.level_bounds)

    def __call__(self, inputs: Value) -> Value:
        """Maps [inputs, *batch] values to [outputs, *batch] values."""
        return self.outputs(self.fill(self.new_buffer(inputs), inputs))

    def new_buffer(self, like: Value) -> Value:
        """Makes a buffer for inputs like these. The circuit's further inputs, if it has any, are zero."""
        buffer = zero_rows(self._first_input + self._circuit.num_slots, like)
        if self._circuit.num_inputs == num_rows(like):
            return buffer
        inputs = rows(buffer, slice(self._circuit.num_inputs))
        return write_rows(buffer, self._first_input, constant(self._semiring.zero, inputs))

    def fill(self, buffer: Value, inputs: Value) -> Value:
        """Puts [inputs, *batch] values in the buffer, and computes every node."""
        buffer = write_rows(buffer, self._first_input, self._in_vectors(inputs))
        if not self._is_shared:
            weights = jax.tree.map(lambda x, y: jnp.broadcast_to(x, (len(x), *y.shape[1:])), self._weights, inputs)
            buffer = write_rows(buffer, 0, self._in_vectors(weights))
        return sweep(self._semiring, self._blocks, buffer, self._left_values, self._inside)

    def read(self, buffer: Value, slots: Array) -> Value:
        """Gathers the values at these slots of the circuit."""
        return gather(buffer, (slots + self._first_input if self._first_input else slots).astype(jnp.uint32))

    def outputs(self, buffer: Value) -> Value:
        """Computes the [outputs, *batch] values from a filled buffer."""
        circuit = self._circuit
        terms = range(len(circuit.output_right))  # Separate gathers fuse into the arithmetic.
        if self._is_shared:
            left = [rows(self._output_left_values, term) for term in terms]
        else:
            left = [gather(buffer, circuit.output_left[term]) for term in terms]
        return node_values(self._semiring, left, [self.read(buffer, circuit.output_right[term]) for term in terms])

    def _in_vectors(self, values: Value) -> Value:
        return vectorised(values) if self._inside and self._inside.fused else values
