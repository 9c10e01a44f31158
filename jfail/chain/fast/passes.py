"""The forward-backward algorithm on one sub-batch: backward values from the end, then forward values from the start.

JAX never differentiates these loops. The forward pass is the backward pass's reverse mode, written out: the product of
a forward and a backward value is a posterior probability, and so a derivative of log Z.

The backward pass saves values on a *tape* for the forward pass. Where the tape would be too long, it holds one
*segment* of the positions at a time, and each is computed again from the values at its end. That costs up to one more
backward pass, and memory that grows with the square root of the length.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import Index, gather, read_row, read_rows, write_rows
from jfail._scans.repeat import repeat, run_if
from jfail._scans.targets import Target
from jfail.chain.fast.arithmetic import Arithmetic, Normaliser
from jfail.chain.fast.batch import Batch
from jfail.chain.fast.sub_batches import SubBatch
from jfail.chain.fast.transitions import LinearMap, Transitions

# How many numbers a tape may hold before it is cut into segments, and how many a segment then holds at least.
MOST_SAVED, LEAST_SAVED = 1 << 26, 1 << 23

_Notes = TypeVar("_Notes")


class Backward(NamedTuple, Generic[_Notes]):
    """The state of a backward pass. To stay in range, each position divides the values after it by their largest.

    Attributes:
        values: [continuations, size] the backward values at the position that the pass has reached.
        divisors: [length, size] what each position divided by. They mean nothing under the mask.
        notes: whatever the caller keeps of each step, such as a [positions, rows, size] tape.
    """

    values: jax.Array
    divisors: jax.Array
    notes: _Notes


class BackwardStep(NamedTuple):
    """One position of a backward pass, for taking notes.

    Attributes:
        offset: the position, counted from the first of the pass.
        values_after: [continuations, size] the backward values after it, before they are divided.
        linear_map: its map.
        buffer: the buffer that the map has filled.
    """

    offset: jax.Array
    values_after: jax.Array
    linear_map: LinearMap
    buffer: jax.Array


class Forward(NamedTuple):
    """The state of a forward pass. A result that is not wanted is None.

    Attributes:
        values: [continuations, size] the forward values, scaled so that their product with the backward values at the
            same position sums to one.
        marginals: [sequences, length, labels] the whole batch's, which the pass fills in.
        counts: [size, uses] the expected counts. With weights by position, [sequences, length, uses] like `marginals`.
        sum_of_values: [1, size] the sum of the forward values after every position so far.
    """

    values: jax.Array
    marginals: jax.Array | None
    counts: jax.Array | None
    sum_of_values: jax.Array | None


class Finished(NamedTuple):
    """Where both passes end, and the [1, size] total of the backward pass."""

    backward: Backward[jax.Array]
    total: jax.Array
    forward: Forward


def tape_length(length: int, numbers: int, target: Target) -> int:
    """Chooses how many positions a tape holds, if each saves so many numbers. With symbolic sizes, it holds all."""
    if not isinstance(length * numbers, int) or length * numbers <= MOST_SAVED * (4 if target.accelerator else 1):
        return length
    num_segments = -(-length // max(math.isqrt(length) + 1, LEAST_SAVED // numbers))
    return -(-length // num_segments)


def no_notes(notes: None, step: BackwardStep) -> None:
    """Keeps nothing of a backward pass."""


class Passes:
    """The passes over one sub-batch.

    Attributes:
        mask: [length, size].
        initial: [continuations, size] in the arithmetic.
        final: likewise.
    """

    def __init__(self, transitions: Transitions, arithmetic: Arithmetic, batch: Batch, sub_batch: SubBatch) -> None:
        self.arithmetic = arithmetic
        self.sub_batch = sub_batch
        self._transitions = transitions
        self._batch = batch
        self.mask = sub_batch.read(batch.mask)
        shape = len(transitions.labels), self.mask.shape[1]
        self.initial = jnp.broadcast_to(arithmetic.from_log(sub_batch.read(batch.initial)), shape)
        self.final = jnp.broadcast_to(arithmetic.from_log(sub_batch.read(batch.final)), shape)
        self._first_map = transitions.weighted(arithmetic, sub_batch.read(batch.weights[:, 0]))

    def start(self, final: jax.Array, notes: _Notes) -> Backward[_Notes]:
        """Makes the state of a backward pass after the last position."""
        return Backward(final, lax.full_like(self.mask, 0, final.dtype), notes)

    def backward(
        self,
        state: Backward[_Notes],
        take_notes: Callable[[_Notes, BackwardStep], _Notes],
        floor: jax.Array | None = None,
        segment: tuple[Index, Index] | None = None,
    ) -> Backward[_Notes]:
        """Steps back over the sub-batch's positions.

        Args:
            state: that after the last of them.
            take_notes: updates the state's notes at each step.
            floor: [1, size or 1], which is added to every new value (see `floors.py`).
            segment: the first position and the number of them, if the pass is to cover only those.
        """
        arithmetic = self.arithmetic
        first, count = segment or (self.sub_batch.first, self.sub_batch.length)

        def step(done: jax.Array, carry: tuple[Backward[_Notes], jax.Array]) -> tuple[Backward[_Notes], jax.Array]:
            (after, divisors, notes), buffer = carry
            offset = count - 1 - done
            position = first + offset
            linear_map = self._map_at(position)

            divisor = arithmetic.max(after)
            scored = arithmetic.semiring.times(self._scores_at(position), arithmetic.divide(after, divisor))
            before, buffer = linear_map.backward(scored, buffer)
            if floor is not None:
                before += floor
            before = jnp.where(read_rows(self.mask, position, 1), before, after)

            notes = take_notes(notes, BackwardStep(offset, after, linear_map, buffer))
            return Backward(arithmetic.in_vectors(before), write_rows(divisors, position, divisor), notes), buffer

        return repeat(count, step, (state, self._first_map.backward_buffer(state.values)))[0]

    def total(self, values: jax.Array) -> jax.Array:
        """Sums initial weight × backward value before the first position, and returns [1, size]."""
        return self.arithmetic.sum(self.arithmetic.semiring.times(self.initial, values))

    def log_divisors(self, divisors: jax.Array) -> jax.Array:
        """Returns [length, size]: what each position adds to log Z, besides the log of the `total`."""
        return jnp.where(self.mask, self.arithmetic.to_log(divisors), 0)

    def both(self, backward: Backward[jax.Array], forward: Forward, floor: jax.Array | None) -> Finished:
        """Runs both passes, from their first states. The notes are a tape. The first forward values are set here."""
        if backward.notes.shape[0] != self.mask.shape[0]:
            return self._both_in_segments(backward, forward, floor)
        backward = self.backward(backward, self._write_tape, floor)
        total = self.total(backward.values)
        forward = forward._replace(values=self._first_forward_values(total))
        return Finished(backward, total, self._forward(forward, backward, self.sub_batch.first, self.sub_batch.length))

    def _forward(self, state: Forward, backward: Backward[jax.Array], first: Index, count: Index) -> Forward:
        """Steps over `count` positions from `first`, which are those on the backward pass's tape."""
        arithmetic, times, tape = self.arithmetic, self.arithmetic.semiring.times, backward.notes
        by_position = self._batch.has_weights_by_position
        self._first_map.prepare_forward()

        def step(offset: jax.Array, carry: tuple[Forward, jax.Array]) -> tuple[Forward, jax.Array]:
            (before, marginals, counts, sum_of_values), buffer = carry
            position, saved = first + offset, read_row(tape, offset)
            is_present = read_rows(self.mask, position, 1)
            linear_map = self._map_at(position)
            if by_position:
                linear_map.prepare_forward()

            # The tape starts with score × backward value, so the posterior of each continuation is one product away.
            unscored, buffer = linear_map.forward(before, buffer)
            posteriors = times(unscored, saved[: len(unscored)])
            normalise = arithmetic.normaliser(posteriors)
            scored = times(normalise(unscored), self._scores_at(position))
            after = arithmetic.divide(scored, read_rows(backward.divisors, position, 1))
            after = arithmetic.in_vectors(jnp.where(is_present, after, before))

            if marginals is not None:
                marginals = self.sub_batch.write(marginals, self._by_label(normalise(posteriors)).T, position)
            if counts is not None and by_position:
                own = self._counts_of_one_position(linear_map, before, buffer, saved, normalise)
                counts = self.sub_batch.write(counts, own, position)
            elif counts is not None:
                counts = linear_map.add_counts(counts, offset, buffer, saved, normalise)
            if sum_of_values is not None:
                sum_of_values += jnp.where(is_present, arithmetic.reduce(lax.add, 0, after), 0)
            return Forward(after, marginals, counts, sum_of_values), buffer

        def run(state: Forward) -> Forward:
            return repeat(count, step, (state, self._first_map.forward_buffer(state.values)))[0]

        if state.counts is None or by_position:
            return run(state)
        # While the pass runs, the counts are an accumulator in the shape that suits the map.
        end = run(state._replace(counts=self._first_map.start_counts(state.values, tape.shape[0])))
        assert end.counts is not None
        return end._replace(counts=state.counts + self._first_map.finish_counts(end.counts, count))

    def _both_in_segments(self, backward: Backward[jax.Array], forward: Forward, floor: jax.Array | None) -> Finished:
        """Visits the segments from the last to the first and back again, with a backward pass over each.

        From the first one on, a forward pass follows. The two directions are one loop, so each pass is compiled once.
        """
        size = backward.notes.shape[0]
        last = (self.sub_batch.length - 1) // size
        if isinstance(last, jax.Array):  # The sub-batch may be all padding.
            last = jnp.maximum(last, 0)

        def visit(done: jax.Array, carry: tuple[Finished, jax.Array]) -> tuple[Finished, jax.Array]:
            (backward, total, forward), checkpoints = carry
            index = abs(last - done)
            first, count = self.sub_batch.segment(index, size)

            backward = backward._replace(values=read_row(checkpoints, index + 1))
            backward = self.backward(backward, self._write_tape, floor, (first, count))
            checkpoints = write_rows(checkpoints, index, self.arithmetic.in_vectors(backward.values)[None])

            turns = index == 0
            total = jnp.where(turns, self.total(backward.values), total)
            forward = forward._replace(values=jnp.where(turns, self._first_forward_values(total), forward.values))
            forward = run_if(done >= last, lambda zero, x: self._forward(x, backward, first + zero, count), forward)
            return Finished(backward, total, forward), checkpoints

        # Row i holds the backward values before segment i.
        shape = (-(-len(self.mask) // size) + 1, *backward.values.shape)
        checkpoints = write_rows(lax.full_like(backward.values, 0, shape=shape), last + 1, backward.values[None])
        start = Finished(backward, lax.full_like(backward.values[:1], 0), forward)
        finished, checkpoints = repeat(2 * last + 1, visit, (start, checkpoints))
        return finished._replace(backward=finished.backward._replace(values=checkpoints[0]))

    def _map_at(self, position: Index) -> LinearMap:
        if not self._batch.has_weights_by_position:
            return self._first_map
        return self._transitions.weighted(self.arithmetic, self.sub_batch.read(self._batch.weights, position))

    def _scores_at(self, position: Index) -> jax.Array:
        """Returns the [continuations, size] scores of their labels. Under the mask they are zero, so nothing counts."""
        arithmetic, batch, sub_batch = self.arithmetic, self._batch, self.sub_batch

        def by_label() -> jax.Array:
            scores = sub_batch.read(batch.scores, position) - sub_batch.read(batch.offsets[..., None], position)
            return arithmetic.from_log(jnp.where(read_rows(self.mask, position, 1), scores, -jnp.inf))

        return gather(arithmetic.computed_once(by_label), self._transitions.labels.astype(jnp.uint32))

    def _write_tape(self, tape: jax.Array, step: BackwardStep) -> jax.Array:
        saved = step.linear_map.saved(step.buffer, tape.shape[1])
        return write_rows(tape, step.offset, self.arithmetic.in_vectors(saved)[None])

    def _first_forward_values(self, total: jax.Array) -> jax.Array:
        return self.arithmetic.in_vectors(self.arithmetic.divide(self.initial, total))

    def _by_label(self, posteriors: jax.Array) -> jax.Array:
        probabilities = self.arithmetic.in_vectors(self.arithmetic.to_probability(posteriors))
        return self.arithmetic.sum_by_label(probabilities, self._transitions.labels, self._transitions.num_labels)

    @staticmethod
    def _counts_of_one_position(
        linear_map: LinearMap, like: jax.Array, buffer: jax.Array, saved: jax.Array, normalise: Normaliser
    ) -> jax.Array:
        counts = linear_map.add_counts(linear_map.start_counts(like, 1), jnp.int32(0), buffer, saved, normalise)
        return linear_map.finish_counts(counts, 1)
