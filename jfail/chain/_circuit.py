"""Runs one position's circuit, or its transpose, on weights in any semiring."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jfail._base.values import Value, concatenate, constant, gather, num_rows, rows, write_rows
from jfail._scans.fusion import vectorised
from jfail._scans.targets import Target
from jfail.backward import sweep
from jfail.chain._position import Linear
from jfail.semirings import Semiring


def with_constants(semiring: Semiring, edges: Value) -> Value:
    """Appends zero and one to the edges' weights, as a circuit indexes them."""
    row = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(1, *x.shape[1:])), edges)
    return concatenate([edges, constant(semiring.zero, row), constant(semiring.one, row)])


def _are_shared(semiring: Semiring, edges: Value) -> bool:
    """Whether all the lanes have the same weights."""
    leaf, zero = jax.tree.leaves(edges)[0], jax.tree.leaves(semiring.zero)[0]
    return all(size == 1 for size in leaf.shape[1 : leaf.ndim - jnp.ndim(zero)])


class WeightedCircuit:
    """A linear circuit together with its weights. Build it outside a scan, since it lays them out.

    Weights that the lanes share are copied out for every term, and then read in order. A copy for every term and every
    lane would outgrow the cache, so weights that differ by lane go into the buffer, before the inputs.

    Args:
        circuit: the circuit.
        semiring: ⊕ and ⊗.
        edges: [edges, *lanes or 1s] weights.
        inside: the target of a caller which is itself a loop, and is never differentiated.
    """

    def __init__(self, circuit: Linear, semiring: Semiring, edges: Value, inside: Target | None = None) -> None:
        self._circuit, self._semiring, self._inside = circuit, semiring, inside
        self._weights = with_constants(semiring, edges)
        self._is_shared = _are_shared(semiring, edges)
        if self._is_shared:
            self._first_input, self._reads = 0, circuit.right
            self._coefficients = gather(self._weights, circuit.left.ravel())
            self._output_coefficients = gather(self._weights, circuit.output_left)
        else:
            self._first_input, self._coefficients = num_rows(self._weights), None
            self._reads = jnp.concatenate([circuit.left, circuit.right + self._first_input], axis=1)

    def blank(self, like: Value) -> Value:
        """Makes a buffer for inputs with the lanes of `like`. Inputs that a run leaves out are zero."""
        size = self._first_input + self._circuit.num_slots
        buffer = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(size, *x.shape[1:])), like)
        if self._circuit.num_inputs == num_rows(like):
            return buffer
        inputs = rows(buffer, slice(self._circuit.num_inputs))
        return write_rows(buffer, self._first_input, constant(self._semiring.zero, inputs))

    def run(self, inputs: Value, buffer: Value = None) -> Value:
        """Computes every node from [inputs, *lanes] values, in the buffer given or in a blank one."""
        buffer = write_rows(self.blank(inputs) if buffer is None else buffer, self._first_input, self._stored(inputs))
        if not self._is_shared:
            spread = jax.tree.map(lambda x, y: jnp.broadcast_to(x, (len(x), *y.shape[1:])), self._weights, inputs)
            buffer = write_rows(buffer, 0, self._stored(spread))
        return sweep(self._semiring, self._circuit.blocks(self._reads), buffer, self._coefficients, self._inside)

    def read(self, buffer: Value, slots: jax.Array) -> Value:
        """Gathers the values at these slots of the circuit."""
        return gather(buffer, (slots + self._first_input if self._first_input else slots).astype(jnp.uint32))

    def results(self, buffer: Value) -> Value:
        """Computes the [outputs, *lanes] values from a buffer that `run` has filled."""
        circuit, terms = self._circuit, []
        for term in range(len(circuit.output_right)):  # Separate gathers fuse into the arithmetic.
            if self._is_shared:
                weights = rows(self._output_coefficients, term)
            else:
                weights = gather(buffer, circuit.output_left[term])
            terms.append(self._semiring.times(weights, self.read(buffer, circuit.output_right[term])))
        return self._semiring.sum(terms)

    def _stored(self, values: Value) -> Value:
        return vectorised(values) if self._inside and self._inside.fused else values
