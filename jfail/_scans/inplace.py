"""Runs and differentiates a scan whose steps read a few rows of one large memory and overwrite a few others.

Its derivatives are scans of the same kind, so each costs O(steps) however large the memory is:

- The scan for the values also emits every row that it reads. That stream is the *tape*.
- The scan for the tangents reads the same rows of a memory of tangents, and differentiates each step at its tape.
- Its transpose runs last to first and swaps the roles: it reads and clears what was written, and adds to what was read.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.primitives import CAN_DEFINE_PRIMITIVES
from jfail._base.values import Array, RowRange, Value, cast_like, flatten, gather, rows, stack, zero_rows
from jfail._scans.fusion import as_one_kernel
from jfail._scans.loop import Inputs, Loop
from jfail._scans.memory import Branch, Columns, Memory, Ranges, Read, Written
from jfail._scans.repeat import STEPS_PER_CHECK, repeat
from jfail._scans.tangents import Arrays, Tangents, all_tangents, float_tangents, floats, with_floats
from jfail._scans.targets import Target

Scan: TypeAlias = Callable[[Sequence[Branch], Memory, jax.Array], Memory]
"""`jfail.backward.scan_steps`."""

Addresses: TypeAlias = Callable[[Columns], tuple[Any, Any]]
"""Finds a step's operands and results: two pytrees, with a row's number or a `RowRange` at each leaf."""

StepFunction: TypeAlias = Callable[[Any, Any], Any]
"""(step, operands) → results, where those are the same pytrees with the values of the rows at their leaves."""


def run_in_place(
    scan: Scan, functions: Sequence[StepFunction], addresses: Addresses, steps: Array, length: Array, memory: Value
) -> Value:
    """Runs the first `length` steps on [rows] values, and returns those. A step's first column picks its function."""
    arrays, structure = flatten(memory)
    branches = [as_branch(function, addresses, structure) for function in functions]
    in_place = InPlace(scan, branches, functools.partial(as_ranges, addresses), len(arrays))
    return structure.unflatten(in_place(steps, length, arrays))


def as_ranges(addresses: Addresses, step: Columns) -> Ranges:
    """Lists a step's addresses as the `Memory` wants them."""
    read, written = (
        [where if isinstance(where, RowRange) else RowRange(where, 1) for where in jax.tree.leaves(tree)]
        for tree in addresses(step)
    )
    return Ranges(read, written)


def as_branch(function: StepFunction, addresses: Addresses, value_structure: Any) -> Branch:
    """Turns a function of named semiring values into one of the flat lists that the `Memory` reads and writes."""
    size = value_structure.num_leaves

    def branch(step: Columns, read: Read) -> Written:
        operands_at, results_at = addresses(step)  # Only their structure is used.
        ranges, operand_structure = flatten(operands_at)
        values = [value_structure.unflatten(read.rows[at : at + size]) for at in range(0, len(read.rows), size)]
        operands = [x if isinstance(where, RowRange) else rows(x, 0) for where, x in zip(ranges, values)]

        results = function(step, operand_structure.unflatten(operands))

        ranges, result_structure = flatten(results_at)
        results = result_structure.flatten_up_to(results)
        written = [x if isinstance(where, RowRange) else stack([x]) for where, x in zip(ranges, results)]
        return Written(jax.tree.leaves([cast_like(x, values[0]) for x in written]), emitted=[])

    return branch


