"""Letter case and Unicode's normal forms, in which tokens, models and users' files often differ by convention alone.

The form never counts. For case there is one rule: if both sides use capitals and small letters, it means something and
is kept. Otherwise it is ignored.
"""

from __future__ import annotations

import collections
import enum
import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterable

_RARE = 0.01  # A model in lower case may still have "I".


class Case(enum.Enum):
    LOWER = enum.auto()
    UPPER = enum.auto()
    MIXED = enum.auto()

    @classmethod
    def of(cls, names: Iterable[Hashable]) -> Case:
        """Finds the case of nearly all the names. Those in brackets, such as [NOISE], do not count."""
        counts = collections.Counter(names).items()
        texts = [(x.replace("ß", ""), count) for x, count in counts if isinstance(x, str) and not is_bracketed(x)]
        with_capitals = sum(count for text, count in texts if text != text.lower())
        with_small = sum(count for text, count in texts if text != text.upper())
        if with_capitals <= _RARE * with_small:
            return cls.LOWER
        return cls.UPPER if with_small <= _RARE * with_capitals else cls.MIXED

    def applied_to(self, text: str, is_turkic: bool = False) -> str:
        """Converts whole words, since Σ has another small letter at the end of one. Names in brackets stay."""
        if self == Case.MIXED:
            return text

        def converted(found: re.Match[str]) -> str:
            if is_bracketed(part := found[0]):
                return part
            if self == Case.UPPER:
                return (part.replace("i", "İ") if is_turkic else part).upper()
            return _lowered(part, is_turkic)

        return re.sub(r"<[^<> ]+>|\[[^\[\] ]+\]|[^<\[]+", converted, text)


def is_bracketed(name: str) -> bool:
    """Says whether a name stands for a noise or the like, as <unk> and [laughter] do, and is not spelt."""
    return len(name) > 2 and name[0] + name[-1] in ("<>", "[]")


def ignores_case(ours: Case, theirs: Case) -> bool:
    return not ours == theirs == Case.MIXED


def are_turkic(*sides: Collection[Hashable]) -> bool:
    """Says whether every side has the ı or İ of Turkish, in which the capital of i is İ and that of ı is I."""

    def has_them(names: Collection[Hashable]) -> bool:
        text = composed("\n".join(map(str, names)))
        return text.count("ı") + text.count("İ") > _RARE * len(names)

    return all(map(has_them, sides))


def composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def decomposed(text: str) -> str:
    return unicodedata.normalize("NFD", text)


def _lowered(text: str, is_turkic: bool) -> str:
    text = composed(text)
    return (text.replace("I", "ı") if is_turkic else text).replace("İ", "i").lower()


def folded(name: Hashable, is_turkic: bool = False) -> Hashable:
    """Gives the same result for names that differ only in case or form."""
    return _lowered(name, is_turkic).replace("ς", "σ") if isinstance(name, str) else name


def in_any_case(names: Iterable[Hashable], is_turkic: bool = False) -> Callable[[Hashable], list[Hashable]]:
    """Makes a function that lists the names which differ from a word at most in case or form."""
    groups: dict[Hashable, list[Hashable]] = {}
    for name in names:
        groups.setdefault(folded(name, is_turkic), []).append(name)
    return lambda word: groups.get(folded(word, is_turkic), [])
