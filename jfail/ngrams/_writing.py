"""How a network's tokens write words: which are text, which start a word, and what letters each adds."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterable, Sequence, Set

import numpy as np

from jfail._base.errors import JfailError, warn
from jfail._base.names import by_number
from jfail.ngrams._case import Case, folded, ignores_case, is_bracketed
from jfail.ngrams._spellings import NO_TEXT, GivenSpellings, Spelling, Spellings, by_characters, by_lexicon
from jfail.ngrams._words import listed

SPACES = (" ", "|", "<space>", "▁", "<sp>")
"""The names that networks and models give the space between words."""

BLANKS = ("<blank>", "<blk>", "<ctc_blank>", "<b>", "[blank]")
"""The names that can only mean the blank."""

_WORD_MARK = "▁"  # SentencePiece's, on a piece that starts a word.
_CONTINUATION_MARK = "##"  # BERT's, on a piece that does not.
_SPECIAL = frozenset({*map(str.lower, NO_TEXT), "<pad>", "<mask>", "<bos>", "<eos>", "<sos>", "<sos/eos>"}) | {
    f"[{name}]" for name in ("pad", "unk", "cls", "sep", "mask")
}


def token_list(tokens: Iterable[str]) -> list[str]:
    """Lists a user's tokens in the order of their columns."""
    names = by_number(tokens) if isinstance(tokens, Iterable) and not isinstance(tokens, str | Set) else None
    if not names or not all(isinstance(name, str) for name in names):
        raise JfailError(
            f"`tokens` is {tokens!r:.60}. Give each column's string in order, or a dict from those to their columns."
        )
    return list(names)


def is_special(token: Hashable) -> bool:
    """Says whether a token is one that tokenizers add, such as `<s>` or `[UNK]`, and that is no text."""
    return isinstance(token, str) and (not token or token.lower() in _SPECIAL)


def is_blank(token: str) -> bool:
    return token.lower() in BLANKS


def is_boundary(token: Hashable) -> bool:
    """Says whether a token is a space, or a piece that is marked as starting or continuing a word."""
    return isinstance(token, str) and (token in SPACES or token.startswith(_WORD_MARK) or _continues_piece(token))


def _continues_piece(token: str) -> bool:
    return token.startswith(_CONTINUATION_MARK) and len(token) > len(_CONTINUATION_MARK)


@dataclasses.dataclass(frozen=True)
class Writing:
    """What each column adds to a text. A separator is a token that starts a word and has no letters.

    Attributes:
        tokens: each column's.
        texts: its characters, without a piece's mark; None for the blank and for a token that is no text.
        starts_word: whether it ends the word before it.
    """

    tokens: tuple[Hashable, ...]
    texts: tuple[str | None, ...]
    starts_word: tuple[bool, ...]

    @classmethod
    def of(cls, tokens: Sequence[Hashable], blank: int) -> Writing:
        """Tells pieces from characters by their marks. With no marks and no separator, nothing starts a word."""
        names = [None if at == blank or is_special(token) else str(token) for at, token in enumerate(tokens)]
        ordinary = [name for name in names if name]
        has_word_marks = any(name.startswith(_WORD_MARK) for name in ordinary)
        has_continuations = any(map(_continues_piece, ordinary))
        separator = next((name for name in SPACES if name in ordinary), None)

        def split(name: str) -> tuple[str, bool]:
            if has_word_marks:
                return name.removeprefix(_WORD_MARK), name.startswith(_WORD_MARK)
            if has_continuations:
                return (name.removeprefix(_CONTINUATION_MARK), False) if _continues_piece(name) else (name, True)
            return ("", True) if name == separator else (name, False)

        texts, starts_word = zip(*(split(name) if name else (None, False) for name in names))
        return cls(tuple(tokens), texts, starts_word)

    @property
    def separator(self) -> Hashable:
        """The token that is a space and nothing else, or None."""
        return next((token for token, text in zip(self.tokens, self.texts) if text == ""), None)

    def text(self, columns: Iterable[int]) -> str:
        """Joins the columns' tokens, with a space before each that starts a word."""
        joined = "".join(" " * self.starts_word[column] + (self.texts[column] or "") for column in columns)
        return joined.replace(_WORD_MARK, " ").strip(" ")

    @property
    def has_pieces(self) -> bool:
        """Whether some tokens are marked as pieces."""
        return any(is_boundary(token) and token not in SPACES for token in self.tokens)

    @property
    def is_by_characters(self) -> bool:
        """Whether each token is one character, a separator, or a name in brackets such as [noise]."""
        return not self.has_pieces and all(len(text) == 1 or is_bracketed(text) for text in self.texts if text)

    def in_case(self, case: Case) -> Writing:
        texts = (text if not text or is_bracketed(text) else case.applied_to(text) for text in self.texts)
        return dataclasses.replace(self, texts=tuple(texts))


