"""The way back from an automaton to the n-grams that it stands for."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Flags, Floats, Ints, arange, distinct, offsets, ranges, sort_order, where
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._base.values import is_traced
from jfail.automaton import EPSILON, Automaton, fallback_table, require_automaton, starts_of, trusted
from jfail.ngrams._marks import Marks, Unlabelled, unlabelled_of
from jfail.ngrams._words import BEGIN, END, Words
from jfail.scheduling import group_arcs
from jfail.semirings import Log
from jfail.weights import fields, log_weights


class Scores(NamedTuple):
    """A model's weights as natural logs, on the host."""

    arcs: Floats
    failures: Floats
    initial: Floats
    final: Floats

    @classmethod
    def of(cls, model: Automaton) -> Scores:
        if is_traced(require_automaton(model).weights):
            raise JfailError("The model's weights are traced. Do this outside jit, and pass only weights in.")
        return cls(*map(np.asarray, fields(log_weights(model.weights, Log))))


def listed_ends(model: Automaton, scores: Scores) -> Flags:
    """Flags the states whose final weight is its own n-gram: a file has listed it, or backing off gives another."""
    own, lower = scores.final[model.failure_sources], scores.final[model.fallbacks]
    with np.errstate(invalid="ignore"):
        rounding = 4 * np.finfo(np.float32).eps * (np.abs(scores.failures) + np.abs(lower))
        inherited = scores.failures + lower
        backs_off = (own == inherited) | (np.isfinite(inherited) & (np.abs(own - inherited) <= rounding))
    listed, known = np.ones(model.num_states, bool), unlabelled_of(model)
    listed[model.failure_sources[backs_off]] = False
    if known is not None:
        listed[known.sources[known.ends]] = True
    return listed


def require_no_epsilons(model: Automaton) -> None:
    if len(epsilons := where(model.labels == EPSILON)):
        raise JfailError(
            f"The model has epsilon arcs, such as one from state {model.sources[epsilons[0]]}, and a backoff model has "
            "none. If they are its backoff arcs, read them as such: `failure_label=0`, or --failure-label=0."
        )


def _refusal(reason: str) -> JfailError:
    return JfailError(f"The automaton is no n-gram model: {reason}. `save` and `write_fst` keep any automaton.")


