"""The two baselines that copy what a state inherits: failure expansion and memoization (paper, §3)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, arange, find, offsets, pair_keys, ranges, where
from jfail._base.limits import check_limit
from jfail.scheduling._circuits.builder import Builder, Terms
from jfail.scheduling._schedules import ONE
from jfail.scheduling._trees import ArcGroups


def add_memo(builder: Builder) -> None:
    """Has each state copy β(p, a) for every label that it inherits. The size is O(|E| + Σ_q |Σ̄(q)|)."""
    pairs = inherited_groups(builder.groups)
    _add_copies(builder, pairs, builder.group_terms(pairs.origin[pairs.at_fallback < 0]))


def add_expansion(builder: Builder) -> None:
    """Writes the plain backward algorithm, with a term for each arc of the expanded automaton. The size is O(|Ē|)."""
    pairs = inherited_arcs(builder.groups)
    _add_copies(builder, pairs, builder.arc_terms(pairs.origin[pairs.at_fallback < 0]))


class Inheritance(NamedTuple):
    """Each state paired with each group, or each arc, that it has or inherits.

    Attributes:
        state: [pairs] the state.
        origin: [pairs] the group or arc.
        at_fallback: [pairs] the pair of the same origin and the state's fallback; -1 if the origin is the state's own.
    """

    state: Ints
    origin: Ints
    at_fallback: Ints


def inherited_groups(groups: ArcGroups) -> Inheritance:
    """Pairs each state with the groups that it has or inherits."""
    size = int(groups.expanded(np.ones(len(groups), np.int32)).sum())
    check_limit("expansion", size, "Copying inherited labels takes {} entries", 'Use algorithm="wavefront"')

    # In depth-first order, a group reaches the interval of its state's subtree, less the intervals of the states that
    # override it. What is left comes in pieces, and sorting pairs up their starts with their ends.
    place_of_state, end_of_state = groups.forest.intervals
    start, end = place_of_state[groups.state], end_of_state[groups.state]
    overriding, bound = where(groups.overridden >= 0), groups.fsa.num_states + 1
    owner = np.concatenate([arange(len(groups)), groups.overridden[overriding]])
    piece_starts = np.sort(pair_keys(owner, np.concatenate([start, end[overriding]]), bound))
    piece_ends = np.sort(pair_keys(owner, np.concatenate([end, start[overriding]]), bound))

    piece, place = ranges(piece_starts % bound, piece_ends - piece_starts)
    origin = (piece_starts // bound).astype(np.int32)[piece]
    state = np.argsort(place_of_state).astype(np.int32)[place]
    fallback_place = place_of_state[groups.forest.fallback[state]]
    at_fallback = find(pair_keys(origin, place, bound), pair_keys(origin, fallback_place, bound))
    return Inheritance(state, origin, np.where(state == groups.state[origin], -1, at_fallback))


def inherited_arcs(groups: ArcGroups) -> Inheritance:
    """Pairs each state with the labelled arcs that it has or inherits."""
    size = int(groups.expanded(groups.sizes).sum()) + groups.fsa.num_arcs - len(groups.arcs)
    remedy = 'Keep them and use algorithm="wavefront", which gives the same sums'
    check_limit("expansion", size, "Expanding the failure arcs gives {} arcs", remedy)
    group_pairs = inherited_groups(groups)
    group_pair, arc = groups.members(group_pairs.origin)
    starts = offsets(groups.sizes[group_pairs.origin])
    place_in_group = arange(len(arc)) - starts[group_pair]
    group_at_fallback = group_pairs.at_fallback[group_pair]
    at_fallback = np.where(group_at_fallback < 0, -1, starts[group_at_fallback] + place_in_group)
    return Inheritance(group_pairs.state[group_pair], arc, at_fallback)


def _add_copies(builder: Builder, pairs: Inheritance, own_terms: Terms) -> None:
    """Adds each pair to its state's value. An inherited one is the failure weight ⊗ the pair at the fallback."""
    copies = where(pairs.at_fallback >= 0)
    is_copied = np.zeros(len(pairs.state), bool)  # These need a node of their own.
    is_copied[pairs.at_fallback[copies]] = True
    slots = np.zeros(len(pairs.state), np.int32)
    slots[is_copied] = builder.new(int(is_copied.sum()))

    terms = Terms.none(len(pairs.state))
    terms.put(pairs.at_fallback < 0, own_terms)
    terms.put(copies, Terms(builder.failure_weights(pairs.state[copies]), slots[pairs.at_fallback[copies]]))
    builder.add(slots[is_copied], terms.take(is_copied))
    terms.put(is_copied, Terms.of(ONE, slots[is_copied]))
    builder.add(builder.values[pairs.state], terms)
