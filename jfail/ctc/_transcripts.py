"""The alignments that spell one given text: their sum, and the best of them.

Every alignment of a text has the same score under the model, so only the emissions count here. After each frame, an
alignment is on the text's token i or in the *gap* before it, and the last gap follows the text.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.logs import finite_peak
from jfail._base.values import varying_like
from jfail.semirings import Log


class Transcript(NamedTuple):
    """A batch of texts against its frames.

    Attributes:
        labels: [*batch, length + 1] columns, padded at the end with at least one -1.
        tokens: [frames, *batch, length + 1] their emissions, and -inf at padding.
        blanks: [frames, *batch, 1].
        mask: [frames, *batch, 1].
    """

    labels: jax.Array
    tokens: jax.Array
    blanks: jax.Array
    mask: jax.Array

    @classmethod
    def of(cls, labels: jax.Array, emissions: jax.Array, offsets: jax.Array, mask: jax.Array, blank: int) -> Transcript:
        """From labels that are padded only at the end. Each frame's emissions lose its [*batch, frames] offset."""
        labels = jnp.pad(labels, [*[(0, 0)] * (labels.ndim - 1), (0, 1)], constant_values=-1)
        columns = jnp.where(labels < 0, blank, labels)[..., None, :]
        read = jnp.take_along_axis(emissions, columns, axis=-1, mode="clip") - offsets[..., None]
        read = jnp.moveaxis(jnp.where(mask[..., None], read, 0), -2, 0)
        tokens = jnp.where((labels < 0)[None], -jnp.inf, read)
        return cls(labels, tokens, read[..., -1:], jnp.moveaxis(mask, -1, 0)[..., None])

    @property
    def lengths(self) -> jax.Array:
        """[*batch, 1]."""
        return (self.labels >= 0).sum(axis=-1, keepdims=True, dtype=jnp.int32)

    @property
    def repeats(self) -> jax.Array:
        return self.labels == _shifted(self.labels, -1)


def _shifted(values: jax.Array, first: Any) -> jax.Array:
    return lax.pad(values, jnp.array(first, values.dtype), [*[(0, 0, 0)] * (values.ndim - 1), (1, -1, 0)])


def _scan(text: Transcript, plus: Callable[..., Any], record: Callable[..., Any]) -> tuple[jax.Array, jax.Array, Any]:
    """The values in the last gap and on the last token, and what is recorded at each frame."""
    repeats = text.repeats

    def step(carry: tuple[jax.Array, jax.Array], current: Any) -> tuple[Any, Any]:
        (in_gap, on_token), (tokens, blanks, present) = carry, current
        previous = _shifted(on_token, -jnp.inf)
        either = plus(in_gap, previous)
        entering = jnp.where(repeats, in_gap, either)
        new = either + blanks, plus(on_token, entering) + tokens
        peak = jnp.where(present, finite_peak(jnp.maximum(*new), -1)[..., None], 0)
        carry = jax.tree.map(lambda x, old: jnp.where(present, x - peak, old), new, carry)
        return carry, record(peak[..., 0], previous > in_gap, entering > on_token)

    nothing = jnp.full_like(text.labels, -jnp.inf, text.tokens.dtype)
    start = varying_like((nothing.at[..., 0].set(0), nothing), text)
    (in_gap, on_token), recorded = lax.scan(step, start, text[1:])
    ends = (jnp.take_along_axis(x, text.lengths, axis=-1)[..., 0] for x in (in_gap, _shifted(on_token, -jnp.inf)))
    return next(ends), next(ends), recorded


def summed(text: Transcript) -> tuple[jax.Array, jax.Array]:
    """The log of the sum, as [frames, *batch] shares and a [*batch] rest, which is -inf if the text does not fit."""
    in_gap, on_token, shares = _scan(text, Log.plus, lambda peak, *_: peak)
    return shares, Log.plus(in_gap, on_token)


def best(text: Transcript, blank: int) -> jax.Array:
    """[*batch, frames] columns; -1 under the mask, and throughout if the text does not fit."""
    in_gap, on_token, choices = _scan(lax.stop_gradient(text), jnp.maximum, lambda _, *choices: choices)
    repeats = text.repeats

    def step(place: jax.Array, current: Any) -> tuple[jax.Array, jax.Array]:
        """An even place is a gap, and an odd one a token."""
        (*flags, present), is_token = current, place % 2 == 1
        label, repeat, from_previous, entered = (
            jnp.take_along_axis(x, place // 2, axis=-1, mode="clip") for x in (text.labels, repeats, *flags)
        )
        back = jnp.where(is_token, entered * (1 + (from_previous & ~repeat)), from_previous)
        return place - (back * present).astype(place.dtype), jnp.where(present, jnp.where(is_token, label, blank), -1)

    end = 2 * text.lengths - (on_token > in_gap)[..., None].astype(jnp.int32)
    columns = lax.scan(step, end, (*choices, text.mask), reverse=True)[1][..., 0]
    return jnp.where((jnp.maximum(in_gap, on_token) > -jnp.inf)[..., None], jnp.moveaxis(columns, 0, -1), -1)
