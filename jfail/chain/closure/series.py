"""Sums t₀ ⊕ t₁ ⊕ t₂ ⊕ ..., where each term is a vector and a linear `step` M leads from one to the next.

With weights that are not negative, three facts bound what has not been summed yet. Each holds state by state.

1. If k·tₖ ≤ δ·S, for S the sum so far, the rest is at most δ / (1 − δ) of S. For U = Σ (j + 1)·tⱼ over j < k has
   U − M·U = S − k·tₖ and U ≤ k·S.
2. If a·t₍ₖ₋ₘ₎ ≤ tₖ ≤ b·t₍ₖ₋ₘ₎, then each later run of m terms is between a and b times the one before. So the rest lies
   between two geometric series. They meet as soon as the states have mixed, however slowly the terms shrink.
3. If a ≥ 1 there, the sum diverges. It does too if that holds with some states left out.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jfail._base.values import Index, Value, constant, equal_rows, select, varying_like
from jfail._scans.repeat import repeat
from jfail.semirings import Semiring

# The outcomes of a sum, from best to worst.
SUMMED, UNFINISHED, DIVERGES, NOT_A_NUMBER, OUT_OF_RANGE = range(5)

VAST = 1e9
"""Beyond this a logarithm has too few digits left to tell how it grows, even in float64."""

_ROUNDING = 8 * float(np.finfo(np.float64).eps)
_ROUNDS_BEFORE_FIRST_PROBE = 64

_Step = Callable[[Value], Value]


class Summed(NamedTuple):
    """The result of a series, and its outcome."""

    value: Value
    outcome: jax.Array


class Accuracy(NamedTuple):
    """How exact a sum must be.

    Attributes:
        tolerance: what may be left out, relatively.
        margin: how close to 1 a rate of growth is taken for 1. Weights that should sum to 1 around a cycle miss it by
            their rounding, and must not give a huge number.
    """

    tolerance: float
    margin: float

    @classmethod
    def of(cls, dtype: DTypeLike) -> Accuracy:
        return cls(1e-10, 1e-12) if dtype == np.float64 else cls(1e-7, 1e-6)


def log_series(semiring: Semiring, accuracy: Accuracy, step: _Step, first: jax.Array, max_rounds: Index) -> Summed:
    """Sums float64 logarithms in `Log` or `MaxPlus`.

    States with `VAST` values could hide a cycle that diverges. But whether a sum converges does not depend on how large
    its first term is. So if there are such states, the outcome comes from a second try, which starts with a one at each
    state that the first has reached.
    """

    def run_once(carry: tuple[jax.Array, Summed]) -> tuple[jax.Array, Summed]:
        tries, (total, _) = carry
        seed = jnp.where(tries > 0, jnp.where(total > -jnp.inf, 0, total), first)
        found, outcome = _probed_series(semiring, accuracy, step, seed, max_rounds)
        return tries + 1, Summed(jnp.where(tries > 0, total, found), outcome)

    def needs_a_try(carry: tuple[jax.Array, Summed]) -> jax.Array:
        tries, (total, outcome) = carry
        return (tries == 0) | ((tries == 1) & (outcome == SUMMED) & _is_any_vast(total))

    start = varying_like((jnp.int32(0), Summed(first, jnp.int32(UNFINISHED))), first)
    return lax.while_loop(needs_a_try, run_once, start)[1]


class _Series(NamedTuple):
    """A series of logarithms after some rounds.

    Attributes:
        rounds: k, the number of steps taken.
        term: tₖ.
        lag: m.
        earlier_term: t₍ₖ₋ₘ₎, which tₖ is compared with.
        recent: the sum of the m terms after that one.
        total: the sum of all the terms so far.
        rest: the estimate of what is missing from the total, as the log of a multiple of `recent`.
        outcome: `UNFINISHED` until something is proved.
    """

    rounds: jax.Array
    term: jax.Array
    lag: jax.Array
    earlier_term: jax.Array
    recent: jax.Array
    total: jax.Array
    rest: jax.Array
    outcome: jax.Array

    @classmethod
    def of(cls, first: jax.Array) -> _Series:
        series = cls(
            rounds=jnp.int32(0),
            term=first,
            lag=jnp.int32(0),
            earlier_term=first,
            recent=constant(-jnp.inf, first),
            total=first,
            rest=jnp.full((), -jnp.inf, first.dtype),
            outcome=jnp.int32(UNFINISHED),
        )
        return varying_like(series, first)


class _Stage(NamedTuple):
    """The main series, its total one stage ago, and whether the next stage is a probe."""

    main: _Series
    earlier_total: jax.Array
    is_probe: jax.Array


def _probed_series(semiring: Semiring, accuracy: Accuracy, step: _Step, first: jax.Array, max_rounds: Index) -> Summed:
    """Sums a series in stages, each of which doubles the rounds.

    States that converge would hide others that diverge. So after each stage, a *probe* runs the states that are still
    growing by themselves, only to see whether they diverge.
    """

    def run_stage(stage: _Stage) -> _Stage:
        main, is_probe = stage.main, stage.is_probe
        takes_part = ~is_probe | (main.total > stage.earlier_total + (0.2 if semiring.sums_logs else 0))
        more_rounds = jnp.minimum(max_rounds - main.rounds, main.rounds.clip(_ROUNDS_BEFORE_FIRST_PROBE))
        last_round = jnp.where(is_probe, main.rounds // 2, main.rounds + more_rounds)
        probe = _Series.of(jnp.where(takes_part, main.term, -jnp.inf))
        end = lax.while_loop(
            lambda series: (series.outcome == UNFINISHED) & (series.rounds < last_round),
            lambda series: _with_term(semiring, accuracy, series, jnp.where(takes_part, step(series.term), -jnp.inf)),
            select(is_probe, probe, main),
        )
        after_probe = main._replace(outcome=jnp.where(end.outcome == DIVERGES, end.outcome, main.outcome))
        return _Stage(select(is_probe, after_probe, end), main.total, ~is_probe)

    def is_unfinished(stage: _Stage) -> jax.Array:
        return (stage.main.outcome == UNFINISHED) & (stage.main.rounds < max_rounds)

    start = _Stage(_Series.of(first), first, varying_like(jnp.bool_(False), first))
    series = lax.while_loop(is_unfinished, run_stage, start).main
    return Summed(semiring.plus(series.total, series.recent + series.rest), series.outcome)


def _with_term(semiring: Semiring, accuracy: Accuracy, before: _Series, term: jax.Array) -> _Series:
    """Adds a term, and judges the rest by the three facts above."""
    # The earlier term is renewed ever more rarely, so that in the end the lag spans a period of any length.
    renews = before.lag > before.rounds // 4
    series = before._replace(
        rounds=before.rounds + 1,
        term=term,
        lag=jnp.where(renews, 1, before.lag + 1),
        earlier_term=jnp.where(renews, before.term, before.earlier_term),
        recent=jnp.where(renews, term, semiring.plus(before.recent, term)),
        total=semiring.plus(before.total, term),
    )
    if semiring.sums_logs:
        is_summed, grows, rest = _judge_sum(accuracy, series, before.total)
    else:
        least_growth, _ = _growth(series, noise=0)
        is_summed, grows, rest = (term <= before.total).all(), least_growth > 0, series.rest
    not_finite = jnp.where(jnp.isnan(series.total).any(), NOT_A_NUMBER, DIVERGES)
    outcome = _first_that_holds([(~(series.total < jnp.inf).all(), not_finite), (is_summed, SUMMED), (grows, DIVERGES)])
    return series._replace(rest=rest, outcome=outcome)


def _first_that_holds(cases: list[tuple[jax.Array, ArrayLike]]) -> jax.Array:
    """Picks an outcome. `jnp.select` would need 64-bit indices, which the program around this may not allow."""
    outcome = jnp.int32(UNFINISHED)
    for holds, own in reversed(cases):
        outcome = jnp.where(holds, jnp.int32(own), outcome)
    return outcome


def _growth(series: _Series, noise: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """Returns log a and log b of the second fact, where each state's growth is known only to within its `noise`."""
    growth = series.term - series.earlier_term
    least = jnp.where(series.earlier_term > -jnp.inf, growth + noise, jnp.inf).min()
    most = jnp.where(series.term > -jnp.inf, growth - noise, -jnp.inf).max()
    middle = (least + most) / 2
    return jnp.where(least > most, middle, least), jnp.where(least > most, middle, most)


