"""The automata and lattices in a file, whatever its format."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from jfail._files.arpa.reader import read_arpa
from jfail._files.detect import detect_format
from jfail._files.io.source import Source
from jfail._files.lattices import kaldi
from jfail._files.lattices.lattice import Lattice
from jfail._files.lattices.slf import parse_slf
from jfail._files.openfst.binary import Body, far_entries, raw_fst
from jfail._files.openfst.reader import fst_automaton, parse_fst
from jfail._files.reading import Reading
from jfail._files.saved import load
from jfail.automaton import Automaton

_FST_OPTIONS = {"symbols", "failure_label", "side"}
_KALDI_OPTIONS = {"symbols", "frame_seconds"}
_OPTIONS = {
    "fst": _FST_OPTIONS,
    "far": _FST_OPTIONS,
    "kaldi": _KALDI_OPTIONS,
    "script": _KALDI_OPTIONS,
    "slf": {"pronunciation_scale"},
}


class Item(NamedTuple):
    """One automaton of a file. `parse` fails by itself, so that the rest of an archive can still be read.

    `name` is its key in an archive and else the file's, and `subject` is what a message calls it.
    """

    name: str
    format: str
    parse: Callable[[], Automaton | Lattice]
    subject: str

    @property
    def is_keyed(self) -> bool:
        return self.format in ("kaldi", "far")


def items(source: Source, reading: Reading, specifier: Sequence[str] = ()) -> Iterator[Item]:
    """`specifier` holds the words before the colon in a name like `ark,t:FILE`."""
    kind = "script" if "scp" in specifier else "kaldi" if "ark" in specifier else detect_format(source)
    reading.used.update(_OPTIONS.get(kind, ()))

    def from_far(body: Body) -> Automaton:
        return fst_automaton(source, raw_fst(source, body, reading), reading)

    if kind == "far":
        entries: Any = ((key, functools.partial(from_far, body)) for key, body in far_entries(source))
    elif kind in ("kaldi", "script"):
        kind, entries = "kaldi", kaldi.entries(source, reading, is_script=kind == "script")
    else:
        readers: dict[str, Any] = {
            "arpa": read_arpa,
            "slf": functools.partial(parse_slf, reading=reading),
            "saved": load,
            "fst": functools.partial(parse_fst, reading=reading),
        }
        yield Item(source.name, kind, functools.partial(readers[kind], source), source.name)
        return
    key = None
    for key, parse in entries:
        yield Item(key, kind, parse, f"{source.name}, lattice {key}")
    if key is None:
        source.warn("the archive holds no lattice.")
