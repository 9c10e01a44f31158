"""Reads tagged text, as CoNLL-U or in columns, and writes it back with other tags."""

from __future__ import annotations

import collections
import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from jfail._base.errors import JfailError
from jfail._files.io.source import PathOrFile, Source, open_source, shown
from jfail._files.reading import require_choice

_CONLLU_COLUMNS = {"lemma": 3, "upos": 4, "xpos": 5, "feats": 6, "deprel": 8, "misc": 10}
_BY_SPACES, _BY_TABS = re.compile(r"[^ \t]+"), re.compile(r"[^ \t](?:[^\t]*[^ \t])?")
_FROM_A_SPREADSHEET = re.compile(r'[^ \t][^ \t,;]*[,;][^ \t]+|".+"')
_CONLLU_ID = re.compile(r"[0-9]+([-.][0-9]+)?")


class Token(NamedTuple):
    """A word, its tag if it has one, its line's index, and where on that line a tag goes."""

    word: str
    tag: str | None
    line: int
    span: tuple[int, int]


class Tagged(NamedTuple):
    """A file's lines without their ends, its sentences, and whether it is CoNLL-U."""

    lines: list[str]
    sentences: list[list[Token]]
    is_conllu: bool = False

    def with_new_column(self) -> Tagged:
        """Returns the same words with no tags, and a place for them after each line's last field."""
        ends = [len(line.rstrip(" \t")) for line in self.lines]
        return self._replace(
            sentences=[[x._replace(tag=None, span=(ends[x.line],) * 2) for x in own] for own in self.sentences]
        )

    def with_tags(self, tags: Sequence[Sequence[object]]) -> list[str]:
        """Returns the lines with these tags in the place of their own.

        A new field is set off as the line's others are.
        """
        lines = list(self.lines)
        for token, tag in (pair for rows in zip(self.sentences, tags) for pair in zip(*rows)):
            (start, end), line = token.span, lines[token.line]
            gap = " " if " " in line[:start].lstrip(" ") and "\t" not in line else "\t"
            lines[token.line] = line[:start] + gap * (start == end) + str(tag) + line[end:]
        return lines


def read_tagged(
    path: PathOrFile, *, column: str | int | None = None, format: str | None = None, encoding: str | None = None
) -> tuple[list[list[str]], list[list[str | None]]]:
    """Reads the words and the tags of each sentence of a CoNLL-U or column file, which may be compressed.

    Args:
        path: a path or an open file.
        column: the tags', counted from 1, or in CoNLL-U a name such as "xpos". By default UPOS, or the last column.
        format: "conllu" or "columns", if the content should not tell.
        encoding: if not UTF-8 or UTF-16.
    """
    require_choice("format", format, ("conllu", "columns"))
    with open_source(path, encoding) as source:
        sentences = parse_tagged(source, [line for _, line in source.lines()], column, format).sentences
        if not sentences:
            raise source.error("there are no sentences. Check the file.")
    return [[token.word for token in x] for x in sentences], [[token.tag for token in x] for x in sentences]


def is_conllu(lines: list[str]) -> bool:
    line = next((line for line in lines if line.strip(" \t")[:1] not in ("", "#")), "")
    fields = _BY_SPACES.findall(line)
    return len(fields) >= 8 and bool(_CONLLU_ID.fullmatch(fields[0])) and (line.count("\t") >= 9 or "_" in fields)


def looks_like_columns(lines: list[str], tags: Collection[str]) -> bool:
    """Says whether each line is a word and not a sentence: they have tabs, known tags, or one small width."""
    rows = [fields for fields in map(_BY_SPACES.findall, lines) if fields and (fields[0] != "#" or len(fields) == 1)]
    if 2 * sum("\t" in line.strip(" \t") for line in lines) > len(rows):
        return True
    widths = {len(fields) for fields in rows if fields[0] != "-DOCSTART-"}
    ends_in_tags = 2 * sum(len(fields) > 1 and fields[-1] in (*tags, "_") for fields in rows) > len(rows)
    return len(rows) > 1 and (ends_in_tags or widths == {1} or (len(widths) == 1 and max(widths) < 5 < len(rows)))


