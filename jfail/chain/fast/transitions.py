"""One position as a linear map, in either direction: by its circuits, or by a table where that is dense.

A weight's expected count is the summed probability of its uses (see `Transpose`). A table's entry has one use.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.logs import log_sum_exp
from jfail._base.pytrees import static
from jfail._base.values import Array, Index, gather, read_rows, write_rows, zero_rows
from jfail._scans.repeat import repeat
from jfail.chain._circuit import WeightedCircuit, with_constants
from jfail.chain._position import LinearCircuit, Position, Transpose
from jfail.chain.fast.arithmetic import Arithmetic, Normaliser, Probabilities
from jfail.chain.reference import Matrix
from jfail.semirings import Log

_POSITIONS_PER_PRODUCT = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Transitions:
    """The parts of a `Position` that sums run on. With no circuit, the weights are the entries of a table."""

    labels: Array
    circuit: LinearCircuit | None
    transpose: Transpose | None
    num_labels: int = static()

    @classmethod
    def of(cls, position: Position, edges: jax.Array) -> tuple[Transitions, jax.Array]:
        """Takes the table if there is one. Also returns the weights for it, from the edges' log weights."""
        table = position.table
        if table is None:
            return cls.by_circuit(position), edges

        def entries(edges: jax.Array) -> jax.Array:
            weights = with_constants(Log, edges)
            return functools.reduce(jnp.add, [gather(weights, factor.ravel()) for factor in table])

        return cls(position.labels, None, None, position.num_labels), jax.vmap(entries)(edges)

    @classmethod
    def by_circuit(cls, position: Position) -> Transitions:
        return cls(position.labels, position.circuit, position.transpose, position.num_labels)

    @property
    def is_table(self) -> bool:
        return self.circuit is None

    @property
    def num_uses(self) -> int:
        if self.transpose is None:
            return len(self.labels) ** 2
        return len(self.transpose.arc_forward_slots) + len(self.transpose.inner_edges)

    def num_saved(self, *, for_counts: bool) -> int:
        """Counts the values that the forward pass needs from each position of the backward pass."""
        return len(self.labels) + (len(self.transpose.inner_edges) if self.transpose and for_counts else 0)

    def by_use(self, weights: jax.Array, axis: int) -> jax.Array:
        """Repeats each weight along `axis` for each of its uses."""
        if self.transpose is None or not len(self.transpose.inner_edges):
            return lax.slice_in_dim(weights, 0, self.num_uses, axis=axis)
        of_arcs = lax.slice_in_dim(weights, 0, len(self.transpose.arc_forward_slots), axis=axis)
        return jnp.concatenate([of_arcs, jnp.take(weights, self.transpose.inner_edges, axis, mode="clip")], axis)

    def log_matrix(self, weights: jax.Array) -> Matrix:
        """Makes the map as the reference takes it, from [weights, *batch or 1s] log weights."""
        if self.circuit:
            return WeightedCircuit(self.circuit, Log, weights)
        table = weights.reshape(len(self.labels), len(self.labels), *weights.shape[1:])
        return lambda values: log_sum_exp(table + values[None], axis=1)

    def weighted(self, arithmetic: Arithmetic, log_weights: jax.Array) -> LinearMap:
        """Makes the map for a sub-batch, from its [weights, size or 1] log weights."""
        weights = arithmetic.in_vectors(arithmetic.from_log(log_weights))
        if not self.is_table:
            return ByCircuit(self, arithmetic, weights)
        is_matrix = isinstance(arithmetic, Probabilities) and weights.shape[1] == 1 and not arithmetic.target.fused
        return (ByMatrix if is_matrix else ByTable)(self, arithmetic, weights)


