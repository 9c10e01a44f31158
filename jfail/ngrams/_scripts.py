"""What differs from script to script: spaces between words, and characters that can be written in parts."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Set

from jfail.ngrams._case import composed, decomposed

UNSPACED = (
    "\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff"  # Thai, Lao, Tibetan, Myanmar and Khmer.
    "\u3001-\u312f\u31a0-\u31ff\uff01-\uff9f"  # Kana, Bopomofo, and the punctuation that goes with them.
    "\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"  # Han.
)
"""The characters of scripts that put no space between words, as the inside of a regular expression's brackets."""

_UNSPACED = re.compile(f"[{UNSPACED}]")
_NEEDLESS_SPACE = re.compile(f" (?=[{UNSPACED}])|(?<=[{UNSPACED}]) ")


def is_unspaced(name: Hashable) -> bool:
    return isinstance(name, str) and bool(_UNSPACED.search(name))


def are_unspaced(names: Collection[Hashable]) -> bool:
    """Says whether a good share of some words or tokens are of such a script. The rest may be many foreign ones."""
    return 4 * sum(map(is_unspaced, names)) > len(names)


def without_needless_spaces(text: str) -> str:
    """Drops the spaces that a segmenter has put beside characters of such a script."""
    return text if text.isascii() else _NEEDLESS_SPACE.sub("", text)


def in_letters(character: str, letters: Set[Hashable]) -> str:
    """Writes a character with the letters that a network has: ế may be itself, ê and an accent, or e and two."""
    parts = decomposed(character)
    base, marks = parts[0], parts[1:]
    joined = (composed(base + mark) + marks.replace(mark, "", 1) for mark in marks)
    with_one_mark = (x for x in joined if decomposed(x) == parts)
    # In capitals, German writes ß as SS, and Greek leaves out its accent.
    in_capitals = [composed(parts.replace("\u0301", ""))] if "α" <= base <= "ω" else [character.casefold()]
    return next((x for x in (character, *with_one_mark, parts, *in_capitals) if letters >= set(x)), character)
