"""Scales a batch so that its weights can be exponentiated, and bounds what one position can then lose to underflow."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jfail._base.logs import finite_peak, subtract_peak
from jfail.chain._circuit import WeightedCircuit
from jfail.chain._model import Batch
from jfail.chain._transitions import Transitions
from jfail.semirings import Log


class Scaled(NamedTuple):
    """A batch that is ready to be summed on probabilities.

    Attributes:
        batch: its initial weights, its final weights and, where that is possible, its labelled arcs are at most 1.
        shares: [sequences or 1, length or 1] what that has taken from the log score of every path at each position,
        rest: [sequences or 1, 1] and at its ends.
        floor: [sequences or 1, 1] the most that one position can lose of any value; NaN if that is too much.
    """

    batch: Batch
    shares: jax.Array
    rest: jax.Array
    floor: jax.Array


def scaled(transitions: Transitions, batch: Batch) -> Scaled:
    """A loss of the least float arises at some step of some way through a position, and grows by the weights above 1
    that follow. So the floor is that float, times the number of steps, times the total weight of the ways."""
    transpose, weights, limits = transitions.transpose, batch.weights, jnp.finfo(batch.scores.dtype)
    (initial, first_peak), (final, last_peak) = subtract_peak(batch.initial, 1), subtract_peak(batch.final, 1)
    if transpose is None or transpose.all_scalable:
        weights, shares = subtract_peak(weights, 2)
        log_ways = jnp.full((1, 1), math.log(weights.shape[2]), weights.dtype)
    else:
        shares = finite_peak(jnp.where(transpose.scalable[None, None], weights, -jnp.inf), 2)
        weights = weights - jnp.where(transpose.scalable[None, None], shares[..., None], 0)
        log_ways = _log_ways(transitions, weights)
    steps = 8 * (len(transitions.circuit.bounds) if transitions.circuit else 1)
    log_floor = log_ways + math.log(steps * float(limits.tiny))
    # Values can be as large as the floor over the least float. That must leave room for their inverses.
    floor = jnp.where(log_floor <= 2 * math.log(limits.eps), jnp.exp(log_floor), jnp.nan)
    rest = (first_peak + last_peak)[:, None]
    return Scaled(batch._replace(weights=weights, initial=initial, final=final), shares, rest, floor)


def _log_ways(transitions: Transitions, weights: jax.Array) -> jax.Array:
    """[sequences or 1, 1] the greatest total weight of the ways from a state, with no weight taken as below 1."""
    assert transitions.circuit
    largest = weights.max(axis=1, initial=0).T
    circuit = WeightedCircuit(transitions.circuit, Log, largest)
    ones = jnp.zeros_like(largest, shape=(len(transitions.labels), largest.shape[1]))
    return circuit.results(circuit.run(ones)).max(axis=0, initial=0)[:, None]
