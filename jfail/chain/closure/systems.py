"""Solves x = seed ⊕ M ⊗ x, where M is one position of a chain, as the series seed ⊕ M ⊗ seed ⊕ M ⊗ M ⊗ seed ⊕ ..."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.logs import safe_log
from jfail._base.values import Value, constant, select
from jfail._scans.float64 import in_float64
from jfail.chain._circuit import WeightedCircuit
from jfail.chain._position import LinearCircuit
from jfail.chain.closure.series import SUMMED, Accuracy, Summed, any_series, log_series
from jfail.semirings import Log, MaxPlus, Real, Semiring

# What each weight and each value pays in a search for the best path: more than rounding, and far less than a digit.
_RELATIVE_PENALTY, _LEAST_PENALTY = 2.0**-46, 1e-200


class Settings(NamedTuple):
    """What is static about a system. `transposed` asks for x = seed ⊕ x ⊗ M, in a commutative semiring."""

    semiring: Semiring
    accuracy: Accuracy
    transposed: bool = False


class Circuits(NamedTuple):
    """The circuits of M and of its transpose."""

    backward: LinearCircuit
    forward: LinearCircuit


class System(NamedTuple):
    """The numbers of a system.

    Attributes:
        edges: [edges] the weights in M.
        seed: [continuations] values.
        takes_part: [continuations] flags. The others are held at zero.
        max_rounds: the most terms to sum.
    """

    edges: Value
    seed: Value
    takes_part: jax.Array
    max_rounds: jax.Array

    def masked(self, semiring: Semiring, values: Value) -> Value:
        """Sets the continuations that take no part to zero."""
        return select(self.takes_part, values, constant(semiring.zero, values))

    def linear_map(self, semiring: Semiring, circuit: LinearCircuit) -> Callable[[Value], Value]:
        """Returns the function that applies this circuit to [continuations] values."""
        weighted = WeightedCircuit(circuit, semiring, self.edges)
        return lambda values: self.masked(semiring, weighted(values))


def solve_in_float64(settings: Settings, circuits: Circuits, system: System) -> Summed:
    """Does `solve` in float64, whatever the weights are. It has no derivative."""
    return in_float64(solve, settings, circuits, system, like=Summed(system.seed, system.max_rounds))


def solve(settings: Settings, circuits: Circuits, system: System) -> Summed:
    """Returns x, and how the series ended."""
    semiring = settings.semiring
    circuit = circuits.forward if settings.transposed else circuits.backward
    seed = system.masked(semiring, system.seed)

    def term_by_term() -> Summed:
        return any_series(semiring, system.linear_map(semiring, circuit), seed, system.max_rounds)

    def as_logarithms() -> Summed:
        logs = system._replace(edges=safe_log(system.edges), seed=seed)
        return solve_by_sign(settings, circuits, logs, log_units=jnp.zeros_like(seed))

    if semiring.sums_logs:
        return log_series(Log, settings.accuracy, system.linear_map(Log, circuit), seed, system.max_rounds)
    if semiring.holds_reals and not jnp.iscomplexobj(system.edges):
        return lax.cond((system.edges < 0).any(), term_by_term, as_logarithms)
    return term_by_term()


def solve_by_sign(settings: Settings, circuits: Circuits, system: System, log_units: jax.Array) -> Summed:
    """Solves a system of log weights for a real seed: once for its positive part, and once for its negative part.

    The seed and the result are in units of exp(log_units).
    """

    def solve_part(sign: jax.Array) -> Summed:
        seed = safe_log(jnp.maximum(sign * system.seed, 0)) + log_units
        logs, outcome = solve(settings._replace(semiring=Log), circuits, system._replace(seed=seed))
        return Summed(sign * jnp.exp(logs - log_units), outcome)

    parts, outcomes = lax.map(solve_part, jnp.array([1, -1], log_units.dtype))  # A seed of zeros takes one round.
    return Summed(parts.sum(axis=0), outcomes.max())


def best_path_counts(settings: Settings, circuits: Circuits, arguments: tuple[System, jax.Array]) -> Summed:
    """Counts how often the best path uses each edge, final weight and initial weight, from a system and the last.

    A tiny penalty makes every cycle of weight 0 a loss, so that neither a tie nor rounding can keep the path in it.
    """
    system, initial = arguments
    final = system.masked(MaxPlus, system.seed)

    def penalised(x: jax.Array) -> jax.Array:
        return x + lax.stop_gradient(jnp.where(jnp.isfinite(x), -_RELATIVE_PENALTY * jnp.abs(x) - _LEAST_PENALTY, 0))

    def apply_m(edges: jax.Array, values: jax.Array) -> jax.Array:
        return system._replace(edges=penalised(edges)).linear_map(MaxPlus, circuits.backward)(penalised(values))

    best, outcome = log_series(MaxPlus, settings.accuracy, lambda x: apply_m(system.edges, x), final, system.max_rounds)
    totals = initial + best
    is_start = (jnp.arange(len(totals)) == lax.argmax(totals, 0, jnp.int32)) & (totals > -jnp.inf) & (outcome == SUMMED)
    starts = is_start.astype(final.dtype)

    # The derivative of a maximum picks its winner, so each round moves one step along the path.
    _, pull_back = jax.vjp(lambda x, edges, final: MaxPlus.plus(final, apply_m(edges, x)), best, system.edges, final)
    visits, followed = any_series(Real, lambda x: pull_back(x)[0], starts, len(starts) + 1)
    _, edge_counts, final_counts = pull_back(visits)
    return Summed((edge_counts, final_counts, starts), jnp.where(outcome == SUMMED, followed, outcome))
