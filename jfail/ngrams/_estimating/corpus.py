"""Sentences as one array of numbers."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from jfail._base.arrays import Ints, arange, run_starts
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail.ngrams._case import folded
from jfail.ngrams._words import BEGIN, END, UNKNOWN_WORDS

UNKNOWN_ID, BEGIN_ID, END_ID = range(3)


class _Numbers(dict[Hashable, int]):
    """Gives a word the next number when it is first looked up, unless it is one of `caseless` in another case."""

    def __init__(self) -> None:
        self.words: list[Hashable] = [UNKNOWN_WORDS[0], BEGIN, END]
        self.caseless: dict[Hashable, int] = {}
        self.is_turkic = False
        super().__init__(zip(self.words, range(3)))
        self[UNKNOWN_WORDS[1]] = UNKNOWN_ID  # KenLM takes the two for one word.

    def __missing__(self, word: Hashable) -> int:
        if hasattr(word, "ndim") and not isinstance(word, np.generic):  # Equal tensors hash differently.
            raise JfailError(f"A word is a {type(word).__name__}. Give strings or integers, as `tolist()` does.")
        self[word] = number = (
            self.caseless.get(folded(word, self.is_turkic), len(self.words)) if self.caseless else len(self.words)
        )
        if number == len(self.words):
            self.words.append(word)
        return number


class Corpus:
    """Collects sentences. Words are numbered as they first come, after `<unk>`, `<s>` and `</s>`.

    Attributes:
        order: that of the model to be made.
        num_given: the first so many words are in the model whether or not the text has them.
    """

    def __init__(self, order: int, vocabulary: Iterable[Hashable]) -> None:
        self.order, self._numbers = order, _Numbers()
        self._numbered(vocabulary)
        self.num_given = len(self.words)
        self._parts, self._size = [np.zeros(0, np.int32)], 0

    @property
    def words(self) -> list[Hashable]:
        return self._numbers.words

    def ignore_case_of_given_words(self, is_turkic: bool) -> None:
        """From now on, a new word that is a given one in another case or form counts as that one."""
        given = enumerate(self.words[: self.num_given])
        self._numbers.caseless = {folded(word, is_turkic): at for at, word in given if at > END_ID}
        self._numbers.is_turkic = is_turkic

    def add(self, sentences: Sequence[Sequence[Hashable]]) -> None:
        lengths = np.array([*map(len, sentences)], np.int64)
        require_room(self._size + int(lengths.sum()) + 2 * len(lengths), self.order)
        self._parts.append(_with_marks(self._numbered(itertools.chain.from_iterable(sentences)), lengths))
        self._size += len(self._parts[-1])

    def tokens(self) -> Ints:
        """Returns all the sentences in a row, each between its marks."""
        self._parts = [np.concatenate(self._parts)]
        return self._parts[0]

    def _numbered(self, words: Iterable[Hashable]) -> Ints:
        try:
            return np.fromiter(map(self._numbers.__getitem__, words), np.int32)
        except TypeError:
            raise JfailError("A word is itself a list. Give a list of sentences, each a flat list of words.") from None


def require_room(num_tokens: int, order: int) -> None:
    check_limit(
        "estimating",
        num_tokens * order,
        "The text's tokens times the order come to at least {}",
        "jfail counts in memory. Use KenLM's lmplz, which counts on disk and makes the same model",
    )


def _with_marks(ids: Ints, lengths: Ints) -> Ints:
    """Puts each sentence between marks. Marks that it already has are dropped, and one inside it starts another.

    So the sentences `<s> a`, an empty one and `b </s> c` become `<s> a </s> <s> b </s> <s> c </s> <s> </s>`. Empty ones
    go last, which changes no count.
    """
    is_word, sentence = (ids != BEGIN_ID) & (ids != END_ID), np.repeat(arange(len(lengths)), lengths)
    num_empty = len(lengths) - np.count_nonzero(run_starts(sentence[is_word]))
    rank = np.cumsum(run_starts((sentence + np.cumsum(~is_word))[is_word])) - 1  # Of each word's sentence.
    new_lengths = np.append(np.bincount(rank), np.zeros(num_empty, int))

    ends = np.cumsum(new_lengths + 2)
    result = np.full(ends.max(initial=0), BEGIN_ID, np.int32)
    result[ends - 1] = END_ID
    result[arange(len(rank)) + 2 * rank + 1] = ids[is_word]
    return result
