"""Reads sentences and the option --unknown."""

from __future__ import annotations

import argparse
from collections.abc import Hashable, Iterator

from jfail._base.errors import JfailError
from jfail._files.io.source import Source, split_lines
from jfail.automaton import Automaton
from jfail.cli._console import reported
from jfail.ngrams import labels_of


def unknown_word(options: argparse.Namespace, model: Automaton) -> Hashable:
    """Turns the options into the library's `unknown` argument."""
    if options.unknown is None:
        return True
    if (word := labels_of([options.unknown], model.symbols)[0]) not in model.symbols:
        raise JfailError(f"--unknown is {word!r}, which the model lacks. Give its own word for unknown ones.")
    return word


def sentences_of(source: Source, keep_empty: bool, failures: list[Exception]) -> Iterator[list[list[str]]]:
    """Yields the sentences that have arrived, whenever there are any. A line that is not text is reported in turn."""
    for first, block in source.blocks(lenient=True):
        lines, start = split_lines(block), 0
        bad = [at for at, words in enumerate(lines) if "\0" in "".join(words)] if "\0" in block else []
        for end in [*bad, len(lines)]:
            if sentences := lines[start:end] if keep_empty else [*filter(None, lines[start:end])]:
                yield sentences
            if end < len(lines):
                with reported(failures):
                    source.require_text("".join(lines[end]), first + end)
            start = end + 1
