"""The right texts: matching them with the sequences, counting errors, and choosing the settings with the fewest."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import PurePath

from jfail._files.io.source import Source, shown, split_fields
from jfail.ctc._decoding.searches import Settings
from jfail.ctc._error_rates import Errors
from jfail.ngrams._case import Case, ignores_case

_SCALES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0, 1.3, 1.6, 2.0)
_BONUSES = (-6.0, -4.0, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.0, 6.0, 8.0)
_FIRST_TRIED = Settings(lm_scale=0.5, bonus=1.0)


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
        return [" ".join(by_key[key][0]) for key in keys.values()]

    while len(rows) > len(names) and not rows[-1]:
        rows.pop()
    looks_keyed = len(by_key) == len(rows) and all(re.search("[0-9]", key) for key in by_key)
    if len(rows) != len(names) or is_sclite_form or looks_keyed or 2 * len(missing) < len(names):
        cause = f"no line starts with {shown(missing[0])}" if missing else "several sequences have one name"
        raise source.error(
            f"{cause}, and there are {len(rows):,} lines for {len(names):,} sequences. Start each line with a "
            "sequence's name, or give only the texts, one a line, in the order of the sequences."
        )
    return [" ".join(words) for words in rows]


def _keys_of(name: str) -> tuple[str, ...]:
    """A sequence that is a whole file may also go by the file's name, with or without its ending."""
    return name, PurePath(name).name, PurePath(name).name.removesuffix(".gz").removesuffix(".npy")


def errors_of(texts: Sequence[str], references: Sequence[str]) -> Errors:
    if ignores_case(_case_of(texts), _case_of(references)):
        return Errors.of(zip(map(str.lower, texts), map(str.lower, references)))
    return Errors.of(zip(texts, references))


def differ_in_case(texts: Sequence[str], references: Sequence[str]) -> bool:
    return _case_of(texts) != _case_of(references)


def _case_of(texts: Sequence[str]) -> Case:
    return Case.of(" ".join(texts).split())


def best_settings(errors_under: Callable[[Settings], Errors]) -> Settings:
    """Walks downhill on a grid, to settings whose eight neighbours get no fewer words, and then characters, wrong."""

    @functools.cache
    def cost(point: tuple[int, int]) -> Errors:
        return errors_under(Settings(_SCALES[point[0]], _BONUSES[point[1]]))

    here = _SCALES.index(_FIRST_TRIED.lm_scale), _BONUSES.index(_FIRST_TRIED.bonus)
    while True:
        rows, columns = (range(max(at - 1, 0), min(at + 2, len(x))) for at, x in zip(here, (_SCALES, _BONUSES)))
        best = min([here, *itertools.product(rows, columns)], key=cost)
        if best == here:
            return Settings(_SCALES[here[0]], _BONUSES[here[1]])
        here = best
