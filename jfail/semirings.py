"""The algebra: what a weight is, and how weights add and multiply.

A value is a pytree of arrays. Operations act on whole arrays of values and broadcast over the leading axes.

Examples:
    >>> import jax.numpy as jnp
    >>> Bottleneck = Semiring("Bottleneck", zero=0.0, one=1.0, plus=jnp.maximum, times=jnp.minimum, commutative=True)
    >>> Bottleneck.check_axioms([0.2, 0.5, 0.9])
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.axioms import check_axioms
from jfail._base.checks import outside_jit
from jfail._base.errors import JfailError, RangeError
from jfail._base.logs import safe_log
from jfail._base.values import Value, fold_rows, nan_unless

__all__ = [
    "Boolean",
    "Counting",
    "Expectation",
    "Log",
    "MaxPlus",
    "Real",
    "Semiring",
    "SignedLog",
    "Tropical",
    "matrices",
    "product",
]

# Each semiring has its own type of value, so the operations cannot name one.
_Unary = Callable[[Any], Any]
_Binary = Callable[[Any, Any], Any]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Semiring:
    """A semiring and its declared properties.

    Attributes:
        name: what messages call it.
        zero: the identity of ⊕. Its pytree structure, shapes and kinds of dtype are those of every value.
        one: the identity of ⊗.
        plus: ⊕.
        times: ⊗, with the earlier part of a path on the left.
        negate: the additive inverse, if there is subtraction.
        invert: the multiplicative inverse of a non-zero value, if there is division.
        commutative: whether a ⊗ b = b ⊗ a.
        idempotent: whether a ⊕ a = a.
        to_log: a value's log score, if paths can be ranked and sampled: it turns ⊗ into +.
        from_log: the inverse of `to_log`.
        total: ⊕ of a list of values, where that is cheaper than a chain of `plus`.
        computes_on: declares an arithmetic for which jfail has faster or surer ways. "numbers" is + and × of plain
            numbers. "logs" is + for ⊗, with log-sum-exp for ⊕, or the maximum if that is idempotent. It is read by
            the properties below, and `dataclasses.replace` does not copy it.
    """

    name: str
    _: dataclasses.KW_ONLY
    zero: Value
    one: Value
    plus: _Binary
    times: _Binary
    negate: _Unary | None = None
    invert: _Unary | None = None
    commutative: bool = False
    idempotent: bool = False
    to_log: _Unary | None = None
    from_log: _Unary | None = None
    total: _Unary | None = None
    computes_on: dataclasses.InitVar[Literal["numbers", "logs"] | None] = None
    _arithmetic: str | None = dataclasses.field(default=None, init=False)

    def __post_init__(self, computes_on: str | None) -> None:
        if computes_on not in (None, "numbers", "logs"):
            raise JfailError(f'`computes_on` is {computes_on!r}. Give "numbers" or "logs", or leave it out.')
        vars(self)["_arithmetic"] = computes_on
        if self.holds_logs:
            vars(self).update(to_log=self.to_log or _same, from_log=self.from_log or _same)
        elif self.holds_reals:
            vars(self).update(to_log=self.to_log or safe_log, from_log=self.from_log or jnp.exp)

    @property
    def holds_logs(self) -> bool:
        """Whether a value is its own log score, as in `Log` and `MaxPlus`."""
        return self._arithmetic == "logs"

    @property
    def sums_logs(self) -> bool:
        """Whether ⊕ is also log-sum-exp, as in `Log`."""
        return self.holds_logs and not self.idempotent

    @property
    def holds_reals(self) -> bool:
        """Whether values are floats under + and ×, as in `Real`."""
        return self._arithmetic == "numbers" and not self.counts_paths

    @property
    def counts_paths(self) -> bool:
        """Whether values are integers under + and ×, as in `Counting`."""
        return self._arithmetic == "numbers" and isinstance(self.one, int)

    @property
    def has_subtraction(self) -> bool:
        """Whether `negate` was given, as `ring` and the ring aggregators need."""
        return self.negate is not None

    @property
    def has_division(self) -> bool:
        """Whether `invert` was given, as the aggregator `division` needs."""
        return self.invert is not None

    def sum(self, values: Sequence[Value]) -> Value:
        """Takes the ⊕ of a non-empty list of values."""
        return self.total(values) if self.total else functools.reduce(self.plus, values)

    def check_axioms(self, samples: Sequence[Value], *, tolerance: float = 1e-5) -> None:
        """Tests the axioms and the declared properties on every triple of the samples, zero and one.

        Raises:
            JfailError: naming the first law that fails, with the values that break it.
        """
        check_axioms(self, samples, tolerance)

    def __repr__(self) -> str:
        return self.name

    def __deepcopy__(self, memo: dict[int, object]) -> Semiring:
        return self  # Semirings are compared by identity.

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        """Pickles a built-in semiring by its name, and one from a function here as a call of that function."""
        if globals().get(self.name) is self:
            return self.name
        return _RECIPES.get(self) or super().__reduce_ex__(protocol)


# How each semiring that a function here has made can be made again, by a process that unpickles it.
_RECIPES: dict[Semiring, tuple[Callable[..., Semiring], tuple[object, ...]]] = {}


def _logsumexp(terms: Sequence[jax.Array]) -> jax.Array:
    """Computes log Σ exp over a list. If every term is -inf, so is the result, and its derivatives are 0."""
    largest = jax.lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    shift = jnp.where(jnp.isinf(largest), 0, largest)
    total = functools.reduce(operator.add, [jnp.exp(term - shift) for term in terms])
    empty = largest == -jnp.inf
    return jnp.where(empty, -jnp.inf, shift + jnp.log(jnp.where(empty, 1, total)))


def _logaddexp(a: jax.Array, b: jax.Array) -> jax.Array:
    """Does `_logsumexp` for two terms, with one exponential."""
    high, low = jnp.where(a >= b, a, b), jnp.where(a >= b, b, a)
    gap = low - jnp.where(jnp.isinf(high), 0, high)
    return jnp.where(jnp.maximum(a, b) == -jnp.inf, -jnp.inf, high + jnp.log(1 + jnp.exp(gap)))


def _first_best(better: _Binary, zero: float) -> _Binary:
    """Makes a max or a min whose whole gradient goes to one operand: the left on a tie, and neither at zero."""

    def plus(a: jax.Array, b: jax.Array) -> jax.Array:
        winner = jnp.where(better(a, b) | jnp.isnan(a), a, b)
        return jnp.where(winner == zero, zero, winner)

    return plus


def _same(x: Value) -> Value:
    return x


def _with_overflow_mark(operation: _Binary, annihilates: bool) -> _Binary:
    """Makes an integer operation give the dtype's minimum on overflow, and pass that on as floats do NaN.

    With `annihilates`, an operand of 0 still gives 0. Overflow is found by comparing with the result in floats.
    """

    def apply(a: jax.Array, b: jax.Array) -> jax.Array:
        a, b = jnp.asarray(a), jnp.asarray(b)
        result = operation(a, b)
        lowest = jnp.iinfo(result.dtype).min
        rough = operation(a.astype(jnp.float32), b.astype(jnp.float32))
        wrapped = jnp.abs(rough - result.astype(jnp.float32)) > -float(lowest) / 2
        has_overflowed = wrapped | (a == lowest) | (b == lowest)
        return jnp.where(has_overflowed & (rough != 0) if annihilates else has_overflowed, lowest, result)

    return apply


def _signed_total(terms: Sequence[tuple[jax.Array, jax.Array]]) -> tuple[jax.Array, jax.Array]:
    """Adds numbers that are given as (sign, log of the magnitude)."""
    largest = jax.lax.stop_gradient(functools.reduce(jnp.maximum, [log for _, log in terms]))
    shift = jnp.where(jnp.isinf(largest), 0, largest)
    total = functools.reduce(operator.add, [sign * jnp.exp(log - shift) for sign, log in terms])
    return jnp.where(total < 0, -1, 1).astype(total.dtype), shift + safe_log(jnp.abs(total))


Real = Semiring(
    "Real",
    zero=0.0,
    one=1.0,
    plus=operator.add,
    times=operator.mul,
    negate=operator.neg,
    invert=lambda x: 1 / x,
    commutative=True,
    computes_on="numbers",
)
"""Real numbers under + and ×."""

Log = Semiring(
    "Log",
    zero=-np.inf,
    one=0.0,
    plus=_logaddexp,
    times=operator.add,
    invert=operator.neg,
    commutative=True,
    total=_logsumexp,
    computes_on="logs",
)
"""Natural logarithms of non-negative reals: higher is likelier."""

MaxPlus = dataclasses.replace(
    Log, name="MaxPlus", plus=_first_best(operator.ge, -np.inf), idempotent=True, total=None, computes_on="logs"
)
"""The best path's log score."""

