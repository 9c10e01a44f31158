"""Parses the entries of Kaldi's archives in text form."""

from __future__ import annotations

import array
import functools
import itertools
import re
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

from jfail._files.io.source import Source, is_integer, is_number, shown
from jfail._files.lattices.lattice import END, Lattice, Link, Scores, from_links
from jfail._files.openfst.symbols import Names, require_one_reading
from jfail._files.reading import Reading
from jfail.ngrams import EPSILON_NAMES

# Whether words are spelt out is a property of the whole file. So many lines are read ahead to find out.
_LOOKAHEAD = 20_000
_FRAMES = re.compile(r"_*+(?:-?[0-9]{1,18}+(?:_++|$))*+")


class Entry(NamedTuple):
    """One lattice's key, and the number and the fields of each of its lines."""

    key: str
    rows: list[tuple[int, list[str]]]


def entries(source: Source, reading: Reading, names: Names) -> Iterator[tuple[str, Callable[[], Lattice]]]:
    ahead = _read_ahead(found := _entries(source, None))
    are_spelt = _are_spelt(source, ahead, reading)
    for entry in itertools.chain(ahead, found):
        if entry.key.startswith("# "):
            source.warn(f"{shown(entry.key)} is read as a Kaldi key. If this is OpenFst's text, that has no comments.")
        yield entry.key, functools.partial(_lattice, source, entry, reading, names, are_spelt)


def spells_words(archive: Source, reading: Reading) -> bool:
    return _are_spelt(archive, _read_ahead(_entries(archive, None)), reading)


def one_entry(source: Source, key: str, reading: Reading, names: Names, are_spelt: bool | None) -> Lattice:
    """Parses the entry that follows a key. Unless its archive has told how words are spelt, the entry tells."""
    entry = next(_entries(source, key))
    return _lattice(
        source, entry, reading, names, _are_spelt(source, [entry], reading) if are_spelt is None else are_spelt
    )


def _read_ahead(found: Iterator[Entry]) -> list[Entry]:
    ahead, lines = [], 0
    for entry in found:
        ahead.append(entry)
        if (lines := lines + len(entry.rows) + 1) > _LOOKAHEAD:
            break
    return ahead


def _are_spelt(source: Source, ahead: list[Entry], reading: Reading) -> bool:
    reading.used.add("labels")
    if reading.labels:
        return reading.labels == "names"
    words = {_word_field(fields) for entry in ahead for _, fields in entry.rows if 2 < len(fields) < 6}
    digits, spelt, table = set(filter(is_integer, words)), {x for x in words if not may_be_number(x)}, reading.symbols
    if not spelt and table is not None:
        require_one_reading(source, sorted(digits), table)
    # Where the word list knows none of them as a word, they are its numbers, with an <eps> or a slip among them.
    if not spelt or (table is not None and digits and (words - {*EPSILON_NAMES}).isdisjoint(table)):
        return False
    if "0" in words and words.isdisjoint(EPSILON_NAMES):
        source.warn("the words are spelt out, so 0 is read as a word. If it is epsilon, write it as <eps>.")
    return True


def may_be_number(word: str) -> bool:
    """Says whether a word could be a number. A damaged line must not change how the others are read."""
    return is_integer(word) or "\0" in word or (bool(set(word) & set(".,")) and set(word) <= set("0123456789.,-+e_"))


def _entries(source: Source, first_key: str | None) -> Iterator[Entry]:
    """Splits an archive at blank lines, except where what follows can only be more of the same entry."""
    rows, entry = source.rows(lenient=True), None if first_key is None else Entry(first_key, [])
    row = next(rows, None)
    previous = 0
    while row:
        (line, fields), row = row, next(rows, None)
        if entry is None and _is_body(fields):
            raise source.error("the archive does not begin with a key. Add a line that names the utterance.", line)
        if entry is None or _is_key(entry, fields, line > previous + 1, row[1] if row else []):
            if entry:
                yield entry
            entry = Entry(" ".join(fields), [(line, fields)] * any("\0" in field for field in fields))
        else:
            entry.rows.append((line, fields))
        previous = line
    if entry:
        yield entry


def _is_body(fields: list[str]) -> bool:
    return (
        is_integer(fields[0]) and len(fields) > 1 and ("," in fields[1] or (len(fields) > 2 and is_integer(fields[1])))
    )


