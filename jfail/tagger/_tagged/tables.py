"""Reads files with a word on each row: in columns between spaces or tabs, or as a spreadsheet exports them."""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from jfail._files.io.source import Source, shown
from jfail.tagger._labels import Tag
from jfail.tagger._tagged.choice import Choice, Chooser, has_known_names, is_header
from jfail.tagger._tagged.content import NO_TAG, Column, is_count, number_in_sentence
from jfail.tagger._tagged.fields import (
    BY_SPACES,
    BY_TABS,
    BY_TABS_WITH_SPACES,
    Field,
    as_cell,
    delimited,
    pattern_for,
    spaced,
)
from jfail.tagger._tagged.text import SAMPLE_LINES, ColumnChoice, Edit, Tagged, Token, in_sentences

_DOCUMENT_START = "-DOCSTART-"
_DELIMITER_LINE = re.compile("sep=[,;\t]")  # Excel's.
_MARKUP = re.compile(r"</?[A-Za-z][^<>\t]*>")  # TreeTagger's and CWB's, such as <s>.
_DECLARATION = re.compile(r"#\s*global\.columns\s*=(.*)")  # CoNLL-U Plus.
_COMMENT = re.compile(r"#+ [^\t]")
_MOST_TITLES = 4  # Rows above a header.


def declared_columns(lines: list[str]) -> list[str] | None:
    found = _DECLARATION.match(next(filter(str.strip, lines), ""))
    return found[1].split() if found else None


def _plain_lines(lines: list[str]) -> list[str]:
    """Lists the first lines that surely are rows."""
    filled = [line for line in lines[:SAMPLE_LINES] if line.strip(" \t") and not _DELIMITER_LINE.fullmatch(line)]
    return [line for line in filled if not line.lstrip(" \t").startswith(("#", _DOCUMENT_START))] or filled


def _usual_width(rows: list[list[Field]]) -> int:
    return collections.Counter(map(len, rows)).most_common(1)[0][0] if rows else 0


def delimiter_of(lines: list[str]) -> str | None:
    """Returns what stands between the cells if a spreadsheet or the like wrote the file, and else None."""
    plain = _plain_lines(lines)[:1000]
    if len(plain) < 2:
        return next((x for x in ",;" if _has_header([delimited(line, x) for line in plain])), None)
    if 2 * sum("\t" in line.strip(" \t") for line in plain) > len(plain):
        rows = [delimited(line, "\t") for line in plain]
        are_quoted = all(line.startswith('"') and line.rstrip("\t").endswith('"') for line in plain)
        num_indented = sum(line.startswith("\t") for line in plain)
        leaves_ids_empty = len(set(map(len, rows))) == 1 and len(plain) < 2 * num_indented < 2 * len(plain)
        return "\t" if are_quoted or leaves_ids_empty or _has_header(rows) else None

    # Tags such as N;SG put a delimiter on each line too, but there a space parts the word from the tag.
    first_words = [line.split()[0] for line in plain if len(line.split()) > 1]
    for delimiter in ",;":
        rows = [delimited(line, delimiter) for line in plain]
        if 10 * sum(len(row) > 1 for row in rows) < 9 * len(rows) and not _has_header(rows):
            continue
        is_spaced = 2 * len(first_words) > len(plain) and len(set(first_words)) > 1
        if all(word.endswith(delimiter) for word in first_words):  # As in `Ada, B-PER`, and in `Hello, world`.
            is_spaced &= not Column([row[-1].text for row in rows]).has_scheme
        has_phrases = 2 * sum(" " in row[-1].text for row in rows) > len(rows)
        if _has_header(rows) or not (is_spaced or has_phrases):
            return delimiter
    return None


def _has_header(rows: list[list[Field]]) -> bool:
    return any(has_known_names([field.text for field in row]) for row in rows[: _MOST_TITLES + 1])


def looks_like_columns(lines: list[str], tags: Collection[str]) -> bool:
    """Says whether each line is a word and not a sentence: they have tabs, known tags, or one small width."""
    rows = [fields for fields in map(BY_SPACES.findall, lines) if fields and (fields[0] != "#" or len(fields) == 1)]
    if 2 * sum("\t" in line.strip(" \t") for line in lines) > len(rows):
        return True
    widths = {len(fields) for fields in rows if fields[0] != _DOCUMENT_START}
    num_tagged = sum(
        len(fields) > 1 and (fields[-1] == "_" or fields[-1] in tags or fields[0] in tags) for fields in rows
    )
    is_narrow = widths == {1} or (len(widths) == 1 and max(widths) < 5 < len(rows))
    return len(rows) > 1 and (2 * num_tagged > len(rows) or is_narrow)


