"""Pads batches to a few shapes outside `jit`, so that calls of any length and batch size share their compilations."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax

from jfail._base.resize import is_staging, resized
from jfail._base.values import Array, Value

# Small batches are padded coarsely: to these sizes, times a power of 4. "Small" is counted in the numbers that the
# computation holds, and reaches further if it skips the padding.
_LEAST_BATCH, _LEAST_LENGTH = 32, 64
_MOST_IF_COARSE, _MOST_IF_COARSE_AND_SKIPPED = 1 << 18, 1 << 23
# Larger ones are padded to powers of 2, up to this many numbers. Beyond it, they grow by at most a quarter.
_MOST_IF_DOUBLED = 1 << 26


class Padding(NamedTuple):
    """The [*batch, length] shape that a caller gave, and the one to compute in. Only the last two axes may differ."""

    given: tuple[int, ...]
    padded: tuple[int, ...]

    @classmethod
    def of(cls, mask: Array, arrays: object, numbers: int, *, skips_padding: bool) -> Padding:
        """Chooses the shape, which has at least one position.

        Inside `jit` the caller has chosen the shape, and a sharded batch must keep its own.

        Args:
            mask: [*batch, length].
            arrays: a pytree of the others that will be padded.
            numbers: about how many the computation holds for each position of each sequence.
            skips_padding: whether a CPU skips masked positions in this computation.
        """
        *batch, length = shape = mask.shape
        is_sharded = any(not jax.typeof(x).sharding.mesh.empty for x in jax.tree.leaves((mask, arrays)))
        if is_staging() or is_sharded:
            return cls(shape, (*batch, 1) if length == 0 else shape)
        return cls.shared(shape, numbers, skips_padding=skips_padding)

    @classmethod
    def shared(cls, shape: tuple[int, ...], numbers: int, *, skips_padding: bool) -> Padding:
        """Rounds a [*batch, length] shape up to one of the few that calls share."""
        *batch, length = shape

        def rounded(round_batch: Callable[[int], int], round_length: Callable[[int], int]) -> tuple[int, ...]:
            last_batch_axis = [size if size == 1 else round_batch(size) for size in batch[-1:]]
            return (*batch[:-1], *last_batch_axis, round_length(max(length, 1)))

        is_skipped = skips_padding and jax.default_backend() == "cpu"
        coarse = rounded(lambda size: _coarse(size, _LEAST_BATCH), lambda size: _coarse(size, _LEAST_LENGTH))
        if math.prod(coarse) * numbers <= (_MOST_IF_COARSE_AND_SKIPPED if is_skipped else _MOST_IF_COARSE):
            return cls(shape, coarse)
        doubled = rounded(power_of_two, power_of_two)
        if math.prod(doubled) * numbers <= _MOST_IF_DOUBLED:
            return cls(shape, doubled)
        return cls(shape, rounded(round_up_finely, round_up_finely))

    def added(self, arrays: Value, axis: int = 0, fill: int = 0) -> Value:
        """Pads arrays whose axes from `axis` on are [*batch, length, ...]."""
        return _with_sizes(arrays, axis, self.given, self.padded, fill)

    def added_to_shared(self, array: jax.Array) -> jax.Array:
        """Does `added` for an array whose axes of size 1 are broadcast, and so stay as they are."""
        sizes = [1 if size == 1 else new for size, new in zip(array.shape, self.padded)]
        return resized(array, (*sizes, *array.shape[len(sizes) :]))

    def added_to_batch(self, arrays: Value, axis: int = 0, fill: int = 0) -> Value:
        """Does `added` for [*batch, ...] axes."""
        return _with_sizes(arrays, axis, self.given[:-1], self.padded[:-1], fill)

    def removed(self, arrays: Value, axis: int = 0) -> Value:
        """Undoes `added`."""
        return _with_sizes(arrays, axis, self.padded, self.given)

    def removed_from_batch(self, arrays: Value, axis: int = 0) -> Value:
        """Undoes `added_to_batch`."""
        return _with_sizes(arrays, axis, self.padded[:-1], self.given[:-1])


def padded_text_length(length: int, num_frames: int) -> int:
    """Rounds up the length of CTC's texts. A quarter of the frames fits most, so it seldom adds a compilation."""
    return power_of_two(max(length, min(num_frames // 4, 4 * length + 16)))


def power_of_two(size: int) -> int:
    """Rounds up to a power of two."""
    return 1 << max(size - 1, 0).bit_length()


def round_up_finely(size: int) -> int:
    """Rounds up to three significant bits, which gives four sizes to each doubling."""
    spacing = 1 << max(size.bit_length() - 3, 0)
    return -(-size // spacing) * spacing


def _coarse(size: int, least: int) -> int:
    return least if size <= least else _coarse(size, 4 * least)


def _with_sizes(arrays: Value, axis: int, old: Sequence[int], new: Sequence[int], fill: int = 0) -> Value:
    """Resizes the axes from `axis` on. One that does not have its old size is broadcast, and is left alone."""

    def change(x: jax.Array) -> jax.Array:
        sizes = [after if size == before else size for size, before, after in zip(x.shape[axis:], old, new)]
        return resized(x, (*x.shape[:axis], *sizes, *x.shape[axis + len(sizes) :]), fill)

    return arrays if old == new else jax.tree.map(change, arrays)
