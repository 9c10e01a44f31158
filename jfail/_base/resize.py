"""Pads or cuts an array without compiling anything.

Outside `jit`, an ordinary `pad` compiles a small program for each new shape, and another for its transpose. This is a
JAX primitive that uses NumPy there instead, and is an ordinary `pad` inside `jit`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfail._base.primitives import CAN_DEFINE_PRIMITIVES
from jfail._base.values import Array, is_traced


def resized(array: Array, shape: tuple[int, ...], fill: int = 0) -> jax.Array:
    """Pads or cuts each axis at its end."""
    return cast(jax.Array, array) if array.shape == shape else _resize(array, shape=shape, fill=fill)


def is_staging() -> bool:
    """Says whether operations are being recorded for the compiler, as under `jit`. Under a bare `grad` they are run."""
    return is_traced(_resize(np.zeros(0, np.int32), shape=(0,), fill=0))


def is_on_host(array: Array) -> bool:
    """Says whether NumPy can read an array that is not traced without a copy from a device."""
    return not isinstance(array, jax.Array) or [device.platform for device in array.devices()] == ["cpu"]


def _pad(array: jax.Array, *, shape: tuple[int, ...], fill: int) -> jax.Array:
    return lax.pad(array, jnp.array(fill, array.dtype), [(0, new - old, 0) for old, new in zip(array.shape, shape)])


def _evaluate(array: jax.Array, *, shape: tuple[int, ...], fill: int) -> jax.Array:
    if not is_on_host(array):
        return _pad(array, shape=shape, fill=fill)
    result = np.full(shape, fill, array.dtype)
    common = tuple(slice(min(old, new)) for old, new in zip(array.shape, shape))
    result[common] = np.asarray(array)[common]
    is_placed = isinstance(array, jax.Array) and array.committed
    return jax.device_put(result, array.sharding if is_placed else None)


def _batch(
    _: object, arrays: Sequence[jax.Array], axes: Sequence[int | None], *, shape: tuple[int, ...], fill: int
) -> tuple[jax.Array, int | None]:
    (array,), (axis,) = arrays, axes
    if axis is not None:
        shape = (*shape[:axis], array.shape[axis], *shape[axis:])
    return _resize_p.bind(array, shape=shape, fill=fill), axis


_resize: Callable[..., jax.Array] = _pad
if CAN_DEFINE_PRIMITIVES:
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    _resize_p = Primitive("jfail_resize")
    _resize_p.def_impl(_evaluate)
    _resize_p.def_abstract_eval(lambda array, *, shape, fill: array.update(shape=shape, weak_type=False))
    mlir.register_lowering(_resize_p, mlir.lower_fun(_pad, multiple_results=False))
    batching.fancy_primitive_batchers[_resize_p] = _batch
    # Only floats have derivatives, and they are filled with 0.
    ad.deflinear2(_resize_p, lambda cotangent, array, **_: [resized(cotangent, array.aval.shape)])
    _resize = _resize_p.bind
