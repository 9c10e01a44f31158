"""Parses the binary entries of Kaldi's archives: OpenFst files, most often with two costs and frames in a weight."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jfail._files.io.cursor import Cursor
from jfail._files.io.source import Source, shown
from jfail._files.lattices.kaldi_text import word_of
from jfail._files.lattices.lattice import END, Lattice, Link, Scores, from_automaton, from_links
from jfail._files.openfst.binary import MAGIC, Header, check_states, log_scores, raw_fst, read_body, read_header
from jfail._files.openfst.reader import fst_automaton
from jfail._files.openfst.symbols import Names
from jfail._files.reading import Reading

_LONGEST_KEY = 4096
_MARK = b"\0B"
_KEY = re.compile(rb"\s*([^\s\0]+) (?=" + re.escape(_MARK) + b"|" + re.escape(MAGIC) + b")")
_ARC_TYPE = re.compile("lattice([48])|compactlattice([48])4")


def is_binary_archive(source: Source) -> bool:
    return bool(_KEY.match(source.head(_LONGEST_KEY)))


def is_binary_entry(source: Source) -> bool:
    return source.head(len(MAGIC)).startswith((_MARK, MAGIC))


def entries(source: Source, reading: Reading, names: Names) -> Iterator[tuple[str, Callable[[], Lattice]]]:
    cursor = Cursor(source)
    while (head := cursor.peek(_LONGEST_KEY)).strip():
        if not (found := _KEY.match(head)):
            raise cursor.damaged("a key is due and the archive is cut short or damaged")
        key = cursor.text(cursor.take(found.end()).strip())
        yield key, read_entry(cursor, key, reading, names)


def read_entry(cursor: Cursor, key: str, reading: Reading, names: Names) -> Callable[[], Lattice]:
    """Moves past the entry, and returns a function that makes sense of it and may fail by itself."""
    source = cursor.source
    cursor.take(len(_MARK) * (cursor.peek(len(_MARK)) == _MARK))
    if cursor.peek(len(MAGIC)) != MAGIC:
        raise source.error(f"the entry {shown(key)} is no lattice, but perhaps features or alignments. Check the path.")
    header = read_header(cursor)
    if not (found := _ARC_TYPE.fullmatch(header.arc_type)) or header.kind != "vector":
        body = read_body(cursor, header)
        return lambda: from_automaton(key, fst_automaton(source, raw_fst(source, body, reading), reading))
    is_compact, costs = bool(found[2]), "dd" if "8" in header.arc_type else "ff"
    rows, state = list[tuple[Any, ...]](), 0
    weight = costs + "i" * is_compact  # A compact one ends with the number of frames that follow.
    while header.has_more(state, cursor):
        graph, acoustic, *length = cursor.numbers(weight)
        rows.append((state, 0, graph, acoustic, bytes(cursor.take(4 * sum(length))), END))
        if (count := cursor.numbers("q")[0]) < 0:
            raise cursor.damaged()
        for _ in range(count):
            transition, word, graph, acoustic, *length = cursor.numbers("4si" + weight)
            frames = bytes(cursor.take(4 * length[0])) if is_compact else transition * any(transition)
            (target,) = cursor.numbers("i")
            rows.append((state, word, graph, acoustic, frames, target if target >= 0 else END - 1))
        state += 1
    return functools.partial(_lattice, source, key, header._replace(num_states=state), rows, reading, names)


def _lattice(source: Source, key: str, header: Header, rows: list[Any], reading: Reading, names: Names) -> Lattice:
    check_states(source, header.start, np.array([row[5] for row in rows if row[5] != END]), header.num_states)
    scores = log_scores(source, [row[2:4] for row in rows]).tolist()
    links = [
        Link(state, word_of(source, word, names, None), target, Scores(acoustic, graph), frames)
        for (state, word, _, _, frames, target), (graph, acoustic) in zip(rows, scores)
        if target != END or graph > -np.inf
    ]
    return from_links(key, "kaldi", links, [header.start] * (header.start >= 0), _frame_seconds=reading.frame_seconds)
