"""Cuts the lines of an SLF file into their `name=value` fields, and looks those up by column."""

from __future__ import annotations

import re

import numpy as np

from jfail._base.arrays import Ints, where
from jfail._files.io.fields import Fields, Rows
from jfail._files.io.source import Source, shown

# A quote opens a value only if its match closes that value: pocketsphinx writes a bare W='em.
_FIELD = re.compile(
    r"""[ \t]*(?:\#.*|$|(?P<name>[^ \t=]+)=(?:
        "(?P<double>(?:\\.|[^"\\])*+)"(?=[ \t]|$) | '(?P<single>(?:\\.|[^'\\=])*+)'(?=[ \t]|$)
        | (?P<bare>(?:\\.|[^ \t])*+)
    ))""",
    re.VERBOSE,
)
_SPECIAL = re.compile(r"""[#\\"']""")
_ESCAPE = re.compile(r"((?:\\[0-3][0-7]{2})+)|\\(.)")
_SHORT_NAMES = {
    "NODES": "N",
    "LINKS": "L",
    "WORD": "W",
    "START": "S",
    "END": "E",
    "acoustic": "a",
    "language": "l",
    "ngram": "n",
    "time": "t",
    "U": "UTTERANCE",
}


class SlfFields:
    """All the fields of a file, in order.

    Attributes:
        values: each one's value. Read them as text by `texts`.
        num_lines: one more than the last line's number.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        fields = Rows.of("".join(self._plain(block, line) for line, block in source.blocks())).fields
        self._names, self.values = fields.partition("=")
        for at in where((self.values.lengths < 0) | (self._names.lengths == 0))[:1]:
            rest = fields.take(slice(at, None))
            raise self._not_a_field(" ".join(rest.take(rest.lines == rest.lines[0]).texts()), rest.lines[0])
        self._short_names = np.where(self._names.lengths <= 8, self._names.packed()[0], 0)
        self.num_lines = int(fields.lines.max(initial=0)) + 1

    def on_each_line(self, name: str) -> Ints:
        """Returns the index of each line's last field with this name, or -1."""
        found = np.full(self.num_lines, -1)
        spellings = [name, *(long for long, short in _SHORT_NAMES.items() if short == name)]
        codes = [int.from_bytes(spelling.encode(), "little") for spelling in spellings]
        own = np.flatnonzero((self._short_names == codes[0]) | (self._short_names == codes[-1]))
        found[self.values.lines[own]] = own
        return found

    def texts(self, values: Fields) -> list[str]:
        return [x.encode().decode("unicode_escape") if "\\" in x else x for x in values.texts()]

    def by_name(self, index: Ints) -> dict[str, tuple[str, int]]:
        """Returns the value and the line of each of these fields."""
        names, values = self._names.take(index).texts(), self.values.take(index)
        return dict(zip(map(_SHORT_NAMES.get, names, names), zip(self.texts(values), values.lines.tolist())))

    def _plain(self, block: str, line: int) -> str:
        """Rewrites the lines that may have comments, quotes or escapes, so that spaces alone part their fields."""
        parts, done = list[str](), 0
        while found := _SPECIAL.search(block, done):
            start, end = block.rfind("\n", 0, found.start()) + 1, block.index("\n", found.start())
            line += block.count("\n", done, start)
            parts += block[done:start], " ".join(self._plain_fields(block[start:end], line))
            done = end
        return "".join([*parts, block[done:]])

    def _plain_fields(self, text: str, line: int) -> list[str]:
        """A value that cannot stand bare gets Python's escapes, which `texts` undoes."""
        fields, at = [], 0
        while (found := _FIELD.match(text, at)) and found["name"]:
            value, at = self._unescaped(found["double"] or found["single"] or found["bare"] or "", line), found.end()
            if re.search(r"[ \t\n\0\\]", value):
                value = value.encode("unicode_escape").decode().replace(" ", r"\x20")
            fields.append(f"{found['name']}={value}")
        if not found:
            raise self._not_a_field(text[at:].strip(), line)
        return fields

    def _unescaped(self, value: str, line: int) -> str:
        encoding = self._source.byte_encoding

        def plain(escape: re.Match[str]) -> str:
            return escape[2] or bytes(int(code, 8) for code in escape[1].split("\\")[1:]).decode(encoding)

        try:
            return _ESCAPE.sub(plain, value)
        except UnicodeError:
            raise self._source.error(
                f"the escapes in {shown(value)} are not {encoding}. Give the `encoding` option (--encoding).", line
            ) from None

    def _not_a_field(self, text: str, line: int) -> Exception:
        return self._source.error(
            f"{shown(text)} is not a field like `name=value`. Quote a value that has spaces, and begin a "
            "comment with #; if this is the last line, the file may be cut short.",
            line,
        )
