"""The sum over paths of every length: initial ⊗ x, where x is the least solution of x = final ⊕ M ⊗ x."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp

from jfail._base.values import Value, concatenate, constant, equal_rows, nan_with_gradient_unless
from jfail._scans.float64 import in_float64
from jfail.chain._inputs import ends_by_continuation
from jfail.chain._position import Position
from jfail.chain.closure.derivatives import differentiable_solution
from jfail.chain.closure.series import DIVERGES, NOT_A_NUMBER, OUT_OF_RANGE, SUMMED, VAST, Accuracy, Summed
from jfail.chain.closure.systems import Circuits, Settings, System, best_path_counts, solve_in_float64
from jfail.semirings import Boolean, MaxPlus, sum_rows
from jfail.weights import Weights, log_weights


def closure(position: Position, weights: Weights, max_rounds: jax.Array) -> Summed:
    """Returns the sum and its outcome. The sum is NaN unless that is `SUMMED`."""
    semiring = weights.semiring
    # Where ⊕ picks one of two values and paths can be ranked, the sum is the best path.
    is_flag = isinstance(semiring.one, bool)
    wants_best_path = semiring.idempotent and bool(semiring.to_log and semiring.from_log) and not is_flag
    if wants_best_path:
        weights = log_weights(weights, MaxPlus)
    if is_flag or semiring.counts_paths:  # These end within a round for each state, or never.
        max_rounds = jnp.int32(len(position.targets) + 1)

    edges = concatenate([weights.arcs, weights.failures])
    initial, final = ends_by_continuation(position, weights.semiring, edges, weights.initial, weights.final)
    circuits = Circuits(position.circuit, position.transpose.circuit)
    settings = Settings(weights.semiring, Accuracy.of(jax.tree.leaves(edges)[0].dtype))
    # A cycle that no path enters must not count, even if it diverges.
    is_reachable = _connected(settings._replace(transposed=True), circuits, edges, initial)
    system = System(edges, final, is_reachable, max_rounds)

    if wants_best_path:
        assert semiring.from_log
        total, outcome = _best_path_total(settings, circuits, system, initial)
        total = semiring.from_log(total)
    elif semiring.sums_logs:
        total, outcome = _total(settings, circuits, system, initial)
        total = _without_slope_if_vast(total)
    else:
        total, outcome = _total_with_slopes_at_zero(settings, circuits, system, initial)
    if semiring.holds_reals:  # Positive weights on a path cannot sum to 0.
        is_positive = (is_reachable & (final > 0)).any() & (jnp.concatenate([edges, initial, final]) >= 0).all()
        outcome = jnp.where(
            (outcome == SUMMED) & is_positive & ((total == 0) | jnp.isinf(total)), OUT_OF_RANGE, outcome
        )
    if semiring.counts_paths:
        outcome = jnp.where(outcome == SUMMED, SUMMED, DIVERGES)
    return Summed(nan_with_gradient_unless(outcome == SUMMED, total), outcome)


def _connected(settings: Settings, circuits: Circuits, edges: Value, seed: Value) -> jax.Array:
    """Flags the continuations that weights other than zero connect with the seed."""
    is_edge, is_seed = (~equal_rows(x, constant(settings.semiring.zero, x)) for x in (edges, seed))
    system = System(is_edge, is_seed, takes_part=jnp.ones_like(is_seed), max_rounds=jnp.int32(len(is_seed) + 1))
    return solve_in_float64(settings._replace(semiring=Boolean), circuits, system).value


def _best_path_total(settings: Settings, circuits: Circuits, system: System, initial: jax.Array) -> Summed:
    """Adds up the best path's own weights, so that the derivative marks that path."""
    weights = system.edges, system.seed, initial
    like = Summed(weights, system.max_rounds)
    counts, outcome = in_float64(best_path_counts, settings, circuits, (system, initial), like)
    total = sum((jnp.where(count > 0, weight, 0) * count).sum() for weight, count in zip(weights, counts))
    _, _, starts = counts
    return Summed(jnp.where(starts.any(), total, -jnp.inf), jnp.where((initial < jnp.inf).all(), outcome, NOT_A_NUMBER))


def _total(settings: Settings, circuits: Circuits, system: System, initial: Value) -> Summed:
    solution = differentiable_solution(settings, circuits, system)
    return Summed(sum_rows(settings.semiring, settings.semiring.times(initial, solution.x)), solution.outcome)


@jax.custom_jvp
def _without_slope_if_vast(total: jax.Array) -> jax.Array:
    """Returns the total, with a derivative of NaN if it is vast. The differences between paths are then lost."""
    return total


_without_slope_if_vast.defjvps(
    lambda change, total, _: change * jnp.where(jnp.isfinite(total) & (jnp.abs(total) > 10 * VAST), jnp.nan, 1)
)


_total_with_slopes_at_zero = jax.custom_jvp(_total, nondiff_argnums=(0,))


@_total_with_slopes_at_zero.defjvp
def _(
    settings: Settings, primals: tuple[Circuits, System, Value], tangents: tuple[Circuits, System, Value]
) -> tuple[Summed, Summed]:
    """Outside `Log`, a weight of zero has a derivative too, which needs the states that only it leads to.

    They take part if every state's sum converges. Otherwise only the states on accepting paths do.
    """
    circuits, system, initial = primals
    everywhere = system._replace(
        seed=constant(settings.semiring.one, system.seed), takes_part=jnp.ones_like(system.takes_part)
    )
    all_converge = solve_in_float64(settings, circuits, everywhere).outcome == SUMMED
    is_on_a_path = system.takes_part & _connected(settings, circuits, system.edges, system.seed)
    system = system._replace(takes_part=is_on_a_path | all_converge)
    return jax.jvp(functools.partial(_total, settings), (circuits, system, initial), tangents)
