"""Turns 64-bit numbers into the 32-bit ones that JAX uses by default. JAX itself would change them in silence."""

from __future__ import annotations

import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jfail._base.arrays import Flags
from jfail._base.errors import JfailError, RangeError
from jfail._base.values import Array, is_traced


def narrowed(array: Array, dtype: DTypeLike, name: str, *, zero: ArrayLike = np.nan) -> Array:
    """Casts numbers to a dtype of floats, and allows only rounding. Traced numbers cannot be checked.

    `zero` is the semiring's. A number may overflow to that. If it is 0, one that underflows is refused, since a
    product with it would be lost however large the other factor.
    """
    if array.dtype == dtype:
        return array
    if is_traced(array) or np.can_cast(array.dtype, dtype):
        return array.astype(dtype)
    wide = np.asarray(array)
    with np.errstate(over="ignore"):
        narrow = wide.astype(dtype)
    if np.count_nonzero(zero) and not np.count_nonzero(np.isinf(narrow)):
        return narrow
    info = np.finfo(dtype)
    held = f"{info.dtype}, whose range is from {info.tiny:.2g} to {info.max:.2g}"
    remedy = "Use jax_enable_x64" if np.any(zero) else "Use Log, or jax_enable_x64"
    if (lost := _overflowed(wide, narrow) & (narrow != zero)).any():
        raise RangeError(f"`{name}` holds {wide[lost][0]}, too large for {held}. {remedy}.")
    if not np.any(zero) and (lost := _underflowed(wide, narrow)).any():
        raise RangeError(f"`{name}` holds {wide[lost][0]}, too small for {held}. {remedy}, or make it 0.")
    return narrow


def fits(array: np.ndarray, dtype: DTypeLike) -> bool:
    """Says whether a cast keeps every integer, and changes other numbers only by rounding."""
    if array.dtype == dtype:
        return True
    with np.errstate(over="ignore"):
        narrow = array.astype(dtype)
    if array.dtype.kind in "iu":
        return np.array_equal(array, narrow)
    return not (_overflowed(array, narrow) | _underflowed(array, narrow)).any()


def overflows(array: np.ndarray, dtype: DTypeLike) -> bool:
    """Says whether a cast makes a finite number infinite."""
    with np.errstate(over="ignore"):
        return array.dtype != dtype and bool(_overflowed(array, array.astype(dtype)).any())


def as_indices(array: Array, name: str) -> Array:
    """Casts integers to 32 bits, with -1 for every negative one."""
    if array.dtype.itemsize < 4 or array.dtype == np.int32:
        return array.astype(np.int32)
    if not is_traced(array) and array.size and array.max() > np.iinfo(np.int32).max:
        raise JfailError(f"`{name}` holds {array.max()}, and indices have 32 bits. Check its values.")
    return (array.clip(-1) if array.dtype.kind == "i" else array).astype(np.int32)


def _overflowed(wide: np.ndarray, narrow: np.ndarray) -> Flags:
    return np.isinf(narrow) & ~np.isinf(wide)


def _underflowed(wide: np.ndarray, narrow: np.ndarray) -> Flags:
    """XLA takes the numbers below the normal range for 0 too."""
    return (np.abs(narrow) < np.finfo(narrow.dtype).tiny) & (wide != 0)
