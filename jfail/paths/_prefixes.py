"""The best distinct strings of an automaton, each scored by its best path.

A lattice has many paths for one string, so the best paths will not do. This is an A* search over prefixes on the host.
A prefix carries the best score of reaching each state by it, and the exact backward values say what can still follow.
"""

from __future__ import annotations

import functools
import heapq
import itertools
import math
from collections.abc import Hashable

import numpy as np

from jfail._base.arrays import offsets, sort_order
from jfail._base.limits import check_limit
from jfail.automaton import EPSILON, Automaton, fallback_table
from jfail.backward import backward_values
from jfail.scheduling._schedules import Schedule
from jfail.semirings import MaxPlus
from jfail.weights import fields

_Reached = dict[int, float]
_Moves = dict[int, list[tuple[int, float]]]  # For each label, the targets and scores.


def search_strings(fsa: Automaton, schedule: Schedule, count: int) -> list[tuple[float, list[Hashable]]]:
    """Up to `count` (score, labels), best first, for an automaton with `Log` weights."""
    future = np.asarray(backward_values(schedule, fsa.weights.replace(semiring=MaxPlus))).tolist()
    arcs, failures, initial, final = map(np.asarray, fields(fsa.weights))
    order, bounds = sort_order(fsa.sources), offsets(np.bincount(fsa.sources, minlength=fsa.num_states))
    fallback, failure = fallback_table(fsa)

    @functools.cache
    def own_moves(state: int) -> _Moves:
        moves: _Moves = {}
        own = order[bounds[state] : bounds[state + 1]]
        for label, target, score in zip(fsa.labels[own].tolist(), fsa.targets[own].tolist(), arcs[own].tolist()):
            moves.setdefault(label, []).append((target, score))
        return moves

    def relax(reached: _Reached, moves: list[tuple[int, float]], base: float) -> list[int]:
        improved = [(target, base + score) for target, score in moves if base + score > reached.get(target, -math.inf)]
        for target, score in improved:
            reached[target] = max(score, reached.get(target, -math.inf))
        return [target for target, _ in improved]

    def successors(reached: _Reached) -> dict[int, _Reached]:
        pending = [(-score - future[state], state) for state, score in reached.items()]
        heapq.heapify(pending)
        while pending:  # Best first, so that a state is seldom improved twice.
            state = heapq.heappop(pending)[1]
            for target in relax(reached, own_moves(state).get(EPSILON, []), reached[state]):
                heapq.heappush(pending, (-reached[target] - future[target], target))
        result: dict[int, _Reached] = {}
        for state, score in reached.items():
            blocked = {EPSILON}
            while state >= 0:
                for label in sorted(own_moves(state).keys() - blocked):
                    relax(result.setdefault(label, {}), own_moves(state)[label], score)
                blocked.update(own_moves(state))
                state, score = int(fallback[state]), score + (failures[failure[state]] if fallback[state] >= 0 else 0)
        return result

    agenda: list[tuple[float, int, tuple[int, ...], _Reached | float]] = []
    ticket, found, held = itertools.count(), list[tuple[float, list[Hashable]]](), 0

    def push(bound: float, parent: float, prefix: tuple[int, ...], payload: _Reached | float) -> None:
        # Among ties the newest goes first, and rounding must not break a tie, or the search would go breadth first.
        if bound > -math.inf:
            heapq.heappush(
                agenda,
                (-parent if math.isclose(bound, parent, rel_tol=1e-12) else -bound, -next(ticket), prefix, payload),
            )

    push(0.0, 0.0, (), {int(state): float(initial[state]) for state in np.flatnonzero(initial > -np.inf)})
    while agenda and len(found) < count:
        priority, _, prefix, payload = heapq.heappop(agenda)
        if not isinstance(payload, dict):
            found.append((payload, [fsa.symbols[label] for label in prefix]))
            continue
        for label, reached in successors(payload).items():
            held += 1 + len(reached) + len(prefix) // 32  # A label takes far less memory than a state does.
            check_limit("search", held, "The search for the best strings has reached {} states", "Ask for fewer")
            bound = max((score + future[state] for state, score in reached.items()), default=-math.inf)
            push(bound, -priority, (*prefix, label), reached)
        whole = float(max((score + final[state] for state, score in payload.items()), default=-math.inf))
        push(whole, -priority, prefix, whole)
    return found
