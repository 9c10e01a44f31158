"""Follows a model word by word on the host, and splits a lattice's states by what the model remembers."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jfail._base.arrays import Ints, arange, offsets, sort_order, where
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._files.lattices.lattice import END, LANGUAGE, Lattice
from jfail.automaton import Automaton
from jfail.products._matching import SILENT, ModelIndex
from jfail.scheduling._levels import cycle_error, find_cycle, graph_from_edges, levels
from jfail.weights import fields

_Reached = dict[int, float]
_REMEMBERED = 1 << 19
_DIGITS = 7  # Histories whose scores agree to so many decimals are one.


class Histories:
    """A model with `Log` weights, determinised on demand so that a string has one path, with its best path's score.

    A *history* numbers a set of the model's states, each with how far it lies behind the best. With `as_epsilons`,
    failure arcs may be taken before any word, as in a decoding graph of Kaldi's.
    """

    def __init__(self, model: Automaton, *, as_epsilons: bool) -> None:
        self._model, self._index, self._as_epsilons = model, ModelIndex.of(model), as_epsilons
        self._arcs, self._failures, self._initial, self._final = map(np.asarray, fields(model.weights))
        self._sets, self._numbers = list[_Reached](), dict[tuple[tuple[int, float], ...], int]()
        self._steps = dict[tuple[int, int], tuple[float, int]]()
        self._first = {state: float(self._initial[state]) for state in where(self._initial > -np.inf).tolist()}

    def start(self) -> tuple[float, int]:
        """The score before the first word, and the history then. Earlier histories may be forgotten."""
        if len(self._steps) > _REMEMBERED:
            self._sets, self._numbers, self._steps = [], {}, {}
        score, history = self._history(dict(self._first))
        if (begin := self._index.marks.begin) < 0 or history < 0:
            return score, history
        more, history = self.step(history, int(self._model.labels[begin]))
        return score + more, history

    def step(self, history: int, label: int) -> tuple[float, int]:
        """A word's score and the next history, or -inf and -1."""
        if (history, label) not in self._steps:
            groups, reached = self._index.groups, _Reached()
            for state, score in self._sets[history].items() if label >= 0 else ():
                while (group := self._group(state, label)) < 0 and not self._as_epsilons:
                    if (arc := groups.forest.arc[state]) < 0:
                        break
                    state, score = int(groups.forest.fallback[state]), score + float(self._failures[arc])
                for arc in groups.arcs[groups.bounds[group] : groups.bounds[group + 1]] if group >= 0 else ():
                    _improve(reached, int(self._model.targets[arc]), score + float(self._arcs[arc]))
            self._steps[history, label] = self._history(reached)
        return self._steps[history, label]

    def end(self, history: int) -> float:
        score, after = self.step(history, self._index.marks.end) if self._index.marks.end >= 0 else (0.0, -1)
        reached = self._sets[history if after < 0 else after]
        return max(x + float(self._final[state]) for state, x in reached.items()) + (0 if after < 0 else score)

    def _group(self, state: int, label: int) -> int:
        keys, key = self._index.groups.keys, state * len(self._model.symbols) + label
        at = int(keys.searchsorted(key))
        return at if at < len(keys) and keys[at] == key else -1

    def _history(self, reached: _Reached) -> tuple[float, int]:
        if not reached:
            return -math.inf, -1
        best, index = max(reached.values()), self._index
        pending, rounds = list(reached), 0
        while pending:
            if (rounds := rounds + 1) > len(reached) + 1:
                raise JfailError("The model has a cycle of epsilons that gains score. Check its backoff arcs.")
            moves = []
            for state in pending:
                if self._as_epsilons and (arc := index.groups.forest.arc[state]) >= 0:
                    moves.append((index.groups.forest.fallback[state], reached[state] + float(self._failures[arc])))
                if len(index.epsilons):
                    own = index.epsilons[
                        slice(*index.epsilon_sources.searchsorted(np.array([state, state + 1], np.int32)))
                    ]
                    moves += [(self._model.targets[arc], reached[state] + float(self._arcs[arc])) for arc in own]
            pending = list({int(state) for state, score in moves if _improve(reached, int(state), score)})
        key = tuple(sorted((state, round(score - best, _DIGITS)) for state, score in reached.items()))
        if key not in self._numbers:
            self._numbers[key] = len(self._sets)
            self._sets.append({state: score - best for state, score in reached.items()})
        return best, self._numbers[key]


