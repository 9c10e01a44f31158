"""Builds the topology of the product, a whole frontier of states at a time.

A product state pairs a lattice state l with a model state h. If l has no fallback, the pair has an arc for each word
that both have arcs for, and falls back to (l, the fallback of h). If l has one, the pair must use its one failure arc
for that: it has an arc for each word of l, found down the fallbacks of h, and falls back to (the fallback of l, h).
Epsilons are not inherited, so each pair has its own. To count each alignment once, the lattice's come first: a third
component notes that the model has taken one since the last word.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Flags, Ints, find, frozen, offsets, pair_keys, ranges, run_starts, sort_order, where
from jfail._base.limits import check_limit
from jfail.automaton import EPSILON, Automaton, fallback_table
from jfail.products._factors import LATTICE, MODEL, Factor, field_factors
from jfail.products._matching import SILENT, WILDCARD, ModelIndex, match_labels
from jfail.scheduling._trees import ArcGroups


class Arcs(NamedTuple):
    """Arcs, or failure arcs, of the product, with the one that each takes in either operand, or -1."""

    sources: Ints
    targets: Ints
    in_lattice: Ints
    in_model: Ints

    @classmethod
    def joined(cls, parts: list[Arcs]) -> Arcs:
        return cls(*(np.concatenate(column) for column in zip(*parts)))


class _ByState(NamedTuple):
    """Some of the lattice's arcs, sorted by state, and where each state's start."""

    arcs: Ints
    bounds: Ints

    @classmethod
    def of(cls, lattice: Automaton, arcs: Ints) -> _ByState:
        sources = lattice.sources[arcs]
        return cls(arcs[sort_order(sources)], offsets(np.bincount(sources, minlength=lattice.num_states)))


class _Pairs(NamedTuple):
    """Arcs of both operands that read the same word, each with the place in the frontier of its product state."""

    owner: Ints
    in_lattice: Ints
    in_model: Ints


class Factors(NamedTuple):
    """What the product's weights are the ⊗ of: each of `FIELDS` of either operand, and any further factors."""

    lattice: list[Factor]
    model: list[Factor]
    further: list[Factor]


