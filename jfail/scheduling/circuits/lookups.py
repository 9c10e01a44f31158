"""The values β(p, a) that a state needs from its fallback p, computed on demand (paper, algorithm 4).

A state that has arcs on a needs β(p, a), in order to leave it out of what it inherits. If p has no arc on a either, it
gets a *relay*: the value β(p, a) = w_φ(p) ⊗ β(p's fallback, a), which it hands on.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints
from jfail._base.loops import inner, loop, with_room
from jfail.scheduling._schedules import ONE
from jfail.scheduling._trees import GroupedArcs, nearest_on_path
from jfail.scheduling.circuits.builder import Builder, product, push


class Lookups(NamedTuple):
    """A table with an entry for each β(q, a) that exists as a value: first the arc groups, and then the relays.

    Attributes:
        state: [entries] q.
        at_fallback: [entries] the entry with the same label at q's fallback, or -1.
    """

    state: Ints
    at_fallback: Ints


def find_lookups(groups: GroupedArcs, most_relays: int) -> Lookups:
    """Finds the relays, and links each entry to the one at its fallback."""
    if not most_relays:
        return Lookups(groups.state, groups.overridden)
    room = min(most_relays, 4 * len(groups.state))
    return with_room(lambda room: _lookups(groups, room), room, "schedule", "The schedule needs at least {} operations")


@loop(work=lambda groups, room: len(groups.state) + room)
def _lookups(groups: GroupedArcs, room: int) -> tuple[int, Lookups]:
    forest, num_groups = groups.forest, len(groups.state)
    owner, at_fallback = np.empty(num_groups + room, np.int32), np.empty(num_groups + room, np.int32)
    latest, path = np.full(groups.num_labels, -1, np.int32), np.empty(len(forest.order), np.int32)
    num_entries = num_groups
    for state in forest.order:
        path[forest.depth[state]] = state
        for group in range(groups.state_bounds[state], groups.state_bounds[state + 1]):
            entry = nearest_on_path(latest[groups.label[group]], state, path, forest.depth, owner, at_fallback)
            while entry >= 0 and owner[entry] != forest.fallback[state]:
                if num_entries == len(owner):
                    return room + 1, Lookups(owner, at_fallback)
                owner[num_entries], at_fallback[num_entries] = path[forest.depth[owner[entry]] + 1], entry
                entry = num_entries
                num_entries += 1
            owner[group], at_fallback[group] = state, entry
            latest[groups.label[group]] = group
    return num_entries - num_groups, Lookups(owner[:num_entries], at_fallback[:num_entries])


@inner
def push_relay(builder: Builder, terms: Ints, failure_weight: int, at_fallback: int) -> None:
    """Pushes a relay's term. `terms` has [entries, 2] terms, and the one at the fallback becomes a slot there."""
    terms[at_fallback, 0], terms[at_fallback, 1] = ONE, product(builder, terms[at_fallback, 0], terms[at_fallback, 1])
    push(builder, failure_weight, terms[at_fallback, 1])
