"""From n-gram weights to the weights of the CRF's automaton, and to the score of given tags.

Arguments are `weights` [ngrams] or [*batch or 1s, length or 1, ngrams], `emissions` [*batch, length, tags] and `mask`
[*batch, length], with length ≥ 1. Weights under the mask are zero.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfail._base.arrays import Ints
from jfail._base.values import gather, varying_like
from jfail._chains.model import Model
from jfail.crf._contexts import Contexts
from jfail.crf._tables import Tables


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


@functools.partial(jax.jit, static_argnums=0)
def ngram_scores(
    contexts: Contexts, weights: jax.Array, mask: jax.Array, tags: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The weights of the n-grams in [*batch, length] tags that are in range, as each position's share and a rest."""
    tables, num_tags, length = contexts._tables, contexts.num_tags, mask.shape[-1]

    def framed(inner: jax.Array, before: Any, after: Any) -> jax.Array:
        edges = [jnp.broadcast_to(jnp.asarray(x, inner.dtype), (*mask.shape[:-1], 1)) for x in (before, after)]
        return jnp.concatenate([edges[0], inner, edges[1]], axis=-1)

    symbols, present = framed(tags, num_tags, num_tags + 1), framed(mask, True, True)
    index = lax.broadcasted_iota(jnp.int32, present.shape, mask.ndim - 1)
    previous = jnp.roll(lax.cummax(jnp.where(present, index, 0), axis=mask.ndim - 1), 1, axis=-1)
    weights = _padded(contexts, weights, mask)
    # START takes the weights of the first position, and END those of the last.
    last = (previous[..., -1:] - 1).clip(0)
    time = framed(index[..., :length], jnp.argmax(mask, axis=-1, keepdims=True), last).clip(0, weights.shape[-2] - 1)
    lookup = functools.reduce(
        lambda f, size: lambda w, *rest: jax.vmap(f, (None if size == 1 else 0, 0, 0))(w[0] if size == 1 else w, *rest),
        weights.shape[:-2][::-1],
        lambda w, time, ngram: w[time, ngram],
    )
    node, total = symbols + 1, jnp.zeros(present.shape, weights.dtype)
    for extensions in range(tables.longest):
        if extensions:
            node = _child(
                tables, jnp.where(index > 0, jnp.take_along_axis(node, previous, axis=-1), -1), symbols, num_tags + 2
            )
        ngram = jnp.where(present & (node >= 0), gather(tables.node_ngrams, node.clip(0)), weights.shape[-1] - 1)
        total += lookup(weights, time, ngram)
    return total[..., 1:-1], total[..., 0] + total[..., -1]


def _child(tables: Tables, node: jax.Array, symbol: jax.Array, num_symbols: int) -> jax.Array:
    """Each trie node's child on a symbol, by binary search; -1 for none, and for the node -1."""
    symbols, children = jnp.asarray(tables.symbols), jnp.asarray(tables.children)
    low, end = children[node.clip(0)], children[node.clip(0) + 1]

    def halve(done: jax.Array, low: jax.Array) -> jax.Array:
        probe = low + (1 << (rounds - 1 - done))
        return jnp.where((probe < end) & (symbols[probe] <= symbol), probe, low)

    rounds = num_symbols.bit_length()
    low = lax.fori_loop(jnp.int32(0), jnp.int32(rounds), halve, varying_like(low, symbol))
    return jnp.where((node >= 0) & (low < end) & (symbols[low] == symbol), low, -1)
