"""The words that mean something to a language model, and what becomes of those that it lacks."""

from __future__ import annotations

import functools
import itertools
import numbers
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from jfail._base.arrays import Ints
from jfail._base.errors import JfailError, warn

UNLISTED = "<unlisted>"
"""What `read_arpa` adds, at log10 probability -100, to a model that has no word for unknown words."""

BEGIN, END = "<s>", "</s>"
UNKNOWN_WORDS = ("<unk>", "<UNK>", UNLISTED)
SENTENCE_MARKS = frozenset({BEGIN, END, "!ENTER", "!EXIT", "!SENT_START", "!SENT_END"})
EPSILON_NAMES = ("<eps>", "<epsilon>")
LISTED = 5  # Words in a message.


class Words:
    """A model's symbols, for looking words up. It is cheap to hash and compare, as static data must be."""

    def __init__(self, symbols: Sequence[Hashable]) -> None:
        self.symbols = symbols

    @functools.cached_property
    def numbers(self) -> dict[Hashable, int] | None:
        """None if the symbols are a range, which may be vast."""
        return None if isinstance(self.symbols, range) else dict(zip(self.symbols, range(len(self.symbols))))

    def number(self, word: Hashable) -> int | None:
        if self.numbers is not None:
            return self.numbers.get(word)
        return (
            self.symbols.index(int(word)) if isinstance(word, numbers.Integral) and int(word) in self.symbols else None
        )

    def numbers_of(self, words: Iterable[Hashable]) -> list[int | None]:
        return [*map(self.number if self.numbers is None else self.numbers.get, words)]

    def numbers_or_minus_one(self, words: Sequence[Hashable]) -> Ints:
        if self.numbers is None:
            return np.array([-1 if number is None else number for number in self.numbers_of(words)], np.int32)
        return np.fromiter(map(self.numbers.get, words, itertools.repeat(-1)), np.int32, len(words))

    def unknown_word(self, unknown: Hashable) -> Hashable:
        """Finds the word that stands for those that the model lacks, or None, from a caller's `unknown` argument."""
        if unknown is True:
            return next((word for word in UNKNOWN_WORDS if self.number(word) is not None), None)
        if unknown is None or unknown is False:
            return None
        if not isinstance(unknown, Hashable) or self.number(unknown) is None:
            raise JfailError(f"`unknown` is {unknown!r}, which the model lacks. Give one of its words, or None.")
        return unknown

    def warn_of_lacking(self, lacking: Sequence[Hashable], unknown: Hashable, *, none_found: bool) -> None:
        """Refuses words of another kind than the model's, and warns where lacking ones get a surprising score."""
        if not lacking:
            return
        if none_found and self.symbols and not self._kinds & set(map(_kind, lacking)):
            raise JfailError(
                f"No label can match: the input has labels like {lacking[0]!r}, and the model like "
                f"{self.symbols[0]!r}. Give both the same kind, as with `symbols=model.symbols` or a symbol table."
            )
        if unknown is True and (word := self.unknown_word(True)) in (None, UNLISTED):
            fate = "is scored as a unigram of log10 probability -100" if word else "has probability zero"
            warn(
                f"The model lacks {listed(lacking)} and has no <unk>, so each {fate}. "
                "Check the spelling, the case and the word list."
            )

    @functools.cached_property
    def _kinds(self) -> set[type]:
        return {int} if self.numbers is None else set(map(_kind, self.symbols))

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.symbols)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Words) or self._hash != other._hash:
            return False
        if self.symbols is not other.symbols and self.symbols == other.symbols:
            other.symbols = self.symbols  # So that the next comparison is immediate.
        return self.symbols is other.symbols

    def __reduce__(self) -> tuple[object, ...]:
        return Words, (self.symbols,)


def labels_of(words: Sequence[Any], symbols: Sequence[Hashable]) -> Sequence[Hashable]:
    """Turns words into a model's symbols, which are numbers if it is an OpenFst model without a symbol table."""
    if not (len(symbols) and isinstance(symbols[0], int)):
        return words
    return [int(word) if isinstance(word, str) and re.fullmatch("[0-9]{1,18}", word) else word for word in words]


def listed(words: Sequence[Hashable]) -> str:
    """Lists the first few words, for a message."""
    return ", ".join(map(repr, words[:LISTED])) + (f" and {len(words) - LISTED:,} more" if len(words) > LISTED else "")


def _kind(word: Hashable) -> type:
    return str if isinstance(word, str) else int if isinstance(word, numbers.Number) else type(word)
