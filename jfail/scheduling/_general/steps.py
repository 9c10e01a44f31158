"""Cuts the general algorithm's operations into the steps of the scan."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._aggregators.rebuild import FAMILY
from jfail._base.arrays import Flags, Ints
from jfail._base.loops import inner, loop
from jfail.scheduling._general.long_sums import (
    NUM_STEPS,
    Table,
    add_product,
    close_sum,
    new_step,
    new_sums,
    open_sum,
    part_for,
    slot_to_read,
)
from jfail.scheduling._general.memory import Placement
from jfail.scheduling._general.order import Operations
from jfail.scheduling._general.splitting import AggregatorCosts
from jfail.scheduling._schedules import MOST_READS, ONE, ZERO, Layout, OperationKind, StepKind
from jfail.scheduling._trees import GroupedArcs, size_of


class Plan(NamedTuple):
    """One automaton's operations.

    Attributes:
        groups: its arcs, by state and label.
        targets: [arcs].
        costs: the keys, and the size of each state's aggregator.
        is_read_only: [states] whether a Visit only reads its aggregator. Nothing falls back to such a state.
        operations: the operations in order.
        placement: where the aggregators and their undo stacks lie.
    """

    groups: GroupedArcs
    targets: Ints
    costs: AggregatorCosts
    is_read_only: Flags
    operations: Operations
    placement: Placement


class Memory(NamedTuple):
    """Where the inputs lie and where the aggregators' nodes begin, with the numbers of the `AggregatorKind`."""

    layout: Layout
    first_slot: int
    node_width: int
    nodes_per_update: int
    nodes_per_copy: int


def write_steps(table: Table, plan: Plan, memory: Memory, most_steps: int) -> None:
    """Writes each operation's steps in turn. It stops soon after `most_steps`."""
    num_states = len(plan.groups.forest.order)
    # The values that steps read are each β(q), and then each β(q, a) that is a sum of several arcs.
    readers = np.zeros((num_states + len(plan.groups.state), 3), np.int32)
    _write_steps(plan, table, memory, most_steps, readers, *np.zeros((2, num_states), np.bool_))


@loop(work=lambda plan, *_: 3 * size_of(plan.groups) + 3 * len(plan.operations.kind))
def _write_steps(
    plan: Plan, table: Table, memory: Memory, most_steps: int, readers: Ints, is_visited: Flags, has_own_copy: Flags
) -> None:
    groups, costs, operations, layout = plan.groups, plan.costs, plan.operations, memory.layout
    forest, num_states = groups.forest, len(groups.forest.order)
    for target in plan.targets:
        readers[target, 2] += 1
    for state in range(num_states):
        readers[state, 0] = readers[state, 1] = layout.final + state
        readers[state, 2] = MOST_READS if readers[state, 2] > MOST_READS else 0

    for operation in range(len(operations.kind)):
        if table.counts[NUM_STEPS] > most_steps:
            return
        kind, state = operations.kind[operation], operations.state[operation]
        first, end = groups.state_bounds[state], groups.state_bounds[state + 1]
        is_in_tree, out = operations.aggregator[operation] >= 0, ZERO

        if kind == OperationKind.VISIT and not is_visited[state]:
            is_visited[state], out = True, layout.final + state
            low, high = groups.epsilon_bounds[state], groups.epsilon_bounds[state + 1]
            _add_arcs(table, readers, layout.arcs, plan.targets, groups.epsilons[low:high], out)
            if not is_in_tree:
                low, high = groups.bounds[first], groups.bounds[end]
                _add_arcs(table, readers, layout.arcs, plan.targets, groups.arcs[low:high], out)
                continue
            for group in range(first, end):
                low, high = groups.bounds[group], groups.bounds[group + 1]
                if high - low > 1:  # Its sum is kept, so a second Visit is no dearer.
                    total = readers[num_states + group, 0] = readers[num_states + group, 1] = new_sums(table, 1)
                    _add_arcs(table, readers, layout.arcs, plan.targets, groups.arcs[low:high], total)

        tree = memory.first_slot + memory.node_width * plan.placement.first_node[operations.aggregator[operation]]
        height, failure = costs.height[state], ONE if forest.arc[state] < 0 else layout.failures + forest.arc[state]
        if kind == OperationKind.NEW:
            has_own_copy[state] = True
            _copy(table, memory, tree, memory.first_slot, 0, costs.num_nodes[state])
            continue
        if kind == OperationKind.SPLIT:
            has_own_copy[state] = True
            original = memory.first_slot + memory.node_width * plan.placement.first_node[operations.other[operation]]
            if costs.rebuilds[state]:
                for level in range(height - 1):
                    _rebuild_level(table, memory, StepKind.PUSH_DOWN, level, tree, original, failure, ZERO)
            else:
                _copy(table, memory, tree, original, 1, costs.num_nodes[state])
            continue
        if kind == OperationKind.LEAVE and plan.is_read_only[state]:
            continue

        # A Visit has a step for each label, and a Leave has the same in reverse. A state without labels sets a spare
        # key to zero, in order to apply its failure weight.
        count, stack_node = costs.num_updates[state], plan.placement.stack_node[operation]
        is_rebuilt = has_own_copy[state] and costs.rebuilds[state]
        parts = open_sum(table, count, out) if plan.is_read_only[state] else out
        for turn in range(count):
            index = count - 1 - turn if kind == OperationKind.LEAVE else turn
            group, weight, target = first + index, ZERO, ZERO
            if first < end and kind == OperationKind.VISIT:
                arc = groups.arcs[groups.bounds[group]]
                is_sum = groups.bounds[group + 1] - groups.bounds[group] > 1
                weight = ONE if is_sum else layout.arcs + arc
                target = slot_to_read(table, readers, num_states + group if is_sum else plan.targets[arc])
            key = costs.keys[group] if first < end else costs.num_keys[forest.root[state]]
            step = new_step(table, StepKind.LEAVE if kind == OperationKind.LEAVE else StepKind.VISIT)
            step["weight"], step["target"], step["multiplier"] = weight, target, failure if index == 0 else ONE
            step["aggregator"], step["height"], step["key"], step["depth"] = tree, height, key, forest.depth[state]

            if plan.is_read_only[state]:
                before = costs.keys[group - 1] if index > 0 else -1
                after = costs.keys[group + 1] if index < count - 1 else -1
                step["kind"], step["multiplier"], step["out"] = (
                    StepKind.READ_ONLY_VISIT,
                    failure,
                    part_for(parts, index),
                )
                step["wanted_levels"] = key & _below_fork(key, before, height) | ~key & _below_fork(key, after, height)
            elif is_rebuilt:
                parent, side = divmod((1 << height) + key, 2)
                step["kind"], step["out"] = StepKind.SET_LEAF, tree + (parent - 1) * memory.node_width + 2 * side + 1
            else:
                step["out"] = out if index == count - 1 else ZERO
                if first < end and groups.overridden[group] >= 0:
                    step["last_set_at"] = forest.depth[groups.state[groups.overridden[group]]]
                if stack_node >= 0:
                    step["saved"] = memory.first_slot + memory.node_width * (
                        stack_node + index * memory.nodes_per_update
                    )
        close_sum(table, parts, count, out)
        if is_rebuilt:
            for level in range(height - 2, -1, -1):
                _rebuild_level(table, memory, StepKind.SUM_UP, level, tree, ZERO, ONE, out)


