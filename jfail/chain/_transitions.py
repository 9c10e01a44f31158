"""One position as a linear map, in either direction: by its circuits, or by a table where that is dense.

A weight's expected count is summed over its *uses*. A table's entry has one. So has a labelled arc; a failure arc or an
epsilon has one for each node that it multiplies.
"""

from __future__ import annotations

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.pytrees import static
from jfail._base.values import gather, read_rows, write_rows
from jfail.chain._arithmetic import Arithmetic, Probabilities
from jfail.chain._circuit import WeightedCircuit, with_constants
from jfail.chain._position import Linear, Position, Transpose
from jfail.semirings import Log

_POSITIONS_A_PRODUCT = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Transitions:
    """The parts of a `Position` that sums run on. With no circuit, the weights are the entries of a table.

    Attributes:
        labels: [continuations].
        circuit: the position's.
        transpose: the position's.
        num_labels: how many scores a position has.
    """

    labels: jax.Array
    circuit: Linear | None
    transpose: Transpose | None
    num_labels: int = static()

    @classmethod
    def of(cls, position: Position, edges: jax.Array) -> tuple[Transitions, jax.Array]:
        """Takes the table if there is one, with its weights from [length or 1, edges, *lanes or 1s] log weights."""
        if position.table is None:
            return cls.by_circuit(position), edges

        def entries(edges: jax.Array) -> jax.Array:
            weights = with_constants(Log, edges)
            return functools.reduce(jnp.add, [gather(weights, factor.ravel()) for factor in position.table])

        return cls(position.labels, None, None, position.num_labels), jax.vmap(entries)(edges)

    @classmethod
    def by_circuit(cls, position: Position) -> Transitions:
        return cls(position.labels, position.circuit, position.transpose, position.num_labels)

    @property
    def num_uses(self) -> int:
        if self.transpose is None:
            return len(self.labels) ** 2
        return len(self.transpose.arc_masses) + len(self.transpose.inner_edges)

    @property
    def num_saved(self) -> int:
        """How many values the counts need from each position of the backward pass."""
        return len(self.labels) + (len(self.transpose.inner_values) if self.transpose else 0)

    def by_use(self, weights: jax.Array, axis: int) -> jax.Array:
        """Repeats each weight along `axis` for each of its uses."""
        if self.transpose is None or not len(self.transpose.inner_edges):
            return lax.slice_in_dim(weights, 0, self.num_uses, axis=axis)
        arcs = lax.slice_in_dim(weights, 0, len(self.transpose.arc_masses), axis=axis)
        return jnp.concatenate([arcs, jnp.take(weights, self.transpose.inner_edges, axis, mode="clip")], axis)

    def weighted(self, arithmetic: Arithmetic, weights: jax.Array) -> ByCircuit | ByTable:
        """The map with these [weights, lanes or 1] log weights."""
        weights = arithmetic.stored(arithmetic.from_log(weights))
        if self.circuit:
            return ByCircuit(self, arithmetic, weights)
        is_matrix = isinstance(arithmetic, Probabilities) and weights.shape[1] == 1 and not arithmetic.target.fused
        return (ByMatrix if is_matrix else ByTable)(self, arithmetic, weights)


