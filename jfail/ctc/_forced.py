"""Forced alignment: the best of the alignments that spell one given text, without a table of frames × tokens.

The frames are cut into segments. A first pass keeps only the values at the start of each. The way back then runs each
segment again, noting its choices. An alignment passes at most one token a frame, so that second run needs only a window
of the text as long as the segment. Nothing is pruned, and memory grows as (frames × tokens) ** (2 / 3).

A *node* is where an alignment stands: node 2i is gap i, and node 2i + 1 is token i.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import gather, read_row, read_rows
from jfail.ctc._transcripts import Frame, Notes, Transcript, Values, forward_step

_SYMBOLIC_SEGMENT = 256  # For an exported function, whose sizes are not known.


class _Segment(NamedTuple):
    """Consecutive frames: [frames, columns] emissions and their [frames] mask."""

    emissions: jax.Array
    mask: jax.Array


def best_alignment(text: Transcript, emissions: jax.Array, mask: jax.Array, blank: int) -> jax.Array:
    """Returns [*batch, frames] columns. They are -1 under the mask, and throughout if the text does not fit."""
    if mask.ndim > 1:
        return jax.vmap(functools.partial(best_alignment, blank=blank))(text, emissions, mask)
    segments = _in_segments(emissions, mask, _segment_length(mask.shape[0] * text.labels.shape[0]))

    def run_segment(values: Values, segment: _Segment) -> tuple[Values, Values]:
        return _forward(text, blank, values, segment)[0], values

    last, before_each = lax.scan(run_segment, text.start(emissions), segments)
    end = text.at_end(last)
    last_place = 2 * text.lengths[0] - (end.on_token > end.in_gap).astype(jnp.int32)
    _, columns = lax.scan(
        functools.partial(_trace_back, text, blank), last_place, (before_each, segments), reverse=True
    )
    return jnp.where(jnp.maximum(*end) > -jnp.inf, columns.ravel()[: mask.shape[0]], -1)


def _segment_length(num_cells: object) -> int:
    """Balances the values kept for all segments against the choices noted in one."""
    return math.ceil(num_cells ** (1 / 3)) if isinstance(num_cells, int) else _SYMBOLIC_SEGMENT


def _in_segments(emissions: jax.Array, mask: jax.Array, length: int) -> _Segment:
    """Pads the frames, and gives them a leading axis of segments."""
    count = (mask.shape[0] + length - 1) // length

    def cut(x: jax.Array) -> jax.Array:
        widths = [(0, count * length - x.shape[0], 0), *[(0, 0, 0)] * (x.ndim - 1)]
        return lax.pad(x, jnp.zeros((), x.dtype), widths).reshape(count, length, *x.shape[1:])

    return _Segment(cut(emissions), cut(mask))


def _forward(text: Transcript, blank: int, values: Values, segment: _Segment) -> tuple[Values, Notes]:
    def step(values: Values, row: _Segment) -> tuple[Values, Notes]:
        tokens = jnp.where(text.labels < 0, -jnp.inf, gather(row.emissions, text.labels.clip(0)))
        frame = Frame(tokens, row.emissions[blank, None], row.mask[None])
        values, notes = forward_step(jnp.maximum, text, values, frame)
        return values, jax.tree.map(lambda margin: margin > 0, notes)  # Flags take less room.

    return lax.scan(step, values, segment)


def _trace_back(
    text: Transcript, blank: int, last_place: jax.Array, kept: tuple[Values, _Segment]
) -> tuple[jax.Array, jax.Array]:
    """Follows the best alignment back through a segment. Returns its place before the segment, and its columns."""
    values, segment = kept
    width = jax.core.min_dim(segment.mask.shape[0] + 1, text.labels.shape[0])
    first = jnp.clip(last_place // 2 + 1 - width, 0, text.labels.shape[0] - width)
    window, values = read_rows((text, values), first, width)
    _, notes = _forward(window, blank, values, segment)

    def step_back(node: jax.Array, frame: tuple[Notes, jax.Array]) -> tuple[jax.Array, jax.Array]:
        note, is_present = frame
        (label, repeats), left_previous_token, entered_token = read_row(
            (window, note.left_previous_token, note.entered_token), node // 2 - first
        )
        is_token, skipped_gap = node % 2 == 1, left_previous_token & ~repeats
        nodes_back = jnp.where(is_token, entered_token * (1 + skipped_gap), left_previous_token)
        column = jnp.where(is_present, jnp.where(is_token, label, blank), -1)
        return node - (nodes_back * is_present).astype(node.dtype), column

    return lax.scan(step_back, last_place, (notes, segment.mask), reverse=True)
