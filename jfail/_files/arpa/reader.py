"""Reads backoff n-gram models in ARPA format."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Floats, where
from jfail._base.limits import check_limit
from jfail._base.workers import Workers
from jfail._files.io.fields import Rows, Vocabulary, log_weights
from jfail._files.io.source import PathOrFile, Source, open_source, shown, split_fields
from jfail.automaton import Automaton
from jfail.ngrams import BEGIN, END, Ngrams, ScoredNgrams, filled_in

DATA_LINE = re.compile(r"(?m)^[ \t]*\\data\\[ \t]*\r*$")
_ROUNDING = 1e-3  # Toolkits write a certainty's log probability as up to this much above 0.
_LONG_RUN = 100_000  # Characters. A shorter one is parsed before a thread has started.
_COUNT = re.compile(r"ngram[ \t]+([0-9]{1,9})[ \t]*=[ \t]*([0-9]{1,18})")
_SECTION = re.compile(r"\\([0-9]{1,9})-grams:")


def read_arpa(path: PathOrFile | Source, *, encoding: str | None = None) -> Automaton:
    """Reads a backoff n-gram model as a cyclic automaton with failure arcs and `Log` weights.

    It starts after `<s>`, and each state's final weight is that of `</s>`; neither is a label. So its weight for a
    string of words is the natural log of the probability of that sentence. The file may be compressed.

    Raises:
        FormatError: naming the file, the line, the cause and the remedy.
    """
    ngrams, listed_scores = read_ngrams(path, encoding)
    return ngrams.automaton(listed_scores)


def read_ngrams(path: PathOrFile | Source, encoding: str | None = None) -> tuple[ScoredNgrams, Floats]:
    """Reads the file's n-grams, as `filled_in` returns them."""
    with open_source(path, encoding) as source:
        vocabulary, declared, sections, total = Vocabulary(), dict[int, int](), dict[int, list[Ngrams]](), 0
        for part in _parsed(source, _sections(source, declared), vocabulary):
            sections.setdefault(len(part.words), []).append(part)
            check_limit("arcs", total := total + len(part.scores), f"{source.name} has at least {{}} n-grams")
        top = max([*sections, *declared, 1])
        tables = [Ngrams.joined(order, sections.pop(order, [])) for order in range(1, top + 1)]
        if not len(tables[0].scores):
            raise source.error("the model has no unigrams. List its words under `\\1-grams:`.")
        for order, table in enumerate(tables, 1):
            announced, listed = declared.get(order, 0), len(table.scores)
            count = f"the header announces {announced:,} {order}-grams, and the file lists {listed:,}"
            if listed < announced:
                raise source.error(
                    f"{count}. Copy the file again; if some were taken out on purpose, correct the header."
                )
            if listed > announced:
                source.warn(f"{count}. All are used.")
        if (highest := max(table.scores.max(initial=0) for table in tables)) > _ROUNDING:
            raise source.error(
                f"an n-gram has the log10 probability {highest:g}, which is a probability above 1. Give logarithms, "
                "and not probabilities or costs."
            )
        return filled_in(tables, list(vocabulary.numbers), source.error, source.warn)


class _Run(NamedTuple):
    """Some lines of the section for one order, and the number of the first."""

    order: int
    text: str
    line: int


def _sections(source: Source, declared: dict[int, int]) -> Iterator[_Run]:
    """Yields the n-grams' lines, and puts the header's counts into `declared`."""
    order, ended = 0, False
    for line, text, is_heading in _pieces(source):
        if ended:
            if rest := text.strip():
                raise source.error(
                    f"{shown(rest)} follows `\\end\\`. Keep one model in a file, and nothing after it.",
                    line + text.count("\n", 0, text.index(rest)),
                )
        elif is_heading and text == "\\end\\":
            ended = True
        elif is_heading:
            order = _section_order(source, text, line)
        elif order:
            yield _Run(order, text, line)
        else:
            declared |= _counts(source, text, line)
    if not ended:
        raise source.error("there is no `\\end\\` line, so the file is cut short. Copy or download it again.")


