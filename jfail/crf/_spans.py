"""The probability of a span: the sum over the sequences that have it, less log Z."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfail._base.arrays import Flags
from jfail._base.errors import JfailError
from jfail._base.logs import at_least_zero
from jfail._base.names import by_number
from jfail._base.values import nan_with_gradient_unless
from jfail.crf._schemes import span_roles
from jfail.crf._sentences import Sentences, log_partition


def continuations(names: Iterable[str] | None, num_tags: int) -> Flags:
    """Returns [tags, tags]: whether the second tag makes the first one's entity longer. With no names, none does."""
    if names is None:
        return np.zeros((num_tags, num_tags), bool)
    listed = list(by_number(names) or ())
    if len(listed) != num_tags or not all(isinstance(name, str) for name in listed):
        raise JfailError(f"`names` is {names!r:.80}. List the names of the {num_tags} tags in order.")
    roles = [*map(span_roles(listed).__getitem__, listed)]
    return np.array([[a[0] in "BI" and b[0] in "IE" and a[1] == b[1] for b in roles] for a in roles])


@jax.jit
def span_log_prob(
    sentences: Sentences, tags: jax.Array, starts: jax.Array, ends: jax.Array, continues: jax.Array
) -> jax.Array:
    """Returns [*batch, spans] from `starts` and `ends` of that shape. `continues` is from `continuations`."""
    log_z, mask, num_tags = log_partition(sentences), sentences.mask, len(continues)
    positions = lax.broadcasted_iota(jnp.int32, mask.shape, mask.ndim - 1)
    is_own_tag = jax.nn.one_hot(tags, num_tags, dtype=bool)

    def tag_at(is_there: jax.Array) -> jax.Array:
        return (is_own_tag & is_there[..., None]).any(axis=-2)

    def first_of(flags: jax.Array, *, reverse: bool = False) -> jax.Array:
        return flags & (lax.cumsum(flags.astype(jnp.int32), flags.ndim - 1, reverse=reverse) == 1)

    def of_one_span(span: tuple[jax.Array, jax.Array]) -> jax.Array:
        is_before, is_after = positions < span[0][..., None], positions >= span[1][..., None]
        inside = mask & ~is_before & ~is_after
        leads_in, goes_on = tag_at(first_of(inside)) @ continues.T, tag_at(first_of(inside, reverse=True)) @ continues
        is_banned = (
            (inside[..., None] & ~is_own_tag)
            | (first_of(mask & is_before, reverse=True)[..., None] & leads_in[..., None, :])
            | (first_of(mask & is_after)[..., None] & goes_on[..., None, :])
        )
        part = log_partition(dataclasses.replace(sentences, scores=jnp.where(is_banned, -jnp.inf, sentences.scores)))
        result = jnp.where(part == -jnp.inf, -jnp.inf, -at_least_zero(log_z - part))
        return nan_with_gradient_unless((is_own_tag.any(axis=-1) | ~inside).all(axis=-1), result)

    return jnp.moveaxis(lax.map(of_one_span, (jnp.moveaxis(starts, -1, 0), jnp.moveaxis(ends, -1, 0))), 0, -1)
