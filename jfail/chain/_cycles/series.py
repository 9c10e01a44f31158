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
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfail._base.values import Value, constant, equal_rows, select, varying_like
from jfail.semirings import Log, Semiring

# How a sum has ended, from best to worst.
SUMMED, UNFINISHED, DIVERGES, NOT_A_NUMBER = range(4)

_ROUNDING = 8 * float(np.finfo(np.float64).eps)
_FIRST_STAGE = 64  # Rounds.
VAST = 1e9
"""Beyond this a logarithm has too few digits left to tell how it grows, even in float64."""


class Accuracy(NamedTuple):
    """What may be left out of a sum, relatively; and how close to 1 a rate of growth is taken for 1."""

    tolerance: float
    margin: float

    @classmethod
    def of(cls, dtype: Any) -> Accuracy:
        """Weights that should sum to 1 around a cycle miss it by their rounding, and must not give a huge number."""
        return cls(1e-10, 1e-12) if dtype == np.float64 else cls(1e-7, 1e-6)


class _Series(NamedTuple):
    """After some rounds. `mark` is the term of `since` rounds ago, and `recent` sums those after it."""

    rounds: Any
    since: Any
    term: jax.Array
    mark: jax.Array
    recent: jax.Array
    total: jax.Array
    rest: Any  # The estimate of what is missing from the total, as the log of a multiple of `recent`.
    outcome: Any

    @classmethod
    def of(cls, first: jax.Array) -> _Series:
        zero, rest = jnp.int32(0), jnp.full((), -jnp.inf, first.dtype)
        return varying_like(
            cls(zero, zero, first, first, constant(-jnp.inf, first), first, rest, zero + UNFINISHED), first
        )


def _advance(semiring: Semiring, accuracy: Accuracy, series: _Series, term: jax.Array) -> _Series:
    """Adds a term, and judges the rest by the three facts above."""
    # The mark moves ever more rarely, so that in the end it spans a period of any length.
    moves = series.since > series.rounds // 4
    rounds, since = series.rounds + 1, jnp.where(moves, 1, series.since + 1)
    mark = jnp.where(moves, series.term, series.mark)
    recent, total = jnp.where(moves, term, semiring.plus(series.recent, term)), semiring.plus(series.total, term)

    # A logarithm as large as a ban's -1e30 has no digits left to grow by, and must not hold the others up.
    alive = term > -jnp.inf
    noise = jnp.where(alive, _ROUNDING * jnp.abs(term), 0) * (semiring is Log)
    low = jnp.where(mark > -jnp.inf, term - mark + noise, jnp.inf).min()
    high = jnp.where(alive, term - mark - noise, -jnp.inf).max()
    low, high = (jnp.where(low > high, (low + high) / 2, x) for x in (low, high))

    if semiring is Log:
        share = jnp.where(alive, term - series.total - noise, -jnp.inf).max()
        negligible, grows = share + jnp.log(rounds) <= np.log(accuracy.tolerance), low >= -accuracy.margin * since
        grows &= ~(jnp.isfinite(mark) & (jnp.abs(mark) > VAST)).any()  # A probe judges the others without those.
        least, most = 1 / jnp.expm1(-low), 1 / jnp.expm1(-high)
        weight = jnp.exp(jnp.where(recent > -jnp.inf, recent - total - noise, -jnp.inf).max())
        bounded = (high < -accuracy.margin * since) & (
            weight * (most - least) <= accuracy.tolerance * (1 + weight * least)
        )
        rest = jnp.where(bounded & ~negligible, jnp.log((least + most) / 2), -jnp.inf)
        summed = negligible | bounded
    else:
        summed, grows, rest = (term <= series.total).all(), low > 0, series.rest
    verdicts = [~(total < jnp.inf).all(), summed, grows]
    outcome = jnp.select(
        verdicts, [jnp.where(jnp.isnan(total).any(), NOT_A_NUMBER, DIVERGES), SUMMED, DIVERGES], UNFINISHED
    )
    return _Series(rounds, since, term, mark, recent, total, rest, outcome.astype(jnp.int32))


