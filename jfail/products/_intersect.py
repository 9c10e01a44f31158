"""`intersect` and `sentence`."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

from jfail._base.arrays import Ints, frozen
from jfail._base.errors import JfailError
from jfail._base.values import is_traced, nan_unless, on_device
from jfail.automaton import ANY, Automaton, require_automaton, sizes_of, starts_of, with_starts
from jfail.ngrams._old_scores import warn_of_old_scores
from jfail.products._factors import MODEL, Factor, common_semiring, multiplied, require_same_starts, same_starts
from jfail.products._matching import ModelIndex
from jfail.products._topology import Product
from jfail.semirings import Log, Semiring
from jfail.weights import FIELDS, Sizes, Weights, checked, require_semiring


def sentence(words: Iterable[Hashable], *, blank: Hashable = None, semiring: Semiring = Log) -> Automaton:
    """The automaton of one string, with weight one. Each word equal to `blank` becomes the wildcard `ANY`."""
    if isinstance(words, str):
        raise JfailError(f"`words` is the string {words!r}. Give a list of words, such as `text.split()`.")
    words, one = words.tolist() if hasattr(words, "tolist") else words, require_semiring(semiring).one
    arcs = [(at, ANY if blank is not None and word == blank else word, at + 1) for at, word in enumerate(words)]
    return Automaton.from_arcs(arcs, initial={0: one}, final={len(arcs): one}, semiring=semiring)


class _Origin(NamedTuple):
    """An operand's sizes and initial states, and where it has a factor of each of the product's weights."""

    sizes: Sizes
    starts: Ints
    arcs: Ints
    failures: Ints
    initial: Ints
    final: Ints


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Intersection(Automaton):
    """What `intersect` returns: an automaton that remembers where its weights came from."""

    _origins: tuple[_Origin, _Origin]
    _detours: list[Any]  # Further factors. In a pickle of jfail 1.0, the indices of failure weights that arcs take.

    def combine(self, lattice_weights: Weights, model_weights: Weights) -> Weights:
        """This automaton's weights for other weights of its operands. Use it under `jit` and `grad` to train.

        That compiles once for each intersection. For a stream of lattices, use `intersect_batch`.
        """
        operands = [checked(x, origin.sizes) for x, origin in zip((lattice_weights, model_weights), self._origins)]
        factors = [
            Factor(name, side, name, getattr(x, name)) for side, x in enumerate(self._origins) for name in FIELDS
        ]
        factors += [x if isinstance(x, Factor) else Factor("arcs", MODEL, "failures", x) for x in self._detours]
        weights = multiplied(factors, *operands)
        for same in map(same_starts, operands, (origin.starts for origin in self._origins)):
            require_same_starts(same)
            weights = weights.replace(initial=nan_unless(same, weights.initial)) if is_traced(same) else weights
        return on_device(weights)


def intersect(lattice: Automaton, model: Automaton, *, unknown: Any = True) -> Intersection:
    """The automaton that gives each string the product of its weights in the two. It keeps their failure arcs.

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
    starts = starts_of(lattice), starts_of(model)
    product = Product(lattice, ModelIndex.of(model), starts, unknown)
    arcs, failures, factors = product.arcs, product.failures, product.factors()
    origins = (
        _Origin(sizes_of(lattice), starts[0], *(factor.indices for factor in factors[:4])),
        _Origin(sizes_of(model), starts[1], *(factor.indices for factor in factors[4:8])),
    )
    sources, labels, targets, failure_sources, fallbacks = map(
        frozen, (arcs.sources, product.labels, arcs.targets, failures.sources, failures.targets)
    )
    bare = Intersection(
        len(product.model_states),
        sources,
        labels,
        targets,
        failure_sources,
        fallbacks,
        product.symbols,
        lattice.weights,
        origins,
        factors[8:],
    )
    return with_starts(dataclasses.replace(bare, weights=bare.combine(lattice.weights, model.weights)), product.starts)


def lattice_arcs(product: Intersection) -> Ints:
    """For each arc of the product, the lattice's arc that it takes, or -1."""
    return product._origins[0].arcs
