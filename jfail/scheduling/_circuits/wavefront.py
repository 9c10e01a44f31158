"""The wavefront algorithm: the general algorithm's sums as a fixed circuit, with no subtraction and no Leave.

    β(q, Σ) = q's own arcs ⊕ w_φ(q) ⊗ (the summands of β(p, Σ) that q does not override), for p its fallback.

The size is O(|E| + Σ_q |Σ(q)| log |Σ|) in any order of states. Where labels are overridden close to where they are
defined, as in n-gram models and CRFs, each fallback gets one list of its summands, and each state that falls back to it
adds up what it leaves of that list. Elsewhere that needs too many relays (see `lookups`), and a path-copying Fenwick
tree is used.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, arange, offsets, pair_keys, sort_order, where
from jfail.scheduling._circuits.builder import Builder, Terms
from jfail.scheduling._circuits.complements import complement_sums
from jfail.scheduling._circuits.lookups import Lookups, find_lookups, lookup_terms
from jfail.scheduling._circuits.persistent import add_persistent_trees
from jfail.scheduling._schedules import ONE
from jfail.scheduling._trees import ArcGroups

_MOST_RELAYS_PER_GROUP = 4


def has_few_relays(groups: ArcGroups) -> bool:
    """Says whether the lists of summands stay within the bound on the size."""
    return int(groups.skipped.sum()) <= _MOST_RELAYS_PER_GROUP * len(groups)


def add_wavefront(builder: Builder) -> None:
    if has_few_relays(builder.groups):
        add_sums_of_lists(builder)
    else:
        add_persistent_trees(builder)


class _Lists(NamedTuple):
    """For each state that is a fallback, the list of its summands.

    It has each β(p, a) that some state overrides, the most overridden first, so that holes lie close together. One last
    item sums all the rest, the term for p's own failure arc included.

    Attributes:
        items: the lists, one after another.
        lengths: [states] their lengths.
        place: [entries of `Lookups`] where each that is overridden lies among the items.
        rest: [states] the node that takes a state's other terms: that last item, or its backward value if it has none.
    """

    items: Terms
    lengths: Ints
    place: Ints
    rest: Ints


def add_sums_of_lists(builder: Builder) -> None:
    """Writes the circuit with lists of summands. Its left operands are all weights, and never nodes."""
    forest, failing = builder.groups.forest, builder.fsa.failure_sources
    lookups = find_lookups(builder)
    lists = _make_lists(builder, lookups)

    # There is a query for what each failure arc inherits, and then one for each list as a whole.
    query_list = np.append(forest.fallback[failing], where(lists.lengths > 0))
    overriding = where(lookups.at_fallback >= 0)
    state = lookups.state[overriding]
    hole_place = lists.place[lookups.at_fallback[overriding]] - offsets(lists.lengths)[forest.fallback[state]]
    query, terms = complement_sums(builder, lists.items, lists.lengths, query_list, forest.arc[state], hole_place)

    is_inherited = query < len(failing)
    builder.add(builder.values[query_list[query[~is_inherited]]], terms.take(~is_inherited))
    inherited = builder.slots(builder.sum(query[is_inherited], terms.take(is_inherited), len(failing)))
    builder.add(lists.rest[failing], Terms(builder.failure_weights(failing), inherited))


def _make_lists(builder: Builder, lookups: Lookups) -> _Lists:
    """Makes the lists, and adds the arcs that nothing overrides to their states' `rest`."""
    groups, num_states = builder.groups, builder.fsa.num_states
    overridden = lookups.at_fallback[lookups.at_fallback >= 0]
    times_overridden = np.bincount(overridden, minlength=len(lookups.state)).astype(np.int32)
    listed, unlisted_groups = where(times_overridden > 0), where(times_overridden[: len(groups)] == 0)
    terms = lookup_terms(builder, lookups, listed)
    most = int(times_overridden.max(initial=0))
    listed = listed[sort_order(pair_keys(lookups.state[listed], most - times_overridden[listed], most + 1))]

    has_other_terms = groups.forest.fallback >= 0
    has_other_terms[groups.state[unlisted_groups]] = True
    has_last_item = has_other_terms & groups.forest.is_fallback
    last_items = builder.new(int(has_last_item.sum()))
    lengths = (np.bincount(lookups.state[listed], minlength=num_states) + has_last_item).astype(np.int32)
    ends = offsets(lengths)[1:]

    place = np.empty(len(lookups.state), np.int32)
    place[listed] = arange(len(listed)) + offsets(has_last_item)[lookups.state[listed]]
    items = Terms.none(int(lengths.sum()))
    items.put(place[listed], terms.take(listed))
    items.put(ends[has_last_item] - 1, Terms.of(ONE, last_items))

    rest = builder.values.copy()
    rest[has_last_item] = last_items
    owner, arcs = groups.members(unlisted_groups)
    builder.add(rest[groups.state[unlisted_groups]][owner], builder.arc_terms(arcs))
    return _Lists(items, lengths, place, rest)
