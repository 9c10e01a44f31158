"""`jfail estimate`: a Kneser-Ney model of a text with one sentence a line."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from jfail._base.errors import JfailError
from jfail._base.progress import progress
from jfail._files.arpa.text import write_ngrams
from jfail._files.io.kinds import ARPA, SLF, kinds_of, saved
from jfail._files.io.output import COMPRESSORS, open_compressed
from jfail._files.io.source import split_fields
from jfail._files.saved import save
from jfail.cli._console import report
from jfail.cli._inputs import network_tokens, opened_with_progress, require_one_standard_input
from jfail.ngrams import (
    ScoredNgrams,
    checked_thresholds,
    estimated_ngrams,
)

_DECIMALS = 7  # Of log10. KenLM reads them as float32, which holds no more.


def estimate(options: argparse.Namespace) -> bool:
    paths = options.texts or ["-"]
    require_one_standard_input([options.tokens, *paths])
    thresholds, is_saving = checked_thresholds(options.order, options.prune), _is_saving(options)
    options.used.add("to")
    kind = saved("automaton") if is_saving else ARPA
    with open_compressed(sys.stdout if options.output == "-" else options.output, kind) as stream:
        tokens = None if options.tokens is None else network_tokens(options)
        ngrams = estimated_ngrams(_blocks(paths, options), thresholds, tokens=tokens, units=options.units)
        _write(stream, ngrams, options.output, is_saving)
    counts = ", ".join(f"{count:,} {order}-grams" for order, count in enumerate(np.diff(ngrams.trie.bounds[1:]), 1))
    report(f"estimated {counts}")
    return True


def _is_saving(options: argparse.Namespace) -> bool:
    stem, suffix = os.path.splitext(options.output.lower())
    name = stem if suffix in COMPRESSORS else stem + suffix
    is_saving = options.to == "jfail" if options.to else name.endswith(".jfail")
    if options.output == "-" and sys.stdout.isatty():
        raise JfailError("A model is not written to a terminal. Name a file, or redirect the output.")
    return is_saving


def _write(stream: IO[Any], ngrams: ScoredNgrams, name: str, is_saving: bool) -> None:
    if is_saving:
        with progress(f"writing {name}"):
            save(stream, ngrams.automaton())
        return
    for figures in (ngrams.scores, ngrams.backoffs):
        figures.round(_DECIMALS, out=figures)
    with progress(f"writing {name}", len(ngrams.scores) - 1, unit=" n-grams") as bar:
        write_ngrams(stream, ngrams, bar.update)


def _blocks(paths: list[str], options: argparse.Namespace) -> Iterator[list[list[str]]]:
    for path in paths:
        with opened_with_progress("reading", path, options.encoding) as source:
            if (found := kinds_of(source)[:1]) in ([ARPA], [SLF], [saved("automaton")]):
                raise JfailError(f"this is {found[0]}, and not a text. Name the model to write, and then the texts.")
            for _, block in source.blocks():
                lines = block.replace("\f", " ").replace("\v", " ").split("\n")[:-1]  # No ARPA word can hold those.
                if sentences := [words for words in map(split_fields, lines) if words or options.keep_empty]:
                    yield sentences
