"""Gives the aggregators their memory."""

from __future__ import annotations

import collections
import heapq

import numpy as np

from jfail._base.arrays import Ints, sort_order, where
from jfail.scheduling._general.order import Operations
from jfail.scheduling._general.splitting import bit_lengths
from jfail.scheduling._schedules import LEAVE, NEW, SPLIT


def allocate(ops: Operations, pushed: Ints, size: Ints, first: int) -> tuple[Ints, Ints, int]:
    """Places each aggregator, followed by its undo stack, in memory that is free from its first use to its last."""
    births, leaves = where(ops.kind >= NEW), where(ops.kind == LEAVE)
    change = np.zeros(len(ops.kind), np.int64)
    change[ops.other[leaves]], change[leaves] = pushed[leaves], -pushed[leaves]
    # A Visit counts only if it is left later, so each aggregator's changes add up to 0 and one running sum serves all.
    order = sort_order(ops.aggregator + 1)
    top = np.empty_like(change)
    top[order] = np.cumsum(change[order])
    used, copies = where(ops.aggregator >= 0), where(ops.kind == SPLIT)
    peak, death = np.zeros(len(births), np.int64), births.copy()
    np.maximum.at(peak, ops.aggregator[used], top[used])
    np.maximum.at(death, np.r_[ops.aggregator[used], ops.other[copies]], np.r_[used, copies])
    own = size[ops.state[births]]

    base, end = [], first
    free: dict[int, list[tuple[int, int]]] = collections.defaultdict(list)  # By size: when free, and where.
    for birth, last, bits in zip(births.tolist(), death.tolist(), bit_lengths(own + peak - 1).tolist()):
        if free[bits] and free[bits][0][0] < birth:
            base.append(heapq.heappop(free[bits])[1])
        else:
            base.append(end)
            end += 1 << bits
        heapq.heappush(free[bits], (last, base[-1]))
    stack = np.append(np.array(base, np.int64) + own, 0)[ops.aggregator]
    return np.array(base, np.int64), np.where(change != 0, stack + top - change.clip(0), -1), end
