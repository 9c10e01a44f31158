"""A CRF's batch as the chain engine takes it, and the jitted queries that only the CRF has."""

from __future__ import annotations

import dataclasses
import functools
from typing import Self

import jax
import jax.numpy as jnp

from jfail._base.logs import at_least_zero
from jfail._base.padding import Padding
from jfail._base.pytrees import static
from jfail._base.sharding import auto_sharded
from jfail._base.values import nan_with_gradient_unless
from jfail.chain import ChainInputs, Position, Sequences, batch_axes, extra_and_batch_axes, partition
from jfail.crf._contexts import Contexts
from jfail.crf._scores import chain_inputs, path_weights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sentences(Sequences):
    """`Sequences` whose scores are emissions. `weights` is [ngrams], or [*batch or 1s, length or 1, ngrams]."""

    weights: jax.Array
    contexts: Contexts = static()

    @property
    def shares_weights(self) -> bool:
        return self.weights.ndim == 1

    @property
    def position(self) -> Position:
        return self.contexts._tables.position

    @property
    def numbers_per_token(self) -> int:
        return self.position.numbers_per_token + (0 if self.shares_weights else len(self.contexts))

    def padded(self, padding: Padding) -> Self:
        weights = self.weights if self.shares_weights else padding.added_to_shared(self.weights)
        return dataclasses.replace(super().padded(padding), weights=weights)

    def to_chain_inputs(self) -> ChainInputs:
        weights = self.weights
        if not self.shares_weights and weights.shape[-2] != 1:  # Those under the mask may be anything, even NaN.
            shared_axes = [axis for axis in range(self.mask.ndim - 1) if weights.shape[axis] == 1]
            weights = jnp.where(self.mask.any(axis=shared_axes, keepdims=True)[..., None], weights, 0)
        return chain_inputs(self.contexts, weights, self.scores, self.mask)


@jax.jit
@auto_sharded(batch_axes)
def log_partition(sentences: Sentences) -> jax.Array:
    return partition.log_partition(sentences.position, sentences.to_chain_inputs()).total()


@jax.jit
@auto_sharded(extra_and_batch_axes)
def log_prob(sentences: Sentences, tags: jax.Array, is_in_range: jax.Array) -> jax.Array:
    """Returns the score of [..., *batch, length] tags less log Z.

    JAX differentiates the first, which is a sum of weights. The second's gradient is the expected counts: see
    `chain/reference.py`.
    """
    inputs = sentences.to_chain_inputs()
    log_z = partition.log_partition(sentences.position, inputs)
    of_one_sequence = functools.partial(_log_prob, sentences, inputs, log_z)
    for _ in range(tags.ndim - sentences.mask.ndim):
        of_one_sequence = jax.vmap(of_one_sequence)
    return of_one_sequence(tags, is_in_range)


def _log_prob(
    sentences: Sentences, inputs: ChainInputs, log_z: partition.LogPartition, tags: jax.Array, is_in_range: jax.Array
) -> jax.Array:
    """Does `log_prob` for one sequence of each sentence. It subtracts position by position, which keeps the digits."""
    mask, tags = sentences.mask, tags.clip(0, sentences.contexts.num_tags - 1)
    emitted = jnp.take_along_axis(sentences.scores, tags[..., None], axis=-1, mode="promise_in_bounds")[..., 0]
    of_arcs, of_ends = path_weights(sentences.contexts, inputs, jnp.where(mask, tags, -1))
    path_scores = jnp.where(mask, emitted - log_z.score_shifts, 0) + of_arcs

    # log p = -(log Z - the path's score). Rounding must not lift that above 0.
    result = -at_least_zero((log_z.value_shifts - path_scores).sum(axis=-1) + (log_z.rest - of_ends))
    is_banned = (path_scores.sum(axis=-1) + of_ends == -jnp.inf) & ~jnp.isnan(log_z.rest)
    return nan_with_gradient_unless((is_in_range | ~mask).all(axis=-1), jnp.where(is_banned, -jnp.inf, result))


@jax.jit
@auto_sharded(batch_axes)
def ngram_marginals(sentences: Sentences) -> jax.Array:
    """Returns the gradient of each sentence's log Z by the weights."""

    def counts(weights: jax.Array, emissions: jax.Array, mask: jax.Array) -> jax.Array:
        if mask.ndim == 1:
            return jax.grad(lambda x: log_partition(Sentences(emissions, mask, x, sentences.contexts)))(weights)
        if sentences.shares_weights:
            return jax.vmap(counts, (None, 0, 0))(weights, emissions, mask)
        if weights.shape[0] == 1:
            return jax.vmap(counts, (None, 0, 0))(weights[0], emissions, mask)
        return jax.vmap(counts)(weights, emissions, mask)

    return counts(sentences.weights, sentences.scores, sentences.mask)
