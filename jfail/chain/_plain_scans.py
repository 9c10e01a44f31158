"""A chain's sums as plain scans, which JAX can differentiate to any order.

They serve what the faster `passes` cannot: other semirings, second derivatives, and marginals as logarithms. They run
over every position, masked or not, and take a model by continuation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.logs import log_total, safe_log, subtract_peak
from jfail._base.values import Value, gather, select
from jfail.chain._circuit import WeightedCircuit
from jfail.chain._model import Model
from jfail.chain._transitions import Transitions
from jfail.semirings import Log, MaxPlus, Semiring, sum_rows

_Map = Callable[[Value], Value]


class BackwardValues(NamedTuple):
    """The result of a backward scan. Log values are kept near 0, by subtracting the largest after each position.

    Attributes:
        first: [continuations, *lanes] the values before the first position.
        afters: [length, continuations, *lanes] those after each position, if they were asked for.
        peaks: [length, *lanes] what each position subtracted from them, and 0 under the mask; None in other semirings.
    """

    first: Value
    afters: jax.Array | None
    peaks: jax.Array | None


def _linear_map(transitions: Transitions, semiring: Semiring, weights: Value, *, forward: bool) -> _Map:
    """One position with [weights, *lanes or 1s] weights. A table's must be logarithms."""
    circuit = transitions.transpose.circuit if forward and transitions.transpose else transitions.circuit
    if circuit:
        weighted = WeightedCircuit(circuit, semiring, weights)
        return lambda values: weighted.results(weighted.run(values))
    size, axis = len(transitions.labels), 0 if forward else 1
    table = weights.reshape(size, size, *weights.shape[1:])
    return lambda values: log_total(table + jnp.expand_dims(values, 1 - axis), axis)


def _scan(
    step: Callable[..., tuple[Value, Value]],
    start: Value,
    inputs: Value,
    model: Model,
    linear_map: Callable[[Value], _Map],
    *,
    reverse: bool,
) -> tuple[Value, Value]:
    """Scans `step(carry, the position's map, its inputs)`. Reverse mode keeps the carries, and recomputes nodes."""
    is_shared = jax.tree.leaves(model.weights)[0].shape[0] == 1
    shared = linear_map(jax.tree.map(lambda x: x[0], model.weights)) if is_shared else None

    def with_map(carry: Value, current: tuple[Value, Value]) -> tuple[Value, Value]:
        return step(carry, shared or linear_map(current[0]), *current[1])

    inputs = None if is_shared else model.weights, inputs
    return lax.scan(jax.checkpoint(with_map, prevent_cse=False), model.in_lanes(start), inputs, reverse=reverse)


def backward_values(transitions: Transitions, semiring: Semiring, model: Model, *, keep: bool) -> BackwardValues:
    """Scans from the final weights to the first position. With `keep`, the values after each position are returned."""
    model = model.masked(semiring)

    def step(after: Value, linear_map: _Map, scores: Value, present: jax.Array) -> tuple[Value, Value]:
        scaled, peak = subtract_peak(after) if semiring in (Log, MaxPlus) else (after, None)
        before = linear_map(semiring.times(gather(scores, transitions.labels), scaled))
        peak = None if peak is None else jnp.where(present, peak, 0)
        return select(present[None], before, after), (after if keep else None, peak)

    def linear_map(weights: Value) -> _Map:
        return _linear_map(transitions, semiring, weights, forward=False)

    first, kept = _scan(step, model.final, (model.scores, model.mask), model, linear_map, reverse=True)
    return BackwardValues(first, *kept)


def pathsum(transitions: Transitions, semiring: Semiring, model: Model) -> Value:
    """[*lanes] values."""
    first, _, peaks = backward_values(transitions, semiring, model, keep=False)
    total = sum_rows(semiring, semiring.times(model.in_lanes(model.initial), first))
    return total if peaks is None else total + peaks.sum(axis=0)


def log_marginals(transitions: Transitions, model: Model) -> jax.Array:
    """[length, labels, *lanes] the log of each label's probability, however small it is."""
    model, labels = model.masked(Log), transitions.labels

    def step(before: jax.Array, linear_map: _Map, *current: jax.Array) -> tuple[jax.Array, jax.Array]:
        scores, present, backward = current
        after = subtract_peak(linear_map(before) + gather(scores, labels))[0]
        by_label = _log_total_by_label(after + backward, labels, transitions.num_labels)
        total = log_total(by_label)
        by_label = jnp.where(present[None], by_label - jnp.where(total == -jnp.inf, 0, total)[None], -jnp.inf)
        return jnp.where(present[None], after, before), by_label

    def linear_map(weights: jax.Array) -> _Map:
        return _linear_map(transitions, Log, weights, forward=True)

    inputs = model.scores, model.mask, backward_values(transitions, Log, model, keep=True).afters
    return _scan(step, model.initial, inputs, model, linear_map, reverse=False)[1]


def _log_total_by_label(values: jax.Array, labels: jax.Array, num_labels: int) -> jax.Array:
    lowest = jnp.full_like(values, jnp.finfo(values.dtype).min, shape=(num_labels, *values.shape[1:]))
    peaks = lowest.at[labels].max(lax.stop_gradient(values))
    return peaks + safe_log(jnp.zeros_like(peaks).at[labels].add(jnp.exp(values - gather(peaks, labels))))
