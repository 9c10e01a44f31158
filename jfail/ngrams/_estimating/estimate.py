"""The public `estimate`."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from jfail._base.arrays import where
from jfail._base.checks import require_count
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail.automaton import Automaton
from jfail.ngrams._estimating.corpus import END_ID, Corpus, require_room
from jfail.ngrams._estimating.counts import count_ngrams
from jfail.ngrams._estimating.kneser_ney import kneser_ney
from jfail.ngrams._scored import ScoredNgrams

_SENTENCES_AT_ONCE = 10_000


def estimate(
    sentences: Iterable[Sequence[Hashable]],
    order: int = 3,
    prune: Sequence[int] = (),
    *,
    vocabulary: Iterable[Hashable] | None = None,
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
        vocabulary: words that get a probability even if the text lacks them, such as a network's tokens.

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
    if isinstance(sentences, str | bytes) or not isinstance(sentences, Iterable):
        raise JfailError(
            f"`sentences` is a {type(sentences).__name__}. Give lists of words, such as `map(str.split, lines)`; "
            "the command `jfail estimate` reads files."
        )
    if isinstance(sentences, Mapping):
        sentences = _repeated(sentences, order)
    corpus, remaining = Corpus(order, () if vocabulary is None else vocabulary), map(_checked_sentence, sentences)
    while batch := [*itertools.islice(remaining, _SENTENCES_AT_ONCE)]:
        corpus.add(batch)
    return estimated_ngrams(corpus, thresholds).automaton()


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


def estimated_ngrams(corpus: Corpus, thresholds: Sequence[int]) -> ScoredNgrams:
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
    require_room(sum((len(_checked_sentence(words)) + 2) * int(count) for words, count in counts.items()), order)
    return itertools.chain.from_iterable(itertools.starmap(itertools.repeat, counts.items()))


def _checked_sentence(sentence: Sequence[Hashable]) -> Sequence[Hashable]:
    words = sentence.tolist() if hasattr(sentence, "tolist") else sentence
    if isinstance(words, str | bytes) or not isinstance(words, Sequence):
        raise JfailError(
            f"The sentence {words!r:.60} is not a list of words. Give `text.split()`, or for characters "
            "`list(text.replace(' ', '|'))`."
        )
    if len(words) == 2 and isinstance(words[0], tuple) and isinstance(words[1], numbers.Real):
        raise JfailError(f"{words!r:.60} is a sentence with its count. Give the `Counter` itself, and not its items.")
    return words
