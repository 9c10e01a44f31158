"""How a network's tokens write words: which are text, which start a word, and what letters each adds."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterable, Sequence

from jfail._base.errors import JfailError, warn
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

    def in_case_of(self, letters: Iterable[Hashable]) -> Writing:
        """Returns it with the texts in capitals if the letters are all such, and otherwise in lower case."""
        change = str.upper if "".join(map(str, letters)).isupper() else str.lower
        return dataclasses.replace(self, texts=tuple(text and change(text) for text in self.texts))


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
        """The letters are characters, or with a lexicon whole tokens."""
        if lexicon is None:
            pairs, written = by_characters(vocabulary), list[Spelling | None](writing.texts)
        else:
            pairs = by_lexicon(vocabulary, lexicon, writing.separator)
            written = [text and (token,) for token, text in zip(writing.tokens, writing.texts)]
        of_words = set[Hashable]().union(*(spelling for _, spelling in pairs))
        of_tokens = dict.fromkeys(letter for letters in written for letter in letters or ())
        bridge = case_bridge(of_tokens, of_words)

        alphabet = dict.fromkeys(bridge.get(letter, letter) for letter in of_tokens)
        number = {letter: at for at, letter in enumerate(alphabet)}
        number |= {letter: number[common] for letter, common in bridge.items()}
        known = set(number)
        spelt = [(label, spelling) for label, spelling in pairs if known.issuperset(spelling)]
        letters = tuple(None if each is None else tuple(map(number.__getitem__, each)) for each in written)
        writing = writing.in_case_of(of_words) if bridge else writing
        return cls(writing, Spellings.of(spelt, number), letters, writing.starts_word, bool(bridge))

    @property
    def has_pieces(self) -> bool:
        """Whether some token is neither one letter nor a separator."""
        pairs = zip(self.letters, self.starts_word)
        return any(len(letters) != (0 if starts else 1) for letters, starts in pairs if letters is not None)

    def require_spellings(self, vocabulary: dict[Hashable, int]) -> None:
        """Refuses tokens that spell none of the model's words, and warns if they spell only a few."""
        spelt = set(self.spellings.words.tolist())
        others = [word for word, label in vocabulary.items() if label not in spelt and word not in NO_TEXT]
        count = len(spelt.intersection(vocabulary.values()))
        if count >= max(len(others), 1):
            return
        message = (
            f"The tokens, whose letters are {listed(self.spellings.alphabet)}, spell {count or 'none'} of the model's "
            f"words, and not {listed(others)}. Check that the model, the tokens and any lexicon go together."
        )
        if not count:
            raise JfailError(message)
        warn(message)


def case_bridge(of_tokens: Iterable[Hashable], of_model: Iterable[Hashable]) -> dict[Hashable, Hashable]:
    """Maps to lower case each name that the two sides have in different cases.

    Where both have the same cases of a name, case is a real difference between them, and is kept.
    """
    ours, theirs = _by_lower_case(of_tokens), _by_lower_case(of_model)
    differing = [lower for lower, names in ours.items() if theirs.get(lower, names) != names]
    return {name: lower for lower in differing for name in ours[lower] | theirs[lower]}


def _by_lower_case(names: Iterable[Hashable]) -> dict[str, set[str]]:
    groups: dict[str, set[str]] = {}
    for name in names:
        if isinstance(name, str):
            groups.setdefault(name.lower(), set()).add(name)
    return groups
