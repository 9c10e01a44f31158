"""The weights and scores of a batch of sequences, as the engine takes them."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jfail._base.logs import subtract_max
from jfail._base.values import Array, Value, concatenate, constant, gather, rows, select, varying_like
from jfail.chain._circuit import WeightedCircuit
from jfail.chain._position import Position
from jfail.semirings import Log, Semiring


class ChainInputs(NamedTuple):
    """A chain's weights and scores, with the batch axes after the rows. Where the batch shares a field, they are 1.

    Attributes:
        weights: [length or 1, edges, *batch or 1s] those of the arcs, and then of the failure arcs.
        scores: [length, labels, *batch]. Those under the mask may be anything.
        initial: [states, *batch or 1s]. After `with_continuations`, it has a row for each continuation.
        final: likewise.
        mask: [length, *batch].
    """

    weights: Value
    scores: Value
    initial: Value
    final: Value
    mask: jax.Array

    @classmethod
    def of_shared_weights(
        cls, edges: Value, initial: Value, final: Value, scores: Value, mask: jax.Array
    ) -> ChainInputs:
        """Takes one automaton's weights, [*batch, length, labels] scores and a [*batch, length] mask."""
        rank = mask.ndim - 1
        dtypes = jax.tree.map(jnp.result_type, edges, scores)

        def shared(values: Value) -> Value:
            values = varying_like(values, (scores, mask))
            return jax.tree.map(lambda x, dtype: jnp.expand_dims(x, range(1, 1 + rank)).astype(dtype), values, dtypes)

        return cls(
            weights=rows(shared(edges), None),
            scores=jax.tree.map(
                lambda x, dtype: jnp.moveaxis(x, (rank, rank + 1), (0, 1)).astype(dtype), scores, dtypes
            ),
            initial=shared(initial),
            final=shared(final),
            mask=jnp.moveaxis(mask, -1, 0),
        )

    @property
    def has_weights_by_position(self) -> bool:
        return jax.tree.leaves(self.weights)[0].shape[0] != 1

    def for_each_sequence(self, values: Value) -> Value:
        """Broadcasts [rows, *batch or 1s] values to the whole batch, and types them to be a scan's carry."""
        batch = self.mask.shape[1:]
        spread = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(x), *batch, *x.shape[1 + len(batch) :])), values)
        return varying_like(spread, self)

    def masked(self, semiring: Semiring) -> ChainInputs:
        """Sets the scores under the mask to one, so that a NaN there cannot reach a derivative."""
        return self._replace(scores=select(self.mask[:, None], self.scores, constant(semiring.one, self.scores)))

    def centred(self) -> tuple[ChainInputs, jax.Array]:
        """Makes each position's best log score 0, which changes no probability. Returns those [length, *batch] too."""
        scores, offsets = subtract_max(self.masked(Log).scores, axis=1)
        return self._replace(scores=scores), offsets

    def with_continuations(self, position: Position, semiring: Semiring) -> ChainInputs:
        """Puts the initial and the final weights in terms of continuations."""
        last_edges = jax.tree.map(lambda x: x[-1], self.weights)
        initial, final = ends_by_continuation(position, semiring, last_edges, self.initial, self.final)
        return self._replace(initial=initial, final=final)


def ends_by_continuation(
    position: Position, semiring: Semiring, edges: Value, initial: Value, final: Value
) -> tuple[Value, Value]:
    """Gives each continuation the initial and the final weight of its state.

    Only the one that stands in for a state gets the initial weight. The final weights take in the epsilons that may
    follow the last position, whose [edges, *batch or 1s] weights are given.
    """
    stands_in = gather(position.continuation_of_state, position.targets) == jnp.arange(
        len(position.targets), dtype=jnp.int32
    )
    own_initial, own_final = gather((initial, final), position.targets)
    if position.has_epsilons:
        no_label_follows = constant(semiring.zero, own_final)
        own_final = WeightedCircuit(position.circuit, semiring, edges)(concatenate([no_label_follows, final]))
    return select(stands_in, own_initial, constant(semiring.zero, own_initial)), own_final


def gather_per_sequence(values: jax.Array, index: Array) -> jax.Array:
    """Gathers from [rows, *batch or 1s] values, where each sequence has its own rows: `index` is [*batch, ...]."""
    if values.ndim == 1:
        return gather(values, index)
    if values.shape[1] == 1:
        return jax.vmap(gather_per_sequence, (None, 0))(values[:, 0], index)
    return jax.vmap(gather_per_sequence, (1, 0))(values, index)
