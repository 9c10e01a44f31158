"""Writes OpenFst's text format."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterator

import numpy as np

from jfail._base.arrays import Ints, where
from jfail._base.errors import JfailError
from jfail._files.io.kinds import FST
from jfail._files.io.output import all_or_nothing, open_output
from jfail._files.io.source import PathOrFile, is_integer
from jfail._files.openfst.symbols import symbol_table_of, write_symbols
from jfail.automaton import ANY, EPSILON, Automaton, convert_weights, require_automaton
from jfail.ngrams import EPSILON_NAMES
from jfail.semirings import Log
from jfail.weights import fields

_LINES_A_WRITE = 1 << 16


def write_fst(
    path: PathOrFile, fsa: Automaton, *, symbols: PathOrFile | None = None, failure_label: str | int = "<phi>"
) -> None:
    """Writes OpenFst text, atomically, that `read_fst` reads back with the same pathsum.

    Arcs have five fields, labels are names and weights are costs. With `symbols`, the symbol table is written there,
    for `fstcompile --isymbols=S --osymbols=S`. Words keep their numbers in any table that is there already, and in
    any that the automaton was read with. A state is added, with epsilon arcs, where OpenFst's one start state or
    its backed-off final weights could not otherwise say the same. A `failure_label` of 0 writes failure arcs as
    `<eps>`, as OpenGrm does, and so needs an automaton without epsilons.
    """
    arcs, failures, initial, final = map(np.asarray, fields(convert_weights(require_automaton(fsa), Log).weights))
    if not all((x < np.inf).all() for x in (arcs, failures, initial, final)):
        raise JfailError("A weight is NaN, infinite or negative, and has no cost. Use `jfail.save` for these weights.")
    used, labels = np.unique(np.append(fsa.labels, [EPSILON]), return_inverse=True)
    names = [EPSILON_NAMES[0], *(str(fsa.symbols[label]) for label in used[1:].tolist())]
    if not isinstance(failure_label, str | numbers.Integral):
        raise JfailError(f"`failure_label` is {failure_label!r}. Give a name such as '#0', or a number.")
    if str(ANY) in (fsa.symbols[label] for label in used[1:].tolist()):
        raise JfailError(f"The word {str(ANY)!r} would be read back as a blank. Rename it, or use `jfail.save`.")
    has_own_name = bool(fsa.num_failures) and failure_label not in (0, *EPSILON_NAMES)
    names += [str(failure_label)] * has_own_name
    _check_names(names)
    parts = [
        (fsa.sources, fsa.targets, labels[:-1], arcs),
        (fsa.failure_sources, fsa.fallbacks, np.full(fsa.num_failures, len(used) * has_own_name), failures),
    ]
    starts, ends, spare = where(initial > -np.inf), where(final > -np.inf), fsa.num_states
    if len(starts) == 1 and initial[starts[0]] == 0:
        start = int(starts[0])
    else:
        start, spare = spare, spare + 1
        parts.append((np.full_like(starts, start), starts, np.zeros_like(starts), initial[starts]))
    finals = dict(zip(ends.tolist(), final[ends]))
    if ((final[fsa.failure_sources] == -np.inf) & (final[fsa.fallbacks] > -np.inf)).any():
        parts.append((ends, np.full_like(ends, spare), np.zeros_like(ends), final[ends]))
        finals = {spare: final.dtype.type(0)}

    epsilons = sum(np.count_nonzero(part[2] == 0) for part in parts)
    if fsa.num_failures and not has_own_name and epsilons > fsa.num_failures:
        raise JfailError(
            "The file needs epsilon arcs, which failure arcs with the label 0 could not be told from. "
            "Give another `failure_label`, such as '#0'."
        )
    # Labels that are all digits are read back as numbers, of which 0 is epsilon, unless the file has another name.
    are_words = symbols is None and any(isinstance(fsa.symbols[label], str) for label in used[1:].tolist())
    if not epsilons and all(map(is_integer, names[1:])) and (are_words or 0 in map(int, names[1:])):
        ends = np.array([spare + 1, spare + 2] if are_words else [spare + 2, spare + 1])
        parts.append((ends[:1], ends[1:], np.array([0]), np.array([-np.inf], arcs.dtype)))

    with all_or_nothing():
        if symbols is not None:
            write_symbols(symbols, names, _given_numbers(fsa, names, failure_label if has_own_name else ""))
        with open_output(path, FST) as stream:
            columns = [np.concatenate(column) for column in zip(*parts)]
            if start not in columns[0]:  # The first line names the start state.
                stream.write(f"{start}\t{_cost(finals.pop(start, -np.inf))}\n".encode())
            for text in _arc_lines(columns, start, names):
                stream.write(text.encode())
            stream.write("".join(f"{state}\t{_cost(score)}\n" for state, score in finals.items()).encode())


def _given_numbers(fsa: Automaton, names: list[str], failure_label: str | int) -> dict[str, int]:
    """Lists the names whose numbers are settled: by the table that the automaton was read with, or by the caller."""
    table = symbol_table_of(fsa)
    return table if isinstance(failure_label, str) else table | {names[-1]: int(failure_label)}


def _arc_lines(columns: list[Ints], start: int, names: list[str]) -> Iterator[str]:
    order = np.argsort(np.where(columns[0] == start, -1, columns[0]), kind="stable")
    for first in range(0, len(order), _LINES_A_WRITE):
        sources, targets, labels, scores = (column[order[first : first + _LINES_A_WRITE]] for column in columns)
        yield "".join(
            f"{source}\t{target}\t{names[label]}\t{names[label]}\t{_cost(score)}\n"
            for source, target, label, score in zip(sources.tolist(), targets.tolist(), labels.tolist(), scores)
        )


def _cost(score: float) -> str:
    return "Infinity" if score == -np.inf else str(0 - score)


def _check_names(names: list[str]) -> None:
    seen = set(EPSILON_NAMES)
    for name in names[1:]:
        if name in seen or not re.fullmatch(r"[^ \t\r\n\0\ud800-\udfff]+", name):
            raise JfailError(
                f"The label {name!r} cannot be written as OpenFst text: it is empty, holds a space, or is taken by "
                "epsilon, the failure label or another label. Rename it, or use `jfail.save`."
            )
        seen.add(name)
