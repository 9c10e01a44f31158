"""Makes each history's probabilities sum to one, by the rule of `Backoff.normalised`.

That one is for training, and adds up what a history inherits. This takes it from 1, which float64 allows, and so needs
no schedule.
"""

from __future__ import annotations

import itertools

import numpy as np

from jfail._base.arrays import Flags, Floats, arange
from jfail.ngrams._listed import IMPOSSIBLE, UNLISTED_SCORE, lower_scores
from jfail.ngrams._scored import ScoredNgrams
from jfail.ngrams._words import BEGIN, UNLISTED

LEAST = 1e-11
"""What is left of 1 counts as nothing below this."""


def is_predicted(ngrams: ScoredNgrams) -> Flags:
    """Flags the nodes that have a probability: all but the empty one and those that end in `<s>`."""
    return (ngrams.trie.symbol != ngrams.words.index(BEGIN)) & (ngrams.trie.parent >= 0)


def normalised(ngrams: ScoredNgrams) -> ScoredNgrams:
    """A history keeps its listed probabilities, unless they leave nothing or it has no word to inherit."""
    trie, counts = ngrams.trie, is_predicted(ngrams)
    scores, backoffs = np.where(counts, ngrams.scores, -np.inf), np.zeros(len(counts))
    for (first, end), level in zip(itertools.pairwise(trie.bounds), trie.levels()):
        histories = trie.parent[level] - first
        listed = np.bincount(histories, 10 ** scores[level], end - first)
        inherited: Floats = np.zeros(1)
        if first:
            lower = 10 ** lower_scores(trie, scores, backoffs, arange(level.start, level.stop))
            inherited = 1 - np.bincount(histories, lower, end - first)
        inherits, old = inherited > LEAST, 10 ** ngrams.backoffs[first:end].clip(IMPOSSIBLE, -IMPOSSIBLE)
        keeps = inherits & (listed < 1 - 1e-6)
        total = np.where(keeps, 1, listed + np.where(inherits, old * inherited, 0)).clip(min=1e-300)
        weights = np.where(keeps, (1 - listed) / inherited.clip(min=LEAST), np.where(inherits, old / total, 1))
        scores[level] -= np.log10(total)[histories]
        backoffs[first:end] = np.log10(weights)
    scores = np.where(counts, scores.clip(max=0), IMPOSSIBLE)
    if UNLISTED in ngrams.words:
        scores[1 + ngrams.words.index(UNLISTED)] = UNLISTED_SCORE
    return ngrams._replace(scores=scores, backoffs=backoffs)
