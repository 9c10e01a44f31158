"""Helpers for derivative rules. A semiring's values may mix floats with integers, and only floats have tangents."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp

Arrays: TypeAlias = Sequence[jax.Array]
Tangents: TypeAlias = Sequence[jax.Array | None]
"""One for each of some arrays. None stands for zeros."""

_T = TypeVar("_T")


def float_positions(arrays: Arrays) -> list[int]:
    """Lists the positions of the arrays that have derivatives."""
    return [index for index, array in enumerate(arrays) if jnp.issubdtype(array.dtype, jnp.inexact)]


def floats(arrays: Arrays) -> list[jax.Array]:
    """Picks the arrays that have derivatives."""
    return [arrays[index] for index in float_positions(arrays)]


def with_floats(arrays: Arrays, new: Sequence[_T]) -> list[jax.Array | _T]:
    """Replaces the arrays that have derivatives, in order."""
    changes = dict(zip(float_positions(arrays), new, strict=True))
    return [changes.get(index, array) for index, array in enumerate(arrays)]


def float_tangents(arrays: Arrays, tangents: Tangents) -> list[jax.Array]:
    """Picks the tangents of the arrays that have derivatives, with zeros in place of None."""
    pairs = [(arrays[index], tangents[index]) for index in float_positions(arrays)]
    return [jnp.zeros_like(array) if tangent is None else tangent for array, tangent in pairs]


def all_tangents(arrays: Arrays, of_floats: Arrays) -> Tangents:
    """Undoes `float_tangents`: gives each array its tangent, or None if it has no derivative."""
    found = dict(zip(float_positions(arrays), of_floats, strict=True))
    return [found.get(index) for index in range(len(arrays))]
