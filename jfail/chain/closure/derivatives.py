"""Differentiates the solution of x = seed ⊕ M ⊗ x, from that equation and not from the rounds that solve it.

With J the Jacobian of the right side by x, the tangent solves (I − J)·dx = d(seed ⊕ M ⊗ x), where x is held still on
the right. `lax.custom_linear_solve` turns a solver of that and of its transpose into every order, in both modes.

Tangents are flat lists here, with an array for each leaf of a semiring value that holds floats.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import Value, flatten
from jfail._scans.float64 import in_float64
from jfail._scans.tangents import Arrays, floats, with_floats
from jfail.chain.closure.series import SUMMED, Summed, any_series
from jfail.chain.closure.systems import Circuits, Settings, System, solve, solve_by_sign, solve_in_float64
from jfail.semirings import Real, Semiring


class Solution(NamedTuple):
    """The solution of a system.

    Attributes:
        x: [continuations] values.
        residue: for float32 logarithms, what rounding has taken from x. Otherwise None.
        outcome: how the series ended.
    """

    x: Value
    residue: jax.Array | None
    outcome: jax.Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_solution(settings: Settings, circuits: Circuits, system: System) -> Solution:
    if settings.semiring.sums_logs and system.seed.dtype == jnp.float32:
        like = Solution(system.seed, system.seed, system.max_rounds)
        return in_float64(_solve_with_residue, settings, circuits, system, like)
    x, outcome = solve_in_float64(settings, circuits, system)
    return Solution(x, None, outcome)


def _solve_with_residue(settings: Settings, circuits: Circuits, system: System) -> Solution:
    """Gives x as the sum of two float32s. Its derivatives are in units of exp(x), for which one is too coarse."""
    x, outcome = solve(settings, circuits, system)
    rounded = lax.reduce_precision(x, exponent_bits=8, mantissa_bits=23)
    return Solution(rounded, jnp.where(jnp.isfinite(rounded), x - rounded, 0), outcome)


@differentiable_solution.defjvp
def _(
    settings: Settings, primals: tuple[Circuits, System], tangents: tuple[Circuits, System]
) -> tuple[Solution, Solution]:
    (circuits, system), (_, d_system) = primals, tangents
    solution = differentiable_solution(settings, circuits, system)
    x = floats(jax.tree.leaves(solution.x))

    def right_side(x: Arrays, edges: Value, seed: Value) -> Arrays:
        return _right_side(settings.semiring, circuits, system._replace(edges=edges, seed=seed), solution.x)(x)

    def apply_system(dx: Arrays) -> Arrays:
        _, through_x = jax.jvp(lambda x: right_side(x, system.edges, system.seed), [x], [dx])
        return [a - b for a, b in zip(dx, through_x)]

    def solver(transposed: bool) -> Callable[[object, Arrays], Arrays]:
        # After a sum that has failed, no round is needed to give NaN.
        bounded = system._replace(max_rounds=jnp.where(solution.outcome == SUMMED, system.max_rounds, 0))
        direction = settings._replace(transposed=transposed)
        return lambda _, known: in_float64(_solve_tangent, direction, circuits, (bounded, solution, known), known)

    _, direct = jax.jvp(functools.partial(right_side, x), (system.edges, system.seed), (d_system.edges, d_system.seed))
    dx = lax.custom_linear_solve(apply_system, direct, solver(transposed=False), solver(transposed=True))

    # Leaves of integers keep the empty tangents that the seed has for them.
    leaves, structure = flatten(d_system.seed)
    d_x = structure.unflatten(with_floats(leaves, dx))
    return solution, Solution(d_x, jax.tree.map(jnp.zeros_like, solution.residue), d_system.max_rounds)


def _right_side(semiring: Semiring, circuits: Circuits, system: System, x: Value) -> Callable[[Arrays], Arrays]:
    """Returns seed ⊕ M ⊗ x as a function of the floats in x."""
    leaves, structure = flatten(x)
    apply_m = system.linear_map(semiring, circuits.backward)

    def right_side(x_floats: Arrays) -> Arrays:
        through_m = apply_m(structure.unflatten(with_floats(leaves, x_floats)))
        return floats(jax.tree.leaves(semiring.plus(system.masked(semiring, system.seed), through_m)))

    return right_side


def _solve_tangent(settings: Settings, circuits: Circuits, arguments: tuple[System, Solution, Arrays]) -> Arrays:
    """Solves v = known + J·v, or its transpose, where J is taken at the solution. It gives NaN if that fails."""
    system, solution, known = arguments
    if settings.semiring.holds_reals:  # J is M.
        tangent, outcome = solve(settings, circuits, system._replace(seed=known[0]))
    elif settings.semiring.sums_logs:  # J is M, with each state's value in units of its own exp(x).
        takes_part = solution.x != -jnp.inf
        x = solution.x if solution.residue is None else solution.x + solution.residue
        log_units = jnp.where(takes_part, -x if settings.transposed else x, 0)
        tangent, outcome = solve_by_sign(
            settings, circuits, system._replace(seed=known[0], takes_part=takes_part), log_units
        )
    else:
        tangent, outcome = _solve_by_differentiating(settings, circuits, system, solution.x, known)
    return [jnp.where(outcome == SUMMED, leaf, jnp.nan) for leaf in jax.tree.leaves(tangent)]


def _solve_by_differentiating(
    settings: Settings, circuits: Circuits, system: System, x: Value, known: Arrays
) -> Summed:
    """Does `_solve_tangent` in any semiring, with J from JAX."""
    right_side, x_floats = _right_side(settings.semiring, circuits, system, x), floats(jax.tree.leaves(x))
    real_vectors = Semiring(  # As far as adding them goes.
        "vectors",
        zero=[0.0] * len(known),
        one=[1.0] * len(known),
        plus=lambda a, b: list(map(jnp.add, a, b)),
        times=Real.times,
    )
    if settings.transposed:
        _, pull_back = jax.vjp(right_side, x_floats)
        return any_series(real_vectors, lambda v: pull_back(v)[0], known, system.max_rounds)
    _, apply_j = jax.linearize(right_side, x_floats)
    return any_series(real_vectors, apply_j, known, system.max_rounds)
