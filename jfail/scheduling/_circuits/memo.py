"""The two baselines that copy what a state inherits: failure expansion and memoization (paper, §3)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, arange, find, offsets, pair_keys, ranges, where
from jfail._base.limits import check_limit
from jfail.scheduling._circuits.builder import Builder, Terms
from jfail.scheduling._schedules import ONE
from jfail.scheduling._trees import ArcGroups


class Inheritance(NamedTuple):
    """Each state paired with each group, or arc, that it has or inherits.

    Attributes:
        state: the state.
        origin: the group or arc.
        below: the pair of the same origin and the state's fallback; -1 where the origin is the state's own.
    """

    state: Ints
    origin: Ints
    below: Ints


def inherited_groups(groups: ArcGroups) -> Inheritance:
    """A group reaches the depth-first interval of its state, less those of the states that override it."""
    size = int(groups.expanded(np.ones(len(groups), np.int32)).sum())
    check_limit("expansion", size, "Copying inherited labels takes {} entries", 'Use algorithm="wavefront"')
    start, end = (x[groups.state] for x in groups.forest.intervals)
    overriding, bound = where(groups.overridden >= 0), groups.fsa.num_states + 1
    owner = np.concatenate([arange(len(groups)), groups.overridden[overriding]])
    low = np.sort(pair_keys(owner, np.concatenate([start, end[overriding]]), bound))
    high = np.sort(pair_keys(owner, np.concatenate([end, start[overriding]]), bound))
    piece, place = ranges(low % bound, high - low)
    origin, state = (
        (low // bound).astype(np.int32)[piece],
        np.argsort(groups.forest.intervals[0]).astype(np.int32)[place],
    )
    below = find(
        pair_keys(origin, place, bound),
        pair_keys(origin, groups.forest.intervals[0][groups.forest.fallback[state]], bound),
    )
    return Inheritance(state, origin, np.where(state == groups.state[origin], -1, below))


def inherited_arcs(groups: ArcGroups) -> Inheritance:
    size = int(groups.expanded(groups.sizes).sum()) + groups.fsa.num_arcs - len(groups.arcs)
    check_limit(
        "expansion",
        size,
        "Expanding the failure arcs gives {} arcs",
        'Keep them and use algorithm="wavefront", which gives the same sums',
    )
    pairs = inherited_groups(groups)
    pair, arc = groups.members(pairs.origin)
    starts, below = offsets(groups.sizes[pairs.origin]), pairs.below[pair]
    return Inheritance(
        pairs.state[pair], arc, np.where(below < 0, -1, arange(len(pair)) - starts[pair] + starts[below])
    )


def add_memo(builder: Builder) -> None:
    """Size O(|E| + Σ_q |Σ̄(q)|): each state copies β(p, a) for every label that it inherits."""
    pairs = inherited_groups(builder.groups)
    _add_copies(builder, pairs, builder.group_terms(pairs.origin[pairs.below < 0]))


def add_expansion(builder: Builder) -> None:
    """Size O(|Ē|): the plain backward algorithm, with one term for every arc of the expanded automaton."""
    pairs = inherited_arcs(builder.groups)
    _add_copies(builder, pairs, builder.arc_terms(pairs.origin[pairs.below < 0]))


def _add_copies(builder: Builder, pairs: Inheritance, own: Terms) -> None:
    copies, terms = where(pairs.below >= 0), Terms.none(len(pairs.state))
    read = np.zeros(len(pairs.state), bool)
    read[pairs.below[copies]] = True
    slots = np.zeros(len(pairs.state), np.int32)
    slots[read] = builder.new(int(read.sum()))
    terms.put(pairs.below < 0, own)
    terms.put(copies, Terms(builder.failure_weights(pairs.state[copies]), slots[pairs.below[copies]]))
    builder.add(slots[read], terms.take(read))
    terms.put(read, Terms.of(ONE, slots[read]))
    builder.add(builder.values[pairs.state], terms)