def _judge_sum(accuracy: Accuracy, series: _Series, total_before: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Says in `Log` whether the series is summed and whether it diverges, and estimates its rest."""
    # A logarithm as large as a ban's -1e30 has no digits left to grow by, and must not hold the others up.
    is_nonzero = series.term > -jnp.inf
    noise = jnp.where(is_nonzero, _ROUNDING * jnp.abs(series.term), 0)
    least_growth, most_growth = _growth(series, noise)
    no_growth = -accuracy.margin * series.lag

    # The first fact.
    share_of_term = jnp.where(is_nonzero, series.term - total_before - noise, -jnp.inf).max()
    is_negligible = share_of_term + jnp.log(series.rounds) <= np.log(accuracy.tolerance)

    # The second. The rest is between these two multiples of the recent terms.
    least, most = 1 / jnp.expm1(-least_growth), 1 / jnp.expm1(-most_growth)
    recent_share = jnp.exp(jnp.where(series.recent > -jnp.inf, series.recent - series.total - noise, -jnp.inf).max())
    is_close = recent_share * (most - least) <= accuracy.tolerance * (1 + recent_share * least)
    is_bounded = (most_growth < no_growth) & is_close
    rest = jnp.where(is_bounded & ~is_negligible, jnp.log((least + most) / 2), -jnp.inf)

    # The third. If some states are vast, a probe judges the others without them.
    grows = (least_growth >= no_growth) & ~_is_any_vast(series.earlier_term)
    return is_negligible | is_bounded, grows, rest


def _is_any_vast(logs: jax.Array) -> jax.Array:
    return (jnp.isfinite(logs) & (jnp.abs(logs) > VAST)).any()


class _AnySeries(NamedTuple):
    rounds: jax.Array
    term: Value
    total: Value
    outcome: jax.Array


def any_series(semiring: Semiring, step: _Step, first: Value, max_rounds: Index) -> Summed:
    """Sums a series in any semiring. It ends once k copies of the k-th term would change nothing.

    That is the first fact above, with rounding for δ. It is exact where ⊕ is idempotent, or the values are integers.
    """

    def absorbs(total: Value, term: Value) -> jax.Array:
        return equal_rows(semiring.plus(total, term), total).all()

    def add_term(series: _AnySeries) -> _AnySeries:
        rounds, term = series.rounds + 1, step(series.term)
        is_summed = absorbs(series.total, term)
        if not semiring.idempotent:
            doublings = jnp.where(is_summed, 32 - lax.clz(rounds), 0)
            is_summed &= absorbs(series.total, repeat(doublings, lambda _, x: semiring.plus(x, x), term))
        total = semiring.plus(series.total, term)
        verdicts = [_has_any(jnp.isnan, semiring, total), _has_any(_has_overflowed, semiring, total), is_summed]
        outcome = _first_that_holds([*zip(verdicts, (NOT_A_NUMBER, DIVERGES, SUMMED))])
        return _AnySeries(rounds, term, total, outcome)

    start = varying_like(_AnySeries(jnp.int32(0), first, first, jnp.int32(UNFINISHED)), first)
    end = lax.while_loop(lambda series: (series.outcome == UNFINISHED) & (series.rounds < max_rounds), add_term, start)
    return Summed(end.total, end.outcome)


def _has_overflowed(x: jax.Array) -> jax.Array:
    return x == jnp.iinfo(x.dtype).min if jnp.issubdtype(x.dtype, jnp.signedinteger) else jnp.isinf(x)


def _has_any(test: Callable[[jax.Array], jax.Array], semiring: Semiring, values: Value) -> jax.Array:
    """Says whether any number passes the test, besides those that the semiring's zero and one hold."""

    def passes(x: jax.Array, zero: ArrayLike, one: ArrayLike) -> jax.Array:
        return (test(x) & (x != jnp.full_like(x, zero)) & (x != jnp.full_like(x, one))).any()

    return functools.reduce(jnp.logical_or, jax.tree.leaves(jax.tree.map(passes, values, semiring.zero, semiring.one)))
