"""Runs a function in float64, whatever the program around it allows, and hides it from transformations."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import flatten, read_row, varying_like
from jfail._scans.loop import Inputs, Loop
from jfail._scans.tangents import Arrays
from jfail._scans.targets import Target

_Static = TypeVar("_Static", bound=Hashable)
_Indices = TypeVar("_Indices")
_Values = TypeVar("_Values")
_Result = TypeVar("_Result")


def in_float64(
    function: Callable[[_Static, _Indices, _Values], _Result],
    static: _Static,
    indices: _Indices,
    values: _Values,
    like: _Result,
) -> _Result:
    """Returns `function(static, indices, values)`, with the structure, shapes and dtypes of `like`.

    It has no derivative. Under `vmap` it runs for one member of the batch at a time, so that each member takes only its
    own steps and branches.

    Args:
        function: it is traced once for each `static` and shape, so it must not be a new closure.
        static: anything hashable.
        indices: a pytree of integer arrays.
        values: a pytree of arrays. The function gets their floats as float64.
        like: a pytree of arrays.
    """
    index_leaves, index_structure = flatten(indices)
    value_leaves, value_structure = flatten(values)
    like_leaves, result_structure = flatten(like)
    loop = _loop(_Call(function, static, index_structure, value_structure, jnp.ndim(like_leaves[0])))
    # A loop's inputs start with an axis of rows, which the batch axes then follow. Its data only type the results.
    shared = [lax.stop_gradient(x)[None] for x in value_leaves]
    data = varying_like([jnp.zeros_like(x)[None] for x in like_leaves], shared)
    return result_structure.unflatten(x[0] for x in loop(Inputs(index_leaves, shared, data)))


class _Call(NamedTuple):
    """What is static about a call of `in_float64`."""

    function: Callable[..., object]
    static: Hashable
    index_structure: Any
    value_structure: Any
    first_result_rank: int


@functools.lru_cache(maxsize=256)
def _loop(call: _Call) -> Loop:
    def run(inputs: Inputs[jax.Array], _: Target) -> Arrays:
        def for_each_member(values: Arrays, batch: tuple[int, ...]) -> Arrays:
            if batch:  # An array that the batch shares has one row here, to which the index is clamped.
                return lax.map(lambda index: for_each_member(read_row(values, index), batch[1:]), jnp.arange(batch[0]))
            indices = call.index_structure.unflatten(inputs.indices)
            results = call.function(call.static, indices, call.value_structure.unflatten(map(_widened, values)))
            return [x.astype(like.dtype) for x, like in zip(jax.tree.leaves(results), inputs.data, strict=True)]

        first_result = inputs.data[0]
        batch = first_result.shape[1 : first_result.ndim - call.first_result_rank]
        with jax.enable_x64():
            results = [x[None] for x in for_each_member([x[0] for x in inputs.shared], batch)]
        chex.assert_trees_all_equal_shapes_and_dtypes(results, list(inputs.data))
        return results

    return Loop(call.function.__name__, run, outline=lambda inputs: inputs.data, uses_float64=True)


def _widened(x: jax.Array) -> jax.Array:
    return x.astype(jnp.promote_types(x.dtype, jnp.float64)) if jnp.issubdtype(x.dtype, jnp.inexact) else x
