"""Parses OpenFst's binary files: `vector` and `const` automata, and FAR archives of them."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Flags, Floats, Ints
from jfail._files.io.cursor import Cursor
from jfail._files.io.source import LARGEST_SCORE, Source, shown
from jfail._files.reading import Reading

MAGIC = struct.pack("<i", 2125659606)
FAR_MAGICS = _TABLE, _LIST = struct.pack("<i", 2125656924), struct.pack("<i", 5656924)
_SYMBOLS_MAGIC = 2125658996
_WEIGHT_CODES = {"standard": "f", "log": "f", "log64": "d", "tropical64": "d"}
_ALIGNMENT = 16


class RawFst(NamedTuple):
    """One side of an OpenFst file, with its own state numbers and label numbers, and with costs negated.

    Attributes:
        start: the start state, or nothing.
        symbols: each label name's number, if they have names.
        two_sided: whether each arc has another label on the other side.
    """

    start: Ints
    sources: Ints
    labels: Ints
    targets: Ints
    scores: Floats
    final_states: Ints
    final_scores: Floats
    symbols: dict[str, int] | None
    two_sided: Flags


class Header(NamedTuple):
    """`num_states` is -1 in a file that was written to a pipe. `tables` are the input and the output symbols."""

    kind: str
    arc_type: str
    is_aligned: bool
    start: int
    num_states: int
    num_arcs: int
    tables: list[dict[str, int] | None]

    def has_more(self, states_read: int, cursor: Cursor) -> bool:
        return states_read < self.num_states or (self.num_states == -1 and bool(cursor.peek(1)))


class Body(NamedTuple):
    """Each state's final cost and number of arcs, and the arcs as records."""

    header: Header
    finals: Floats
    counts: Ints
    arcs: np.ndarray


def read_header(cursor: Cursor) -> Header:
    if cursor.take(len(MAGIC)) != MAGIC:
        raise cursor.damaged("an automaton is due and the file is damaged")
    kind, arc_type = cursor.string(), cursor.string()
    version, flags, _, *sizes = cursor.numbers("iiQqqq")
    tables = [_symbols(cursor) if flags & bit else None for bit in (1, 2)]
    return Header(kind, arc_type, bool(flags & 4) or version == 1, sizes[0], sizes[1], sizes[2], tables)


def _symbols(cursor: Cursor) -> dict[str, int]:
    if cursor.numbers("i")[0] != _SYMBOLS_MAGIC:
        raise cursor.damaged("the symbol table is damaged")
    cursor.string()
    return {cursor.string(): cursor.numbers("q")[0] for _ in range(cursor.numbers("qq")[1])}


def read_body(cursor: Cursor, header: Header) -> Body:
    const = re.fullmatch("const(8|16|64)?", header.kind)
    if header.kind != "vector" and not const:
        raise cursor.source.error(
            f"this is a {shown(header.kind)} FST. Convert it: `fstconvert --fst_type=vector IN OUT`."
        )
    if header.arc_type not in _WEIGHT_CODES:
        raise cursor.source.error(
            f"the arc type is {shown(header.arc_type)}. Write it with standard or log arcs (`fstmap`), or as text "
            "(`fstprint`); a Kaldi lattice needs its key and one space before it."
        )
    weight = _WEIGHT_CODES[header.arc_type]
    # A const file is a copy of memory, with its padding.
    record = np.dtype([("input", "<i4"), ("output", "<i4"), ("cost", f"<{weight}"), ("target", "<i4")], bool(const))
    if const:
        return _const_body(cursor, header, record, f"<u{int(const[1] or 32) // 8}")
    finals, counts, body = list[float](), list[int](), bytearray()
    while header.has_more(len(finals), cursor):
        final, count = cursor.numbers(f"{weight}q")
        body += cursor.take(count * record.itemsize)
        finals.append(final)
        counts.append(count)
    return Body(header, np.array(finals, float), np.array(counts, np.int64), np.frombuffer(body, record))


def _const_body(cursor: Cursor, header: Header, record: np.dtype, index: str) -> Body:
    def records(dtype: np.dtype, count: int) -> np.ndarray:
        cursor.take(-cursor.position % _ALIGNMENT * header.is_aligned)
        return np.frombuffer(cursor.take(count * dtype.itemsize), dtype)

    state = np.dtype([("cost", record["cost"]), ("first", index), ("count", index), ("epsilons", index, 2)], True)
    states, arcs = records(state, header.num_states), records(record, header.num_arcs)
    counts = np.minimum(states["count"].astype(np.uint64), len(arcs) + 1).astype(np.int64)
    if counts.sum() != len(arcs) or (states["first"] != np.cumsum(counts) - counts).any():
        raise cursor.damaged("the table of states is damaged")
    return Body(header, states["cost"], counts, arcs)


def log_scores(source: Source, costs: np.typing.ArrayLike) -> Floats:
    with np.errstate(invalid="ignore"):
        scores = -np.asarray(costs).astype(float)
    if not (scores < LARGEST_SCORE).all():
        raise source.error("a cost is NaN or -Infinity, which is no probability. Check what wrote the file.")
    return np.where(scores > -LARGEST_SCORE, scores, -np.inf)


def check_states(source: Source, start: int, targets: Ints, count: int) -> None:
    if not -1 <= start < count or ((targets < 0) | (targets >= count)).any():
        raise source.error(f"a state is not among the file's {count:,}. It is damaged; write it again.")


def raw_fst(source: Source, body: Body, reading: Reading) -> RawFst:
    header, arcs, states = body.header, body.arcs, np.arange(len(body.finals))
    check_states(source, header.start, arcs["target"], len(states))
    two_sided, own = arcs["input"] != arcs["output"], header.tables[reading.reads_output]
    if own is None and reading.reads_output and not arcs["output"][two_sided].any():
        own = header.tables[0]
    return RawFst(
        states[states == header.start],
        np.repeat(states, body.counts),
        arcs["output" if reading.reads_output else "input"],
        arcs["target"],
        log_scores(source, arcs["cost"]),
        states,
        log_scores(source, body.finals),
        own if reading.symbols is None else reading.symbols,
        two_sided,
    )


def parse_binary(source: Source, reading: Reading) -> RawFst:
    body = read_body(cursor := Cursor(source), read_header(cursor))
    cursor.require_end()
    return raw_fst(source, body, reading)


def far_entries(source: Source) -> Iterator[tuple[str, Body]]:
    """Yields a FAR's entries. A list ends with an empty key; a table with its count, positions, and count again."""
    cursor, count = Cursor(source), 0
    end = bytes(4) if cursor.take(8)[:4] == _LIST else None
    while cursor.peek(len(end or bytes(8))) != (end or struct.pack("<q", count)):
        yield cursor.string(), read_body(cursor, read_header(cursor))
        count += 1
    cursor.take(len(end) if end else 8 * (count + 2))
    cursor.require_end()
