"""The two passes over a group of sequences: backward values from the end, and then forward values from the start.

These loops are never differentiated. The forward pass is the backward pass's reverse mode, written out: the product of
a forward and a backward value is a posterior probability, and so a derivative of log Z.

The backward pass saves values on a *tape* for the forward pass. Where the tape would be too long, it holds one
*segment* of the positions at a time, and each is computed again from the values at its end. That costs up to one more
backward pass, and memory that grows with the square root of the length.
"""

from __future__ import annotations

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import gather, read_row, read_rows, write_rows
from jfail._scans.repeat import only_if, repeat
from jfail._scans.targets import Target
from jfail.chain._arithmetic import Arithmetic, smaller
from jfail.chain._model import Batch
from jfail.chain._sub_batches import AnyGroup
from jfail.chain._transitions import ByCircuit, ByTable, Transitions

# How many numbers a tape may hold before it is cut into segments, and how many a segment then holds at least.
MOST_SAVED, LEAST_SAVED = 1 << 26, 1 << 23

_Carry = TypeVar("_Carry")


class Backward(NamedTuple):
    """The state of a backward pass. Each position divides the values after it by their largest before it uses them.

    Attributes:
        values: [continuations, lanes] the backward values at the place that it has reached.
        peaks: [length, lanes] those divisors. They mean nothing under the mask.
        tape: [positions, rows, lanes], or None.
        least: [1, lanes] the least value so far other than zero, or None.
    """

    values: jax.Array
    peaks: jax.Array
    tape: jax.Array | None = None
    least: jax.Array | None = None


class Forward(NamedTuple):
    """The state of a forward pass.

    Attributes:
        values: [continuations, lanes] the forward values, scaled so that their product with the backward values at the
            same place sums to one.
        marginals: [sequences, length, labels] the whole batch's, which the pass fills in; or None.
        counts: [sequences, length, uses] likewise, for weights by position; [lanes, uses] for others; or None.
        total: [1, lanes] the sum of the values after every position so far, or None.
    """

    values: jax.Array
    marginals: jax.Array | None
    counts: jax.Array | None
    total: jax.Array | None


class Ends(NamedTuple):
    """Where both passes end, and the [1, lanes] total between them."""

    backward: Backward
    total: jax.Array
    forward: Forward


