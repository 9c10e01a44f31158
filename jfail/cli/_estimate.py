"""`jfail estimate`: a Kneser-Ney model of a text with one sentence a line."""

from __future__ import annotations

import argparse
from collections.abc import Iterator

from jfail._base.errors import JfailError
from jfail._files.io.kinds import ARPA, SLF, kinds_of, saved
from jfail._files.io.source import split_lines
from jfail.cli._console import report
from jfail.cli._inputs import network_tokens, opened_with_progress, require_one_standard_input
from jfail.cli._made_models import model_output
from jfail.ngrams import (
    checked_thresholds,
    estimated_ngrams,
)


def estimate(options: argparse.Namespace) -> bool:
    paths = options.texts or ["-"]
    require_one_standard_input([options.tokens, *paths])
    thresholds = checked_thresholds(options.order, options.prune)
    with model_output(options) as write:
        tokens = None if options.tokens is None else network_tokens(options)
        counts = write(estimated_ngrams(_blocks(paths, options), thresholds, tokens=tokens, units=options.units))
    report(f"estimated {counts}")
    return True


def _blocks(paths: list[str], options: argparse.Namespace) -> Iterator[list[list[str]]]:
    for path in paths:
        with opened_with_progress("reading", path, options.encoding) as source:
            if (found := kinds_of(source)[:1]) in ([ARPA], [SLF], [saved("automaton")]):
                remedy = "Name the model to write, and then the texts. `jfail mix` mixes models."
                raise JfailError(f"this is {found[0]}, and not a text. {remedy}")
            for _, block in source.blocks():
                lines = split_lines(block.replace("\f", " ").replace("\v", " "))  # No ARPA word can hold those.
                if sentences := lines if options.keep_empty else [*filter(None, lines)]:
                    yield sentences
