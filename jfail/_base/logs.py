"""Arithmetic on logarithms that stays finite, in value and in gradient, where a weight is zero."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

_Scores = TypeVar("_Scores")  # A pytree of log scores.


def finite_max(values: jax.Array, axis: int = 0) -> jax.Array:
    """Returns the largest value along `axis`, or 0 if that is not finite. It is a constant to derivatives."""
    largest = lax.stop_gradient(values).max(axis=axis, initial=-jnp.inf)
    return jnp.where(jnp.isfinite(largest), largest, 0)


def subtract_max(values: jax.Array, axis: int = 0) -> tuple[jax.Array, jax.Array]:
    """Subtracts the largest value along `axis`, and returns both. Values near 0 lose the least to rounding."""
    largest = finite_max(values, axis)
    return values - jnp.expand_dims(largest, axis), largest


def safe_log(x: jax.Array) -> jax.Array:
    """Takes the logarithm, with a gradient of 0 instead of NaN at 0."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def log_sum_exp(values: jax.Array, axis: int = 0) -> jax.Array:
    """Does `jax.nn.logsumexp`, with a gradient of 0 instead of NaN where the result is -inf."""
    largest = lax.stop_gradient(values).max(axis=axis, initial=jnp.finfo(values.dtype).min)
    return largest + safe_log(jnp.exp(values - jnp.expand_dims(largest, axis)).sum(axis=axis))


def finite_part(scores: _Scores) -> _Scores:
    """Replaces -inf by 0. A path with such a score has no probability, so any finite value serves an expectation."""
    return jax.tree.map(lambda x: jnp.where(x == -jnp.inf, 0, x), scores)


def entropy_of(log_partition: Callable[[_Scores], jax.Array], scores: _Scores) -> jax.Array:
    """Computes log Z minus the expected score. The latter is the derivative of log Z along the scores themselves."""
    total, expected = jax.jvp(log_partition, [scores], [finite_part(scores)])
    return at_least_zero(jnp.where(total == -jnp.inf, 0, total - expected))


def at_least_zero(x: jax.Array) -> jax.Array:
    """Removes a rounding error below zero, and leaves the derivatives as they are."""
    return x - lax.stop_gradient(jnp.where(jnp.isfinite(x), jnp.minimum(x, 0), 0))
