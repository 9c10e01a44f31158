"""Reads OpenFst automata, as text or binary."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from jfail._base.arrays import Flags, Floats, Ints, arange, where
from jfail._files.io.source import PathOrFile, Source, is_integer, open_source, shown
from jfail._files.openfst import binary
from jfail._files.openfst.binary import RawFst
from jfail._files.openfst.symbols import SymbolTable, names_by_number, read_symbols, with_symbol_table
from jfail._files.openfst.text import UNNUMBERED, parse_text
from jfail._files.reading import Reading
from jfail.automaton import ANY, EPSILON, Automaton, convert_weights, describe_cycle, failure_cycle
from jfail.ngrams import EPSILON_NAMES, as_language_model
from jfail.semirings import Log, Semiring
from jfail.weights import fields, require_semiring

_USUAL_FAILURE_LABELS = ("#0", "<phi>")
NO_FAILURES = "none"


def read_fst(
    path: PathOrFile | Source,
    *,
    symbols: SymbolTable | None = None,
    failure_label: str | int | None = None,
    acceptor: bool | None = None,
    semiring: Semiring = Log,
    encoding: str | None = None,
    labels: str | None = None,
    side: str | None = None,
) -> Automaton:
    """Reads an OpenFst automaton, from text or from a binary `vector` or `const` file.

    A state without a final weight takes the first one down its failure chain, as in OpenFst's failure matcher. States
    keep their order, and their numbers too unless some are unused.

    Args:
        path: a path or an open file, which may be compressed.
        symbols: the symbol table, as a file or a mapping from name to number. It overrides a binary file's own.
        failure_label: the label of failure arcs, as a name or a number: 0 for OpenGrm NGram, or "none". By default it
            is Kaldi's "#0", "<phi>", or OpenGrm SFST's -1, where the arcs on that label can be failure arcs.
        acceptor: whether four fields of text are an acceptor's weighted arc. Needed only where both readings fit.
        semiring: the file holds costs (-ln), which are converted: `Log` negates them, `Tropical` keeps them.
        encoding: of the text or the symbols, if it is not UTF-8 and has no byte-order mark.
        labels: whether labels that are all digits are "names" or "numbers".
        side: which labels of a transducer to keep: "input" by default, or "output", where a lattice has its words.
    """
    require_semiring(semiring)
    table = None if symbols is None else read_symbols(symbols, encoding)
    reading = Reading(table, failure_label, acceptor, labels, side, encoding=encoding)
    with open_source(path, encoding) as source:
        fsa = parse_fst(source, reading)
        converted = convert_weights(fsa, semiring)
        for scores, values in zip(fields(fsa.weights), fields(converted.weights)) if not semiring.holds_logs else ():
            assert semiring.to_log
            if (lost := np.asarray(scores)[np.isfinite(scores) & ~np.isfinite(semiring.to_log(values))]).size:
                raise source.error(f"the cost {-lost[0]:g} is beyond the range of {semiring}. Read it in Log.")
        return converted


def parse_fst(source: Source, reading: Reading) -> Automaton:
    if source.head(4) in binary.FAR_MAGICS:
        raise source.error("this is a FAR archive of several automata. Read it with `jfail.lattices.read`.")
    parse = binary.parse_binary if source.head(4) == binary.MAGIC else parse_text
    return fst_automaton(source, parse(source, reading), reading)


def fst_automaton(source: Source, raw: RawFst, reading: Reading) -> Automaton:
    numbers, label = np.unique(raw.labels, return_inverse=True)
    names = _names(source, numbers.tolist(), raw)
    is_failure = _failure_flags(source, numbers, names, raw, reading)
    may_differ = is_failure | np.array([name in _USUAL_FAILURE_LABELS for name in names], bool)
    if reading.doubts_side and reading.side is None and (raw.two_sided & ~may_differ[label]).any():
        source.warn(
            f"this is a transducer, and its words are taken from its {reading.usual_side} labels. Say which side has "
            "them: side='input' or 'output' (--side)."
        )
    is_word = ~is_failure & (numbers != 0)
    ids, states = np.unique(
        np.concatenate([raw.start, raw.sources, raw.targets, raw.final_states]), return_inverse=True
    )
    start, sources, targets, finals = np.split(states, np.cumsum([len(raw.start), len(raw.sources), len(raw.targets)]))

    failing, arcs = where(is_failure[label]), where(~is_failure[label])
    if len(twice := where(np.bincount(sources[failing]) > 1)):
        raise source.error(
            f"state {ids[twice[0]]} has more than one failure arc. Check the failure label: a state has one fallback."
        )
    fallback, backoff = np.full(len(ids), -1, np.int32), np.zeros(len(ids))
    fallback[sources[failing]], backoff[sources[failing]] = targets[failing], raw.scores[failing]
    if cycle := failure_cycle(fallback):
        raise source.error(
            f"the failure arcs form a cycle through the states {describe_cycle(ids[cycle].tolist())}. "
            "Check the failure label, or remove one of them."
        )
    final = np.full(len(ids), -np.inf)
    final[finals] = raw.final_scores
    fsa = Automaton.from_arrays(
        sources[arcs],
        np.where(is_word, np.cumsum(is_word) - 1, EPSILON)[label[arcs]],
        targets[arcs],
        raw.scores[arcs],
        failures=(sources[failing], targets[failing], raw.scores[failing]),
        initial=dict.fromkeys(start.tolist(), 0.0),
        final=_backed_off(final, fallback, backoff),
        symbols=[ANY if name == str(ANY) else name for name, kept in zip(names, is_word) if kept],
    )
    if len(failing) and raw.scores[failing].any():
        as_language_model(fsa)
    is_numbered = raw.symbols is not None and all(isinstance(x, str) and n < UNNUMBERED for x, n in raw.symbols.items())
    return with_symbol_table(fsa, raw.symbols) if raw.symbols and is_numbered else fsa


def _backed_off(final: Floats, fallback: Ints, backoff: Floats) -> Floats:
    """Replaces each log final weight that is zero by the first other one down the failure chain."""
    jump = np.where((final == -np.inf) & (fallback >= 0), fallback, arange(len(final)))
    carried = np.where(jump == arange(len(final)), 0, backoff)
    while not np.array_equal(further := jump[jump], jump):
        carried, jump = carried + carried[jump], further
    return carried + final[jump]


def _names(source: Source, numbers: list[int], raw: RawFst) -> list[Hashable]:
    if raw.symbols is None:
        return list(numbers)
    names = {0: EPSILON_NAMES[0], -1: -1} | names_by_number(raw.symbols)
    if absent := [number for number in numbers if number not in names]:
        raise source.error(
            f"the label {absent[0]} is not in the symbol table. Give the table that the file was made with."
        )
    return [names[number] for number in numbers]


def _usual_failure_flags(numbers: Ints, names: Sequence[Hashable], raw: RawFst, reading: Reading) -> Flags:
    """Finds the label that a toolkit would mean as failure, if the arcs on it are a forest."""
    candidates = [numbers[names.index(name)] for name in (*_USUAL_FAILURE_LABELS, -1) if name in names]
    changed = np.unique(raw.labels[raw.two_sided])
    if raw.symbols is None and len(changed) == 1 and changed[0] and not reading.reads_output:
        # Without its table, Kaldi's #0 is the one label that differs on the output side, where it is epsilon.
        candidates += [changed[0]] * bool(raw.two_sided[raw.labels == changed[0]].all())
    for number in candidates:
        sources, targets = raw.sources[raw.labels == number], raw.targets[raw.labels == number]
        states, indices = np.unique(np.append(sources, targets), return_inverse=True)
        fallback = np.full(len(states), -1, np.int32)
        fallback[indices[: len(sources)]] = indices[len(sources) :]
        if len(np.unique(sources)) == len(sources) and not failure_cycle(fallback):
            return numbers == number
    return np.zeros(len(numbers), bool)


def _failure_flags(source: Source, numbers: Ints, names: Sequence[Hashable], raw: RawFst, reading: Reading) -> Flags:
    if (failure_label := reading.failure_label) is None:
        return _usual_failure_flags(numbers, names, raw, reading)
    if failure_label == NO_FAILURES:
        return np.zeros(len(numbers), bool)
    known = dict.fromkeys(EPSILON_NAMES, 0) | (raw.symbols or {})
    number = failure_label
    if isinstance(failure_label, str):
        name = failure_label if failure_label in known else failure_label.partition(":")[0]
        number = known.get(name, int(name) if is_integer(name) else name)
    elif failure_label:  # In text without a table, the number may be one of the names.
        number = next((x for name, x in known.items() if x >= UNNUMBERED and str(name) == str(number)), number)
    if isinstance(number, str) and raw.symbols is None and len(numbers):
        raise source.error(
            f"the labels are numbers, so {shown(number)} names none. Give `symbols`, or the label's number."
        )
    flags = np.array([x == number for x in numbers.tolist()], bool)
    if not flags.any() and (usual := where(_usual_failure_flags(numbers, names, raw, reading))).size:
        raise source.error(
            f"no arc has the failure label {failure_label!r}, and those on {names[usual[0]]} look like failure arcs. "
            f"Give that label, or {NO_FAILURES!r}."
        )
    if not flags.any():
        source.warn(f"no arc has the failure label {failure_label!r}. Check it against the file.")
    return flags
