"""Arithmetic on logarithms that stays finite, in value and in gradient, where a weight is zero."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def finite_peak(values: jax.Array, axis: int = 0) -> jax.Array:
    """Returns the largest value along `axis`, or 0 if that is not finite. It is a constant to derivatives."""
    peak = lax.stop_gradient(values).max(axis=axis, initial=-jnp.inf)
    return jnp.where(jnp.isfinite(peak), peak, 0)


def subtract_peak(values: jax.Array, axis: int = 0) -> tuple[jax.Array, jax.Array]:
    """Subtracts the largest value along `axis`, and returns both. Values near 0 lose the least to rounding."""
    peak = finite_peak(values, axis)
    return values - jnp.expand_dims(peak, axis), peak


def safe_log(x: jax.Array) -> jax.Array:
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def log_total(values: jax.Array, axis: int = 0) -> jax.Array:
    """`logsumexp`, with a gradient of 0 instead of NaN where it is -inf."""
    peak = lax.stop_gradient(values).max(axis=axis, initial=jnp.finfo(values.dtype).min)
    return peak + safe_log(jnp.exp(values - jnp.expand_dims(peak, axis)).sum(axis=axis))


def finite_part(scores: Any) -> Any:
    """Scores with 0 for -inf. A path that has one has no probability, so any finite value would do."""
    return jax.tree.map(lambda x: jnp.where(x == -jnp.inf, 0, x), scores)


def entropy_of(log_partition: Callable[[Any], jax.Array], scores: Any) -> jax.Array:
    """log Z minus the expected score, which is the derivative of log Z along the scores themselves."""
    total, expected = jax.jvp(log_partition, [scores], [finite_part(scores)])
    return at_least_zero(jnp.where(total == -jnp.inf, 0, total - expected))


def at_least_zero(x: jax.Array) -> jax.Array:
    """Removes a rounding error below zero, and leaves the derivatives as they are."""
    return x - lax.stop_gradient(jnp.where(jnp.isfinite(x), jnp.minimum(x, 0), 0))