@dataclasses.dataclass(frozen=True)
class Table(Tagged):
    """Rows of fields.

    Attributes:
        delimiter: what stands between them, or None for runs of white space.
        headers: the lines that name the columns.
        new_name: what they are to call one more.
        adds_column: whether the tags go after each row's last field.
    """

    delimiter: str | None
    headers: list[int]
    adds_column: bool
    new_name: str = "tag"

    def _edits(self, tags: Sequence[Sequence[Tag]]) -> Iterator[Edit]:
        yield from super()._edits(tags)
        for line in self.headers if self.adds_column else ():
            name = Token("", None, line, _end_of(self.lines[line], self.delimiter))
            yield Edit(line, name.span, self._written(name, self.new_name))

    def _written(self, token: Token, tag: str) -> str:
        """A new field is set off as the line's others are."""
        line, (start, _) = self.lines[token.line], token.span
        if self.delimiter:
            is_quoted = line[0] == line[start - 1] == '"' if self.adds_column else line[start : start + 1] == '"'
            return self.delimiter * self.adds_column + as_cell(tag, self.delimiter, always_quoted=is_quoted)
        gap = " " if " " in line[:start].lstrip(" ") and "\t" not in line else "\t"
        return gap * self.adds_column + tag


def _end_of(line: str, delimiter: str | None) -> tuple[int, int]:
    """Returns the empty span after a row's last field."""
    return (len(line.rstrip(" " if delimiter else " \t")),) * 2


class _Row(NamedTuple):
    """A line's index and fields, and whether a blank line or a new document comes before it."""

    line: int
    fields: list[Field]
    opens: bool

    @property
    def texts(self) -> list[str]:
        return [field.text for field in self.fields]


def parse(source: Source, lines: list[str], wanted: ColumnChoice, delimiter: str | None) -> Table:
    return _Reader(source, lines, delimiter).table(wanted)


