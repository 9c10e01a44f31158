"""From the n-grams that a file or a table lists to a trie in which each has a score."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Floats, Ints, where
from jfail._base.errors import JfailError, warn
from jfail.ngrams._scored import ScoredNgrams
from jfail.ngrams._trie import Trie
from jfail.ngrams._words import BEGIN, END, UNKNOWN_WORDS, UNLISTED

UNLISTED_SCORE = -100.0
IMPOSSIBLE = -99.0
"""The usual log10 probability of `<s>`, and the stand-in for a backoff weight of zero."""


class Ngrams(NamedTuple):
    """The entries of one order: [order, count] words, and [count] log10 scores and backoffs."""

    words: Ints
    scores: Floats
    backoffs: Floats

    @classmethod
    def joined(cls, order: int, parts: Sequence[Ngrams]) -> Ngrams:
        empty = cls(np.zeros((order, 0), np.int32), np.zeros(0), np.zeros(0))
        return cls(*(np.concatenate(column, axis=-1) for column in zip(empty, *parts)))


def tables_of(ngrams: ScoredNgrams) -> list[Ngrams]:
    """Lists the n-grams that have a score, by order."""
    trie, tables = ngrams.trie, []
    for order, level in enumerate(trie.levels(), 1):
        nodes = listed = level.start + where(~np.isnan(ngrams.scores[level]))
        words = np.empty((order, len(nodes)), np.int32)
        for position in reversed(range(order)):
            words[position], nodes = trie.symbol[nodes], trie.parent[nodes]
        tables.append(Ngrams(words, ngrams.scores[listed], ngrams.backoffs[listed]))
    return tables


def filled_in(
    tables: Sequence[Ngrams],
    given_words: Sequence[Hashable],
    error: Callable[[str], Exception] = JfailError,
    report: Callable[[str], None] = warn,
) -> tuple[ScoredNgrams, Floats]:
    """Adds any history that an n-gram lacks, `<s>` and an unknown word. It also returns the scores from before that."""
    unknown = next((word for word in UNKNOWN_WORDS if word in given_words), UNLISTED)
    words = [*given_words, *(word for word in (unknown, BEGIN, END) if word not in given_words)]
    trie, nodes = Trie.of([table.words for table in tables], len(words))
    score, backoff = by_node(trie, nodes, tables)
    for table, node in zip(tables, nodes):
        if len(repeated := where(np.bincount(node)[node] > 1)):
            differing = where((table.scores != score[node]) | (table.backoffs != backoff[node]))
            ngram = " ".join(str(words[word]) for word in table.words[:, [*differing, *repeated][0]])
            if len(differing):
                raise error(f"the n-gram {ngram!r:.80} is listed twice, with different numbers. Delete one entry.")
            report(f"the n-gram {ngram!r:.80} is listed more than once, with the same numbers.")

    listed_scores = score.copy()
    unigrams = score[1 : 1 + len(words)]  # A view.
    unigrams[words.index(BEGIN)] = 0
    if np.isnan(unigrams[words.index(unknown)]):
        unigrams[words.index(unknown)] = UNLISTED_SCORE
    if len(missing := where(np.isnan(unigrams))):
        raise error(f"the word {words[missing[0]]!r:.80} has no unigram. List it among the 1-grams.")
    score_missing(trie, score, backoff)
    return ScoredNgrams(trie, score, backoff, words), listed_scores


def by_node(trie: Trie, nodes: Sequence[Ints], tables: Sequence[Ngrams]) -> tuple[Floats, Floats]:
    """Returns each node's score, or NaN if it is not listed, and its backoff. A table's nodes come first in `nodes`."""
    score, backoff = np.full(len(trie.parent), np.nan), np.zeros(len(trie.parent))
    for order, (table, node) in enumerate(zip(tables, nodes), 1):
        backwards = node[: len(table.scores)][::-1]  # So that the first of a repeated entry stands.
        score[backwards] = table.scores[::-1]
        if order < len(tables):
            backoff[backwards] = table.backoffs[::-1]
    return score, backoff


def score_missing(trie: Trie, score: Floats, backoff: Floats) -> None:
    """Gives each node that is not listed its backed-off score, in place.

    A pruned model may list `a b c` without `a b`, and the arc into `a b` is still needed.
    """
    for level in trie.levels():
        nodes = level.start + where(np.isnan(score[level]))
        score[nodes] = lower_scores(trie, score, backoff, nodes) + backoff[trie.parent[nodes]]


def lower_scores(trie: Trie, score: Floats, backoff: Floats, nodes: Ints) -> Floats:
    """Returns the score of each node's last word where its history backs off to. The nodes are no unigrams."""
    history, shorter = trie.link[trie.parent[nodes]], trie.link[nodes]
    result, pending = score[shorter], where(history != trie.parent[shorter])
    while len(pending):
        result[pending] += backoff[history[pending]]
        history[pending] = trie.link[history[pending]]
        pending = pending[history[pending] != trie.parent[shorter[pending]]]
    return result
