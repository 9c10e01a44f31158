"""Checks of arguments that several queries take."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jfail._base.errors import JfailError
from jfail._base.primitives import CAN_DEFINE_PRIMITIVES
from jfail._base.values import Array, is_traced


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


def outside_jit(check: Callable[[np.ndarray], None], facts: Array) -> None:
    """Calls `check` on an array without a gradient, if its values are known, as under a bare `vmap` or `grad` too.

    Each `vmap` adds a leading axis. Inside `jit` it does nothing, so there the caller must mark its result.
    """
    if not is_traced(facts):
        check(np.asarray(facts))
    elif CAN_DEFINE_PRIMITIVES:
        _check_p.bind(facts, check=check)


def _batch(_: object, facts: Sequence[jax.Array], axes: Sequence[int | None], *, check: object) -> tuple[list, list]:
    return _check_p.bind(jax.numpy.moveaxis(facts[0], axes[0], 0) if axes[0] else facts[0], check=check), []


if CAN_DEFINE_PRIMITIVES:
    from jax.extend.core import Primitive
    from jax.interpreters import batching, mlir

    _check_p = Primitive("jfail_check")
    _check_p.multiple_results = True
    _check_p.def_impl(lambda facts, *, check: check(np.asarray(facts)) or [])
    _check_p.def_abstract_eval(lambda facts, *, check: [])
    mlir.register_lowering(_check_p, lambda context, facts, *, check: [])
    batching.fancy_primitive_batchers[_check_p] = _batch
