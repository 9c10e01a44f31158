"""Follows a model word by word on the host, with each string scored by its best path."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from jfail._base.arrays import Ints, where
from jfail._base.errors import JfailError
from jfail.automaton import EPSILON, Automaton
from jfail.paths import Reached, improve
from jfail.products import ModelIndex
from jfail.weights import fields

_MOST_STEPS_REMEMBERED = 1 << 19
_DIGITS = 7  # Histories whose scores agree to so many decimals are one.


class DeterminisedModel:
    """A model with `Log` weights, determinised on demand so that a string has one path, with its best path's score.

    Its states are called histories. Each numbers a set of the model's states, with how far each lies behind the best.
    With `as_epsilons`, failure arcs may be taken before any word, as in a decoding graph of Kaldi's.
    """

    def __init__(self, model: Automaton, *, as_epsilons: bool) -> None:
        self._model, self._index, self._as_epsilons = model, ModelIndex.of(model), as_epsilons
        self._arcs, self._failures, initial, self._final = map(np.asarray, fields(model.weights))
        self._first = {state: float(initial[state]) for state in where(initial > -np.inf).tolist()}
        self._has_epsilons = EPSILON in model.labels
        self._forget()

    def start(self) -> tuple[float, int]:
        """Returns the score before the first word, and the history then. Earlier histories may be forgotten."""
        if len(self._steps) > _MOST_STEPS_REMEMBERED:
            self._forget()
        score, history = self._history(dict(self._first))
        begin = self._index.marks.begin
        if begin < 0 or history < 0:
            return score, history
        begin_score, history = self.step(history, int(self._model.labels[begin]))
        return score + begin_score, history

    def step(self, history: int, label: int) -> tuple[float, int]:
        """Returns a word's score and the next history, or -inf and -1."""
        if (history, label) not in self._steps:
            reached = Reached()
            if label >= 0:
                for state, score in self._sets[history].items():
                    for target, total in self._read(state, label, score):
                        improve(reached, target, total)
            self._steps[history, label] = self._history(reached)
        return self._steps[history, label]

    def end(self, history: int) -> float:
        """Returns the score of ending the sentence, by way of `</s>` if the model can read that."""
        end_score = 0.0
        if self._index.marks.end >= 0:
            score, after = self.step(history, self._index.marks.end)
            if after >= 0:
                end_score, history = score, after
        return max(score + float(self._final[state]) for state, score in self._sets[history].items()) + end_score

    def _forget(self) -> None:
        self._sets = list[Reached]()  # For each history.
        self._numbers = dict[tuple[tuple[int, float], ...], int]()  # The history of each set.
        self._steps = dict[tuple[int, int], tuple[float, int]]()

    def _read(self, state: int, label: int, score: float) -> Iterator[tuple[int, float]]:
        """Yields where each arc on a label leads and the score then, falling back if the state has none."""
        index = self._index.arcs
        while not len(arcs := self._arcs_on(state, label)):
            if self._as_epsilons or index.failure[state] < 0:  # As epsilons, they have been taken already.
                return
            state, score = int(index.fallback[state]), score + float(self._failures[index.failure[state]])
        for arc in arcs:
            yield int(self._model.targets[arc]), score + float(self._arcs[arc])

    def _arcs_on(self, state: int, label: int) -> Ints:
        index = self._index.arcs
        own = slice(index.bounds[state], index.bounds[state + 1])
        first, end = index.words[own].searchsorted(np.array([label, label + 1], np.int32))
        return index.arcs[own][first:end]

    def _epsilons(self, state: int) -> Iterator[tuple[int, float]]:
        """Yields the target and the score of each epsilon from a state."""
        index = self._index.arcs
        if self._as_epsilons and index.failure[state] >= 0:
            yield int(index.fallback[state]), float(self._failures[index.failure[state]])
        for arc in self._arcs_on(state, EPSILON) if self._has_epsilons else ():
            yield int(self._model.targets[arc]), float(self._arcs[arc])

    def _history(self, reached: Reached) -> tuple[float, int]:
        """Returns the best score of these states, and the history that they make with what their epsilons reach."""
        if not reached:
            return -math.inf, -1
        best = max(reached.values())
        pending, num_rounds = set(reached), 0
        while pending:
            num_rounds += 1
            if num_rounds > len(reached) + 1:
                raise JfailError("The model has a cycle of epsilons that gains score. Check its backoff arcs.")
            moves = [(target, reached[state] + score) for state in pending for target, score in self._epsilons(state)]
            pending = {state for state, score in moves if improve(reached, state, score)}
        key = tuple(sorted((state, round(score - best, _DIGITS)) for state, score in reached.items()))
        if key not in self._numbers:
            self._numbers[key] = len(self._sets)
            self._sets.append({state: score - best for state, score in reached.items()})
        return best, self._numbers[key]
