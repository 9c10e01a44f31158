"""Reads the right texts, and matches them with the sequences."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import PurePath

from jfail._files.io.source import Source, shown, split_fields


def read_references(source: Source, names: Sequence[str]) -> list[str]:
    """Returns the text of each named sequence. Lines start with those names, or are texts alone in the same order."""
    rows = [split_fields(line) for _, line in source.lines()]
    if is_sclite_form := any(rows) and all(re.fullmatch(r"\(.+\)", row[-1]) for row in rows if row):
        rows = [[row[-1][1:-1], *row[:-1]] for row in rows if row]  # It has the name last.
    by_key: dict[str, list[list[str]]] = {}
    for key, *words in filter(None, rows):
        by_key.setdefault(key, []).append(words)
    keys = {name: next((key for key in _keys_of(name) if key in by_key), "") for name in names}
    missing = [name for name in names if not keys[name]]
    if not missing and len(set(keys.values())) == len(names):
        if repeated := [key for key in keys.values() if len(by_key[key]) > 1]:
            raise source.error(f"{shown(repeated[0])} has more than one line. Keep one.")
        return _texts(source, [by_key[key][0] for key in keys.values()])

    while len(rows) > len(names) and not rows[-1]:
        rows.pop()
    looks_keyed = len(by_key) == len(rows) and all(re.search("[0-9]", key) for key in by_key)
    if len(rows) != len(names) or is_sclite_form or looks_keyed or 2 * len(missing) < len(names):
        cause = f"no line starts with {shown(missing[0])}" if missing else "several sequences have one name"
        raise source.error(
            f"{cause}, and there are {len(rows):,} lines for {len(names):,} sequences. Start each line with a "
            "sequence's name, or give only the texts, one a line, in the order of the sequences."
        )
    return _texts(source, rows)


def _texts(source: Source, rows: list[list[str]]) -> list[str]:
    if not any(rows):
        raise source.error("every text is empty, so there are no error rates. Check the file.")
    return [" ".join(words) for words in rows]


def _keys_of(name: str) -> tuple[str, ...]:
    """A sequence that is a whole file may also go by the file's name, with or without its ending."""
    return name, PurePath(name).name, PurePath(name).name.removesuffix(".gz").removesuffix(".npy")
