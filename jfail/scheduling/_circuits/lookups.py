"""The values β(p, a) that a state needs from its fallback p, computed on demand (paper, algorithm 4).

A state that has arcs on a needs β(p, a), in order to leave it out of what it inherits. If p has no arc on a either, it
gets a *relay*: the value β(p, a) = w_φ(p) ⊗ β(p's fallback, a), which it hands on.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, arange, distinct, find, where
from jfail.scheduling._circuits.builder import Builder, Terms
from jfail.scheduling._schedules import ONE


class Lookups(NamedTuple):
    """A table with an entry for each β(q, a) that exists as a value: first the arc groups, and then the relays.

    Attributes:
        state: [entries] q.
        at_fallback: [entries] the entry with the same label at q's fallback, or -1.
    """

    state: Ints
    at_fallback: Ints


def find_lookups(builder: Builder) -> Lookups:
    """Finds the relays, and links each entry to the one at its fallback."""
    groups, fallback = builder.groups, builder.groups.forest.fallback
    distant = where(groups.skipped > 0)  # The groups that override one further away than their fallback.

    # Walk from each towards the group that it overrides, which is the relays' origin. Each state on the way needs one.
    state, origin = groups.state[distant], groups.overridden[distant]
    states, origins, num_found = [state[:0]], [origin[:0]], 0
    while len(state):
        state = fallback[state]
        walking = where(state != groups.state[origin])
        walking = walking[distinct(groups.key(state[walking], groups.label[origin[walking]]))[0]]
        state, origin = state[walking], origin[walking]
        num_found += len(walking)
        builder.require_room_for(num_found)
        states.append(state)
        origins.append(origin)
    state, origin = np.concatenate(states), np.concatenate(origins)
    keys = groups.key(state, groups.label[origin])
    first, _ = distinct(keys)
    relay_state, relay_origin, relay_keys = state[first], origin[first], keys[first]

    # Link each entry to its origin, and then, where that is not at its fallback, to the relay there.
    state = np.concatenate([groups.state, relay_state])
    at_fallback = np.concatenate([groups.overridden, relay_origin])
    distant_relays = len(groups) + where(fallback[relay_state] != groups.state[relay_origin])
    relayed = np.concatenate([distant, distant_relays])
    wanted_keys = groups.key(fallback[state[relayed]], groups.label[at_fallback[relayed]])
    at_fallback[relayed] = len(groups) + find(relay_keys, wanted_keys)
    return Lookups(state, at_fallback)


def lookup_terms(builder: Builder, lookups: Lookups, wanted: Ints) -> Terms:
    """Returns a term for each entry, which is β(q, a) for those that are wanted.

    `wanted` is sorted, and includes every entry that is at another's fallback.
    """
    num_groups, terms = len(builder.groups), Terms.none(len(lookups.state))
    wanted_groups = wanted[: np.searchsorted(wanted, num_groups)]
    terms.put(wanted_groups, builder.group_terms(wanted_groups))

    # What a relay reads must be a slot. A relay that is itself read gets its node first, and its term afterwards.
    relays = arange(num_groups, len(lookups.state))
    sources = lookups.at_fallback[relays]
    read = sources[distinct(sources)[0]]
    read_groups, read_relays = read[read < num_groups], read[read >= num_groups]
    terms.put(read_groups, Terms.of(ONE, builder.slots(terms.take(read_groups))))
    relay_nodes = builder.new(len(read_relays))
    terms.put(read_relays, Terms.of(ONE, relay_nodes))

    terms.put(relays, Terms(builder.failure_weights(lookups.state[relays]), terms.right[sources]))
    builder.add(relay_nodes, terms.take(read_relays))
    terms.put(read_relays, Terms.of(ONE, relay_nodes))
    return terms
