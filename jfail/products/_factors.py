"""How a product's weights follow from its operands'."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jfail._base.errors import JfailError
from jfail._base.pytrees import static
from jfail._base.values import Array, Value, is_traced, rows_or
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
    indices: Array = dataclasses.field(default_factory=lambda: np.zeros(0, np.int32))


def field_factors(operand: int, indices: Sequence[Array]) -> list[Factor]:
    """Makes the factors that take each of `FIELDS` from the same field of an operand."""
    return [Factor(name, operand, name, index) for name, index in zip(FIELDS, indices)]


def multiplied(factors: Sequence[Factor], of_lattice: Weights, of_model: Weights) -> Weights:
    """Computes the product's weights, from the lattice's and the model's."""
    semiring, columns = common_semiring(of_lattice.semiring, of_model.semiring), dict[str, Value]()
    for factor in factors:
        absent = semiring.zero if factor.source == "initial" else semiring.one
        values = rows_or(getattr((of_lattice, of_model)[factor.operand], factor.source), factor.indices, absent)
        columns[factor.field] = semiring.times(columns[factor.field], values) if factor.field in columns else values
    arcs, failures, initial, final = (columns[name] for name in FIELDS)
    return Weights(arcs, failures, initial, final, semiring)


def same_starts(weights: Weights, starts: Array) -> Array:
    """Says whether no state is initial but those that the product was built from, which may be padded with -1."""

    def count(values: Value) -> Value:
        xp = jax.numpy if is_traced(values) else np
        pairs = zip(jax.tree.leaves(values), jax.tree.leaves(weights.semiring.zero))
        return sum(xp.count_nonzero(xp.asarray(x) != np.asarray(zero, x.dtype)[None]) for x, zero in pairs)

    return count(weights.initial) == count(rows_or(weights.initial, starts, weights.semiring.zero))


def require_same_starts(same: Array) -> None:
    if not is_traced(same) and not np.all(same):
        raise JfailError("A state has become initial since the intersection was built. Intersect again.")


def common_semiring(of_lattice: Semiring, of_model: Semiring) -> Semiring:
    if of_lattice is not of_model:
        raise JfailError(f"The lattice is in {of_lattice} and the model in {of_model}. Give both the same semiring.")
    if not of_lattice.commutative:
        raise JfailError(
            f"Intersection interleaves two paths' weights, so it needs a commutative ⊗, which {of_lattice} lacks."
        )
    return of_lattice
