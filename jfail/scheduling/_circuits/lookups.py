"""The values β(p, a) that a state needs from its fallback p, computed on demand (paper, algorithm 4)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, arange, distinct, find, where
from jfail.scheduling._circuits.builder import Builder, Terms
from jfail.scheduling._schedules import ONE


class Lookups(NamedTuple):
    """The groups, followed by *relays*: a label that a state inherits and that one of its ancestors overrides.

    Attributes:
        state: each entry's state.
        below: the entry with the same label at that state's fallback, or -1.
    """

    state: Ints
    below: Ints


def find_lookups(builder: Builder) -> Lookups:
    groups, fallback = builder.groups, builder.groups.forest.fallback
    distant = where(groups.skipped > 0)
    state, origin = groups.state[distant], groups.overridden[distant]
    states, origins, count = [state[:0]], [origin[:0]], 0
    while len(state):
        state = fallback[state]
        keep = where(state != groups.state[origin])
        keep = keep[distinct(groups.key(state[keep], groups.label[origin[keep]]))[0]]
        state, origin, count = state[keep], origin[keep], count + len(keep)
        builder.reserve(count)
        states.append(state)
        origins.append(origin)
    state, origin = np.concatenate(states), np.concatenate(origins)
    keys = groups.key(state, groups.label[origin])
    first = distinct(keys)[0]
    state, below = np.concatenate([groups.state, state[first]]), np.concatenate([groups.overridden, origin[first]])
    indirect = np.concatenate(
        [distant, len(groups) + where(fallback[state[len(groups) :]] != groups.state[origin[first]])]
    )
    below[indirect] = len(groups) + find(
        keys[first], groups.key(fallback[state[indirect]], groups.label[below[indirect]])
    )
    return Lookups(state, below)


def lookup_terms(builder: Builder, lookups: Lookups, wanted: Ints) -> Terms:
    """β(q, a) for every entry in the sorted `wanted`, which includes all that lie below another."""
    count, terms = len(builder.groups), Terms.none(len(lookups.state))
    own = wanted[: np.searchsorted(wanted, count)]
    terms.put(own, builder.group_terms(own))
    relays = arange(count, len(lookups.state))
    below = lookups.below[relays]
    # What a relay reads must be a slot. A relay that is itself read gets its node first, and its term afterwards.
    read = below[distinct(below)[0]]
    read_groups, read_relays = read[read < count], read[read >= count]
    terms.put(read_groups, Terms.of(ONE, builder.slots(terms.take(read_groups))))
    nodes = builder.new(len(read_relays))
    terms.put(read_relays, Terms.of(ONE, nodes))
    terms.put(relays, Terms(builder.failure_weights(lookups.state[relays]), terms.right[below]))
    builder.add(nodes, terms.take(read_relays))
    terms.put(read_relays, Terms.of(ONE, nodes))
    return terms
