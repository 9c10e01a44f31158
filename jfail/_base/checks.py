"""Checks of arguments that several queries take."""

from __future__ import annotations

import numbers

import jax

from jfail._base.errors import JfailError


def require_count(name: str, value: object) -> int:
    """Returns the argument as an int, if it is a whole number of 1 or more."""
    if not isinstance(value, numbers.Integral) or value < 1:
        raise JfailError(f"`{name}` is {value!r}. Give a Python integer, 1 or more; under jit, make it static.")
    return int(value)


def count_samples(num_samples: int | None) -> int:
    """Returns how many samples to draw. None asks for one, without an axis for it."""
    return 1 if num_samples is None else require_count("num_samples", num_samples)


def require_key(key: jax.Array) -> jax.Array:
    """Refuses anything but a random key. Given None, a search would find the best paths in the place of samples."""
    if not hasattr(key, "dtype"):
        raise JfailError(f"`key` is {key!r}. Give a random key, such as jax.random.key(0).")
    return key
