"""The two ways in which the fast passes hold a weight: as a probability, or as its logarithm.

All arrays here are [rows, size], where the size is that of a sub-batch.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import Array, read_rows, write_rows, zero_rows
from jfail._scans.fusion import unfused, vectorised
from jfail._scans.repeat import repeat
from jfail._scans.targets import Target
from jfail.semirings import Log, MaxPlus, Real, Semiring

# `MaxPlus` for loops that are never differentiated, which need not record the winner.
_Maximum = dataclasses.replace(MaxPlus, plus=jnp.maximum)
_ROWS_PER_STEP = 4

Normaliser: TypeAlias = Callable[[jax.Array], jax.Array]


def larger(a: jax.Array, b: jax.Array) -> jax.Array:
    """Takes the maximum in one instruction, for where a NaN need not be passed on."""
    return lax.select(b > a, b, a)


def smaller(a: jax.Array, b: jax.Array) -> jax.Array:
    return lax.select(b < a, b, a)


@dataclasses.dataclass(frozen=True)
class _RowOperations:
    """What both arithmetics need. A fused kernel can hold no reduction or scatter, so there these are loops."""

    target: Target

    def in_vectors(self, values: jax.Array) -> jax.Array:
        """Marks values that will be written to memory, so that a fused kernel computes them in vectors."""
        return vectorised(values) if self.target.fused else values

    def computed_once(self, compute: Callable[[], jax.Array]) -> jax.Array:
        """Has values computed once and written to memory, where a kernel would compute them anew for each reader."""
        return unfused(lambda: vectorised(compute())) if self.target.fused else compute()

    def reduce(
        self, combine: Callable[[jax.Array, jax.Array], jax.Array], identity: float, values: jax.Array
    ) -> jax.Array:
        """Combines all the rows into one."""
        if not self.target.fused:
            return lax.reduce(values, jnp.array(identity, values.dtype), combine, [0])[None]
        count = math.gcd(len(values), _ROWS_PER_STEP)

        def step(index: jax.Array, so_far: jax.Array) -> jax.Array:
            some_rows = lax.split(read_rows(values, index * count, count), [1] * count)
            return vectorised(functools.reduce(combine, some_rows, so_far))

        return repeat(len(values) // count, step, lax.full_like(values, identity, shape=(1, values.shape[1])))

    def sum_by_label(self, values: jax.Array, labels: Array, num_labels: int) -> jax.Array:
        """Adds each row to the row of its label, and returns [labels, size]."""
        sums = zero_rows(num_labels, like=values)
        if not self.target.fused:
            return sums.at[labels].add(values, mode="promise_in_bounds", wrap_negative_indices=False)

        def add_row(row: jax.Array, sums: jax.Array) -> jax.Array:
            label = read_rows(labels, row, 1)[0]
            return write_rows(sums, label, vectorised(read_rows(sums, label, 1) + read_rows(values, row, 1)))

        return repeat(len(values), add_row, sums)


@dataclasses.dataclass(frozen=True)
class Probabilities(_RowOperations):
    """Fast, with no exp or log at a node. But small values underflow."""

    semiring: Semiring = Real

    def from_log(self, values: jax.Array) -> jax.Array:
        return lax.exp(values)

    def to_log(self, values: jax.Array) -> jax.Array:
        return lax.log(values)

    def to_probability(self, values: jax.Array) -> jax.Array:
        return values

    def max(self, values: jax.Array) -> jax.Array:
        return self.reduce(larger, 0, values)

    def sum(self, values: jax.Array) -> jax.Array:
        return self.reduce(lax.add, 0, self.in_vectors(values))

    def divide(self, values: jax.Array, by: jax.Array) -> jax.Array:
        return values * (1 / by)

    def normaliser(self, posteriors: jax.Array) -> Normaliser:
        """Does nothing: here, posteriors sum to one as nearly as a float can tell."""
        return lambda values: values


@dataclasses.dataclass(frozen=True)
class Logarithms(_RowOperations):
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
        """Caps the result at 1, since rounding may move the logarithm of a huge score by many nats."""
        return lax.exp(jnp.minimum(values, 0))

    def max(self, values: jax.Array) -> jax.Array:
        """Never gives -inf, so that the result can be subtracted."""
        return self.reduce(larger, float(jnp.finfo(values.dtype).min), values)

    def sum(self, values: jax.Array) -> jax.Array:
        values = self.in_vectors(values)
        largest = self.max(values)
        return largest + lax.log(self.reduce(lax.add, 0, self.in_vectors(lax.exp(values - largest))))

    def divide(self, values: jax.Array, by: jax.Array) -> jax.Array:
        """Gives zero for a division by zero, which happens only where there is no path."""
        return values - jnp.where(by == -jnp.inf, jnp.inf, by)

    def normaliser(self, posteriors: jax.Array) -> Normaliser:
        """Returns the division by the posteriors' sum. That should be one, but large logarithms lose digits."""
        return functools.partial(self.divide, by=self.sum(posteriors))


Arithmetic: TypeAlias = Probabilities | Logarithms
