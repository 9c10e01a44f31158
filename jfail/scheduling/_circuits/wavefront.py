"""The wavefront algorithm: the general algorithm's sums as a fixed circuit, with no subtraction and no Leave.

Size O(|E| + Σ_q |Σ(q)| log |Σ|) in any order of states. Where labels are overridden close to where they are defined, as
in n-gram models and CRFs, each fallback gets one sum tree and its ancestors add up what they leave of it. Elsewhere
that needs too many relays, and a path-copying Fenwick tree is used.
"""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import arange, offsets, pair_keys, sort_order, where
from jfail.scheduling._circuits.builder import Builder, Terms
from jfail.scheduling._circuits.complements import complement_sums
from jfail.scheduling._circuits.lookups import find_lookups, lookup_terms
from jfail.scheduling._circuits.persistent import add_persistent_trees
from jfail.scheduling._schedules import ONE
from jfail.scheduling._trees import ArcGroups

_RELAYS_A_GROUP = 4


def is_shallow(groups: ArcGroups) -> bool:
    """Whether the relays are few enough to stay within the bound."""
    return int(groups.skipped.sum()) <= _RELAYS_A_GROUP * len(groups)


def add_wavefront(builder: Builder) -> None:
    (add_complements if is_shallow(builder.groups) else add_persistent_trees)(builder)


def add_complements(builder: Builder) -> None:
    """β(q, Σ) = q's own arcs ⊕ w_φ(q) ⊗ (the summands of β(p, Σ) that q does not override), for p its fallback.

    The summands of p form a list: the entries that some ancestor overrides, most often first so that those lie in
    few blocks, and then one *tail* for all else, p's own failure term included.
    """
    groups, fallback, num_states = builder.groups, builder.groups.forest.fallback, builder.fsa.num_states
    lookups = find_lookups(builder)
    overriding = where(lookups.below >= 0)
    demand = np.bincount(lookups.below[overriding], minlength=len(lookups.state)).astype(np.int32)
    listed = where(demand > 0)
    terms = lookup_terms(builder, lookups, listed)
    most = int(demand.max(initial=0))
    listed = listed[sort_order(pair_keys(lookups.state[listed], most - demand[listed], most + 1))]

    is_fallback = np.zeros(num_states, bool)
    is_fallback[builder.fsa.fallbacks] = True
    unlisted = where(demand[: len(groups)] == 0)
    has_tail = is_fallback & (fallback >= 0)
    has_tail[groups.state[unlisted]] = True
    has_tail &= is_fallback
    counts = (np.bincount(lookups.state[listed], minlength=num_states) + has_tail).astype(np.int32)
    starts = offsets(counts)
    items, tails = Terms.none(int(starts[-1])), builder.new(int(has_tail.sum()))
    place = np.empty(len(lookups.state), np.int32)
    place[listed] = arange(len(listed)) + offsets(has_tail)[lookups.state[listed]]
    items.put(place[listed], terms.take(listed))
    items.put(starts[1:][has_tail] - 1, Terms.of(ONE, tails))
    rest = builder.values.copy()  # Where a state's unlisted terms go.
    rest[has_tail] = tails
    owner, arcs = groups.members(unlisted)
    builder.add(rest[groups.state[unlisted]][owner], builder.arc_terms(arcs))

    # The queries are what each state inherits, and then each list as a whole.
    failing, whole = builder.fsa.failure_sources, where(counts > 0)
    state, lists = lookups.state[overriding], np.append(fallback[failing], whole)
    holes = place[lookups.below[overriding]] - starts[fallback[state]]
    query, terms = complement_sums(builder, items, counts, lists, groups.forest.arc[state], holes)
    inherits = query < len(failing)
    builder.add(builder.values[lists[query[~inherits]]], terms.take(~inherits))
    inherited = builder.slots(builder.sum(query[inherits], terms.take(inherits), len(failing)))
    builder.add(rest[failing], Terms(builder.failure_weights(failing), inherited))
