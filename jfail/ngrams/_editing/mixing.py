"""Static interpolation, and its weights."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from jfail._base.arrays import Floats
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._base.progress import progress
from jfail.automaton import Automaton, convert_weights, require_automaton
from jfail.ngrams._editing.normalising import normalised
from jfail.ngrams._listed import IMPOSSIBLE, score_missing
from jfail.ngrams._listing import scored_ngrams
from jfail.ngrams._scored import ScoredNgrams
from jfail.ngrams._sentences import in_blocks
from jfail.ngrams._trie import Trie
from jfail.ngrams._words import BEGIN, END, UNKNOWN_WORDS, UNLISTED
from jfail.scorer import Scorer, score_sentences
from jfail.semirings import Log

_TOLERANCE, _MOST_ROUNDS = 1e-7, 2000


def interpolate(models: Iterable[Automaton], weights: Sequence[float] | None = None) -> Automaton:
    """Mixes n-gram models of any words and orders into one, which is normalised.

    It lists every n-gram that any of them does, with the weighted sum of what they give it, backing off where they
    must. A model gives zero to a word that it lacks. The backoff weights then make each history sum to one.

    Args:
        models: any number of them. One whose weight is 0 is left out.
        weights: each one's share. They sum to 1, and by default are equal. `mixture_weights` tunes them.
    """
    models = _checked_models(models)
    shares = checked_weights(weights, len(models))
    return mixed([*map(scored_ngrams, models)], shares).automaton()


def mixture_weights(models: Iterable[Automaton], sentences: Iterable[Sequence[Hashable]]) -> list[float]:
    """Finds the weights under which held-out sentences have the least perplexity, by expectation maximisation.

    They are the best for the sum of the models' probabilities, which `interpolate` equals on the n-grams that it lists.
    """
    probabilities = _probabilities([convert_weights(model, Log) for model in _checked_models(models)], sentences)
    weights = np.full(len(probabilities), 1 / len(probabilities))
    for _ in range(_MOST_ROUNDS):
        before, weights = weights, weights * (probabilities @ (1 / (weights @ probabilities))) / probabilities.shape[1]
        if np.abs(weights - before).max() < _TOLERANCE:
            break
    # No weight is zero, so that the mixture has every model's words.
    weights = weights.clip(min=1e-6)
    return [*map(float, weights / weights.sum())]


def _checked_models(models: Iterable[Automaton]) -> list[Automaton]:
    if isinstance(models, Automaton | str) or not isinstance(models, Iterable) or not (models := list(models)):
        raise JfailError("`models` must be a list of models, such as `jfail.read_arpa` gives. List at least one.")
    return [*map(require_automaton, models)]


def checked_weights(given: Any, count: int) -> Floats:
    weights = np.full(count, 1 / count) if given is None else np.asarray(given)
    if weights.shape != (count,) or weights.dtype.kind not in "iuf":
        raise JfailError(f"`weights` (--weights) is {given!r:.80}. Give one number for each of the {count} models.")
    if not ((weights >= 0).all() and abs(weights.sum() - 1) <= 0.0101):  # Three times 0.33 will do.
        raise JfailError(f"`weights` (--weights) is {given!r:.80}. Give shares of 0 or more that sum to 1.")
    return weights / weights.sum(dtype=float)


def mixed(parts: Sequence[ScoredNgrams], weights: Floats) -> ScoredNgrams:
    parts, weights = [part for part, weight in zip(parts, weights) if weight], weights[weights > 0]
    check_limit("arcs", sum(len(part.scores) for part in parts), "The models have {} n-grams in all")
    with progress("mixing"):
        trie, words, places = _union(parts)
        probabilities, old_backoffs = np.zeros((2, len(trie.parent)))
        for part, weight, nodes in zip(parts, weights, places):
            scores, backoffs = np.full(len(trie.parent), np.nan), np.zeros(len(trie.parent))
            scores[: trie.bounds[2]] = -np.inf
            scores[nodes], backoffs[nodes] = part.scores, part.backoffs
            score_missing(trie, scores, backoffs)
            probabilities += weight * 10 ** scores.clip(max=-IMPOSSIBLE)
            old_backoffs += weight * backoffs.clip(IMPOSSIBLE, 0)  # They count only where the listed leave nothing.
        with np.errstate(divide="ignore"):
            return normalised(ScoredNgrams(trie, np.log10(probabilities), old_backoffs, words))


def _union(parts: Sequence[ScoredNgrams]) -> tuple[Trie, list[Hashable], list[Any]]:
    """Returns the trie of all the n-grams, its words, and where each part's nodes are in it."""
    unknown = next(name for name in UNKNOWN_WORDS if any(name in part.words for part in parts))
    numbers, symbols = dict[Hashable, int](), []
    for part in parts:
        own = next(name for name in UNKNOWN_WORDS if name in part.words)
        names = (unknown if word == own else word for word in part.words)
        symbols.append(np.array([numbers.setdefault(name, len(numbers)) for name in names], np.int32))
    if len({isinstance(word, str) for word in numbers.keys() - {BEGIN, END, unknown}}) > 1:
        raise JfailError("Some models have words and others numbers. Read each with its symbol table.")
    trie, places = Trie.union([part.trie for part in parts], symbols, len(numbers))
    return trie, list(numbers), places


def _probabilities(models: list[Automaton], sentences: Iterable[Sequence[Hashable]]) -> Floats:
    """Returns [models, tokens], each token's in proportion. Where all lack a word, it is each one's unknown word."""
    scorers, blocks = [*map(Scorer.from_automaton, models)], []
    for block in in_blocks(sentences):
        rows = [score_sentences(block, scorer, model, True) for scorer, model in zip(scorers, models)]
        scores, lacks = np.array([row.scores for row in rows]), np.zeros((len(rows), len(rows[0].ids)), bool)
        for own, row in zip(lacks, rows):
            own[row.lacking] = True
        has_no_unknown = np.array([[UNLISTED in model.symbols] for model in models])
        scores[lacks & (has_no_unknown | ~lacks.all(axis=0))] = -np.inf
        blocks += [scores, np.array([row.ends for row in rows])]
    if not blocks:
        raise JfailError("The text has no sentences. Give some, which in a file are one a line.")
    scores = np.hstack(blocks)
    scores = scores[:, scores.max(axis=0) > -np.inf]
    if not scores.size:
        raise JfailError("No model gives any word of the text a probability. Check that they go together.")
    return np.exp(scores - scores.max(axis=0))
