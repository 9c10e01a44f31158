"""The sum over paths of every length: initial ⊗ x, for x the least solution of x = final ⊕ M ⊗ x.

Derivatives come from that equation, and not from the rounds that solve it: dx solves (I − J)·dx = d(final ⊕ M ⊗ x) with
x held still. `lax.custom_linear_solve` turns a solver of that and of its transpose into every order, in both modes.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import Value, concatenate, constant, equal_rows, flatten, poisoned_unless
from jfail._scans.float64 import in_float64
from jfail._scans.loop import inexact, replaced
from jfail.backward import sum_rows
from jfail.chain._cycles.series import DIVERGES, NOT_A_NUMBER, SUMMED, VAST, Accuracy
from jfail.chain._cycles.systems import (
    Circuits,
    Kind,
    Operands,
    best_counts,
    linear_map,
    masked,
    solve,
    solve_finely,
    solve_tangent,
)
from jfail.chain._model import by_continuation
from jfail.chain._position import Position
from jfail.semirings import Boolean, Counting, Log, MaxPlus, Tropical
from jfail.weights import Weights, log_weights


def closure(position: Position, weights: Weights, rounds: jax.Array) -> tuple[Value, jax.Array]:
    """The sum, spoiled unless its outcome is `SUMMED`, and that outcome."""
    semiring, is_best = weights.semiring, weights.semiring in (MaxPlus, Tropical)
    weights = log_weights(weights, MaxPlus) if is_best else weights
    edges = concatenate([weights.arcs, weights.failures])
    initial, final = by_continuation(position, weights.semiring, edges, weights.initial, weights.final)
    assert position.transpose
    circuits = Circuits(position.circuit, position.transpose.circuit)
    kind = Kind(weights.semiring, Accuracy.of(jax.tree.leaves(edges)[0].dtype))
    if semiring in (Boolean, Counting):  # These end within a round for each state, or never.
        rounds = jnp.int32(len(position.targets) + 1)

    # A cycle that no path enters must not count, even if it diverges.
    reached = _support(kind._replace(transposed=True), circuits, edges, initial)
    operands = Operands(edges, final, reached, rounds)
    if is_best:
        assert semiring.from_log
        total, outcome = _best(kind, circuits, operands, initial)
        total = semiring.from_log(total)
    else:
        total, outcome = (_total if semiring is Log else _total_with_zeros)(kind, circuits, operands, initial)
    if semiring is Counting:
        outcome = jnp.where(outcome == SUMMED, SUMMED, DIVERGES)
    return poisoned_unless(outcome == SUMMED, total), outcome


def _support(kind: Kind, circuits: Circuits, edges: Value, seed: Value) -> jax.Array:
    """The continuations that weights other than zero connect with the seed."""
    edges, seed = (~equal_rows(x, constant(kind.semiring.zero, x)) for x in (edges, seed))
    operands = Operands(edges, seed, jnp.ones_like(seed), jnp.int32(len(seed) + 1))
    return _solved(kind._replace(semiring=Boolean), circuits, operands)[0]


def _solved(kind: Kind, circuits: Circuits, operands: Operands) -> tuple[Value, jax.Array]:
    return in_float64(solve, kind, circuits, operands, (operands.seed, operands.rounds))


def _best(kind: Kind, circuits: Circuits, operands: Operands, initial: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The best path's own weights added up, so that its derivative marks that path."""
    weights = operands.edges, operands.seed, initial
    counts, outcome = in_float64(best_counts, kind, circuits, (operands, initial), (weights, operands.rounds))
    total = sum((jnp.where(count > 0, x, 0) * count).sum() for x, count in zip(weights, counts))
    return jnp.where(counts[2].any(), total, -jnp.inf), jnp.where((initial < jnp.inf).all(), outcome, NOT_A_NUMBER)


