"""Row operations on semiring values: pytrees whose leaves have the shape [rows, ..., *value shape].

Outside a trace they run in NumPy, because an eager JAX operation compiles anew for every new shape.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

if TYPE_CHECKING:
    import chex

    Value: TypeAlias = chex.ArrayTree
else:  # A command that scores a sentence is spared the import of chex, which takes a tenth as long as JAX's.
    Value = Any


def flatten(values: Value) -> tuple[list[Any], Any]:
    """The leaves, and the structure that puts them together again."""
    return jax.tree.flatten(values)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def num_rows(values: Value) -> int:
    return jax.tree.leaves(values)[0].shape[0]


def rows(values: Value, index: Any) -> Value:
    """`values[index]` on each leaf."""
    convert = jnp.asarray if is_traced(values, index) else np.asarray
    return jax.tree.map(lambda leaf: convert(leaf)[index], values)


def rows_or(values: Value, index: Any, element: Value) -> Value:
    """`values[index]`, with `element` where the index is -1."""
    if not num_rows(values):
        return filled(element, len(index), values)
    xp = jnp if is_traced(values, index) else np
    return jax.tree.map(
        lambda leaf, x: xp.where(
            xp.expand_dims(index >= 0, tuple(range(1, leaf.ndim))), leaf, np.asarray(x, leaf.dtype)[None]
        ),
        rows(values, index),
        element,
    )


def concatenate(parts: Sequence[Value]) -> Value:
    xp = jnp if is_traced(parts) else np
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *parts)


def stack(parts: Sequence[Value]) -> Value:
    xp = jnp if is_traced(parts) else np
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *parts)


def filled(element: Value, count: int, like: Value) -> Value:
    """`count` rows of one element, with the dtypes and trailing shapes of `like`."""
    return jax.tree.map(
        lambda x, leaf: np.broadcast_to(np.asarray(x, leaf.dtype), (count, *leaf.shape[1:])), element, like
    )


def constant(element: Value, like: Value) -> Value:
    """One element broadcast to the dtypes and shapes of `like`."""
    return jax.tree.map(lambda x, leaf: jnp.full_like(leaf, x), element, like)


def padded(values: Value, size: int, element: Value) -> Value:
    """`values` followed by copies of `element`, to `size` rows."""
    missing = size - num_rows(values)
    if not missing:
        return values
    if is_traced(values):
        tail = jax.tree.map(lambda x, leaf: jnp.full_like(leaf, x, shape=(missing, *leaf.shape[1:])), element, values)
        return concatenate([values, tail])
    return concatenate([values, filled(element, missing, values)])


def select(flag: Any, yes: Value, no: Value) -> Value:
    """`where` with a flag that covers the leading axes."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(flag, range(jnp.ndim(flag), jnp.ndim(a))), a, b), yes, no
    )


def equal_rows(a: Value, b: Value) -> jax.Array:
    """[rows] whether the two agree in every number."""
    same = jax.tree.map(lambda x, y: jnp.all(x == y, axis=range(1, x.ndim)), a, b)
    return functools.reduce(jnp.logical_and, jax.tree.leaves(same))


def gather(values: Value, index: Any) -> Value:
    """Rows at indices that the host has made sure are in range."""
    index = index[..., None] if hasattr(index, "shape") else np.full(1, index, np.int32)

    def rows_of(leaf: Any) -> jax.Array:  # `leaf[index]` takes ten times as long to trace.
        axes = lax.GatherDimensionNumbers(tuple(range(index.ndim - 1, index.ndim + leaf.ndim - 2)), (0,), (0,))
        if not index.size:
            return jnp.zeros_like(leaf, shape=(*index.shape[:-1], *leaf.shape[1:]))
        return lax.gather(leaf, index, axes, (1, *leaf.shape[1:]), mode="promise_in_bounds")

    return jax.tree.map(rows_of, values)


def read_row(values: Value, index: Any) -> Value:
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(leaf, index, keepdims=False, allow_negative_indices=False), values
    )


def read_rows(values: Value, start: Any, count: int) -> Value:
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, count, allow_negative_indices=False), values)


def write_rows(values: Value, start: Any, new: Value) -> Value:
    return jax.tree.map(
        lambda leaf, part: lax.dynamic_update_slice_in_dim(leaf, part, start, 0, allow_negative_indices=False),
        values,
        new,
    )


def fold_rows(combine: Callable[[list[Value]], Value], identity: Value, values: Value) -> Value:
    """Combines one or more rows, as a shallow tree that keeps their order."""
    while (count := num_rows(values)) > 1:
        fan_in = min(count, 8)
        values = concatenate([values, constant(identity, rows(values, slice(-count % fan_in)))])
        values = combine([rows(values, slice(offset, None, fan_in)) for offset in range(fan_in)])
    return rows(values, 0)


def spoiled_unless(valid: Any, values: Value) -> Value:
    """NaN, or the lowest integer, where `valid` is false: the mark of an error that a trace cannot raise."""

    def mark(leaf: Any) -> Any:
        if jnp.issubdtype(leaf.dtype, jnp.integer):
            return jnp.iinfo(leaf.dtype).min
        return jnp.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else False

    return select(valid, values, constant(jax.tree.map(mark, values), values))


def poisoned_unless(valid: jax.Array, values: Value) -> Value:
    """`spoiled_unless`. Multiplying floats, where selecting would not, makes the gradient NaN too."""

    def spoil(x: jax.Array) -> jax.Array:
        is_float = jnp.issubdtype(x.dtype, jnp.inexact)
        return x * spoiled_unless(valid, jnp.ones_like(x)) if is_float else spoiled_unless(valid, x)

    return jax.tree.map(spoil, values)


def on_device(tree: Any) -> Any:
    """Hands NumPy leaves over to JAX, as constants even inside a trace. JAX may share their memory."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray | np.generic) else x, tree)


def with_dtype(array: Any, dtype: Any) -> jax.Array:
    """`jnp.asarray`, which outside `jit` would compile a program for each shape even if the dtype stays."""
    if not isinstance(array, jax.Array):
        return on_device(np.array(array, dtype))  # A copy, which the caller cannot change later.
    return array if array.dtype == dtype and not array.weak_type else jnp.asarray(array, dtype)


def varying_like(values: Any, reference: Any) -> Any:
    """The same values, typed as varying over the devices of a `shard_map` wherever any leaf of `reference` does.

    A loop's carry must have that type from the start.
    """
    never = functools.reduce(jnp.logical_and, [jnp.zeros_like(x, bool, ()) for x in jax.tree.leaves(reference)])
    return jax.tree.map(lambda leaf: jnp.where(never, lax.stop_gradient(leaf), leaf), values)
