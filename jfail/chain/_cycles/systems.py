"""Solves x = seed ⊕ M ⊗ x, for M one position of a chain, and the linear systems that give its derivatives.

Each function here is called through `in_float64`, as `function(kind, circuits, operands)`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.logs import safe_log
from jfail._base.values import Value, constant, flatten, select
from jfail._scans.loop import inexact, replaced
from jfail.chain._circuit import WeightedCircuit
from jfail.chain._cycles.series import SUMMED, Accuracy, any_series, log_series
from jfail.chain._position import Linear
from jfail.semirings import Log, MaxPlus, Real, Semiring

# What each weight and each value pays in a search for the best path: more than rounding, and far less than a digit.
_TOLL, _LEAST_TOLL = 2.0**-46, 1e-200


class Kind(NamedTuple):
    """What is static about a system. `transposed` asks for x = seed ⊕ x ⊗ M, in a commutative semiring."""

    semiring: Semiring
    accuracy: Accuracy
    transposed: bool = False


class Circuits(NamedTuple):
    """M, and its transpose."""

    backward: Linear
    forward: Linear


class Operands(NamedTuple):
    """[edges] weights, the [continuations] seed, which continuations take part, and the most rounds to take."""

    edges: Value
    seed: Value
    live: jax.Array
    rounds: jax.Array


def masked(semiring: Semiring, live: jax.Array, values: Value) -> Value:
    return select(live, values, constant(semiring.zero, values))


def linear_map(semiring: Semiring, circuit: Linear, edges: Value, live: jax.Array) -> Callable[[Value], Value]:
    weighted = WeightedCircuit(circuit, semiring, edges)
    return lambda values: masked(semiring, live, weighted.results(weighted.run(values)))


def solve(kind: Kind, circuits: Circuits, operands: Operands) -> tuple[Value, jax.Array]:
    """x, and the outcome."""
    semiring, (edges, seed, live, rounds) = kind.semiring, operands
    seed = masked(semiring, live, seed)

    def plainly() -> tuple[Value, jax.Array]:
        return any_series(semiring, linear_map(semiring, circuits[kind.transposed], edges, live), seed, rounds)

    if semiring is Real and not jnp.iscomplexobj(edges):
        logs = Operands(safe_log(edges), seed, live, rounds)
        return lax.cond((edges < 0).any(), plainly, lambda: _by_sign(kind, circuits, logs, jnp.zeros_like(seed)))
    if semiring is Log:
        return log_series(Log, kind.accuracy, linear_map(Log, circuits[kind.transposed], edges, live), seed, rounds)
    return plainly()


def solve_finely(kind: Kind, circuits: Circuits, operands: Operands) -> tuple[Any, jax.Array]:
    """`solve` in `Log`, with x as the sum of two float32s. One would be too coarse a unit for its derivatives."""
    solution, outcome = solve(kind, circuits, operands)
    rounded = lax.reduce_precision(solution, exponent_bits=8, mantissa_bits=23)
    return (rounded, jnp.where(jnp.isfinite(rounded), solution - rounded, 0)), outcome


def _by_sign(kind: Kind, circuits: Circuits, operands: Operands, scales: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`solve` for log weights and a real seed, which like the result is in units of exp(scales)."""

    def one(sign: jax.Array) -> tuple[jax.Array, jax.Array]:
        seed = safe_log(jnp.maximum(sign * operands.seed, 0)) + scales
        logs, outcome = solve(kind._replace(semiring=Log), circuits, operands._replace(seed=seed))
        return sign * jnp.exp(logs - scales), outcome

    values, outcomes = lax.map(one, jnp.array([1, -1], scales.dtype))  # A seed of zeros takes one round.
    return values.sum(axis=0), outcomes.max()


def solve_tangent(kind: Kind, circuits: Circuits, arguments: tuple[Operands, Value]) -> list[jax.Array]:
    """v = seed + J·v, for J the Jacobian of M ⊗ x ⊕ final at the solution, or its transpose. NaN if that fails.

    The seed and the result are lists of the leaves that have derivatives. The arguments end with x, what
    `solve_finely` has added to it or None, and the final weights.
    """
    semiring, (operands, (solution, residue, final)) = kind.semiring, arguments
    if semiring is Real:
        tangent, outcome = solve(kind, circuits, operands._replace(seed=operands.seed[0]))
    elif semiring is Log:  # J is M, with each state's value in units of its own exp(x).
        live, solution = solution != -jnp.inf, solution if residue is None else solution + residue
        scales = jnp.where(live, -solution if kind.transposed else solution, 0)
        tangent, outcome = _by_sign(kind, circuits, operands._replace(seed=operands.seed[0], live=live), scales)
    else:
        (leaves, structure), step = flatten(solution), linear_map(semiring, circuits.backward, *operands[:3:2])
        moving = inexact(leaves)

        def update(parts: list[jax.Array]) -> list[jax.Array]:
            result = jax.tree.leaves(semiring.plus(final, step(structure.unflatten(replaced(leaves, moving, parts)))))
            return [result[index] for index in moving]

        parts = [leaves[index] for index in moving]
        if kind.transposed:
            pullback = jax.vjp(update, parts)[1]
            tangent, outcome = any_series(
                _vectors(len(parts)), lambda x: pullback(x)[0], operands.seed, operands.rounds
            )
        else:
            tangent, outcome = any_series(
                _vectors(len(parts)), jax.linearize(update, parts)[1], operands.seed, operands.rounds
            )
    return [jnp.where(outcome == SUMMED, x, jnp.nan) for x in jax.tree.leaves(tangent)]


def _vectors(count: int) -> Semiring:
    """Lists of real arrays, as far as adding them goes."""
    return Semiring(
        "vectors", zero=[0.0] * count, one=[1.0] * count, plus=lambda *x: [*map(jnp.add, *x)], times=Real.times
    )


def best_counts(kind: Kind, circuits: Circuits, arguments: tuple[Operands, jax.Array]) -> tuple[Any, jax.Array]:
    """How often the best path uses each edge, final weight and initial weight; and the outcome. In `MaxPlus`.

    A toll makes every cycle of weight 0 a loss, so that neither a tie nor rounding can send the path round it for ever.
    """
    (edges, final, live, rounds), initial = arguments
    final = masked(MaxPlus, live, final)

    def tolled(x: jax.Array) -> jax.Array:
        return x + lax.stop_gradient(jnp.where(jnp.isfinite(x), -_TOLL * jnp.abs(x) - _LEAST_TOLL, 0))

    def step(edges: jax.Array, values: jax.Array) -> jax.Array:
        return linear_map(MaxPlus, circuits.backward, tolled(edges), live)(tolled(values))

    values, outcome = log_series(MaxPlus, kind.accuracy, lambda x: step(edges, x), final, rounds)
    starts = initial + values
    start = ((jnp.arange(len(starts)) == starts.argmax()) & (starts > -jnp.inf) & (outcome == SUMMED)).astype(
        final.dtype
    )
    # The derivative of a maximum picks its winner, so each round moves one step along the path.
    pullback = jax.vjp(lambda x, edges, final: MaxPlus.plus(final, step(edges, x)), values, edges, final)[1]
    visits, followed = any_series(Real, lambda x: pullback(x)[0], start, len(starts) + 1)
    return (*pullback(visits)[1:], start), jnp.where(outcome == SUMMED, followed, outcome)
