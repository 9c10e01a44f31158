"""How a product's weights follow from its operands'."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jfail._base.errors import JfailError
from jfail._base.pytrees import static
from jfail._base.values import Value, is_traced, rows_or
from jfail.semirings import Semiring
from jfail.weights import FIELDS, Weights

LATTICE, MODEL = range(2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Factor:
    """One factor of every weight in a `field` of the product: the weights at `indices` of an `operand`'s `source`.

    The index -1 stands for no factor, or among initial weights for zero.
    """

    field: str = static()
    operand: int = static()
    source: str = static()
    indices: Any = None


def multiplied(factors: Sequence[Factor], ours: Weights, theirs: Weights) -> Weights:
    """The product's weights, from the lattice's and the model's."""
    semiring, columns = common_semiring(ours.semiring, theirs.semiring), dict[str, Value]()
    for factor in factors:
        absent = semiring.zero if factor.source == "initial" else semiring.one
        values = rows_or(getattr((ours, theirs)[factor.operand], factor.source), factor.indices, absent)
        columns[factor.field] = semiring.times(columns[factor.field], values) if factor.field in columns else values
    arcs, failures, initial, final = (columns[name] for name in FIELDS)
    return Weights(arcs, failures, initial, final, semiring)


def same_starts(weights: Weights, starts: Any) -> Any:
    """Whether no state is initial but those that the product was built from, which may be padded with -1."""

    def count(values: Value) -> Any:
        xp = jax.numpy if is_traced(values) else np
        pairs = zip(jax.tree.leaves(values), jax.tree.leaves(weights.semiring.zero))
        return sum(xp.count_nonzero(xp.asarray(x) != np.asarray(zero, x.dtype)[None]) for x, zero in pairs)

    return count(weights.initial) == count(rows_or(weights.initial, starts, weights.semiring.zero))


def require_same_starts(same: Any) -> None:
    if not is_traced(same) and not np.all(same):
        raise JfailError("A state has become initial since the intersection was built. Intersect again.")


def common_semiring(ours: Semiring, theirs: Semiring) -> Semiring:
    if ours is not theirs:
        raise JfailError(f"The lattice is in {ours} and the model in {theirs}. Give both the same semiring.")
    if not ours.commutative:
        raise JfailError(
            f"Intersection interleaves two paths' weights, so it needs a commutative ⊗, which {ours} lacks."
        )
    return ours
