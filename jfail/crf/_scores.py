"""From n-gram weights to the weights of the CRF's automaton, and to the score of given tags.

Arguments are `weights` [ngrams] or [*batch or 1s, length or 1, ngrams], `emissions` [*batch, length, tags] and `mask`
[*batch, length], with length ≥ 1. Weights under the mask are zero.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfail._base.arrays import Ints
from jfail._base.values import gather, varying_like
from jfail.chain._model import Model
from jfail.chain._search.walkers import in_own_lane
from jfail.crf._contexts import Contexts
from jfail.scorer._walk import walk


def chain_model(contexts: Contexts, weights: jax.Array, emissions: jax.Array, mask: jax.Array) -> Model:
    """The automaton's log weights, with the batch moved last: into the lanes."""
    tables, (weights, mask) = contexts._tables, varying_like((weights, mask), emissions)
    ngrams, mask = jnp.moveaxis(_padded(contexts, weights, mask), (-2, -1), (0, 1)), jnp.moveaxis(mask, -1, 0)
    scores = jnp.moveaxis(emissions, (-2, -1), (0, 1))
    first = last = ngrams[:1]
    if ngrams.shape[0] != 1:
        ends = jnp.argmax(mask, axis=0), mask.shape[0] - 1 - jnp.argmax(mask[::-1], axis=0)
        first, last = (jnp.take_along_axis(ngrams, end[None, None], axis=0) for end in ends)
    is_start = np.expand_dims(np.arange(tables.automaton.num_states) == tables.start, tuple(range(1, mask.ndim)))
    initial = jnp.where(is_start, _sums(contexts, first, np.array([[tables.opening]]))[0], -jnp.inf)
    return Model(_sums(contexts, ngrams, tables.arcs), scores, initial, _sums(contexts, last, tables.finals)[0], mask)


def with_bans(contexts: Contexts, weights: jax.Array, spare: int = 0) -> jax.Array:
    """A weight for each n-gram that is listed or banned, and then `spare` zeros."""
    added = len(contexts._all_ngrams) - len(contexts) + spare
    weights = jnp.concatenate([weights, jnp.zeros_like(weights, shape=(*weights.shape[:-1], added))], axis=-1)
    if not contexts.banned:
        return weights
    return jnp.where(
        np.expand_dims(np.pad(contexts._is_banned, (0, spare)), tuple(range(weights.ndim - 1))), -jnp.inf, weights
    )


def _padded(contexts: Contexts, weights: jax.Array, mask: jax.Array) -> jax.Array:
    """[*batch or 1s, length or 1, ngrams + 1], as `Tables` indexes them."""
    return with_bans(contexts, jnp.expand_dims(weights, range(mask.ndim + 1 - weights.ndim)), spare=1)


def _sums(contexts: Contexts, ngrams: jax.Array, table: Ints) -> jax.Array:
    """From [length, ngrams + 1, *lanes], the [length or 1, columns, *lanes or 1s] sums down a table of indices."""
    if (table >= len(contexts)).all():  # Only bans and zeros, which the compiler then folds away.
        sums = np.where(np.append(contexts._is_banned, False)[table].any(axis=0), -np.inf, 0).astype(ngrams.dtype)
        return jnp.asarray(np.expand_dims(sums, (0, *range(2, ngrams.ndim))))
    used = [row for row in table if (row != ngrams.shape[1] - 1).any()]
    starts = ngrams.shape[1] * jnp.arange(ngrams.shape[0], dtype=jnp.int32)[:, None]

    def taken(row: Ints) -> jax.Array:
        if (np.diff(row) == 1).all():
            return ngrams[:, row[0] : row[-1] + 1]
        return gather(lax.collapse(ngrams, 0, 2), starts + row[None])

    return functools.reduce(jnp.add, map(taken, used))


def ngram_scores(contexts: Contexts, model: Model, tags: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weights of the n-grams in [*batch, length] tags, as each position's share and a [*batch] rest.

    They are those of the tags' path through the automaton. Tags are in range, or -1 under the mask.
    """
    tables, ids = contexts._tables.scoring, jnp.moveaxis(tags, -1, 0)
    start = varying_like(jnp.full(tags.shape[:-1], tables.start, jnp.int32), ids)
    end, steps = walk(tables, start, ids)
    arcs = jnp.moveaxis(gather(tables.arcs, steps.places), 0, -1)
    if model.weights.shape[0] != 1:
        arcs += tables.sizes.arcs * lax.broadcasted_iota(jnp.int32, arcs.shape, arcs.ndim - 1)
    shares = in_own_lane(lax.collapse(model.weights, 0, 2), arcs)
    return jnp.where(tags < 0, 0, shares), model.initial[tables.start] + in_own_lane(model.final, end)
