"""Plans the general algorithm for one automaton: its operations, how many steps each takes, and their memory."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from jfail._aggregators.interface import AggregatorKind
from jfail._aggregators.rebuild import PassDown
from jfail._base.arrays import Flags, Ints, sort_order, where
from jfail._base.limits import check_limit
from jfail.automaton import EPSILON
from jfail.fenwick import FenwickTree
from jfail.scheduling._general.memory import Placement, place_aggregators
from jfail.scheduling._general.order import Operations, greedy_order, operations_for
from jfail.scheduling._general.splitting import AggregatorCosts, dynamic_rule, static_split
from jfail.scheduling._schedules import OperationKind
from jfail.scheduling._trees import ArcGroups


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """One automaton's operations.

    Attributes:
        groups: its arcs, by state and label.
        costs: the size of each state's aggregator.
        operations: the operations in order.
        is_read_only: [states] whether a Visit only reads its aggregator. Nothing falls back to such a state.
        is_rebuild: [operations] whether it is a Visit that rebuilds its aggregator, or the copy made for one.
        num_steps: [operations] how many steps each takes, without those for `added_arcs`.
        added_arcs: the arcs that are added up before their state's first Visit, in the order of those states.
        placement: where the aggregators and their undo stacks lie.
    """

    groups: ArcGroups
    costs: AggregatorCosts
    operations: Operations
    is_read_only: Flags
    is_rebuild: Flags
    num_steps: Ints
    added_arcs: Ints
    placement: Placement

    @classmethod
    def of(cls, groups: ArcGroups, costs: AggregatorCosts, aggregator: AggregatorKind, split: str) -> Plan:
        fsa = groups.fsa
        is_in_tree = costs.num_nodes > 0
        is_read_only = is_in_tree & ~groups.forest.is_fallback & isinstance(aggregator, FenwickTree)

        may_split, wants_split = (~is_read_only).tolist(), _split_rule(groups, costs, split)
        operations = operations_for(groups, greedy_order(groups), lambda state: may_split[state] and wants_split(state))
        kind, state = operations.kind, operations.state

        # A copy takes a step for every few nodes, and a Visit or a Leave takes one for each label. A read-only
        # Visit changes nothing, so its Leave takes none.
        copying_steps = -(-costs.num_nodes[state] // aggregator.nodes_per_copy)
        num_steps = np.where(operations.makes_aggregator, copying_steps, costs.num_updates[state])
        num_steps[(kind == OperationKind.LEAVE) & is_read_only[state]] = 0
        follows_copy = np.roll(operations.makes_aggregator, 1)
        is_rebuild = costs.rebuilds[state] & ((kind == OperationKind.SPLIT) | follows_copy)
        if is_rebuild.any():  # The copy is a pass down the tree. The Visit sets its leaves, and makes a pass up.
            one_pass = PassDown.of(aggregator.nodes_per_update).num_steps[costs.height[state[is_rebuild]]]
            num_steps[is_rebuild] = one_pass + num_steps[is_rebuild] * (kind[is_rebuild] == OperationKind.VISIT)
        check_limit("schedule", int(num_steps.sum()) + fsa.num_arcs, "The schedule needs {} operations")

        is_parallel = np.zeros(fsa.num_arcs, bool)
        is_parallel[groups.arcs] = np.repeat(groups.sizes > 1, groups.sizes)
        added_arcs = where(is_parallel | (fsa.labels == EPSILON) | ~is_in_tree[fsa.sources])
        added_arcs = added_arcs[sort_order(fsa.sources[added_arcs])]

        placement = place_aggregators(
            operations, num_steps * aggregator.nodes_per_update, costs.num_nodes, first=aggregator.nodes_per_copy
        )
        return cls(groups, costs, operations, is_read_only, is_rebuild, num_steps, added_arcs, placement)

    @property
    def length(self) -> int:
        """The number of steps in all."""
        return int(self.num_steps.sum()) + len(self.added_arcs)

    @property
    def has_sum_slot(self) -> Flags:
        """[groups] whether it is several arcs in a failure tree. Its sum is kept, so a second Visit is no dearer."""
        return (self.groups.sizes > 1) & (self.costs.num_nodes[self.groups.state] > 0)

    @property
    def first_visits(self) -> Ints:
        """[states] the operation that gives each its backward value."""
        visits = where(self.operations.kind == OperationKind.VISIT)[::-1]
        first = np.zeros(self.groups.fsa.num_states, np.int32)
        first[self.operations.state[visits]] = visits
        return first

    def trace(self, num_rows: int) -> Ints:
        """Makes `Traversal.trace`. Aggregators that use the same memory in turn get the same number."""
        operations = self.operations
        numbers = np.append(np.unique(self.placement.first_node, return_inverse=True)[1], [-1])
        table = np.full((num_rows, 3), -1, np.int32)
        table[: len(operations.kind)] = np.stack([operations.kind, operations.state, numbers[operations.aggregator]], 1)
        return table


def _split_rule(groups: ArcGroups, costs: AggregatorCosts, split: str) -> Callable[[int], bool]:
    """Makes the function that says, at a Visit of a state, whether to copy the aggregator first."""
    if split == "dynamic":
        return dynamic_rule(costs.visit, costs.split)
    if split == "static":
        return static_split(groups.forest.fallback, groups.forest.depth, costs.visit, costs.split).tolist().__getitem__
    return lambda _: False
