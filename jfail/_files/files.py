"""The automata and lattices in a file, whatever its format."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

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

_Parse = Callable[[], Automaton | Lattice]


class _Single(NamedTuple):
    """A format that holds one automaton or lattice, with the command-line options that apply to it."""

    parse: Callable[[Source, Reading], Automaton | Lattice]
    options: tuple[str, ...] = ()


class _Archive(NamedTuple):
    """A format that holds many, each with a key. `entries` yields those, and `format` is what they are called."""

    entries: Callable[[Source, Reading], Iterator[tuple[str, _Parse]]]
    format: str
    options: tuple[str, ...]


def _far_entries(source: Source, reading: Reading) -> Iterator[tuple[str, _Parse]]:
    def parse(body: Body) -> Automaton:
        return fst_automaton(source, raw_fst(source, body, reading), reading)

    return ((key, functools.partial(parse, body)) for key, body in far_entries(source))


_FST_OPTIONS, _KALDI_OPTIONS = ("symbols", "failure_label", "side"), ("symbols", "frame_seconds")

# By the name that `detect_format` gives.
_FORMATS: dict[str, _Single | _Archive] = {
    "arpa": _Single(lambda source, _: read_arpa(source)),
    "saved": _Single(lambda source, _: load(source)),
    "fst": _Single(parse_fst, _FST_OPTIONS),
    "slf": _Single(parse_slf, ("pronunciation_scale",)),
    "far": _Archive(_far_entries, "far", _FST_OPTIONS),
    "kaldi": _Archive(functools.partial(kaldi.entries, is_script=False), "kaldi", _KALDI_OPTIONS),
    "script": _Archive(functools.partial(kaldi.entries, is_script=True), "kaldi", _KALDI_OPTIONS),
}
_LATTICE_FORMATS = ("slf", "kaldi")  # These cannot hold a language model.


class Item(NamedTuple):
    """One automaton of a file. `parse` fails by itself, so that the rest of an archive can still be read.

    `name` is its key in an archive and else the file's, and `subject` is what a message calls it.
    """

    name: str
    format: str
    parse: _Parse
    subject: str

    @property
    def has_lattice_format(self) -> bool:
        return self.format in _LATTICE_FORMATS

    @property
    def is_keyed(self) -> bool:
        return isinstance(_FORMATS[self.format], _Archive)


def items(source: Source, reading: Reading, specifier: Sequence[str] = ()) -> Iterator[Item]:
    """Yields what a file holds. `specifier` has the words before the colon in a name like `ark,t:FILE`."""
    name = "script" if "scp" in specifier else "kaldi" if "ark" in specifier else detect_format(source)
    file_format = _FORMATS[name]
    reading.used.update(file_format.options)
    if isinstance(file_format, _Single):
        yield Item(source.name, name, functools.partial(file_format.parse, source, reading), source.name)
        return
    key = None
    for key, parse in file_format.entries(source, reading):
        yield Item(key, file_format.format, parse, f"{source.name}, lattice {key}")
    if key is None:
        source.warn("the archive holds no lattice.")
