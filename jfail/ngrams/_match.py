"""Writes a network's tokens and a model's words in one alphabet."""

from __future__ import annotations

import dataclasses
import functools
import unicodedata
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from jfail._base.errors import JfailError, warn
from jfail.ngrams._case import Case, are_turkic, composed, decomposed, folded, ignores_case, is_bracketed
from jfail.ngrams._scripts import are_unspaced, in_letters
from jfail.ngrams._spellings import NO_TEXT, GivenSpellings, Spelling, Spellings, by_characters, by_lexicon
from jfail.ngrams._words import listed
from jfail.ngrams._writing import Writing


@dataclasses.dataclass(frozen=True, eq=False)
class Match:
    """A network's tokens and some words, written in one alphabet.

    Attributes:
        writing: the tokens', which prints in the words' case.
        spellings: of the words that have only letters that the tokens have.
        letters: for each column, the indices in that alphabet that it adds to a word; None if it is no text.
        starts_word: as in `Writing`.
        ends_anywhere: whether a word may also end before any other token, as in Chinese.
    """

    writing: Writing
    spellings: Spellings
    letters: tuple[tuple[int, ...] | None, ...]
    starts_word: tuple[bool, ...]
    ends_anywhere: bool = False

    @classmethod
    def of(cls, writing: Writing, vocabulary: dict[Hashable, int], lexicon: GivenSpellings | None) -> Match:
        """The letters are characters, or with a lexicon whole tokens. A token in brackets is always one letter."""
        ends_anywhere = are_unspaced(vocabulary.keys() - NO_TEXT)
        if not (writing.marks_words or ends_anywhere):
            raise JfailError(
                f"The model is one of words, and no token marks where a word ends: they are {listed(writing.tokens)}. "
                "Name the separator '|' or ' ' among the tokens, or give a model of the tokens themselves."
            )
        written = _in_characters(writing, vocabulary) if lexicon is None else _in_tokens(writing, vocabulary, lexicon)
        number = {x: at for at, x in enumerate(dict.fromkeys(x for each in written.tokens for x in each or ()))}
        known = set(number)
        spelt = [(label, spelling) for label, spelling in written.words if known.issuperset(spelling)]
        letters = tuple(None if each is None else tuple(map(number.__getitem__, each)) for each in written.tokens)
        writing = dataclasses.replace(writing, case=written.case, is_turkic=written.is_turkic)
        return cls(writing, Spellings.of(spelt, number), letters, writing.starts_word, ends_anywhere)

    @property
    def is_letter_by_letter(self) -> bool:
        """Whether each token is one letter or a separator, as the exact search needs."""
        pairs = zip(self.letters, self.starts_word)
        has_one_each = all(len(letters) == (0 if starts else 1) for letters, starts in pairs if letters is not None)
        return has_one_each and not any(self.writing.after)

    def require_spellings(self, vocabulary: dict[Hashable, int]) -> None:
        """Refuses tokens that spell none of the model's words, and warns if they spell only a few."""
        spelt = set(self.spellings.words.tolist())
        others = [word for word, label in vocabulary.items() if label not in spelt and word not in NO_TEXT]
        count = len(spelt.intersection(vocabulary.values()))
        if count:
            self._require_no_phones()
        if count >= max(len(others), 1):
            return
        message = (
            f"The tokens, whose letters are {listed(self.spellings.alphabet)}, spell {count or 'none'} of the model's "
            f"words, and not {listed(others)}. Check that the model, the tokens and any lexicon go together."
        )
        if not count:
            raise JfailError(message)
        warn(message)

    def _require_no_phones(self) -> None:
        """Refuses tokens such as AH and CH. Unlike pieces, they lack many letters by themselves, and have no marks."""
        alone = [letters[0] for letters in self.letters if letters and len(letters) == 1]
        is_writable = np.logical_and.reduceat(np.isin(self.spellings.letters, alone), self.spellings.bounds[:-1])
        longer = [text for text in self.writing.texts if text and len(text) > 1 and not is_bracketed(text)]
        if longer and not self.writing.has_pieces and 2 * is_writable.sum() < len(is_writable):
            raise JfailError(
                f"The tokens, such as {listed(longer)}, look like phones, which spell no words by themselves. "
                "Give a lexicon: `spellings`, or --lexicon."
            )


class _Written(NamedTuple):
    """The letters of each token, and of each word with its label. `case` and `is_turkic` are for `Writing`."""

    tokens: list[Spelling | None]
    words: list[tuple[int, Spelling]]
    case: Case = Case.MIXED
    is_turkic: bool = False


def _in_tokens(writing: Writing, vocabulary: dict[Hashable, int], lexicon: GivenSpellings) -> _Written:
    pairs = by_lexicon(vocabulary, lexicon, writing.separator)
    used = set[Hashable]().union(*(spelling for _, spelling in pairs))
    name_of = functools.cache(_bridge(Case.of(writing.tokens), Case.of(used), are_turkic(writing.tokens, used)))
    tokens = [text and (name_of(token),) for token, text in zip(writing.tokens, writing.texts)]
    return _Written([*tokens], [(label, [*map(name_of, spelling)]) for label, spelling in pairs])


def _in_characters(writing: Writing, vocabulary: dict[Hashable, int]) -> _Written:
    characters = {*"".join(text for text in writing.texts if text and not is_bracketed(text))}
    ours, theirs, is_turkic = Case.of(characters), Case.of(vocabulary), are_turkic(characters, vocabulary)
    name_of = _bridge(ours, theirs, is_turkic)
    texts = [text and str(name_of(text)) for text in writing.texts]
    words = [(label, str(name_of(word))) for label, word in by_characters(vocabulary)]
    whole = {text for text in texts if text and is_bracketed(text)}
    letters = set[Hashable]("".join(text for text in texts if text and text not in whole))
    has_bytes, has_accents_apart = writing.has_bytes, any(unicodedata.combining(str(x)) for x in letters)

    def spelling_of(text: str) -> Spelling:
        return (text,) if text in whole else text.encode(errors="surrogateescape") if has_bytes else text

    if has_accents_apart and writing.has_pieces and not has_bytes:  # A piece may end between a letter and its accent.
        texts = [text and decomposed(text) for text in texts]
        words = [(label, decomposed(word)) for label, word in words]
    elif not has_bytes:
        in_parts = {ord(x): in_letters(x, letters) for x in {*"".join(word for _, word in words)} - letters}
        # A network that has both é and the accent may write either.
        apart = [(label, decomposed(word)) for label, word in words if has_accents_apart]
        words = [(label, word.translate(in_parts)) for label, word in words] + apart
    case = Case.UPPER if theirs == Case.UPPER else Case.LOWER  # A word that the model lacks is printed so.
    return _Written(
        tokens=[None if text is None else spelling_of(text) for text in texts],
        words=[(label, spelling_of(word)) for label, word in words],
        case=case if ignores_case(ours, theirs) and ours != case else Case.MIXED,
        is_turkic=is_turkic,
    )


def _bridge(ours: Case, theirs: Case, is_turkic: bool) -> Callable[[Hashable], Hashable]:
    """Returns a function that gives a token's and a word's letters the same name."""
    if ignores_case(ours, theirs):
        return functools.partial(folded, is_turkic=is_turkic)
    return lambda name: composed(name) if isinstance(name, str) else name
