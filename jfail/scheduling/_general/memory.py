"""Places each aggregator, followed by its undo stack, in memory that is free from its first use to its last."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints
from jfail._base.loops import loop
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


@loop(work=lambda operations, *_: 2 * len(operations.kind))
def place_aggregators(operations: Operations, nodes_saved: Ints, tree_sizes: Ints, first: int) -> Placement:
    """Places the aggregators from the node `first` on.

    Args:
        operations: the operations in order.
        nodes_saved: [states] how many nodes a Visit puts on the undo stack, if it is left later.
        tree_sizes: [states] the number of nodes in each state's aggregator.
        first: the first free node.
    """
    kind, state, aggregator, other = operations
    stack_node, num_aggregators = np.full(len(kind), -1, np.int64), 0
    for operation in range(len(kind)):
        num_aggregators = max(num_aggregators, aggregator[operation] + 1)
        if kind[operation] == OperationKind.LEAVE:
            stack_node[operation] = stack_node[other[operation]] = 0

    # Find how high each aggregator's stack gets, and when it is last used.
    top, size = np.zeros(num_aggregators, np.int64), np.zeros(num_aggregators, np.int64)
    last_use = np.empty(num_aggregators, np.int32)
    for operation in range(len(kind)):
        used = aggregator[operation]
        if used < 0:
            continue
        if kind[operation] == OperationKind.SPLIT:
            last_use[other[operation]] = operation
        if kind[operation] == OperationKind.LEAVE:
            top[used] = stack_node[operation] = stack_node[other[operation]]
        elif kind[operation] != OperationKind.VISIT:
            top[used] = tree_sizes[state[operation]]
        elif stack_node[operation] == 0:
            stack_node[operation] = top[used]
            top[used] += nodes_saved[state[operation]]
        last_use[used], size[used] = operation, max(size[used], top[used])

    # Give each a power of two of nodes. For each such size, a linked list holds the aggregators whose memory is free.
    first_node, bits, end = np.zeros(num_aggregators, np.int64), np.zeros(num_aggregators, np.int32), first
    freed, next_freed = np.full(64, -1, np.int32), np.empty(num_aggregators, np.int32)
    for operation in range(len(kind)):
        used = aggregator[operation]
        if kind[operation] == OperationKind.NEW or kind[operation] == OperationKind.SPLIT:
            while 1 << int(bits[used]) < size[used]:
                bits[used] += 1
            earlier = freed[bits[used]]
            if earlier >= 0:
                first_node[used], freed[bits[used]] = first_node[earlier], next_freed[earlier]
            else:
                first_node[used], end = end, end + (1 << int(bits[used]))
        if stack_node[operation] >= 0:
            stack_node[operation] += first_node[used]
        read = other[operation] if kind[operation] == OperationKind.SPLIT else used
        if read >= 0 and last_use[read] == operation:
            next_freed[read], freed[bits[read]] = freed[bits[read]], read
    return Placement(first_node, stack_node, end)
