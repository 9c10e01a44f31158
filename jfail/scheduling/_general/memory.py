"""Places each aggregator, followed by its undo stack, in memory that is free from its first use to its last."""

from __future__ import annotations

import collections
import heapq
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, bit_lengths, sort_order, where
from jfail.scheduling._general.order import Operations
from jfail.scheduling._schedules import OperationKind


class Placement(NamedTuple):
    """Where the aggregators lie, counted in nodes.

    Attributes:
        first_node: [aggregators] the first node of each.
        stack_node: [operations] where a Visit saves what it overwrites, and its Leave finds that. Otherwise -1.
        num_nodes: the size of the memory.
    """

    first_node: Ints
    stack_node: Ints
    num_nodes: int


def place_aggregators(operations: Operations, nodes_saved: Ints, tree_sizes: Ints, first: int) -> Placement:
    """Places the aggregators from the node `first` on.

    Args:
        operations: the operations in order.
        nodes_saved: [operations] how many nodes each Leave takes off the undo stack.
        tree_sizes: [states] the number of nodes in each state's aggregator.
        first: the first free node.
    """
    # A Visit uses the stack only if it is left later.
    leaves = where(operations.kind == OperationKind.LEAVE)
    stack_change = np.zeros(len(operations.kind), np.int64)
    stack_change[operations.other[leaves]] = nodes_saved[leaves]
    stack_change[leaves] = -nodes_saved[leaves]
    # So each aggregator's changes add up to 0, and one running sum serves them all.
    by_aggregator = sort_order(operations.aggregator + 1)
    stack_height = np.empty_like(stack_change)
    stack_height[by_aggregator] = np.cumsum(stack_change[by_aggregator])

    first_use = where(operations.makes_aggregator)
    uses, copies = where(operations.aggregator >= 0), where(operations.kind == OperationKind.SPLIT)
    last_use = first_use.copy()
    np.maximum.at(last_use, operations.aggregator[uses], uses)
    np.maximum.at(last_use, operations.other[copies], copies)
    stack_size = np.zeros(len(first_use), np.int64)
    np.maximum.at(stack_size, operations.aggregator[uses], stack_height[uses])

    tree_size = tree_sizes[operations.state[first_use]]
    first_node, num_nodes = _allocate(tree_size + stack_size, first_use, last_use, first)
    stack_bottom = np.append(first_node + tree_size, [0])[operations.aggregator]
    stack_node = np.where(stack_change != 0, stack_bottom + stack_height - stack_change.clip(0), -1)
    return Placement(first_node, stack_node, num_nodes)


def _allocate(sizes: Ints, first_use: Ints, last_use: Ints, end: int) -> tuple[Ints, int]:
    """Gives each request a power of two of nodes, reusing a free piece of that size. Also returns the new end."""
    starts = []
    pieces: dict[int, list[tuple[int, int]]] = collections.defaultdict(list)  # By size, a heap of (last use, start).
    for bits, first, last in zip(bit_lengths(sizes - 1).tolist(), first_use.tolist(), last_use.tolist()):
        if pieces[bits] and pieces[bits][0][0] < first:
            _, start = heapq.heappop(pieces[bits])
        else:
            start = end
            end += 1 << bits
        starts.append(start)
        heapq.heappush(pieces[bits], (last, start))
    return np.array(starts, np.int64), end
