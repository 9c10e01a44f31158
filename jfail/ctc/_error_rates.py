"""Word and character error rates."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from jfail._base.errors import JfailError
from jfail.ngrams import UNSPACED, Case, are_turkic, composed, folded, ignores_case, without_needless_spaces

_WORD = re.compile(f"[{UNSPACED}]|[^ {UNSPACED}]+")


class ErrorRates(NamedTuple):
    """The fewest insertions, deletions and substitutions that turn some texts into their references.

    Attributes:
        word_errors: how many, of words.
        character_errors: how many, of characters. A single space between words is one.
        reference_words: the references' length.
        reference_characters: likewise.
    """

    word_errors: int
    character_errors: int
    reference_words: int
    reference_characters: int

    @property
    def word_error_rate(self) -> float:
        """The errors for each word of the references."""
        return self.word_errors / self.reference_words

    @property
    def character_error_rate(self) -> float:
        """The errors for each of their characters."""
        return self.character_errors / self.reference_characters


def error_rates(texts: Sequence[str], references: Sequence[str]) -> ErrorRates:
    """Counts the errors as `jfail decode --references` does. Letter case counts only if both sides mix cases.

    In a script without spaces, such as Chinese, each character counts as a word, and spaces beside one do not count.

    Examples:
        >>> error_rates(["the kat sat on"], ["THE CAT SAT ON"]).word_error_rate
        0.25
    """
    if (
        isinstance(texts, str)
        or isinstance(references, str)
        or not all(isinstance(x, str) for x in (*texts, *references))
    ):
        raise JfailError("Give two lists of strings, such as `[result.text for result in results]` and the references.")
    if len(texts) != len(references):
        raise JfailError(f"There are {len(texts):,} texts and {len(references):,} references. Give one for each.")
    cases = case_of(texts), case_of(references)
    is_turkic = are_turkic(" ".join(texts).split()) or are_turkic(" ".join(references).split())

    def plain(text: str) -> str:
        text = str(folded(text, is_turkic and cases[0] != cases[1])) if ignores_case(*cases) else composed(text)
        return without_needless_spaces(" ".join((text.casefold() if Case.UPPER in cases else text).split()))

    found, right = [*map(plain, texts)], [*map(plain, references)]
    if not any(right):
        raise JfailError("Every reference is empty, so there are no error rates. Check them.")
    found_words, right_words = ([*map(_WORD.findall, side)] for side in (found, right))
    return ErrorRates(
        word_errors=sum(map(Levenshtein.distance, found_words, right_words)),
        character_errors=sum(map(Levenshtein.distance, found, right)),
        reference_words=sum(map(len, right_words)),
        reference_characters=sum(map(len, right)),
    )


def case_of(texts: Sequence[str]) -> Case:
    return Case.of(" ".join(texts).split())
