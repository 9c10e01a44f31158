"""Which sequences of a batch are computed together, and over which positions.

A CPU takes them in sub-batches of similar length, and runs each from its first unmasked position to its last. So the
time follows the tokens and not the padding, while every shape stays static. An accelerator takes the whole batch.

A batch's arrays have the sequences first. A sub-batch's have them last, as [rows, size], so that a row is one vector.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import Index, gather, read_row, read_rows
from jfail._scans.fusion import as_one_kernel
from jfail._scans.repeat import repeat, run_if
from jfail._scans.targets import Target
from jfail.chain.fast.transitions import Transitions

SUB_BATCH_SIZE = 16
"""That many float32s are one cache line, and are the fewest that LLVM puts in vectors."""
# With fewer sequences than this, one at a time is faster than a sub-batch that is mostly empty.
_FEWEST_TOGETHER = 4
# A table with at most so many continuations runs in a kernel, one sequence at a time, with its rows in vectors.
_SMALL_TABLE = 48

_Carry = TypeVar("_Carry")


class SomeSequences(NamedTuple):
    """A sub-batch on a CPU.

    Attributes:
        sequences: [size] their indices in the batch. The last sub-batch is filled up with repeats.
        first: the first position at which any of them is unmasked.
        length: the number of positions from there to the last such.
    """

    sequences: jax.Array
    first: jax.Array
    length: jax.Array

    def read(self, array: jax.Array, position: Index | None = None) -> jax.Array:
        """Takes [rows, size or 1] from [sequences or 1, rows], or at a position of [sequences or 1, length, rows]."""
        if len(array) == 1:
            return (array if position is None else read_rows(array[0], position, 1)).T
        if position is None:
            return gather(array, self.sequences).T
        return gather(lax.collapse(array, 0, 2), self.sequences * array.shape[1] + position).T

    def write(self, arrays: _Carry, values: _Carry, position: Index | None = None) -> _Carry:
        """Puts [size, rows] values where `read` would take them from, in each array of a pytree."""

        def write_one(member: jax.Array, array: jax.Array, values: jax.Array) -> jax.Array:
            sequence, row, zero = read_row(self.sequences, member), read_rows(values, member, 1), jnp.int32(0)
            if position is None:
                return lax.dynamic_update_slice(array, row, [sequence, zero], allow_negative_indices=False)
            return lax.dynamic_update_slice(array, row[None], [sequence, position, zero], allow_negative_indices=False)

        def write_member(member: jax.Array, arrays: _Carry) -> _Carry:
            return jax.tree.map(lambda array, values: write_one(member, array, values), arrays, values)

        return _for_each_member(len(self.sequences), write_member, arrays)

    def segment(self, index: jax.Array, size: int) -> tuple[jax.Array, Index]:
        """Returns the first position and the length of one of the segments of this size that cover the positions."""
        return self.first + index * size, jnp.minimum(self.length - index * size, size)


class WholeBatch(NamedTuple):
    """All the sequences and all their positions, with the methods of `SomeSequences`. Its trip counts are static."""

    first: int
    length: int

    def read(self, array: jax.Array, position: Index | None = None) -> jax.Array:
        return (array if position is None else lax.dynamic_index_in_dim(array, position, 1, keepdims=False)).T

    def write(self, arrays: _Carry, values: _Carry, position: Index | None = None) -> _Carry:
        if position is None:
            return values
        return jax.tree.map(lambda array, new: lax.dynamic_update_index_in_dim(array, new, position, 1), arrays, values)

    def segment(self, index: jax.Array, size: int) -> tuple[jax.Array, Index]:
        """The length must be a multiple of the size."""
        return index * size, size


SubBatch: TypeAlias = SomeSequences | WholeBatch


class SubBatches:
    """Cuts a batch into sub-batches, from its [sequences, length] mask.

    The loops over them take a function that makes their first carry, so that a fused kernel can make it itself.

    Attributes:
        is_whole: whether there is just one `WholeBatch`. On several devices, picking sequences could move them.
        size: the number of sequences in a sub-batch.
        target: the one to compute a sub-batch for.
    """

    def __init__(self, mask: jax.Array, transitions: Transitions, target: Target) -> None:
        self._num_sequences, self._length = mask.shape
        is_symbolic_or_empty = not isinstance(mask.size, int) or not mask.size
        self.is_whole = target.accelerator or target.partitioned or is_symbolic_or_empty
        # A large table is applied by matrix products, which a kernel cannot hold.
        is_large_table = transitions.is_table and len(transitions.labels) > _SMALL_TABLE
        self.target = target._replace(may_fuse=target.fused and not self.is_whole and not is_large_table)
        if self.is_whole:
            self.size = self._num_sequences
            return
        one_at_a_time = self._num_sequences < _FEWEST_TOGETHER or (transitions.is_table and self.target.fused)
        self.size = 1 if one_at_a_time else SUB_BATCH_SIZE
        self._spans = _unmasked_spans(mask)

    def for_each(self, run: Callable[[SubBatch, _Carry], _Carry], start: Callable[[], _Carry]) -> _Carry:
        """Applies `run(sub_batch, carry)` to each sub-batch."""
        if self.is_whole:
            return run(WholeBatch(0, self._length), start())
        is_sorted = self._num_sequences > self.size > 1
        longest_first = jnp.argsort(self._spans.first - self._spans.end).astype(jnp.int32) if is_sorted else None

        def step(index: jax.Array, carry: _Carry) -> _Carry:
            ranks = jnp.minimum(index * self.size + jnp.arange(self.size, dtype=jnp.int32), self._num_sequences - 1)
            return run(self._sub_batch(ranks if longest_first is None else gather(longest_first, ranks)), carry)

        return self._loop(-(-self._num_sequences // self.size), step, start)

    def for_each_unless(
        self, is_done: jax.Array, run: Callable[[SubBatch, _Carry], _Carry], start: Callable[[], _Carry]
    ) -> _Carry:
        """Applies `run` to each sequence by itself, unless its flag is set. A `WholeBatch` is run unless all are."""
        if self.is_whole:
            return lax.cond(is_done.all(), start, lambda: run(WholeBatch(0, self._length), start()))

        def step(sequence: jax.Array, carry: _Carry) -> _Carry:
            is_wanted = ~read_row(is_done, sequence)
            return run_if(is_wanted, lambda zero, x: run(self._sub_batch((sequence + zero)[None]), x), carry)

        return self._loop(self._num_sequences, step, start)

    def _sub_batch(self, sequences: jax.Array) -> SomeSequences:
        def widen(member: jax.Array, span: _Span) -> _Span:
            return _around_both(span, read_row(self._spans, read_row(sequences, member)))

        span = _for_each_member(len(sequences), widen, _Span.empty(self._length))
        return SomeSequences(sequences, span.first, jnp.maximum(span.end - span.first, 0))

    def _loop(self, count: int, step: Callable[[jax.Array, _Carry], _Carry], start: Callable[[], _Carry]) -> _Carry:
        def loop(_: None, count: jax.Array) -> _Carry:
            return repeat(count, step, start())

        return as_one_kernel(loop, None, jnp.int32(count)) if self.target.fused else loop(None, jnp.int32(count))


def _for_each_member(size: int, step: Callable[[jax.Array, _Carry], _Carry], carry: _Carry) -> _Carry:
    return step(jnp.int32(0), carry) if size == 1 else repeat(jnp.int32(size), step, carry)


class _Span(NamedTuple):
    """The first unmasked position, and the one after the last."""

    first: jax.Array
    end: jax.Array

    @classmethod
    def empty(cls, length: int) -> _Span:
        return cls(jnp.int32(length), jnp.int32(0))


def _around_both(a: _Span, b: _Span) -> _Span:
    return _Span(lax.min(a.first, b.first), lax.max(a.end, b.end))


def _unmasked_spans(mask: jax.Array) -> _Span:
    """Finds the span of each sequence."""
    positions, empty = lax.broadcasted_iota(jnp.int32, mask.shape, 1), _Span.empty(mask.shape[1])
    of_positions = _Span(jnp.where(mask, positions, empty.first), jnp.where(mask, positions + 1, empty.end))
    return lax.reduce(of_positions, empty, _around_both, [1])
