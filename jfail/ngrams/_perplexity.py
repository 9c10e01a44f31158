"""A model's perplexity on a text, as KenLM's `query` counts it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.errors import JfailError
from jfail.automaton import Automaton, convert_weights, require_automaton
from jfail.ngrams._sentences import in_blocks
from jfail.ngrams._words import BEGIN, END, UNKNOWN_WORDS, Words
from jfail.scorer import Scorer, score_sentences, warn_of_lacking
from jfail.semirings import Log


class Perplexity(NamedTuple):
    """What `jfail perplexity` prints.

    Attributes:
        sentences: how many there are.
        words: likewise, without any sentence marks.
        unknown: how many of the words the model lacks, or are its unknown word.
        perplexity: over the words, and one end for each sentence.
        perplexity_known: the same without the unknown words.
    """

    sentences: int
    words: int
    unknown: int
    perplexity: float
    perplexity_known: float


def perplexity(model: Automaton, sentences: Iterable[Sequence[Hashable]], *, unknown: Hashable = True) -> Perplexity:
    """Measures the model on lists of words. They are read once, in bounded memory, and may come from a generator.

    `unknown` is the model's word for those that it lacks, which by default is its `<unk>`.

    Examples:
        >>> import jfail
        >>> coin = jfail.Automaton.from_arcs([(0, "a", 0, np.log(0.5))], initial={0: 0}, final={0: np.log(0.5)})
        >>> round(perplexity(coin, [["a", "a"], ["a"]]).perplexity, 4)
        2.0
    """
    model = convert_weights(require_automaton(model), Log)
    scorer, words = Scorer.from_automaton(model), Words(model.symbols)
    marks, unknown_ids = (
        [number for number in words.numbers_of(names) if number is not None]
        for names in ((BEGIN, END), UNKNOWN_WORDS if unknown is True else (unknown,))
    )
    num_sentences = num_words = num_unknown = 0
    known_score = unknown_score = 0.0
    for block in in_blocks(sentences):
        scored = score_sentences(block, scorer, model, unknown)
        if scored.lacking and not num_unknown:
            warn_of_lacking(scored, scorer, unknown, are_all=False)
        is_unknown = np.isin(scored.ids, unknown_ids)
        is_unknown[scored.lacking] = True
        num_sentences += len(block)
        num_words += int(np.count_nonzero((scored.ids >= 0) & ~np.isin(scored.ids, marks)))
        num_unknown += int(np.count_nonzero(is_unknown))
        known_score += scored.scores[~is_unknown].sum() + scored.ends.sum()
        unknown_score += scored.scores[is_unknown].sum()
    if not num_sentences:
        raise JfailError("The text has no sentences. Give some, which in a file are one a line.")
    count = num_words + num_sentences
    with np.errstate(over="ignore"):
        every, known = np.exp([-(known_score + unknown_score) / count, -known_score / (count - num_unknown)]).tolist()
    return Perplexity(num_sentences, num_words, num_unknown, every, known)
