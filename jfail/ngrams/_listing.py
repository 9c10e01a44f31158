"""Lists the n-grams that an automaton stands for."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Floats, Ints, arange, where
from jfail._base.errors import JfailError
from jfail.automaton import Automaton, fallback_table, starts_of
from jfail.ngrams._histories import Histories, Scores, listed_ends
from jfail.ngrams._listed import IMPOSSIBLE, UNLISTED_SCORE, Ngrams, filled_in
from jfail.ngrams._scored import ScoredNgrams
from jfail.ngrams._words import UNKNOWN_WORDS, UNLISTED

LN10 = math.log(10)


class _Entries(NamedTuple):
    """N-grams, each a state's history and one more word. `opened` is the state that has one as its history, or -1."""

    sources: Ints
    labels: Ints
    opened: Ints
    scores: Floats

    def take(self, index: np.ndarray) -> _Entries:
        return _Entries(*(column[index] for column in self))


def listed_ngrams(model: Automaton) -> tuple[list[Ngrams], list[Hashable]]:
    """Returns a table for each order, with natural logs, and the words that they use."""
    scores, trie = Scores.of(model), Histories.of(model)
    for field, column in scores._asdict().items():
        for at in where(~(column < np.inf))[:1]:
            state = {"arcs": model.sources, "failures": model.failure_sources}.get(field, arange(model.num_states))[at]
            raise JfailError(
                f"weights.{field}[{at}], at {trie.shown(state)}, is NaN, infinite or negative, and is no probability. "
                "If training made it so, lower the learning rate; `jfail.save` keeps any weights."
            )
    entries, words = _with_words(trie, _entries(model, scores, trie))
    backoffs = np.append(scores.failures.astype(float), [0])[np.append(fallback_table(model)[1], [-1])]
    is_used = np.bincount(entries.labels, minlength=len(words)) > 0
    number = np.cumsum(is_used, dtype=np.int32) - 1
    tables = [table._replace(words=number[table.words]) for table in _tables(trie, entries, backoffs)]
    return tables, [word for word, flag in zip(words, is_used) if flag]


def scored_ngrams(model: Automaton) -> ScoredNgrams:
    tables, words = listed_ngrams(model)
    return filled_in([Ngrams(x.words, x.scores / LN10, x.backoffs / LN10) for x in tables], words)[0]


def _entries(model: Automaton, scores: Scores, trie: Histories) -> _Entries:
    """Lists the n-grams with natural logs. A weight on the start of a sentence moves to its end, where ARPA has one."""
    (start,), end, known = starts_of(model), len(trie.words) - 1, trie.unlabelled
    opening = float(scores.initial[start]) + (float(scores.arcs[trie.marks.begin]) if trie.marks.begin >= 0 else 0)
    final, listed = scores.final.astype(float), listed_ends(model, scores)
    if trie.marks.end >= 0:
        closing = where(model.labels == trie.marks.end)
        final[model.sources[closing]] = scores.arcs[closing] + scores.final[model.targets[closing]]
        listed[model.sources[closing]] = True
    states, after = np.concatenate(trie.levels), np.full(model.num_states, -1)
    states = states[listed[states]]
    opened = np.where(trie.entries[trie.targets] == arange(len(trie.targets)), trie.targets, -1)
    after[known.sources[known.ends]] = opened[model.num_arcs :][known.ends]
    given = np.append(scores.arcs, np.where(np.isnan(known.scores), IMPOSSIBLE, known.scores) * LN10)
    arcs = _Entries(trie.sources, trie.labels, opened, given).take((trie.sources >= 0) & (trie.labels != end))
    ends = _Entries(states, np.full_like(states, end), after[states], final[states] + opening)
    return _Entries(*map(np.append, arcs, ends))


def _with_words(trie: Histories, entries: _Entries) -> tuple[_Entries, list[Hashable]]:
    """Gives every word a unigram, and takes out the one that reading a model without `<unk>` has added."""
    root, words = trie.levels[0][0], list(trie.words)
    if UNLISTED in words and not set(UNKNOWN_WORDS[:-1]) & set(words):
        own, words[words.index(UNLISTED)] = entries.labels == words.index(UNLISTED), UNKNOWN_WORDS[0]
        if own.sum() == 1 and np.allclose(entries.scores[own], UNLISTED_SCORE * LN10, rtol=1e-6, atol=0):
            entries = entries.take(~own)
    missing = np.setdiff1d(entries.labels, entries.labels[entries.sources == root])
    added = _Entries(np.full_like(missing, root), missing, np.full_like(missing, -1), np.full(len(missing), -np.inf))
    return _Entries(*map(np.append, entries, added)), words


def _tables(trie: Histories, entries: _Entries, backoffs: Floats) -> list[Ngrams]:
    """Groups the n-grams by order. The top one has no backoffs, so it may be empty."""
    (lengths, ranks), tables = np.zeros((2, len(trie.entries)), np.int32), []
    for length, states in enumerate(trie.levels):
        lengths[states], ranks[states] = length, arange(len(states))
    histories = np.zeros((0, 1), np.int32)
    for length, states in enumerate([*trie.levels, arange(0)][: max(len(trie.levels), 2)]):
        if length:
            arcs = trie.entries[states]
            histories = np.vstack([histories[:, ranks[trie.sources[arcs]]], trie.labels[arcs]])
        own = entries.take(lengths[entries.sources] == length)
        tables.append(
            Ngrams(np.vstack([histories[:, ranks[own.sources]], own.labels]), own.scores, backoffs[own.opened])
        )
    return tables
