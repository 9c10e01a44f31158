"""The greedy compatible order (paper, §6.2), and the Visit and Leave operations that an order leads to.

The *failure parents* of a state are the states that fall back to it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Flags, Ints, where
from jfail._base.limits import check_limit
from jfail.scheduling._levels import cycle_error, find_cycle, graph_from_edges, union_cycle_error
from jfail.scheduling._schedules import OperationKind
from jfail.scheduling._trees import ArcGroups


class Operations(NamedTuple):
    """Columns of operations. Aggregators are numbered as they are made; a state outside any failure tree has -1.

    Attributes:
        kind: an `OperationKind`.
        state: the state that is visited or left, or that a new aggregator is for.
        aggregator: the one that is changed or made.
        other: for SPLIT the aggregator that is copied; for LEAVE the operation that is undone.
    """

    kind: Ints
    state: Ints
    aggregator: Ints
    other: Ints

    @property
    def makes_aggregator(self) -> Flags:
        return (self.kind == OperationKind.NEW) | (self.kind == OperationKind.SPLIT)


def operations_for(groups: ArcGroups, order: list[int], splits: Callable[[int], bool]) -> Operations:
    """Runs the outer loop of the paper's Algorithm 6, and lists the operations in place of doing them.

    `splits(q)` is asked at each Visit of a state with a fallback, and says whether to copy the aggregator first.
    """
    fallback = groups.forest.fallback.tolist()
    is_fallback = groups.forest.is_fallback.tolist()
    aggregator_of = [-1] * len(fallback)  # The aggregator that has visited a state and not left it.
    visited: list[list[tuple[int, int]]] = []  # For each aggregator, a stack of those states, each with its Visit.
    table: list[int] = []  # Four numbers for each operation.
    next_check = 0
    for state in order:
        if fallback[state] < 0 and not is_fallback[state]:
            table += (OperationKind.VISIT, state, -1, -1)
            continue

        # Follow failure arcs to the nearest state that is still in an aggregator.
        path, nearest = [state], fallback[state]
        while nearest >= 0 and aggregator_of[nearest] < 0:
            path.append(nearest)
            nearest = fallback[nearest]
        aggregator = aggregator_of[nearest] if nearest >= 0 else -1

        # Leave whatever that aggregator has visited since.
        while nearest >= 0 and visited[aggregator][-1][0] != nearest:
            left, its_visit = visited[aggregator].pop()
            aggregator_of[left] = -1
            table += (OperationKind.LEAVE, left, aggregator, its_visit)

        # Visit the states on the way back.
        for on_path in reversed(path):
            if aggregator < 0 or splits(on_path):
                kind = OperationKind.NEW if aggregator < 0 else OperationKind.SPLIT
                table += (kind, on_path, len(visited), aggregator)
                aggregator = len(visited)
                visited.append([])
            aggregator_of[on_path] = aggregator
            visited[aggregator].append((on_path, len(table) // 4))
            table += (OperationKind.VISIT, on_path, aggregator, -1)

        if len(table) > next_check:
            next_check = len(table) + 4096
            check_limit("schedule", len(table) // 4, "The schedule needs at least {} operations", 'Use split="dynamic"')
    return Operations(*np.array(table, np.int32).reshape(-1, 4).T)


def greedy_order(groups: ArcGroups) -> list[int]:
    """Finds a reverse topological order of arcs and failure arcs that prefers *cheap* states, which need one Visit.

    A state is *ready* once all its successors are in the order. Each failure tree has a current state, and that state's
    ready failure parents are cheap. A new tree is begun only when no cheap state is ready, which keeps few aggregators
    alive, and an expensive state is taken only when nothing else is.
    """
    fsa, num_states = groups.fsa, groups.fsa.num_states
    graph = graph_from_edges(np.r_[fsa.sources, fsa.failure_sources], np.r_[fsa.targets, fsa.fallbacks], num_states)
    graph.sum_duplicates()
    reverse = graph.tocsc()
    bounds, predecessors = reverse.indptr.tolist(), memoryview(reverse.indices)
    fallback, root = groups.forest.fallback.tolist(), groups.forest.root.tolist()

    successors_to_come = np.diff(graph.indptr).tolist()
    parents_to_come = np.bincount(fsa.fallbacks, minlength=num_states).tolist()
    ready_parents: dict[int, list[int]] = {}
    current = list(range(num_states))  # By the root of the tree.
    shortcut = list(fallback)  # Leads towards the root, past states that have no parents to come.

    trees_to_try: list[int] = []  # The roots of those whose current state may have a ready parent.
    ready_roots = where(np.diff(graph.indptr) == 0).tolist()[::-1]
    ready_others: list[int] = []
    order: list[int] = []
    is_done = [False] * num_states

    while trees_to_try or ready_roots or ready_others:
        if trees_to_try:
            cheap = ready_parents.get(current[trees_to_try[-1]])
            if not cheap:
                trees_to_try.pop()
                continue
            state = cheap.pop()
        else:
            state = (ready_roots or ready_others).pop()
        if is_done[state]:
            continue
        is_done[state] = True
        order.append(state)

        # The tree's current state is now the nearest one, from this state to the root, that has parents to come.
        if fallback[state] >= 0:
            parents_to_come[fallback[state]] -= 1
        nearest = state
        while not parents_to_come[nearest] and shortcut[nearest] >= 0:
            nearest = shortcut[nearest]
        if nearest != state:
            shortcut[state] = nearest
        current[root[state]] = nearest
        if nearest in ready_parents:
            trees_to_try.append(root[state])

        for predecessor in predecessors[bounds[state] : bounds[state + 1]]:
            successors_to_come[predecessor] -= 1
            if successors_to_come[predecessor]:
                continue
            if fallback[predecessor] < 0:
                ready_roots.append(predecessor)
                continue
            ready_parents.setdefault(fallback[predecessor], []).append(predecessor)
            ready_others.append(predecessor)
            if current[root[predecessor]] == fallback[predecessor]:
                trees_to_try.append(root[predecessor])

    if len(order) < num_states:
        cycle = find_cycle(graph_from_edges(fsa.sources, fsa.targets, num_states))
        raise cycle_error(cycle) if cycle else union_cycle_error(find_cycle(graph), "general")
    return order


def is_compatible(groups: ArcGroups, order: list[int]) -> bool:
    """Says whether the order goes through each failure tree depth first, so that no state is visited twice."""
    forest, states = groups.forest, np.array(order, np.int32)
    states = states[np.argsort(forest.root[states], kind="stable")]
    start, end = forest.intervals
    # Each state's fallback must lie on the way from the state before it to the root.
    fallback, previous = forest.fallback[states[1:]], start[states[:-1]]
    return bool(((fallback < 0) | ((start[fallback] <= previous) & (previous < end[fallback]))).all())