def _improve(reached: _Reached, state: int, score: float) -> bool:
    if better := score > reached.get(state, -math.inf):
        reached[state] = score
    return better


def with_model(lattice: Lattice, histories: Histories, reads: Sequence[int], *, subtracting: bool) -> Lattice:
    """The same paths, with the model's score added to their language scores or taken from them.

    `reads` is the model's label for each of the lattice's, or SILENT. States come out in topological order. Adding
    drops the paths that the model rules out. The lattice has no failure arcs.
    """
    links, order = lattice._links, _topological(lattice)
    bounds, by_source = offsets(np.bincount(links.sources, minlength=lattice._num_states)), sort_order(links.sources)
    steps = list(
        zip(
            by_source.tolist(),
            np.append(reads, SILENT).astype(int)[links.labels[by_source]].tolist(),
            links.targets[by_source].tolist(),
        )
    )
    (opening, first), numbers = histories.start(), [dict[int, int]() for _ in order]
    starts = [] if first < 0 else lattice._starts.tolist()
    if first < 0 and subtracting:
        raise _ruled_out()
    for number, state in enumerate(starts):
        numbers[state][first] = number
    count, visited, rows, scores = len(starts), list[tuple[int, int]](), list[int](), list[float]()
    for state in order.tolist():
        own = steps[bounds[state] : bounds[state + 1]]
        for history, number in numbers[state].items():
            visited.append((number, state))
            for link, label, target in own:
                if target == END:
                    score = opening + histories.end(history)
                else:
                    score, after = (0.0, history) if label == SILENT else histories.step(history, label)
                if score == -math.inf and subtracting:
                    raise _ruled_out()
                if score > -math.inf:
                    reached = END if target == END else numbers[target].setdefault(after, count)
                    count += reached == count
                    rows += number, link, reached
                    scores.append(score)
            check_limit("intersection", len(scores), "The lattice under the model has at least {} links", "Prune it")
        numbers[state] = {}
    sources, taken, targets = np.array(rows, np.int32).reshape(-1, 3).T
    links = links.take(taken)._replace(sources=sources, targets=targets)
    links.scores[:, LANGUAGE] += (-1 if subtracting else 1) * np.array(scores)
    return _trimmed(dataclasses.replace(lattice, _links=links, _starts=arange(len(starts))), visited)


def _ruled_out() -> JfailError:
    return JfailError(
        "the old model gives a path of the lattice no probability, so it is not the one that decoded it. Check the "
        "old model, its failure label, and the fillers."
    )


def _topological(lattice: Lattice) -> Ints:
    links = lattice._links.take(lattice._links.targets != END)
    if not lattice._num_states:
        return arange(0)
    if (depths := levels(graph := graph_from_edges(links.sources, links.targets, lattice._num_states))) is None:
        raise cycle_error(find_cycle(graph))
    return sort_order(depths.max() - depths)


def _trimmed(lattice: Lattice, visited: list[tuple[int, int]]) -> Lattice:
    """Keeps the states that lead to an end, numbered in the order of their visits. Links come in that order too."""
    links, alive = lattice._links, [False] * len(visited) + [True]
    for source, target in zip(links.sources[::-1].tolist(), links.targets[::-1].tolist()):
        alive[source] = alive[source] or alive[target]
    kept, origins = np.array([pair for pair in visited if alive[pair[0]]], np.int32).reshape(-1, 2).T
    number = np.full(len(alive), END, np.int32)
    number[kept] = arange(len(kept))
    links = links.take(where(np.array(alive)[links.targets]))
    links = links._replace(sources=number[links.sources], targets=number[links.targets])
    starts = number[lattice._starts]
    return dataclasses.replace(
        lattice,
        _links=links.take(sort_order((links.targets == END).astype(np.int32))),
        _starts=starts[starts != END],
        _num_states=len(kept),
        _times=None if lattice._times is None else lattice._times[origins],
    )
