"""Which sequences of a batch are computed together, and over which positions.

A CPU takes them in groups of similar length, and runs each group from its first unmasked position to its last. So the
time follows the tokens and not the padding, while every shape stays static. An accelerator takes the whole batch.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import gather, read_row, read_rows
from jfail._scans.fusion import as_one_kernel
from jfail._scans.repeat import only_if
from jfail._scans.targets import Target
from jfail.chain._transitions import Transitions

LANES = 16
"""The sequences in a group: one cache line of float32, and the fewest that LLVM puts in vectors."""
# With fewer sequences than this, one at a time is faster than a group that is mostly empty.
_LEAST_GROUP = 4
# A table with at most so many continuations runs in a kernel, one sequence at a time, with its rows in vectors.
_SMALL_TABLE = 128

_Carry = TypeVar("_Carry")


class Group(NamedTuple):
    """Some sequences of a batch, one for each lane.

    Attributes:
        sequences: [lanes] their indices. The last group is filled up with repeats.
        first: the first position at which any of them is unmasked.
        length: the number of positions from there to the last such.
    """

    sequences: jax.Array
    first: jax.Array
    length: jax.Array

    def read(self, array: jax.Array, position: jax.Array | None = None) -> jax.Array:
        """Takes [rows, lanes or 1] from [sequences or 1, rows], or at a position of [sequences or 1, length, rows]."""
        if len(array) == 1:
            return (array if position is None else read_rows(array[0], position, 1)).T
        if position is None:
            return gather(array, self.sequences).T
        return gather(lax.collapse(array, 0, 2), self.sequences * array.shape[1] + position).T

    def write(self, arrays: _Carry, values: _Carry, position: jax.Array | None = None) -> _Carry:
        """Puts [lanes, rows] values where `read` would take them from, in each array of a pytree."""

        def put(lane: jax.Array, array: jax.Array, values: jax.Array) -> jax.Array:
            start, row = [read_row(self.sequences, lane)], read_rows(values, lane, 1)
            if position is not None:
                start, row = [*start, position], row[None]
            return lax.dynamic_update_slice(array, row, [*start, jnp.int32(0)], allow_negative_indices=False)

        def step(lane: jax.Array, arrays: _Carry) -> _Carry:
            return jax.tree.map(lambda array, values: put(lane, array, values), arrays, values)

        return _over_lanes(len(self.sequences), step, arrays)

    def segment(self, index: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
        """The first position and the length of one of the segments of this size that cover the group."""
        return self.first + index * size, jnp.minimum(self.length - index * size, size)


class WholeBatch(NamedTuple):
    """All the sequences and all their positions, with the methods of a `Group`. Its trip counts are static."""

    first: int
    length: int

    def read(self, array: jax.Array, position: jax.Array | None = None) -> jax.Array:
        return (array if position is None else lax.dynamic_index_in_dim(array, position, 1, keepdims=False)).T

    def write(self, arrays: _Carry, values: _Carry, position: jax.Array | None = None) -> _Carry:
        if position is None:
            return values
        return jax.tree.map(lambda array, new: lax.dynamic_update_index_in_dim(array, new, position, 1), arrays, values)

    def segment(self, index: jax.Array, size: int) -> tuple[jax.Array, int]:
        """The length must be a multiple of the size."""
        return index * size, size


AnyGroup = Group | WholeBatch


class Grouping:
    """Cuts a batch into groups, from its [sequences, length] mask.

    Attributes:
        is_whole: whether there is just one `WholeBatch`. Picking sequences could move them between devices otherwise.
        lanes: the size of a group.
        target: the one to compute a group for.
    """

    def __init__(self, mask: jax.Array, transitions: Transitions, target: Target) -> None:
        self._size, self._length = mask.shape
        self.is_whole = target.accelerator or target.partitioned or not isinstance(mask.size, int) or not mask.size
        is_table = transitions.circuit is None
        # A kernel cannot hold a matrix product.
        is_fused = target.fused and not self.is_whole and not (is_table and len(transitions.labels) > _SMALL_TABLE)
        self.target = target._replace(may_fuse=is_fused)
        if self.is_whole:
            self.lanes = self._size
        else:
            self.lanes = 1 if self._size < _LEAST_GROUP or (is_table and is_fused) else LANES
            self._firsts, self._ends = _unmasked_spans(mask)

    def for_all(self, run: Callable[[AnyGroup, _Carry], _Carry], start: Callable[[], _Carry]) -> _Carry:
        """Applies `run(group, carry)` to each group, from the carry that `start` makes."""
        if self.is_whole:
            return run(WholeBatch(0, self._length), start())
        is_sorted = self._size > self.lanes > 1
        order = jnp.argsort(self._firsts - self._ends).astype(jnp.int32) if is_sorted else None

        def step(index: jax.Array, carry: _Carry) -> _Carry:
            places = jnp.minimum(index * self.lanes + jnp.arange(self.lanes, dtype=jnp.int32), self._size - 1)
            return run(self._group(places if order is None else gather(order, places)), carry)

        return self._loop(-(-self._size // self.lanes), step, start)

    def for_each_but(
        self, skipped: jax.Array, run: Callable[[AnyGroup, _Carry], _Carry], start: Callable[[], _Carry]
    ) -> _Carry:
        """Applies `run` to each sequence by itself, unless its flag is set. A `WholeBatch` is run unless all are."""
        if self.is_whole:
            return lax.cond(skipped.all(), start, lambda: run(WholeBatch(0, self._length), start()))

        def step(sequence: jax.Array, carry: _Carry) -> _Carry:
            is_wanted = ~read_row(skipped, sequence)
            return only_if(is_wanted, lambda zero, x: run(self._group((sequence + zero)[None]), x), carry)

        return self._loop(self._size, step, start)

    def _group(self, sequences: jax.Array) -> Group:
        def widen(lane: jax.Array, span: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            first, end = read_row((self._firsts, self._ends), read_row(sequences, lane))
            return lax.min(span[0], first), lax.max(span[1], end)

        first, end = _over_lanes(len(sequences), widen, (jnp.int32(self._length), jnp.int32(0)))
        return Group(sequences, first, jnp.maximum(end - first, 0))

    def _loop(self, count: int, step: Callable[[jax.Array, _Carry], _Carry], start: Callable[[], _Carry]) -> _Carry:
        def loop(_: None, count: jax.Array) -> _Carry:
            return lax.fori_loop(jnp.int32(0), count, step, start())

        return as_one_kernel(loop, None, jnp.int32(count)) if self.target.fused else loop(None, jnp.int32(count))


def _over_lanes(lanes: int, step: Callable[[jax.Array, _Carry], _Carry], carry: _Carry) -> _Carry:
    return step(jnp.int32(0), carry) if lanes == 1 else lax.fori_loop(jnp.int32(0), jnp.int32(lanes), step, carry)


def _unmasked_spans(mask: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each sequence's first unmasked position and the one after its last; the length and 0 if it has none."""
    positions, nothing = lax.broadcasted_iota(jnp.int32, mask.shape, 1), (jnp.int32(mask.shape[1]), jnp.int32(0))
    spans = jnp.where(mask, positions, nothing[0]), jnp.where(mask, positions + 1, nothing[1])
    return lax.reduce(spans, nothing, lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1])), [1])
