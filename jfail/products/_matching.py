"""Which of a model's words each of a lattice's labels stands for."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np

from jfail._base.arrays import Ints, where
from jfail.automaton import ANY, EPSILON, Automaton
from jfail.ngrams._marks import Marks
from jfail.ngrams._words import BEGIN, END, SENTENCE_MARKS, UNKNOWN_WORDS, Words
from jfail.scheduling._trees import ArcGroups

# What a lattice's arc reads, other than one of the model's labels: no word, any word, or one that the model lacks.
SILENT, WILDCARD, NOTHING = -1, -2, -3


@dataclasses.dataclass(frozen=True, eq=False)
class ModelIndex:
    """What every intersection with one model needs. It is built once and kept with the model.

    Attributes:
        epsilons: the epsilon arcs, by state.
        reserved: the labels that a wildcard does not match.
        root: the root of the model's failure tree, if it has only one; else -1.
    """

    groups: ArcGroups
    words: Words
    marks: Marks
    epsilons: Ints
    epsilon_sources: Ints
    reserved: Ints
    root: int

    @classmethod
    def of(cls, model: Automaton) -> ModelIndex:
        if "index" not in model._cache:
            words, epsilons = Words(model.symbols), where(model.labels == EPSILON)
            reserved = [x for x in map(words.number, (*UNKNOWN_WORDS, BEGIN, END)) if x is not None]
            # The index outlives these weights, so it must not hold them: they may be traced.
            groups = ArcGroups.of(dataclasses.replace(model, weights=None))  # type: ignore[arg-type]
            roots = where(groups.forest.fallback < 0)
            by_state = epsilons[np.argsort(model.sources[epsilons], kind="stable")]
            root = int(roots[0]) if len(roots) == 1 else -1
            marks = Marks.of(model, words)
            model._cache["index"] = cls(
                groups, words, marks, by_state, model.sources[by_state], np.array(reserved), root
            )
        return model._cache["index"]


def match_labels(lattice: Automaton, model: ModelIndex, unknown: Hashable) -> tuple[Ints, Ints, Sequence[Hashable]]:
    """Returns the model's label that each of the lattice's arcs reads, its label in the product, and their names."""
    used, rank = np.unique(np.append(lattice.labels, [EPSILON]), return_inverse=True)  # So EPSILON is the first.
    words = [lattice.symbols[label] for label in used[1:].tolist()]
    numbers = [model.words.number(word) for word in words]
    lacking = [word for word, number in zip(words, numbers) if number is None and word is not ANY]
    stand_in = model.words.unknown_word(unknown)
    missing = [word for word in lacking if word not in SENTENCE_MARKS]
    model.words.warn_of_lacking(missing, unknown, none_found=numbers.count(None) == len(numbers))

    def read_as(word: Hashable, number: int | None) -> int | None:
        if word is ANY:
            return WILDCARD
        if number is not None:
            return number
        if word in SENTENCE_MARKS:
            return SILENT
        return NOTHING if stand_in is None else model.words.number(stand_in)

    reads = np.array([SILENT, *map(read_as, words, numbers)], np.int32)
    symbols, labels = lattice.symbols, used.astype(np.int32)
    if WILDCARD in reads:  # Then the product has the model's labels, and after them those that only the lattice has.
        symbols = model.groups.fsa.symbols
        added = {word: index for index, word in enumerate(lacking, len(symbols))}
        labels[1:] = [added.get(word, 0) if number is None else number for word, number in zip(words, numbers)]
        symbols = (*symbols, *lacking) if lacking else symbols
    if not lattice.num_failures:  # Otherwise a mark must stay a label, to be inherited and overridden as one.
        labels[reads == SILENT] = EPSILON
    return reads[rank[:-1]], labels[rank[:-1]], symbols
