"""The Fenwick tree with path copying: every write of a Visit gets a fresh slot, so Leave is never needed.

A *version* is a node of the tree as one state sees it. A state makes its own version of each node on the way to one of
its labels, and shares all others with its fallback. Each link to a child has a multiplier that has yet to be applied
below it: the product of the failure weights since that child was made (the paper's appendix D).
"""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import Ints
from jfail._base.loops import inner, loop
from jfail.scheduling._schedules import ONE
from jfail.scheduling._trees import GroupedArcs, size_of, tree_keys
from jfail.scheduling.circuits.builder import Builder, pop_slot, product, push
from jfail.scheduling.circuits.operands import WeightSlots, failure_weight, pop_backward_value, push_arcs

# The columns of a version: its two children, the slots of their multipliers, and the slot of its sum.
_CHILD, _MULTIPLIER, _SUM = 0, 2, 4
_EMPTY = -1


@loop(work=lambda builder, operands, groups: 30 * size_of(groups))
def add_persistent_trees(builder: Builder, operands: WeightSlots, groups: GroupedArcs) -> None:
    forest, num_states = groups.forest, len(groups.forest.order)
    keys, num_keys = tree_keys(groups)

    # A state's versions follow its fallback's, in the place of those of any state that has been left.
    height, first_version = np.zeros(num_states, np.int32), np.zeros(num_states, np.int64)
    end_version, room = np.zeros(num_states, np.int64), 0
    for state in forest.order:
        height[state] = max(height[forest.root[state]], 1)
        while 1 << height[state] < num_keys[state]:
            height[state] += 1
        if forest.fallback[state] >= 0:
            first_version[state] = end_version[forest.fallback[state]]
        num_own = groups.state_bounds[state + 1] - groups.state_bounds[state]
        end_version[state] = first_version[state] + min(1 + num_own * height[state], 2 << height[state])
        room = max(room, end_version[state])
    versions = np.empty((room, _SUM + 1), np.int32)

    for state in forest.order:
        root, fallback = first_version[state], forest.fallback[state]
        original = first_version[fallback] if fallback >= 0 else _EMPTY
        _copy(builder, versions, root, original, failure_weight(operands, forest.arc[state]))
        end = root + 1
        for group in range(groups.state_bounds[state], groups.state_bounds[state + 1]):
            version = root
            for level in range(height[state] - 1, -1, -1):
                side = keys[group] >> level & 1
                if versions[version, _CHILD + side] < root:
                    _copy(
                        builder, versions, end, versions[version, _CHILD + side], versions[version, _MULTIPLIER + side]
                    )
                    versions[version, _CHILD + side], versions[version, _MULTIPLIER + side] = end, ONE
                    end += 1
                version = versions[version, _CHILD + side]
            push_arcs(builder, operands, groups.arcs, groups.bounds, group)
            versions[version, _SUM] = pop_slot(builder, 0)

        for version in range(end - 1, root - 1, -1):
            if versions[version, _SUM] == _EMPTY:
                for side in range(2):
                    child = versions[version, _CHILD + side]
                    if child != _EMPTY:
                        push(builder, versions[version, _MULTIPLIER + side], versions[child, _SUM])
                versions[version, _SUM] = pop_slot(builder, 0)
        push(builder, ONE, versions[root, _SUM])
        pop_backward_value(builder, operands, groups.epsilons, groups.epsilon_bounds, state)


@inner
def _copy(builder: Builder, versions: Ints, copy: int, original: int, multiplier: int) -> None:
    """Copies a version, and pushes the multiplier that waited above it down to its links. Its sum comes later."""
    versions[copy, _SUM] = _EMPTY
    for side in range(2):
        child = _EMPTY if original == _EMPTY else versions[original, _CHILD + side]
        pending = ONE if child == _EMPTY else versions[original, _MULTIPLIER + side]
        versions[copy, _CHILD + side] = child
        versions[copy, _MULTIPLIER + side] = multiplier if pending == ONE else product(builder, multiplier, pending)
