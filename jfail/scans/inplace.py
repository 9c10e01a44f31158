"""A scan whose steps read a few rows of one large memory and overwrite a few others.

Its derivatives are scans of the same kind. The primal one keeps a tape of the rows that it reads. The tangent one
replays the steps on the tape. The transposed one runs backwards and swaps the roles: it reads and clears what was
written, and adds to what was read. Each costs O(steps), however large the memory is.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jfail._values import read_row, read_rows, write_rows
from jfail.scans.loop import Arrays, Loop, inexact, or_zeros, replaced, scan_steps

Runs = Sequence[tuple[Any, int]]
"""Runs of consecutive rows: (first row, static count)."""


@dataclasses.dataclass(frozen=True)
class InPlace:
    """What one step does. Memory is a list of arrays that are addressed alike.

    Attributes:
        addresses: a step's integers → (runs read, runs written). Written runs overlap only in rows never read.
        compute: (a step's integers, rows read, its share of each stream) → (rows to write, what to emit). A stream
            has the same number of rows for every step, and so does each emitted array.
        leaves: how many of the loop's data arrays are memory. The rest are streams.
        linear: if `compute` is linear, in the memory and how many of the first streams.
        transposed: whether this runs backwards, clearing what it reads and adding where it writes.
    """

    addresses: Callable[[Any], tuple[Runs, Runs]]
    compute: Callable[[Any, Arrays, Arrays], tuple[Arrays, Arrays]]
    leaves: int
    linear: int | None = None
    transposed: bool = False

    def __call__(self, steps: Any, length: Any, memory: Arrays, streams: Arrays = ()) -> list[jax.Array]:
        """Runs the first `length` rows of `steps`. Returns the memory's arrays, then the emitted ones.

        The last row of `steps` must be padding that writes only to rows never read.
        """
        loop = Loop("in_place", self._run, self._jvp, self._transpose)
        return loop([steps, length], [], [*memory, *streams])

    def _run(self, indices: Arrays, _: Arrays, data: Arrays, fuse: bool) -> Arrays:
        (steps, length), memory, streams = indices, data[: self.leaves], data[self.leaves :]
        room = len(steps)

        def position(done: Any) -> Any:
            at = length - 1 - done if self.transposed else done
            return jnp.where((done >= 0) & (done < length), at, room - 1)

        @jax.jit
        def evaluate(done: Any, memory: Arrays) -> tuple[Arrays, Arrays]:
            at = position(done)
            step = read_row(steps, at)
            parts = [read_rows(memory, start, count) for start, count in self.addresses(step)[0]]
            shares = [read_rows(x, at * (len(x) // room), len(x) // room) for x in streams]
            return self.compute(step, [jnp.concatenate(leaves) for leaves in zip(*parts)], shares)

        def commit(done: Any, memory: Arrays, emitted: Arrays, pending: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
            at = position(done)
            reads, writes = self.addresses(read_row(steps, at))
            if self.transposed:
                for start, count in reads:
                    memory = write_rows(memory, start, [jnp.zeros_like(x, shape=(count, *x.shape[1:])) for x in memory])
            for (start, count), end in zip(writes, itertools.accumulate(count for _, count in writes)):
                new = [x[end - count : end] for x in pending[0]]
                if self.transposed:
                    new = jax.tree.map(jnp.add, new, read_rows(memory, start, count))
                memory = write_rows(memory, start, new)
            return memory, [write_rows(x, at * len(y), y) for x, y in zip(emitted, pending[1])]

        # A step's results are written by the next one. Otherwise XLA may fuse a read into a later write, and would
        # then copy the whole memory at every step to keep the old contents.
        def step(done: Any, carry: Any) -> Any:
            memory, emitted = commit(done - 1, *carry)
            return memory, emitted, evaluate(done, memory)

        pending = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, length, memory))
        emitted = [jnp.zeros_like(x, shape=(room * len(x), *x.shape[1:])) for x in pending[1]]
        memory, emitted, _ = scan_steps(step, (memory, emitted, pending), length + 1, room, one_kernel=fuse)
        return [*memory, *emitted]

    def _jvp(self, indices: Arrays, _: Arrays, data: Arrays, __: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
        moving, count = inexact(data), self.leaves
        memory_leaves = sum(index < count for index in moving)

        def taping(step: Any, read: Arrays, shares: Arrays) -> tuple[Arrays, Arrays]:
            written, emitted = self.compute(step, read, shares)
            return written, [*emitted, *read]

        def replaying(step: Any, d_read: Arrays, shares: Arrays) -> tuple[Arrays, Arrays]:
            d_shares, primals = shares[: -len(data)], shares[-len(data) :]

            def function(parts: Arrays) -> Arrays:
                inputs = replaced(primals, moving, parts)
                outputs = [*itertools.chain(*self.compute(step, inputs[:count], inputs[count:]))]
                return [outputs[index] for index in inexact(outputs)]

            changes = jax.jvp(function, [[primals[index] for index in moving]], [[*d_read, *d_shares]])[1]
            return changes[:memory_leaves], changes[memory_leaves:]

        results = dataclasses.replace(self, compute=taping, linear=None)(*indices, data[:count], data[count:])
        results, tape = results[:-count], results[-count:]
        d_data = or_zeros(tangents, data, moving)
        replay = dataclasses.replace(self, compute=replaying, leaves=memory_leaves, linear=len(moving) - memory_leaves)
        changes = replay(*indices, d_data[:memory_leaves], [*d_data[memory_leaves:], *tape, *data[count:]])
        return results, replaced([None] * len(results), inexact(results), changes)

    def _transpose(self, indices: Arrays, _: Arrays, data: Arrays, cotangents: Arrays) -> Arrays:
        assert self.linear is not None
        count, room = self.leaves, len(indices[0])
        linear_streams, constants = data[count : count + self.linear], data[count + self.linear :]
        num_emitted = len(cotangents) - count
        share_rows = [len(x) // room for x in linear_streams]
        rank, tails = data[0].ndim, [(x.shape[1:], x.dtype) for x in linear_streams]

        def compute(step: Any, d_written: Arrays, shares: Arrays) -> tuple[Arrays, Arrays]:
            rows = sum(count for _, count in self.addresses(step)[0])
            added = d_written[0].shape[1 : 1 + d_written[0].ndim - rank]  # Lanes from a later vmap.
            read = [jnp.zeros_like(x, shape=(rows, *x.shape[1:])) for x in d_written]
            linear = [
                jnp.zeros_like(d_written[0], dtype, (size, *added, *tail))
                for size, (tail, dtype) in zip(share_rows, tails)
            ]
            _, pullback = jax.vjp(
                lambda x, y: tuple(map(list, self.compute(step, x, [*y, *shares[num_emitted:]]))), read, linear
            )
            return pullback((list(d_written), list(shares[:num_emitted])))

        transposed = InPlace(lambda step: self.addresses(step)[::-1], compute, count, num_emitted, not self.transposed)
        return [*transposed(*indices, cotangents[:count], [*cotangents[count:], *constants]), *[None] * len(constants)]
