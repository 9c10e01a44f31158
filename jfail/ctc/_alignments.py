"""From alignments, which have a column for each frame, to the tokens that they spell."""

from __future__ import annotations

import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from numpy.typing import ArrayLike

from jfail._base.errors import JfailError
from jfail._base.limits import MAX_INDEX
from jfail._base.narrowing import as_indices
from jfail._base.padding import Padding
from jfail._base.sharding import auto_sharded, leading_axes
from jfail.paths import packed_left
from jfail.weights import as_array


def collapse(alignments: ArrayLike, blank: int) -> jax.Array:
    """Merges repeats and drops blanks. Returns [*batch, frames] labels, padded with -1.

    A negative entry is a masked frame, and is skipped as if it were not there.

    Examples:
        >>> collapse([[1, 1, 0, 1, 2, -1]], blank=0).tolist()
        [[1, 1, 2, -1, -1, -1]]
    """
    return _tokens_of(alignments, blank).labels


def spans(alignments: ArrayLike, blank: int) -> tuple[jax.Array, jax.Array]:
    """Returns the first frame of each label that `collapse` gives, and the frame after its last, padded with -1.

    Examples:
        >>> [x.tolist() for x in spans([1, 1, 0, 1, 2], blank=0)]
        [[0, 3, 4, -1, -1], [2, 4, 5, -1, -1]]
    """
    tokens = _tokens_of(alignments, blank)
    return tokens.starts, tokens.ends


class _Tokens(NamedTuple):
    labels: jax.Array
    starts: jax.Array
    ends: jax.Array


def _tokens_of(given: ArrayLike, blank: jax.Array | int) -> _Tokens:
    """Checks the arguments, and runs `_find_tokens` on a padded shape."""
    alignments = as_array(given, "alignments")
    if alignments.ndim < 1 or not (alignments.dtype.kind in "iu" or alignments.size == 0):
        raise JfailError(
            f"`alignments` has the shape {alignments.shape} and dtype {alignments.dtype}. Give [*batch, frames] "
            "columns, as `argmax` does."
        )
    if not isinstance(blank, jax.Array) and (
        not isinstance(blank, numbers.Integral) or not 0 <= int(blank) <= MAX_INDEX
    ):
        raise JfailError(f"`blank` is {blank!r}. Give its column counted from the first, as `topology.blank` is.")
    alignments = as_indices(alignments, "alignments")
    padding = Padding.of(alignments, (), 1, skips_padding=False)
    return padding.removed(_find_tokens(padding.added(alignments, fill=-1), blank))


@jax.jit
@auto_sharded(lambda alignments, _: leading_axes(alignments, alignments.ndim - 1))
def _find_tokens(alignments: jax.Array, blank: jax.Array) -> _Tokens:
    axis, last = alignments.ndim - 1, alignments.shape[-1] - 1
    frames = lax.broadcasted_iota(jnp.int32, alignments.shape, axis)
    is_present = alignments >= 0
    # The nearest unmasked frame on each side of a frame, or one that is out of range if there is none.
    previous = jnp.where(frames == 0, -1, jnp.roll(lax.cummax(jnp.where(is_present, frames, -1), axis), 1, axis))
    following = lax.cummin(jnp.where(is_present, frames, last + 1), axis, reverse=True)
    following = jnp.where(frames == last, -1, jnp.roll(following, -1, axis))

    def is_token_unlike(neighbours: jax.Array) -> jax.Array:
        differs = jnp.take_along_axis(alignments, neighbours, axis, mode="clip") != alignments
        return is_present & (alignments != blank) & ((neighbours < 0) | (neighbours > last) | differs)

    starts_token, ends_token = is_token_unlike(previous), is_token_unlike(following)
    return _Tokens(
        packed_left(starts_token, alignments), packed_left(starts_token, frames), packed_left(ends_token, frames + 1)
    )
