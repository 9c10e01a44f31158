"""Parses OpenFst's text format."""

from __future__ import annotations

import array
import itertools
from typing import Any

import numpy as np

from jfail._base.arrays import Flags
from jfail._base.limits import check_limit
from jfail._files.io.source import Source, is_integer, is_number, shown
from jfail._files.openfst.binary import RawFst
from jfail._files.openfst.symbols import require_one_reading
from jfail._files.reading import Reading
from jfail.ngrams import EPSILON_NAMES

UNNUMBERED = 2**40
"""Names without a table are numbered from here, out of the reach of a failure label given as a number."""


def parse_text(source: Source, reading: Reading) -> RawFst:
    reading.used.update(("acceptor", "labels"))
    start: list[int] = []
    columns, scores = array.array("q"), array.array("d")  # Source, two labels and target in turn; the weight.
    finals: dict[int, float] = {}
    names: dict[str, tuple[int, int]] = {}  # Each label's index, and the first line that has it.
    widths: dict[int, int] = {}  # The first line with each number of fields.
    fourth: list[tuple[int, int, str]] = []  # Arc, line and last field, where that is a weight or an output label.
    for line, fields in source.rows():
        if len(fields) > 5:
            raise source.error(
                f"the line has {len(fields)} fields, and OpenFst text has at most 5. Check the file.", line
            )
        state = source.index(fields[0], "the state", line)
        start = start or [state]
        score = source.log_weight(fields[-1], "the cost", line, -1) if len(fields) in (2, 5) else 0.0
        if len(fields) <= 2:
            finals[state] = score
            continue
        widths.setdefault(len(fields), line)
        if len(fields) == 4:
            fourth.append((len(scores), line, fields[3]))
        label = names.setdefault(fields[2], (len(names), line))[0]
        output = names.setdefault(fields[3], (len(names), line))[0] if len(fields) == 5 else label
        columns.extend((state, label, output, source.index(fields[1], "the target state", line)))
        scores.append(score)
        if not len(scores) % 4096:
            check_limit("arcs", len(scores), f"{source.name} has at least {{}} arcs")
    if not start:
        raise source.error("the file is empty. Check what wrote it.")

    is_acceptor = _is_acceptor(source, widths, {text for _, _, text in fourth}, reading.symbols, reading.acceptor)
    for arc, line, text in fourth:
        if is_acceptor:
            scores[arc] = source.log_weight(text, "the cost", line, -1)
        else:
            columns[4 * arc + 2] = names.setdefault(text, (len(names), line))[0]
    sources, inputs, outputs, targets = np.array(columns, np.int64).reshape(-1, 4).T
    used, labels = np.unique(outputs if reading.reads_output else inputs, return_inverse=True)
    listed = [(name, line) for name, (_, line) in names.items()]
    numbers, symbols = _label_numbers(source, dict(listed[index] for index in used.tolist()), reading)
    raw = RawFst(
        np.array(start, np.int64),
        sources,
        np.array(numbers, np.int64)[labels],
        targets,
        np.array(scores),
        np.array(list(finals), np.int64),
        np.array(list(finals.values())),
        symbols,
        inputs != outputs,
    )
    ending = inputs == names.get("-1", (-1,))[0]
    if reading.failure_label is None and ending.any() and _is_k2(raw, ending):
        source.warn(
            "the label -1 is on just the arcs into the one final state, so this is read as k2's text, which holds "
            "scores and not costs. If -1 marks failure arcs, pass failure_label=-1 (--failure-label=-1)."
        )
        if (raw.scores == -np.inf).any():
            raise source.error("a score is infinite, which is no probability. Check what wrote the file.")
        return raw._replace(labels=raw.labels * ~ending, scores=-raw.scores)
    return _without_marker(raw, is_numbered=reading.symbols is not None)


def _is_k2(raw: RawFst, ending: Flags) -> bool:
    if raw.final_scores.tolist() != [0]:
        return False
    return np.array_equal(raw.targets == raw.final_states[0], ending) and raw.final_states[0] not in raw.sources


def _without_marker(raw: RawFst, *, is_numbered: bool) -> RawFst:
    """Drops the impossible epsilon between two spare states with which `write_fst` shows that digits are names.

    If it leads to the lower state, they were integers.
    """
    if not len(raw.labels) or raw.labels[-1] != 0 or raw.scores[-1] > -np.inf:
        return raw
    rest = raw._replace(
        **{name: getattr(raw, name)[:-1] for name in ("sources", "labels", "targets", "scores", "two_sided")}
    )
    states = np.concatenate([rest.start, rest.sources, rest.targets, rest.final_states])
    if np.isin([raw.sources[-1], raw.targets[-1]], states).any():
        return raw
    if is_numbered or raw.symbols is None or raw.sources[-1] < raw.targets[-1]:
        return rest
    symbols: dict[Any, int] = {int(name) if is_integer(name) else name: x for name, x in raw.symbols.items()}
    return rest._replace(symbols=symbols)


def _is_acceptor(
    source: Source, widths: dict[int, int], fourth: set[str], symbols: dict[str, int] | None, acceptor: bool | None
) -> bool:
    evidence = {width == 3: line for width, line in widths.items() if width != 4}
    if acceptor is None and len(evidence) == 1:
        return next(iter(evidence))
    if acceptor is None and evidence:
        raise source.error(
            f"this is an acceptor's arc of 3 fields, and line {widths[5]} is a transducer's of 5. Write one kind; if "
            "this is the last line, the file may be cut short.",
            widths[3],
        )
    if acceptor is not None:
        if (not acceptor) in evidence:
            raise source.error(
                f"the number of fields does not fit acceptor={acceptor}. Drop the option.", evidence[not acceptor]
            )
        return acceptor
    numeric = [text for text in fourth if is_number(text)]
    could_be_labels = all(text in (symbols or ()) or (is_integer(text) and int(text) >= -1) for text in numeric)
    if fourth and len(numeric) == len(fourth) and could_be_labels:
        raise source.error(
            "the fourth field could be a weight or an output label. Say which: acceptor=True (--acceptor) for a "
            "weight, acceptor=False (--no-acceptor) for a label.",
            widths[4],
        )
    # If most fields are numbers that cannot be labels, the others are mistyped weights and are reported as such.
    return not could_be_labels and 2 * len(numeric) >= len(fourth)


def _label_numbers(source: Source, lines: dict[str, int], reading: Reading) -> tuple[list[int], dict[str, int] | None]:
    """Returns each label's number, and the table that names those numbers."""
    symbols = reading.symbols
    absent = [name for name in lines if name not in (symbols or ())]
    if lines and all(map(is_integer, lines)):
        if reading.labels is None and symbols is not None:
            require_one_reading(source, lines, symbols)
            if absent:
                source.warn("the labels are not names in the symbol table, so they are read as its numbers.")
        if reading.labels == "numbers" or (absent and reading.labels is None):
            return [int(name) for name in lines], symbols
    if symbols is None:
        fresh = itertools.count(1)
        symbols = {name: 0 if name in EPSILON_NAMES else next(fresh) for name in lines}
        symbols = {name: number and number + UNNUMBERED for name, number in symbols.items()}
    elif absent:
        raise source.error(
            f"the label {shown(absent[0])} is not in the symbol table. Give the table that the file was made with.",
            lines[absent[0]],
        )
    return [symbols[name] for name in lines], symbols
