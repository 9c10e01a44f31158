"""From alignments, which have a column for each frame, to the tokens that they spell."""

from __future__ import annotations

import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.errors import JfailError
from jfail._base.padding import Padding
from jfail._base.sharding import auto_sharded, leading_axes
from jfail.weights import as_array


def collapse(alignments: Any, blank: int) -> jax.Array:
    """[*batch, frames] labels, padded with -1: what is left after merging repeats and dropping blanks.

    A negative entry is a masked frame, and is skipped as if it were not there.

    >>> collapse([[1, 1, 0, 1, 2, -1]], blank=0).tolist()
    [[1, 1, 2, -1, -1, -1]]
    """
    return _padded_tokens(*_checked(alignments, blank))[0]


def spans(alignments: Any, blank: int) -> tuple[jax.Array, jax.Array]:
    """The first frame of each label that `collapse` gives, and the frame after its last; both are padded with -1.

    >>> [x.tolist() for x in spans([1, 1, 0, 1, 2], blank=0)]
    [[0, 3, 4, -1, -1], [2, 4, 5, -1, -1]]
    """
    return _padded_tokens(*_checked(alignments, blank))[1:]


def packed(chosen: jax.Array, values: jax.Array) -> jax.Array:
    """The chosen values at the start of the last axis, followed by -1."""
    order = jnp.argsort(~chosen, axis=-1, stable=True)
    return jnp.take_along_axis(jnp.where(chosen, values, -1), order, axis=-1)


def _checked(alignments: Any, blank: Any) -> tuple[Any, Any]:
    array = as_array(alignments, "alignments")
    if array.ndim < 1 or not (array.dtype.kind in "iu" or array.size == 0):
        raise JfailError(
            f"`alignments` has the shape {array.shape} and dtype {array.dtype}. Give [*batch, frames] columns, as "
            "`argmax` does."
        )
    if not isinstance(blank, jax.Array) and (not isinstance(blank, numbers.Integral) or int(blank) < 0):
        raise JfailError(f"`blank` is {blank!r}. Give its column counted from the first, as `topology.blank` is.")
    return array.astype(jnp.int32), blank


def _padded_tokens(alignments: jax.Array, blank: jax.Array | int) -> tuple[jax.Array, jax.Array, jax.Array]:
    padding = Padding.of(alignments, (), 1, is_skipped=False)
    return padding.removed(_tokens(padding.added(alignments, fill=-1), blank))


@jax.jit
@auto_sharded(lambda alignments, _: leading_axes(alignments, alignments.ndim - 1))
def _tokens(alignments: jax.Array, blank: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    axis, frames = alignments.ndim - 1, lax.broadcasted_iota(jnp.int32, alignments.shape, alignments.ndim - 1)
    present, last = alignments >= 0, alignments.shape[-1] - 1
    before = lax.cummax(jnp.where(present, frames, -1), axis)
    after = lax.cummin(jnp.where(present, frames, last + 1), axis, reverse=True)

    def differs(nearest: jax.Array, shift: int) -> jax.Array:
        nearest = jnp.where((frames - shift < 0) | (frames - shift > last), -1, jnp.roll(nearest, shift, axis))
        beside = jnp.take_along_axis(alignments, nearest, axis, mode="clip")
        return present & (alignments != blank) & ((nearest < 0) | (nearest > last) | (beside != alignments))

    opens, closes = differs(before, 1), differs(after, -1)
    return packed(opens, alignments), packed(opens, frames), packed(closes, frames + 1)
