"""Opens the files that commands name, whatever their format."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

import numpy as np
from tqdm.utils import CallbackIOWrapper

from jfail._base.errors import JfailError, warn
from jfail._base.progress import progress
from jfail._files.files import Item, items
from jfail._files.io.source import Source, open_source
from jfail._files.lattices.kaldi import split_specifier
from jfail._files.lattices.lattice import Lattice
from jfail._files.openfst.symbols import read_symbols
from jfail._files.reading import Reading
from jfail.automaton import EPSILON, Automaton, convert_weights
from jfail.cli._console import reported
from jfail.scheduling import depths_or_cycle
from jfail.semirings import Log

_KINDS = {
    "failure_label": "OpenFst models, and in `rescore` not to lattices",
    "symbols": "OpenFst and Kaldi files",
    "lattice_symbols": "OpenFst and Kaldi lattices",
    "acceptor": "OpenFst text",
    "labels": "OpenFst's and Kaldi's text",
    "side": "OpenFst files, and in `rescore` only to lattices",
    "node_times": "HTK lattices with words and times on their nodes",
    "pronunciation_scale": "HTK lattices",
    "frame_seconds": "Kaldi lattices",
    "old_model": "Kaldi and OpenFst lattices; an HTK lattice's language scores are replaced",
    "old_scores": "Kaldi, OpenFst and saved lattices",
    "to": "--write",
}
_KINDS_IN_DECODE = {
    "token_bonus": "models of tokens; a model of words has --word-bonus",
    "unknown": "models of tokens; a model of words has --unknown-penalty",
    "word_bonus": "models of words; a model of tokens has --token-bonus",
    "unknown_penalty": "models of words",
    "boost": "models of words",
}


def warn_of_unused(options: argparse.Namespace) -> None:
    """Names each option that has applied to no file, once."""
    for name, kinds in (_KINDS | _KINDS_IN_DECODE if options.command == "decode" else _KINDS).items():
        if getattr(options, name, None) is not None and name not in options.used:
            options.used.add(name)
            warn(f"--{name.replace('_', '-')} has no effect here. It applies to {kinds}.")


def reading_of(options: argparse.Namespace, table: str = "symbols", **changes: Any) -> Reading:
    """Collects the reading options, with the symbols of the option `table`."""
    if (path := getattr(options, table)) not in options.tables:  # Each is read once, since it may come from a pipe.
        options.tables[path] = read_symbols(path, options.encoding)
    names = "failure_label", "acceptor", "labels", "side", "node_times", "frame_seconds", "encoding"
    given: dict[str, Any] = {name: getattr(options, name, None) for name in names}
    return Reading(options.tables[path], **given | changes)


def split_name(name: str) -> tuple[str, list[str]]:
    return (name, []) if name == "-" else split_specifier(name)


def require_one_standard_input(paths: Sequence[str | None]) -> None:
    if list(paths).count("-") > 1:
        raise JfailError("Only one file can come from standard input. Name the others.")


def standard_input() -> IO[bytes]:
    if sys.stdin is None:
        raise JfailError("Standard input is closed. Give the input as an argument.")
    return sys.stdin.buffer


@contextlib.contextmanager
def opened(path: str, encoding: str | None, on_read: Callable[[int], object] = id) -> Iterator[Source]:
    with contextlib.nullcontext(standard_input()) if path == "-" else open(path, "rb") as stream:
        watched = CallbackIOWrapper(on_read, stream, "read")
        with open_source(Source(watched, "standard input" if path == "-" else path, encoding)) as source:
            yield source


@contextlib.contextmanager
def opened_with_progress(verb: str, path: str, encoding: str | None) -> Iterator[Source]:
    size = os.path.getsize(path) if os.path.isfile(path) else None
    with progress(f"{verb} {os.path.basename(path)}", size) as bar, opened(path, encoding, bar.update) as source:
        yield source


def network_tokens(options: argparse.Namespace) -> list[str]:
    from jfail.ctc import read_tokens

    path = standard_input() if options.tokens == "-" else options.tokens
    return read_tokens(path, language=options.language, encoding=options.encoding)


def automaton_of(item: Item, options: argparse.Namespace, *, is_model: bool = False) -> Automaton:
    """Parses the file's own automaton, under any scales that were given."""
    if is_model and item.has_lattice_format:
        raise JfailError("this is a lattice, and a language model is needed here. Check the file.")
    with progress(f"reading {item.name}"):
        parsed = item.parse()
    names = "acoustic_scale", "lm_scale", "word_penalty"
    if isinstance(parsed, Lattice):
        return parsed.automaton(**{name: getattr(options, name) for name in (*names, "pronunciation_scale")})
    if any(getattr(options, name) is not None for name in names):
        raise JfailError("scales and the word penalty apply to HTK and Kaldi lattices only. Drop the option.")
    return parsed


