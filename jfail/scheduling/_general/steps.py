"""Cuts the general algorithm's operations into the steps of the scan, for all operations of a kind at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jfail._aggregators.interface import LEAST_HEIGHT, AggregatorKind
from jfail._aggregators.rebuild import PassDown
from jfail._aggregators.ring import SubtractionAggregator
from jfail._base.arrays import Flags, Ints, bit_lengths, offsets, ranges, where
from jfail._base.errors import LimitError
from jfail._base.limits import MAX_INDEX
from jfail.automaton import sizes_of
from jfail.fenwick import FenwickTree
from jfail.scheduling._buckets import bucket, padded_sizes_for
from jfail.scheduling._general.long_sums import most_added_steps, with_short_sums
from jfail.scheduling._general.plan import Plan
from jfail.scheduling._general.splitting import AggregatorCosts
from jfail.scheduling._schedules import ONE, ZERO, Layout, OperationKind, Step, StepKind, Traversal
from jfail.scheduling._trees import ArcGroups


def build_traversals(batch: Sequence[ArcGroups], aggregator_name: str, split: str) -> list[Traversal]:
    """Makes a traversal for each automaton, all of one shape.

    There are O(|E| + Σ_q |Σ(q)| × the Visits of q) steps, and each costs O(log |Σ|) with a Fenwick tree.
    """
    costs = [AggregatorCosts.of(groups, aggregator_name) for groups in batch]
    tallest = max(int(each.height.max(initial=0)) for each in costs)
    height = max(LEAST_HEIGHT, tallest + tallest % 2)  # Rounded up, so that fewer shapes occur.
    # The aggregator that divides runs the steps of the one that subtracts.
    aggregator = FenwickTree(height) if aggregator_name == "fenwick" else SubtractionAggregator(height)
    plans = [Plan.of(groups, each, aggregator, split) for groups, each in zip(batch, costs)]

    spare = [*map(most_added_steps, plans)]
    longest = max(max(plan.length + more, len(plan.operations.kind)) for plan, more in zip(plans, spare))
    padded_sizes, num_steps = padded_sizes_for([sizes_of(groups.fsa) for groups in batch], longest + 1)
    least = min(padded_sizes.states, 2048)  # Again so that fewer shapes occur.
    num_sums = bucket(max(least, *(int(plan.has_sum_slot.sum()) + more for plan, more in zip(plans, spare))))
    num_nodes = bucket(max(least, *(plan.placement.num_nodes + aggregator.nodes_per_update for plan in plans)))

    layout = Layout.of(padded_sizes)
    num_slots = layout.end + num_sums + num_nodes * aggregator.node_width
    num_recorded_slots = num_steps * (4 + 5 * height)  # If a path is followed: see `paths/_recording.py`.
    if max(num_slots, num_recorded_slots) > MAX_INDEX:
        raise LimitError('The schedule needs more memory than 32-bit indices reach. Use algorithm="wavefront".')

    def traversal_of(plan: Plan) -> Traversal:
        table = _StepWriter(plan, aggregator, layout, num_sums, num_steps).write_all()
        steps = with_short_sums(table[: plan.length], layout.end + int(plan.has_sum_slot.sum()))
        table[: len(steps)] = steps
        return Traversal(
            steps=table,
            length=np.array(len(steps), np.int32),
            trace=plan.trace(num_steps),
            padded_sizes=padded_sizes,
            aggregator=aggregator_name,
            height=height,
            num_sums=num_sums,
            num_nodes=num_nodes,
        )

    return [*map(traversal_of, plans)]


class _Steps(NamedTuple):
    """Some steps, as columns: each one's operation, its row in the table, and its place within the operation."""

    operation: Ints
    row: Ints
    place: Ints

    @classmethod
    def of(cls, chosen: Flags, first_rows: Ints, counts: Ints) -> _Steps:
        """Lists `counts` steps from `first_rows` on, for each chosen operation. All three are [operations]."""
        operations = where(chosen)
        owner, row = ranges(first_rows[operations], counts[operations])
        return cls(operations[owner], row, row - first_rows[operations][owner])

    def only(self, chosen: Flags) -> _Steps:
        return _Steps(self.operation[chosen], self.row[chosen], self.place[chosen])


