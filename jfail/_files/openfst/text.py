"""Parses OpenFst's text format."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from jfail._base.arrays import Flags, Floats, Ints, distinct, where
from jfail._base.limits import check_limit
from jfail._files.io.fields import Fields, Rows, Vocabulary, indices, log_weights
from jfail._files.io.source import Source, is_integer, is_number, shown
from jfail._files.openfst.binary import RawFst
from jfail._files.openfst.symbols import require_one_reading
from jfail._files.reading import Reading
from jfail.ngrams import EPSILON_NAMES

UNNUMBERED = 2**40
"""Names without a table are numbered from here, out of the reach of a failure label given as a number."""


class _Block(NamedTuple):
    """Some lines, parsed. `fourth` has the last of four fields, which may be a weight or an output label."""

    states: Ints  # These four are for each line, and the next three for each arc.
    counts: Ints
    lines: Ints
    scores: Floats
    targets: Ints
    inputs: Ints
    outputs: Ints
    fourth: Fields

    @classmethod
    def of(cls, source: Source, rows: Rows, names: Vocabulary) -> _Block:
        first, counts = rows.column(0), rows.counts
        for at in where(counts > 5)[:1]:
            raise source.error(
                f"the line has {counts[at]} fields, and OpenFst text has at most 5. Check the file.", first.lines[at]
            )
        states, scores = indices(source, first, "the state"), np.zeros(len(counts))
        weighted, arcs = rows.take(has_cost := (counts == 2) | (counts == 5)), rows.take(counts > 2)
        scores[has_cost] = log_weights(source, weighted.column(weighted.counts - 1), "the cost", -1)
        targets = indices(source, arcs.column(1), "the target state")
        inputs, outputs = names.column(arcs.column(2)), names.column(arcs.column(2 + (arcs.counts == 5)))
        return cls(states, counts, first.lines, scores, targets, inputs, outputs, rows.take(counts == 4).column(3))


def parse_text(source: Source, reading: Reading) -> RawFst:
    reading.used.update(("acceptor", "labels"))
    names, blocks, num_arcs = Vocabulary(), list[_Block](), 0
    for line, text in source.blocks():
        blocks.append(_Block.of(source, Rows.of(text, line), names))
        check_limit("arcs", num_arcs := num_arcs + len(blocks[-1].targets), f"{source.name} has at least {{}} arcs")
    if not any(len(block.states) for block in blocks):
        raise source.error("the file is empty. Check what wrote it.")
    states, counts, lines, costs, targets, inputs, outputs = map(np.concatenate, zip(*(x[:-1] for x in blocks)))
    is_arc = counts > 2
    scores, widths, lines = costs[is_arc], counts[is_arc], lines[is_arc]

    first_lines = {width: int(lines[at]) for width in (3, 4, 5) for at in where(widths == width)[:1]}
    fourth = [block.fourth for block in blocks]
    is_acceptor = _is_acceptor(source, first_lines, fourth, reading.symbols, reading.acceptor)
    if is_acceptor:
        scores[widths == 4] = np.concatenate([log_weights(source, x, "the cost", -1) for x in fourth])
    else:
        outputs[widths == 4] = np.concatenate([*map(names.column, fourth)])
    used, labels = _in_order_of_arcs(inputs, outputs, outputs if reading.reads_output else inputs)
    listed = [*names.numbers]
    numbers, symbols = _label_numbers(source, {listed[name]: lines[arc] for name, arc in used.items()}, reading)
    finals = dict(zip(states[~is_arc].tolist(), costs[~is_arc].tolist()))
    raw = RawFst(
        states[:1],
        states[is_arc],
        np.array(numbers, np.int64)[labels],
        targets,
        scores,
        np.array(list(finals), np.int64),
        np.array(list(finals.values())),
        symbols,
        inputs != outputs,
    )
    ending = inputs == names.numbers.get("-1", -1)
    if reading.failure_label is None and ending.any() and _is_k2(raw, ending):
        source.warn(
            "the label -1 is on just the arcs into the one final state, so this is read as k2's text, which holds "
            "scores and not costs. If -1 marks failure arcs, pass failure_label=-1 (--failure-label=-1)."
        )
        if (raw.scores == -np.inf).any():
            raise source.error("a score is infinite, which is no probability. Check what wrote the file.")
        return raw._replace(labels=raw.labels * ~ending, scores=-raw.scores)
    return _without_marker(raw, is_numbered=reading.symbols is not None)


def _in_order_of_arcs(inputs: Ints, outputs: Ints, chosen: Ints) -> tuple[dict[int, int], Ints]:
    """Orders the `chosen` names as the file first has them, on either side.

    Returns the arc where each first comes, and each chosen one's rank.
    """
    first = distinct(both := np.stack([inputs, outputs], axis=1).ravel())[0]
    first = np.sort(first[np.isin(both[first], chosen)])
    rank = np.zeros(both.max(initial=0) + 1, np.intp)
    rank[both[first]] = np.arange(len(first))
    return dict(zip(both[first].tolist(), (first // 2).tolist())), rank[chosen]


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
    source: Source, widths: dict[int, int], fields: list[Fields], symbols: dict[str, int] | None, acceptor: bool | None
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
    fourth = {text for part in fields for text in part.texts()}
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
