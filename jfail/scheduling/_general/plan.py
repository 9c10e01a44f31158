"""Plans the general algorithm for each automaton of a batch, and writes their steps as one program.

There are O(|E| + Σ_q |Σ(q)| × the Visits of q) steps, and each costs O(log |Σ|) with a Fenwick tree.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jfail._aggregators.interface import LEAST_HEIGHT, AggregatorKind
from jfail._aggregators.ring import SubtractionAggregator
from jfail._base.arrays import Ints, padding, read_only
from jfail._base.errors import LimitError
from jfail._base.limits import MAX_INDEX, check_limit, limit
from jfail._base.workers import on_every_core
from jfail.automaton import Automaton, sizes_of
from jfail.fenwick import FenwickTree
from jfail.scheduling._buckets import COARSE_BUCKETS, bucket, large_sizes
from jfail.scheduling._general.long_sums import STEP, Table
from jfail.scheduling._general.memory import place_aggregators
from jfail.scheduling._general.order import greedy_order, operations_for
from jfail.scheduling._general.splitting import AggregatorCosts, split_rule
from jfail.scheduling._general.steps import Memory, Plan, write_steps
from jfail.scheduling._graphs import unordered_error
from jfail.scheduling._schedules import Layout, Step, Traversal
from jfail.scheduling._trees import GroupedArcs, size_of
from jfail.weights import Sizes


class TraversalShape(NamedTuple):
    """What one automaton needs, or all that the compiled code depends on. `Traversal` describes the fields."""

    sizes: Sizes
    num_steps: int
    height: int
    num_sums: int
    num_nodes: int


def height_for(costs: Sequence[AggregatorCosts]) -> int:
    """Finds the height of the tallest tree, rounded up so that fewer shapes occur."""
    tallest = max(int(each.height.max(initial=0)) for each in costs)
    return max(LEAST_HEIGHT, tallest + tallest % 2)


def aggregator_of(name: str, height: int) -> AggregatorKind:
    """The aggregator that divides runs the steps of the one that subtracts."""
    return FenwickTree(height) if name == "fenwick" else SubtractionAggregator(height)


def plan_traversal(
    fsa: Automaton, groups: GroupedArcs, costs: AggregatorCosts, aggregator: AggregatorKind, split: str
) -> tuple[Plan, TraversalShape]:
    forest = groups.forest
    if (order := greedy_order(fsa, forest)) is None:
        raise unordered_error(fsa, "general")
    is_read_only = (forest.fallback >= 0) & (np.diff(forest.parent_bounds) == 0) & isinstance(aggregator, FenwickTree)
    credit, cost = split_rule(forest, costs, split)
    operations = operations_for(forest, order, credit, cost * ~is_read_only)
    nodes_saved = costs.num_updates * aggregator.nodes_per_update * ~is_read_only
    placement = place_aggregators(operations, nodes_saved, costs.num_nodes, aggregator.nodes_per_copy)
    num_nodes = int(placement.num_nodes) + aggregator.nodes_per_update
    _require_few_slots(num_nodes * aggregator.node_width)

    plan, sizes = Plan(groups, read_only(fsa.targets), costs, is_read_only, operations, placement), sizes_of(fsa)
    num_steps, num_sums = _write(np.zeros((1, len(Step._fields)), np.int32), plan, aggregator, Layout.of(sizes), 0)
    check_limit("schedule", num_steps, "The schedule needs at least {} operations")
    num_rows = max(num_steps, len(operations.kind)) + 1
    return plan, TraversalShape(sizes, num_rows, int(costs.height.max(initial=0)), num_sums, num_nodes)


def _write(steps: Ints, plan: Plan, aggregator: AggregatorKind, layout: Layout, num_sums: int) -> tuple[int, int]:
    """Writes as many steps as there is room for. Returns the number of them all, and of the sums that they need."""
    table = Table(steps.reshape(-1).view(STEP), np.array([0, layout.end], np.int64))
    numbers = aggregator.node_width, aggregator.nodes_per_update, aggregator.nodes_per_copy
    write_steps(table, plan, Memory(layout, layout.end + num_sums, *numbers), limit("schedule"))
    num_steps, end = table.counts.tolist()
    return num_steps, end - layout.end


def shape_for(needs: Sequence[TraversalShape], height: int) -> TraversalShape:
    """Finds the least shape that holds them all. Small ones share one size for nearly everything."""
    all_sizes, *numbers = zip(*needs)
    sizes, (num_steps, _, num_sums, num_nodes) = Sizes(*map(max, zip(*all_sizes))), map(max, numbers)
    if (shared := bucket(max(*sizes, -(-num_steps // 2)))) <= COARSE_BUCKETS[-1]:
        sizes, num_steps = Sizes(shared, shared, shared), 2 * shared
    else:
        sizes, num_steps = large_sizes(sizes), bucket(num_steps)
    least = min(sizes.states, 2048)
    return TraversalShape(sizes, num_steps, height, bucket(max(least, num_sums)), bucket(max(least, num_nodes)))


def fits(needs: TraversalShape, shape: TraversalShape) -> bool:
    return needs.sizes.fit_in(shape.sizes) and all(needed <= given for needed, given in zip(needs[1:], shape[1:]))


def pack_traversals(plans: Sequence[Plan], shape: TraversalShape, aggregator_name: str) -> Traversal:
    """Writes plans that fit the shape as one program, whose arrays have a row for each."""
    layout, aggregator = Layout.of(shape.sizes), aggregator_of(aggregator_name, shape.height)
    _require_few_slots(layout.end + shape.num_sums + shape.num_nodes * aggregator.node_width)
    _require_few_slots(shape.num_steps * (4 + 5 * shape.height))  # If a path is followed: see `paths/_recording.py`.
    steps, length = padding((len(plans), shape.num_steps, len(Step._fields))), np.empty(len(plans), np.int32)
    trace = padding((len(plans), shape.num_steps, 3), -1)

    def write_row(row: int) -> None:
        plan = plans[row]
        length[row], _ = _write(steps[row], plan, aggregator, layout, shape.num_sums)
        # Aggregators that use the same memory in turn get the same number.
        numbers = np.append(np.unique(plan.placement.first_node, return_inverse=True)[1], [-1])
        kind, state, used, _ = plan.operations
        trace[row, : len(kind)] = np.stack([kind, state, numbers[used]], axis=1)

    on_every_core(write_row, [size_of(plan.groups) for plan in plans])
    return Traversal(steps, length, trace, shape.sizes, aggregator_name, shape.height, shape.num_sums, shape.num_nodes)


def _require_few_slots(num_slots: int) -> None:
    if num_slots > MAX_INDEX:
        raise LimitError('The schedule needs more memory than 32-bit indices reach. Use algorithm="wavefront".')
