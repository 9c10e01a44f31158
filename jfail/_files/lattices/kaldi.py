"""Reads Kaldi's archives and script files of lattices, under the names that its users give them."""

from __future__ import annotations

import dataclasses
import functools
import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

from jfail._base.errors import JfailError
from jfail._files.io.cursor import Cursor
from jfail._files.io.source import PathOrFile, Source, open_source, shown
from jfail._files.lattices import kaldi_binary, kaldi_text
from jfail._files.lattices.lattice import Lattice
from jfail._files.openfst.symbols import Names, SymbolTable, names_by_number, read_symbols
from jfail._files.reading import Reading
from jfail.automaton import Automaton

_SPECIFIER = re.compile(r"((?:[a-z]{1,3},)*(ark|scp)(?:,[a-z]{1,3})*):(.*)", re.DOTALL)
_SCRIPT_LINE = re.compile(r"[^ \t]+[ \t]+(.+:[0-9]+|.+\|)")
_NO_COMMANDS = (
    "is a shell command, and jfail runs none. Name the file itself, since gzip is read directly, or run the command "
    "and pipe its output to `ark:-`."
)


def read_kaldi(
    path: PathOrFile,
    *,
    symbols: SymbolTable | None = None,
    acoustic_scale: float = 1.0,
    lm_scale: float = 1.0,
    word_penalty: float = 0.0,
    encoding: str | None = None,
    labels: str | None = None,
) -> Iterator[tuple[str, Automaton]]:
    """Yields (key, lattice) for each entry of an archive or a script file, as it reads. Weights are negated costs.

    Args:
        path: a path, a name like `ark:lat.1.gz`, or an open file. It may be binary or text, and compressed.
        symbols: `words.txt`, or a mapping from word to number. Without it, labels are the numbers.
        acoustic_scale: multiplies the acoustic cost.
        lm_scale: multiplies the graph cost, which includes the model that the lattice was decoded with.
        word_penalty: added to the log score of each word. Kaldi's own penalty is a cost, with the opposite sign.
        encoding: if it is not UTF-8 and has no byte-order mark.
        labels: "names" if the words are spelt out and are all digits; "numbers" if they are not.
    """
    reading = Reading(None if symbols is None else read_symbols(symbols, encoding), labels=labels, encoding=encoding)
    path, options = split_specifier(path)
    with open_source(sys.stdin if options and path == "-" else path, encoding) as source:
        for key, parse in entries(source, reading, is_script="scp" in options or is_script(source)):
            yield key, parse().automaton(acoustic_scale=acoustic_scale, lm_scale=lm_scale, word_penalty=word_penalty)


def split_specifier(name: Any) -> tuple[Any, list[str]]:
    """Splits a name like `ark,t:FILE` into the path and the words before it. An existing file's name is not split."""
    if not isinstance(name, str) or os.path.lexists(name):
        return name, []
    found = _SPECIFIER.fullmatch(name)
    path, options = (found[3].strip(), found[1].split(",")) if found else (name, [])
    if path.strip()[-1:] == "|" or path.strip()[:1] == "|":
        raise JfailError(f"{shown(name)} {_NO_COMMANDS}")
    if {"ark", "scp"} <= set(options):
        raise JfailError(f"{shown(name)} names an archive and a script file at once. Give one, as `ark:FILE`.")
    return path, options


def is_script(source: Source) -> bool:
    if kaldi_binary.is_binary_archive(source):
        return False
    first = next((line.strip(" \t\r") for line in source.text_head().split("\n") if line.strip()), "")
    return bool(_SCRIPT_LINE.fullmatch(first)) or source.name.endswith(".scp")


def entries(source: Source, reading: Reading, *, is_script: bool) -> Iterator[tuple[str, Callable[[], Lattice]]]:
    """Yields each key, and a function that gives its lattice and may fail by itself."""
    reading = dataclasses.replace(reading, side="output", failure_label=None)
    names = None if reading.symbols is None else names_by_number(reading.symbols)
    if not is_script:
        yield from (kaldi_binary if kaldi_binary.is_binary_archive(source) else kaldi_text).entries(
            source, reading, names
        )
        return
    for line, text in source.lines(lenient=True):
        if fields := re.split(r"[ \t]+", text.strip(" \t"), maxsplit=1)[: 2 * bool(text.strip(" \t"))]:
            yield fields[0], functools.partial(_follow, source, line, fields, reading, names)


def _follow(script: Source, line: int, fields: list[str], reading: Reading, names: Names) -> Lattice:
    """Reads the lattice that a line of a script file points to.

    As in Kaldi, its path starts from the working folder.
    """
    script.require_text(" ".join(fields), line)
    if len(fields) < 2:
        raise script.error("the line has only a key. A script file has `key path:offset` on each.", line)
    if fields[1].endswith("|"):
        raise script.error(f"{shown(fields[1])} {_NO_COMMANDS}", line)
    found = re.fullmatch("(.+):([0-9]{1,18})", fields[1])
    path, offset = (found[1], int(found[2])) if found else (fields[1], 0)
    if not os.path.isfile(path):
        raise script.error(
            f"this script file points to {shown(path)}, and there is no such file. Its paths start from the working "
            "folder, so run from the one where it was written.",
            line,
        )
    if offset >= os.path.getsize(path):
        raise script.error(f"{shown(path)} ends before byte {offset:,}. Write the script file again.", line)
    reading.followed.setdefault(real := os.path.realpath(path), None)
    with open(path, "rb") as stream:
        stream.seek(offset)
        with open_source(Source(stream, fields[1], reading.encoding)) as source:
            if kaldi_binary.is_binary_entry(source):
                return kaldi_binary.read_entry(Cursor(source), fields[0], reading, names)()
            if offset and not re.match(rb"[ \t]*\r?\n", source.head(64)):
                raise source.error("no lattice starts at this offset. Write the script file again.")
            if offset and reading.followed[real] is None:
                with open_source(path, reading.encoding) as archive:
                    reading.followed[real] = kaldi_text.spells_words(archive, reading)
            return kaldi_text.one_entry(source, fields[0], reading, names, reading.followed[real])