def _total(kind: Kind, circuits: Circuits, operands: Operands, initial: Value) -> tuple[Value, jax.Array]:
    solution, _, outcome = _solution(kind, circuits, operands)
    total = sum_rows(kind.semiring, kind.semiring.times(initial, solution))
    return _without_vast_slopes(total) if kind.semiring is Log else total, outcome


@jax.custom_jvp
def _without_vast_slopes(total: jax.Array) -> jax.Array:
    """If every path has a vast weight, their differences are lost, and a derivative would be a wrong number."""
    return total


_without_vast_slopes.defjvps(
    lambda change, total, _: change * jnp.where(jnp.isfinite(total) & (jnp.abs(total) > 10 * VAST), jnp.nan, 1)
)


_total_with_zeros = jax.custom_jvp(_total, nondiff_argnums=(0,))


@_total_with_zeros.defjvp
def _total_with_zeros_jvp(kind: Kind, primals: Any, tangents: Any) -> Any:
    """Outside `Log`, a weight of zero has a derivative too, which needs the states that only it leads to.

    They take part if every state's sum converges. Otherwise only the states on accepting paths do.
    """
    circuits, operands, initial = primals
    semiring, everywhere = kind.semiring, jnp.ones_like(operands.live)
    trial = operands._replace(seed=constant(semiring.one, operands.seed), live=everywhere)
    useful = operands.live & _support(kind, circuits, operands.edges, operands.seed)
    live = useful | (_solved(kind, circuits, trial)[1] == SUMMED)
    return jax.jvp(functools.partial(_total, kind), (circuits, operands._replace(live=live), initial), tangents)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(kind: Kind, circuits: Circuits, operands: Operands) -> tuple[Value, Any, jax.Array]:
    """x, what rounding has taken from it or None, and the outcome."""
    if kind.semiring is Log and operands.seed.dtype == jnp.float32:
        like = (operands.seed,) * 2, operands.rounds
        (solution, residue), outcome = in_float64(solve_finely, kind, circuits, operands, like)
        return solution, residue, outcome
    solution, outcome = _solved(kind, circuits, operands)
    return solution, None, outcome


@_solution.defjvp
def _solution_jvp(kind: Kind, primals: Any, tangents: Any) -> Any:
    (circuits, operands), semiring, changes = primals, kind.semiring, tangents[1]
    solution, residue, outcome = _solution(kind, circuits, operands)
    leaves, structure = flatten(solution)
    moving = inexact(leaves)
    parts = [leaves[index] for index in moving]

    def update(parts: list[jax.Array], edges: Value, final: Value) -> list[jax.Array]:
        after = linear_map(semiring, circuits.backward, edges, operands.live)(
            structure.unflatten(replaced(leaves, moving, parts))
        )
        result = jax.tree.leaves(semiring.plus(masked(semiring, operands.live, final), after))
        return [result[index] for index in moving]

    def matvec(tangent: list[jax.Array]) -> list[jax.Array]:
        return [*map(jnp.subtract, tangent, jax.jvp(lambda x: update(x, *operands[:2]), [parts], [tangent])[1])]

    def solver(transposed: bool) -> Any:
        def solved(_: Any, seed: list[jax.Array]) -> list[jax.Array]:
            # After a sum that has failed, no round is needed to give NaN.
            own = operands._replace(seed=seed, rounds=jnp.where(outcome == SUMMED, operands.rounds, 0))
            arguments = own, (solution, residue, masked(semiring, operands.live, operands.seed))
            return in_float64(solve_tangent, kind._replace(transposed=transposed), circuits, arguments, seed)

        return solved

    direct = jax.jvp(functools.partial(update, parts), operands[:2], changes[:2])[1]
    tangent = lax.custom_linear_solve(matvec, direct, solver(False), solver(True))
    change = structure.unflatten(replaced(jax.tree.leaves(changes.seed), moving, tangent))
    return (solution, residue, outcome), (change, jax.tree.map(jnp.zeros_like, residue), changes.rounds)
