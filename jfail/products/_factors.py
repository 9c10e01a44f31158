"""How a product's weights follow from its operands'."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jfail._base.arrays import Ints
from jfail._base.checks import outside_jit
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._base.loops import loop
from jfail._base.pytrees import static
from jfail._base.values import Array, Value, is_traced, num_rows, padded, rows_or
from jfail.products._matching import ArcIndex, ModelIndex, find_inherited
from jfail.products._topology import Product
from jfail.semirings import Semiring
from jfail.weights import FIELDS, Weights, nan_as_zero

LATTICE, MODEL = range(2)
# Up to this many backoffs in a row always get a factor, so that batches have one structure.
_USUAL_BACKOFFS = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Factor:
    """One factor of every weight in a `field` of the product, taken at `indices` of an operand's `operand_field`.

    The index -1 gives one. Among initial weights, which only the product's starts have, it gives zero.
    """

    field: str = static()
    operand: int = static()
    operand_field: str = static()
    indices: Array = dataclasses.field(default_factory=lambda: np.zeros(0, np.int32))


def factors_of(product: Product, model: ModelIndex, lattice_falls_back: bool) -> list[Factor]:
    """Lists what the product's weights are the ⊗ of. The first are the lattice's own, in the order of `FIELDS`."""
    arcs, failures, marks = product.arcs, product.failures, model.marks
    model_initial, model_final, further = product.model_states[: product.num_starts], product.model_states, []
    if lattice_falls_back:  # Then the model's failure arcs are taken inside the product's arcs.
        further += _backoffs("arcs", model, product.model_states[arcs.sources], arcs.in_model)
    if marks.begin >= 0:  # A start after <s> pays for that arc.
        is_after_begin = model_initial == model.targets[marks.begin]
        further.append(Factor("initial", MODEL, "arcs", np.where(is_after_begin, marks.begin, -1).astype(np.int32)))
        model_initial = np.where(is_after_begin, model.sources[marks.begin], model_initial)
    if marks.end >= 0:  # A path that ends before </s> pays for that arc, and for backing off to it.
        end_arcs = _arcs_on(model.arcs, model_final, marks.end)
        further += [Factor("final", MODEL, "arcs", end_arcs), *_backoffs("final", model, model_final, end_arcs)]
        model_final = np.where(end_arcs >= 0, model.targets[end_arcs], model_final)
    return [
        Factor("arcs", LATTICE, "arcs", arcs.in_lattice),
        Factor("failures", LATTICE, "failures", failures.in_lattice),
        Factor("initial", LATTICE, "initial", product.lattice_states[: product.num_starts]),
        Factor("final", LATTICE, "final", product.lattice_states),
        Factor("arcs", MODEL, "arcs", arcs.in_model),
        Factor("failures", MODEL, "failures", failures.in_model),
        Factor("initial", MODEL, "initial", model_initial),
        Factor("final", MODEL, "final", model_final),
        *further,
    ]


@loop(work=lambda model, histories, word: 2 * len(histories))
def _arcs_on(model: ArcIndex, histories: Ints, word: int) -> Ints:
    """Finds the first arc that each history has or inherits for a word, or -1."""
    arcs = np.empty(len(histories), np.int32)
    for at in range(len(histories)):
        first, end = find_inherited(model, histories[at], word)
        arcs[at] = model.arcs[first] if first < end else -1
    return arcs


def _backoffs(field: str, model: ModelIndex, histories: Ints, taken: Ints) -> list[Factor]:
    """Makes a factor for each of the model's failure arcs on the way from a history to the arc that it has taken."""
    count, histories, taken = min(model.deepest, _USUAL_BACKOFFS), histories.copy(), taken.copy()
    while True:
        check_limit(
            "intersection", count * len(taken), "The intersection takes {} backoffs", "Use fewer blanks in a row"
        )
        failures = np.full((count, len(taken)), -1, np.int32)
        if (count := _fall_back(model.arcs, model.sources, histories, taken, failures)) <= len(failures):
            return [Factor(field, MODEL, "failures", row) for row in failures]


@loop(work=lambda model, sources, histories, *_: len(histories))
def _fall_back(model: ArcIndex, sources: Ints, histories: Ints, taken: Ints, failures: Ints) -> int:
    """Writes the failure arcs on each way to a column, as far as there is room. Returns the most on one."""
    most = 0
    for at in range(len(taken)):
        history, count = histories[at], 0
        while taken[at] >= 0 and history != sources[taken[at]]:
            if count < len(failures):
                failures[count, at] = model.failure[history]
            history, count = model.fallback[history], count + 1
        most = max(most, count)
    return most


def multiplied(factors: Sequence[Factor], of_lattice: Weights, of_model: Weights) -> Weights:
    """Computes the product's weights, from the lattice's and the model's."""
    semiring = common_semiring(of_lattice.semiring, of_model.semiring)
    columns: dict[str, Value] = {}
    for factor in factors:
        absent = semiring.zero if factor.operand_field == "initial" else semiring.one
        values = rows_or(getattr((of_lattice, of_model)[factor.operand], factor.operand_field), factor.indices, absent)
        columns[factor.field] = semiring.times(columns[factor.field], values) if factor.field in columns else values
    arcs, failures, initial, final = map(columns.__getitem__, FIELDS)
    return Weights(arcs, failures, padded(initial, num_rows(final), semiring.zero), final, semiring)


def same_starts(weights: Weights, starts: Array) -> Array:
    """Says whether no state is initial but those that the product was built from, which may be padded with -1."""

    def count(values: Value) -> Value:
        xp = jax.numpy if is_traced(values) else np
        pairs = zip(jax.tree.leaves(values), jax.tree.leaves(weights.semiring.zero))
        return sum(xp.count_nonzero(xp.asarray(x) != np.asarray(zero, x.dtype)[None]) for x, zero in pairs)

    initial = nan_as_zero(weights.semiring, weights.initial)
    return count(initial) == count(rows_or(initial, starts, weights.semiring.zero))


def require_same_starts(same: Array) -> None:
    outside_jit(_refuse_new_starts, same)


def _refuse_new_starts(same: np.ndarray) -> None:
    if not same.all():
        raise JfailError("A state has become initial since the intersection was built. Intersect again.")


def common_semiring(of_lattice: Semiring, of_model: Semiring) -> Semiring:
    if of_lattice is not of_model:
        raise JfailError(f"The lattice is in {of_lattice} and the model in {of_model}. Give both the same semiring.")
    if not of_lattice.commutative:
        raise JfailError(
            f"Intersection interleaves two paths' weights, so it needs a commutative ⊗, which {of_lattice} lacks."
        )
    return of_lattice