def _is_key(entry: Entry, fields: list[str], after_blank: bool, following: list[str]) -> bool:
    if len(fields) > 1 or not is_integer(fields[0]):
        return not _is_body(fields) and (after_blank or len(fields) == 1)
    if not after_blank:
        return False
    # A lone number is a key or a final state. It is the latter if the entry has a state of that number left dangling,
    # and no new lattice starts on the next line.
    arcs, finals = ([row for _, row in entry.rows if (len(row) > 2) == wanted] for wanted in (True, False))
    known = any(row[1] == fields[0] for row in arcs) and not any(row[0] == fields[0] for row in finals)
    spaced = bool(entry.rows) and entry.rows[-1][0] - entry.rows[0][0] >= len(entry.rows)
    dangling = not any(row[0] == fields[0] for row in arcs)
    is_final = (known and (spaced or dangling or not finals)) or (not entry.rows and fields[0] == "0")
    return not is_final or (following[:1] == ["0"] and (len(following) > 1 or bool(finals)))


def _is_weighted(fields: list[str]) -> bool:
    return len(fields) in (2, 5) or (len(fields) == 4 and "," in fields[3])


def _word_field(fields: list[str]) -> str:
    return fields[-1 - _is_weighted(fields)]


def _lattice(source: Source, entry: Entry, reading: Reading, names: Names, are_spelt: bool) -> Lattice:
    weights = [fields[-1] for _, fields in entry.rows if _is_weighted(fields)]
    # An archive of ordinary automata has one cost for a weight, and two labels on each arc.
    is_plain = bool(weights) and not any("," in x for x in weights) and all(len(x) != 3 for _, x in entry.rows)
    links = []
    for line, fields in entry.rows:
        source.require_text(" ".join(fields), line)
        if len(fields) > 5:
            raise source.error(
                f"the line has {len(fields)} fields, and a Kaldi lattice has at most 5. Check the file.", line
            )
        state, weighted = source.index(fields[0], "the state", line), _is_weighted(fields)
        if weighted and is_plain:
            scores, frames = Scores(source.log_weight(fields[-1], "the cost", line, -1)), list[int]()
        else:
            scores, frames = _weight(source, fields[-1], len(fields) == 5, line) if weighted else (Scores(), [])
        if len(fields) - weighted == 4 and not is_plain:
            frames = [x for x in [source.index(fields[2], "the transition", line)] if x]
        if frames and not 0 <= min(frames) <= max(frames) < 2**31:
            raise source.error("a transition id does not fit 31 bits. Check the file.", line)
        word, target = None, END
        if len(fields) > 2:
            word = _word(source, _word_field(fields), names, are_spelt, weighted, line)
            target = source.index(fields[1], "the target state", line)
        links.append(Link(state, word, target, scores, array.array("i", frames).tobytes()))
    if links and all(link.target != END for link in links):
        raise source.error(
            f"the lattice {shown(entry.key)} has no final state, so it is probably cut short.", entry.rows[-1][0]
        )
    starts = [link.source for link in links[:1]]
    return from_links(entry.key, "fst" if is_plain else "kaldi", links, starts, _frame_seconds=reading.frame_seconds)


def _weight(source: Source, text: str, two_only: bool, line: int) -> tuple[Scores, list[int]]:
    parts = text.split(",")
    if not 2 <= len(parts) <= 3 - two_only or not _FRAMES.fullmatch(frames := "".join(parts[2:])):
        raise source.error(
            f"the weight {shown(text)} is not `graph,acoustic` or `graph,acoustic,ids`. If it has decimal commas, "
            "write points; if this is the last line, the file may be cut short.",
            line,
        )
    graph, acoustic = (
        source.log_weight(parts[0], "the cost", line, -1),
        source.log_weight(parts[1], "the cost", line, -1),
    )
    return Scores(acoustic, graph), [*map(int, filter(None, frames.split("_")))]


def _word(source: Source, text: str, names: Names, are_spelt: bool, weighted: bool, line: int) -> Hashable:
    if not (are_spelt and weighted) and set(text) & set(".,") and is_number(text):
        raise source.error(f"{shown(text)} is neither a word nor a weight like `graph,acoustic`. Correct it.", line)
    if are_spelt or text in EPSILON_NAMES:
        return None if text in EPSILON_NAMES else text
    if not is_integer(text):
        raise source.error(
            f"the word {shown(text)} is spelt out, and the others are read as numbers. Correct it; if they are words "
            "too, pass labels='names' (--labels names).",
            line,
        )
    return word_of(source, int(text), names, line)


def word_of(source: Source, number: int, names: Names, line: int | None) -> Hashable:
    if number and names is not None and number not in names:
        raise source.error(f"word {number} is not in the word list. Give the words.txt that it was decoded with.", line)
    return None if not number else number if names is None else names[number]
