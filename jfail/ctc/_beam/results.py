"""From the search's best alignment to words and their frames."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jfail._base.values import gather
from jfail.ctc._beam.lexicon import NO_WORD, Lexicon
from jfail.ctc._beam.search import Best
from jfail.paths import packed_left


class Decoded(NamedTuple):
    """What `BeamDecoder.decode` found. Its `spell` gives the words as text.

    Attributes:
        words: [*batch, frames] indices into the decoder's `symbols`, padded with -1. A word that was spelt outside
            the vocabulary is -2.
        starts: [*batch, frames] each word's first frame, padded with -1.
        ends: [*batch, frames] the frame after its last token.
        alignment: [*batch, frames] columns; -1 where masked.
        score: [*batch] that alignment's, which is not normalised. It is -inf, and the rest -1, if none was found.
    """

    words: jax.Array
    starts: jax.Array
    ends: jax.Array
    alignment: jax.Array
    score: jax.Array


def decoded_of(best: Best, lexicon: Lexicon) -> Decoded:
    """Lists one sequence's words. A word's frames run from its first letter to its last."""
    num_frames, is_found = len(best.columns), best.score > -jnp.inf
    columns, finishes = jnp.where(is_found, best.columns, -1), is_found & (best.words != NO_WORD)
    frames = jnp.arange(num_frames, dtype=jnp.int32)
    has_letters = (columns >= 0) & (gather(lexicon.token_lengths, columns.clip(0)) > 0)
    word_of_frame = jnp.where(has_letters, jnp.cumsum(finishes[:-1]), num_frames)  # The others are dropped.
    starts = jax.ops.segment_min(frames, word_of_frame, num_frames)
    ends = jax.ops.segment_max(frames + 1, word_of_frame, num_frames)
    is_word = frames < finishes.sum()
    return Decoded(
        words=packed_left(finishes, best.words)[:num_frames],
        starts=jnp.where(is_word, starts, -1),
        ends=jnp.where(is_word, ends, -1),
        alignment=columns,
        score=best.score,
    )