class _StepWriter:
    """Fills in one plan's table of steps. Whatever it does not set stays 0, which is the slot ZERO.

    An operation's rows hold, in order: the arcs that it adds up, its updates of single keys, and its copying or
    rebuilding.
    """

    def __init__(self, plan: Plan, aggregator: AggregatorKind, layout: Layout, num_sums: int, num_rows: int) -> None:
        self.plan, self.aggregator, self.layout = plan, aggregator, layout
        self.groups, self.fsa, self.operations = plan.groups, plan.groups.fsa, plan.operations
        self.table = np.zeros((num_rows, len(Step._fields)), np.int32)
        self.columns = Step(*self.table.T)
        self.first_node_slot = layout.end + num_sums
        self.sum_slots = layout.end + offsets(plan.has_sum_slot)[:-1]  # [groups]
        self.first_visits = plan.first_visits

        # These are all [operations].
        self.num_adds = np.zeros(len(self.operations.kind), np.int32)
        self.num_adds[self.first_visits] = np.bincount(self.fsa.sources[plan.added_arcs], minlength=self.fsa.num_states)
        num_updates = np.where(plan.is_rebuild, plan.costs.num_updates[self.operations.state], plan.num_steps)
        self.num_updates = np.where(self.operations.makes_aggregator, 0, num_updates)
        self.first_rows = offsets(self.num_adds + plan.num_steps)[:-1]

    def write_all(self) -> Ints:
        """Returns the [steps, fields of Step] table."""
        self._write_added_arcs()
        self._write_copies()
        updates = _Steps.of(~self.operations.makes_aggregator, self.first_rows + self.num_adds, self.num_updates)
        self._write_updates(updates)
        # Two kinds of Visit take their operands as any other does, and then differ.
        self._make_read_only(updates.only(self.plan.is_read_only[self.operations.state[updates.operation]]))
        if self.plan.is_rebuild.any():
            self._make_leaf_writes(updates.only(self.plan.is_rebuild[updates.operation]))
            self._write_rebuilding_passes()
        return self.table

    def _write_added_arcs(self) -> None:
        fsa, layout, step, arcs = self.fsa, self.layout, self.columns, self.plan.added_arcs
        added_to = layout.final + fsa.sources
        summed_groups = where(self.plan.has_sum_slot)
        owner, parallel_arcs = self.groups.members(summed_groups)
        added_to[parallel_arcs] = self.sum_slots[summed_groups][owner]

        _, row = ranges(self.first_rows[self.first_visits], self.num_adds[self.first_visits])
        step.kind[row] = StepKind.ADD_ARC
        step.weight[row] = layout.arcs + arcs
        step.target[row] = layout.final + fsa.targets[arcs]
        step.out[row] = added_to[arcs]

    def _write_copies(self) -> None:
        plan, operations, step, per_step = self.plan, self.operations, self.columns, self.aggregator.nodes_per_copy
        operation, row, index = _Steps.of(
            operations.makes_aggregator & ~plan.is_rebuild, self.first_rows, plan.num_steps
        )
        first_node, num_done = plan.placement.first_node, index * per_step
        is_split = operations.kind[operation] == OperationKind.SPLIT

        step.kind[row] = StepKind.COPY
        step.aggregator[row] = self._slot(first_node[operations.aggregator[operation]] + num_done)
        # A new aggregator is copied from the empty nodes at the start.
        step.original[row] = self._slot(np.where(is_split, first_node[operations.other[operation]] + num_done, 0))
        step.num_copied[row] = np.minimum(per_step, plan.costs.num_nodes[operations.state[operation]] - num_done)

    def _write_updates(self, updates: _Steps) -> None:
        """Writes a step for each label of a Visit. A Leave has the same steps in reverse."""
        plan, groups, layout, step = self.plan, self.groups, self.layout, self.columns
        operation, row, index = updates
        state, depth = self.operations.state[operation], groups.forest.depth
        is_leave = self.operations.kind[operation] == OperationKind.LEAVE
        last_index = plan.num_steps[operation] - 1
        index = np.where(is_leave, last_index - index, index)

        # A state without labels has the group -1. It sets a spare key to zero, in order to apply its failure weight.
        group = np.where(np.diff(groups.state_bounds)[state] > 0, groups.state_bounds[state] + index, -1)

        def of_group(column: Ints, if_none: int) -> Ints:
            return np.append(column, [if_none])[group]

        keys, num_keys = groups.tree_keys
        first_arc = groups.arcs[groups.bounds[:-1]]
        overridden_depth = np.where(groups.overridden >= 0, depth[groups.state[groups.overridden]], 0)
        stack_node = plan.placement.stack_node[operation]

        step.kind[row] = np.where(is_leave, StepKind.LEAVE, StepKind.VISIT)
        step.aggregator[row] = self._slot(plan.placement.first_node[self.operations.aggregator[operation]])
        step.height[row] = plan.costs.height[state]
        step.key[row] = np.where(group >= 0, of_group(keys, 0), num_keys[groups.forest.root[state]])
        step.depth[row] = depth[state]
        step.last_set_at[row] = of_group(overridden_depth, 0)
        step.weight[row] = of_group(np.where(plan.has_sum_slot, ONE, layout.arcs + first_arc), ZERO)
        targets = np.where(plan.has_sum_slot, self.sum_slots, layout.final + self.fsa.targets[first_arc])
        step.target[row] = of_group(targets, ZERO)
        step.multiplier[row] = np.where((index == 0) & (depth[state] > 0), self._failure_slot(state), ONE)
        step.out[row] = np.where(index == last_index, self._result_slot(operation), ZERO)
        saved = self._slot(stack_node + index * self.aggregator.nodes_per_update)
        step.saved[row] = np.where(stack_node >= 0, saved, ZERO)

    def _make_read_only(self, updates: _Steps) -> None:
        step, (operation, row, index) = self.columns, updates
        state = self.operations.state[operation]
        is_first, is_last = index == 0, index == self.plan.num_steps[operation] - 1
        step.kind[row] = StepKind.READ_ONLY_VISIT
        step.multiplier[row] = self._failure_slot(state)
        step.out[row] = self.layout.final + state
        step.wanted_levels[row] = _wanted_levels(step.key[row], is_first, is_last, step.height[row])

    def _make_leaf_writes(self, updates: _Steps) -> None:
        step, row = self.columns, updates.row
        parent, side = np.divmod((1 << step.height[row]) + step.key[row], 2)
        step.kind[row] = StepKind.SET_LEAF
        step.out[row] = step.aggregator[row] + (parent - 1) * self.aggregator.node_width + 2 * side + 1

    def _write_rebuilding_passes(self) -> None:
        """Writes the pass down the tree for each copy that is rebuilt, and the pass up for its Visit."""
        plan, operations, step = self.plan, self.operations, self.columns
        counts = plan.num_steps - self.num_updates
        operation, row, index = _Steps.of(plan.is_rebuild, self.first_rows + self.num_adds + self.num_updates, counts)
        goes_down = operations.kind[operation] == OperationKind.SPLIT
        index = np.where(goes_down, index, counts[operation] - 1 - index)
        is_root = index == 0
        one_pass, first_slots = PassDown.of(self.aggregator.nodes_per_update), self._slot(plan.placement.first_node)

        step.kind[row] = np.where(goes_down, StepKind.PUSH_DOWN, StepKind.SUM_UP)
        step.aggregator[row] = first_slots[operations.aggregator[operation]]
        step.original[row] = np.where(goes_down, first_slots[operations.other[operation]], ZERO)
        step.first_parent[row] = one_pass.first_parent[index]
        step.num_parents[row] = one_pass.num_parents[index]
        step.multiplier[row] = np.where(goes_down & is_root, self._failure_slot(operations.state[operation]), ONE)
        step.out[row] = np.where(~goes_down & is_root, self._result_slot(operation), ZERO)

    def _slot(self, node: Ints) -> Ints:
        return self.first_node_slot + node * self.aggregator.node_width

    def _failure_slot(self, state: Ints) -> Ints:
        return self.layout.failures + self.groups.forest.arc[state]

    def _result_slot(self, operation: Ints) -> Ints:
        """Finds the state's backward value if the operation is its first Visit, and otherwise gives ZERO."""
        state = self.operations.state[operation]
        return np.where(self.first_visits[state] == operation, self.layout.final + state, ZERO)


def _wanted_levels(keys: Ints, is_first: Flags, is_last: Flags, height: Ints) -> Ints:
    """Chooses the subtrees that the steps of a read-only Visit sum: the largest that hold none of the state's keys.

    Each state's keys come in ascending order. A key takes the subtrees on the left of its path, up to where that parts
    from the path of the previous key, and likewise on the right. Returns a bit for each level that it takes.
    """

    def levels_below_fork(neighbours: Ints, has_none: Flags) -> Ints:
        return (1 << np.where(has_none, height, bit_lengths(keys ^ neighbours) - 1)) - 1

    on_left = keys & levels_below_fork(np.roll(keys, 1), is_first)
    on_right = ~keys & levels_below_fork(np.roll(keys, -1), is_last)
    return on_left | on_right
