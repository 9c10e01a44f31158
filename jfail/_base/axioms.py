"""One tester for every semiring's axioms and declared properties."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.errors import JfailError
from jfail._base.values import Value, constant, flatten, rows, select


def check_axioms(semiring: Any, samples: Sequence[Value], tolerance: float) -> None:
    """Raises a JfailError for the first law that some triple of the samples, zero and one breaks."""
    _, structure = flatten(semiring.zero)
    columns = zip(*(structure.flatten_up_to(x) for x in (semiring.zero, semiring.one, *samples)))
    pool = structure.unflatten(np.asarray(column) for column in columns)
    triples = np.indices((len(samples) + 2,) * 3).reshape(3, -1)
    operands = [jax.tree.map(jnp.asarray, rows(pool, index)) for index in triples]
    for law, left, right in _laws(semiring, *operands):
        broken = np.flatnonzero(~_close(left, right, tolerance))
        if len(broken):
            a, b, c = (jax.tree.map(np.ndarray.tolist, rows(x, (broken[0], ...))) for x in operands)
            raise JfailError(
                f"{semiring} breaks the law {law} at a={a}, b={b}, c={c}. "
                "Correct the operation, or stop declaring the property."
            )


def _close(left: Value, right: Value, tolerance: float) -> jax.Array:
    def close(x: jax.Array, y: jax.Array) -> Value:
        slack = tolerance if jnp.issubdtype(x.dtype, jnp.inexact) else 0
        return np.isclose(x, y, rtol=slack, atol=slack).reshape(len(x), -1).all(axis=1)

    return np.all(jax.tree.leaves(jax.tree.map(close, left, right)), axis=0)


def _laws(semiring: Any, a: Value, b: Value, c: Value) -> Iterator[tuple[str, Value, Value]]:
    plus, times = semiring.plus, semiring.times
    zero, one = constant(semiring.zero, a), constant(semiring.one, a)
    yield "a ⊕ 0 = a", plus(a, zero), a
    yield "a ⊕ b = b ⊕ a", plus(a, b), plus(b, a)
    yield "(a ⊕ b) ⊕ c = a ⊕ (b ⊕ c)", plus(plus(a, b), c), plus(a, plus(b, c))
    yield "a ⊗ 1 = a", times(a, one), a
    yield "1 ⊗ a = a", times(one, a), a
    yield "(a ⊗ b) ⊗ c = a ⊗ (b ⊗ c)", times(times(a, b), c), times(a, times(b, c))
    yield "a ⊗ 0 = 0", times(a, zero), zero
    yield "0 ⊗ a = 0", times(zero, a), zero
    yield "a ⊗ (b ⊕ c) = a ⊗ b ⊕ a ⊗ c", times(a, plus(b, c)), plus(times(a, b), times(a, c))
    yield "(a ⊕ b) ⊗ c = a ⊗ c ⊕ b ⊗ c", times(plus(a, b), c), plus(times(a, c), times(b, c))
    yield "total([a, b, c]) = a ⊕ b ⊕ c", semiring.sum([a, b, c]), plus(plus(a, b), c)
    if semiring.commutative:
        yield "a ⊗ b = b ⊗ a", times(a, b), times(b, a)
    if semiring.idempotent:
        yield "a ⊕ a = a", plus(a, a), a
    if semiring.holds_logs:
        yield "a ⊗ b = a + b", times(a, b), a + b
        yield (
            "a ⊕ b = log(eᵃ + eᵇ), or max(a, b)",
            plus(a, b),
            (jnp.logaddexp if semiring.sums_logs else jnp.maximum)(a, b),
        )
    if semiring.holds_reals or semiring.counts_paths:
        yield "a ⊕ b = a + b, and a ⊗ b = a × b", (plus(a, b), times(a, b)), (a + b, a * b)
    if semiring.negate:
        yield "a ⊕ negate(a) = 0", plus(a, semiring.negate(a)), zero
    if semiring.invert:
        unit = select(_close(a, zero, 0), one, a)
        yield "invert(a) ⊗ a = 1", times(semiring.invert(unit), unit), one
