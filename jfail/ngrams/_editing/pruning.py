"""Entropy pruning (Stolcke, 1998), with each history's true probability."""

from __future__ import annotations

import math
import numbers

import numpy as np

from jfail._base.arrays import Floats, arange
from jfail._base.checks import require_count
from jfail._base.errors import JfailError
from jfail._base.progress import progress
from jfail.automaton import Automaton
from jfail.ngrams._editing.normalising import LEAST, is_predicted, normalised
from jfail.ngrams._editing.visits import history_probabilities
from jfail.ngrams._listed import lower_scores
from jfail.ngrams._listing import LN10, scored_ngrams
from jfail.ngrams._scored import ScoredNgrams
from jfail.ngrams._trie import Trie
from jfail.ngrams._words import UNLISTED


def prune(model: Automaton, size: int | None = None, threshold: float | None = None) -> Automaton:
    """Drops the n-grams whose loss changes the model least, and normalises it. Every word keeps its unigram.

    An n-gram's worth is the relative entropy that dropping it alone would cause, in which its history weighs as often
    as the model really writes it. One is kept as long as a longer one that needs it is.

    Args:
        model: any n-gram model. It is normalised first.
        size: keep at most so many n-grams, counted as the rows of `table`.
        threshold: or drop those that would each raise the model's own perplexity by less than this share, such as 1e-8.
    """
    require_size_or_threshold(size, threshold)
    return pruned(scored_ngrams(model), size, threshold).automaton()


def require_size_or_threshold(size: int | None, threshold: float | None) -> None:
    if (size is None) == (threshold is None):
        raise JfailError("Give either `size`, the most n-grams to keep, or `threshold`, such as 1e-8.")
    if size is not None:
        require_count("size", size)
    elif not (isinstance(threshold, numbers.Real) and 0 <= threshold < 1):
        raise JfailError(f"`threshold` is {threshold!r}. Give a small share, such as 1e-8; for a count, give `size`.")


def pruned(ngrams: ScoredNgrams, size: int | None, threshold: float | None) -> ScoredNgrams:
    trie, num_unigrams = ngrams.trie, len(ngrams.words) - (UNLISTED in ngrams.words)
    if size is not None and size < num_unigrams:
        raise JfailError(
            f"`size` is {size:,}, and the vocabulary alone has {num_unigrams:,} unigrams, which are all kept. Give at "
            "least that, or estimate a model of fewer words."
        )
    with progress("weighing the n-grams"):
        ngrams = normalised(ngrams)
        worth = _with_dependants(trie, _losses(ngrams))
    if size is None:
        is_kept = worth >= math.log1p(threshold or 0)
    else:
        # Of equals, the shorter n-gram comes first, so no longer one is kept without what it needs.
        count = min(trie.bounds[2] + size - num_unigrams, len(worth))
        least = np.partition(worth, -count)[-count]
        is_kept = worth > least
        is_kept[np.flatnonzero(worth == least)[: count - np.count_nonzero(is_kept)]] = True
    kept = trie.pruned(is_kept)
    kept = Trie(kept.parent, kept.symbol, kept.link, [*dict.fromkeys(kept.bounds)])  # Without empty orders.
    return normalised(ScoredNgrams(kept, ngrams.scores[is_kept], ngrams.backoffs[is_kept], ngrams.words))


def _losses(ngrams: ScoredNgrams) -> Floats:
    """Returns the relative entropy from the model to the one without each node, in nats for each word."""
    trie, counts = ngrams.trie, is_predicted(ngrams)
    longer = arange(trie.bounds[2], len(counts))
    own, lower = np.where(counts, 10**ngrams.scores, 0), np.zeros(len(counts))
    lower[longer] = np.where(counts[longer], 10 ** lower_scores(trie, ngrams.scores, ngrams.backoffs, longer), 0)
    of_history = history_probabilities(ngrams, own, lower)

    histories, own, lower = trie.parent[longer], own[longer], lower[longer]
    left, inherited = ((1 - np.bincount(histories, x)).clip(min=0)[histories] for x in (own, lower))
    with np.errstate(divide="ignore", invalid="ignore"):
        new_backoff = np.log((left + own) / (inherited + lower))
        of_word = np.where(own > 0, own * (np.log(own) - np.log(lower) - new_backoff), 0)
        of_others = np.where(left > LEAST, left * (LN10 * ngrams.backoffs[histories] - new_backoff), 0)
        # What stays undefined is a word that nothing else could give a probability.
        losses = np.nan_to_num(of_word + of_others, nan=1e3, posinf=1e3).clip(min=0)
    return np.append(np.full(trie.bounds[2], np.inf), of_history[histories] * losses)


def _with_dependants(trie: Trie, losses: Floats) -> Floats:
    """Raises each node's figure to that of any longer one that it is the prefix or the suffix of."""
    for level in reversed([*trie.levels()][1:]):
        for needed in (trie.parent, trie.link):
            np.maximum.at(losses, needed[level], losses[level].copy())
    return losses