Tropical = dataclasses.replace(
    MaxPlus,
    name="Tropical",
    zero=np.inf,
    plus=_first_best(operator.le, np.inf),
    to_log=operator.neg,
    from_log=operator.neg,
)
"""The cheapest path's cost (min-plus)."""

Boolean = Semiring(
    "Boolean",
    zero=False,
    one=True,
    plus=operator.or_,
    times=operator.and_,
    commutative=True,
    idempotent=True,
    to_log=lambda x: jnp.where(x, 0.0, -jnp.inf),
    from_log=lambda x: x > -jnp.inf,
)
"""Whether there is an accepting path."""

Counting = Semiring(
    "Counting",
    zero=0,
    one=1,
    plus=_with_overflow_mark(operator.add, annihilates=False),
    times=_with_overflow_mark(operator.mul, annihilates=True),
    negate=operator.neg,
    commutative=True,
    computes_on="numbers",
)
"""Exact integers. A count that overflows is an error, or the dtype's minimum inside `jit`."""

Expectation = Semiring(
    "Expectation",
    zero=(0.0, 0.0),
    one=(1.0, 0.0),
    plus=lambda a, b: (a[0] + b[0], a[1] + b[1]),
    times=lambda a, b: (a[0] * b[0], a[0] * b[1] + a[1] * b[0]),
    negate=lambda a: (-a[0], -a[1]),
    commutative=True,
)
"""Pairs (p, p × r). The pathsum is (Σ p, Σ p × r), where r adds up along a path."""

