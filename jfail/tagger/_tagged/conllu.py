"""Reads CoNLL-U, the format of Universal Dependencies."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

from jfail._base.errors import JfailError
from jfail._files.io.source import Source, shown
from jfail.tagger._tagged.content import Column
from jfail.tagger._tagged.fields import BY_SPACES, pattern_for
from jfail.tagger._tagged.text import SAMPLE_LINES, ColumnChoice, Tagged, Token, in_sentences

_COLUMNS = {"form": 2, "lemma": 3, "upos": 4, "xpos": 5, "feats": 6, "deprel": 8, "misc": 10}
_WIDTH = 10
_ID = re.compile(r"[0-9]+([-.][0-9]+)?")


def is_conllu(lines: list[str]) -> bool:
    line = next((line for line in lines if line.strip(" \t")[:1] not in ("", "#")), "")
    fields = BY_SPACES.findall(line)
    return len(fields) >= 8 and bool(_ID.fullmatch(fields[0])) and (line.count("\t") >= 9 or "_" in fields)


def parse(source: Source, lines: list[str], wanted: ColumnChoice) -> Tagged:
    words, tags = _number_of(wanted.words, "form", least=2), _number_of(wanted.tags, "upos", least=3)
    if wanted.known_tags and wanted.tags is None:
        tags = _own_tags(source, lines[:SAMPLE_LINES], wanted)
    return Tagged(lines, in_sentences(source, _tokens(source, lines, words, tags)))


def _own_tags(source: Source, lines: list[str], wanted: ColumnChoice) -> int:
    """Finds whether UPOS or XPOS has a tagger's tags. Else they go to UPOS, if that is empty."""
    numbers = _COLUMNS["upos"], _COLUMNS["xpos"]
    columns = [Column([str(token.tag or "") for _, token in _tokens(source, lines, 2, at)]) for at in numbers]
    own = [at for at, column in zip(numbers, columns) if column.is_of(wanted.known_tags)]
    if not own and columns[0].kinds:
        raise JfailError(
            f"the tagger's tags are not those of the column UPOS, such as {shown(min(columns[0].kinds))}. Name the "
            "column that they are to replace, such as --column xpos or --column misc."
        )
    return [*own, *numbers][0]


def _number_of(column: str | int | None, default: str, least: int) -> int:
    name = default if column is None else str(column).lower()
    number = int(name) if re.fullmatch("[0-9]{1,6}", name) else _COLUMNS.get(name, 0)
    if not least <= number <= _WIDTH:
        names = ", ".join(name for name, number in _COLUMNS.items() if number >= least)
        raise JfailError(
            f"the column is {column!r}. Give its number, from {least} to {_WIDTH}, or one of {names}. "
            "If the file is not CoNLL-U, give the format `columns`."
        )
    return number


def _tokens(source: Source, lines: list[str], words: int, tags: int) -> Iterator[tuple[bool, Token]]:
    """Yields each word, and whether it opens a sentence. Comments, multiword ranges and empty nodes are skipped."""
    for at, line in enumerate(lines):
        fields = (pattern := pattern_for(line, _WIDTH)).findall(line)
        if not fields or fields[0].startswith("#"):
            continue
        number = fields[0]
        if len(fields) != _WIDTH or not _ID.fullmatch(number):
            cause = f"has {len(fields)} fields" if len(fields) != _WIDTH else f"begins with {shown(number)}"
            raise source.error(
                f"the line {cause}, and CoNLL-U has a number and nine more, with _ for an empty one. Correct it, "
                "or if the file has other columns, give the format `columns`.",
                at + 1,
            )
        if number.isdecimal():
            tag = next(itertools.islice(pattern.finditer(line), tags - 1, None))
            is_absent = tag[0] == "_" and tags not in (_COLUMNS["feats"], _COLUMNS["misc"])
            yield number == "1", Token(fields[words - 1], None if is_absent else tag[0], at, tag.span())