@dataclasses.dataclass(frozen=True)
class InPlace:
    """A scan over a `Memory`, as a `Loop` whose data are the memory's arrays and then the streams.

    Attributes:
        scan: runs some steps.
        branches: a step's first column picks one.
        ranges: finds a step's rows.
        num_arrays: how many arrays the memory has.
        num_linear_streams: if the branches are linear in the memory, they are so in this many of the streams too.
        transposed: see `Memory`.
    """

    scan: Scan
    branches: Sequence[Branch]
    ranges: Callable[[Columns], Ranges]
    num_arrays: int
    num_linear_streams: int | None = None
    transposed: bool = False

    def __call__(self, steps: Array, length: Array, arrays: Arrays, streams: Arrays = ()) -> list[jax.Array]:
        """Returns the arrays after the first `length` steps, and then the streams that those emitted."""
        inputs = Inputs(indices=[jnp.asarray(steps), jnp.asarray(length)], shared=[], data=[*arrays, *streams])
        if not CAN_DEFINE_PRIMITIVES:  # One scan over the padding too, which JAX can differentiate by itself.
            return list(self.scan(self.branches, self._start(inputs), inputs.indices[0]).arrays)
        return Loop("in_place", self._run, self._outline, self._jvp, self._transpose)(inputs)

    def _start(self, inputs: Inputs[jax.Array]) -> Memory:
        steps, length = inputs.indices
        arrays = inputs.data[: self.num_arrays]
        memory = Memory(
            arrays=arrays,
            emitted=[],
            pending=Written([], []),
            done=jnp.zeros((), jnp.int32),
            steps=steps,
            length=length,
            streams=inputs.data[self.num_arrays :],
            ranges=self.ranges,
            shapes=tuple(array.shape for array in arrays),
            transposed=self.transposed,
        )
        return memory.ready_for(self.branches[0])

    def _outline(self, inputs: Inputs[jax.Array]) -> Arrays:
        memory = self._start(inputs)
        return [*memory.arrays, *memory.emitted]

    def _run(self, inputs: Inputs[jax.Array], target: Target) -> Arrays:
        memory = self._start(inputs).flattened() if target.fused else self._start(inputs)
        branches = [memory.on_flat_rows(branch) for branch in self.branches]
        if target.accelerator:  # It would wait for the host to choose a branch, so it computes them all.
            branches = [functools.partial(_select_among, branches)]

        def run_chunk(chunk: jax.Array, memory: Memory) -> Memory:
            counts = chunk * STEPS_PER_CHECK + jnp.arange(STEPS_PER_CHECK, dtype=jnp.int32)
            return self.scan(branches, memory, gather(memory.steps, memory.row_of_step(counts)))

        def run(memory: Memory, length: jax.Array) -> tuple[Arrays, Arrays]:
            # A scan's length is static, so it takes the steps in chunks. They include at least one step of padding,
            # in which the last delayed write is made.
            memory = repeat(length // STEPS_PER_CHECK + 1, run_chunk, memory)
            return memory.arrays, memory.emitted

        kernel = functools.partial(as_one_kernel, run, has_small_steps=True) if target.fused else run
        arrays, emitted = kernel(memory, memory.length)
        return [*(x.reshape(shape) for x, shape in zip(arrays, memory.shapes)), *emitted]

    def _jvp(self, inputs: Inputs[jax.Array], tangents: Inputs[jax.Array | None]) -> tuple[Arrays, Tangents]:
        steps, length = inputs.indices
        arrays, streams = inputs.data[: self.num_arrays], inputs.data[self.num_arrays :]
        d_arrays = float_tangents(arrays, tangents.data[: self.num_arrays])
        d_streams = float_tangents(streams, tangents.data[self.num_arrays :])
        num_ranges = len(jax.eval_shape(lambda x: [where.start for where in self.ranges(list(x[0])).read], steps))
        tape_size = num_ranges * self.num_arrays

        taping = [functools.partial(_with_tape, branch) for branch in self.branches]
        outputs = dataclasses.replace(self, branches=taping, num_linear_streams=None)(steps, length, arrays, streams)
        results, tape = outputs[:-tape_size], outputs[-tape_size:]

        tangent_scan = dataclasses.replace(
            self,
            branches=[functools.partial(_tangent, branch, len(d_streams), tape_size) for branch in self.branches],
            num_arrays=len(d_arrays),
            num_linear_streams=len(d_streams),
        )
        return results, all_tangents(results, tangent_scan(steps, length, d_arrays, [*d_streams, *tape, *streams]))

    def _transpose(self, inputs: Inputs[jax.Array], cotangents: Arrays) -> Tangents:
        assert self.num_linear_streams is not None
        steps, length = inputs.indices
        arrays, streams = inputs.data[: self.num_arrays], inputs.data[self.num_arrays :]
        linear_streams, fixed_streams = streams[: self.num_linear_streams], streams[self.num_linear_streams :]
        d_arrays, d_emitted = cotangents[: self.num_arrays], cotangents[self.num_arrays :]
        rank = arrays[0].ndim
        parts = [jax.ShapeDtypeStruct((len(x) // len(steps), *x.shape[1:]), x.dtype) for x in linear_streams]

        def transposed(branch: Branch, step: Columns, read: Read) -> Written:
            """Pulls the cotangents of what the step wrote back to what it read. It is linear, so any point will do."""
            like = read.rows[: self.num_arrays]
            later_batch = like[0].shape[1 : 1 + like[0].ndim - rank]  # From a `vmap` around this derivative.
            point = Read(
                rows=[zero_rows(where.count, x) for where in self.ranges(step).read for x in like],
                streamed=[jnp.zeros_like(like[0], x.dtype, (x.shape[0], *later_batch, *x.shape[1:])) for x in parts],
            )
            d_parts, fixed = read.streamed[: len(d_emitted)], read.streamed[len(d_emitted) :]
            _, pull_back = jax.vjp(lambda x: branch(step, Read(x.rows, [*x.streamed, *fixed])), point)
            (d_read,) = pull_back(Written(list(read.rows), list(d_parts)))
            return Written(d_read.rows, emitted=d_read.streamed)

        def swapped_ranges(step: Columns) -> Ranges:
            ranges = self.ranges(step)
            return Ranges(read=ranges.written, written=ranges.read)

        cotangent_scan = dataclasses.replace(
            self,
            branches=[functools.partial(transposed, branch) for branch in self.branches],
            ranges=swapped_ranges,
            num_linear_streams=len(d_emitted),
            transposed=not self.transposed,
        )
        return [*cotangent_scan(steps, length, d_arrays, [*d_emitted, *fixed_streams]), *[None] * len(fixed_streams)]


def _select_among(branches: Sequence[Branch], step: Columns, read: Read) -> Written:
    """Does what `lax.switch` does, without a conditional."""
    results = [branch(step, read) for branch in branches]
    return jax.tree.map(lambda *cases: lax.select_n(step[0], *cases), *results)


def _with_tape(branch: Branch, step: Columns, read: Read) -> Written:
    """Runs a branch, and also emits the rows that it read."""
    written = branch(step, read)
    return Written(written.rows, [*written.emitted, *read.rows])


def _tangent(branch: Branch, num_linear_streams: int, tape_size: int, step: Columns, read: Read) -> Written:
    """Differentiates a branch. The streams are the tangents of the branch's own, then the tape, and then its own."""
    d_streamed, taped = read.streamed[:num_linear_streams], read.streamed[num_linear_streams:]
    point = Read(rows=taped[:tape_size], streamed=taped[tape_size:])

    def on_floats(x: Read) -> Written:
        written = branch(step, Read(with_floats(point.rows, x.rows), with_floats(point.streamed, x.streamed)))
        return Written(floats(written.rows), floats(written.emitted))

    primal, tangent = Read(floats(point.rows), floats(point.streamed)), Read(list(read.rows), list(d_streamed))
    return jax.jvp(on_floats, [primal], [tangent])[1]