def only_automaton(options: argparse.Namespace, *, is_model: bool = False) -> Automaton:
    (path, specifier), reading = split_name(options.file), reading_of(options, doubts_side=True, used=options.used)
    with opened(path, options.encoding) as source:
        chosen = (item for item in items(source, reading, specifier) if options.key in (None, item.name))
        if not (first := next(chosen, None)):
            wanted = "any key" if options.key is None else f"the key {options.key!r}"
            raise JfailError(f"no lattice has {wanted}. `jfail info` lists the keys.")
        fsa = automaton_of(first, options, is_model=is_model)
        if options.key is None and next(chosen, None):
            raise JfailError(f"the archive holds several lattices. Choose one, such as --key {first.name!r}.")
        return fsa


def read_model(path: str, options: argparse.Namespace, *, is_old: bool = False, **changes: Any) -> Automaton:
    with opened_with_progress("reading", split_name(path)[0], options.encoding) as source:
        return model_in(source, options, is_old=is_old, **changes)


def model_in(source: Source, options: argparse.Namespace, *, is_old: bool = False, **changes: Any) -> Automaton:
    found = items(source, reading := reading_of(options, doubts_side=True, **changes))
    item = next(found, None) if source.head(1) else None
    model = None if item is None or item.has_lattice_format else item.parse()
    if item is None or (isinstance(model, Automaton) and not model.num_states):
        raise JfailError("the model is empty. Check the file.")
    if not isinstance(model, Automaton):
        raise JfailError("this looks like a lattice, and a language model is needed here. Name the model first.")
    if next(found, None):
        raise JfailError("the archive holds several automata, and a model is one. Use `jfail convert --key`.")
    if not is_old:
        require_meant_epsilons(item, model, options)
    options.used.update(reading.used - changes.keys())
    return convert_weights(model, Log)


def require_meant_epsilons(item: Item, fsa: Automaton, options: argparse.Namespace) -> None:
    """Refuses epsilons that look like a model's backoff arcs: nearly each state has one, and words lead back."""
    if item.format not in ("fst", "far") or options.failure_label is not None or fsa.num_failures:
        return
    counts = np.bincount(fsa.sources[fsa.labels == EPSILON], minlength=fsa.num_states)
    looks_like_backoff = counts.max(initial=0) == 1 and (counts == 0).sum() <= 3
    if (
        looks_like_backoff
        and depths_or_cycle(fsa.sources, fsa.targets, fsa.num_states)[1]
        and counts[fsa.sources].min() == 0
    ):
        raise JfailError(
            "nearly every state has one epsilon arc, as the backoff arcs of OpenGrm's models are. Say which these are: "
            "--failure-label=0 for backoff arcs, or --failure-label=none for epsilons."
        )


def each_item(
    names: Sequence[str], reading: Reading, action: Callable[[Item], None], flush: Callable[[], None] = lambda: None
) -> bool:
    """Acts on every automaton of every file. A bad one is reported and the rest go on. Returns whether none was bad.

    An action that holds results back gives `flush`, which is called before each report and at the end.
    """
    failures: list[Exception] = []
    for name in names:
        with reported(failures, before=flush), opened((split := split_name(name))[0], reading.encoding) as source:
            for item in items(source, reading, split[1]):
                with reported(failures, item.subject, flush):
                    action(item)
    flush()
    return not failures