@inner
def _add_arcs(table: Table, readers: Ints, first_weight: int, targets: Ints, arcs: Ints, total: int) -> None:
    """Adds w ⊗ β(target) of each arc to a slot, as the plain backward algorithm does."""
    parts = open_sum(table, len(arcs), total)
    for term in range(len(arcs)):
        target = slot_to_read(table, readers, targets[arcs[term]])
        add_product(table, first_weight + arcs[term], target, part_for(parts, term))
    close_sum(table, parts, len(arcs), total)


@inner
def _copy(table: Table, memory: Memory, tree: int, original: int, stride: int, num_nodes: int) -> None:
    """Copies a few nodes in each step. A new aggregator has a `stride` of 0, and copies the first, empty nodes."""
    for done in range(0, num_nodes, memory.nodes_per_copy):
        step = new_step(table, StepKind.COPY)
        step["aggregator"], step["original"] = (
            tree + done * memory.node_width,
            original + stride * done * memory.node_width,
        )
        step["num_copied"] = min(memory.nodes_per_copy, num_nodes - done)


@inner
def _rebuild_level(
    table: Table, memory: Memory, kind: int, level: int, tree: int, original: int, multiplier: int, out: int
) -> None:
    """Takes one level of a pass down or up the tree. Only the root takes the multiplier, and adds its sum to `out`."""
    parents_per_step = memory.nodes_per_update // FAMILY
    for done in range(0, 1 << level, parents_per_step):
        step = new_step(table, kind)
        step["aggregator"], step["original"] = tree, original
        step["first_parent"], step["num_parents"] = (1 << level) - 1 + done, min(parents_per_step, (1 << level) - done)
        step["multiplier"], step["out"] = (ONE, ZERO) if level else (multiplier, out)


@inner
def _below_fork(key: int, neighbour: int, height: int) -> int:
    """Returns a bit for each level below where the paths to two keys part, or for all if the neighbour is -1.

    The steps of a read-only Visit sum the largest subtrees that hold none of the state's keys, which come in ascending
    order. So a key takes those on the left of its path up to where the previous key's parts from it, and likewise on
    the right.
    """
    while neighbour >= 0 and (key ^ neighbour) >> height == 0:
        height -= 1
    return (1 << height) - 1
