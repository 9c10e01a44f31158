"""The two ways in which the engine holds a weight: as a probability, or as its logarithm."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import read_rows, write_rows
from jfail._scans.fusion import unfused, vectorised
from jfail._scans.targets import Target
from jfail.semirings import Log, MaxPlus, Real, Semiring

# `MaxPlus` for loops that are never differentiated, which need not record the winner.
_Maximum = dataclasses.replace(MaxPlus, plus=jnp.maximum)
_ROWS_A_STEP = 4


def larger(a: jax.Array, b: jax.Array) -> jax.Array:
    """The maximum in one instruction, for where a NaN need not be passed on."""
    return lax.select(b > a, b, a)


def smaller(a: jax.Array, b: jax.Array) -> jax.Array:
    return lax.select(b < a, b, a)


@dataclasses.dataclass(frozen=True)
class _Rows:
    """Operations on [rows, lanes] arrays. A fused kernel can hold no reduction or scatter, so there they are loops."""

    target: Target

    def stored(self, values: jax.Array) -> jax.Array:
        """Marks values that will be written to memory, so that a fused kernel computes them in vectors."""
        return vectorised(values) if self.target.fused else values

    def once(self, compute: Callable[[], jax.Array]) -> jax.Array:
        """Has values computed once and written to memory, where a kernel would compute them anew for each reader."""
        return unfused(lambda: vectorised(compute())) if self.target.fused else compute()

    def fold(self, combine: Callable[..., jax.Array], start: float, values: jax.Array) -> jax.Array:
        """Combines all the rows into [1, lanes], from the identity `start`."""
        if not self.target.fused:
            return lax.reduce(values, jnp.array(start, values.dtype), combine, [0])[None]

        size = math.gcd(len(values), _ROWS_A_STEP)

        def step(index: jax.Array, so_far: jax.Array) -> jax.Array:
            rows = read_rows(values, index * size, size)
            return vectorised(functools.reduce(combine, lax.split(rows, [1] * size), so_far))

        return lax.fori_loop(0, len(values) // size, step, lax.full_like(values, start, shape=(1, values.shape[1])))

    def sum_by_label(self, values: jax.Array, labels: jax.Array, num_labels: int) -> jax.Array:
        """Adds each row to the row of its label, and returns [labels, lanes]."""
        sums = lax.full_like(values, 0, shape=(num_labels, values.shape[1]))
        if not self.target.fused:
            return sums.at[labels].add(values, mode="promise_in_bounds", wrap_negative_indices=False)

        def step(row: jax.Array, sums: jax.Array) -> jax.Array:
            label = read_rows(labels, row, 1)[0]
            return write_rows(sums, label, vectorised(read_rows(sums, label, 1) + read_rows(values, row, 1)))

        return lax.fori_loop(0, len(values), step, sums)


@dataclasses.dataclass(frozen=True)
class Probabilities(_Rows):
    """Fast, with no exp or log at a node, but small values underflow."""

    semiring: Semiring = Real

    def from_log(self, values: jax.Array) -> jax.Array:
        return lax.exp(values)

    def to_log(self, values: jax.Array) -> jax.Array:
        return lax.log(values)

    def to_probability(self, values: jax.Array) -> jax.Array:
        return values

    def peak(self, values: jax.Array) -> jax.Array:
        return self.fold(larger, 0, values)

    def total(self, values: jax.Array) -> jax.Array:
        return self.fold(lax.add, 0, self.stored(values))

    def divide(self, values: jax.Array, by: jax.Array) -> jax.Array:
        return values * (1 / by)

    def drift(self, posteriors: jax.Array) -> None:
        """Posteriors that should sum to one do so here, as nearly as a float can tell."""


@dataclasses.dataclass(frozen=True)
class Logarithms(_Rows):
    """Right at any range."""

    semiring: Semiring = Log

    @classmethod
    def of_best_paths(cls, target: Target) -> Logarithms:
        return cls(target, _Maximum)

    def from_log(self, values: jax.Array) -> jax.Array:
        return values

    def to_log(self, values: jax.Array) -> jax.Array:
        return values

    def to_probability(self, values: jax.Array) -> jax.Array:
        """Scores so large that rounding moves them by many nats must not make a probability overflow."""
        return lax.exp(jnp.minimum(values, 0))

    def peak(self, values: jax.Array) -> jax.Array:
        """The largest value in each lane, and never -inf, so that it can be subtracted."""
        return self.fold(larger, float(jnp.finfo(values.dtype).min), values)

    def total(self, values: jax.Array) -> jax.Array:
        peak = self.peak(values := self.stored(values))
        return peak + lax.log(self.fold(lax.add, 0, self.stored(lax.exp(values - peak))))

    def divide(self, values: jax.Array, by: jax.Array) -> jax.Array:
        """Division by zero gives zero: it happens only where there is no path."""
        return values - jnp.where(by == -jnp.inf, jnp.inf, by)

    def drift(self, posteriors: jax.Array) -> jax.Array:
        """Sums posteriors that should come to one. Rounding is coarse on large logarithms, and would build up."""
        return self.total(posteriors)


Arithmetic = Probabilities | Logarithms
