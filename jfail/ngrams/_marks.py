"""Sentence marks in a model: as arcs, the way `arpa2fst` writes them, or as n-grams that have become no arc."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Flags, Floats, Ints, where
from jfail._base.values import is_traced
from jfail.automaton import Automaton, nonzero_rows, starts_of
from jfail.ngrams._words import BEGIN, END, Words


class Marks(NamedTuple):
    """The marks that a sentence may leave out, and that are then read for it.

    Attributes:
        begin: the one arc on `<s>`, if it is all that leaves or enters the initial state; else -1.
        end: the label `</s>`, if each path ends with its only one; else -1.
    """

    begin: int
    end: int

    @classmethod
    def of(cls, model: Automaton, words: Words) -> Marks:
        begin, end = words.number(BEGIN), words.number(END)
        if begin is None and end is None:
            return cls(-1, -1)
        exits = np.bincount(np.append(model.sources, model.failure_sources), minlength=model.num_states)
        opening, closing = (where(model.labels == (-2 if label is None else label)) for label in (begin, end))
        opens = len(opening) == 1 and np.array_equal(starts_of(model), model.sources[opening])
        if opens:
            first = model.sources[opening[0]]
            opens = exits[first] == 1 and first not in model.targets and first not in model.fallbacks
        ends = model.targets[closing]
        closes = len(closing) and not exits[ends].any() and len(np.unique(model.sources[closing])) == len(closing)
        if closes and not is_traced(model.weights.final):
            closes = bool(np.isin(nonzero_rows(model.semiring, model.weights.final), ends).all())
        return cls(int(opening[0]) if opens else -1, end if closes and end is not None else -1)


class Unlabelled(NamedTuple):
    """An ARPA file's n-grams that end in a mark, as the arcs that they would be. Writing the model again needs them.

    Attributes:
        ends: whether the mark is `</s>`, whose score is the source's final weight.
        scores: log10, of those whose mark is `<s>`; NaN if the file has none.
    """

    sources: Ints
    targets: Ints
    ends: Flags
    scores: Floats


def unlabelled_of(model: Automaton) -> Unlabelled | None:
    return model._cache.get("unlabelled")


def with_unlabelled(model: Automaton, ngrams: Unlabelled) -> Automaton:
    """Notes them on a model that is being built."""
    model._cache["unlabelled"] = ngrams
    return model
