"""Puts a file's n-grams in a trie, and fills in those that it lacks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Floats, Ints, where
from jfail._files.io.fields import Vocabulary
from jfail._files.io.source import Source, shown
from jfail.automaton import Automaton
from jfail.ngrams import BEGIN, END, UNKNOWN_WORDS, UNLISTED, ScoredNgrams, Trie

UNLISTED_SCORE = -100.0


class Ngrams(NamedTuple):
    """The entries of one order: [order, count] words, and [count] log10 scores and backoffs."""

    words: Ints
    scores: Floats
    backoffs: Floats

    @classmethod
    def joined(cls, order: int, parts: Sequence[Ngrams]) -> Ngrams:
        empty = cls(np.zeros((order, 0), np.int32), np.zeros(0), np.zeros(0))
        return cls(*(np.concatenate(column, axis=-1) for column in zip(empty, *parts)))


def backoff_automaton(source: Source, tables: Sequence[Ngrams], vocabulary: Vocabulary) -> Automaton:
    """Builds the model. An n-gram's missing history is added, as are `<s>` and an unknown word."""
    unknown = vocabulary.number(next((word for word in UNKNOWN_WORDS if word in vocabulary.numbers), UNLISTED))
    begin, _ = vocabulary.number(BEGIN), vocabulary.number(END)
    words = list(vocabulary.numbers)
    trie, nodes = Trie.of([table.words for table in tables], len(words))
    score, backoff = by_node(trie, nodes, tables)
    for table, node in zip(tables, nodes):
        if len(repeated := where(np.bincount(node)[node] > 1)):
            differing = where(
                (table.scores != score[node[: len(table.scores)]])
                | (table.backoffs != backoff[node[: len(table.scores)]])
            )
            ngram = shown(" ".join(words[word] for word in table.words[:, [*differing, *repeated][0]]))
            if len(differing):
                raise source.error(f"the n-gram {ngram} is listed twice, with different numbers. Delete one entry.")
            source.warn(f"the n-gram {ngram} is listed more than once, with the same numbers.")

    listed_scores = score.copy()
    unigrams = score[1 : 1 + len(words)]  # A view.
    unigrams[begin] = 0
    if np.isnan(unigrams[unknown]):
        unigrams[unknown] = UNLISTED_SCORE
    if len(missing := where(np.isnan(unigrams))):
        raise source.error(f"the word {shown(words[missing[0]])} has no unigram. List it under `\\1-grams:`.")
    score_missing(trie, score, backoff)
    return ScoredNgrams(trie, score, backoff, words).automaton(listed_scores)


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
        history, shorter = trie.parent[nodes], trie.link[nodes]
        score[nodes] = score[shorter]
        while len(nodes):
            score[nodes] += backoff[history]
            further = trie.link[history] != trie.parent[shorter]
            nodes, history, shorter = nodes[further], trie.link[history[further]], shorter[further]
