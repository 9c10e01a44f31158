"""A scan whose steps read a few rows of one large memory and overwrite a few others.

Its derivatives are scans of the same kind. The primal one keeps a tape of the rows that it reads. The tangent one
replays the steps on the tape. The transposed one runs backwards and swaps the roles: it reads and clears what was
written, and adds to what was read. Each costs O(steps), however large the memory is.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import read_row, read_rows, varying_like, write_rows
from jfail._scans.flat import apart, gains_by_flattening
from jfail._scans.loop import Arrays, Loop, inexact, or_zeros, replaced
from jfail._scans.targets import Target, scan_rounds, scan_steps

Runs = Sequence[tuple[Any, int]]
"""Runs of consecutive rows: (first row, static count)."""

Branch = Callable[[Any, Arrays, Arrays], tuple[Arrays, Arrays]]
"""(a step's integers, what it read, its share of each stream) → (what to write, what to emit).

Reads and writes are listed run by run, and within a run leaf by leaf. A stream has the same number of rows for every
step, and so does each emitted array.
"""


@dataclasses.dataclass(frozen=True)
class InPlace:
    """What one step does. Memory is a list of arrays, its *leaves*, that are addressed alike.

    Attributes:
        addresses: a step's integers → (runs read, runs written). Written runs overlap only in rows never read.
        branches: the step's first integer picks one; a larger one picks the last.
        leaves: how many of the loop's data arrays are memory. The rest are streams.
        linear: if the branches are linear, in the memory and how many of the first streams.
        transposed: whether this runs backwards, clearing what it reads and adding where it writes.
        taping: whether everything read is emitted too, after the rest.
    """

    addresses: Callable[[Any], tuple[Runs, Runs]]
    branches: Sequence[Branch]
    leaves: int
    linear: int | None = None
    transposed: bool = False
    taping: bool = False

    def __call__(self, indices: Arrays, memory: Arrays, streams: Arrays = ()) -> list[jax.Array]:
        """Runs the first `length` rows of `steps`, given as `indices`. Returns the memory, then what was emitted.

        The last row of `steps` must be padding that writes only to rows never read.
        """
        return Loop("in_place", self._run, self._jvp, self._transpose)(indices, [], [*memory, *streams])

    def _run(self, indices: Arrays, _: Arrays, data: Arrays, target: Target) -> Arrays:
        (steps, length), memory, streams = indices, data[: self.leaves], data[self.leaves :]
        room, shapes = len(steps), [x.shape for x in memory]
        flat = target.fused and gains_by_flattening(memory)
        # The numbers of each leaf that stand for one row: see flat.py.
        units = [math.prod(shape[1:]) if flat else 1 for shape in shapes]
        memory = [x.ravel() for x in memory] if flat else memory

        def position(done: Any) -> Any:
            at = length - 1 - done if self.transposed else done
            return jnp.where((done >= 0) & (done < length), at, room - 1)

        def on_rows(branch: Branch, step: Any, read: Arrays, shares: Arrays) -> tuple[Arrays, Arrays]:
            if flat:
                read = [x.reshape(-1, *shape[1:]) for x, shape in zip(read, itertools.cycle(shapes))]
            written, emitted = branch(step, read, shares)
            return written, [*emitted, *(read if self.taping else ())]

        @jax.jit
        def evaluate(done: Any, memory: Arrays) -> tuple[Arrays, Arrays]:
            at, branches = position(done), [functools.partial(on_rows, branch) for branch in self.branches]
            step = read_row(steps, at)
            runs = self.addresses(step)[0]
            read = [read_rows(x, start * unit, size * unit) for start, size in runs for x, unit in zip(memory, units)]
            shares = [read_rows(x, at * (len(x) // room), len(x) // room) for x in streams]
            if not target.accelerator:
                return lax.switch(step[0], branches, step, read, shares)
            kind, results = step[0].clip(0, len(branches) - 1), [branch(step, read, shares) for branch in branches]
            return jax.tree.map(lambda *cases: lax.select_n(kind, *cases), *results)

        def commit(done: Any, memory: Arrays, written: Arrays) -> Arrays:
            reads, writes = self.addresses(read_row(steps, position(done)))
            memory = list(memory)
            for leaf, unit in enumerate(units):
                for start, size in reads if self.transposed else ():
                    memory[leaf] = write_rows(memory[leaf], start * unit, jnp.zeros_like(memory[leaf][: size * unit]))
                for (start, _), new in zip(writes, written[leaf :: self.leaves]):
                    new = new + read_rows(memory[leaf], start * unit, len(new)) if self.transposed else new
                    memory[leaf] = write_rows(memory[leaf], start * unit, new)
            return memory

        # A step's results are written by the next one. Otherwise XLA may fuse a read into a later write, and would
        # then copy the whole memory at every step to keep the old contents.
        def step(done: Any, carry: Any) -> Any:
            memory, emitted, (written, new) = carry
            if flat:
                runs = [x.ravel() for x in written]
                memory = apart(lambda zero, x: commit(done - 1 + zero, x, runs), memory, jnp.minimum(done + 1, 1))
            else:
                memory = commit(done - 1, memory, written)
            emitted = [write_rows(x, position(done - 1) * len(y), y) for x, y in zip(emitted, new)]
            return memory, emitted, evaluate(done, memory)

        pending = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, length, memory))
        emitted = [jnp.zeros_like(x, shape=(room * len(x), *x.shape[1:])) for x in pending[1]]
        carry = varying_like((memory, emitted, pending), memory)
        if target.accelerator:  # Steps after the last one run the padding.
            start = jnp.zeros_like(length), carry
            carry = scan_rounds(lambda x: (x[0] + 1, step(*x)), start, lambda x: x[0] <= length, room)[1]
        else:
            carry = scan_steps(step, carry, length + 1, room, one_kernel=target.fused)
        return [*(x.reshape(shape) for x, shape in zip(carry[0], shapes)), *carry[1]]

    def _num_reads(self, steps: jax.Array) -> int:
        return len(jax.eval_shape(lambda steps: self.addresses(steps[0])[0], steps)) * self.leaves

    def _jvp(self, indices: Arrays, _: Arrays, data: Arrays, __: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
        count, reads, moving = self.leaves, self._num_reads(indices[0]), inexact(data)
        moving_leaves = len(inexact(data[:count]))
        moving_streams = len(moving) - moving_leaves

        def replay(branch: Branch, step: Any, d_read: Arrays, shares: Arrays) -> tuple[Arrays, Arrays]:
            primals = shares[moving_streams:]
            places = inexact(primals)

            def function(parts: Arrays) -> tuple[Arrays, Arrays]:
                inputs = replaced(primals, places, parts)
                written, emitted = branch(step, inputs[:reads], inputs[reads:])
                emitted = [*emitted, *(inputs[:reads] if self.taping else ())]
                return [written[i] for i in inexact(written)], [emitted[i] for i in inexact(emitted)]

            return jax.jvp(function, [[primals[i] for i in places]], [[*d_read, *shares[:moving_streams]]])[1]

        results = dataclasses.replace(self, taping=True, linear=None)(indices, data[:count], data[count:])
        results, tape = results if self.taping else results[:-reads], results[-reads:]
        branches = [functools.partial(replay, branch) for branch in self.branches]
        tangent = InPlace(self.addresses, branches, moving_leaves, moving_streams, self.transposed)
        d_data = or_zeros(tangents, data, moving)
        changes = tangent(indices, d_data[:moving_leaves], [*d_data[moving_leaves:], *tape, *data[count:]])
        return results, replaced([None] * len(results), inexact(results), changes)

    def _transpose(self, indices: Arrays, _: Arrays, data: Arrays, cotangents: Arrays) -> Arrays:
        assert self.linear is not None
        count, room, rank = self.leaves, len(indices[0]), data[0].ndim
        num_emitted, constants = len(cotangents) - count, data[count + self.linear :]
        kinds = [(len(x) // room, x.shape[1:], x.dtype) for x in data[count : count + self.linear]]

        def pull(branch: Branch, step: Any, d_written: Arrays, shares: Arrays) -> tuple[Arrays, Arrays]:
            like = d_written[0]
            added = like.shape[1 : 1 + like.ndim - rank]  # Lanes from a later vmap.
            read = [
                jnp.zeros_like(x, shape=(size, *x.shape[1:]))
                for _, size in self.addresses(step)[0]
                for x in d_written[:count]
            ]
            linear = [jnp.zeros_like(like, dtype, (size, *added, *tail)) for size, tail, dtype in kinds]
            _, pullback = jax.vjp(lambda x, y: branch(step, x, [*y, *shares[num_emitted:]]), read, linear)
            return pullback((list(d_written), list(shares[:num_emitted])))

        branches = [functools.partial(pull, branch) for branch in self.branches]
        transposed = InPlace(lambda step: self.addresses(step)[::-1], branches, count, num_emitted, not self.transposed)
        return [*transposed(indices, cotangents[:count], [*cotangents[count:], *constants]), *[None] * len(constants)]