@dataclasses.dataclass(frozen=True, eq=False)
class Histories:
    """The trie of a model's states. Its arcs are the model's, followed by its n-grams that end in a sentence mark.

    Attributes:
        words: the model's symbols, then `<s>` and `</s>`.
        sources: [arcs] -1 for one that is left out: no history leads to it, or it is the model's own arc on a mark.
        labels: [arcs] indices into `words`.
        targets: [arcs].
        unlabelled: the arcs that follow the model's own.
        marks: the model's own arcs on marks.
        levels: the states whose histories have 0, 1, 2 ... words.
        entries: [states] the arc that reads the last word of each one's history; -1 if it has none.
    """

    words: list[Hashable]
    sources: Ints
    labels: Ints
    targets: Ints
    unlabelled: Unlabelled
    marks: Marks
    levels: list[Ints]
    entries: Ints

    @classmethod
    def of(cls, model: Automaton) -> Histories:
        """Finds the histories.

        It refuses, with the reason, an automaton whose states are not the last few words read.
        """
        require_no_epsilons(require_automaton(model))
        if len(starts := starts_of(model)) != 1:
            raise _refusal(f"it has {len(starts)} initial states" if model.num_states else "it is empty")
        check_limit("arcs", len(model.symbols), "The model has {} symbols")
        words = Words(model.symbols)
        marks = Marks.of(model, words)
        fallback, _ = fallback_table(model)
        root = start = int(starts[0] if marks.begin < 0 else model.targets[marks.begin])
        while fallback[root] >= 0:
            root = int(fallback[root])
        is_on_mark = (arange(model.num_arcs) == marks.begin) | (model.labels == marks.end)
        sources = np.where(is_on_mark, -1, model.sources)
        known = unlabelled_of(model)
        # Unless an ARPA file's own n-grams on marks are known, there is just the one on <s>, from the root.
        if known is None or known.targets[(known.sources == root) & ~known.ends].tolist() != [start]:
            known = Unlabelled(np.array([root]), np.array([start]), np.array([False]), np.array([np.nan]))
        sources, targets = np.append(sources, known.sources), np.append(model.targets, known.targets)
        levels, entries = _levels(sources, targets, root, model.num_states)
        sources[(entries[sources] < 0) & (sources != root)] = -1
        labels = np.append(model.labels, len(model.symbols) + known.ends)
        result = cls([*model.symbols, BEGIN, END], sources, labels, targets, known, marks, levels, entries)
        result._check(model, words)
        check_limit("ngram_order", len(levels) - 1, "The model has histories of {} words")
        return result

    def history(self, state: int) -> tuple[Hashable, ...] | None:
        """Lists the words that lead to a state, or returns None if none do."""
        words = []
        while self.entries[state] >= 0:
            words.append(self.words[self.labels[self.entries[state]]])
            state = self.sources[self.entries[state]]
        return tuple(words[::-1]) if state == self.levels[0][0] else None

    def shown(self, state: int, *more: int) -> str:
        """Names a state in a message, by its history and any `more` labels."""
        history = self.history(state)
        words = " ".join(map(str, [*(history or ()), *(self.words[label] for label in more)]))
        return f"state {state}" if history is None else repr(words) if words else "the empty history"

    def _check(self, model: Automaton, words: Words) -> None:
        """Checks Aho and Corasick's rule: a word leads where it does from the fallback, or to what falls back there."""
        arcs, root = where(self.sources >= 0), self.levels[0][0]
        sources, labels, targets = self.sources[arcs], self.labels[arcs], self.targets[arcs]
        for mark in (BEGIN, END):
            if (number := words.number(mark)) is not None and (labels == number).any():
                raise _refusal(f"it reads {mark} as an ordinary word, which need not open or close a sentence")
        whole = trusted(
            Automaton, model.num_states, sources, labels, targets, model.failure_sources, model.fallbacks, self.words
        )
        groups = group_arcs(whole)
        if len(twice := groups.arcs[groups.bounds[where(np.diff(groups.bounds) > 1)]]):
            raise _refusal(f"it has several arcs for {self.shown(sources[twice[0]], labels[twice[0]])}")
        fallback = groups.forest.fallback
        shorter = np.full(len(arcs), root)  # Where each arc's word leads from the fallback of its source.
        shorter[groups.arcs] = np.where(groups.overridden >= 0, targets[groups.arcs[groups.overridden]], root)
        extends = self.entries[targets] == arcs
        for arc in where(extends & (fallback[targets] != shorter))[:1]:
            lower = fallback[targets[arc]]
            found = "has no failure arc" if lower < 0 else f"falls back to {self.shown(lower)}"
            raise _refusal(
                f"{self.shown(targets[arc])} {found}, where it should fall back to {self.shown(shorter[arc])}"
            )
        for arc in where(~extends & (targets != shorter))[:1]:
            raise _refusal(
                f"{self.shown(sources[arc], labels[arc])} leads to the same state as {self.shown(targets[arc])}, "
                "so its states are not the last few words read"
            )


def _levels(sources: Ints, targets: Ints, root: int, count: int) -> tuple[list[Ints], Ints]:
    """Searches breadth first from the root, and returns `Histories.levels` and `Histories.entries`.

    A state's history is the fewest words that lead to it.
    """
    order, bounds = sort_order(sources + 1), offsets(np.bincount(sources + 1, minlength=count + 1))[1:]
    levels, entries = [np.array([root])], np.full(count, -1, np.int32)
    while True:
        states = levels[-1]
        _, places = ranges(bounds[states], bounds[states + 1] - bounds[states])
        arcs = order[places]
        arcs = arcs[(entries[targets[arcs]] < 0) & (targets[arcs] != root)]
        if not len(arcs):
            return levels, entries
        arcs = arcs[np.sort(distinct(targets[arcs])[0])]
        entries[targets[arcs]] = arcs
        levels.append(targets[arcs])


def histories(model: Automaton) -> list[tuple[Hashable, ...] | None]:
    """Lists the words that each state of an n-gram model remembers; None for a state that no words lead to.

    An arc's n-gram is its source's history and its label. Any other automaton is refused with the reason.
    """
    trie = Histories.of(model)
    result: list[tuple[Hashable, ...] | None] = [None] * model.num_states
    result[trie.levels[0][0]] = ()
    for states in trie.levels[1:]:
        arcs = trie.entries[states]
        for state, parent, label in zip(states.tolist(), trie.sources[arcs].tolist(), trie.labels[arcs].tolist()):
            result[state] = (*(result[parent] or ()), trie.words[label])
    return result
