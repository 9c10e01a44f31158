"""Checks of arguments that several queries take."""

from __future__ import annotations

import math
import numbers
from typing import Any

from jfail._base.errors import JfailError
from jfail._base.limits import check_limit


def require_count(name: str, value: Any) -> int:
    if not isinstance(value, numbers.Integral) or value < 1:
        raise JfailError(f"`{name}` is {value!r}. Give a Python integer, 1 or more; under jit, make it static.")
    return int(value)


def require_paths(name: str, count: Any, shape: tuple[int, ...]) -> int:
    """`require_count`, for so many paths along each sequence of a batch of the shape [*batch, length]."""
    count = require_count(name, count)
    if isinstance(size := math.prod(shape), int):  # That of an exported function is symbolic.
        check_limit("decoding", count * size, "The paths would have {} positions", f"Lower `{name}`")
    return count


def require_key(key: Any) -> Any:
    """Without one, a search would give the best paths in the place of samples."""
    if not hasattr(key, "dtype"):
        raise JfailError(f"`key` is {key!r}. Give a random key, such as jax.random.key(0).")
    return key
