"""The best distinct strings of an automaton, each scored by its best path.

A lattice has many paths for one string, so the best paths will not do. This is an A* search over prefixes on the host.
A prefix carries the best score of reaching each state by it, and the exact backward values say what can still follow.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Floats, offsets, sort_order
from jfail._base.limits import check_limit
from jfail.automaton import EPSILON, Automaton, fallback_table
from jfail.backward import backward_values
from jfail.scheduling import Schedule
from jfail.semirings import MaxPlus
from jfail.weights import fields

Reached = dict[int, float]
"""The best score of reaching each state by one prefix."""

_Moves = list[tuple[int, float]]
"""The targets and scores of a state's arcs on one label."""


def search_strings(fsa: Automaton, schedule: Schedule, count: int) -> list[tuple[float, list[Hashable]]]:
    """Finds up to `count` (score, labels), best first, for an automaton with `Log` weights."""
    graph, agenda = _Graph(fsa, schedule), _Agenda()
    found, num_held = list[tuple[float, list[Hashable]]](), 0
    agenda.push(_Item(bound=0.0, prefix=(), reached=graph.initial), parent_bound=0.0)
    while agenda and len(found) < count:
        priority, item = agenda.pop()
        if item.reached is None:
            found.append((item.bound, [fsa.symbols[label] for label in item.prefix]))
            continue
        graph.take_epsilons(item.reached)
        for label, reached in graph.successors(item.reached).items():
            num_held += 1 + len(reached) + len(item.prefix) // 32  # A label takes far less memory than a state does.
            check_limit("search", num_held, "The search for the best strings has reached {} states", "Ask for fewer")
            agenda.push(_Item(_best(reached, graph.backward), (*item.prefix, label), reached), priority)
        agenda.push(_Item(_best(item.reached, graph.final), item.prefix, reached=None), priority)
    return found


class _Item(NamedTuple):
    """A prefix with the score of the best string that starts with it. If `reached` is None, it is a whole string."""

    bound: float
    prefix: tuple[int, ...]
    reached: Reached | None


class _Agenda:
    """A priority queue of items, in which the newest goes first among ties.

    Otherwise ties are searched breadth first.
    """

    def __init__(self) -> None:
        self._heap = list[tuple[float, int, _Item]]()
        self._ages = itertools.count()

    def __bool__(self) -> bool:
        return bool(self._heap)

    def push(self, item: _Item, parent_bound: float) -> None:
        if item.bound > -math.inf:
            is_tie = math.isclose(item.bound, parent_bound, rel_tol=1e-12)  # Rounding must not break it.
            heapq.heappush(self._heap, (-parent_bound if is_tie else -item.bound, -next(self._ages), item))

    def pop(self) -> tuple[float, _Item]:
        negated_priority, _, item = heapq.heappop(self._heap)
        return -negated_priority, item


class _Graph:
    """An automaton on the host, with its `MaxPlus` backward values."""

    def __init__(self, fsa: Automaton, schedule: Schedule) -> None:
        self._fsa = fsa
        self._arcs, self._failures, initial, self.final = map(np.asarray, fields(fsa.weights))
        self.initial = {int(state): float(initial[state]) for state in np.flatnonzero(initial > -np.inf)}
        self.backward = np.asarray(backward_values(schedule, fsa.weights.replace(semiring=MaxPlus))).tolist()
        self._by_source = sort_order(fsa.sources)
        self._bounds = offsets(np.bincount(fsa.sources, minlength=fsa.num_states))
        self._fallback, self._failure = fallback_table(fsa)
        self._known_moves = dict[int, dict[int, _Moves]]()

    def take_epsilons(self, reached: Reached) -> None:
        """Adds the states that epsilons lead to. It goes best first, so that a state is seldom improved twice."""
        pending = [(-score - self.backward[state], state) for state, score in reached.items()]
        heapq.heapify(pending)
        while pending:
            _, state = heapq.heappop(pending)
            for target, score in self._own_moves(state).get(EPSILON, []):
                if improve(reached, target, reached[state] + score):
                    heapq.heappush(pending, (-reached[target] - self.backward[target], target))

    def successors(self, reached: Reached) -> dict[int, Reached]:
        """Finds what each next label reaches, by the states' own arcs or else by those of their fallbacks."""
        result: dict[int, Reached] = {}
        for state, score in reached.items():
            overridden = {EPSILON}
            while True:
                moves = self._own_moves(state)
                for label in sorted(moves.keys() - overridden):
                    after = result.setdefault(label, {})
                    for target, arc_score in moves[label]:
                        improve(after, target, score + arc_score)
                if self._fallback[state] < 0:
                    break
                overridden.update(moves)
                state, score = int(self._fallback[state]), score + self._failures[self._failure[state]]
        return result

    def _own_moves(self, state: int) -> dict[int, _Moves]:
        if state not in self._known_moves:
            moves = self._known_moves[state] = {}
            arcs = self._by_source[self._bounds[state] : self._bounds[state + 1]]
            labels, targets = self._fsa.labels[arcs].tolist(), self._fsa.targets[arcs].tolist()
            for label, target, score in zip(labels, targets, self._arcs[arcs].tolist()):
                moves.setdefault(label, []).append((target, score))
        return self._known_moves[state]


def improve(reached: Reached, state: int, score: float) -> bool:
    """Notes a score of reaching a state, if it is the best so far, and says whether it is."""
    is_better = score > reached.get(state, -math.inf)
    if is_better:
        reached[state] = score
    return is_better


def _best(reached: Reached, continuations: Sequence[float] | Floats) -> float:
    return float(max((score + continuations[state] for state, score in reached.items()), default=-math.inf))
