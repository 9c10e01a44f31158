"""`jfail convert`: an automaton in another format."""

from __future__ import annotations

import argparse
import io
import os
import sys

import jfail
from jfail._base.errors import JfailError
from jfail._base.progress import printable, progress
from jfail._files.io.kinds import ARPA, FST, kinds_of, saved
from jfail._files.io.output import COMPRESSORS, holds_something
from jfail._files.io.source import Source, identity
from jfail.cli._console import show
from jfail.cli._inputs import only_automaton, opened, split_name

_KINDS = {"arpa": ARPA, "fst": FST, "jfail": saved("automaton")}


def convert(options: argparse.Namespace) -> bool:
    saving = (to := _output_format(options)) == "jfail"
    if to != "fst" and options.write_symbols:
        raise JfailError("--write-symbols goes with OpenFst text; the other formats hold their own symbols. Drop it.")
    if to == "arpa" and options.expand:
        raise JfailError("An ARPA model needs its backoff weights, which --expand removes. Drop it.")
    if options.output == "-" and saving and sys.stdout.isatty():
        raise JfailError("The saved form is binary. Name a file, or redirect the output.")
    options.used.add("to")
    _check_old_output(options, to)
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


def _check_old_output(options: argparse.Namespace, to: str) -> None:
    """Allows an update in place that loses nothing, and guards the second model of `jfail convert *.arpa`."""
    path, output = split_name(options.file)[0], options.output
    if not (holds_something(output) and holds_something(path)):
        return
    if os.path.samefile(path, output):
        with opened(path, options.encoding) as source:
            is_one_automaton = kinds_of(source)[:1] == [_KINDS[to]] and options.side is None
            if is_one_automaton and (to != "fst" or _is_acceptor(source)):
                options.outputs.in_place.add(identity(os.stat(output)))
        return
    are_alike = len({(os.path.dirname(x), os.path.splitext(x)[1]) for x in (path, output)}) == 1
    changes = (
        options.normalise,
        options.expand,
        options.to,
        options.write_symbols,
        options.symbols,
        options.failure_label,
    )
    # A rerun has either the same result, or an input that has changed since.
    if are_alike and not any(changes) and os.path.getmtime(output) >= os.path.getmtime(path):
        options.outputs.only_if_unchanged.add(identity(os.stat(output)))


def _is_acceptor(source: Source) -> bool:
    """Says whether OpenFst text has one label an arc. A transducer would lose the other."""
    return all(
        len(fields) < 4 or fields[2] == fields[3] or (len(fields) == 4 and "." in fields[3])
        for _, fields in source.rows()
    )


def _output_format(options: argparse.Namespace) -> str:
    stem, suffix = os.path.splitext(options.output.lower())
    is_arpa = (stem if suffix in COMPRESSORS else options.output.lower()).endswith((".arpa", ".lm"))
    if options.to is None and not is_arpa and suffix in (".slf", ".lat", *COMPRESSORS):
        raise JfailError(
            "convert writes only the saved form, ARPA and OpenFst text, and compresses only ARPA. End OUTPUT in "
            ".jfail, .arpa, .arpa.gz or .txt; `jfail rescore --write` writes lattices."
        )
    return options.to or ("arpa" if is_arpa else "jfail" if suffix == ".jfail" else "fst")
