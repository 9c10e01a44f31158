"""The best distinct strings of an automaton, each scored by its best path.

A lattice has many paths for one string, so the best paths will not do. This is an A* search over prefixes on the host.
A prefix carries the best score of reaching each state by it, and the exact backward values say what can still follow.
So the best string after each prefix is known, and once enough of those are, any path that falls below them is dropped.
"""

from __future__ import annotations

import collections
import heapq
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jfail._base.arrays import offsets, sort_order
from jfail._base.limits import check_limit
from jfail.automaton import EPSILON, Automaton, fallback_table, host_weights
from jfail.backward import backward_values
from jfail.scheduling import Schedule
from jfail.semirings import MaxPlus
from jfail.weights import Weights, fields

Reached = dict[int, float]
"""The best score of reaching each state by one prefix."""

_ROUNDING = 1e-9  # Of the largest backward value.


def search_strings(fsa: Automaton, schedule: Schedule, count: int) -> list[tuple[float, list[Hashable]]]:
    """Finds up to `count` (score, labels), best first, for an automaton with `Log` weights."""
    graph, agenda = _Graph(fsa, schedule), _Agenda()
    found, num_held = list[tuple[float, list[Hashable]]](), 0
    agenda.push(_Item(bound=0.0, prefix=(), reached=graph.initial), parent_bound=0.0)
    known_scores = list[float]()  # A heap of up to `count`, which belong to different strings.
    while agenda and len(found) < count:
        priority, item = agenda.pop()
        if item.reached is None:
            found.append((item.bound, [fsa.symbols[label] for label in item.prefix]))
            continue
        floor = known_scores[0] - graph.rounding if len(known_scores) == count else -math.inf
        graph.take_epsilons(item.reached, floor)
        children = [
            _Item(_best(reached, graph.backward), (*item.prefix, label), reached)
            for label, reached in sorted(graph.successors(item.reached, floor).items())
        ]
        # A label takes far less memory than a state does.
        num_held += sum(1 + len(child.reached or ()) + len(item.prefix) // 32 for child in children)
        check_limit("search", num_held, "The search for the best strings has reached {} states", "Ask for fewer")
        children.append(_Item(_best(item.reached, graph.final), item.prefix, reached=None))
        children = [child for child in children if child.bound >= floor]
        for child in children:
            agenda.push(child, priority)
        for score in sorted(child.bound for child in children)[:-1]:  # The best one is this item's own string.
            (heapq.heappush if len(known_scores) < count else heapq.heappushpop)(known_scores, score)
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


class _Moves(NamedTuple):
    """A state's arcs as (the best score of a path that starts with it, label, target, its own score), best first."""

    epsilons: list[tuple[float, int, int, float]]
    others: list[tuple[float, int, int, float]]


class _Graph:
    """An automaton on the host, with its `MaxPlus` backward values. Its methods skip paths that end below `floor`."""

    def __init__(self, fsa: Automaton, schedule: Schedule) -> None:
        arcs, self._failures, initial, final = (np.asarray(x, float) for x in fields(host_weights(fsa)))
        with jax.enable_x64():  # In float32, the strings of a long lattice would be too close to rank.
            backward = np.asarray(backward_values(schedule, Weights(arcs, self._failures, initial, final, MaxPlus)))
        self.initial = {int(state): float(initial[state]) for state in np.flatnonzero(initial > -np.inf)}
        self.final, self.backward = final.tolist(), backward.tolist()
        self.rounding = _ROUNDING * max(np.abs(x[np.isfinite(x)]).max(initial=0) for x in (backward, initial))
        self._columns = arcs + backward[fsa.targets], fsa.labels, fsa.targets, arcs
        self._by_source = sort_order(fsa.sources)
        self._bounds = offsets(np.bincount(fsa.sources, minlength=fsa.num_states))
        self._fallback, self._failure = (x.tolist() for x in fallback_table(fsa))
        self._known_moves = dict[int, _Moves]()

    def take_epsilons(self, reached: Reached, floor: float) -> None:
        """Adds the states that epsilons lead to. It goes best first, so that a state is seldom improved twice."""
        pending = [(-score - self.backward[state], state) for state, score in reached.items()]
        heapq.heapify(pending)
        while pending:
            score = reached[state := heapq.heappop(pending)[1]]
            for ahead, _, target, arc_score in self._own_moves(state).epsilons:
                if score + ahead < floor:
                    break
                if improve(reached, target, score + arc_score):
                    heapq.heappush(pending, (-score - ahead, target))

    def successors(self, reached: Reached, floor: float) -> dict[int, Reached]:
        """Finds what each next label reaches, by the states' own arcs or else by those of their fallbacks."""
        result = collections.defaultdict[int, Reached](dict)
        for state, score in reached.items():
            overridden = set[int]()
            while True:
                moves = self._own_moves(state).others
                for ahead, label, target, arc_score in moves:
                    if score + ahead < floor:
                        break
                    if label not in overridden:
                        improve(result[label], target, score + arc_score)
                if self._fallback[state] < 0:
                    break
                overridden.update(move[1] for move in moves)
                state, score = self._fallback[state], score + float(self._failures[self._failure[state]])
        return result

    def _own_moves(self, state: int) -> _Moves:
        if state not in self._known_moves:
            arcs = self._by_source[self._bounds[state] : self._bounds[state + 1]]
            moves = sorted(zip(*(column[arcs].tolist() for column in self._columns)), reverse=True)
            self._known_moves[state] = _Moves(
                [x for x in moves if x[1] == EPSILON], [x for x in moves if x[1] != EPSILON]
            )
        return self._known_moves[state]


def improve(reached: Reached, state: int, score: float) -> bool:
    """Notes a score of reaching a state, if it is the best so far, and says whether it is."""
    is_better = score > reached.get(state, -math.inf)
    if is_better:
        reached[state] = score
    return is_better


def _best(reached: Reached, continuations: Sequence[float]) -> float:
    return max([score + continuations[state] for state, score in reached.items()], default=-math.inf)