SignedLog = Semiring(
    "SignedLog",
    zero=(1.0, -np.inf),
    one=(1.0, 0.0),
    plus=lambda a, b: _signed_total([a, b]),
    times=lambda a, b: (jnp.where(a[1] + b[1] == -jnp.inf, 1, a[0] * b[0]), a[1] + b[1]),
    negate=lambda a: (jnp.where(a[1] == -jnp.inf, 1, -a[0]), a[1]),
    invert=lambda a: (a[0], -a[1]),
    commutative=True,
    to_log=lambda a: jnp.where(a[0] < 0, jnp.nan, a[1]),
    from_log=lambda x: (jnp.ones_like(x), x),
    total=_signed_total,
)
"""Real numbers as pairs (sign, log of the magnitude): the range of `Log`, with subtraction."""


@functools.cache
def product(first: Semiring, second: Semiring, /) -> Semiring:
    """Makes the semiring of pairs, with each operation applied to both sides: two pathsums in one pass."""

    def paired(f: Callable[..., Value], g: Callable[..., Value]) -> Callable[..., Value]:
        return lambda *pairs: (f(*(pair[0] for pair in pairs)), g(*(pair[1] for pair in pairs)))

    result = Semiring(
        f"product({first}, {second})",
        zero=(first.zero, second.zero),
        one=(first.one, second.one),
        plus=paired(first.plus, second.plus),
        times=paired(first.times, second.times),
        negate=paired(first.negate, second.negate) if first.negate and second.negate else None,
        commutative=first.commutative and second.commutative,
        idempotent=first.idempotent and second.idempotent,
    )
    _RECIPES[result] = product, (first, second)
    return result


@functools.cache
def matrices(size: int, /) -> Semiring:
    """Makes the semiring of real `size` × `size` matrices, whose ⊗ does not commute."""
    if size < 1:
        raise JfailError(f"matrices({size}) has no entries. Give a size of 1 or more.")
    result = Semiring(
        f"matrices({size})",
        zero=np.zeros((size, size)),
        one=np.eye(size),
        plus=operator.add,
        times=functools.partial(jnp.matmul, precision="highest"),
        negate=operator.neg,
        commutative=size == 1,
    )
    _RECIPES[result] = matrices, (size,)
    return result


def sum_rows(semiring: Semiring, values: Value) -> Value:
    """Takes the ⊕ over the first axis, as a shallow tree that keeps the rows' order."""
    return fold_rows(semiring.sum, semiring.zero, values)


def require_marginals(semiring: Semiring) -> None:
    """Refuses a semiring in which the gradient of the pathsum gives no marginals."""
    adds_along_paths = semiring.to_log and isinstance(semiring.one, float) and semiring.one == 0  # As logarithms do.
    if not semiring.holds_reals and not adds_along_paths:
        raise JfailError(
            f"Marginals need Log, Real, MaxPlus or Tropical weights, and these are {semiring}. "
            "Convert them, or differentiate `pathsum` with jax.grad."
        )


def from_log_or_nan(semiring: Semiring, logs: jax.Array) -> Value:
    """Does `from_log`, with NaN and not zero or infinity for a score that the semiring's floats cannot hold."""
    assert semiring.from_log and semiring.to_log
    values = semiring.from_log(logs)
    return nan_unless(jnp.isfinite(semiring.to_log(values)) | ~jnp.isfinite(logs), values)


def require_no_overflow(values: Value) -> Value:
    """Returns the values, after checking that no integer among them has overflowed. Inside `jit` it cannot check."""
    for leaf in jax.tree.leaves(values):
        if leaf.dtype.kind == "i":
            outside_jit(_refuse_overflow, leaf)
    return values


def _refuse_overflow(counts: np.ndarray) -> None:
    if (counts == np.iinfo(counts.dtype).min).any():
        wider = ", or enable jax_enable_x64" if counts.dtype.itemsize < 8 else ""
        raise RangeError(f"The count overflows {counts.dtype}. Count in the Log semiring, with weights of 0{wider}.")