def parse_tagged(source: Source, lines: list[str], column: str | int | None, format: str | None) -> Tagged:
    conllu = format == "conllu" if format else is_conllu(lines)
    is_named = conllu and str(column).lower() in _CONLLU_COLUMNS
    if not (column is None or is_named or (re.fullmatch("[0-9]{1,6}", str(column)) and int(column) > 1 + conllu)):
        names = f", or one of {', '.join(_CONLLU_COLUMNS)}" if conllu else "; only CoNLL-U's have names"
        raise JfailError(f"the column is {column!r}. Give its number, from {2 + conllu}{names}.")
    number = None if column is None else _CONLLU_COLUMNS.get(str(column).lower()) or int(column)
    sentences = list[list[Token]]()
    for opens, token in (_conllu if conllu else _columns)(source, lines, number):
        sentences += [[]] * (opens or not sentences)
        sentences[-1].append(token)
    return Tagged(lines, sentences, conllu)


def _fields(line: str, count: int) -> list[re.Match[str]]:
    """Splits at tabs if that gives the right number of fields, since a word may hold a space."""
    fields = list(_BY_TABS.finditer(line))
    return fields if len(fields) == count else list(_BY_SPACES.finditer(line))


def _conllu(source: Source, lines: list[str], number: int | None) -> Iterator[tuple[bool, Token]]:
    """Yields each word, and whether it opens a sentence. Comments, multiword ranges and empty nodes are skipped."""
    if (number := number or _CONLLU_COLUMNS["upos"]) > 10:
        raise JfailError(f"the column is {number}, and CoNLL-U has 10. Give another.")
    for at, line in enumerate(lines):
        if not (fields := _fields(line, 10)) or fields[0][0].startswith("#"):
            continue
        if len(fields) != 10 or not _CONLLU_ID.fullmatch(fields[0][0]):
            cause = f"has {len(fields)} fields" if len(fields) != 10 else f"begins with {shown(fields[0][0])}"
            raise source.error(
                f"the line {cause}, and CoNLL-U has a number and nine more, with _ for an empty one. Correct it.",
                at + 1,
            )
        if fields[0][0].isdecimal():
            tag = fields[number - 1]
            is_absent = tag[0] == "_" and number not in (_CONLLU_COLUMNS["feats"], _CONLLU_COLUMNS["misc"])
            yield fields[0][0] == "1", Token(fields[1][0], None if is_absent else tag[0], at, tag.span())


def _columns(source: Source, lines: list[str], number: int | None) -> Iterator[tuple[bool, Token]]:
    """Reads lines whose first field is the word. A `number` one past the last column gives a place for new tags."""
    plain = [line.strip(" \t") for line in lines if not line.lstrip(" \t").startswith(("#", "-DOCSTART-"))]
    plain = [line for line in plain if line] or [line.strip(" \t") for line in lines]
    usual = _BY_TABS if 2 * sum("\t" in line for line in plain) > len(plain) else _BY_SPACES
    rows = [*map(usual.findall, plain)]
    count = collections.Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    if number and rows and number > count + 1:
        raise JfailError(f"the column is {number}, and the file has {count}. Give another.")
    if len(rows) > 1 and all(map(_FROM_A_SPREADSHEET.fullmatch, plain)):
        source.warn("its commas, semicolons or quotes are read as part of the words. Put tabs between bare fields.")
    index, opens = (number or max(count, 2)) - 1, True
    tags = {row[index] for row in rows if len(row) == count > index}
    for at, line in enumerate(lines):
        fields, other = list(usual.finditer(line)), _fields(line, count)
        if len(fields) != count == len(other) > index and other[index][0] in tags:  # Set off in the other way.
            fields = other
        if not fields or fields[0][0].split(" ")[0] == "-DOCSTART-":
            opens = True
            continue
        tag = fields[index][0] if len(fields) == count > index else None
        if fields[0][0].startswith("#") and len(fields) != count:
            continue
        if fields[0][0].startswith("#") and usual is _BY_SPACES and tag and tag not in tags and tag.islower():
            source.warn(
                "the line is read as a comment. If it is a word with its tag, put tabs between the fields.", at + 1
            )
            continue
        if len(fields) != count:
            raise source.error(
                f"the line has {len(fields)} fields, and most have {count}. Give each word a line, with its tag last; "
                "if words hold spaces, put tabs between the fields.",
                at + 1,
            )
        span = (fields[-1].end(),) * 2 if tag is None else fields[index].span()
        yield opens, Token(fields[0][0], None if tag == "_" else tag, at, span)
        opens = False
