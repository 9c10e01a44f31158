"""What weighs a batch of sequences, and how it is put in terms of continuations."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jfail._base.values import Value, concatenate, constant, gather, select, varying_like
from jfail.chain._circuit import WeightedCircuit
from jfail.chain._position import Position
from jfail.semirings import Semiring


class Model(NamedTuple):
    """A chain's weights and scores. Each field but `scores` and `mask` may have lanes of size 1.

    Attributes:
        weights: [length or 1, edges, *lanes], or the same of a table's entries.
        scores: [length, labels, *lanes]. Those under the mask may be anything.
        initial: [states, *lanes]; after `by_continuation`, [continuations, *lanes].
        final: likewise.
        mask: [length, *lanes].
    """

    weights: Value
    scores: Value
    initial: Value
    final: Value
    mask: jax.Array

    def in_lanes(self, values: Value) -> Value:
        """Spreads [rows, *lanes or 1s] values over the lanes, and types them to be a scan's carry."""
        lanes = self.mask.shape[1:]
        spread = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(x), *lanes, *x.shape[1 + len(lanes) :])), values)
        return varying_like(spread, self)

    def masked(self, semiring: Semiring) -> Model:
        """Sets the scores under the mask to one, so that a NaN there cannot reach a derivative."""
        return self._replace(scores=select(self.mask[:, None], self.scores, constant(semiring.one, self.scores)))


def by_continuation(
    position: Position, semiring: Semiring, edges: Value, initial: Value, final: Value
) -> tuple[Value, Value]:
    """Gives each continuation the initial and the final weight of its state.

    Only one continuation of each state gets the initial weight. The final weights take in the epsilons that may follow
    the last position, whose [edges, *lanes or 1s] weights are given.
    """
    stands_in = gather(position.stand_ins, position.targets) == jnp.arange(len(position.targets), dtype=jnp.int32)
    own_initial, own_final = gather((initial, final), position.targets)
    if position.has_epsilons:
        circuit = WeightedCircuit(position.circuit, semiring, edges)
        own_final = circuit.results(circuit.run(concatenate([constant(semiring.zero, own_final), final])))
    return select(stands_in, own_initial, constant(semiring.zero, own_initial)), own_final


def with_continuations(position: Position, semiring: Semiring, model: Model) -> Model:
    """Applies `by_continuation` to a model."""
    last_edges = jax.tree.map(lambda x: x[-1], model.weights)
    initial, final = by_continuation(position, semiring, last_edges, model.initial, model.final)
    return model._replace(initial=initial, final=final)


class Batch(NamedTuple):
    """A model of log weights by continuation, with one axis of sequences first, as users' arrays have it.

    Attributes:
        weights: [sequences or 1, length or 1, edges or a table's entries].
        initial: [sequences or 1, continuations].
        final: likewise.
        scores: [sequences, length, labels].
        offsets: [sequences, length] the best score at each position, which is taken off the others before any sum.
        mask: [sequences, length].
    """

    weights: jax.Array
    initial: jax.Array
    final: jax.Array
    scores: jax.Array
    offsets: jax.Array
    mask: jax.Array

    @property
    def has_weights_by_position(self) -> bool:
        return self.weights.shape[-2] != 1

    def padded(self, extra: int) -> Batch:
        """Appends so many masked positions."""

        def pad(x: jax.Array) -> jax.Array:
            return jnp.pad(x, [(0, 0), (0, extra), *[(0, 0)] * (x.ndim - 2)])

        weights = pad(self.weights) if self.has_weights_by_position else self.weights
        return Batch(weights, self.initial, self.final, pad(self.scores), pad(self.offsets), pad(self.mask))

    def as_model(self) -> Model:
        """Moves the sequences into the lanes, and takes the offsets off."""
        fields = self.weights, self.scores - self.offsets[..., None], self.initial, self.final, self.mask
        return Model(*(jnp.moveaxis(x, 0, -1) for x in fields))
