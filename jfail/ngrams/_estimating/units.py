"""Cuts a text into the units that a model is to be of: its words, its characters, or a network's tokens."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jfail._base.errors import JfailError, warn
from jfail.ngrams._case import are_turkic, composed, folded, is_bracketed
from jfail.ngrams._estimating.corpus import Corpus
from jfail.ngrams._scripts import in_letters, is_unspaced
from jfail.ngrams._words import BEGIN, END, UNKNOWN_WORDS, listed
from jfail.ngrams._writing import SPACES, Writing, is_blank, is_special

_SEPARATOR = "|"


def corpus_of(
    blocks: Iterable[list[Any]], order: int, vocabulary: Iterable[Hashable], given: list[str] | None, units: str | None
) -> Corpus:
    """Collects blocks of sentences, in the letter case of the `given` tokens."""
    if units not in (None, "words", "characters"):
        raise JfailError(f'`units` is {units!r}. Give "words" or "characters".')
    tokens = _Tokens([], _SEPARATOR, are_characters=False) if given is None else _Tokens.of(given)
    corpus = Corpus(order, [*vocabulary, *tokens.words])
    unspelt = {BEGIN, END, *map(folded, (*UNKNOWN_WORDS, *filter(is_bracketed, tokens.words)))}
    cutter, cuts_unspaced = None, any(map(is_unspaced, tokens.words))
    for sentences in blocks:
        if cutter is None:
            units = units or ("characters" if tokens.are_characters and not _are_cut(sentences, tokens) else "words")
            text = [word for words in sentences for word in words] if given is not None else []
            cutter = _Cutter(tokens, unspelt, are_turkic({*"".join(tokens.words)}, text))
            if given is not None:
                corpus.ignore_case_of_given_words(cutter.is_turkic)
        if units == "characters":
            sentences = [cutter.characters([*map(str, words)]) for words in sentences]
        elif cuts_unspaced:
            sentences = [[x for word in words for x in cutter.pieces(word)] for words in sentences]
        corpus.add(sentences)
    if given is not None:
        _check_against_tokens(corpus)
    return corpus


class _Tokens(NamedTuple):
    """A network's tokens that are text, as the model's words.

    Attributes:
        separator: the one between words, or "" if there is none.
        are_characters: as in `Writing`.
    """

    words: list[str]
    separator: str
    are_characters: bool

    @classmethod
    def of(cls, tokens: list[str]) -> _Tokens:
        given = [token for token in tokens if not is_blank(token)]
        if spaced := [token for token in given if token != " " and re.search(r"[ \t-\r\0]", token)]:
            warn(f"The tokens {listed(spaced)} hold white space, which no model's word can. They are left out.")
        writing = Writing.of(["", *given], blank=0)
        # An ARPA word cannot be a space, so that takes another of its names, which `decode` knows too.
        renamed = {" ": next(name for name in SPACES[1:] if name not in given)} if " " in given else {}
        words = [renamed.get(token, token) for token in given if not is_special(token) and token not in spaced]
        separator = str(writing.separator or "")
        return cls(words, renamed.get(separator, separator), writing.is_by_characters)


def _are_cut(sentences: list[list[str]], tokens: _Tokens) -> bool:
    """Says whether the text already has spaces between its characters."""
    has_no_words = all(len(composed(word)) == 1 or is_bracketed(word) for words in sentences for word in words)
    return has_no_words and (not tokens.separator or any(tokens.separator in words for words in sentences))


class _Cutter:
    """Cuts words into characters, in the form that the tokens have them. The `unspelt` words stay whole."""

    def __init__(self, tokens: _Tokens, unspelt: Collection[Hashable], is_turkic: bool) -> None:
        self.is_turkic, self._tokens, self._unspelt = is_turkic, tokens, unspelt
        self._known = {folded(token, is_turkic) for token in tokens.words}
        self._parts_of = functools.cache(self._parts)

    def characters(self, words: list[str]) -> list[str]:
        """Spells the words, with the separator between them. Where the text has that already, it stands for a space.

        With no tokens to go by, a script without spaces gets none.
        """
        separator, result = self._tokens.separator, list[str]()
        for word in filter(None, " ".join(words).replace(separator, " ").split(" ")) if separator else words:
            has_gap = separator and result and result[-1] not in (BEGIN, END) and word not in (BEGIN, END)
            if has_gap and (self._known or not is_unspaced(result[-1] + word[0])):
                result.append(separator)
            result += [word] if word.lower() in self._unspelt else self._letters(word)
        return result

    def pieces(self, word: Hashable) -> Iterable[Hashable]:
        """Among pieces, a word of a script without spaces is its characters, unless it is a piece itself."""
        is_piece = folded(word, self.is_turkic) in self._known
        return self._letters(str(word)) if is_unspaced(word) and not is_piece else [word]

    def _letters(self, word: str) -> str:
        return word if word.isascii() else "".join(map(self._parts_of, composed(word)))

    def _parts(self, character: str) -> str:
        small = str(folded(character, self.is_turkic))
        parts = in_letters(small, self._known) if len(small) == 1 else small
        return character if parts == small else parts


def _check_against_tokens(corpus: Corpus) -> None:
    counts = np.bincount(corpus.tokens(), minlength=len(corpus.words))
    others = [corpus.words[corpus.num_given + at] for at in np.argsort(-counts[corpus.num_given :], kind="stable")]
    if counts[corpus.num_given :].sum() > counts[3 : corpus.num_given].sum():
        raise JfailError(
            f"Most of the text is not made of the tokens: it has {listed(others)}. Cut it into those with the "
            "network's tokenizer, with spaces between. For a model of words, drop `tokens` (--tokens)."
        )
    if others:
        warn(
            f"The text has {listed(others)}, which are no tokens and are counted all the same. Clean it to fit better."
        )
