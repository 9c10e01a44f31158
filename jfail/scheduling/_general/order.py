"""The greedy compatible order (paper, §6.2), and the Visit and Leave operations that an order leads to."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, where
from jfail._base.limits import check_limit
from jfail.scheduling._levels import cycle_error, find_cycle, graph_from_edges, union_cycle_error
from jfail.scheduling._schedules import LEAVE, NEW, SPLIT, VISIT
from jfail.scheduling._trees import ArcGroups


class Operations(NamedTuple):
    """Columns of operations. Aggregators are numbered as they are made; a state outside any tree has -1.

    Attributes:
        kind: NEW, SPLIT, VISIT or LEAVE.
        state: the state visited or left, or that a new aggregator is for.
        aggregator: the one that is changed or made.
        other: for SPLIT the aggregator copied; for LEAVE the operation undone.
    """

    kind: Ints
    state: Ints
    aggregator: Ints
    other: Ints


def greedy_order(groups: ArcGroups) -> list[int]:
    """A reverse topological order of arcs and failure arcs that prefers *cheap* states: those that need one Visit.

    Each tree has a current state, and its unenumerated failure parents are cheap. A new root is opened only when no
    other cheap state is ready, which keeps few aggregators alive.
    """
    fsa, count = groups.fsa, groups.fsa.num_states
    graph = graph_from_edges(np.r_[fsa.sources, fsa.failure_sources], np.r_[fsa.targets, fsa.fallbacks], count)
    graph.sum_duplicates()
    reverse = graph.tocsc()
    bounds, readers = reverse.indptr.tolist(), memoryview(reverse.indices)
    waiting, fallback, root = (
        np.diff(graph.indptr).tolist(),
        groups.forest.fallback.tolist(),
        groups.forest.root.tolist(),
    )
    unenumerated = np.bincount(fsa.fallbacks, minlength=count).tolist()  # Failure parents.
    ready: dict[int, list[int]] = {}  # A state's failure parents that are ready.
    current, below = list(range(count)), list(fallback)
    roots, cheap, expensive = where(np.diff(graph.indptr) == 0).tolist()[::-1], list[int](), list[int]()
    order, done = list[int](), [False] * count

    while cheap or roots or expensive:
        if cheap:  # It holds trees whose current state may have a ready parent.
            parents = ready.get(current[cheap[-1]])
            if not parents:
                cheap.pop()
                continue
            state = parents.pop()
        else:
            state = (roots or expensive).pop()
        if done[state]:
            continue
        done[state] = True
        order.append(state)
        if fallback[state] >= 0:
            unenumerated[fallback[state]] -= 1
        top = state
        while not unenumerated[top] and below[top] >= 0:
            top = below[top]
        if top != state:
            below[state] = top  # A state without unenumerated parents never gains one, so it can be skipped.
        current[root[state]] = top
        if top in ready:
            cheap.append(root[state])
        for reader in readers[bounds[state] : bounds[state + 1]]:
            waiting[reader] -= 1
            if waiting[reader]:
                continue
            if fallback[reader] < 0:
                roots.append(reader)
                continue
            ready.setdefault(fallback[reader], []).append(reader)
            expensive.append(reader)
            if current[root[reader]] == fallback[reader]:
                cheap.append(root[reader])

    if len(order) < count:
        cycle = find_cycle(graph_from_edges(fsa.sources, fsa.targets, count))
        raise cycle_error(cycle) if cycle else union_cycle_error(find_cycle(graph), "general")
    return order


def is_compatible(groups: ArcGroups, order: list[int]) -> bool:
    """Whether each failure tree is enumerated depth first, so that no state is visited twice."""
    forest, states = groups.forest, np.array(order, np.int32)
    states = states[np.argsort(forest.root[states], kind="stable")]
    start, end = forest.intervals
    fallback, before = forest.fallback[states[1:]], start[states[:-1]]
    return bool(((fallback < 0) | ((start[fallback] <= before) & (before < end[fallback]))).all())


def operations(groups: ArcGroups, order: list[int], splits: Callable[[int], bool]) -> Operations:
    """Algorithm 6. `splits(q)` is asked at each Visit of a state with a fallback: copy the aggregator first?"""
    fallback = groups.forest.fallback.tolist()
    is_fallback = (np.bincount(groups.fsa.fallbacks, minlength=len(fallback)) > 0).tolist()
    holder = [-1] * len(fallback)  # The aggregator that has visited a state and not left it.
    stacks: list[list[tuple[int, int]]] = []  # For each aggregator, those states and their Visits.
    rows: list[int] = []
    checkpoint = 0
    for state in order:
        if fallback[state] < 0 and not is_fallback[state]:
            rows += (VISIT, state, -1, -1)
            continue
        path, base = [state], fallback[state]
        while base >= 0 and holder[base] < 0:
            path.append(base)
            base = fallback[base]
        aggregator = holder[base] if base >= 0 else -1
        while base >= 0 and stacks[aggregator][-1][0] != base:
            left, visit = stacks[aggregator].pop()
            holder[left] = -1
            rows += (LEAVE, left, aggregator, visit)
        for visited in reversed(path):
            if aggregator < 0 or splits(visited):
                rows += (NEW if aggregator < 0 else SPLIT, visited, len(stacks), aggregator)
                aggregator = len(stacks)
                stacks.append([])
            holder[visited] = aggregator
            stacks[aggregator].append((visited, len(rows) // 4))
            rows += (VISIT, visited, aggregator, -1)
        if len(rows) > checkpoint:
            checkpoint = len(rows) + 4096
            check_limit("schedule", len(rows) // 4, "The schedule needs at least {} operations", 'Use split="dynamic"')
    return Operations(*np.array(rows, np.int32).reshape(-1, 4).T)
