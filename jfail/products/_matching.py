"""Which of a model's words each of a lattice's labels stands for."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jfail._base.arrays import Flags, Ints, where
from jfail.automaton import ANY, EPSILON, Automaton
from jfail.ngrams._marks import Marks
from jfail.ngrams._words import BEGIN, END, SENTENCE_MARKS, UNKNOWN_WORDS, Words
from jfail.scheduling._trees import ArcGroups

# What a lattice's arc reads, other than one of the model's labels.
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


def match_labels(lattice: Automaton, model: ModelIndex, unknown: Any) -> tuple[Ints, Ints, Sequence[Hashable]]:
    """For each arc of the lattice, the model's label that it reads and its label in the product; and their names."""
    used, label = np.unique(np.append(lattice.labels, EPSILON), return_inverse=True)
    words = [lattice.symbols[index] for index in used[1:].tolist()]
    found = [model.words.number(word) for word in words]
    is_mark: Flags = np.array(
        [False, *(number is None and word in SENTENCE_MARKS for word, number in zip(words, found))]
    )
    missing = [
        word for word, number in zip(words, found) if number is None and word is not ANY and word not in SENTENCE_MARKS
    ]
    stand_in = model.words.unknown_word(unknown)
    model.words.warn_of_lacking(missing, unknown, none_found=found.count(None) == len(found))
    other = NOTHING if stand_in is None else model.words.number(stand_in)
    reads = np.array(
        [SILENT, *(WILDCARD if w is ANY else other if n is None else n for w, n in zip(words, found))], np.int32
    )
    reads[is_mark] = SILENT

    symbols, own = lattice.symbols, used.astype(np.int32)
    if WILDCARD in reads:  # Then the product has the model's labels, and after them those that only the lattice has.
        symbols = model.groups.fsa.symbols
        extra = [word for word, number in zip(words, found) if number is None and word is not ANY]
        place = {word: index for index, word in enumerate(extra, len(symbols))}
        own[1:] = [place.get(word, 0) if number is None else number for word, number in zip(words, found)]
        symbols = (*symbols, *extra) if extra else symbols
    if not lattice.num_failures:  # Otherwise a mark must stay a label, to be inherited and overridden as one.
        own[is_mark] = EPSILON
    return reads[label[:-1]], own[label[:-1]], symbols
