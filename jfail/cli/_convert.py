"""`jfail convert`: an automaton in another format."""

from __future__ import annotations

import argparse
import io
import os
import sys

import jfail
from jfail._base.errors import JfailError
from jfail._files.io.output import COMPRESSORS
from jfail.cli._console import printable, progress, show
from jfail.cli._inputs import only_automaton


def convert(options: argparse.Namespace) -> bool:
    saving = (to := _output_format(options)) == "jfail"
    if to != "fst" and options.write_symbols:
        raise JfailError("--write-symbols goes with OpenFst text; the other formats hold their own symbols. Drop it.")
    if to == "arpa" and options.expand:
        raise JfailError("An ARPA model needs its backoff weights, which --expand removes. Drop it.")
    if options.output == "-" and saving and sys.stdout.isatty():
        raise JfailError("The saved form is binary. Name a file, or redirect the output.")
    options.used.add("to")
    fsa, output = (
        only_automaton(options, is_model=to == "arpa" or options.normalise),
        sys.stdout if options.output == "-" else options.output,
    )
    output = io.BytesIO() if output is sys.stdout and sys.stdout.isatty() else output
    with progress(f"writing {options.output}"):
        if options.normalise:
            fsa = fsa.with_weights(jfail.Backoff.from_automaton(fsa).normalised(fsa.weights))
        fsa = jfail.expand(fsa) if options.expand else fsa
        if saving:
            jfail.save(output, fsa)
        elif to == "arpa":
            jfail.write_arpa(output, fsa)
        else:
            jfail.write_fst(output, fsa, symbols=options.write_symbols)
    if isinstance(output, io.BytesIO):
        show(
            "\n".join(
                "\t".join(map(printable, line.split("\t"))) for line in output.getvalue().decode().split("\n")[:-1]
            )
        )
    return True


def _output_format(options: argparse.Namespace) -> str:
    stem, suffix = os.path.splitext(options.output.lower())
    is_arpa = (stem if suffix in COMPRESSORS else options.output.lower()).endswith((".arpa", ".lm"))
    if options.to is None and not is_arpa and suffix in (".slf", ".lat", *COMPRESSORS):
        raise JfailError(
            "convert writes only the saved form, ARPA and OpenFst text, and compresses only ARPA. End OUTPUT in "
            ".jfail, .arpa, .arpa.gz or .txt; `jfail rescore --write` writes lattices."
        )
    return options.to or ("arpa" if is_arpa else "jfail" if suffix == ".jfail" else "fst")
