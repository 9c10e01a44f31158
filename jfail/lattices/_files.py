"""Lattices from files and to files, in any of their formats."""

from __future__ import annotations

import contextlib
import functools
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax

from jfail._base.errors import FormatError, JfailError
from jfail._files.files import Item, items
from jfail._files.io.kinds import KALDI, SLF
from jfail._files.io.output import all_or_nothing, open_compressed, open_output
from jfail._files.io.source import PathOrFile, open_source
from jfail._files.lattices.kaldi import split_specifier
from jfail._files.lattices.lattice import Lattice, file_key, from_automaton
from jfail._files.lattices.writers import kaldi_entry, slf_file
from jfail._files.openfst.symbols import SymbolTable, read_symbols
from jfail._files.reading import Reading, require_choice, require_frame
from jfail.automaton import convert_weights
from jfail.semirings import Log

FOR_LATTICES: dict[str, Any] = {"usual_side": "output", "doubts_side": True, "as_spoken": True}


def read(
    path: PathOrFile,
    *,
    symbols: SymbolTable | None = None,
    labels: str | None = None,
    side: str | None = None,
    acceptor: bool | None = None,
    node_times: str | None = None,
    frame_seconds: float | None = None,
    encoding: str | None = None,
    on_error: Callable[[JfailError], object] | None = None,
) -> Iterator[Lattice]:
    """Yields the lattices of a file as it reads them. The format is recognised by content.

    Args:
        path: an HTK lattice; a Kaldi archive or script file, also as `ark:FILE` or `scp:FILE`; an OpenFst file or a
            FAR; or jfail's saved form. It may be compressed, or an open file.
        symbols: `words.txt`, or a mapping from word to number.
        labels: whether labels that are all digits are "names" or "numbers".
        side: where an OpenFst transducer has its words: "output" by default, with a warning, or "input".
        acceptor: as in `read_fst`.
        node_times: whether an HTK node's time is the "start" of its word, as Sphinx has it, or its "end".
        frame_seconds: the length of Kaldi's frames: 0.01 by default, and 0.03 for most chain models.
        encoding: if it is not UTF-8 and has no byte-order mark.
        on_error: is given the error of a bad lattice, which is then skipped. By default the error is raised.
    """
    table = None if symbols is None else read_symbols(symbols, encoding)
    reading = Reading(table, None, acceptor, labels, side, node_times, frame_seconds, encoding, **FOR_LATTICES)
    path, specifier = split_specifier(path)
    with open_source(sys.stdin if specifier and path == "-" else path, encoding) as source:
        for item in items(source, reading, specifier):
            try:
                lattice = lattice_of(item)
            except JfailError as error:
                if on_error is None:
                    raise
                on_error(error if isinstance(error, FormatError) else type(error)(f"{item.subject}: {error}"))
            else:
                yield lattice


def lattice_of(item: Item) -> Lattice:
    if item.format == "arpa":
        raise JfailError("this is a language model, and a lattice is needed here. Name the model first.")
    with jax.enable_x64():
        if isinstance(parsed := item.parse(), Lattice):
            return parsed
        if not parsed.num_states and not item.is_keyed:
            raise JfailError("the lattice is empty. Check what wrote it.")
        return from_automaton(item.name if item.is_keyed else file_key(item.name), convert_weights(parsed, Log))


def write(
    path: PathOrFile,
    lattices: Iterable[Lattice] | Lattice,
    *,
    to: str | None = None,
    symbols: SymbolTable | None = None,
    frame_seconds: float | None = None,
) -> None:
    """Writes lattices with their scores and times, atomically, and gzipped if the name ends in .gz.

    Args:
        path: a path, a name like `ark,t:FILE`, or an open binary file. A folder gets an SLF file for each key.
        lattices: from `read` or `Rescored.lattice`.
        to: "kaldi", "kaldi-text" or "slf". By default a folder or .slf is SLF, `ark,t:` or .txt is Kaldi's text, and
            all else is a binary archive. Kaldi's costs are unscaled, so read them back with the same scales.
        symbols: the word list that numbers Kaldi's words. Without it they are spelt out, which only text can hold.
        frame_seconds: the frame that times in seconds are rounded to for Kaldi; 0.01 by default.
    """
    with writer(path, to, None if symbols is None else read_symbols(symbols, None), frame_seconds) as put:
        for lattice in lattices if isinstance(lattices, Iterable) else [lattices]:
            if not isinstance(lattice, Lattice):
                raise JfailError(
                    f"Cannot write a {type(lattice).__name__}. Give a Lattice, such as `result.lattice()`."
                )
            put(lattice)


def output_format(path: Any, to: str | None) -> tuple[Any, str, bool]:
    """Returns the path without any `ark:`, its format, and whether it is a folder."""
    require_choice("to", to, ("kaldi", "kaldi-text", "slf"))
    path, specifier = split_specifier(path)
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else ""
    if "scp" in specifier or name.endswith((".bz2", ".xz", ".zst")):
        raise JfailError("Lattices are written as an archive or as SLF, plain or gzipped. Give a name like ark:lat.gz.")
    is_folder, name = os.path.isdir(name) or name.endswith(("/", os.sep)), name.removesuffix(".gz").lower()
    by_name = (
        "slf" if is_folder or name.endswith((".slf", ".htk")) else "kaldi-text" if name.endswith(".txt") else "kaldi"
    )
    to = to or (("kaldi-text" if "t" in specifier else "kaldi") if specifier else by_name)
    if is_folder and to != "slf":
        raise JfailError(f"{path} is a folder, and a Kaldi archive is one file. Name that file.")
    return sys.stdout if specifier and path == "-" else path, to, is_folder


@contextlib.contextmanager
def writer(
    target: PathOrFile, to: str | None, symbols: Mapping[str, int] | None, frame_seconds: float | None
) -> Iterator[Callable[[Lattice], None]]:
    """Yields a function that writes one lattice, or nothing of it if it fails."""
    require_frame(frame_seconds)
    path, to, is_folder = output_format(target, to)
    names = set[str]()
    encode = functools.partial(kaldi_entry, symbols=symbols, frame_seconds=frame_seconds, binary=to == "kaldi")

    def put_file(lattice: Lattice) -> None:
        name = re.sub(r"[^\w.+=@,-]|^\.", "_", lattice.key)[:200] + ".slf"
        if name.casefold() in names:
            raise JfailError(f"Two keys give the file name {name}. Write an archive, or one folder for each.")
        os.makedirs(path, exist_ok=True)
        data = slf_file(lattice)
        with open_output(os.path.join(path, name), SLF) as stream:
            stream.write(data)
        names.add(name.casefold())

    def put_entry(lattice: Lattice) -> None:
        if to == "slf" and names:
            raise JfailError(f"An SLF file holds one lattice. For several, name a folder, such as lattices{os.sep}.")
        stream.write(slf_file(lattice) if to == "slf" else encode(lattice))
        names.add("")

    if is_folder:
        with all_or_nothing():
            yield put_file
        return
    with open_compressed(path, SLF if to == "slf" else KALDI) as stream:
        yield put_entry
        if to == "slf" and not names:
            raise JfailError("There is no lattice to write, and an SLF file must hold one. Write an archive.")