class Product:
    """The states that can be reached from the given starts.

    Attributes:
        lattice_states: each product state's component in the lattice.
        model_states: and in the model.
        starts: the product states that pair two starts.
        labels: each arc's index into `symbols`.
    """

    def __init__(self, lattice: Automaton, model: ModelIndex, starts: tuple[Ints, Ints], unknown: Hashable) -> None:
        """Builds the product from `starts`: the initial states of the lattice, and those of the model."""
        self._lattice, self._model = lattice, model
        self._size = 0  # The states and arcs so far, which have a limit.
        reads, own_labels, self.symbols = match_labels(lattice, model, unknown)
        self._index_lattice(reads, own_labels)

        lattice_starts, model_starts = starts
        if model.marks.begin >= 0:  # A path that does not begin with <s> starts after it.
            model_starts = np.union1d(model_starts, model.groups.fsa.targets[model.marks.begin])
        self._count(len(lattice_starts) * len(model_starts))
        start_keys = self._key(np.repeat(lattice_starts, len(model_starts)), np.tile(model_starts, len(lattice_starts)))
        keys, arcs, failures = self._explore(start_keys)
        order = sort_order(keys)
        sorted_keys = keys[order]

        def state_with(keys: Ints) -> Ints:
            return order[np.searchsorted(sorted_keys, keys)]

        self.arcs = arcs._replace(targets=state_with(arcs.targets))
        self.failures = failures._replace(targets=state_with(failures.targets))
        self.starts = state_with(start_keys)
        self.lattice_states, _, self.model_states = self._components(keys)
        self.labels = np.append(own_labels, np.int32(EPSILON))[self.arcs.in_lattice]
        filled = where(np.append(reads, [SILENT])[self.arcs.in_lattice] == WILDCARD)
        self.labels[filled] = model.groups.fsa.labels[self.arcs.in_model[filled]]

    def topology(self) -> tuple[int, Ints, Ints, Ints, Ints, Ints, Sequence[Hashable]]:
        """Returns the fields of an `Automaton` that come before its weights."""
        arrays = self.arcs.sources, self.labels, self.arcs.targets, self.failures.sources, self.failures.targets
        sources, labels, targets, failure_sources, fallbacks = map(frozen, arrays)
        return len(self.model_states), sources, labels, targets, failure_sources, fallbacks, self.symbols

    def _index_lattice(self, reads: Ints, own_labels: Ints) -> None:
        """Sorts the lattice's arcs by state, apart for words, for those that read nothing and for wildcards."""
        lattice = self._lattice
        relabelled = dataclasses.replace(lattice, labels=reads.clip(EPSILON), symbols=self._model.groups.fsa.symbols)
        self._words = ArcGroups.of(relabelled)
        self._silent = _ByState.of(lattice, where(reads == SILENT))
        self._wildcards = _ByState.of(lattice, where(reads == WILDCARD))
        self._is_mark = (reads == SILENT) & (own_labels != EPSILON)
        is_epsilon = (reads == SILENT) & ~self._is_mark
        self._has_epsilons = np.bincount(lattice.sources[is_epsilon], minlength=lattice.num_states) > 0
        has_wildcard = np.diff(self._wildcards.bounds) > 0
        self._fallback, self._failure = fallback_table(lattice)
        self._fallback[has_wildcard] = -1  # A wildcard leaves no word to fall back on.
        self._reads_words = has_wildcard | (np.diff(self._words.state_bounds) > 0)

    def _key(self, lattice: Ints, model: Ints, after_model_epsilon: Flags | bool = False) -> Ints:
        """Packs the three components of a product state into one integer. `_components` unpacks them."""
        return pair_keys(2 * lattice.astype(np.int64) + after_model_epsilon, model, self._model.groups.fsa.num_states)

    def _components(self, keys: Ints) -> tuple[Ints, Flags, Ints]:
        both, model = np.divmod(keys, max(self._model.groups.fsa.num_states, 1))
        return (both >> 1).astype(np.int32), both & 1 == 1, model.astype(np.int32)

    def _count(self, count: int) -> None:
        self._size += count
        check_limit(
            "intersection", self._size, "The intersection has at least {} arcs and states", "Use fewer blanks in a row"
        )

    def _limited_ranges(self, starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
        """Does `ranges`, after checking that so many more arcs are allowed."""
        size = self._size
        self._count(int(counts.sum(dtype=np.int64)))
        self._size = size
        return ranges(starts, counts)

    def _explore(self, frontier: Ints) -> tuple[Ints, Arcs, Arcs]:
        """Searches breadth first. Returns the states' keys, and the arcs and failure arcs with keys for targets."""
        if self._model.root >= 0 and not self._lattice.num_failures:
            # Every pair that reads a word falls back to the model's root in the end. Starting from all of those makes
            # the number of rounds the model's order, and not the lattice's depth.
            reading = where(self._reads_words)
            frontier = np.append(frontier, self._key(reading, np.full_like(reading, self._model.root)))
        keys, arcs, failures, count = list[Ints](), list[Arcs](), list[Arcs](), 0
        seen: list[Ints] = []  # Sorted runs, each over twice as long as the next.
        while not keys or len(frontier):
            frontier = np.sort(frontier)
            frontier = frontier[run_starts(frontier)]
            for run in seen:
                frontier = frontier[find(run, frontier) < 0]
            keys.append(frontier)
            seen.append(frontier)
            while len(seen) > 1 and len(seen[-2]) <= 2 * len(seen[-1]):
                seen[-2:] = [np.sort(np.concatenate(seen[-2:]))]
            new_arcs, new_failures = self._arcs_from(frontier), self._failures_from(frontier)
            arcs.append(new_arcs._replace(sources=new_arcs.sources + count))
            failures.append(new_failures._replace(sources=new_failures.sources + count))
            self._count(len(frontier) + len(new_arcs.sources))
            count += len(frontier)
            frontier = np.concatenate([new_arcs.targets, new_failures.targets])
        return np.concatenate(keys), Arcs.joined(arcs), Arcs.joined(failures)

    def _arcs_from(self, frontier: Ints) -> Arcs:
        """Finds the arcs of these states: on a word, on nothing in the lattice, and on an epsilon of the model."""
        lattice, model = self._lattice, self._model.groups.fsa
        state, after_model_epsilon, history = self._components(frontier)
        parts = []
        for owner, in_lattice, in_model in (self._word_pairs(state, history), self._wildcard_pairs(state, history)):
            parts.append(
                Arcs(owner, self._key(lattice.targets[in_lattice], model.targets[in_model]), in_lattice, in_model)
            )

        owner, in_lattice = self._arcs_of(self._silent, state)
        is_allowed = ~after_model_epsilon[owner] | self._is_mark[in_lattice]
        owner, in_lattice = owner[is_allowed], in_lattice[is_allowed]
        targets = self._key(lattice.targets[in_lattice], history[owner])
        parts.append(Arcs(owner, targets, in_lattice, np.full_like(in_lattice, -1)))

        if len(self._model.epsilons):
            low, high = (np.searchsorted(self._model.epsilon_sources, history, side) for side in ("left", "right"))
            owner, places = self._limited_ranges(low, high - low)
            in_model = self._model.epsilons[places]
            targets = self._key(state[owner], model.targets[in_model], self._has_epsilons[state[owner]])
            parts.append(Arcs(owner, targets, np.full_like(in_model, -1), in_model))
        return Arcs.joined(parts)

    def _failures_from(self, frontier: Ints) -> Arcs:
        """Finds the failure arcs of these states. Each is the lattice's if it has one, and else the model's."""
        forest = self._model.groups.forest
        state, _, history = self._components(frontier)
        owner = where((self._fallback[state] >= 0) | (self._reads_words[state] & (forest.fallback[history] >= 0)))
        state, history = state[owner], history[owner]
        is_lattices = self._fallback[state] >= 0
        fallback_state = np.where(is_lattices, self._fallback[state], state)
        fallback_history = np.where(is_lattices, history, forest.fallback[history])
        return Arcs(
            sources=owner,
            targets=self._key(fallback_state, fallback_history),
            in_lattice=np.where(is_lattices, self._failure[state], -1),
            in_model=np.where(is_lattices, -1, forest.arc[history]),
        )

    def _arcs_of(self, index: _ByState, states: Ints) -> tuple[Ints, Ints]:
        """Lists these lattice states' arcs in an index. Returns the place in `states` of each, and the arcs."""
        owner, places = self._limited_ranges(index.bounds[states], index.bounds[states + 1] - index.bounds[states])
        return owner, index.arcs[places]

    def _word_pairs(self, state: Ints, history: Ints) -> _Pairs:
        """Pairs each of the lattice's arcs on a word with each of the model's on that word."""
        words, model = self._words, self._model.groups
        owner, lattice_group, model_group = self._common_words(state, history)
        pair, places = self._limited_ranges(words.bounds[lattice_group], words.sizes[lattice_group])
        owner, in_lattice, model_group = owner[pair], words.arcs[places], model_group[pair]
        pair, places = self._limited_ranges(model.bounds[model_group], model.sizes[model_group])
        return _Pairs(owner[pair], in_lattice[pair], model.arcs[places])

    def _common_words(self, state: Ints, history: Ints) -> tuple[Ints, Ints, Ints]:
        """Finds the words that both components read. Returns each one's owner, and its `ArcGroups` group in either."""
        words, model = self._words, self._model.groups
        first, model_first = words.state_bounds[state], model.state_bounds[history]
        count, model_count = words.state_bounds[state + 1] - first, model.state_bounds[history + 1] - model_first
        searches_fallbacks = self._fallback[state] >= 0
        model_has_fewer = (model_count < count) & ~searches_fallbacks  # The side with fewer looks them up in the other.

        owner, lattice_group = self._limited_ranges(first, count * ~model_has_fewer)
        model_group = find(model.keys, model.key(history[owner], words.label[lattice_group]))
        deeper = where((model_group < 0) & searches_fallbacks[owner])
        model_group[deeper] = model.resolve(history[owner[deeper]], words.label[lattice_group[deeper]])

        other_owner, other_model_group = self._limited_ranges(model_first, model_count * model_has_fewer)
        other_lattice_group = find(words.keys, words.key(state[other_owner], model.label[other_model_group]))

        owner = np.append(owner, other_owner)
        lattice_group, model_group = (
            np.append(lattice_group, other_lattice_group),
            np.append(model_group, other_model_group),
        )
        is_common = (lattice_group >= 0) & (model_group >= 0)
        return owner[is_common], lattice_group[is_common], model_group[is_common]

    def _wildcard_pairs(self, state: Ints, history: Ints) -> _Pairs:
        """Pairs each wildcard with every arc of the model's state, except on the words that it does not match."""
        if not len(self._wildcards.arcs):
            return _Pairs(*np.zeros((3, 0), np.int32))
        model = self._model.groups
        owner, in_lattice = self._arcs_of(self._wildcards, state)
        first, end = (model.bounds[model.state_bounds[history[owner] + side]] for side in (0, 1))
        pair, places = self._limited_ranges(first, end - first)
        in_model = model.arcs[places]
        matches = ~np.isin(model.fsa.labels[in_model], self._model.reserved)
        return _Pairs(owner[pair[matches]], in_lattice[pair[matches]], in_model[matches])

    def factors(self) -> Factors:
        model, marks = self._model.groups, self._model.marks
        lattice_initial, model_initial = np.full((2, len(self.model_states)), -1, np.int32)
        lattice_initial[self.starts] = self.lattice_states[self.starts]
        model_initial[self.starts] = self.model_states[self.starts]
        model_final, further = self.model_states, list[Factor]()

        if self._lattice.num_failures:  # Then the model's failure arcs are taken inside the product's arcs.
            further += self._failures_on_the_way("arcs", self.model_states[self.arcs.sources], self.arcs.in_model)
        if marks.begin >= 0:  # A start after <s> pays for that arc.
            is_after_begin = model_initial == model.fsa.targets[marks.begin]
            further.append(Factor("initial", MODEL, "arcs", np.where(is_after_begin, marks.begin, -1).astype(np.int32)))
            model_initial[is_after_begin] = model.fsa.sources[marks.begin]
        if marks.end >= 0:  # A path that ends before </s> pays for that arc, and for backing off to it.
            group = model.resolve(model_final, np.full_like(model_final, marks.end))
            end_arc = np.where(group >= 0, model.arcs[model.bounds[group.clip(0)]], -1)
            further.append(Factor("final", MODEL, "arcs", end_arc))
            further += self._failures_on_the_way("final", model_final, end_arc, least=int(model.forest.depth.max()))
            model_final = np.where(group >= 0, model.fsa.targets[end_arc], model_final)

        of_lattice = self.arcs.in_lattice, self.failures.in_lattice, lattice_initial, self.lattice_states
        of_model = self.arcs.in_model, self.failures.in_model, model_initial, model_final
        return Factors(field_factors(LATTICE, of_lattice), field_factors(MODEL, of_model), further)

    def _failures_on_the_way(self, field: str, histories: Ints, taken: Ints, least: int = 0) -> list[Factor]:
        """Makes a factor for each of the model's failure arcs on the way from a history to the arc that it has taken.

        There are at least `least` factors, up to a few, so that batches have one structure.
        """
        model, hops, pending = self._model.groups, list[Ints](), where(taken >= 0)
        histories = histories[pending]
        while (further := histories != model.fsa.sources[taken[pending]]).any() or len(hops) < min(least, 8):
            pending, histories = pending[further], histories[further]
            self._count(len(taken))
            hops.append(np.full(len(taken), -1, np.int32))
            hops[-1][pending], histories = model.forest.arc[histories], model.forest.fallback[histories]
        return [Factor(field, MODEL, "failures", hop) for hop in hops]
