"""Cuts a circuit's blocks into the steps that suit a target: one block for a CPU, one level for an accelerator."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jfail._base.values import read_row, read_rows
from jfail._scans.loop import Arrays
from jfail._scans.targets import at_most, scan_rounds
from jfail.scheduling._schedules import Blocks

# Up to this many levels, each gets code of its own, as wide as it is.
_UNROLLED = 64
# Otherwise all steps share one window. It spans at most this many blocks, and this many nodes times lanes.
_WINDOW_BLOCKS, _WINDOW_NUMBERS = 256, 1 << 18


class Span(NamedTuple):
    """Consecutive blocks that are computed at once. Only the `live` nodes count; None means all.

    A `size` of None is a CPU's single block.
    """

    first: Any
    size: int | None = None
    live: Any = None


def static_levels(blocks: Blocks) -> list[Span]:
    """A span for each level, if they are known while tracing and few enough to get code of their own."""
    if not blocks.bounds or len(blocks.bounds) > _UNROLLED:
        return []
    return [Span(first, end - first) for first, end in itertools.pairwise(blocks.bounds)]


def scan_levels(
    step: Callable[[Span, Arrays], Arrays], carry: Arrays, blocks: Blocks, lanes: Any, *, reverse: bool = False
) -> Arrays:
    """Applies `step` to spans that cover the blocks in order, and whose live nodes lie in one level."""
    if spans := static_levels(blocks):
        for span in spans[:: -1 if reverse else 1]:
            carry = step(span, carry)
        return carry

    room, _, width = blocks.reads.shape
    fitting = _WINDOW_NUMBERS // (width * max(lanes, 1)) if at_most(lanes, _WINDOW_NUMBERS) else 1
    size = max(1, min(room, _WINDOW_BLOCKS, fitting))
    levels = jnp.arange(room, dtype=jnp.int32) if blocks.levels is None else blocks.levels

    def advance(state: tuple[jax.Array, Arrays]) -> tuple[jax.Array, Arrays]:
        done, carry = state
        at = blocks.length - 1 - done if reverse else done
        first = (at + 1 - size if reverse else at).clip(0, room - size)
        window = first + jnp.arange(size, dtype=jnp.int32)
        ahead = window <= at if reverse else (window >= at) & (window < blocks.length)
        live = ahead & (read_rows(levels, first, size) == read_row(levels, at.clip(0, room - 1)))
        return done + live.sum(dtype=done.dtype), step(Span(first, size, jnp.repeat(live, width)), carry)

    return scan_rounds(advance, (jnp.zeros_like(blocks.length), carry), lambda x: x[0] < blocks.length, room)[1]
