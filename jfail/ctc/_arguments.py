"""Checks of the arguments that `BackoffCTC` and `BeamDecoder` share."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jfail._base.errors import JfailError, warn
from jfail._base.resize import is_on_host
from jfail._base.values import Array, is_traced
from jfail.scorer._tables import Tables
from jfail.scorer._weighing import require_one_start
from jfail.semirings import Log
from jfail.weights import Weights, as_array, as_values, checked, log_weights


def checked_emissions(given: ArrayLike, num_columns: int) -> jax.Array:
    emissions = as_values(Log, given, "emissions")
    if emissions.ndim < 2 or emissions.shape[-1] != num_columns:
        raise JfailError(
            f"`emissions` has the shape {emissions.shape}. Give [*batch, frames, {num_columns}]: a column for each of "
            "the tokens, the blank included."
        )
    if _look_like_probabilities(emissions):
        warn("`emissions` looks like probabilities, and is read as their logs all the same. Give `log_softmax`.")
    return emissions


def _look_like_probabilities(emissions: Array) -> bool:
    """Judges by the first frame, if it can be read at no cost. Zeros and ones alone may well be meant as scores."""
    if is_traced(emissions) or not emissions.size or not is_on_host(emissions):
        return False
    frame = np.asarray(emissions)[(0,) * (emissions.ndim - 1)]
    return bool(frame.min() >= 0 and np.count_nonzero(frame) > 1 and abs(frame.sum(dtype=float) - 1) < 1e-4)


def checked_model_weights(given: Weights, tables: Tables) -> Weights:
    """Returns the model's weights as logs."""
    weights = checked(given, tables.sizes)
    require_one_start(tables, weights)
    return log_weights(weights, Log)


def checked_number(given: ArrayLike, name: str, dtype: DTypeLike) -> jax.Array:
    value = as_array(given, name)
    is_real = jnp.issubdtype(value.dtype, jnp.floating) or jnp.issubdtype(value.dtype, jnp.integer)
    if value.ndim or not is_real or not (is_traced(value) or abs(float(value)) < float(jnp.finfo(dtype).max)):
        raise JfailError(f"`{name}` is {given!r}. Give one finite number; for several, use jax.vmap.")
    return jnp.asarray(value, dtype)
