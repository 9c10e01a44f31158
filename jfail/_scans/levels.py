"""Takes a circuit a level at a time, for an accelerator, which pays for each step and hardly for its width."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jfail._base.values import Index, Value, concatenate, read_row, read_rows, select, write_rows
from jfail._scans.blocks import Blocks, WeightedBlocks
from jfail._scans.repeat import repeat_while
from jfail._scans.targets import at_most

# Up to this many levels, each gets code of its own, as wide as it is.
_MOST_UNROLLED_LEVELS = 64
# Otherwise all steps share one window. It spans at most this many blocks, and this many numbers.
_WINDOW_BLOCKS, _WINDOW_NUMBERS = 256, 1 << 18


class Window(NamedTuple):
    """Consecutive blocks that are computed at once.

    Attributes:
        first: the first block.
        size: the number of blocks.
        in_level: [nodes] which of their nodes belong to the level in hand, or None if all do.
    """

    first: Index
    size: int
    in_level: jax.Array | None = None


def batch_size(values: Value) -> int:
    """Counts the numbers in one row of the widest leaf."""
    return functools.reduce(jax.core.max_dim, [math.prod(x.shape[1:]) for x in jax.tree.leaves(values)])


def fill_levels(circuit: WeightedBlocks, values: Value, compute: Callable[[Value, Index, int], Value]) -> Value:
    """Writes `compute(values, first block, number of blocks)` to those blocks' slots, level by level."""
    if levels := _unrolled_levels(circuit.blocks):
        # One kernel cannot write to an array that it gathers from, so two copies of the buffer take turns. Each level
        # reads one copy and writes the other, together with the level before it, which that copy lacks.
        source, destination, previous = values, values, Window(levels[0].first, 0)
        for level in levels:
            lacking = circuit.read_nodes(source, previous.first, previous.size)
            new = concatenate([lacking, compute(source, level.first, level.size)])
            source, destination = write_rows(destination, circuit.first_slot(previous.first), new), source
            previous = level
        return source

    def fill_window(window: Window, values: Value) -> Value:
        assert window.in_level is not None
        old = circuit.read_nodes(values, window.first, window.size)
        new = select(window.in_level, compute(values, window.first, window.size), old)
        return write_rows(values, circuit.first_slot(window.first), new)

    return for_each_level(circuit.blocks, fill_window, values)


def for_each_level(
    blocks: Blocks, step: Callable[[Window, Value], Value], values: Value, *, reverse: bool = False
) -> Value:
    """Applies `step(window, values)` to windows that cover the blocks in order. A wide level takes several."""
    if unrolled := _unrolled_levels(blocks):
        for window in reversed(unrolled) if reverse else unrolled:
            values = step(window, values)
        return values

    num_blocks, _, width = blocks.reads.shape
    numbers = batch_size(values)
    fitting = _WINDOW_NUMBERS // (width * max(numbers, 1)) if at_most(numbers, _WINDOW_NUMBERS) else 1
    size = max(1, min(num_blocks, _WINDOW_BLOCKS, fitting))
    levels = jnp.arange(num_blocks, dtype=jnp.int32) if blocks.levels is None else blocks.levels

    def advance(progress: _Progress) -> _Progress:
        next_block = blocks.length - 1 - progress.blocks_done if reverse else progress.blocks_done
        first = jnp.clip(next_block + 1 - size if reverse else next_block, 0, num_blocks - size)
        numbers = first + jnp.arange(size, dtype=jnp.int32)
        is_to_do = numbers <= next_block if reverse else (numbers >= next_block) & (numbers < blocks.length)
        level = read_row(levels, jnp.clip(next_block, 0, num_blocks - 1))
        in_level = is_to_do & (read_rows(levels, first, size) == level)
        values = step(Window(first, size, jnp.repeat(in_level, width)), progress.values)
        return _Progress(progress.blocks_done + in_level.sum(dtype=progress.blocks_done.dtype), values)

    start = _Progress(jnp.zeros_like(blocks.length), values)
    return repeat_while(lambda x: x.blocks_done < blocks.length, advance, start, at_most=num_blocks).values


class _Progress(NamedTuple):
    blocks_done: jax.Array
    values: Value


def _unrolled_levels(blocks: Blocks) -> list[Window]:
    """Lists a window for each level, if they are known while tracing and are few enough. Otherwise lists none."""
    if not blocks.level_bounds or len(blocks.level_bounds) > _MOST_UNROLLED_LEVELS:
        return []
    return [Window(first, end - first) for first, end in itertools.pairwise(blocks.level_bounds)]
