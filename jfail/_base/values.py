"""Row operations on semiring values: pytrees whose leaves have the shape [rows, ..., *value shape].

Outside a trace they run in NumPy, because an eager JAX operation compiles anew for every new shape.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jfail._base.arrays import padding

if TYPE_CHECKING:
    import chex

    Value: TypeAlias = chex.ArrayTree
else:  # A command that scores a sentence is spared the import of chex, which takes a tenth as long as JAX's.
    Value = Any

Array: TypeAlias = jax.Array | np.ndarray
"""An array that the host built with NumPy, and that is a JAX array inside a transformation."""

Index: TypeAlias = int | Array
"""One integer, which may be traced."""

_Tree = TypeVar("_Tree")
_Tracer = jax.core.Tracer


@dataclasses.dataclass(frozen=True)
class RowRange:
    """Consecutive rows of an array, from a start that may be traced."""

    start: Index
    count: int


def flatten(tree: object) -> tuple[list[jax.Array], Any]:
    """Returns a pytree's leaves, and the structure whose `unflatten` puts them together again."""
    return jax.tree.flatten(tree)


def each_leaf(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Does `jax.tree.map`, without its few microseconds for the usual value, which is one array or number."""
    return function(first, *others) if isinstance(first, np.ndarray | float) else jax.tree.map(function, first, *others)


def is_traced(*trees: object) -> bool:
    """Says whether any leaf belongs to a JAX transformation."""
    for tree in trees:
        if not isinstance(tree, np.ndarray) and any(isinstance(leaf, _Tracer) for leaf in jax.tree.leaves(tree)):
            return True
    return False


def num_rows(values: Value) -> int:
    return (values if isinstance(values, np.ndarray) else jax.tree.leaves(values)[0]).shape[0]


def rows(values: Value, index: Any) -> Value:
    """Takes `leaf[index]` of each leaf, for any index that NumPy takes."""
    convert = jnp.asarray if is_traced(values, index) else np.asarray
    return each_leaf(lambda leaf: convert(leaf)[index], values)


def rows_or(values: Value, index: Array, element: Value) -> Value:
    """Takes the rows at `index`, and `element` where the index is -1."""
    if type(values) is np.ndarray and type(index) is np.ndarray and len(values):
        taken = values.take(index, axis=0)
        taken[index < 0] = element
        return taken
    if not num_rows(values):
        return filled(element, len(index), values)
    if not is_traced(values, index):
        return jax.tree.map(lambda leaf, x: rows_or(np.asarray(leaf), np.asarray(index), x), values, element)

    def choose(leaf: Array, default: ArrayLike) -> Array:
        is_present = jnp.expand_dims(index >= 0, tuple(range(index.ndim, index.ndim + leaf.ndim - 1)))
        return jnp.where(is_present, jnp.asarray(leaf)[index], np.asarray(default, leaf.dtype)[(None,) * index.ndim])

    return jax.tree.map(choose, values, element)


def concatenate(parts: Sequence[Value]) -> Value:
    xp = jnp if is_traced(*parts) else np
    return each_leaf(lambda *leaves: xp.concatenate(leaves), *parts)


def stack(parts: Sequence[Value]) -> Value:
    xp = jnp if is_traced(parts) else np
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *parts)


def unstack(values: Value) -> list[Value]:
    """Lists the rows."""
    return [rows(values, index) for index in range(num_rows(values))]


def filled(element: Value, count: int, like: Value) -> Value:
    """Makes `count` rows of one element on the host, with the dtypes and trailing shapes of `like`."""
    return each_leaf(lambda x, leaf: np.full((count, *leaf.shape[1:]), x, leaf.dtype), element, like)


def constant(element: Value, like: Value) -> Value:
    """Broadcasts one element to the dtypes and shapes of `like`."""
    return jax.tree.map(lambda x, leaf: jnp.full_like(leaf, x), element, like)


def zero_rows(count: int, like: Value) -> Value:
    """Makes `count` rows of the number 0, with the dtypes and trailing shapes of `like`."""
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=(count, *leaf.shape[1:])), like)


def cast_like(values: Value, like: Value) -> Value:
    """Gives each leaf the dtype that it has in `like`."""
    return jax.tree.map(lambda leaf, other: leaf.astype(other.dtype), values, like)


def padded(values: Value, size: int, element: Value) -> Value:
    """Appends copies of `element` until there are `size` rows."""
    missing = size - num_rows(values)
    if not missing:
        return values
    if is_traced(values):
        tail = jax.tree.map(lambda x, leaf: jnp.full_like(leaf, x, shape=(missing, *leaf.shape[1:])), element, values)
        return concatenate([values, tail])
    return concatenate([values, filled(element, missing, values)])


def padded_stack(parts: Sequence[Value], size: int, element: Value) -> Value:
    """Pads each part with `element` to `size` rows, and stacks them."""
    if is_traced(*parts):
        return stack([padded(part, size, element) for part in parts])
    return each_leaf(lambda x, *leaves: _padded_rows(leaves, size, x), element, *parts)


def _padded_rows(leaves: Sequence[Array], size: int, element: ArrayLike) -> np.ndarray:
    dtype = np.result_type(*{leaf.dtype for leaf in leaves})
    result = padding((len(leaves), size, *leaves[0].shape[1:]), element, dtype)
    for row, leaf in enumerate(leaves):
        result[row, : len(leaf)] = leaf
    return result


def select(flag: ArrayLike, yes: Value, no: Value) -> Value:
    """Does `jnp.where` on each leaf, with a flag that covers the leading axes."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(flag, range(jnp.ndim(flag), jnp.ndim(a))), a, b), yes, no
    )