def _parsed(source: Source, runs: Iterator[_Run], vocabulary: Vocabulary) -> Iterator[Ngrams]:
    """Parses long runs on every core, once every word has its number, so that the numbers are always the same."""
    parse, has_unigrams = functools.partial(_entries, source, vocabulary), False
    with Workers() as workers:
        for (order, is_long), group in itertools.groupby(runs, lambda run: (run.order, len(run.text) > _LONG_RUN)):
            if is_long and has_unigrams and order > 1:
                vocabulary.column(Rows.of(f"{BEGIN} {END}").fields)  # These need no unigram.
                yield from workers.map(parse, group)
            else:
                yield from map(parse, group)
            has_unigrams |= order == 1


def _pieces(source: Source) -> Iterator[tuple[int, str, bool]]:
    """Yields what follows the `\\data\\` line: (line number, text, whether it is a heading), other lines in runs."""
    started = False
    for line, block in source.blocks():
        start = 0
        if not started:
            found = DATA_LINE.search(block)
            if re.search(r"(?m)^[ \t]*[iq]ARPA[ \t]*$", block[: found.start() if found else None]):
                raise source.error("this is IRSTLM's intermediate iARPA. Convert it: `compile-lm --text=yes IN OUT`.")
            if not found:
                continue
            started, start = True, found.end()
            line += block.count("\n", 0, start)
        at = start
        while (at := block.find("\\", at)) >= 0:
            first, at = block.rfind("\n", 0, at) + 1, block.index("\n", at)
            if (heading := block[first:at].strip(" \t")).startswith("\\"):
                yield line, block[start:first], False
                line, start = line + block.count("\n", start, first), at
                yield line, heading, True
        yield line, block[start:], False
    if not started:
        raise source.error("there is no line that is exactly `\\data\\`, so this is not an ARPA model. Check the file.")


def _section_order(source: Source, heading: str, line: int) -> int:
    found = _SECTION.fullmatch(heading)
    if not found or not int(found[1]):
        raise source.error(
            f"{shown(heading)} is not a heading like `\\2-grams:` or `\\end\\`. Correct it; "
            "if it is the last line, the file is cut short.",
            line,
        )
    check_limit("ngram_order", int(found[1]), f"{source.name} has n-grams of {{}} words")
    return int(found[1])


def _counts(source: Source, text: str, first: int) -> dict[int, int]:
    counts = {}
    for line, content in enumerate(text.split("\n"), first):
        if found := _COUNT.fullmatch(content.strip(" \t")):
            check_limit("ngram_order", int(found[1]), f"{source.name} has n-grams of {{}} words")
            counts[int(found[1])] = int(found[2])
        elif split_fields(content):
            raise source.error(
                f"{shown(content)} is not a count like `ngram 1=5`. Correct it, or add the `\\1-grams:` line; "
                "if it is the last line, the file is cut short.",
                line,
            )
    return counts


def _entries(source: Source, vocabulary: Vocabulary, run: _Run) -> Ngrams:
    rows, order = Rows.of(run.text, run.line), run.order
    if len(wrong := where((rows.counts <= order) | (rows.counts > order + 2))):
        raise source.error(
            f"the line has {rows.counts[wrong[0]]} fields, where a {order}-gram has a log10 probability, {order} "
            "words and perhaps a backoff. Correct it; if it is the last line, the file is cut short.",
            rows.column(0).lines[wrong[0]],
        )
    scores = log_weights(source, rows.column(0), "the log10 probability")
    backoffs, listed = np.zeros(len(scores)), rows.counts == order + 2
    backoffs[listed] = log_weights(source, rows.take(listed).column(order + 1), "the backoff")
    return Ngrams(np.array([vocabulary.column(rows.column(at)) for at in range(1, order + 1)]), scores, backoffs)
