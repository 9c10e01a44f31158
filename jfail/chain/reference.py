"""A chain's sums as plain scans, which JAX can differentiate to any order.

They serve what the faster `_passes` cannot: other semirings, second derivatives, and marginals as logarithms. They run
over every position, masked or not, and take a model whose ends are by continuation.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.logs import log_sum_exp, safe_log, subtract_max
from jfail._base.values import Array, Value, gather, select
from jfail.chain._circuit import WeightedCircuit
from jfail.chain._inputs import Model
from jfail.chain.fast.transitions import Transitions
from jfail.semirings import Log, MaxPlus, Semiring, sum_rows

_Map: TypeAlias = Callable[[Value], Value]
_Inputs = TypeVar("_Inputs")
_Outputs = TypeVar("_Outputs")


class BackwardValues(NamedTuple):
    """The result of a backward scan. Logarithms are kept near 0: each position subtracts the largest value after it.

    Attributes:
        first: [continuations, *batch] the values before the first position.
        values_after: [length, continuations, *batch] those after each position. XLA drops them if they are not used.
        subtracted: [length, *batch] what each position subtracted, and 0 under the mask. None in other semirings.
    """

    first: Value
    values_after: Value
    subtracted: jax.Array | None


def backward_values(transitions: Transitions, semiring: Semiring, model: Model) -> BackwardValues:
    """Scans from the final weights to the first position."""
    model = model.masked(semiring)

    def step(after: Value, linear_map: _Map, inputs: tuple[Value, jax.Array]) -> tuple[Value, tuple[Value, Value]]:
        scores, is_present = inputs
        centred, subtracted = after, None
        if semiring in (Log, MaxPlus):
            centred, largest = subtract_max(after)
            subtracted = jnp.where(is_present, largest, 0)
        before = linear_map(semiring.times(gather(scores, transitions.labels), centred))
        return select(is_present[None], before, after), (after, subtracted)

    map_with = functools.partial(_backward_map, transitions, semiring)
    first, (values_after, subtracted) = _scan(
        step, model.final, (model.scores, model.mask), model, map_with, reverse=True
    )
    return BackwardValues(first, values_after, subtracted)


def pathsum(transitions: Transitions, semiring: Semiring, model: Model) -> Value:
    """Returns [*batch] values."""
    backward = backward_values(transitions, semiring, model)
    total = sum_rows(semiring, semiring.times(model.for_each_sequence(model.initial), backward.first))
    return total if backward.subtracted is None else total + backward.subtracted.sum(axis=0)


def log_marginals(transitions: Transitions, model: Model) -> jax.Array:
    """Returns [length, labels, *batch]: the log of each label's probability, however small it is."""
    model, labels = model.masked(Log), transitions.labels

    def step(before: jax.Array, linear_map: _Map, inputs: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        scores, is_present, backward = inputs
        after, _ = subtract_max(linear_map(before) + gather(scores, labels))
        by_label = _log_sum_exp_by_label(after + backward, labels, transitions.num_labels)
        total = log_sum_exp(by_label)
        normalised = by_label - jnp.where(total == -jnp.inf, 0, total)[None]
        return jnp.where(is_present[None], after, before), jnp.where(is_present[None], normalised, -jnp.inf)

    inputs = model.scores, model.mask, backward_values(transitions, Log, model).values_after
    return _scan(step, model.initial, inputs, model, functools.partial(_forward_map, transitions), reverse=False)[1]


def _scan(
    step: Callable[[Value, _Map, _Inputs], tuple[Value, _Outputs]],
    start: Value,
    inputs: _Inputs,
    model: Model,
    map_with: Callable[[Value], _Map],
    *,
    reverse: bool,
) -> tuple[Value, _Outputs]:
    """Scans `step(values, the position's map, its inputs)`. `map_with(weights)` makes that map.

    Reverse mode keeps only the values between positions, and computes the circuit's nodes again.
    """
    by_position = model.has_weights_by_position
    shared_map = None if by_position else map_with(jax.tree.map(lambda x: x[0], model.weights))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def run_position(values: Value, current: tuple[Value, _Inputs]) -> tuple[Value, _Outputs]:
        weights, inputs = current
        return step(values, shared_map or map_with(weights), inputs)

    weights = model.weights if by_position else None
    return lax.scan(run_position, model.for_each_sequence(start), (weights, inputs), reverse=reverse)


def _backward_map(transitions: Transitions, semiring: Semiring, weights: Value) -> _Map:
    """Makes one position's map from [weights, *batch or 1s] weights. A table's must be logarithms."""
    if transitions.circuit:
        return WeightedCircuit(transitions.circuit, semiring, weights)
    table = _as_table(transitions, weights)
    return lambda values: log_sum_exp(table + values[None], axis=1)


def _forward_map(transitions: Transitions, weights: jax.Array) -> _Map:
    """Makes the transpose of that map, in `Log`."""
    if transitions.transpose:
        return WeightedCircuit(transitions.transpose.circuit, Log, weights)
    table = _as_table(transitions, weights)
    return lambda values: log_sum_exp(table + values[:, None], axis=0)


def _as_table(transitions: Transitions, entries: jax.Array) -> jax.Array:
    return entries.reshape(len(transitions.labels), len(transitions.labels), *entries.shape[1:])


def _log_sum_exp_by_label(values: jax.Array, labels: Array, num_labels: int) -> jax.Array:
    lowest = jnp.full_like(values, jnp.finfo(values.dtype).min, shape=(num_labels, *values.shape[1:]))
    largest = lowest.at[labels].max(lax.stop_gradient(values))
    return largest + safe_log(jnp.zeros_like(largest).at[labels].add(jnp.exp(values - gather(largest, labels))))
