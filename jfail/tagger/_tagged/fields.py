"""Cuts a line into fields, and remembers where each stands."""

from __future__ import annotations

import functools
import re
from typing import NamedTuple

BY_SPACES, BY_TABS = re.compile(r"[^ \t]+"), re.compile(r"[^ \t](?:[^\t]*[^ \t])?")
BY_TABS_WITH_SPACES = re.compile(rf"(?<![^\t]) (?=\t[^ \t])|{BY_TABS.pattern}")
"""As `BY_TABS`, but one space before a tab is a word too."""


class Field(NamedTuple):
    text: str
    span: tuple[int, int]


def spaced(line: str, pattern: re.Pattern[str]) -> list[Field]:
    """Cuts at runs of white space, `BY_SPACES` or `BY_TABS`. No field is empty, and quotes are text."""
    return [Field(found[0], found.span()) for found in pattern.finditer(line)]


def pattern_for(line: str, count: int) -> re.Pattern[str]:
    """Chooses tabs if they give the right number of fields, since a word may hold a space, and else spaces."""
    return BY_TABS if " " in line and len(BY_TABS.findall(line)) == count else BY_SPACES


def delimited(line: str, delimiter: str) -> list[Field]:
    """Cuts at each delimiter, as spreadsheets write. A quote that does not enclose a whole field is text.

    Between tabs, so are quotes that the field has no need of, unless the line's other fields have them too.
    """
    has_needless_quotes = delimiter != "\t" or line[:1] == line[-1:] == '"'
    fields, start, pattern = [], 0, _cell(delimiter)
    while start <= len(line):
        found = pattern.match(line, start)
        assert found
        if found["quoted"] is None:
            text = found["bare"].rstrip(" ")
            fields.append(Field(text, (found.start("bare"), found.start("bare") + len(text))))
        elif has_needless_quotes or '"' in found["quoted"][1:-1]:
            fields.append(Field(found["quoted"][1:-1].replace('""', '"').strip(" "), found.span("quoted")))
        else:
            fields.append(Field(found["quoted"], found.span("quoted")))
        start = found.end() + 1
    return fields


@functools.cache
def _cell(delimiter: str) -> re.Pattern[str]:
    return re.compile(f' *+(?:(?P<quoted>"(?:[^"\t]|"")*+") *+(?={delimiter}|$)|(?P<bare>[^{delimiter}]*+))')


def as_cell(text: str, delimiter: str, *, always_quoted: bool) -> str:
    needs_quotes = always_quoted or delimiter in text or '"' in text
    return '"{}"'.format(text.replace('"', '""')) if needs_quotes else text