def segment_size(length: int, numbers: int, target: Target) -> int:
    """How many positions a tape holds, if each saves so many numbers. With `jax.export`'s symbolic sizes, all."""
    if not isinstance(length * numbers, int) or length * numbers <= MOST_SAVED * (4 if target.accelerator else 1):
        return length
    segments = -(-length // max(math.isqrt(length) + 1, LEAST_SAVED // numbers))
    return -(-length // segments)


class Passes:
    """The passes over one group of a batch.

    Attributes:
        mask: [length, lanes].
        initial: [continuations, lanes] in the arithmetic.
        final: likewise.
    """

    def __init__(self, transitions: Transitions, arithmetic: Arithmetic, batch: Batch, group: AnyGroup) -> None:
        self._transitions, self.arithmetic, self._batch, self.group = transitions, arithmetic, batch, group
        self.mask = group.read(batch.mask)
        shape = len(transitions.labels), self.mask.shape[1]
        self.initial, self.final = (
            jnp.broadcast_to(arithmetic.from_log(group.read(x)), shape) for x in (batch.initial, batch.final)
        )
        self._by_position = batch.has_weights_by_position
        self._first_map = transitions.weighted(arithmetic, group.read(batch.weights[:, 0]))

    def _map(self, position: jax.Array) -> ByCircuit | ByTable:
        if not self._by_position:
            return self._first_map
        return self._transitions.weighted(self.arithmetic, self.group.read(self._batch.weights, position))

    def _scores(self, position: jax.Array) -> jax.Array:
        """[continuations, lanes] the score of each one's label: zero under the mask, so nothing is counted there."""
        arithmetic, batch, group = self.arithmetic, self._batch, self.group

        def by_label() -> jax.Array:
            scores = group.read(batch.scores, position) - group.read(batch.offsets[..., None], position)
            return arithmetic.from_log(jnp.where(read_rows(self.mask, position, 1), scores, -jnp.inf))

        return gather(arithmetic.once(by_label), self._transitions.labels.astype(jnp.uint32))

    def start(self, final: jax.Array, tape: jax.Array | None = None) -> Backward:
        """The state of a backward pass after the last position."""
        return Backward(final, lax.full_like(self.mask, 0, final.dtype), tape)

    def log_peaks(self, state: Backward) -> jax.Array:
        """[length, lanes] each position's share of log Z."""
        return jnp.where(self.mask, self.arithmetic.to_log(state.peaks), 0)

    def backward(
        self,
        state: Backward,
        first: jax.Array | int,
        count: jax.Array | int,
        floor: jax.Array | None = None,
        *,
        unscored: bool = False,
    ) -> Backward:
        """Steps back over `count` positions, to just before `first`.

        Args:
            state: that after the last of them.
            first: the position that goes first on the tape.
            count: how many there are.
            floor: [1, lanes or 1] is added to every new value.
            unscored: whether the tape gets the values after each position as they are, and not times their scores.
        """
        arithmetic, stored = self.arithmetic, self.arithmetic.stored

        def step(done: jax.Array, carry: tuple[Backward, jax.Array]) -> tuple[Backward, jax.Array]:
            (after, peaks, tape, least), buffer = carry
            position = first + count - 1 - done
            peak = arithmetic.peak(after)
            if least is not None:
                least = smaller(least, arithmetic.fold(lambda a, b: jnp.where(b > 0, smaller(a, b), a), 1, after))
            scored = arithmetic.semiring.times(self._scores(position), arithmetic.divide(after, peak))
            linear_map = self._map(position)
            before, buffer = linear_map.backward(scored, buffer)
            if tape is not None:
                saved = after if unscored else linear_map.saved(buffer, tape.shape[1])
                tape = write_rows(tape, position - first, stored(saved)[None])
            before = jnp.where(read_rows(self.mask, position, 1), before if floor is None else before + floor, after)
            return Backward(stored(before), write_rows(peaks, position, peak), tape, least), buffer

        return repeat(count, step, (state, self._first_map.backward_buffer(state.values)))[0]

    def forward(self, state: Forward, backward: Backward, first: jax.Array | int, count: jax.Array | int) -> Forward:
        """Steps over `count` positions from `first`, which are those on the backward pass's tape."""
        arithmetic, group, labels, tape = self.arithmetic, self.group, self._transitions.labels, backward.tape
        times, stored, first_map = arithmetic.semiring.times, arithmetic.stored, self._first_map.prepare_forward()
        assert tape is not None
        adds_up = state.counts is not None and not self._by_position

        def step(done: jax.Array, carry: tuple[Forward, jax.Array]) -> tuple[Forward, jax.Array]:
            (before, marginals, counts, total), buffer = carry
            position, saved = first + done, read_row(tape, done)
            present = read_rows(self.mask, position, 1)
            linear_map = self._map(position).prepare_forward() if self._by_position else first_map
            reaching, buffer = linear_map.forward(before, buffer)
            posteriors = times(reaching, saved[: len(labels)])
            if (drift := arithmetic.drift(posteriors)) is not None:
                reaching, posteriors = arithmetic.divide(reaching, drift), arithmetic.divide(posteriors, drift)
            if marginals is not None:
                posteriors = stored(arithmetic.to_probability(posteriors))
                by_label = arithmetic.sum_by_label(posteriors, labels, self._transitions.num_labels)
                marginals = group.write(marginals, by_label.T, position)
            if counts is not None and adds_up:
                counts = linear_map.count(counts, done, buffer, saved, drift)
            elif counts is not None:
                own = linear_map.count(linear_map.no_counts(before, 1), jnp.int32(0), buffer, saved, drift)
                counts = group.write(counts, linear_map.total_counts(own, 1), position)
            after = arithmetic.divide(times(reaching, self._scores(position)), read_rows(backward.peaks, position, 1))
            after = stored(jnp.where(present, after, before))
            if total is not None:
                total += jnp.where(present, arithmetic.fold(lax.add, 0, after), 0)
            return Forward(after, marginals, counts, total), buffer

        start = state._replace(counts=first_map.no_counts(state.values, tape.shape[0])) if adds_up else state
        end = repeat(count, step, (start, first_map.forward_buffer(state.values)))[0]
        if state.counts is None or end.counts is None or not adds_up:
            return end
        return end._replace(counts=state.counts + first_map.total_counts(end.counts, count))

    def total(self, state: Backward) -> jax.Array:
        """[1, lanes] the sum over the initial weights, once a backward pass has reached the first position."""
        return self.arithmetic.total(self.arithmetic.semiring.times(self.initial, state.values))

    def both(self, backward: Backward, forward: Forward, floor: jax.Array | None) -> Ends:
        """Runs both passes over the whole group, from their first states. The forward values are filled in here."""
        assert backward.tape is not None
        if backward.tape.shape[0] != self.mask.shape[0]:
            return self._both_in_segments(backward, forward, floor)
        backward = self.backward(backward, self.group.first, self.group.length, floor)
        total = self.total(backward)
        forward = forward._replace(values=self._first_forward_values(total))
        return Ends(backward, total, self.forward(forward, backward, self.group.first, self.group.length))

    def _first_forward_values(self, total: jax.Array) -> jax.Array:
        return self.arithmetic.stored(self.arithmetic.divide(self.initial, total))

    def _both_in_segments(self, backward: Backward, forward: Forward, floor: jax.Array | None) -> Ends:
        """Visits the segments from the last to the first and back again, with a backward pass over each.

        From the first one on, a forward pass follows. The two directions are one loop, so each pass is compiled once.
        """
        assert backward.tape is not None
        size, stored = backward.tape.shape[0], self.arithmetic.stored
        last = (self.group.length - 1) // size
        last = jnp.maximum(last, 0) if isinstance(last, jax.Array) else last

        def visit(done: jax.Array, carry: tuple[Ends, jax.Array]) -> tuple[Ends, jax.Array]:
            (backward, total, forward), checkpoints = carry
            index = abs(last - done)
            first, count = self.group.segment(index, size)
            backward = self.backward(backward._replace(values=read_row(checkpoints, index + 1)), first, count, floor)
            checkpoints = write_rows(checkpoints, index, stored(backward.values)[None])
            total = jnp.where(index == 0, self.total(backward), total)
            forward = forward._replace(values=jnp.where(index == 0, self._first_forward_values(total), forward.values))
            forward = only_if(done >= last, lambda zero, x: self.forward(x, backward, first + zero, count), forward)
            return Ends(backward, total, forward), checkpoints

        # Row i holds the backward values before segment i.
        shape = (-(-len(self.mask) // size) + 1, *backward.values.shape)
        checkpoints = write_rows(lax.full_like(backward.values, 0, shape=shape), last + 1, backward.values[None])
        start = Ends(backward, lax.full_like(backward.values[:1], 0), forward)
        ends, checkpoints = repeat(2 * last + 1, visit, (start, checkpoints))
        return ends._replace(backward=ends.backward._replace(values=checkpoints[0]))