def log_series(
    semiring: Semiring, accuracy: Accuracy, step: Callable[[Any], Any], first: jax.Array, most: Any
) -> tuple[jax.Array, jax.Array]:
    """The sum of float64 logarithms in `Log` or `MaxPlus`, and its outcome, after at most `most` rounds.

    Whether it converges does not depend on how large the first term is. So if some states have `VAST` values, which
    could hide a cycle that diverges, it is tried again with one at each state that it has reached.
    """

    def once(carry: tuple[Any, jax.Array, Any]) -> tuple[Any, jax.Array, Any]:
        done, total, _ = carry
        seed = jnp.where(done, jnp.where(total > -jnp.inf, 0, total), first)
        found, outcome = _probed_series(semiring, accuracy, step, seed, most)
        return done + 1, jnp.where(done, total, found), outcome

    def wanted(carry: tuple[Any, jax.Array, Any]) -> jax.Array:
        done, total, outcome = carry
        return (done == 0) | ((done == 1) & (outcome == SUMMED) & (jnp.isfinite(total) & (jnp.abs(total) > VAST)).any())

    return lax.while_loop(wanted, once, varying_like((jnp.int32(0), first, jnp.int32(UNFINISHED)), first))[1:]


def _probed_series(
    semiring: Semiring, accuracy: Accuracy, step: Callable[[Any], Any], first: jax.Array, most: Any
) -> tuple[jax.Array, jax.Array]:
    """States that converge would hide others that diverge.

    So each time that the rounds have doubled, a *probe* tries the states that are still growing by themselves.
    """

    def stage(carry: tuple[_Series, jax.Array, Any]) -> tuple[_Series, jax.Array, Any]:
        main, earlier, probing = carry
        kept = ~probing | (main.total > earlier + (0.2 if semiring is Log else 0))
        until = jnp.where(
            probing, main.rounds // 2, main.rounds + jnp.minimum(most - main.rounds, main.rounds.clip(_FIRST_STAGE))
        )
        end = lax.while_loop(
            lambda series: (series.outcome == UNFINISHED) & (series.rounds < until),
            lambda series: _advance(semiring, accuracy, series, jnp.where(kept, step(series.term), -jnp.inf)),
            select(probing, _Series.of(jnp.where(kept, main.term, -jnp.inf)), main),
        )
        probed = main._replace(outcome=jnp.where(end.outcome == DIVERGES, end.outcome, main.outcome))
        return select(probing, probed, end), main.total, ~probing

    def unfinished(carry: tuple[_Series, jax.Array, Any]) -> jax.Array:
        return (carry[0].outcome == UNFINISHED) & (carry[0].rounds < most)

    series = lax.while_loop(unfinished, stage, (_Series.of(first), first, varying_like(jnp.bool_(False), first)))[0]
    return semiring.plus(series.total, series.recent + series.rest), series.outcome


def any_series(semiring: Semiring, step: Callable[[Any], Any], first: Value, most: Any) -> tuple[Value, jax.Array]:
    """The sum in any semiring, and its outcome. It ends once k copies of the k-th term would change nothing.

    That is the first fact above, with rounding for δ. It is exact where ⊕ is idempotent, or the values are integers.
    """

    def absorbs(total: Value, term: Value) -> jax.Array:
        return equal_rows(semiring.plus(total, term), total).all()

    def advance(carry: tuple[Any, Value, Value, Any]) -> tuple[Any, Value, Value, Any]:
        rounds, term, total = carry[0] + 1, step(carry[1]), carry[2]
        summed = absorbs(total, term)
        if not semiring.idempotent:
            doublings = jnp.where(summed, 32 - lax.clz(rounds), 0)
            summed &= absorbs(total, lax.fori_loop(0, doublings, lambda _, x: semiring.plus(x, x), term))
        total = semiring.plus(total, term)
        verdicts = [_any_leaf(jnp.isnan, semiring, total), _any_leaf(_overflowed, semiring, total), summed]
        return rounds, term, total, jnp.select(verdicts, [NOT_A_NUMBER, DIVERGES, SUMMED], UNFINISHED).astype(jnp.int32)

    start = varying_like((jnp.int32(0), first, first, jnp.int32(UNFINISHED)), first)
    return lax.while_loop(lambda carry: (carry[3] == UNFINISHED) & (carry[0] < most), advance, start)[2:]


def _overflowed(x: jax.Array) -> jax.Array:
    return x == jnp.iinfo(x.dtype).min if jnp.issubdtype(x.dtype, jnp.signedinteger) else jnp.isinf(x)


def _any_leaf(test: Callable[[Any], Any], semiring: Semiring, values: Value) -> jax.Array:
    """Whether any number passes the test, besides those that the semiring's zero and one hold."""

    def passes(x: jax.Array, zero: Any, one: Any) -> jax.Array:
        return (test(x) & (x != jnp.full_like(x, zero)) & (x != jnp.full_like(x, one))).any()

    return functools.reduce(jnp.logical_or, jax.tree.leaves(jax.tree.map(passes, values, semiring.zero, semiring.one)))
