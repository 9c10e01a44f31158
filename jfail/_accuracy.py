"""Finds the sums that underflow, overflow or cancellation has spoilt, by computing them again with another rounding.

In the second run a product that would underflow becomes the least normal number and not 0, and a subtraction leaves a
little of what it takes away. Where neither matters, the two runs agree. `Log` and its like need no second run.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfail._base.checks import outside_jit
from jfail._base.errors import RangeError
from jfail._base.values import Array, Value, constant, equal_rows, nan_with_gradient_unless
from jfail.semirings import Counting, Semiring, product, require_no_overflow
from jfail.weights import Weights, fields, zeros_of


def accurately(compute: Callable[..., Value], semiring: Semiring, *args: Any) -> Value:
    """Returns `compute(*args)` of `Weights` among the arguments, or refuses it as out of range; in `jit` it is NaN."""
    if not can_underflow(semiring):
        return require_no_overflow(compute(*args))
    return require_accurate(*_computed_twice(compute, semiring, args), subtracts=False)


@jax.jit(static_argnums=(0, 1))
def _computed_twice(compute: Callable[..., Value], semiring: Semiring, args: Any) -> tuple[Value, jax.Array]:
    def again(x: Any) -> Any:
        return rounding_up(x) if isinstance(x, Weights) else x

    others = jax.tree.map(again, lax.stop_gradient(args), is_leaf=lambda x: isinstance(x, Weights))
    return compared(semiring, compute(*args), compute(*others), args)


def can_underflow(semiring: Semiring) -> bool:
    return any(map(_is_linear, zeros_of(semiring)[0]))


def can_cancel(semiring: Semiring) -> bool:
    return any(zero.dtype.kind in "fc" for zero in zeros_of(semiring)[0])


def has_small_numbers(values: Value) -> jax.Array:
    """Says whether the product of any two of these numbers could underflow."""
    floats = [x for x in jax.tree.leaves(values) if jnp.issubdtype(x.dtype, jnp.inexact)]
    return jnp.stack([(_is_nonzero(x) & (jnp.abs(x) < np.sqrt(jnp.finfo(x.dtype).tiny))).any() for x in floats]).any()


def rounding_up(weights: Weights) -> Weights:
    """Makes the weights of a second run."""

    def normal(x: jax.Array) -> jax.Array:
        return jnp.where(_is_nonzero(x) & (jnp.abs(x) < jnp.finfo(x.dtype).tiny), jnp.finfo(x.dtype).tiny, x)

    arcs, failures, initial, final = (_on_linear(weights.semiring, normal, x) for x in fields(weights))
    return Weights(arcs, failures, initial, final, _other_rounding(weights.semiring))


def with_counts(weights: Weights) -> Weights:
    """Pairs each weight with 1, or with 0 if it is zero, so that a run also counts the paths, exactly."""
    zero = weights.semiring.zero
    arcs, failures, initial, final = (
        (x, (~equal_rows(x, constant(zero, x))).astype(jnp.int32)) for x in fields(weights)
    )
    return Weights(arcs, failures, initial, final, product(weights.semiring, Counting))


def compared(
    semiring: Semiring, values: Value, again: Value, inputs: Any, counts: jax.Array | None = None
) -> tuple[Value, jax.Array]:
    """Returns the first run's values, with NaN for those that are spoilt, and flags the others.

    Where `counts` shows that there is no path, what is left of a subtraction is rounding, and the value is zero.
    """
    floats = [x for x in jax.tree.leaves(inputs) if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]
    has_infinity = jnp.stack([jnp.isinf(x).any() for x in floats]).any()
    (leaves, structure), zeros = jax.tree.flatten(values), zeros_of(semiring)[0]
    is_right = functools.reduce(
        jnp.logical_and, (_agree(*each, has_infinity) for each in zip(leaves, jax.tree.leaves(again), zeros))
    )
    if counts is not None:
        leaves, is_right = [_zeroed(x, zero, counts == 0) for x, zero in zip(leaves, zeros)], is_right | (counts == 0)
    return nan_with_gradient_unless(is_right, jax.tree.unflatten(structure, leaves)), is_right


def require_accurate(values: Value, is_right: Array, *, subtracts: bool) -> Value:
    outside_jit(_refuse_cancelled if subtracts else refuse_out_of_range, is_right)
    return require_no_overflow(values)


def refuse_out_of_range(is_right: np.ndarray) -> None:
    if not is_right.all():
        raise RangeError(
            "The sum underflows or overflows: it, or a part of it, is beyond the range of its floats. "
            "Use the Log or SignedLog semiring, or jax_enable_x64."
        )


def _refuse_cancelled(is_right: np.ndarray) -> None:
    if not is_right.all():
        raise RangeError(
            'Subtraction has cancelled most digits of the sum, or it is out of range. Use algorithm="auto", which '
            "does not subtract, and for range the Log semiring."
        )


def _agree(first: jax.Array, second: jax.Array, zero: np.ndarray, has_infinity: jax.Array) -> jax.Array:
    """Compares one leaf, for each value. Rather under half the digits must be the same. NaN marks itself."""
    axes = tuple(range(first.ndim - zero.ndim, first.ndim))
    if zero.dtype.kind not in "fc":
        return jnp.ones_like(first, bool).all(axes)
    first, eps = lax.stop_gradient(first), float(jnp.finfo(first.dtype).eps)
    size = jnp.abs(first).max(axes, keepdims=True)
    tolerance = eps**0.4 * size if _is_linear(zero) else eps**0.4 + 64 * eps * size
    is_close = jnp.isfinite(first) & (jnp.abs(first - second) <= tolerance)
    may_be_infinite = has_infinity | (not _is_linear(zero))
    return (is_close | jnp.isnan(first) | ((first == second) & may_be_infinite)).all(axes)


def _zeroed(leaf: jax.Array, zero: np.ndarray, is_empty: jax.Array) -> jax.Array:
    """Keeps the derivative, which a weight of zero has too."""
    is_noise = jnp.expand_dims(is_empty, range(is_empty.ndim, leaf.ndim)) & jnp.isfinite(leaf)
    return jnp.where(is_noise, leaf - lax.stop_gradient(leaf) + jnp.full_like(leaf, zero), leaf)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _OtherRounding(Semiring):
    exact_negate: Callable[[Value], Value] | None


def exact_negation(ring: Semiring) -> Callable[[Value], Value]:
    """Returns a `negate` that leaves nothing even in a second run, for a subtraction that only measures rounding."""
    negate = ring.exact_negate if isinstance(ring, _OtherRounding) else ring.negate
    assert negate
    return negate


@functools.cache
def _other_rounding(semiring: Semiring) -> Semiring:
    def times(a: Value, b: Value) -> Value:
        def of_both(function: Callable[[jax.Array], jax.Array]) -> Value:
            return semiring.times(_on_linear(semiring, function, a), _on_linear(semiring, function, b))

        def raised(x: jax.Array, size: jax.Array, terms: jax.Array) -> jax.Array:
            return jnp.where((size == 0) & (terms != 0), jnp.finfo(x.dtype).tiny, x)

        sizes, terms = of_both(jnp.abs), of_both(lambda x: (x != 0).astype(x.dtype))
        return _on_linear(semiring, raised, semiring.times(a, b), sizes, terms)

    def negate(value: Value) -> Value:
        def short(x: jax.Array) -> jax.Array:
            return x * (1 - 2 * float(jnp.finfo(x.dtype).eps)) if jnp.issubdtype(x.dtype, jnp.inexact) else x

        def lowered(x: jax.Array, zero: float) -> jax.Array:  # A large logarithm is rounded more coarsely.
            return x - 2 * float(jnp.finfo(x.dtype).eps) * jnp.abs(x) if np.all(zero == -np.inf) else x

        assert semiring.negate
        negative = semiring.times(jax.tree.map(short, semiring.negate(constant(semiring.one, value))), value)
        return jax.tree.map(lowered, negative, semiring.zero)

    changes: dict[str, Any] = {"times": times, "negate": semiring.negate and negate, "exact_negate": semiring.negate}
    return _OtherRounding(
        **{x.name: getattr(semiring, x.name) for x in dataclasses.fields(Semiring) if x.init} | changes
    )


def _on_linear(semiring: Semiring, function: Callable[..., jax.Array], *values: Value) -> Value:
    """Applies a function to the leaves that hold plain numbers, and takes the others from the first value."""
    zeros, structure = zeros_of(semiring)
    leaves = zip(zeros, *map(structure.flatten_up_to, values))
    return structure.unflatten(function(*each) if _is_linear(zero) else each[0] for zero, *each in leaves)


def _is_linear(zero: np.ndarray) -> bool:
    """Tells a leaf of plain numbers from one of logarithms, signs or integers, by the semiring's zero."""
    return zero.dtype.kind in "fc" and not zero.any()


def _is_nonzero(x: jax.Array) -> jax.Array:
    """Reads the bits, since XLA compares a number below the normal range as 0."""
    if jnp.iscomplexobj(x):
        return x != 0
    return lax.bitcast_convert_type(x, np.dtype(f"u{x.dtype.itemsize}")) << 1 != 0
