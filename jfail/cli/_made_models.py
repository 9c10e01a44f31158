"""Writes the model that `estimate`, `mix` or `prune` has made."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
from collections.abc import Callable, Iterator

import numpy as np

from jfail._base.errors import JfailError
from jfail._base.progress import progress
from jfail._files.arpa.writer import write_made
from jfail._files.io.kinds import ARPA, saved
from jfail._files.io.output import COMPRESSORS, open_compressed
from jfail._files.saved import save
from jfail.ngrams import UNLISTED, ScoredNgrams


@contextlib.contextmanager
def model_output(options: argparse.Namespace) -> Iterator[Callable[[ScoredNgrams], str]]:
    """Opens the output before the work is done. It yields a function that writes a model, and says how large it is."""
    stem, suffix = os.path.splitext(options.output.lower())
    name = stem if suffix in COMPRESSORS else stem + suffix
    is_saving = options.to == "jfail" if options.to else name.endswith(".jfail")
    if options.output == "-" and sys.stdout.isatty():
        raise JfailError("A model is not written to a terminal. Name a file, or redirect the output.")
    options.used.add("to")

    def write(ngrams: ScoredNgrams) -> str:
        with progress(f"writing {options.output}", None if is_saving else len(ngrams.scores), " n-grams") as bar:
            if is_saving:
                save(stream, ngrams.automaton())
            else:
                write_made(stream, ngrams, bar.update)
        counts = np.diff(ngrams.trie.bounds[1:])
        counts[0] -= UNLISTED in ngrams.words
        return ", ".join(f"{count:,} {order}-grams" for order, count in enumerate(counts, 1))

    kind = saved("automaton") if is_saving else ARPA
    with open_compressed(sys.stdout if options.output == "-" else options.output, kind) as stream:
        yield write
