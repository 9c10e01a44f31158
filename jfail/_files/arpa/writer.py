"""Writes backoff n-gram models in ARPA format."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Floats, Ints, arange, where
from jfail._base.errors import JfailError, warn
from jfail.ngrams._listed import UNLISTED_SCORE, Ngrams, by_node, score_missing
from jfail._files.arpa.text import write_ngrams
from jfail._files.io.kinds import ARPA
from jfail._files.io.output import open_compressed
from jfail._files.io.source import PathOrFile
from jfail.automaton import ANY, Automaton, fallback_table, starts_of
from jfail.ngrams import UNKNOWN_WORDS, UNLISTED, Histories, ScoredNgrams, Scores, Trie, listed_ends

_LN10 = math.log(10)
_IMPOSSIBLE = -99.0  # The usual log10 probability of `<s>`, and the stand-in for a backoff of zero.
_ROUNDING = 1e-4  # A certainty's log10 probability may be this much above 0.


class _Entries(NamedTuple):
    """N-grams, each a state's history and one more word. `opened` is the state that has one as its history, or -1."""

    sources: Ints
    labels: Ints
    opened: Ints
    scores: Floats

    def take(self, index: np.ndarray) -> _Entries:
        return _Entries(*(column[index] for column in self))


def write_arpa(path: PathOrFile, model: Automaton) -> None:
    """Writes an n-gram model atomically, with the same score for every sentence. KenLM can load the file.

    A model from `read_arpa` keeps its n-grams. A final weight becomes one more unless it is what backing off gives, so
    train with `Backoff.tied`. A name that ends in .gz, .bz2 or .xz is compressed.

    Raises:
        JfailError: with the reason, if the automaton is no n-gram model or has a probability above 1.
    """
    scores, trie = Scores.of(model), Histories.of(model)
    for field, column in scores._asdict().items():
        for at in where(~(column < np.inf))[:1]:
            state = {"arcs": model.sources, "failures": model.failure_sources}.get(field, arange(model.num_states))[at]
            raise JfailError(
                f"weights.{field}[{at}], at {trie.shown(state)}, is NaN, infinite or negative, and is no probability. "
                "If training made it so, lower the learning rate; `jfail.save` keeps any weights."
            )
    entries, words = _with_words(trie, _entries(model, scores, trie))
    entries = entries._replace(scores=_log10(entries.scores, scores.arcs.dtype))
    if entries.scores[highest := entries.scores.argmax()] > _ROUNDING:
        ngram = " ".join(map(str, [*(trie.history(entries.sources[highest]) or ()), words[entries.labels[highest]]]))
        raise JfailError(
            f"The n-gram {ngram!r} has the log10 probability {entries.scores[highest]:.4g}, above 0, which ARPA files "
            "cannot have. Use `Backoff.normalised` first, or `jfail convert --normalise`."
        )
    backoffs = np.append(_log10(scores.failures, scores.arcs.dtype), [0])[np.append(fallback_table(model)[1], [-1])]
    if (backoffs[entries.opened] == -np.inf).any():
        warn(f"KenLM refuses a backoff weight of zero, so each is written as log10 {_IMPOSSIBLE:g}.")
        backoffs[backoffs == -np.inf] = _IMPOSSIBLE
    tables = _tables(trie, entries._replace(scores=entries.scores.clip(max=0)), backoffs)
    with open_compressed(path, ARPA) as stream:
        write_ngrams(stream, ScoredNgrams(*_for_kenlm(tables, len(words)), words))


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
    given = np.append(scores.arcs, np.where(np.isnan(known.scores), _IMPOSSIBLE, known.scores) * _LN10)
    arcs = _Entries(trie.sources, trie.labels, opened, given).take((trie.sources >= 0) & (trie.labels != end))
    ends = _Entries(states, np.full_like(states, end), after[states], final[states] + opening)
    return _Entries(*map(np.append, arcs, ends))


def _with_words(trie: Histories, entries: _Entries) -> tuple[_Entries, list[str]]:
    """Gives every word a unigram, and takes out the one that reading a model without `<unk>` has added."""
    root, words = trie.levels[0][0], [*map(str, trie.words)]
    if UNLISTED in words and not set(UNKNOWN_WORDS[:-1]) & set(words):
        own, words[words.index(UNLISTED)] = entries.labels == words.index(UNLISTED), UNKNOWN_WORDS[0]
        if own.sum() == 1 and np.allclose(entries.scores[own], UNLISTED_SCORE * _LN10, rtol=1e-6, atol=0):
            entries = entries.take(~own)
    used, seen = np.unique(entries.labels), set[str]()
    for label in used.tolist():
        if (
            words[label] in seen
            or trie.words[label] is ANY
            or not re.fullmatch(r"[^ \t-\r\0\ud800-\udfff]+", words[label])
        ):
            raise JfailError(
                f"The label {trie.words[label]!r} cannot be a word of an ARPA file: it is empty, holds a space, is a "
                "blank, or is spelt like another. Rename it, or use `jfail.save`."
            )
        seen.add(words[label])
    if seen >= set(UNKNOWN_WORDS[:2]):
        warn("The model has both <unk> and <UNK>, which KenLM takes for one word. Rename one if it is to read this.")
    missing = np.setdiff1d(used, entries.labels[entries.sources == root])
    added = _Entries(np.full_like(missing, root), missing, np.full_like(missing, -1), np.full(len(missing), -np.inf))
    return _Entries(*map(np.append, entries, added)), words


def _log10(values: Floats, dtype: np.dtype) -> Floats:
    """Converts to log10 with the fewest digits that read back as the same weights, so a file's own figures return."""
    values = values.astype(float)
    result = values / _LN10 + 0.0
    if dtype == np.float32:
        pending = where((np.abs(result) > 1e-30) & (np.abs(result) < 1e30))
        for digits in range(5, 10):
            scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(result[pending]))))
            rounded = np.round(result[pending] * scale) / scale
            same = ((rounded * _LN10).astype(dtype) == values[pending].astype(dtype)) | (digits == 9)
            result[pending[same]], pending = rounded[same], pending[~same]
    return result


def _tables(trie: Histories, entries: _Entries, backoffs: Floats) -> list[Ngrams]:
    """Groups the n-grams by order. The top one has no backoffs, and KenLM needs 2 or more, so it may be empty."""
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


def _for_kenlm(tables: list[Ngrams], num_words: int) -> tuple[Trie, Floats, Floats]:
    """Puts the n-grams in a trie, with each node's score and backoff.

    KenLM adds the suffixes that a pruned model lacks, and fails if they fill its hash tables, which have room for half
    as many again. Only then are they listed here, with the scores that backing off gives them.
    """
    trie, nodes = Trie.of([table.words for table in tables], num_words)
    if any((trie.link[level] < start).any() for level, start in zip(trie.levels(), trie.bounds)):
        suffixes = [np.hstack([x.words[-order:] for x in tables[order - 1 :]]) for order in range(1, len(tables) + 1)]
        whole, whole_nodes = Trie.of(suffixes, num_words)
        listed, needed = np.diff(trie.bounds[2:]), np.diff(whole.bounds[2:])
        if (needed >= np.maximum(listed + 1, listed * 3 // 2)).any():
            score, backoff = by_node(whole, whole_nodes, tables)
            unused = 1 + where(np.isnan(score[1 : 1 + num_words]))
            score[unused] = 0
            score_missing(whole, score, backoff)
            score[unused] = np.nan
            if not (score > _ROUNDING).any():
                return whole, score.clip(max=0), backoff
    return trie, *by_node(trie, nodes, tables)
