"""The public `estimate`."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jfail._base.arrays import where
from jfail._base.checks import require_count
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._base.progress import progress
from jfail.automaton import Automaton
from jfail.ngrams._estimating.corpus import END_ID, Corpus, require_room
from jfail.ngrams._estimating.counts import count_ngrams
from jfail.ngrams._estimating.kneser_ney import kneser_ney
from jfail.ngrams._estimating.units import corpus_of
from jfail.ngrams._scored import ScoredNgrams
from jfail.ngrams._sentences import checked_sentence, in_blocks
from jfail.ngrams._writing import token_list


def estimate(
    sentences: Iterable[Sequence[Hashable]],
    order: int = 3,
    prune: Sequence[int] = (),
    *,
    vocabulary: Iterable[Hashable] | None = None,
    tokens: Sequence[str] | Mapping[str, int] | None = None,
    units: str | None = None,
) -> Automaton:
    """Estimates an interpolated modified Kneser-Ney model, and returns what `read_arpa` gives for that of `lmplz`.

    Every state's probabilities sum to one. An order whose counts give no discounts takes 0.5, 1 and 1.5, and warns.
    Time and memory are nearly linear in the text. Heafield, Pouzyrevsky, Clark and Koehn, 2013.

    Args:
        sentences: lists of words, or of characters or other tokens. They are read once, so they may come from a
            generator. Any `<s>` and `</s>` in them only mark where sentences start and end. A `Counter` of tuples of
            words stands for each of them so many times.
        order: the most words in an n-gram.
        prune: for each order from 1, the count up to which n-grams are dropped. The last stands for those above too.
        vocabulary: words that get a probability even if the text lacks them.
        tokens: a network's, for a model of those. Each gets a probability, and the text takes their letter case.
        units: "characters" spells the words, with `|` or the tokens' own name for the space. That is the default if the
            tokens are characters; else it is "words".

    Raises:
        LimitError: as soon as the tokens times the order pass the limit `estimating`.

    Examples:
        >>> import jfail, warnings
        >>> with warnings.catch_warnings(action="ignore"):
        ...     model = estimate([["a", "b"], ["a"]], order=2)
        >>> model.symbols, round(float(jfail.Backoff.from_automaton(model).sums(model.weights).max()), 4) + 0
        (('<unk>', 'a', 'b'), 0.0)
    """
    thresholds = checked_thresholds(order, prune)
    if isinstance(sentences, Mapping):
        sentences = _repeated(sentences, order)
    given = None if tokens is None else token_list(tokens)
    return estimated_ngrams(in_blocks(sentences), thresholds, vocabulary, tokens=given, units=units).automaton()


def checked_thresholds(order: int, prune: Sequence[int]) -> list[int]:
    """Returns the count to prune at for each order."""
    check_limit("ngram_order", require_count("order", order), "The model would have n-grams of {} words")
    given = list(prune) if isinstance(prune, Iterable) else [None]
    if not all(isinstance(count, numbers.Integral) and int(count) >= 0 for count in given) or len(given) > order:
        raise JfailError(
            f"`prune` is {prune!r}. Give up to {order} counts of 0 or more, one for each order, such as 0, 0, 1."
        )
    thresholds = [int(count or 0) for count in given] or [0]
    if thresholds != sorted(thresholds):
        raise JfailError(f"`prune` is {prune!r}. Give counts that never fall, since an n-gram needs its shorter ones.")
    return thresholds + thresholds[-1:] * (order - len(thresholds))


def estimated_ngrams(
    blocks: Iterable[list[Any]],
    thresholds: Sequence[int],
    vocabulary: Iterable[Hashable] | None = None,
    *,
    tokens: list[str] | None,
    units: str | None,
) -> ScoredNgrams:
    """Does `estimate` on blocks of sentences, and leaves the n-grams as tables, from which ARPA is written."""
    corpus = corpus_of(blocks, len(thresholds), () if vocabulary is None else vocabulary, tokens, units)
    with progress("counting"):
        return _counted_and_smoothed(corpus, thresholds)


def _counted_and_smoothed(corpus: Corpus, thresholds: Sequence[int]) -> ScoredNgrams:
    tokens = corpus.tokens()
    longest = int(np.diff(where(tokens == END_ID), prepend=-1).max(initial=0))  # With its two marks.
    if longest <= 2:
        raise JfailError("The text has no words. Give some sentences.")
    if longest < corpus.order:
        raise JfailError(
            f"The order is {corpus.order}, and the longest sentence has only {longest} tokens with its two marks. "
            f"Give an order of at most {longest}, or check that each line is a sentence and not one word."
        )
    if None in corpus.words:
        raise JfailError("A word is None, which stands for epsilon. Drop it, or give it a name.")
    trie, counts = count_ngrams(tokens, len(corpus.words), corpus.order)
    is_kept = counts > np.repeat([0, *thresholds], np.diff(trie.bounds))
    is_kept[: 1 + corpus.num_given] = True
    return kneser_ney(trie, counts, is_kept, corpus.words)


def _repeated(counts: Mapping[Sequence[Hashable], int], order: int) -> Iterable[Sequence[Hashable]]:
    if not all(isinstance(count, numbers.Integral) and int(count) >= 0 for count in counts.values()):
        raise JfailError("`sentences` is a dict whose values are not whole counts. Give a list of the sentences.")
    require_room(sum((len(checked_sentence(words)) + 2) * int(count) for words, count in counts.items()), order)
    return itertools.chain.from_iterable(itertools.starmap(itertools.repeat, counts.items()))
