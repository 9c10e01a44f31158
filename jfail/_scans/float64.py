"""Runs a function in float64, whatever the program around it allows, and hides it from transformations."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import flatten, read_row, varying_like
from jfail._scans.loop import Arrays, Loop


def in_float64(function: Callable[..., Any], static: Any, indices: Any, values: Any, like: Any) -> Any:
    """`function(static, indices, values)`, whose results have the structure, shapes and dtypes of `like`.

    It has no derivative. Under `vmap` it runs for one member of the batch at a time, so its loops and branches stay
    such, and each member takes only its own steps.

    Args:
        function: it is traced once for each `static` and shape, so it must not be a new closure.
        static: anything hashable.
        indices: a pytree of integer arrays.
        values: a pytree of arrays. The function gets their floats widened.
        like: a pytree of arrays.
    """
    (indices, outer), (values, inner), (like, result) = map(flatten, (indices, values, like))
    # A loop's operands start with an axis of rows, which the lanes of a batch then follow.
    shared, data = [lax.stop_gradient(x)[None] for x in values], [jnp.zeros_like(x)[None] for x in like]
    loop = _loop(function, static, outer, inner, jnp.ndim(like[0]))
    return result.unflatten(x[0] for x in loop(indices, shared, varying_like(data, shared)))


@functools.lru_cache(maxsize=256)
def _loop(function: Callable[..., Any], static: Any, outer: Any, inner: Any, rank: int) -> Loop:
    def run(indices: Arrays, shared: Arrays, data: Arrays, _: Any) -> Arrays:
        def member(values: Arrays, lanes: tuple[int, ...]) -> Arrays:
            if lanes:  # An operand that the batch shares has one lane, to which its index is clamped.
                return lax.map(lambda lane: member(read_row(values, lane), lanes[1:]), jnp.arange(lanes[0]))
            results = function(static, outer.unflatten(indices), inner.unflatten(map(_widened, values)))
            return [x.astype(like.dtype) for x, like in zip(jax.tree.leaves(results), data, strict=True)]

        with jax.enable_x64():
            results = member([x[0] for x in shared], data[0].shape[1 : data[0].ndim - rank])
            results = [x[None] for x in results]
        chex.assert_trees_all_equal_shapes_and_dtypes(results, list(data))
        return results

    return Loop(function.__name__, run, outline=lambda _, __, data: data, wide=True)


def _widened(x: jax.Array) -> jax.Array:
    return x.astype(jnp.promote_types(x.dtype, jnp.float64)) if jnp.issubdtype(x.dtype, jnp.inexact) else x
