"""One step of a beam search, and the way back from its end. Automata and chains share them.

A hypothesis is a path so far. After a backward pass, the value of each way to go on from it is known exactly. If that
is the best completion's score, a beam of k hypotheses finds the k best paths. If it is the sum of the completions,
choosing in proportion to it draws an exact sample.
"""

from __future__ import annotations

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import Index, varying_like

_Items = TypeVar("_Items")


def choose(scores: jax.Array, options: jax.Array, key: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """Chooses the next beam. Returns, for each new hypothesis, the one that it continues and the option that it takes.

    Args:
        scores: [..., beam] the log score of each hypothesis.
        options: [..., beam, options] the log value of all that can follow each option.
        key: None keeps the best options of the whole beam. With a key, each hypothesis draws one of its own.
    """
    beam_size = scores.shape[-1]
    itself = lax.broadcasted_iota(jnp.int32, scores.shape, scores.ndim - 1)
    if key is not None:
        return itself, jax.random.categorical(key, options).astype(jnp.int32)
    if beam_size == 1:
        return itself, jnp.argmax(options, axis=-1).astype(jnp.int32)
    _, best = lax.top_k(lax.collapse(scores[..., None] + options, -2), beam_size)
    return jnp.divmod(best, options.shape[-1])


def trace_back(parents: jax.Array, items: _Items) -> _Items:
    """Collects the items that each hypothesis of the last beam has taken on its way.

    Args:
        parents: [steps, ..., beam] the hypothesis that each continues.
        items: a pytree of arrays of that shape, with what each took at that step.
    """
    if parents.shape[-1] == 1:
        return items

    def step(ancestors: jax.Array, current: tuple[jax.Array, _Items]) -> tuple[jax.Array, _Items]:
        return jax.tree.map(lambda x: jnp.take_along_axis(x, ancestors, axis=-1), current)

    last_beam = lax.broadcasted_iota(parents.dtype, parents.shape[1:], parents.ndim - 2)
    _, taken = lax.scan(step, varying_like(last_beam, parents), (parents, items), reverse=True)
    return taken


def fold_in(key: jax.Array | None, step: Index) -> jax.Array | None:
    """Derives the key of one step, if the search has a key."""
    return None if key is None else jax.random.fold_in(key, step)


def packed_left(is_kept: jax.Array, items: jax.Array) -> jax.Array:
    """Moves the kept integers to the start of the last axis, in order, and fills the rest with -1."""
    if items.ndim > 1:
        return jax.vmap(packed_left)(is_kept, items)
    indices = jnp.where(is_kept, jnp.cumsum(is_kept) - 1, items.shape[0])
    return jnp.full_like(items, -1).at[indices].set(items, mode="drop")
