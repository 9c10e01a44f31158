"""The carry of a scan whose steps read a few rows of one large memory and overwrite a few others.

Two things here are for XLA's sake alone, and change no result.

Writes are delayed. A step's results wait in the carry, and are written just before the next step reads. Otherwise XLA
may fuse a read into a later write, and would then copy the whole memory at every step to keep its old contents.

Inside a fused kernel the memory is flattened. LLVM leaves a loop over one short row scalar, so that copying a row costs
as much as computing it. It does vectorise a long run of numbers.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jfail._base.pytrees import static
from jfail._base.values import Index, RowRange, read_row, read_rows, varying_like, write_rows, zero_rows
from jfail._scans.repeat import run_if
from jfail._scans.tangents import Arrays

Columns: TypeAlias = Sequence[jax.Array]
"""One row of the table of steps, as separate integers."""


class Read(NamedTuple):
    """What a step is given.

    Attributes:
        rows: for each range that it reads, and within that for each array of the memory, those rows.
        streamed: its part of each stream. A stream is an array that has equally many rows for every step.
    """

    rows: Arrays
    streamed: Arrays


class Written(NamedTuple):
    """What a step gives back.

    Attributes:
        rows: for each range that it writes, and within that for each array of the memory, the new rows.
        emitted: its part of each stream that the scan puts out.
    """

    rows: Arrays
    emitted: Arrays


Branch: TypeAlias = Callable[[Columns, Read], Written]
"""What one kind of step computes."""


class Ranges(NamedTuple):
    """The rows that a step reads and writes. Those that it writes may overlap only in rows that nothing reads."""

    read: Sequence[RowRange]
    written: Sequence[RowRange]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Memory:
    """Arrays that are addressed alike, one for each leaf of a semiring value, and how far the scan has come.

    Attributes:
        arrays: [rows, ...] each, or flattened. They lack the `pending` writes.
        emitted: the streams that the scan puts out, which lack them too.
        pending: what the last step gave back.
        done: how many steps have run.
        steps: [steps, columns] integers. The last row is padding, which writes only to rows that nothing reads.
        length: how many steps are not padding.
        streams: the streams that the scan reads.
        ranges: finds a step's rows.
        shapes: those of the arrays, before any flattening.
        transposed: whether the steps run last to first, clear the rows that they read, and add to those they write.
    """

    arrays: Arrays
    emitted: Arrays
    pending: Written
    done: jax.Array
    steps: jax.Array
    length: jax.Array
    streams: Arrays
    ranges: Callable[[Columns], Ranges] = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    transposed: bool = static()

    def ready_for(self, branch: Branch) -> Memory:
        """Makes room for what steps like this one give back."""

        def first_step(memory: Memory) -> Written:
            columns = list(memory.steps[0])
            return branch(columns, memory._read_from(memory.arrays, columns))

        pending = jax.tree.map(jnp.zeros_like, jax.eval_shape(first_step, self))
        emitted = [zero_rows(len(self.steps) * len(part), like=part) for part in pending.emitted]
        arrays, emitted, pending = varying_like((self.arrays, emitted, pending), self.arrays)
        return dataclasses.replace(self, arrays=arrays, emitted=emitted, pending=pending)

    def flattened(self) -> Memory:
        """Flattens the arrays, if that gains anything and 32 bits can index all their numbers."""
        if not all(isinstance(x.size, int) and len(x) < x.size < 2**31 for x in self.arrays):
            return self
        return dataclasses.replace(self, arrays=[x.ravel() for x in self.arrays])

    def on_flat_rows(self, branch: Branch) -> Branch:
        """Adapts a branch to a flattened memory. The rows get their shapes back only inside it, where that is free."""
        row_shapes = [shape[1:] for shape in self.shapes]

        def adapted(step: Columns, read: Read) -> Written:
            rows = [x.reshape(-1, *shape) for x, shape in zip(read.rows, itertools.cycle(row_shapes))]
            return branch(step, Read(rows, read.streamed))

        return adapted if self._is_flat else branch

    def row_of_step(self, count: Index) -> jax.Array:
        """Finds the step that runs after `count` others. Before the first and after the last, that is the padding."""
        row = self.length - 1 - count if self.transposed else count
        return jnp.where((count >= 0) & (count < self.length), row, len(self.steps) - 1)

    def read(self, step: Columns) -> Read:
        """Reads what the next step needs."""
        return self._read_from(self._arrays_now, step)

    def write(self, results: Written) -> Memory:
        """Takes the results of the step that has just read."""
        row = self.row_of_step(self.done - 1)
        emitted = [write_rows(x, row * len(part), part) for x, part in zip(self.emitted, self.pending.emitted)]
        return dataclasses.replace(self, arrays=self._arrays_now, emitted=emitted, pending=results, done=self.done + 1)

    def _read_from(self, arrays: Arrays, step: Columns) -> Read:
        rows = [
            read_rows(array, where.start * stride, where.count * stride)
            for where in self.ranges(step).read
            for array, stride in zip(arrays, self._strides)
        ]
        row = self.row_of_step(self.done)
        sizes = [len(stream) // len(self.steps) for stream in self.streams]
        return Read(rows, [read_rows(stream, row * size, size) for stream, size in zip(self.streams, sizes)])

    @functools.cached_property
    def _arrays_now(self) -> Arrays:
        """The arrays with the pending writes."""
        if not self._is_flat:
            return self._with_writes(self.arrays, self.done - 1, self.pending.rows)
        # The loop of `run_if` keeps XLA from fusing the flattening into the writes, which would leave them scalar.
        rows = [x.ravel() for x in self.pending.rows]
        return run_if(self.done > 0, lambda zero, x: self._with_writes(x, self.done - 1 + zero, rows), self.arrays)

    def _with_writes(self, arrays: Arrays, count: jax.Array, rows: Arrays) -> Arrays:
        """Writes the rows of the step that ran after `count` others."""
        ranges = self.ranges(list(read_row(self.steps, self.row_of_step(count))))
        results = []
        for index, (array, stride) in enumerate(zip(arrays, self._strides)):
            if self.transposed:
                for where in ranges.read:
                    array = write_rows(array, where.start * stride, zero_rows(where.count * stride, like=array))
            for where, new in zip(ranges.written, rows[index :: len(arrays)]):
                if self.transposed:
                    new = new + read_rows(array, where.start * stride, len(new))
                array = write_rows(array, where.start * stride, new)
            results.append(array)
        return results

    @property
    def _is_flat(self) -> bool:
        return self.arrays[0].ndim < len(self.shapes[0])

    @property
    def _strides(self) -> list[int]:
        """For each array, how many of its rows stand for one row of the memory."""
        return [math.prod(shape[1:]) if self._is_flat else 1 for shape in self.shapes]
