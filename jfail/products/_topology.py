"""Finds the states and arcs of the product, with a queue of pairs of states.

A product state pairs a lattice state l with a model state h. If l has no fallback, the pair has an arc for each word
that both have arcs for, and falls back to (l, the fallback of h). If l has one, and no blank, the pair's failure arc
is that: it has an arc for each word of l, found down the fallbacks of h, and falls back to (the fallback of l, h).
Epsilons are not inherited, so each pair has its own. To count each alignment once, the lattice's come first: a third
component notes that the model has taken one since the last word, where the lattice could have too.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, frozen
from jfail._base.limits import check_limit, limit
from jfail._base.loops import inner, loop
from jfail._base.padding import power_of_two
from jfail.automaton import EPSILON, Automaton
from jfail.products._matching import (
    MARK,
    SILENT,
    WILDCARD,
    ArcIndex,
    Matched,
    ModelIndex,
    find_inherited,
    find_word,
    index_arcs,
)

# The rows of the search's tables. An edge takes one in either operand, or -1, and a failure arc has no label.
_SOURCE, _TARGET, _IN_LATTICE, _IN_MODEL, _LABEL = range(5)
_OF_LATTICE, _OF_MODEL, _AFTER_MODEL_EPSILON = range(3)
_NUM_STATES, _NUM_DONE, _NUM_ARCS, _NUM_FAILURES = range(4)


class Edges(NamedTuple):
    """Arcs, or failure arcs, of the product, with the one that each takes in either operand, or -1."""

    sources: Ints
    targets: Ints
    in_lattice: Ints
    in_model: Ints


class Product(NamedTuple):
    """The states that can be reached from the starts, which are the first `num_starts` of them.

    Attributes:
        lattice_states: [states] each one's component in the lattice.
        model_states: [states] and in the model.
        labels: [arcs] indices into `symbols`.
    """

    num_starts: int
    lattice_states: Ints
    model_states: Ints
    arcs: Edges
    failures: Edges
    labels: Ints
    symbols: Sequence[Hashable]

    def topology(self) -> tuple[int, Ints, Ints, Ints, Ints, Ints, Sequence[Hashable]]:
        """Returns the fields of an `Automaton` that come before its weights."""
        arcs, failures = self.arcs, self.failures
        return (
            len(self.model_states),
            arcs.sources,
            self.labels,
            arcs.targets,
            failures.sources,
            failures.targets,
            self.symbols,
        )


class _Search(NamedTuple):
    """The product so far. The states that are not done are the queue.

    Attributes:
        states: [3, room] their components.
        failures: [4, room].
        arcs: [5, other room].
        counts: the states, those that are done, the arcs and the failure arcs.
    """

    states: Ints
    failures: Ints
    arcs: Ints
    counts: Ints


def find_product(
    lattice: Automaton, matched: Matched, model: ModelIndex, lattice_starts: Ints, model_starts: Ints
) -> Product:
    """Searches from each pair of initial states. The search goes on with more room whenever it runs out."""
    if model.marks.begin >= 0:  # A path that does not begin with <s> starts after it.
        model_starts = np.union1d(model_starts, model.targets[model.marks.begin])
    index = index_arcs(lattice, matched.words, len(model.words.symbols))
    num_starts, most = len(lattice_starts) * len(model_starts), limit("intersection")
    _require_few(num_starts)
    likely_arcs = 8 * lattice.num_arcs + 2 * min(matched.num_wildcards, 4) * len(model.words.symbols) + 32
    arc_room, state_room = min(likely_arcs, most), min(likely_arcs // 2, most) + num_starts
    search = _Search(*_tables(state_room, arc_room), np.zeros(4, np.int64))
    while True:
        state_table = np.full(power_of_two(2 * state_room + 1), -1, np.int32)
        pending = _explore(
            search, state_table, index, matched.labels, model.arcs, model.reserved, lattice_starts, model_starts
        )
        num_states, num_done, num_arcs, num_failures = search.counts.tolist()
        _require_few(num_states + num_arcs + (pending := int(pending)))
        tables = search.states[:, :num_states], search.failures[:, :num_failures], search.arcs[:, :num_arcs]
        if num_done == num_states:
            break
        arc_room = min(max(arc_room, 3 * (num_arcs + pending)), most)
        state_room = min(max(state_room, 3 * (num_states + pending + 1)), most + 1)
        search = _Search(*_tables(state_room, arc_room), search.counts)
        for new, old in zip(search, tables):
            new[:, : old.shape[1]] = old
    states, failures, arcs = map(frozen, tables)
    return Product(num_starts, states[0], states[1], _edges(arcs), _edges(failures), arcs[_LABEL], matched.symbols)


def _edges(table: Ints) -> Edges:
    return Edges(table[_SOURCE], table[_TARGET], table[_IN_LATTICE], table[_IN_MODEL])


def _tables(state_room: int, arc_room: int) -> tuple[Ints, Ints, Ints]:
    return np.empty((3, state_room), np.int32), np.empty((4, state_room), np.int32), np.empty((5, arc_room), np.int32)


def _require_few(size: int) -> None:
    check_limit("intersection", size, "The intersection has at least {} arcs and states", "Use fewer blanks in a row")


@loop(work=lambda search, *_: search.arcs.shape[1])
def _explore(
    search: _Search,
    state_table: Ints,
    lattice: ArcIndex,
    labels: Ints,
    model: ArcIndex,
    reserved: Ints,
    starts: Ints,
    model_starts: Ints,
) -> int:
    """Works through the queue. `state_table` is an empty hash table for the states.

    `lattice` and `model` are their arcs in sorted order, so both are indexed by place and not by arc.

    If it runs out of room, it stops before a state, and returns a lower bound on that state's arcs.
    """
    states, failures, arcs, counts = search
    for state in range(counts[_NUM_STATES]):
        state_table[_hashed(states, state_table, states[0, state], states[1, state], states[2, state])] = state
    for start in starts:
        for model_start in model_starts:
            _state_for(search, state_table, start, model_start, 0)

    while counts[_NUM_DONE] < counts[_NUM_STATES]:
        state, first_arc = counts[_NUM_DONE], counts[_NUM_ARCS]
        lattice_state, model_state = states[_OF_LATTICE, state], states[_OF_MODEL, state]
        first, end = lattice.bounds[lattice_state], lattice.bounds[lattice_state + 1]
        first_epsilon, model_first, model_end = (
            model.bounds[model_state],
            model.bounds[model_state],
            model.bounds[model_state + 1],
        )
        while model_first < model_end and model.words[model_first] == EPSILON:
            model_first += 1

        # List the pairs of places that give an arc, in the rows that will hold the arcs themselves.
        # First come the lattice's arcs that read no word, or any.
        end_arc, has_epsilons, has_wildcard = first_arc, False, False
        while first < end and lattice.words[first] < 0:
            word = lattice.words[first]
            has_epsilons, has_wildcard = has_epsilons or word == SILENT, has_wildcard or word == WILDCARD
            if word == MARK or (word == SILENT and not states[_AFTER_MODEL_EPSILON, state]):
                end_arc = _pair(arcs, end_arc, first, first + 1, -1, 0)
            elif word == WILDCARD and end_arc <= arcs.shape[1]:
                for place in range(model_first, model_end):
                    if not _is_among(model.words[place], reserved):
                        end_arc = _pair(arcs, end_arc, first, first + 1, place, place + 1)
            first += 1
        end_arc = _pair(arcs, end_arc, -1, 0, first_epsilon, model_first)
        falls_back = (
            lattice.fallback[lattice_state] >= 0 and not has_wildcard
        )  # A wildcard leaves no word to fall back on.
        reads_words = has_wildcard or first < end

        # Then each word of the side that has fewer is looked up in the other.
        while first < end and (falls_back or model_first < model_end):
            lattice_has_fewer = falls_back or end - first <= model_end - model_first
            word = lattice.words[first] if lattice_has_fewer else model.words[model_first]
            low, first = find_word(lattice.words, first, end, word)
            if falls_back:
                model_low, model_first = find_inherited(model, model_state, word)
            else:
                model_low, model_first = find_word(model.words, model_first, model_end, word)
            end_arc = _pair(arcs, end_arc, low, first, model_low, model_first)
        if end_arc > arcs.shape[1] or counts[_NUM_STATES] + end_arc - first_arc >= states.shape[1]:
            return end_arc - first_arc

        # Turn the places into arcs, and queue their targets.
        for arc in range(first_arc, end_arc):
            place, model_place = arcs[_IN_LATTICE, arc], arcs[_IN_MODEL, arc]
            in_lattice, target, label, after_epsilon = -1, lattice_state, EPSILON, has_epsilons
            if place >= 0:
                in_lattice, target, after_epsilon = lattice.arcs[place], lattice.targets[place], False
                label = model.words[model_place] if lattice.words[place] == WILDCARD else labels[in_lattice]
            in_model = model.arcs[model_place] if model_place >= 0 else -1
            model_target = model.targets[model_place] if model_place >= 0 else model_state
            arcs[_SOURCE, arc], arcs[_IN_LATTICE, arc], arcs[_IN_MODEL, arc] = state, in_lattice, in_model
            arcs[_TARGET, arc] = _state_for(search, state_table, target, model_target, int(after_epsilon))
            arcs[_LABEL, arc] = label

        if falls_back or (reads_words and model.fallback[model_state] >= 0):
            failure = counts[_NUM_FAILURES]
            target, model_target = (
                (lattice.fallback[lattice_state], model_state)
                if falls_back
                else (lattice_state, model.fallback[model_state])
            )
            failures[_SOURCE, failure] = state
            failures[_TARGET, failure] = _state_for(search, state_table, target, model_target, 0)
            failures[_IN_LATTICE, failure] = lattice.failure[lattice_state] if falls_back else -1
            failures[_IN_MODEL, failure] = -1 if falls_back else model.failure[model_state]
            counts[_NUM_FAILURES] += 1
        counts[_NUM_DONE], counts[_NUM_ARCS] = state + 1, end_arc
    return 0


@inner
def _pair(arcs: Ints, end_arc: int, first: int, end: int, model_first: int, model_end: int) -> int:
    """Lists each pair of places from two ranges from `end_arc` on, if there is room. Returns the new end."""
    new_end = end_arc + int(end - first) * int(model_end - model_first)
    if end_arc < new_end <= arcs.shape[1]:
        for place in range(first, end):
            for model_place in range(model_first, model_end):
                arcs[_IN_LATTICE, end_arc], arcs[_IN_MODEL, end_arc] = place, model_place
                end_arc += 1
    return new_end


@inner
def _is_among(word: int, words: Ints) -> bool:
    for other in words:  # noqa: SIM110
        if other == word:
            return True
    return False


@inner
def _state_for(search: _Search, state_table: Ints, lattice_state: int, model_state: int, after_epsilon: int) -> int:
    """Finds the state with these components. A new one joins the queue."""
    states, entry = search.states, _hashed(search.states, state_table, lattice_state, model_state, after_epsilon)
    if state_table[entry] < 0:
        state = state_table[entry] = search.counts[_NUM_STATES]
        states[_OF_LATTICE, state], states[_OF_MODEL, state] = lattice_state, model_state
        states[_AFTER_MODEL_EPSILON, state] = after_epsilon
        search.counts[_NUM_STATES] += 1
    return state_table[entry]


@inner
def _hashed(states: Ints, state_table: Ints, lattice_state: int, model_state: int, after_epsilon: int) -> int:
    """Finds the entry of the hash table that holds a state, or else the empty one that would."""
    entry = (int(lattice_state) * 0x5851F42D4C957F2D + int(model_state) * 0x14057B7EF767814F) >> 32
    while True:
        entry &= len(state_table) - 1
        state = state_table[entry]
        if state < 0 or (
            states[_OF_LATTICE, state] == lattice_state
            and states[_OF_MODEL, state] == model_state
            and states[_AFTER_MODEL_EPSILON, state] == after_epsilon
        ):
            return entry
        entry += 1
