"""Checks of the arguments that `BackoffCTC` and `BeamDecoder` share."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jfail._base.checks import outside_jit
from jfail._base.errors import JfailError
from jfail._base.resize import is_on_host, is_staging
from jfail._base.values import Array, is_traced
from jfail.scorer import Tables, require_one_start
from jfail.semirings import Log
from jfail.weights import Weights, as_array, as_values, checked, log_weights

_FRAMES_SEEN = 8


def checked_emissions(given: ArrayLike, num_columns: int) -> jax.Array:
    emissions = as_values(Log, given, "emissions")
    if emissions.ndim < 2 or emissions.shape[-1] != num_columns:
        raise JfailError(
            f"`emissions` has the shape {emissions.shape}. Give [*batch, frames, {num_columns}]: a column for each of "
            "the tokens, the blank included."
        )
    if not is_traced(emissions):
        refuse_probabilities(emissions)
    elif not is_staging():
        outside_jit(refuse_probabilities, lax.stop_gradient(emissions))
    else:
        return emissions + jnp.where(_are_probabilities(emissions), jnp.nan, 0).astype(emissions.dtype)[..., None, None]
    return emissions


def refuse_probabilities(emissions: Array) -> None:
    first_frames = np.asarray(emissions if is_on_host(emissions) else emissions[..., :_FRAMES_SEEN, :])
    with np.errstate(invalid="ignore", over="ignore"):
        if _are_probabilities(first_frames).any():
            raise JfailError("The emissions are probabilities, and must be their natural logs. Give `log_softmax`.")


def _are_probabilities(emissions: Array) -> Array:
    """Judges each sequence by its first frames. Zeros and ones alone may well be meant as scores.

    Logits can sum to 1 by chance, so fewer than four frames must do so closely. More may be of half precision.
    """
    frames = emissions[..., :_FRAMES_SEEN, :]
    counts, errors = (frames != 0).sum(axis=-1), abs(frames.sum(axis=-1) - 1)
    is_padding = counts == 0
    fit = (frames >= 0).all(axis=(-1, -2)) & (counts > 1).any(axis=-1)
    roughly = ((errors < 0.02) | is_padding).all(axis=-1) & ((~is_padding).sum(axis=-1) >= 4)
    return fit & (roughly | ((errors < 1e-6) | is_padding).all(axis=-1))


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