class ByCircuit:
    """A weighted position, on [continuations, size] values. `ByTable` has the same methods.

    A step in either direction takes a buffer to work in, and returns it filled.
    """

    def __init__(self, transitions: Transitions, arithmetic: Arithmetic, edges: jax.Array) -> None:
        assert transitions.circuit
        self._transitions = transitions
        self._arithmetic = arithmetic
        self._edges = edges
        self._backward = WeightedCircuit(transitions.circuit, arithmetic.semiring, edges, arithmetic.target)

    def backward_buffer(self, like: jax.Array) -> jax.Array:
        return self._backward.new_buffer(like)

    def backward(self, scored: jax.Array, buffer: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Maps the backward values after the position, times their scores, to those before it."""
        buffer = self._backward.fill(buffer, scored)
        return self._backward.outputs(buffer), buffer

    def saved(self, backward_buffer: jax.Array, num_saved: int) -> jax.Array:
        """Picks what the forward pass needs: the scored values, and for the counts those of the inner uses too."""
        transpose = self._transitions.transpose
        slots = jnp.arange(len(self._transitions.labels), dtype=jnp.int32)
        if transpose and num_saved > len(slots):
            slots = jnp.concatenate([slots, transpose.inner_backward_slots])
        return self._backward.read(backward_buffer, slots)

    def prepare_forward(self) -> None:
        """Lays out what the methods below need. A backward pass alone is spared that."""
        transpose, arithmetic = self._transitions.transpose, self._arithmetic
        assert transpose
        self._forward = WeightedCircuit(transpose.circuit, arithmetic.semiring, self._edges, arithmetic.target)
        self._use_weights = self._transitions.by_use(self._edges, 0)
        self._use_forward_slots, self._use_saved_rows = transpose.arc_forward_slots, transpose.arc_continuations
        if num_inner := len(transpose.inner_edges):
            inner_rows = len(self._transitions.labels) + jnp.arange(num_inner, dtype=jnp.int32)
            self._use_forward_slots = jnp.concatenate([self._use_forward_slots, transpose.inner_forward_slots])
            self._use_saved_rows = jnp.concatenate([self._use_saved_rows, inner_rows])

    def forward_buffer(self, like: jax.Array) -> jax.Array:
        return self._forward.new_buffer(like)

    def forward(self, before: jax.Array, buffer: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Maps the forward values before the position to those after it, which still lack their scores."""
        buffer = self._forward.fill(buffer, before)
        return self._arithmetic.computed_once(lambda: self._forward.outputs(buffer)), buffer

    def start_counts(self, like: jax.Array, most_positions: int) -> jax.Array:
        """Makes the accumulator for `add_counts`."""
        return zero_rows(self._transitions.num_uses, like)

    def add_counts(
        self, counts: jax.Array, index: Index, forward_buffer: jax.Array, saved: jax.Array, normalise: Normaliser
    ) -> jax.Array:
        """Adds each use's probability at the `index`-th position: forward value × weight × backward value."""
        arithmetic, times = self._arithmetic, self._arithmetic.semiring.times
        forward_values = self._forward.read(forward_buffer, self._use_forward_slots)
        probabilities = normalise(times(times(forward_values, self._use_weights), gather(saved, self._use_saved_rows)))
        return arithmetic.in_vectors(counts + arithmetic.to_probability(probabilities))

    def finish_counts(self, counts: jax.Array, num_positions: Index) -> jax.Array:
        """Turns the accumulator into [size, uses] expected counts."""
        return counts.T


class ByTable:
    """A position with [continuations², size or 1] weights. Its buffer is just the input of the last step."""

    def __init__(self, transitions: Transitions, arithmetic: Arithmetic, entries: jax.Array) -> None:
        num_rows = len(transitions.labels)
        self._arithmetic = arithmetic
        self._table = entries.reshape(num_rows, num_rows, entries.shape[1])  # [before, after, size or 1]
        self._transposed = self._table.swapaxes(0, 1)

    def backward_buffer(self, like: jax.Array) -> jax.Array:
        return like

    def backward(self, scored: jax.Array, buffer: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._product(scored, table_axis=1), scored

    def saved(self, backward_buffer: jax.Array, num_saved: int) -> jax.Array:
        return backward_buffer

    def prepare_forward(self) -> None:
        """Has nothing to lay out."""

    def forward_buffer(self, like: jax.Array) -> jax.Array:
        return like

    def forward(self, before: jax.Array, buffer: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._product(before, table_axis=0), before

    def start_counts(self, like: jax.Array, most_positions: int) -> jax.Array:
        return lax.full_like(like, 0, shape=(len(like), *like.shape))

    def add_counts(
        self, counts: jax.Array, index: Index, forward_buffer: jax.Array, saved: jax.Array, normalise: Normaliser
    ) -> jax.Array:
        times = self._arithmetic.semiring.times
        probabilities = times(times(forward_buffer[:, None], self._table), normalise(saved)[None])
        return counts + self._arithmetic.to_probability(probabilities)

    def finish_counts(self, counts: jax.Array, num_positions: Index) -> jax.Array:
        return lax.collapse(counts, 0, 2).T

    def _product(self, values: jax.Array, table_axis: int) -> jax.Array:
        """Multiplies the values along this axis of the table, and sums over it."""
        terms = self._arithmetic.semiring.times(self._transposed if table_axis else self._table, values[:, None])
        return self._arithmetic.sum(lax.collapse(terms, 1, 3)).reshape(values.shape)


class ByMatrix(ByTable):
    """A table of probabilities that the sub-batch shares, so that steps and counts are matrix products.

    The counts are the table × a sum of outer products, one for each position. Their factors are only collected, and are
    multiplied in the end.
    """

    def _product(self, values: jax.Array, table_axis: int) -> jax.Array:
        return jnp.tensordot(self._table[:, :, 0], values, (table_axis, 0), precision="highest")

    def start_counts(self, like: jax.Array, most_positions: int) -> jax.Array:
        if isinstance(most_positions, int) and most_positions > _POSITIONS_PER_PRODUCT:
            most_positions += -most_positions % _POSITIONS_PER_PRODUCT
        return lax.full_like(like, 0, shape=(most_positions, 2, *like.shape))

    def add_counts(
        self, counts: jax.Array, index: Index, forward_buffer: jax.Array, saved: jax.Array, normalise: Normaliser
    ) -> jax.Array:
        return write_rows(counts, index, jnp.stack([forward_buffer, saved])[None])

    def finish_counts(self, counts: jax.Array, num_positions: Index) -> jax.Array:
        def outer_products(factors: jax.Array) -> jax.Array:
            return jnp.einsum("tbs,tas->sba", factors[:, 0], factors[:, 1], precision="highest")

        def add_part(earlier_parts: jax.Array, sums: jax.Array) -> jax.Array:
            start = (earlier_parts + 1) * _POSITIONS_PER_PRODUCT
            return sums + outer_products(read_rows(counts, start, _POSITIONS_PER_PRODUCT))

        is_long = isinstance(counts.shape[0], int) and counts.shape[0] > _POSITIONS_PER_PRODUCT
        if isinstance(num_positions, jax.Array) and is_long:  # In parts, to skip the zeros after the last position.
            more_parts = (num_positions - 1) // _POSITIONS_PER_PRODUCT
            sums = repeat(more_parts, add_part, outer_products(counts[:_POSITIONS_PER_PRODUCT]))
        else:
            sums = outer_products(counts)
        return lax.collapse(sums * self._table[None, :, :, 0], 1, 3)


LinearMap: TypeAlias = ByCircuit | ByTable
