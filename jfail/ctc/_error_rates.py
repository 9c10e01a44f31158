"""Word and character error rates."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple


class Errors(NamedTuple):
    """The fewest insertions, deletions and substitutions that turn texts into their references, and those's lengths.

    A single space between words counts as a character.
    """

    word_errors: int
    character_errors: int
    words: int
    characters: int

    @classmethod
    def of(cls, pairs: Iterable[tuple[str, str]]) -> Errors:
        """Counts over (text, reference) pairs."""
        split = [(text.split(), reference.split()) for text, reference in pairs]
        joined = [(" ".join(text), " ".join(reference)) for text, reference in split]
        return cls(
            word_errors=sum(edit_distance(*pair) for pair in split),
            character_errors=sum(edit_distance(*pair) for pair in joined),
            words=sum(len(reference) for _, reference in split),
            characters=sum(len(reference) for _, reference in joined),
        )


def edit_distance(first: Sequence[Hashable], second: Sequence[Hashable]) -> int:
    """Computes Levenshtein's distance by Myers's bit-vector algorithm (1999), so that an hour's text takes a second.

    A column of the usual table is kept as two integers, whose bits say where it rises and where it falls by one.
    """
    matches: dict[Hashable, int] = {}
    for at, item in enumerate(first):
        matches[item] = matches.get(item, 0) | 1 << at
    all_rows = (1 << len(first)) - 1
    rises, falls = all_rows, 0
    for item in second:
        match = matches.get(item, 0)
        equals_diagonal = (((match & rises) + rises) ^ rises) | match | falls
        rises_across = (falls | ~(equals_diagonal | rises)) << 1 | 1
        falls_across = (rises & equals_diagonal) << 1
        rises = (falls_across | ~(equals_diagonal | rises_across)) & all_rows
        falls = rises_across & equals_diagonal & all_rows
    return len(second) + rises.bit_count() - falls.bit_count()
