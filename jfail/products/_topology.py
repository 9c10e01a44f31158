"""Builds the topology of the product, a whole frontier of states at a time.

A product state pairs a lattice state l with a model state h. If l has no fallback, the pair has an arc for each word
that both have arcs for, and falls back to (l, the fallback of h). If l has one, the pair must use its one failure arc
for that: it has an arc for each word of l, found down the fallbacks of h, and falls back to (the fallback of l, h).
Epsilons are not inherited, so each pair has its own. To count each alignment once, the lattice's come first: a third
component notes that the model has taken one since the last word.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jfail._base.arrays import Flags, Ints, find, offsets, pair_keys, ranges, run_starts, sort_order, where
from jfail._base.limits import check_limit
from jfail.automaton import EPSILON, Automaton, fallback_table
from jfail.products._factors import LATTICE, MODEL, Factor
from jfail.products._matching import SILENT, WILDCARD, ModelIndex, match_labels
from jfail.scheduling._trees import ArcGroups
from jfail.weights import FIELDS


class Arcs(NamedTuple):
    """Arcs, or failure arcs, of the product, with the one that each takes in either operand, or -1."""

    sources: Ints
    targets: Ints
    in_lattice: Ints
    in_model: Ints

    @classmethod
    def joined(cls, parts: list[Arcs]) -> Arcs:
        return cls(*(np.concatenate(column) for column in zip(*parts)))


class Product:
    """The states that can be reached from the given starts.

    Attributes:
        lattice_states: each product state's component in the lattice.
        model_states: and in the model.
        starts: the product states that pair two starts.
        labels: each arc's index into `symbols`.
    """

    def __init__(self, lattice: Automaton, model: ModelIndex, starts: tuple[Ints, Ints], unknown: Any) -> None:
        self._lattice, self._model, self._size = lattice, model, 0
        reads, own, self.symbols = match_labels(lattice, model, unknown)
        relabelled = dataclasses.replace(lattice, labels=reads.clip(EPSILON), symbols=model.groups.fsa.symbols)
        self._words = ArcGroups.of(relabelled)
        self._silent, self._wildcards = (self._by_state(where(reads == kind)) for kind in (SILENT, WILDCARD))
        self._is_mark = (reads == SILENT) & (own != EPSILON)
        self._has_epsilons = (
            np.bincount(lattice.sources[(reads == SILENT) & ~self._is_mark], minlength=lattice.num_states) > 0
        )
        self._fallback, self._failure = fallback_table(lattice)
        has_wildcard = np.diff(self._wildcards[1]) > 0
        self._fallback[has_wildcard] = -1  # A wildcard leaves no word to fall back on.
        self._reads_words = has_wildcard | (np.diff(self._words.state_bounds) > 0)

        if model.marks.begin >= 0:  # A path that does not begin with <s> starts after it.
            starts = starts[0], np.union1d(starts[1], model.groups.fsa.targets[model.marks.begin])
        self._grow(len(starts[0]) * len(starts[1]))
        first = self._key(np.repeat(starts[0], len(starts[1])), np.tile(starts[1], len(starts[0])))
        keys, self.arcs, self.failures = self._explore(first)
        order = sort_order(keys)
        ordered = keys[order]

        def numbered(queries: Ints) -> Ints:
            return order[np.searchsorted(ordered, queries)]

        self.arcs, self.failures = (x._replace(targets=numbered(x.targets)) for x in (self.arcs, self.failures))
        self.starts = numbered(first)
        self.lattice_states, _, self.model_states = self._components(keys)
        self.labels = np.append(own, np.int32(EPSILON))[self.arcs.in_lattice]
        filled = where(np.append(reads, SILENT)[self.arcs.in_lattice] == WILDCARD)
        self.labels[filled] = model.groups.fsa.labels[self.arcs.in_model[filled]]

    def _by_state(self, arcs: Ints) -> tuple[Ints, Ints]:
        sources = self._lattice.sources[arcs]
        return arcs[sort_order(sources)], offsets(np.bincount(sources, minlength=self._lattice.num_states))

    def _key(self, lattice: Ints, model: Ints, waiting: Flags | bool = False) -> Ints:
        return pair_keys(2 * lattice.astype(np.int64) + waiting, model, self._model.groups.fsa.num_states)

    def _components(self, keys: Ints) -> tuple[Ints, Flags, Ints]:
        both, model = np.divmod(keys, max(self._model.groups.fsa.num_states, 1))
        return (both >> 1).astype(np.int32), both & 1 == 1, model.astype(np.int32)

    def _grow(self, count: int) -> None:
        self._size += count
        check_limit(
            "intersection", self._size, "The intersection has at least {} arcs and states", "Use fewer blanks in a row"
        )

    def _spans(self, starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
        """`ranges`, if that many more arcs are allowed."""
        size = self._size
        self._grow(int(counts.sum(dtype=np.int64)))
        self._size = size
        return ranges(starts, counts)

    def _explore(self, frontier: Ints) -> tuple[Ints, Arcs, Arcs]:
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
            for found, new in zip((arcs, failures), self._leaving(frontier)):
                found.append(new._replace(sources=new.sources + count))
            self._grow(len(frontier) + len(arcs[-1].sources))
            count, frontier = count + len(frontier), np.concatenate([arcs[-1].targets, failures[-1].targets])
        return np.concatenate(keys), Arcs.joined(arcs), Arcs.joined(failures)

    def _leaving(self, keys: Ints) -> tuple[Arcs, Arcs]:
        """The arcs and the failure arcs of these states, with keys for targets."""
        lattice, model = self._lattice, self._model.groups
        state, waiting, history = self._components(keys)
        owner, ours, theirs = self._word_arcs(state, history)
        arcs = [Arcs(owner, self._key(lattice.targets[ours], model.fsa.targets[theirs]), ours, theirs)]

        silent, bounds = self._silent
        owner, at = self._spans(bounds[state], bounds[state + 1] - bounds[state])
        allowed = ~waiting[owner] | self._is_mark[silent[at]]
        owner, ours = owner[allowed], silent[at[allowed]]
        arcs.append(Arcs(owner, self._key(lattice.targets[ours], history[owner]), ours, np.full_like(ours, -1)))
        if len(self._model.epsilons):
            low, high = (np.searchsorted(self._model.epsilon_sources, history, side) for side in ("left", "right"))
            owner, at = self._spans(low, high - low)
            theirs = self._model.epsilons[at]
            targets = self._key(state[owner], model.fsa.targets[theirs], self._has_epsilons[state[owner]])
            arcs.append(Arcs(owner, targets, np.full_like(theirs, -1), theirs))

        own = self._fallback[state] >= 0
        owner = where(own | (self._reads_words[state] & (model.forest.fallback[history] >= 0)))
        own, state, history = own[owner], state[owner], history[owner]
        targets = self._key(
            np.where(own, self._fallback[state], state), np.where(own, history, model.forest.fallback[history])
        )
        failures = Arcs(
            owner, targets, np.where(own, self._failure[state], -1), np.where(own, -1, model.forest.arc[history])
        )
        return Arcs.joined(arcs), failures

    def _word_arcs(self, state: Ints, history: Ints) -> tuple[Ints, Ints, Ints]:
        """Each pair of arcs that read the same word: the frontier state, the lattice's arc and the model's."""
        words, model = self._words, self._model.groups
        low, model_low = words.state_bounds[state], model.state_bounds[history]
        count, model_count = words.state_bounds[state + 1] - low, model.state_bounds[history + 1] - model_low
        resolving = self._fallback[state] >= 0
        flipped = (model_count < count) & ~resolving  # The side with fewer words looks them up in the other.

        owner, ours = self._spans(low, count * ~flipped)
        theirs = find(model.keys, model.key(history[owner], words.label[ours]))
        deeper = where((theirs < 0) & resolving[owner])
        theirs[deeper] = model.resolve(history[owner[deeper]], words.label[ours[deeper]])
        other, model_group = self._spans(model_low, model_count * flipped)
        group = find(words.keys, words.key(state[other], model.label[model_group]))
        owner, ours, theirs = np.append(owner, other), np.append(ours, group), np.append(theirs, model_group)
        both = (ours >= 0) & (theirs >= 0)
        owner, ours, theirs = owner[both], ours[both], theirs[both]
        pair, at = self._spans(words.bounds[ours], words.sizes[ours])
        owner, ours, first, sizes = owner[pair], words.arcs[at], model.bounds[theirs[pair]], model.sizes[theirs[pair]]

        wildcards, bounds = self._wildcards
        if len(wildcards):
            other, at = self._spans(bounds[state], bounds[state + 1] - bounds[state])
            start, end = model.bounds[model_low[other]], model.bounds[model_low[other] + model_count[other]]
            explicit = len(owner)
            owner, ours = np.append(owner, other), np.append(ours, wildcards[at])
            first, sizes = np.append(first, start), np.append(sizes, end - start)
        pair, at = self._spans(first, sizes)
        theirs = model.arcs[at]
        if len(wildcards):
            keep = (pair < explicit) | ~np.isin(model.fsa.labels[theirs], self._model.reserved)
            pair, theirs = pair[keep], theirs[keep]
        return owner[pair], ours[pair], theirs

    def factors(self) -> list[Factor]:
        """What the product's weights are the ⊗ of: each field of the lattice, each of the model, and any others."""
        model, (begin, end) = self._model.groups, self._model.marks
        initial = [np.full_like(self.model_states, -1) for _ in range(2)]
        for index, states in zip(initial, (self.lattice_states, self.model_states)):
            index[self.starts] = states[self.starts]
        extra, final = list[Factor](), self.model_states
        if self._lattice.num_failures:
            extra += self._detours("arcs", self.model_states[self.arcs.sources], self.arcs.in_model)
        if begin >= 0:
            after = initial[1] == model.fsa.targets[begin]
            extra.append(Factor("initial", MODEL, "arcs", np.where(after, begin, -1).astype(np.int32)))
            initial[1][after] = model.fsa.sources[begin]
        if end >= 0:
            found = model.resolve(final, np.full_like(final, end))
            taken = np.where(found >= 0, model.arcs[model.bounds[found.clip(0)]], -1)
            extra += [
                Factor("final", MODEL, "arcs", taken),
                *self._detours("final", final, taken, int(model.forest.depth.max())),
            ]
            final = np.where(found >= 0, model.fsa.targets[taken], final)
        indices = (
            (self.arcs.in_lattice, self.failures.in_lattice, initial[0], self.lattice_states),
            (self.arcs.in_model, self.failures.in_model, initial[1], final),
        )
        return [
            Factor(name, side, name, x) for side in (LATTICE, MODEL) for name, x in zip(FIELDS, indices[side])
        ] + extra

    def _detours(self, field: str, histories: Ints, taken: Ints, least: int = 0) -> list[Factor]:
        """For each hop, the model's failure arc on the way from each history to the arc that it has taken, or -1.

        There are at least `least` hops, up to a few, so that batches have one structure.
        """
        model, hops, pending = self._model.groups, list[Ints](), where(taken >= 0)
        histories = histories[pending]
        while (further := histories != model.fsa.sources[taken[pending]]).any() or len(hops) < min(least, 8):
            pending, histories = pending[further], histories[further]
            self._grow(len(taken))
            hops.append(np.full(len(taken), -1, np.int32))
            hops[-1][pending], histories = model.forest.arc[histories], model.forest.fallback[histories]
        return [Factor(field, MODEL, "failures", hop) for hop in hops]
