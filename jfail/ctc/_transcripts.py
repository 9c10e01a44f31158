"""CTC's forward algorithm over the alignments that spell one given text, and their sum.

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


class Values(NamedTuple):
    """The forward log values of being in each gap and on each token."""

    in_gap: jax.Array
    on_token: jax.Array


class Transcript(NamedTuple):
    """Texts as the forward algorithm reads them.

    Attributes:
        labels: [*batch, length + 1] columns, padded at the end with at least one -1.
        repeats: likewise, whether each token is the one before it again, and so needs a blank first.
    """

    labels: jax.Array
    repeats: jax.Array

    @classmethod
    def of(cls, labels: jax.Array) -> Transcript:
        """Takes [*batch, length] labels that are padded only at the end."""
        labels = jnp.pad(labels, [*[(0, 0)] * (labels.ndim - 1), (0, 1)], constant_values=-1)
        return cls(labels, labels == _shifted(labels, -1))

    @property
    def lengths(self) -> jax.Array:
        """[*batch, 1] the number of tokens."""
        return (self.labels >= 0).sum(axis=-1, keepdims=True, dtype=jnp.int32)

    def start(self, like: jax.Array) -> Values:
        """Returns the values before the first frame, in the dtype of the emissions."""
        nowhere = jnp.full_like(self.labels, -jnp.inf, like.dtype)
        return varying_like(Values(in_gap=nowhere.at[..., 0].set(0), on_token=nowhere), (self, like))

    def at_end(self, values: Values) -> Values:
        """Picks the [*batch] values in the last gap and on the last token."""
        both = values.in_gap, _shifted(values.on_token, -jnp.inf)
        return Values(*(jnp.take_along_axis(x, self.lengths, axis=-1)[..., 0] for x in both))


class Frame(NamedTuple):
    """One frame against the texts.

    Attributes:
        tokens: [*batch, length + 1] their tokens' emissions, and -inf at padding.
        blank: [*batch, 1] the blank's.
        is_present: [*batch, 1] the mask.
    """

    tokens: jax.Array
    blank: jax.Array
    is_present: jax.Array


class Notes(NamedTuple):
    """What the forward algorithm notes at a frame. The compiler drops the fields that the caller does not use.

    Attributes:
        subtracted: [*batch] the largest value, which was taken off all of them.
        left_previous_token: [*batch, length + 1] by how much token i - 1 beat gap i, before this frame.
        entered_token: likewise, by how much entering token i beats staying on it. Both are NaN if neither can be.
    """

    subtracted: jax.Array
    left_previous_token: jax.Array
    entered_token: jax.Array


def forward_step(
    plus: Callable[[jax.Array, jax.Array], jax.Array], text: Transcript, values: Values, frame: Frame
) -> tuple[Values, Notes]:
    """Takes one frame. `plus` is the sum or the maximum of log values."""
    on_previous_token = _shifted(values.on_token, -jnp.inf)
    before_token = plus(values.in_gap, on_previous_token)
    entering = jnp.where(text.repeats, values.in_gap, before_token)
    new = Values(in_gap=before_token + frame.blank, on_token=plus(values.on_token, entering) + frame.tokens)
    largest = jnp.where(frame.is_present, finite_max(jnp.maximum(*new), -1)[..., None], 0)
    notes = Notes(largest[..., 0], on_previous_token - values.in_gap, entering - values.on_token)
    return jax.tree.map(lambda x, old: jnp.where(frame.is_present, x - largest, old), new, values), notes


def sum_of_alignments(
    text: Transcript, emissions: jax.Array, offsets: jax.Array, mask: jax.Array, blank: int
) -> tuple[jax.Array, jax.Array]:
    """Sums over [*batch, frames, columns] emissions, less each frame's [*batch, frames] offset.

    It returns the log of the sum in parts: [frames, *batch], and a [*batch] rest that is -inf if there is none.
    """
    # All frames are read at once, so that the gradient is one scatter.
    columns = jnp.where(text.labels < 0, blank, text.labels)[..., None, :]
    return scanned(text, jnp.take_along_axis(emissions, columns, axis=-1, mode="clip") - offsets[..., None], mask)


def scanned(text: Transcript, read: jax.Array, mask: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Does that on [*batch, frames, length + 1] emissions of the text's tokens, with the blank's at its padding."""
    read = jnp.moveaxis(jnp.where(mask[..., None], read, 0), -2, 0)
    tokens = jnp.where((text.labels < 0)[None], -jnp.inf, read)
    frames = Frame(tokens, read[..., -1:], jnp.moveaxis(mask, -1, 0)[..., None])
    last, notes = lax.scan(lambda values, frame: forward_step(Log.plus, text, values, frame), text.start(read), frames)
    return notes.subtracted, Log.plus(*text.at_end(last))


def _shifted(values: jax.Array, first: float) -> jax.Array:
    """Moves the last axis on by one, and puts `first` at its start."""
    return lax.pad(values, jnp.array(first, values.dtype), [*[(0, 0, 0)] * (values.ndim - 1), (1, -1, 0)])
