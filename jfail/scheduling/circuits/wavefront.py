"""The wavefront algorithm: the general algorithm's sums as a fixed circuit, with no subtraction and no Leave.

    β(q, Σ) = q's own arcs ⊕ w_φ(q) ⊗ (the summands of β(p, Σ) that q does not override), for p its fallback.

The size is O(|E| + Σ_q |Σ(q)| log |Σ|) in any order of states. Each fallback gets one list of its summands, with a tree
of sums over it, and each of its parents adds up the parts of that tree that it leaves alone. That suits n-gram models
and CRFs, where labels are overridden close to where they are defined. Elsewhere it would need too many relays (see
`lookups`), and `persistent` takes its place.

For example, p has arcs on cat, dog and fox, and its parent q overrides cat. Then p lists two *items*, β(p, cat) and the
rest. q leaves a *hole* at the first, and inherits the second.

A *group* is one state's arcs on one label. An *entry* is a β(p, a) that `lookups` names: that of a group, or a *relay*,
which p inherits. A *term* is a pair of slots to be multiplied.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints
from jfail._base.loops import inner, loop
from jfail.scheduling._graphs import group_by
from jfail.scheduling._schedules import ONE, ZERO
from jfail.scheduling._trees import GroupedArcs, size_of
from jfail.scheduling.circuits.builder import FAN_IN, Builder, mark, pop_slot, pop_term, push
from jfail.scheduling.circuits.lookups import Lookups, push_relay
from jfail.scheduling.circuits.operands import WeightSlots, failure_weight, pop_backward_value, push_arcs

_WHOLE = (1 << FAN_IN) - 1


class _SumTree(NamedTuple):
    """The tree over one list of n terms. *Chunk* c is the FAN_IN items from FAN_IN × c on, and its sum is item n + c.

    A parent leaves a *hole* at each item that it overrides, and at the sum of each chunk that has a hole. What it
    inherits is the rest of those chunks, so a hole costs O(log n) terms.

    Attributes:
        items: [items, 2] terms.
        subsets: [chunks, 2^FAN_IN, 2] the term for the sum of each subset of a chunk. Until there is one, the right
            operand is minus the number of parents that need it.
        holes: [chunks] a bit for each hole that the parent in hand leaves.
        chunks_with_holes: a list of those.
    """

    items: Ints
    subsets: Ints
    holes: Ints
    chunks_with_holes: Ints


class _Lists(NamedTuple):
    """Each state's entries of `Lookups` that some parent overrides. Those that most do come first, so holes lie close.

    Attributes:
        times_overridden: [entries].
        bounds: [states + 1] where each state's list starts in `entries`.
        entries: the lists.
        longest: the greatest length of one.
        terms: [entries, 2] gets the term for each β(p, a) that is listed,
        items: [entries] and its item in the list.
        inherited: [states] gets the slot of all that each state leaves of its fallback's list.
    """

    times_overridden: Ints
    bounds: Ints
    entries: Ints
    longest: int
    terms: Ints
    items: Ints
    inherited: Ints


def add_wavefront(builder: Builder, operands: WeightSlots, groups: GroupedArcs, lookups: Lookups) -> None:
    """Writes the circuit. Its left operands are all weights, and never nodes."""
    lists = _lists(lookups, len(groups.forest.order))
    num_chunks = lists.longest // (FAN_IN - 1) + 1
    items, subsets = np.empty((FAN_IN * num_chunks, 2), np.int32), np.empty((num_chunks, _WHOLE + 1, 2), np.int32)
    tree = _SumTree(items, subsets, np.zeros(num_chunks, np.int32), np.empty(num_chunks, np.int32))
    _add_states(groups, builder, operands, lookups.at_fallback, lists, tree)


@loop(work=lambda groups, builder, operands, at_fallback, *_: 2 * size_of(groups) + len(at_fallback))
def _add_states(
    groups: GroupedArcs, builder: Builder, operands: WeightSlots, at_fallback: Ints, lists: _Lists, tree: _SumTree
) -> None:
    forest, num_groups = groups.forest, len(groups.state)
    for state in forest.order:
        weight = failure_weight(operands, forest.arc[state])
        parents = forest.parents[forest.parent_bounds[state] : forest.parent_bounds[state + 1]]
        push(builder, weight, lists.inherited[state])
        for group in range(groups.state_bounds[state], groups.state_bounds[state + 1]):
            if not lists.times_overridden[group]:
                push_arcs(builder, operands, groups.arcs, groups.bounds, group)

        # A fallback's list has each β(p, a) that some parent overrides, and one last item for all the rest.
        length = top = 0
        if len(parents):
            rest = pop_slot(builder, 0)
            for entry in lists.entries[lists.bounds[state] : lists.bounds[state + 1]]:
                if entry < num_groups:
                    push_arcs(builder, operands, groups.arcs, groups.bounds, entry)
                else:
                    push_relay(builder, lists.terms, weight, at_fallback[entry])
                left, right = pop_term(builder, 0)
                lists.terms[entry, 0], lists.terms[entry, 1], lists.items[entry] = left, right, length
                tree.items[length, 0], tree.items[length, 1], length = left, right, length + 1
            if rest != ZERO:
                tree.items[length, 0], tree.items[length, 1], length = ONE, rest, length + 1
            top = _sum_up(builder, tree, length)
            _push_items(builder, tree, top, _WHOLE)
        pop_backward_value(builder, operands, groups.epsilons, groups.epsilon_bounds, state)

        # Each parent leaves a hole for each of its groups that overrides, and for each of its relays. The first round
        # only counts how many need each subset.
        for is_writing in (False, True):
            for parent in parents:
                tree.chunks_with_holes[0], count = top, 1
                for group in range(groups.state_bounds[parent], groups.state_bounds[parent + 1]):
                    if at_fallback[group] >= 0:
                        count = _leave_hole(tree, lists.items[at_fallback[group]], length, top, count)
                for entry in lists.entries[lists.bounds[parent] : lists.bounds[parent + 1]]:
                    if entry >= num_groups:
                        count = _leave_hole(tree, lists.items[at_fallback[entry]], length, top, count)
                for chunk in tree.chunks_with_holes[:count]:
                    if is_writing:
                        _push_subset(builder, tree, chunk, _WHOLE - tree.holes[chunk])
                    else:
                        tree.subsets[chunk, _WHOLE - tree.holes[chunk], 1] -= 1
                    tree.holes[chunk] = 0
                lists.inherited[parent] = pop_slot(builder, 0)


@loop(work=lambda lookups, num_states: len(lookups.state))
def _lists(lookups: Lookups, num_states: int) -> _Lists:
    times, most = np.zeros(len(lookups.state), np.int32), 0
    for entry in lookups.at_fallback:
        if entry >= 0:
            times[entry] += 1
            most = max(most, times[entry])
    keys = np.empty(len(times), np.int32)
    for entry in range(len(times)):
        keys[entry] = most - times[entry] if times[entry] else -1
    _, by_times = group_by(keys, most)
    for at in range(len(by_times)):
        keys[at] = lookups.state[by_times[at]]
    bounds, listed = group_by(keys[: len(by_times)], num_states)
    for at in range(len(listed)):
        listed[at] = by_times[listed[at]]
    longest = 0
    for state in range(num_states):
        longest = max(longest, bounds[state + 1] - bounds[state])
    terms, items = np.empty((len(times), 2), np.int32), np.empty(len(times), np.int32)
    return _Lists(times, bounds, listed, longest, terms, items, np.zeros(num_states, np.int32))


@inner
def _sum_up(builder: Builder, tree: _SumTree, length: int) -> int:
    """Builds the tree over the first `length` items. Returns the top chunk, whose items add up to them all."""
    top = max(length - 2, 0) // (FAN_IN - 1)
    for item in range(length + top, FAN_IN * (top + 1)):
        tree.items[item, 1] = ZERO
    for chunk in range(top + 1):
        for subset in range(_WHOLE + 1):
            tree.subsets[chunk, subset, 1] = 0
        if chunk < top:
            _push_items(builder, tree, chunk, _WHOLE)
            tree.items[length + chunk, 0], tree.items[length + chunk, 1] = ONE, pop_slot(builder, 0)
    return top


@inner
def _leave_hole(tree: _SumTree, item: int, length: int, top: int, count: int) -> int:
    """Leaves out an item, and the sums above it. Returns the new count of `chunks_with_holes`."""
    while True:
        chunk = item // FAN_IN
        is_known = chunk == top or tree.holes[chunk] != 0
        tree.holes[chunk] |= 1 << (item % FAN_IN)
        if is_known:
            return count
        tree.chunks_with_holes[count] = chunk
        item, count = length + chunk, count + 1


@inner
def _push_subset(builder: Builder, tree: _SumTree, chunk: int, subset: int) -> None:
    """Pushes the sum of a subset of a chunk. If several parents need it, they share one term."""
    if tree.subsets[chunk, subset, 1] == -1:
        _push_items(builder, tree, chunk, subset)
        return
    if tree.subsets[chunk, subset, 1] < 0:
        start = mark(builder)
        _push_items(builder, tree, chunk, subset)
        tree.subsets[chunk, subset, 0], tree.subsets[chunk, subset, 1] = pop_term(builder, start)
    push(builder, tree.subsets[chunk, subset, 0], tree.subsets[chunk, subset, 1])


@inner
def _push_items(builder: Builder, tree: _SumTree, chunk: int, subset: int) -> None:
    for at in range(FAN_IN):
        if subset >> at & 1:
            push(builder, tree.items[FAN_IN * chunk + at, 0], tree.items[FAN_IN * chunk + at, 1])
