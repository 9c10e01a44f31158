"""The greedy compatible order (paper, §6.2), and the Visit and Leave operations that an order leads to."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints
from jfail._base.loops import inner, loop, with_room
from jfail.automaton import Automaton
from jfail.scheduling._graphs import group_by
from jfail.scheduling._schedules import OperationKind
from jfail.scheduling._trees import Forest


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


def operations_for(forest: Forest, order: Ints, credit: Ints, cost: Ints) -> Operations:
    """Runs the outer loop of the paper's Algorithm 6, and lists the operations in place of doing them.

    Each Visit of a state takes its `cost` off its `credit`. If that is not enough, the aggregator is copied first.
    """
    table = with_room(
        lambda room: _operations(forest, order, credit.astype(np.int64), cost, room),
        4 * len(order) + 1,
        "schedule",
        "The schedule needs at least {} operations",
        'Use split="dynamic"',
    )
    return Operations(*table.T.copy())


@loop(work=lambda forest, order, credit, cost, room: room // 2)
def _operations(forest: Forest, order: Ints, credit: Ints, cost: Ints, room: int) -> tuple[int, Ints]:
    fallback, num_states = forest.fallback, len(order)
    aggregator_of = np.full(num_states, -1, np.int32)  # The aggregator that has visited a state and not left it,
    visit_of = np.empty(num_states, np.int32)  # and by which operation.
    stands_at = np.empty(num_states, np.int32)  # For each aggregator, the last of those states.
    path, table = np.empty(num_states, np.int32), np.empty((room, 4), np.int32)
    count = num_aggregators = 0
    for state in order:
        if count > room:
            break
        if fallback[state] < 0 and forest.parent_bounds[state] == forest.parent_bounds[state + 1]:
            count = _add(table, count, OperationKind.VISIT, state, -1, -1)
            continue

        # Follow failure arcs to the nearest state that is still in an aggregator.
        path[0], length, nearest = state, 1, fallback[state]
        while nearest >= 0 and aggregator_of[nearest] < 0:
            path[length], length, nearest = nearest, length + 1, fallback[nearest]
        aggregator = aggregator_of[nearest] if nearest >= 0 else -1

        # Leave whatever that aggregator has visited since.
        while nearest >= 0 and stands_at[aggregator] != nearest:
            left = stands_at[aggregator]
            aggregator_of[left], stands_at[aggregator] = -1, fallback[left]
            count = _add(table, count, OperationKind.LEAVE, left, aggregator, visit_of[left])

        # Visit the states on the way back.
        for index in range(length - 1, -1, -1):
            visited = path[index]
            credit[visited] -= cost[visited]
            if aggregator < 0 or credit[visited] < 0:
                kind = OperationKind.NEW if aggregator < 0 else OperationKind.SPLIT
                count = _add(table, count, kind, visited, num_aggregators, aggregator)
                aggregator, num_aggregators = num_aggregators, num_aggregators + 1
            aggregator_of[visited], visit_of[visited], stands_at[aggregator] = aggregator, count, visited
            count = _add(table, count, OperationKind.VISIT, visited, aggregator, -1)
    return count, table[:count]


@inner
def _add(table: Ints, count: int, kind: int, state: int, aggregator: int, other: int) -> int:
    if count < len(table):
        table[count, 0], table[count, 1], table[count, 2], table[count, 3] = kind, state, aggregator, other
    return count + 1


def greedy_order(fsa: Automaton, forest: Forest) -> Ints | None:
    """Finds a reverse topological order of arcs and failure arcs, or None if they have a cycle.

    It prefers *cheap* states, which need one Visit. A state is *ready* once all its successors are in the order. Each
    failure tree has a current state, and that state's ready parents are cheap. A new tree is begun only when no cheap
    state is ready, which keeps few aggregators alive, and an expensive state is taken only when nothing else is.
    """
    order = _greedy_order(forest, np.append(fsa.sources, fsa.failure_sources), np.append(fsa.targets, fsa.fallbacks))
    return order if len(order) == fsa.num_states else None


@loop(work=lambda forest, sources, targets: len(forest.order) + len(sources))
def _greedy_order(forest: Forest, sources: Ints, targets: Ints) -> Ints:
    fallback, root, num_states = forest.fallback, forest.root, len(forest.order)
    bounds, edges_in = group_by(targets, num_states)
    successors_to_come = np.zeros(num_states, np.int32)
    for source in sources:
        successors_to_come[source] += 1
    parents_to_come = np.empty(num_states, np.int32)
    current = np.empty(num_states, np.int32)  # By the root of the tree.
    shortcut = np.empty(num_states, np.int32)  # Leads towards the root, past states that have no parents to come.

    # Each state has a stack of its ready parents, as a linked list. Of the other stacks, entry 0 is the height.
    ready_parent, next_ready = np.full(num_states, -1, np.int32), np.empty(num_states, np.int32)
    ready_roots, ready_others = np.zeros(num_states + 1, np.int32), np.zeros(num_states + 1, np.int32)
    trees_to_try = np.zeros(2 * num_states + 1, np.int32)  # The roots of those that may have a cheap state.
    for state in range(num_states - 1, -1, -1):
        parents_to_come[state] = forest.parent_bounds[state + 1] - forest.parent_bounds[state]
        current[state], shortcut[state] = state, fallback[state]
        if not successors_to_come[state]:
            _push(ready_roots, state)

    order, is_done, count = np.empty(num_states, np.int32), np.zeros(num_states, np.int32), 0
    while trees_to_try[0] or ready_roots[0] or ready_others[0]:
        if trees_to_try[0]:
            tree = _pop(trees_to_try)
            state = ready_parent[current[tree]]
            if state < 0:
                continue
            ready_parent[current[tree]] = next_ready[state]
            _push(trees_to_try, tree)
        else:
            state = _pop(ready_roots) if ready_roots[0] else _pop(ready_others)
        if is_done[state]:
            continue
        is_done[state], order[count] = 1, state
        count += 1

        # The tree's current state is now the nearest one, from this state to the root, that has parents to come.
        if fallback[state] >= 0:
            parents_to_come[fallback[state]] -= 1
        nearest = state
        while not parents_to_come[nearest] and shortcut[nearest] >= 0:
            nearest = shortcut[nearest]
        if nearest != state:
            shortcut[state] = nearest
        current[root[state]] = nearest
        if ready_parent[nearest] >= 0:
            _push(trees_to_try, root[state])

        for edge in edges_in[bounds[state] : bounds[state + 1]]:
            predecessor = sources[edge]
            successors_to_come[predecessor] -= 1
            if successors_to_come[predecessor]:
                continue
            if fallback[predecessor] < 0:
                _push(ready_roots, predecessor)
                continue
            next_ready[predecessor], ready_parent[fallback[predecessor]] = (
                ready_parent[fallback[predecessor]],
                predecessor,
            )
            _push(ready_others, predecessor)
            if current[root[predecessor]] == fallback[predecessor]:
                _push(trees_to_try, root[predecessor])
    return order[:count]


@inner
def _push(stack: Ints, state: int) -> None:
    stack[0] += 1
    stack[stack[0]] = state


@inner
def _pop(stack: Ints) -> int:
    stack[0] -= 1
    return stack[stack[0] + 1]


@loop(work=lambda forest, order: len(order))
def is_compatible(forest: Forest, order: Ints) -> bool:
    """Says whether the order goes through each failure tree depth first, so that no state is visited twice."""
    stands_at = np.full(len(order), -1, np.int32)  # By the root of the tree.
    for state in order:
        nearest = stands_at[forest.root[state]]
        while nearest >= 0 and nearest != forest.fallback[state]:
            nearest = forest.fallback[nearest]
        if nearest != forest.fallback[state]:
            return False
        stands_at[forest.root[state]] = state
    return True
