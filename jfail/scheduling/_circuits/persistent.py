"""The Fenwick tree with path copying: every write of a Visit gets a fresh slot, so Leave is never needed.

The circuit is built one level of the tree at a time, for all states at once. A *version* is a tree node as one state
sees it; it exists if that state has a label under the node. For the child under which it has none, it reads the
previous version down its fallbacks, times the failure weights between the two (the lazy multiplier, paper appendix D).
"""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import Ints, arange, chain_ends, distinct, pair_keys, where
from jfail.scheduling._circuits.builder import Builder, Terms
from jfail.scheduling._schedules import ONE, ZERO


def add_persistent_trees(builder: Builder) -> None:
    groups, forest = builder.groups, builder.groups.forest
    keys = groups.tree_keys[0]
    height = max(1, int(keys.max(initial=0)).bit_length())

    # Down. At the top every state has a version, and the previous one is its fallback's.
    version, previous = groups.state, forest.fallback
    multiplier = np.where(previous >= 0, builder.layout.failures + forest.arc, ONE).astype(np.int32)
    levels = []
    for bit in reversed(range(height)):
        branch = pair_keys(version, (keys >> bit) & 1, 2)  # A branch is one side of a version.
        first, version = distinct(branch)
        written = branch[first].astype(np.int32)
        child = np.full(2 * len(previous), -1, np.int32)
        child[written] = arange(len(written))
        earlier = np.repeat(2 * previous, 2) + np.tile(np.arange(2, dtype=np.int32), len(previous))
        latest = child[chain_ends(np.where((child < 0) & (earlier >= 0), earlier, arange(len(child))))]
        carried = where((child < 0) & (latest >= 0))
        levels.append((written, carried, earlier, multiplier))
        previous = np.where(earlier[written] >= 0, latest[earlier[written]], -1)
        if bit:
            multiplier = _push_down(builder, multiplier, written, carried, earlier, previous >= 0)

    # Up. `sums` holds each version's value.
    sums = builder.group_terms(first)
    for written, carried, earlier, multiplier in reversed(levels):
        slots = np.full(len(earlier), ZERO, np.int32)
        slots[written], slots[carried] = builder.slots(sums), builder.new(len(carried))
        builder.add(slots[carried], Terms(multiplier[carried // 2], slots[earlier[carried]]))
        sums = builder.sum(arange(len(slots)) // 2, Terms.of(ONE, slots), len(slots) // 2)
    builder.add(builder.values, sums)


def _push_down(builder: Builder, multiplier: Ints, written: Ints, carried: Ints, earlier: Ints, needed: Ints) -> Ints:
    """For each written branch, the product of the failure weights back to the version that last wrote it."""
    owed = np.full(len(earlier), ONE, np.int32)
    owed[carried] = builder.new(len(carried))
    builder.add(owed[carried], Terms(multiplier[carried // 2], owed[earlier[carried]]))
    result, further = multiplier[written // 2], np.where(needed, owed[earlier[written]], ONE)
    longer = further != ONE
    result[longer] = builder.slots(Terms(result[longer], further[longer]))
    return result
