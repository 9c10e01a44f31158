"""The sum along a sequence, as one plain scan in any semiring. Start here: `fast/` only gives the same answers sooner.

This is the backward algorithm. A *continuation* is a state together with a label that leads to it, so that each has
one score. Its backward value βₜ is the sum over the paths from that state that read the positions from t on:

    β_length = final
    βₜ       = M (scoresₜ ⊗ βₜ₊₁)
    total    = initial · β₀

M is the automaton's matrix of transitions, with every arc that a state inherits. It is never written out: the host has
planned its product with a vector as a circuit, whose size is that of the automaton with its failure arcs.

JAX differentiates this scan, and the circuit states its own derivative. That reverse mode is the forward algorithm, so
the gradient of log Z is the marginals.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.logs import log_sum_exp, safe_log, subtract_max
from jfail._base.values import Array, Value, gather, select
from jfail.chain._circuit import WeightedCircuit
from jfail.chain._inputs import ChainInputs
from jfail.chain._position import LinearCircuit, Position
from jfail.semirings import Log, Semiring, sum_rows

Matrix: TypeAlias = Callable[[Value], Value]
"""Multiplies [continuations, *batch] values by M."""

MatrixOf: TypeAlias = Callable[[Value], Matrix]
"""Makes M from one position's weights."""


class BackwardValues(NamedTuple):
    """The result of the backward scan. Logarithms are kept near 0, where they have the most digits, by shifting them.

    Attributes:
        first: [continuations, *batch] β₀, less all the shifts.
        values_after: [length, continuations, *batch] βₜ₊₁ for each position t, less the later positions' shifts.
        shifts: [length, *batch] what each position took off all the values, or None if they are not logarithms.
    """

    first: Value
    values_after: Value
    shifts: jax.Array | None


def backward_values(semiring: Semiring, inputs: ChainInputs, labels: Array, matrix_of: MatrixOf) -> BackwardValues:
    """Scans from the last position to the first. `labels` has each continuation's, and a masked position is skipped."""

    def step(after: Value, matrix: Matrix, scores: Value, is_present: jax.Array) -> tuple[Value, Any]:
        centred, shifts = after, None
        if semiring.holds_logs:
            centred, largest = subtract_max(after)
            shifts = jnp.where(is_present, largest, 0)
        before = matrix(semiring.times(gather(scores, labels), centred))
        return select(is_present[None], before, after), (after, shifts)

    first, (values_after, shifts) = _scan(step, inputs.final, inputs.masked(semiring), matrix_of, reverse=True)
    return BackwardValues(first, values_after, shifts)


def _scan(
    step: Callable[..., Any], start: Value, inputs: ChainInputs, matrix_of: MatrixOf, *more: Any, reverse: bool = False
) -> tuple[Value, Any]:
    """Scans `step(values, matrix, scores, is_present, *more)` over the positions.

    Reverse mode keeps only the values between positions, and computes the circuit's nodes again.
    """
    own_weights = inputs.weights if inputs.has_weights_by_position else None
    shared_matrix = None if inputs.has_weights_by_position else matrix_of(jax.tree.map(lambda x: x[0], inputs.weights))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def at_position(values: Value, here: tuple[Any, ...]) -> Any:
        weights, *others = here
        return step(values, shared_matrix or matrix_of(weights), *others)

    by_position = own_weights, inputs.scores, inputs.mask, *more
    return lax.scan(at_position, inputs.for_each_sequence(start), by_position, reverse=reverse)


def by_circuit(circuit: LinearCircuit, semiring: Semiring) -> MatrixOf:
    return functools.partial(WeightedCircuit, circuit, semiring)


def pathsum(position: Position, semiring: Semiring, inputs: ChainInputs) -> Value:
    """Returns the [*batch] totals."""
    inputs = inputs.with_continuations(position, semiring)
    backward = backward_values(semiring, inputs, position.labels, by_circuit(position.circuit, semiring))
    total = sum_rows(semiring, semiring.times(inputs.for_each_sequence(inputs.initial), backward.first))
    return total if backward.shifts is None else total + backward.shifts.sum(axis=0)


class LogPartition(NamedTuple):
    """log Z in parts, so that a path's score can be subtracted from it position by position without losing digits.

    The shifts are constants to JAX, so `rest` has the whole gradient.

    Attributes:
        score_shifts: [*batch, length] the best score at each position, and 0 under the mask.
        value_shifts: [*batch, length] what the scan took off the backward values there.
        rest: [*batch] initial · β₀ after those shifts. It is -inf if there is no path.
    """

    score_shifts: jax.Array
    value_shifts: jax.Array
    rest: jax.Array

    def total(self) -> jax.Array:
        return (self.score_shifts + self.value_shifts).sum(axis=-1) + self.rest


def log_partition(position: Position, inputs: ChainInputs) -> LogPartition:
    """Does `pathsum` in `Log`, and leaves the total in its parts."""
    inputs, score_shifts = inputs.with_continuations(position, Log).centred()
    backward = backward_values(Log, inputs, position.labels, by_circuit(position.circuit, Log))
    assert backward.shifts is not None
    rest = log_sum_exp(inputs.initial + backward.first)
    return LogPartition(jnp.moveaxis(score_shifts, 0, -1), jnp.moveaxis(backward.shifts, 0, -1), rest)


def marginals(position: Position, inputs: ChainInputs) -> jax.Array:
    """Returns [*batch, length, labels]: each label's probability, which is the gradient of log Z by its score."""
    gradient = jax.grad(lambda x: log_partition(position, inputs._replace(scores=x)).rest.sum())(inputs.scores)
    return jnp.moveaxis(gradient, (0, 1), (-2, -1))


def log_marginals(position: Position, inputs: ChainInputs) -> jax.Array:
    """Returns the logarithm of `marginals`, however small they are. That takes the forward algorithm, written out."""
    (inputs, _), labels = inputs.with_continuations(position, Log).centred(), position.labels
    values_after = backward_values(Log, inputs, labels, by_circuit(position.circuit, Log)).values_after

    def step(
        before: jax.Array, transposed: Matrix, scores: jax.Array, is_present: jax.Array, backward: jax.Array
    ) -> Any:
        forward, _ = subtract_max(transposed(before) + gather(scores, labels))
        by_label = _log_sum_exp_by_label(forward + backward, labels, position.num_labels)
        total = log_sum_exp(by_label)
        normalised = by_label - jnp.where(total == -jnp.inf, 0, total)[None]
        return jnp.where(is_present[None], forward, before), jnp.where(is_present[None], normalised, -jnp.inf)

    _, logs = _scan(step, inputs.initial, inputs, by_circuit(position.transpose.circuit, Log), values_after)
    return jnp.moveaxis(logs, (0, 1), (-2, -1))


def _log_sum_exp_by_label(values: jax.Array, labels: Array, num_labels: int) -> jax.Array:
    lowest = jnp.full_like(values, jnp.finfo(values.dtype).min, shape=(num_labels, *values.shape[1:]))
    largest = lowest.at[labels].max(lax.stop_gradient(values))
    return largest + safe_log(jnp.zeros_like(largest).at[labels].add(jnp.exp(values - gather(largest, labels))))
