"""The KL divergence between two CRFs, whose n-grams may differ.

KL(p ‖ q) = log Z(q) - log Z(p) + E[score under p - score under q]. That expectation under p is the derivative of
log Z(p) in the direction of the difference of the weights, so it takes one forward-mode pass.
"""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.logs import at_least_zero, finite_part, subtract_max
from jfail._base.sharding import auto_sharded
from jfail.chain import batch_axes, partition
from jfail.crf._contexts import Contexts
from jfail.crf._scores import with_bans
from jfail.crf._sentences import Sentences, log_partition
from jfail.semirings import MaxPlus


@jax.jit
@auto_sharded(batch_axes)
def kl_divergence(p: Sentences, q: Sentences) -> jax.Array:
    """Returns [*batch] KL(p ‖ q). It is NaN where the masks differ."""
    have_same_mask = (p.mask == q.mask).all(axis=-1)
    p, q = _on_same_ngrams(_centred(p), _centred(q))

    def log_partition_at(weights: jax.Array, emissions: jax.Array) -> jax.Array:
        return log_partition(dataclasses.replace(p, weights=weights, scores=emissions))

    differences = finite_part(p.weights) - finite_part(q.weights), finite_part(p.scores) - finite_part(q.scores)
    log_z, expected_difference = jax.jvp(log_partition_at, (p.weights, p.scores), differences)
    result = jnp.where(
        _bans_a_sequence_of(p, q), jnp.inf, at_least_zero(log_partition(q) - log_z + expected_difference)
    )
    return jnp.where(have_same_mask, jnp.where(log_z == -jnp.inf, 0, result), jnp.nan)


def _bans_a_sequence_of(p: Sentences, q: Sentences) -> jax.Array:
    """Says whether q bans a sequence that is possible under p.

    Its probability could underflow. So this finds the most bans of q along any sequence that p allows.
    """

    def count_bans(of_p: jax.Array, of_q: jax.Array) -> jax.Array:
        return jnp.where(of_p == -jnp.inf, -jnp.inf, (of_q == -jnp.inf).astype(of_p.dtype))

    bans = dataclasses.replace(p, weights=count_bans(p.weights, q.weights), scores=count_bans(p.scores, q.scores))
    return partition.pathsum(bans.position, MaxPlus, bans.to_chain_inputs()) > 0


def _centred(sentences: Sentences) -> Sentences:
    """Makes each position's best emission 0. That changes no probability, and large ones would cancel badly."""
    emissions, _ = subtract_max(jnp.where(sentences.mask[..., None], sentences.scores, 0), axis=-1)
    return dataclasses.replace(sentences, scores=emissions)


def _on_same_ngrams(p: Sentences, q: Sentences) -> tuple[Sentences, Sentences]:
    """Puts both on the union of their n-grams, with their bans among the weights, and those of one shape and dtype."""
    index = {ngram: at for at, ngram in enumerate(dict.fromkeys(p.contexts._all_ngrams + q.contexts._all_ngrams))}
    is_union_already = len(index) == len(p.contexts) and not p.contexts.banned
    union = p.contexts if is_union_already else Contexts(tuple(index), p.contexts.num_tags)
    dtype = jnp.result_type(p.scores, q.scores)
    leading_shape = jnp.broadcast_shapes(p.weights.shape[:-1], q.weights.shape[:-1])

    def widened(sentences: Sentences) -> Sentences:
        ranks = np.array([index[ngram] for ngram in sentences.contexts._all_ngrams], np.int32)
        own = with_bans(sentences.contexts, sentences.weights.astype(dtype))
        own = jnp.broadcast_to(own, (*leading_shape, len(ranks)))
        weights = jnp.zeros((*leading_shape, len(union)), dtype).at[..., ranks].set(own)
        return Sentences(sentences.scores.astype(dtype), sentences.mask, weights, union)

    return widened(p), widened(q)