class _Reader:
    def __init__(self, source: Source, lines: list[str], delimiter: str | None) -> None:
        self._source, self._lines, self._delimiter = source, lines, delimiter
        plain = _plain_lines(lines)
        self._pattern = BY_TABS if 2 * sum("\t" in line.strip(" \t") for line in plain) > len(plain) else BY_SPACES
        self._split = functools.lru_cache(SAMPLE_LINES)(self._cut)  # Lines are read twice, and many come again.
        self._width = _usual_width([*map(self._split, plain)])
        self._header, self._first_line = declared_columns(lines), 0
        self._header_lines, self._are_given = list[int](), False
        if self._header:
            self._width, self._header_lines = len(self._header), [next(at for at, x in enumerate(lines) if x.strip())]

    def table(self, wanted: ColumnChoice) -> Table:
        rows = itertools.islice(self._rows(), SAMPLE_LINES)
        sample = [row for row in rows if self._delimiter == "," or not _COMMENT.match(self._lines[row.line])]
        if not self._header:
            self._find_header(sample, wanted)
        columns = self._columns([row for row in sample if row.line >= self._first_line], self._header)
        if not columns or not columns[0].values:
            return Table(self._lines, [], self._delimiter, [], adds_column=False)
        choice = Chooser(self._header, columns, wanted).choice()
        self._refuse_whole_sentences(columns, choice)
        self._are_given = None not in (wanted.words, wanted.tags)
        sentences = in_sentences(self._source, self._tokens(choice))
        name = "predicted_tag" if "tag" in map(str.lower, self._header or ()) else "tag"
        return Table(self._lines, sentences, self._delimiter, self._header_lines, choice.tags == self._width, name)

    def _find_header(self, sample: list[_Row], wanted: ColumnChoice) -> None:
        """Above a header there may be titles, which leave cells empty, or names for groups of columns."""
        for at, row in enumerate(sample[: _MOST_TITLES + 1]):
            if len(row.fields) == self._width and sum(map(bool, row.texts)) >= min(self._width, 2):
                below = sample[at + 1 :]
                # A second header would spoil the columns.
                has_second = any(has_known_names(x.texts) and x.texts != row.texts for x in below[:1])
                if not is_header(row.texts, self._columns(below[has_second:], row.texts), wanted):
                    return
                self._header, self._first_line = row.texts, row.line
                if not has_second:
                    return

    def _cut(self, line: str) -> list[Field]:
        return delimited(line, self._delimiter) if self._delimiter else spaced(line, self._pattern)

    def _rows(self) -> Iterator[_Row]:
        opens = True
        for at, line in enumerate(self._lines):
            fields = self._split(line)
            if len(fields) == self._width - 1 and self._pattern is BY_TABS and not self._delimiter:
                fields = spaced(line, BY_TABS_WITH_SPACES)
            if self._parts_sentences(line, fields) or (at == 0 and _DELIMITER_LINE.fullmatch(line)):
                opens = True
                continue
            yield _Row(at, fields, opens)
            opens = False

    def _parts_sentences(self, line: str, fields: list[Field]) -> bool:
        """Says whether a line is blank, markup, or the start of a document."""
        if not any(field.text for field in fields):
            return True
        if len(fields) != self._width and _MARKUP.fullmatch(line.rstrip(" \t")):
            return True
        return _DOCUMENT_START in line and any(field.text.split(" ")[0] == _DOCUMENT_START for field in fields[:2])

    def _columns(self, rows: list[_Row], header: list[str] | None) -> list[Column]:
        texts = [row.texts for row in rows if len(row.fields) == self._width and row.texts != header]
        texts = [row for row in texts if not row[0].startswith("#")] or texts
        return [Column([row[at] for row in texts]) for at in range(self._width)]

    def _refuse_whole_sentences(self, columns: list[Column], choice: Choice) -> None:
        words = columns[choice.words].values
        tags = columns[choice.tags].values if choice.tags < self._width else [""] * len(words)
        num_with_tag_lists = sum(word.count(" ") == tag.count(" ") > 0 for word, tag in zip(words, tags))
        num_phrases = sum(word.count(" ") > 1 for word in words) if self._delimiter else 0
        if 2 * max(num_with_tag_lists, num_phrases) > len(words):
            raise self._source.error("each row holds a whole sentence. Give each word a row, or write JSON Lines.")

    def _tokens(self, choice: Choice) -> Iterator[tuple[bool, Token]]:
        """Yields each word, and whether it opens a sentence."""
        opens, ids, number = True, dict[int, str](), 0
        for row in itertools.dropwhile(lambda row: row.line < self._first_line, self._rows()):
            opens |= row.opens and not (self._delimiter and choice.marks_sentences)  # There, ids alone decide.
            if self._header and row.texts == self._header:
                self._header_lines.append(row.line)
                opens = True
                continue
            fields = self._fields_of(row, choice.tags)
            if self._is_comment(row.line, fields, choice):
                continue
            self._require_width(row.line, fields, choice)
            for at in choice.ids:
                if fields[at].text not in ("", ids.get(at)):
                    opens, ids[at] = True, fields[at].text
            if choice.counter is not None and is_count(fields[choice.counter].text):
                if choice.skips_ranges and not fields[choice.counter].text.isdecimal():
                    continue
                previous, number = number, number_in_sentence(fields[choice.counter].text)
                opens |= number < previous or number == previous <= 1
            if not (word := fields[choice.words].text):
                raise self._source.error("the word is empty. Fill it in, or drop the row.", row.line + 1)
            tag = (
                fields[choice.tags]
                if choice.tags < self._width
                else Field("", _end_of(self._lines[row.line], self._delimiter))
            )
            yield opens, Token(word, None if tag.text in NO_TAG else tag.text, row.line, tag.span)
            opens = False

    def _fields_of(self, row: _Row, tags: int) -> list[Field]:
        """Cuts a row of the wrong width again, in case it has spaces where the others have tabs, or the reverse."""
        if len(row.fields) == self._width or tags == self._width or self._delimiter:
            return row.fields
        other = spaced(line := self._lines[row.line], pattern_for(line, self._width))
        return other if len(other) == self._width and other[tags].text in self._values_by_column[tags] else row.fields

    def _is_comment(self, line: int, fields: list[Field], choice: Choice) -> bool:
        """Tells a comment from a word that starts with #."""
        if not fields[0].text.startswith("#"):
            return False
        if len(fields) != self._width or choice.counter == 0:
            return True
        if self._pattern is BY_TABS and _COMMENT.match(self._lines[line]):
            return True
        if self._delimiter or self._pattern is BY_TABS or choice.tags == self._width:
            return False
        tag = fields[choice.tags].text
        if is_prose := tag.islower() and tag not in self._values_by_column[choice.tags]:
            self._source.warn(
                "the line is read as a comment. If it is a word with its tag, put tabs between the fields.", line + 1
            )
        return is_prose

    def _require_width(self, line: int, fields: list[Field], choice: Choice) -> None:
        """Where the caller has named both columns, later ones may vary: OntoNotes has one for each verb."""
        may_vary = self._are_given and not self._delimiter and choice.words < choice.tags < self._width - 1
        if len(fields) == self._width or (may_vary and len(fields) > choice.tags):
            return
        remedy = "Give each word a line with its tag; if words hold spaces, put tabs between the fields"
        if self._delimiter:
            remedy = f"Give each word one line, and put quotes around a field that holds {shown(self._delimiter)}"
        raise self._source.error(f"the line has {len(fields)} fields, and most have {self._width}. {remedy}.", line + 1)

    @functools.cached_property
    def _values_by_column(self) -> list[set[str]]:
        """Those of the ordinary rows of the whole file. Only an odd line needs them."""
        rows = (row.texts for row in self._rows() if len(row.fields) == self._width)
        return [set(column) for column in zip(*(row for row in rows if row[0][:1] != "#"))] or [set()] * self._width
