"""Turns n-gram weights into the weights of the CRF's automaton, and into the score of given tags."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfail._base.arrays import Ints
from jfail._base.values import gather, varying_like
from jfail.chain import ChainInputs, gather_per_sequence
from jfail.crf._contexts import Contexts
from jfail.scorer import walk


def chain_inputs(contexts: Contexts, weights: jax.Array, emissions: jax.Array, mask: jax.Array) -> ChainInputs:
    """Gives each arc the sum of the weights of the n-grams that end with it, and likewise the start and the end.

    Args:
        contexts: the n-grams.
        weights: of the n-grams: [ngrams], or [*batch or 1s, length or 1, ngrams] with zeros under the mask.
        emissions: [*batch, length, tags].
        mask: [*batch, length].
    """
    tables = contexts._tables
    weights, mask = varying_like((weights, mask), emissions)
    weights = jnp.expand_dims(weights, range(emissions.ndim - weights.ndim))
    of_ngrams = jnp.moveaxis(with_bans(contexts, weights, num_zeros=1), (-2, -1), (0, 1))
    mask = jnp.moveaxis(mask, -1, 0)
    at_first, at_last = _at_ends(of_ngrams, mask)

    is_start = np.expand_dims(np.arange(tables.automaton.num_states) == tables.start, tuple(range(1, mask.ndim)))
    return ChainInputs(
        weights=_sum_ngrams(contexts, of_ngrams, tables.arcs),
        scores=jnp.moveaxis(emissions, (-2, -1), (0, 1)),
        initial=jnp.where(is_start, _sum_ngrams(contexts, at_first, np.array([[tables.opening]]))[0], -jnp.inf),
        final=_sum_ngrams(contexts, at_last, tables.finals)[0],
        mask=mask,
    )


def with_bans(contexts: Contexts, weights: jax.Array, num_zeros: int = 0) -> jax.Array:
    """Extends [..., ngrams] weights to all listed or banned n-grams, with -inf for the banned, and appends zeros."""
    num_added = len(contexts._all_ngrams) - len(contexts) + num_zeros
    weights = jnp.concatenate([weights, jnp.zeros_like(weights, shape=(*weights.shape[:-1], num_added))], axis=-1)
    if not contexts.banned:
        return weights
    is_banned = np.pad(contexts._is_banned, (0, num_zeros))
    return jnp.where(np.expand_dims(is_banned, tuple(range(weights.ndim - 1))), -jnp.inf, weights)


def path_weights(contexts: Contexts, inputs: ChainInputs, tags: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Follows [*batch, length] tags through the automaton. They are in range, or -1 under the mask.

    Returns the [*batch, length] weight of the arc at each position, and the [*batch] initial plus final weight.
    """
    tables, labels = contexts._tables.scoring, jnp.moveaxis(tags, -1, 0)
    start = varying_like(jnp.full(tags.shape[:-1], tables.start, jnp.int32), labels)
    end, steps = walk(tables, start, labels)
    arcs = jnp.moveaxis(gather(tables.arcs, steps.places), 0, -1)
    if inputs.has_weights_by_position:
        arcs += tables.sizes.arcs * lax.broadcasted_iota(jnp.int32, arcs.shape, arcs.ndim - 1)
    of_arcs = gather_per_sequence(lax.collapse(inputs.weights, 0, 2), arcs)
    return jnp.where(tags < 0, 0, of_arcs), inputs.initial[tables.start] + gather_per_sequence(inputs.final, end)


def _at_ends(ngrams: jax.Array, mask: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Takes [length or 1, ngrams, *batch or 1s] weights at each sentence's first and last unmasked position."""
    if ngrams.shape[0] == 1:
        return ngrams, ngrams
    first = jnp.argmax(mask, axis=0)
    last = mask.shape[0] - 1 - jnp.argmax(mask[::-1], axis=0)
    return jnp.take_along_axis(ngrams, first[None, None], axis=0), jnp.take_along_axis(ngrams, last[None, None], axis=0)


def _sum_ngrams(contexts: Contexts, ngrams: jax.Array, table: Ints) -> jax.Array:
    """Sums the weights that each column of a table of n-grams names.

    Args:
        contexts: the n-grams.
        ngrams: [length or 1, ngrams + 1, *batch or 1s] their weights, and a last 0 that stands for none.
        table: [orders, columns].

    Returns:
        [length or 1, columns, *batch or 1s].
    """
    if (table >= len(contexts)).all():  # Only bans and zeros, which the compiler then folds away.
        sums = np.where(np.append(contexts._is_banned, [False])[table].any(axis=0), -np.inf, 0).astype(ngrams.dtype)
        return jnp.asarray(np.expand_dims(sums, (0, *range(2, ngrams.ndim))))
    none = ngrams.shape[1] - 1
    position_starts = ngrams.shape[1] * jnp.arange(ngrams.shape[0], dtype=jnp.int32)[:, None]

    def weights_of(row: Ints) -> jax.Array:
        if (np.diff(row) == 1).all():  # A slice is cheaper than a gather, and so is its gradient.
            return ngrams[:, row[0] : row[-1] + 1]
        return gather(lax.collapse(ngrams, 0, 2), position_starts + row[None])

    return functools.reduce(jnp.add, [weights_of(row) for row in table if (row != none).any()])
