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
        begin: the index of the one *arc* on `<s>`, if it is all that leaves or enters the initial state; else -1.
        end: the *label* `</s>`, if each path ends with its only one; else -1.
    """

    begin: int
    end: int

    @classmethod
    def of(cls, model: Automaton, words: Words) -> Marks:
        begin, end = words.number(BEGIN), words.number(END)
        if begin is None and end is None:
            return cls(-1, -1)
        num_exits = np.bincount(np.append(model.sources, model.failure_sources), minlength=model.num_states)
        return cls(
            begin=-1 if begin is None else _opening_arc(model, begin, num_exits),
            end=end if end is not None and _closes_every_path(model, end, num_exits) else -1,
        )

    def labels(self, model: Automaton) -> tuple[int, int]:
        """Returns the label of each mark, or -1."""
        return -1 if self.begin < 0 else int(model.labels[self.begin]), self.end


def _opening_arc(model: Automaton, label: int, num_exits: Ints) -> int:
    arcs = where(model.labels == label)
    if len(arcs) != 1 or not np.array_equal(starts_of(model), model.sources[arcs]):
        return -1
    start = model.sources[arcs[0]]
    is_only_arc = num_exits[start] == 1 and start not in model.targets and start not in model.fallbacks
    return int(arcs[0]) if is_only_arc else -1


def _closes_every_path(model: Automaton, label: int, num_exits: Ints) -> bool:
    arcs = where(model.labels == label)
    ends = model.targets[arcs]
    if not len(arcs) or num_exits[ends].any() or len(np.unique(model.sources[arcs])) != len(arcs):
        return False
    return is_traced(model.weights.final) or bool(
        np.isin(nonzero_rows(model.semiring, model.weights.final), ends).all()
    )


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
