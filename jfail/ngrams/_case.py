"""Letter case, in which a network's tokens, a model's words and a user's files often differ by convention alone.

There is one rule. If both sides use capitals and small letters, case means something and is kept. Otherwise it is
ignored.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Hashable, Iterable

_RARE = 0.01  # A model in lower case may still have "I".


class Case(enum.Enum):
    LOWER = enum.auto()
    UPPER = enum.auto()
    MIXED = enum.auto()

    @classmethod
    def of(cls, names: Iterable[Hashable]) -> Case:
        """Finds the case of nearly all the names. Those in brackets, such as [NOISE], do not count."""
        texts = [name for name in names if isinstance(name, str) and not is_bracketed(name)]
        with_capitals, with_small = sum(x != x.lower() for x in texts), sum(x != x.upper() for x in texts)
        if with_capitals <= _RARE * with_small:
            return cls.LOWER
        return cls.UPPER if with_small <= _RARE * with_capitals else cls.MIXED

    def applied_to(self, text: str) -> str:
        return text if self == Case.MIXED else text.upper() if self == Case.UPPER else text.lower()


def is_bracketed(name: str) -> bool:
    """Says whether a name stands for a noise or the like, as <unk> and [laughter] do, and is not spelt."""
    return len(name) > 2 and name[0] + name[-1] in ("<>", "[]")


def ignores_case(ours: Case, theirs: Case) -> bool:
    return not ours == theirs == Case.MIXED


def folded(name: Hashable) -> Hashable:
    return name.lower() if isinstance(name, str) else name


def in_any_case(names: Iterable[Hashable]) -> Callable[[Hashable], list[Hashable]]:
    """Makes a function that lists the names which differ from a word at most in case."""
    groups: dict[Hashable, list[Hashable]] = {}
    for name in names:
        groups.setdefault(folded(name), []).append(name)
    return lambda word: groups.get(folded(word), [])