@dataclasses.dataclass(frozen=True, eq=False)
class Match:
    """A network's tokens and some words, written in one alphabet.

    Attributes:
        writing: the tokens', in the words' case.
        spellings: of the words that have only letters that the tokens have.
        letters: for each column, the indices in that alphabet that it adds to a word; None if it is no text.
        starts_word: as in `Writing`.
        bridges_case: whether some letters stand for those of the other case.
    """

    writing: Writing
    spellings: Spellings
    letters: tuple[tuple[int, ...] | None, ...]
    starts_word: tuple[bool, ...]
    bridges_case: bool = False

    @classmethod
    def of(cls, writing: Writing, vocabulary: dict[Hashable, int], lexicon: GivenSpellings | None) -> Match:
        """The letters are characters, or with a lexicon whole tokens. A token in brackets is always one letter."""
        written: list[Spelling | None]
        if lexicon is None:
            whole = {folded(text) for text in writing.texts if text and is_bracketed(text)}
            pairs = [(label, (x,) if folded(x) in whole else x) for label, x in by_characters(vocabulary)]
            written = [(text,) if folded(text) in whole else text for text in writing.texts]
        else:
            pairs = by_lexicon(vocabulary, lexicon, writing.separator)
            written = [text and (token,) for token, text in zip(writing.tokens, writing.texts)]
        of_words = set[Hashable]().union(*(spelling for _, spelling in pairs))
        of_tokens = dict.fromkeys(letter for letters in written for letter in letters or ())

        case = Case.of(vocabulary if lexicon is None else of_words)
        name_of = folded if ignores_case(Case.of(of_tokens), case) else lambda letter: letter
        by_name = {name: at for at, name in enumerate(dict.fromkeys(map(name_of, of_tokens)))}
        number = {x: by_name[name_of(x)] for x in (*of_tokens, *of_words) if name_of(x) in by_name}
        bridges_case = len(number) > len(by_name)
        if bridges_case:
            writing = writing.in_case(Case.UPPER if case == Case.UPPER else Case.LOWER)

        known = set(number)
        spelt = [(label, spelling) for label, spelling in pairs if known.issuperset(spelling)]
        letters = tuple(None if each is None else tuple(map(number.__getitem__, each)) for each in written)
        return cls(writing, Spellings.of(spelt, number), letters, writing.starts_word, bridges_case)

    @property
    def is_letter_by_letter(self) -> bool:
        """Whether each token is one letter or a separator, as the exact search needs."""
        pairs = zip(self.letters, self.starts_word)
        return all(len(letters) == (0 if starts else 1) for letters, starts in pairs if letters is not None)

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
        if not self.writing.has_pieces and 2 * is_writable.sum() < len(is_writable):
            raise JfailError(
                f"The tokens, such as {listed([text for text in self.writing.texts if text and len(text) > 1])}, look "
                "like phones, which spell no words by themselves. Give a lexicon: `spellings`, or --lexicon."
            )
