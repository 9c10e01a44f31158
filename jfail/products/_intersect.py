"""`intersect` and `sentence`."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints
from jfail._base.errors import JfailError
from jfail._base.values import Array, is_traced, nan_unless, on_device
from jfail.automaton import ANY, Automaton, require_automaton, sizes_of, starts_of, with_starts
from jfail.ngrams._old_scores import warn_of_old_scores
from jfail.products._factors import (
    LATTICE,
    MODEL,
    Factor,
    common_semiring,
    field_factors,
    multiplied,
    require_same_starts,
    same_starts,
)
from jfail.products._matching import ModelIndex
from jfail.products._topology import Product
from jfail.semirings import Log, Semiring
from jfail.weights import Sizes, Weights, checked, require_semiring


def sentence(words: Iterable[Hashable], *, blank: Hashable = None, semiring: Semiring = Log) -> Automaton:
    """Builds the automaton of one string, with weight one. Each word equal to `blank` becomes the wildcard `ANY`."""
    if isinstance(words, str):
        raise JfailError(f"`words` is the string {words!r}. Give a list of words, such as `text.split()`.")
    words, one = words.tolist() if hasattr(words, "tolist") else words, require_semiring(semiring).one
    arcs = [(at, ANY if blank is not None and word == blank else word, at + 1) for at, word in enumerate(words)]
    return Automaton.from_arcs(arcs, initial={0: one}, final={len(arcs): one}, semiring=semiring)


class _Origin(NamedTuple):
    """An operand's sizes and initial states, and where it has a factor of each of the product's weights."""

    sizes: Sizes
    starts: Ints
    arcs: Array
    failures: Array
    initial: Array
    final: Array

    def factors(self, operand: int) -> list[Factor]:
        return field_factors(operand, (self.arcs, self.failures, self.initial, self.final))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Intersection(Automaton):
    """What `intersect` returns: an automaton that remembers where its weights came from."""

    _origins: tuple[_Origin, _Origin]
    _detours: Sequence[
        Factor | Ints
    ]  # Further factors. In a pickle of jfail 1.0, the indices of failure weights that arcs take.

    def combine(self, lattice_weights: Weights, model_weights: Weights) -> Weights:
        """Computes this automaton's weights from other weights of its operands. Use it under `jit` and `grad`.

        That compiles once for each intersection. For a stream of lattices, use `intersect_batch`.
        """
        of_lattice, of_model = self._origins
        lattice_weights, model_weights = (
            checked(lattice_weights, of_lattice.sizes),
            checked(model_weights, of_model.sizes),
        )
        further = [x if isinstance(x, Factor) else Factor("arcs", MODEL, "failures", x) for x in self._detours]
        factors = [*of_lattice.factors(LATTICE), *of_model.factors(MODEL), *further]
        weights = multiplied(factors, lattice_weights, model_weights)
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
    warn_of_old_scores(lattice, model)
    lattice_starts, model_starts = starts_of(lattice), starts_of(model)
    product = Product(lattice, ModelIndex.of(model), (lattice_starts, model_starts), unknown)
    factors = product.factors()
    origins = (
        _Origin(sizes_of(lattice), lattice_starts, *(factor.indices for factor in factors.lattice)),
        _Origin(sizes_of(model), model_starts, *(factor.indices for factor in factors.model)),
    )
    bare = Intersection(*product.topology(), lattice.weights, origins, factors.further)  # Its weights come next.
    return with_starts(dataclasses.replace(bare, weights=bare.combine(lattice.weights, model.weights)), product.starts)


def lattice_arcs(product: Intersection) -> Ints:
    """Returns the lattice's arc that each arc of the product takes, or -1."""
    return np.asarray(product._origins[0].arcs)
