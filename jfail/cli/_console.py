"""Results go to standard output; messages and progress go to standard error."""

from __future__ import annotations

import contextlib
import json
import logging
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, TextIO

from jfail._base.errors import FormatError, JfailError
from jfail._base.progress import notes, printable

Record = dict[str, Any]
"""One result of a command, as its JSON has it."""


def show(text: str) -> None:
    _write(text, sys.stdout)


def show_json(record: Record) -> None:
    show(as_json(record))


_ENCODER = json.JSONEncoder(allow_nan=False)


def _encode(record: object) -> str:
    return _ENCODER.encode(record).replace("\x7f", "\\u007f")


def as_json(record: Record) -> str:
    """Writes a value as JSON. That has no infinities, so the logarithm of zero is null."""

    def plain(value: object) -> object:
        if isinstance(value, dict):
            return {str(name): plain(item) for name, item in value.items()}
        if isinstance(value, list):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    try:
        return _encode(record)
    except ValueError:
        return _encode(plain(record))


def summary_lines(record: Record) -> list[str]:
    """Lists what `score` and `rescore` say first."""
    best = record["words"] if record["best"] > -math.inf else "(no path)"
    unit = "log10" if "base" in record else "natural log (ln)"
    return [f"  total {record['total']:11.4f}  {unit}, all paths", f"  best  {record['best']:11.4f}  {best}"]


def report(message: object) -> None:
    if isinstance(message, OSError) and message.filename:
        remedy = "Name a file; to read all that are in it, end the name in /*"
        remedy = remedy if isinstance(message, IsADirectoryError) else "Check the path"
        message = f"{message.filename}: {message.strerror}. {remedy}."
    elif isinstance(message, MemoryError):
        message = "out of memory. Try a smaller input, such as fewer blanks in a row."
    _write(f"jfail: {printable(message)}", sys.stderr)


def _write(text: str, stream: TextIO) -> None:
    from tqdm import tqdm

    tqdm.write(text, file=stream)  # It makes way for any progress line.
    stream.flush()


@contextlib.contextmanager
def reported(
    failures: list[Exception], subject: str | None = None, before: Callable[[], None] = lambda: None
) -> Iterator[None]:
    """Reports and notes a user's mistake instead of stopping. An error from a reader already names its file."""
    try:
        yield
    except BrokenPipeError:
        raise
    except (JfailError, OSError) as error:
        before()
        report(f"{subject}: {error}" if subject and not isinstance(error, FormatError | OSError) else error)
        failures.append(error)


@contextlib.contextmanager
def notes_reported() -> Iterator[None]:
    """Prints the library's notes inside the block."""

    def show_note(record: logging.LogRecord) -> bool:
        report(f"note: {record.getMessage()}")
        return False

    level = notes.level
    notes.setLevel(logging.INFO)
    notes.addFilter(show_note)
    try:
        yield
    finally:
        notes.removeFilter(show_note)
        notes.setLevel(level)
