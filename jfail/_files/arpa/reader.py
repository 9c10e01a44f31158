"""Reads backoff n-gram models in ARPA format."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from jfail._base.arrays import Floats, Ints, where
from jfail._base.limits import check_limit
from jfail._files.io.fields import Tokens, Vocabulary
from jfail._files.io.source import LARGEST_SCORE, PathOrFile, Source, open_source, shown, split_fields
from jfail.automaton import Automaton
from jfail.ngrams import Ngrams, ScoredNgrams, filled_in

DATA_LINE = re.compile(r"(?m)^[ \t]*\\data\\[ \t]*\r*$")
_ROUNDING = 1e-3  # Toolkits write a certainty's log probability as up to this much above 0.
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
        vocabulary, declared, sections = Vocabulary(), dict[int, int](), dict[int, list[Ngrams]]()
        order, ended, total = 0, False, 0
        for line, text, is_heading in _pieces(source):
            if ended:
                if rest := text.strip():
                    raise source.error(
                        f"{shown(rest)} follows `\\end\\`. Keep one model in a file, and nothing after it.",
                        line + text.count("\n", 0, text.index(rest)),
                    )
                continue
            if is_heading and text == "\\end\\":
                ended = True
            elif is_heading:
                if order == 1:
                    vocabulary.freeze()
                order = _section_order(source, text, line)
                sections.setdefault(order, [])
            elif order:
                sections[order].append(_entries(source, text, line, order, vocabulary))
                total += len(sections[order][-1].scores)
                check_limit("arcs", total, f"{source.name} has at least {{}} n-grams")
            else:
                declared |= _counts(source, text, line)
        if not ended:
            raise source.error("there is no `\\end\\` line, so the file is cut short. Copy or download it again.")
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


def _entries(source: Source, text: str, line: int, order: int, vocabulary: Vocabulary) -> Ngrams:
    tokens = Tokens(text)
    lines, first = line + tokens.lines, tokens.first
    if len(wrong := where((tokens.counts <= order) | (tokens.counts > order + 2))):
        raise source.error(
            f"the line has {tokens.counts[wrong[0]]} fields, where a {order}-gram has a log10 probability, {order} "
            "words and perhaps a backoff. Correct it; if it is the last line, the file is cut short.",
            lines[wrong[0]],
        )
    backoffs, listed = np.zeros(len(first)), tokens.counts == order + 2
    scores = _numbers(source, tokens, first, lines, "the log10 probability")
    backoffs[listed] = _numbers(source, tokens, first[listed] + order + 1, lines[listed], "the backoff")
    words = np.array([vocabulary.column(tokens, first + position) for position in range(1, order + 1)])
    return Ngrams(words, scores, backoffs)


def _numbers(source: Source, tokens: Tokens, fields: Ints, lines: Ints, what: str) -> Floats:
    values = tokens.floats(fields)
    unusual = where(~(np.abs(values) < LARGEST_SCORE))
    values[unusual] = [
        source.log_weight(text, what, line)
        for text, line in zip(tokens.texts(fields[unusual]), lines[unusual].tolist())
    ]
    return values
