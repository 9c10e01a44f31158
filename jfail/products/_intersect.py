"""`intersect` and `sentence`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, arange, frozen
from jfail._base.errors import JfailError
from jfail._base.values import is_traced, nan_unless, on_device, rows, rows_or
from jfail.automaton import (
    ANY,
    Automaton,
    checked_labels,
    copies_of,
    host_weights,
    numbered_labels,
    require_automaton,
    require_few,
    sizes_of,
    starts_of,
    trusted,
    with_starts,
)
from jfail.ngrams import has_old_scores, refuse_second_language_model, with_old_scores
from jfail.products._factors import Factor, common_semiring, factors_of, multiplied, require_same_starts, same_starts
from jfail.products._matching import ModelIndex, match_labels
from jfail.products._topology import find_product
from jfail.semirings import Log, Semiring
from jfail.weights import Sizes, Weights, checked, default_float, require_semiring


def sentence(words: Iterable[Hashable], *, blank: Hashable = None, semiring: Semiring = Log) -> Automaton:
    """Builds the automaton of one string, with weight one. Each word equal to `blank` becomes the wildcard `ANY`."""
    if isinstance(words, str):
        raise JfailError(f"`words` is the string {words!r}. Give a list of words, such as `text.split()`.")
    listed = words.tolist() if hasattr(words, "tolist") else words
    names = [ANY if blank is not None and word == blank else word for word in listed]
    require_few(len(names) + 1, len(names))
    labels, symbols = checked_labels(*numbered_labels(names, None))

    states, weights = _one_path(len(names), require_semiring(semiring), default_float())
    fsa = trusted(Automaton, len(states), states[:-1], labels, states[1:], states[:0], states[:0], symbols, weights)
    return with_starts(fsa, arange(1))


@functools.lru_cache(maxsize=128)
def _one_path(length: int, semiring: Semiring, _precision: np.dtype) -> tuple[Ints, Weights]:
    """Makes the states and the weights that all sentences of one length share."""
    states, ones = frozen(arange(length + 1)), copies_of(semiring, semiring.one, length + 1)
    initial, final = (rows_or(ones, np.where(states == end, 0, -1), semiring.zero) for end in (0, length))
    return states, Weights(rows(ones, slice(length)), rows(ones, slice(0)), initial, final, semiring)


class _Operand(NamedTuple):
    """The sizes and the initial states that an operand had."""

    sizes: Sizes
    starts: Ints


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Intersection(Automaton):
    """What `intersect` returns: an automaton that remembers where its weights came from."""

    _operands: tuple[_Operand, _Operand]
    _factors: list[Factor]

    def combine(self, lattice_weights: Weights, model_weights: Weights) -> Weights:
        """Computes this automaton's weights from other weights of its operands. Use it under `jit` and `grad`.

        That compiles once for each intersection. For a stream of lattices, use `intersect_batch`.
        """
        of_lattice, of_model = self._operands
        lattice_weights, model_weights = (
            checked(lattice_weights, of_lattice.sizes),
            checked(model_weights, of_model.sizes),
        )
        weights = multiplied(self._factors, lattice_weights, model_weights)
        for is_same in (same_starts(lattice_weights, of_lattice.starts), same_starts(model_weights, of_model.starts)):
            require_same_starts(is_same)
            if is_traced(is_same):
                weights = weights.replace(initial=nan_unless(is_same, weights.initial))
        return on_device(weights)


def intersect(lattice: Automaton, model: Automaton, *, unknown: Hashable = True) -> Intersection:
    """Builds the automaton that gives each string the product of its weights in the two. It keeps their failure arcs.

    It is acyclic if the lattice is and the model has no cycle of epsilons. Labels are matched by name. A word that the
    model lacks is scored as its `<unk>`, and a sentence mark such as `<s>` that it lacks is an epsilon. `ANY` in the
    lattice matches every word but those, and a state with such an arc never falls back. Needs a commutative ⊗.
    Gradients reach both operands' weights. Paper, §1, the footnote on cyclic models.

    Args:
        lattice: any automaton.
        model: any other. If it has `<s>` and `</s>` as arcs, the lattice's paths may leave those out.
        unknown: the model's word for those that it lacks; True finds `<unk>` or `<UNK>`. With None they match nothing,
            as they must when the model is itself a lattice.

    Raises:
        LimitError: if the product would pass the limit `intersection`.
    """
    common_semiring(require_automaton(lattice).semiring, require_automaton(model).semiring)
    refuse_second_language_model(lattice, model)
    ours, theirs = _Operand(sizes_of(lattice), starts_of(lattice)), _Operand(sizes_of(model), starts_of(model))
    (matched,) = match_labels([lattice], index := ModelIndex.of(model), unknown)
    product = find_product(lattice, matched, index, ours.starts, theirs.starts)
    factors = factors_of(product, index, lattice.num_failures > 0)
    with np.errstate(over="ignore", invalid="ignore"):  # As in JAX, the result shows it.
        weights = checked(multiplied(factors, host_weights(lattice), host_weights(model)), None)
    result = with_starts(
        trusted(Intersection, *product.topology(), weights, (ours, theirs), factors), arange(product.num_starts)
    )
    if has_old_scores(lattice) or has_old_scores(model):
        with_old_scores(result)
    if is_traced(lattice._stored_weights.initial, model._stored_weights.initial):  # Their starts are not known yet.
        return result.with_weights(result.combine(lattice.weights, model.weights))  # type: ignore[return-value]
    return result


def lattice_arcs(product: Intersection) -> Ints:
    """Returns the lattice's arc that each arc of the product takes, or -1."""
    return np.asarray(product._factors[0].indices)
