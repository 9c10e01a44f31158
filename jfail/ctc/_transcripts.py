"""The alignments that spell one given text: their sum, and the best of them.

Every alignment of a text has the same score under the model, so only the emissions count here. After each frame, an
alignment is on the text's token i or in the *gap* before it, and the last gap follows the text.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.logs import finite_max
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
        """Reads the emissions of labels that are padded only at the end, less each frame's [*batch, frames] offset."""
        labels = jnp.pad(labels, [*[(0, 0)] * (labels.ndim - 1), (0, 1)], constant_values=-1)
        columns = jnp.where(labels < 0, blank, labels)[..., None, :]
        read = jnp.take_along_axis(emissions, columns, axis=-1, mode="clip") - offsets[..., None]
        read = jnp.moveaxis(jnp.where(mask[..., None], read, 0), -2, 0)
        tokens = jnp.where((labels < 0)[None], -jnp.inf, read)
        return cls(labels, tokens, read[..., -1:], jnp.moveaxis(mask, -1, 0)[..., None])

    @property
    def lengths(self) -> jax.Array:
        """[*batch, 1] the number of tokens."""
        return (self.labels >= 0).sum(axis=-1, keepdims=True, dtype=jnp.int32)

    @property
    def repeats(self) -> jax.Array:
        """[*batch, length + 1] whether each token is the one before it again, and so needs a blank first."""
        return self.labels == _shifted(self.labels, -1)


def sum_of_alignments(text: Transcript) -> tuple[jax.Array, jax.Array]:
    """Returns the log of the sum in parts: [frames, *batch], and a [*batch] rest that is -inf if there is none."""
    end, notes = _forward(text, Log.plus)
    return notes.subtracted, Log.plus(end.in_gap, end.on_token)


def best_alignment(text: Transcript, blank: int) -> jax.Array:
    """Returns [*batch, frames] columns. They are -1 under the mask, and throughout if the text does not fit."""
    end, notes = _forward(lax.stop_gradient(text), jnp.maximum)
    repeats = text.repeats

    def step_back(place: jax.Array, frame: tuple[_Notes, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Place 2i is gap i, and place 2i + 1 is token i."""
        note, is_present = frame

        def here(values: jax.Array) -> jax.Array:
            return jnp.take_along_axis(values, place // 2, axis=-1, mode="clip")

        is_token, left_previous_token = place % 2 == 1, here(note.left_previous_token)
        skipped_gap = left_previous_token & ~here(repeats)
        places_back = jnp.where(is_token, here(note.entered_token) * (1 + skipped_gap), left_previous_token)
        column = jnp.where(is_present, jnp.where(is_token, here(text.labels), blank), -1)
        return place - (places_back * is_present).astype(place.dtype), column

    last_place = 2 * text.lengths - (end.on_token > end.in_gap)[..., None].astype(jnp.int32)
    _, columns = lax.scan(step_back, last_place, (notes, text.mask), reverse=True)
    fits = jnp.maximum(end.in_gap, end.on_token) > -jnp.inf
    return jnp.where(fits[..., None], jnp.moveaxis(columns[..., 0], 0, -1), -1)


class _Values(NamedTuple):
    """The forward log values of being in each gap and on each token."""

    in_gap: jax.Array
    on_token: jax.Array


class _Notes(NamedTuple):
    """What the forward pass notes at each frame. The compiler drops the fields that the caller does not use.

    Attributes:
        subtracted: [*batch] the largest value, which was taken off all of them.
        left_previous_token: [*batch, length + 1] whether token i - 1 was better than gap i, before this frame.
        entered_token: likewise, whether entering token i is better than staying on it.
    """

    subtracted: jax.Array
    left_previous_token: jax.Array
    entered_token: jax.Array


def _forward(text: Transcript, plus: Callable[[jax.Array, jax.Array], jax.Array]) -> tuple[_Values, _Notes]:
    """Runs CTC's forward algorithm. Returns the [*batch] values in the last gap and on the last token, and notes."""
    repeats = text.repeats

    def step(values: _Values, frame: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[_Values, _Notes]:
        tokens, blanks, is_present = frame
        on_previous_token = _shifted(values.on_token, -jnp.inf)
        before_token = plus(values.in_gap, on_previous_token)
        entering = jnp.where(repeats, values.in_gap, before_token)
        new = _Values(in_gap=before_token + blanks, on_token=plus(values.on_token, entering) + tokens)
        largest = jnp.where(is_present, finite_max(jnp.maximum(*new), -1)[..., None], 0)
        notes = _Notes(largest[..., 0], on_previous_token > values.in_gap, entering > values.on_token)
        return jax.tree.map(lambda x, old: jnp.where(is_present, x - largest, old), new, values), notes

    def at_end(values: jax.Array) -> jax.Array:
        return jnp.take_along_axis(values, text.lengths, axis=-1)[..., 0]

    nowhere = jnp.full_like(text.labels, -jnp.inf, text.tokens.dtype)
    start = varying_like(_Values(in_gap=nowhere.at[..., 0].set(0), on_token=nowhere), text)
    last, notes = lax.scan(step, start, (text.tokens, text.blanks, text.mask))
    return _Values(at_end(last.in_gap), at_end(_shifted(last.on_token, -jnp.inf))), notes


def _shifted(values: jax.Array, first: float) -> jax.Array:
    """Moves the last axis on by one, and puts `first` at its start."""
    return lax.pad(values, jnp.array(first, values.dtype), [*[(0, 0, 0)] * (values.ndim - 1), (1, -1, 0)])
