"""The Fenwick tree with path copying: every write of a Visit gets a fresh slot, so Leave is never needed.

The circuit is built one level of the tree at a time, for all states at once. A *version* is a node of the tree as one
state sees it, and exists if that state has a label under the node. Each version has two *branches*, numbered 2v and
2v + 1. The state writes a branch if it has a label under it. Otherwise it takes that branch from the previous version
along its fallbacks, times the failure weights between the two (the lazy multiplier of the paper's appendix D).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, arange, chain_ends, distinct, pair_keys, where
from jfail.scheduling._circuits.builder import Builder, Terms
from jfail.scheduling._schedules import ONE, ZERO


class _Level(NamedTuple):
    """The versions at one level of the tree.

    Attributes:
        multiplier: [versions] the slot of the product of the failure weights back to the previous version.
        earlier: [branches] the same branch of the previous version, or a negative number if there is none.
        written: the branches that are written. They are the versions of the next level, in order.
        inherited: the other branches, as far as some earlier version has written them.
    """

    multiplier: Ints
    earlier: Ints
    written: Ints
    inherited: Ints


def add_persistent_trees(builder: Builder) -> None:
    groups, forest = builder.groups, builder.groups.forest
    keys, _ = groups.tree_keys
    height = max(1, int(keys.max(initial=0)).bit_length())

    # Going down, find the versions. At the root every state has one, and the previous one is its fallback's.
    version_of_group, previous = groups.state, forest.fallback
    multiplier = np.where(previous >= 0, builder.layout.failures + forest.arc, ONE).astype(np.int32)
    levels = []
    for bit in reversed(range(height)):
        branch_of_group = pair_keys(version_of_group, (keys >> bit) & 1, 2)
        group_of_version, version_of_group = distinct(branch_of_group)
        written = branch_of_group[group_of_version].astype(np.int32)
        earlier = np.repeat(2 * previous, 2) + np.tile(arange(2), len(previous))

        # For each branch, the version of the next level that wrote it last, or -1.
        child = np.full(len(earlier), -1, np.int32)
        child[written] = arange(len(written))
        latest_child = child[chain_ends(np.where((child < 0) & (earlier >= 0), earlier, arange(len(child))))]

        levels.append(_Level(multiplier, earlier, written, inherited=where((child < 0) & (latest_child >= 0))))
        previous = np.where(earlier[written] >= 0, latest_child[earlier[written]], -1)
        if bit:
            multiplier = _next_multipliers(builder, levels[-1], has_previous=previous >= 0)

    # Going up, sum them. The versions of the leaves are the groups.
    version_sums = builder.group_terms(group_of_version)
    for level in reversed(levels):
        branches = np.full(len(level.earlier), ZERO, np.int32)
        branches[level.written] = builder.slots(version_sums)
        _add_inherited(builder, level, branches)
        version_sums = builder.sum(arange(len(branches)) // 2, Terms.of(ONE, branches), len(branches) // 2)
    builder.add(builder.values, version_sums)


def _next_multipliers(builder: Builder, level: _Level, has_previous: Ints) -> Ints:
    """Finds for each written branch the product of the failure weights back to the version that last wrote it."""
    since_written = np.full(len(level.earlier), ONE, np.int32)
    _add_inherited(builder, level, since_written)
    multiplier = level.multiplier[level.written // 2]
    further_back = np.where(has_previous, since_written[level.earlier[level.written]], ONE)
    is_product = further_back != ONE
    multiplier[is_product] = builder.slots(Terms(multiplier[is_product], further_back[is_product]))
    return multiplier


def _add_inherited(builder: Builder, level: _Level, slots: Ints) -> None:
    """Puts in `slots` a new node for each inherited branch: its version's multiplier ⊗ the earlier branch's slot."""
    inherited = level.inherited
    slots[inherited] = builder.new(len(inherited))
    builder.add(slots[inherited], Terms(level.multiplier[inherited // 2], slots[level.earlier[inherited]]))
