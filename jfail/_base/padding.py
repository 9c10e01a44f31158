"""Pads batches to a few shapes outside `jit`, so that calls of any length and batch size share their compilations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jfail._base.values import Value, is_traced

_LEAST_BATCH, _LEAST_LENGTH = 32, 64
# The most numbers in a batch that is padded coarsely, if its padding is skipped and if it is not; and in one that is
# padded to powers of two. Larger ones take so long that compiling matters less, and grow by at most a quarter.
_COARSE_IF_SKIPPED, _COARSE, _DOUBLING = 1 << 23, 1 << 18, 1 << 26


class Padding(NamedTuple):
    """The [*batch, length] shape that a caller gave, and the one to compute in. Only the last two axes may differ."""

    given: tuple[int, ...]
    padded: tuple[int, ...]

    @classmethod
    def of(cls, mask: jax.Array, arrays: Value, numbers: int, *, is_skipped: bool) -> Padding:
        """Chooses the shape. Inside `jit` the caller has chosen it, and a sharded batch must keep its own.

        Args:
            mask: [*batch, length].
            arrays: the others that will be padded.
            numbers: about how many the computation holds for each position of each sequence.
            is_skipped: whether a CPU skips masked positions in this computation.
        """
        shape, meshes = mask.shape, (jax.typeof(x).sharding.mesh for x in jax.tree.leaves((mask, arrays)))
        if is_staging() or not all(mesh.empty for mesh in meshes):
            return cls(shape, shape)
        is_skipped &= jax.default_backend() == "cpu"
        for rounded, most in (
            (_coarse, _COARSE_IF_SKIPPED if is_skipped else _COARSE),
            (lambda size, _: power_of_two(size), _DOUBLING),
            (lambda size, _: _three_bits(size), math.inf),
        ):
            batch = [size if size == 1 else rounded(size, _LEAST_BATCH) for size in shape[-2:-1]]
            padded = (*shape[:-2], *batch, rounded(shape[-1], _LEAST_LENGTH))
            if math.prod(padded) * numbers <= most:
                break
        return cls(shape, padded)

    def added(self, arrays: Value, axis: int = 0, fill: int = 0) -> Value:
        """Pads arrays whose axes from `axis` on are [*batch, length, ...]."""
        return _with_sizes(arrays, axis, self.given, self.padded, fill)

    def added_to_shared(self, array: jax.Array) -> jax.Array:
        """`added`, for an array whose axes of size 1 are broadcast, and stay as they are."""
        sizes = [1 if size == 1 else new for size, new in zip(array.shape, self.padded)]
        return resized(array, (*sizes, *array.shape[len(sizes) :]))

    def added_to_batch(self, arrays: Value, axis: int = 0, fill: int = 0) -> Value:
        """`added`, for [*batch, ...] axes."""
        return _with_sizes(arrays, axis, self.given[:-1], self.padded[:-1], fill)

    def removed(self, arrays: Value, axis: int = 0) -> Value:
        """The inverse of `added`."""
        return _with_sizes(arrays, axis, self.padded, self.given)

    def removed_from_batch(self, arrays: Value, axis: int = 0) -> Value:
        """The inverse of `added_to_batch`."""
        return _with_sizes(arrays, axis, self.padded[:-1], self.given[:-1])


def power_of_two(size: int) -> int:
    """The least that is at least `size`."""
    return 1 << max(size - 1, 0).bit_length()


def _coarse(size: int, least: int) -> int:
    return least if size <= least else _coarse(size, 4 * least)


def _three_bits(size: int) -> int:
    shift = max(size.bit_length() - 3, 0)
    return -(-size >> shift) << shift


def _with_sizes(arrays: Value, axis: int, old: Sequence[int], new: Sequence[int], fill: int = 0) -> Value:
    def change(x: jax.Array) -> jax.Array:
        sizes = [after if size == before else size for size, before, after in zip(x.shape[axis:], old, new)]
        return resized(x, (*x.shape[:axis], *sizes, *x.shape[axis + len(sizes) :]), fill)

    return arrays if old == new else jax.tree.map(change, arrays)


def resized(array: jax.Array, shape: tuple[int, ...], fill: int = 0) -> jax.Array:
    """Pads or cuts each axis at its end. Outside `jit`, a CPU compiles nothing for this or for its derivatives."""
    return array if array.shape == shape else _resize_p.bind(array, shape=shape, fill=fill)


def is_staging() -> bool:
    """Whether operations are being recorded for the compiler, as under `jit`, and not run, as under a bare `grad`."""
    return is_traced(_resize_p.bind(np.zeros(0, np.int32), shape=(0,), fill=0))


def _on_device(array: jax.Array, *, shape: tuple[int, ...], fill: int) -> jax.Array:
    return lax.pad(array, jnp.array(fill, array.dtype), [(0, new - old, 0) for old, new in zip(array.shape, shape)])


def _on_host(array: jax.Array, *, shape: tuple[int, ...], fill: int) -> jax.Array:
    if isinstance(array, jax.Array) and [device.platform for device in array.devices()] != ["cpu"]:
        return _on_device(array, shape=shape, fill=fill)
    result, common = np.full(shape, fill, array.dtype), tuple(slice(min(sizes)) for sizes in zip(array.shape, shape))
    result[common] = np.asarray(array)[common]
    is_placed = isinstance(array, jax.Array) and array.committed
    return jax.device_put(result, array.sharding if is_placed else None)


def _batched(_: Any, arrays: Sequence[jax.Array], axes: Sequence[int | None], *, shape: Any, fill: int) -> Any:
    (array,), (axis,) = arrays, axes
    shape = shape if axis is None else (*shape[:axis], array.shape[axis], *shape[axis:])
    return _resize_p.bind(array, shape=shape, fill=fill), axis


# An ordinary `pad` would compile a small program for each new shape, and another for its transpose.
_resize_p = Primitive("jfail_resize")
_resize_p.def_impl(_on_host)
_resize_p.def_abstract_eval(lambda array, *, shape, fill: jax.core.ShapedArray(shape, array.dtype))
mlir.register_lowering(_resize_p, mlir.lower_fun(_on_device, multiple_results=False))
batching.fancy_primitive_batchers[_resize_p] = _batched
# Only floats have derivatives, and they are filled with 0.
ad.deflinear2(_resize_p, lambda cotangent, array, **_: [resized(cotangent, array.aval.shape)])