def equal_rows(a: Value, b: Value) -> jax.Array:
    """Says for each row whether the two agree in every number."""
    same = jax.tree.map(lambda x, y: jnp.all(x == y, axis=range(1, x.ndim)), a, b)
    return functools.reduce(jnp.logical_and, jax.tree.leaves(same))


def gather(values: Value, index: Index) -> Value:
    """Takes the rows at `index`, which the host has made sure is in range. It traces ten times as fast as `rows`."""
    starts = np.full(1, index, np.int32) if isinstance(index, int) else index[..., None]

    def rows_of(leaf: jax.Array) -> jax.Array:
        if not starts.size:
            return jnp.zeros_like(leaf, shape=(*starts.shape[:-1], *leaf.shape[1:]))
        row_axes = tuple(range(starts.ndim - 1, starts.ndim + leaf.ndim - 2))
        axes = lax.GatherDimensionNumbers(row_axes, collapsed_slice_dims=(0,), start_index_map=(0,))
        return lax.gather(leaf, starts, axes, (1, *leaf.shape[1:]), mode="promise_in_bounds")

    return jax.tree.map(rows_of, values)


def read_row(values: Value, index: Index) -> Value:
    """Takes one row, as a slice. An index out of range is clamped."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(leaf, index, keepdims=False, allow_negative_indices=False), values
    )


def read_rows(values: Value, start: Index, count: int) -> Value:
    """Takes `count` consecutive rows. A start out of range is clamped."""
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, count, allow_negative_indices=False), values)


def write_rows(values: Value, start: Index, new: Value) -> Value:
    """Replaces consecutive rows. Inside a loop, XLA does this in place."""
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


def nan_unless(valid: ArrayLike, values: Value) -> Value:
    """Puts NaN, or the lowest integer, where `valid` is false. That marks an error which a trace cannot raise."""

    def mark(leaf: jax.Array) -> ArrayLike:
        if jnp.issubdtype(leaf.dtype, jnp.integer):
            return jnp.iinfo(leaf.dtype).min
        return jnp.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else False

    return select(valid, values, constant(jax.tree.map(mark, values), values))


def nan_with_gradient_unless(valid: jax.Array, values: Value) -> Value:
    """Does `nan_unless` by multiplying, so that the gradient is NaN too."""

    def mark(x: jax.Array) -> jax.Array:
        is_float = jnp.issubdtype(x.dtype, jnp.inexact)
        return x * nan_unless(valid, jnp.ones_like(x)) if is_float else nan_unless(valid, x)

    return jax.tree.map(mark, values)


def on_device(tree: Any) -> Any:
    """Hands a pytree's NumPy leaves over to JAX, as constants even inside a trace. JAX may share their memory."""
    leaves, structure = flatten(tree)
    indices = [index for index, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray | np.generic)]
    if not indices:
        return tree
    with jax.ensure_compile_time_eval():
        for index, array in zip(indices, jax.device_put([leaves[index] for index in indices])):
            leaves[index] = array
    return structure.unflatten(leaves)


def with_dtype(array: np.typing.ArrayLike, dtype: DTypeLike) -> jax.Array:
    """Does `jnp.asarray`, which outside `jit` would compile a program for each shape even if the dtype stays."""
    if not isinstance(array, jax.Array):
        return on_device(np.array(array, dtype))  # A copy, which the caller cannot change later.
    return array if array.dtype == dtype and not array.weak_type else jnp.asarray(array, dtype)


def varying_like(values: _Tree, reference: object) -> _Tree:
    """Types the values as varying over the devices of a `shard_map` wherever any leaf of `reference` does.

    A loop's carry must have that type from the start. The numbers do not change.
    """
    never = functools.reduce(jnp.logical_and, [jnp.zeros_like(x, bool, ()) for x in jax.tree.leaves(reference)])
    return jax.tree.map(lambda leaf: jnp.where(never, lax.stop_gradient(leaf), leaf), values)