class ByCircuit:
    """A weighted position, on [continuations, lanes] values. `ByTable` has the same methods.

    A step in either direction takes a buffer to work in, and returns it filled.
    """

    def __init__(self, transitions: Transitions, arithmetic: Arithmetic, edges: jax.Array) -> None:
        assert transitions.circuit
        self._transitions, self._arithmetic, self._edges = transitions, arithmetic, edges
        self._backward = WeightedCircuit(transitions.circuit, arithmetic.semiring, edges, arithmetic.target)

    def prepare_forward(self) -> ByCircuit:
        """Lays out what only the forward pass needs."""
        transpose, arithmetic = self._transitions.transpose, self._arithmetic
        assert transpose
        self._forward = WeightedCircuit(transpose.circuit, arithmetic.semiring, self._edges, arithmetic.target)
        self._use_weights = self._transitions.by_use(self._edges, 0)
        self._use_masses, self._use_values = transpose.arc_masses, transpose.arc_continuations
        if inner := len(transpose.inner_edges):
            saved_nodes = len(self._transitions.labels) + jnp.arange(inner, dtype=jnp.int32)
            self._use_masses = jnp.concatenate([self._use_masses, transpose.inner_masses])
            self._use_values = jnp.concatenate([self._use_values, saved_nodes])
        return self

    def backward_buffer(self, like: jax.Array) -> jax.Array:
        return self._backward.blank(like)

    def forward_buffer(self, like: jax.Array) -> jax.Array:
        return self._forward.blank(like)

    def backward(self, scored: jax.Array, buffer: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Maps the values after the position, times their scores, to the values before it."""
        buffer = self._backward.run(scored, buffer)
        return self._backward.results(buffer), buffer

    def forward(self, masses: jax.Array, buffer: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Maps the forward values before the position to those after it, but for the scores."""
        buffer = self._forward.run(masses, buffer)
        return self._arithmetic.once(lambda: self._forward.results(buffer)), buffer

    def saved(self, buffer: jax.Array, count: int) -> jax.Array:
        """The first `count` of the values that the forward pass may need: the scored ones, and then some nodes."""
        transpose, slots = self._transitions.transpose, jnp.arange(len(self._transitions.labels), dtype=jnp.int32)
        if transpose and count > len(slots):
            slots = jnp.concatenate([slots, transpose.inner_values])
        return self._backward.read(buffer, slots)

    def no_counts(self, like: jax.Array, positions: int) -> jax.Array:
        """Starts the counts of at most so many positions."""
        return lax.full_like(like, 0, shape=(self._transitions.num_uses, like.shape[1]))

    def count(
        self, counts: jax.Array, step: jax.Array, buffer: jax.Array, saved: jax.Array, drift: jax.Array | None
    ) -> jax.Array:
        """Adds each use's probability: the forward value that reaches it × its weight × the value after it."""
        arithmetic, times = self._arithmetic, self._arithmetic.semiring.times
        reaching, following = self._forward.read(buffer, self._use_masses), gather(saved, self._use_values)
        through = times(times(reaching, self._use_weights), following)
        through = through if drift is None else arithmetic.divide(through, drift)
        return arithmetic.stored(counts + arithmetic.to_probability(through))

    def total_counts(self, counts: jax.Array, positions: jax.Array | int) -> jax.Array:
        """[lanes, uses], once so many positions have been counted."""
        return counts.T


class ByTable:
    """A position with [continuations², lanes or 1] weights. Its buffer only holds on to a step's input."""

    def __init__(self, transitions: Transitions, arithmetic: Arithmetic, entries: jax.Array) -> None:
        size = len(transitions.labels)
        self._arithmetic, self._table = arithmetic, entries.reshape(size, size, entries.shape[1])
        self._transposed = self._table.swapaxes(0, 1)

    def prepare_forward(self) -> ByTable:
        return self

    def backward_buffer(self, like: jax.Array) -> jax.Array:
        return like

    forward_buffer = backward_buffer

    def backward(self, scored: jax.Array, buffer: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._product(scored, 1), scored

    def forward(self, masses: jax.Array, buffer: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._product(masses, 0), masses

    def _product(self, values: jax.Array, axis: int) -> jax.Array:
        terms = self._arithmetic.semiring.times(self._transposed if axis else self._table, values[:, None])
        return self._arithmetic.total(lax.collapse(terms, 1, 3)).reshape(values.shape)

    def saved(self, buffer: jax.Array, count: int) -> jax.Array:
        return buffer

    def no_counts(self, like: jax.Array, positions: int) -> jax.Array:
        return lax.full_like(like, 0, shape=(len(like), *like.shape))

    def count(
        self, counts: jax.Array, step: jax.Array, buffer: jax.Array, saved: jax.Array, drift: jax.Array | None
    ) -> jax.Array:
        arithmetic, times = self._arithmetic, self._arithmetic.semiring.times
        saved = saved if drift is None else arithmetic.divide(saved, drift)
        return counts + arithmetic.to_probability(times(times(buffer[:, None], self._table), saved[None]))

    def total_counts(self, counts: jax.Array, positions: jax.Array | int) -> jax.Array:
        return lax.collapse(counts, 0, 2).T


class ByMatrix(ByTable):
    """A table of probabilities that the lanes share, so that steps and counts are matrix products."""

    def _product(self, values: jax.Array, axis: int) -> jax.Array:
        return jnp.tensordot(self._table[:, :, 0], values, (axis, 0), precision="highest")

    def no_counts(self, like: jax.Array, positions: int) -> jax.Array:
        """[positions, 2, continuations, lanes]: room to keep both factors of each position's outer product."""
        if isinstance(positions, int) and positions > _POSITIONS_A_PRODUCT:
            positions += -positions % _POSITIONS_A_PRODUCT
        return lax.full_like(like, 0, shape=(positions, 2, *like.shape))

    def count(
        self, counts: jax.Array, step: jax.Array, buffer: jax.Array, saved: jax.Array, drift: jax.Array | None
    ) -> jax.Array:
        return write_rows(counts, step, jnp.stack([buffer, saved])[None])

    def total_counts(self, counts: jax.Array, positions: jax.Array | int) -> jax.Array:
        def outer_products(factors: jax.Array) -> jax.Array:
            return jnp.einsum("tql,tcl->lqc", factors[:, 0], factors[:, 1], precision="highest")

        def add_part(part: jax.Array, sums: jax.Array) -> jax.Array:
            return sums + outer_products(read_rows(counts, part * _POSITIONS_A_PRODUCT, _POSITIONS_A_PRODUCT))

        if isinstance(positions, jax.Array) and isinstance(len(counts), int) and len(counts) > _POSITIONS_A_PRODUCT:
            parts = -(-positions // _POSITIONS_A_PRODUCT)  # Those after the last position hold only zeros.
            sums = lax.fori_loop(1, parts, add_part, outer_products(counts[:_POSITIONS_A_PRODUCT]))
        else:
            sums = outer_products(counts)
        return lax.collapse(sums * self._table[None, :, :, 0], 1, 3)
