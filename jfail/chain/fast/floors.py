"""Proves that a sum on probabilities has lost nothing that matters to underflow.

Probabilities are scaled to at most 1, and what underflows is lost. One position can lose no more than a known amount of
each value, its *floor*. So the backward pass adds the floor to every value. Its total is then too high, if anything,
and by at most the share of the paths that end on a floor. The forward pass is its reverse mode, so it yields that share
along with the marginals, and none of those is off by more. This bound is the sequence's *error*.

A sum without marginals needs no forward pass. Either every value dwarfs the floor, or a second backward pass without
floors, whose total is too low if anything, must agree with the first.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.logs import finite_max, subtract_max
from jfail._base.values import zero_rows
from jfail.chain._circuit import WeightedCircuit
from jfail.chain.fast.arithmetic import smaller
from jfail.chain.fast.batch import Batch
from jfail.chain.fast.passes import Backward, BackwardStep, Finished, Passes
from jfail.chain.fast.transitions import Transitions
from jfail.semirings import Log


class ScaledBatch(NamedTuple):
    """A batch that is ready to be summed on probabilities.

    Attributes:
        batch: its initial weights, its final weights and, where that is possible, its labelled arcs are at most 1.
        per_position: [sequences or 1, length or 1] what that has taken from every path's log score at each position.
        rest: [sequences or 1, 1] what it has taken at the ends.
        floor: [sequences or 1, 1] the most that one position can lose of any value; NaN if that is too much.
    """

    batch: Batch
    per_position: jax.Array
    rest: jax.Array
    floor: jax.Array

    @classmethod
    def of(cls, transitions: Transitions, batch: Batch) -> ScaledBatch:
        """Scales the weights, and finds the floor.

        A loss of the least float arises at some step of some way through a position, and grows by the weights above 1
        that follow. So the floor is that float, times the number of steps, times the total weight of the ways.
        """
        transpose, weights, limits = transitions.transpose, batch.weights, jnp.finfo(batch.scores.dtype)
        initial, largest_initial = subtract_max(batch.initial, 1)
        final, largest_final = subtract_max(batch.final, 1)
        if transpose is None or transpose.all_scalable:
            weights, largest = subtract_max(weights, 2)
            log_ways = jnp.full((1, 1), math.log(weights.shape[2]), weights.dtype)
        else:
            is_scalable = transpose.scalable[None, None]
            largest = finite_max(jnp.where(is_scalable, weights, -jnp.inf), 2)
            weights = weights - jnp.where(is_scalable, largest[..., None], 0)
            log_ways = _log_weight_of_ways(transitions, weights)

        num_steps = 8 * (len(transitions.circuit.level_bounds) if transitions.circuit else 1)
        log_floor = log_ways + math.log(num_steps * float(limits.tiny))
        # Values can be as large as the floor over the least float. That must leave room for their inverses.
        floor = jnp.where(log_floor <= 2 * math.log(limits.eps), jnp.exp(log_floor), jnp.nan)
        scaled = batch._replace(weights=weights, initial=initial, final=final)
        return cls(scaled, largest, (largest_initial + largest_final)[:, None], floor)


def _log_weight_of_ways(transitions: Transitions, weights: jax.Array) -> jax.Array:
    """Finds the greatest total weight of the ways from a state, taking no weight as below 1: [sequences or 1, 1]."""
    assert transitions.circuit
    largest = weights.max(axis=1, initial=0).T
    ones = zero_rows(len(transitions.labels), like=largest)
    return WeightedCircuit(transitions.circuit, Log, largest)(ones).max(axis=0, initial=0)[:, None]


class Floors(NamedTuple):
    """The floors of one sub-batch.

    Attributes:
        floor: [1, size or 1] what is added to each value at each position.
        final: [continuations, size] the final weights, with the floor added to those that are not zero.
        at_start: [1, size or 1] more than the first position's floors, and what underflows in the total itself.
    """

    floor: jax.Array
    final: jax.Array
    at_start: jax.Array

    @classmethod
    def of(cls, scaled: ScaledBatch, passes: Passes) -> Floors:
        floor = passes.sub_batch.read(scaled.floor)
        final = passes.final + jnp.where(passes.sub_batch.read(scaled.batch.final) > -jnp.inf, floor, 0)
        return cls(floor, final, floor * (3 * len(final)))

    def error(self, finished: Finished) -> jax.Array:
        """Returns the [1, size] share of the total that came from floors, once both passes have run."""
        assert finished.forward.sum_of_values is not None
        return self.floor * finished.forward.sum_of_values + self.at_start / finished.total


class CheckedPass(NamedTuple):
    """A backward pass on probabilities, and whether it can be trusted.

    Attributes:
        backward: its last state. The notes are the [1, size] least value other than zero.
        total: [1, size].
        error: [1, size], 0 or infinite.
        num_passes: how many passes have run.
    """

    backward: Backward[jax.Array]
    total: jax.Array
    error: jax.Array
    num_passes: jax.Array


def checked_backward_pass(passes: Passes, floors: Floors) -> CheckedPass:
    """Runs a pass with the floors and, if need be, one without. They are one loop, so that it is compiled once."""
    arithmetic, epsilon = passes.arithmetic, float(jnp.finfo(floors.final.dtype).eps)

    def note_least(least: jax.Array, step: BackwardStep) -> jax.Array:
        return smaller(least, arithmetic.reduce(lambda a, b: jnp.where(b > 0, smaller(a, b), a), 1, step.values_after))

    def run(earlier: CheckedPass) -> CheckedPass:
        has_floors = earlier.num_passes == 0
        start = passes.start(jnp.where(has_floors, floors.final, passes.final), lax.full_like(earlier.total, 1))
        backward = passes.backward(start, note_least, jnp.where(has_floors, floors.floor, 0))
        total = passes.total(backward.values)

        dwarfs_floor = floors.floor <= epsilon * backward.notes
        # The two values of log Z may differ by rounding, which grows with the square root of the length.
        gap = arithmetic.sum(jnp.where(passes.mask, lax.log(backward.divisors / earlier.backward.divisors), 0))
        gap += lax.log(total / earlier.total)
        agrees = gap * gap <= (16 * epsilon) ** 2 * (arithmetic.sum(passes.mask.astype(gap.dtype)) + 1)

        is_right = jnp.where(has_floors, dwarfs_floor, agrees) & (floors.at_start <= epsilon * total)
        error = jnp.where(is_right, 0, lax.full_like(total, jnp.inf))
        return CheckedPass(backward, total, error, earlier.num_passes + 1)

    def needs_a_pass(checked: CheckedPass) -> jax.Array:
        return (checked.num_passes < 2) & (arithmetic.reduce(lax.max, 0, checked.error.T)[0, 0] > 0)

    unknown = lax.full_like(floors.final, jnp.inf, shape=(1, floors.final.shape[1]))
    return lax.while_loop(
        needs_a_pass, run, CheckedPass(passes.start(floors.final, unknown), unknown, unknown, jnp.int32(0))
    )
