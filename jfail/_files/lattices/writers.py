"""A lattice as an entry of a Kaldi archive, or as an HTK file."""

from __future__ import annotations

import dataclasses
import itertools
import re
import struct
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from jfail._base.arrays import Floats, Ints, where
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._files.lattices.kaldi_text import may_be_number
from jfail._files.lattices.lattice import ACOUSTIC, END, LANGUAGE, NGRAM, OTHER, PRONUNCIATION, Lattice, Links, scaled
from jfail._files.lattices.times import FRAME_OF_HTK, FRAME_SECONDS, link_times
from jfail._files.openfst.binary import MAGIC
from jfail.automaton import ANY, EPSILON
from jfail.ngrams import EPSILON_NAMES, SENTENCE_MARKS
from jfail.scheduling import reached_from

_FIELD = re.compile(r"[^\s\x00-\x1f\x7f-\x9f\ud800-\udfff]+", re.ASCII)
_NOT_BARE = re.compile(r"""[\x00-\x20\x7f-\x9f\\]|^['"]""")
_EXPANDED_AND_MUTABLE = 3  # The only properties that an OpenFst header must state.


def as_field(text: object) -> str:
    """Makes a key or a word one field of a line: spaces and control characters become underscores."""
    return "_".join(_FIELD.findall(str(text))) or "_"


def _one_start(lattice: Lattice, *, always: bool = False) -> Lattice:
    """Puts the words where they are heard, and adds a new start at time 0 unless state 0 is the only one."""
    if len(lattice._failures[0]) or ANY in lattice._symbols:
        raise JfailError("A lattice with failure arcs or blanks has no such form. Use `jfail.save`.")
    links = lattice._links._replace(labels=lattice._links.spoken)
    if lattice._starts.tolist() == [0] and not always:
        return dataclasses.replace(lattice, _links=links)
    links = links._replace(sources=links.sources + 1, targets=links.targets + (links.targets != END))
    return dataclasses.replace(
        lattice,
        _links=Links.silent(0, lattice._starts + 1).joined(links),
        _starts=np.zeros(1, np.int32),
        _num_states=lattice._num_states + 1,
        _times=None if lattice._times is None else np.append([0], lattice._times),
    )


def kaldi_entry(
    lattice: Lattice, symbols: Mapping[str, int] | None, frame_seconds: float | None, *, binary: bool
) -> bytes:
    """Encodes a compact lattice with unscaled costs. Times in seconds become frames with the transition id 1."""
    is_late = lattice._times is not None and lattice._times[lattice._starts].any()
    # Spelt-out digits would be read back as numbers, unless an <eps> is spelt out too.
    has_digits = symbols is None and any(isinstance(word, str) and may_be_number(word) for word in lattice._symbols)
    lattice = _one_start(lattice, always=is_late or has_digits)
    links, (labels, words) = lattice._links, _kaldi_words(lattice, symbols, binary)
    rest = links.scores[:, OTHER] + lattice.word_penalty * ((links.labels != EPSILON) & (labels == EPSILON))
    graph = links.scores[:, LANGUAGE].copy()
    for column, scale in ((PRONUNCIATION, lattice.pronunciation_scale), (NGRAM, lattice._ngram_scale)):
        if scale == lattice.lm_scale:
            graph += links.scores[:, column]
        else:
            rest += scaled(links.scores[:, column], scale)
    if rest.any() and not lattice.lm_scale:
        raise JfailError("Kaldi has no place for this lattice's other scores at an LM scale of 0. Write it as SLF.")
    graph += scaled(rest, 1 / (lattice.lm_scale or 1))
    costs = 0 - np.stack([graph, links.scores[:, ACOUSTIC]], axis=1)
    columns = links.sources.tolist(), links.targets.tolist(), [words[x] for x in labels.tolist()], costs.tolist()
    rows = sorted(zip(*columns, _frames(lattice, frame_seconds)), key=lambda row: (row[0], row[1] == END))
    rows = [row for row in rows if np.inf not in row[3]]  # Kaldi refuses an infinite arc.
    if not any(row[0] == 0 for row in rows) or not any(row[1] == END for row in rows):
        rows = []
    body = _binary(rows, lattice._num_states) if binary else _text(rows).encode()
    return as_field(lattice.key).encode() + b" " + body


def _kaldi_words(lattice: Lattice, symbols: Mapping[str, int] | None, binary: bool) -> tuple[Ints, dict[int, Any]]:
    """Returns the links' labels, and how each is written. A mark that the word list lacks becomes an epsilon."""
    labels = lattice._links.labels
    words: dict[int, Any] = {label: lattice._symbols[label] for label in np.unique(labels[labels != EPSILON]).tolist()}
    if symbols is not None:
        marks = [label for label, word in words.items() if word in SENTENCE_MARKS and word not in symbols]
        labels = np.where(np.isin(labels, marks), EPSILON, labels)
        words = {label: symbols.get(word, word) for label, word in words.items() if label not in marks}
    if all(isinstance(word, int) and 0 < word < 2**31 for word in words.values()):
        return labels, words | {EPSILON: 0}
    wrong: Hashable = next(word for word in words.values() if not (isinstance(word, int) and 0 < word < 2**31))
    if symbols is not None:
        raise JfailError(f"The word {wrong!r} has no number in the word list. Add it, or write text without a list.")
    if binary:
        raise JfailError(
            "The output is a binary Kaldi archive, which holds numbers for words. Give `symbols` (--symbols), or "
            "write `ark,t:FILE`, `FILE.slf` or `FOLDER/`."
        )
    if unfit := [x for x in map(str, words.values()) if not _FIELD.fullmatch(x) or x in EPSILON_NAMES]:
        raise JfailError(f"The word {unfit[0]!r} cannot be one field of Kaldi's text. Give a word list, or write SLF.")
    return labels, words | {EPSILON: EPSILON_NAMES[0]}


def _frames(lattice: Lattice, frame_seconds: float | None) -> Any:
    if lattice._times is None or not (times := link_times(lattice)):
        return lattice._links.frames
    starts, ends = (np.round(x / (frame_seconds or FRAME_SECONDS)) for x in times)
    counts = (ends - starts).clip(0, 2**31)
    check_limit("file_bytes", 4 * int(counts.sum()), "The lattice's frames would take {} bytes", "Check its times")
    return [FRAME_OF_HTK * int(count) for count in counts]


def _text(rows: list[Any]) -> str:
    lines = [""]
    for source, target, word, (graph, acoustic), frames in rows:
        weight = f"{graph!r},{acoustic!r},"
        weight += "_".join(map(str, np.frombuffer(frames, "<i4").tolist()))
        lines.append(f"{source}\t{weight}" if target == END else f"{source}\t{target}\t{word}\t{weight}")
    return "\n".join([*lines, "\n"])


def _binary(rows: list[Any], num_states: int) -> bytes:
    def weight(costs: list[float], frames: bytes) -> bytes:
        return struct.pack("<ffi", *costs, len(frames) // 4) + frames

    num_states *= bool(rows)
    parts = [MAGIC, *(struct.pack("<i", len(name)) + name for name in (b"vector", b"compactlattice44"))]
    parts.append(struct.pack("<iiQqqq", 2, 0, _EXPANDED_AND_MUTABLE, 0 if rows else -1, num_states, 0))
    by_state = {state: list(own) for state, own in itertools.groupby(rows, lambda row: row[0])}
    for state in range(num_states):
        own = by_state.get(state, [])
        final = own.pop()[3:] if own and own[-1][1] == END else ([np.inf] * 2, b"")
        parts += [weight(*final), struct.pack("<q", len(own))]
        for _, target, word, costs, frames in own:
            parts += [struct.pack("<ii", word, word), weight(costs, frames), struct.pack("<i", target)]
    return b"".join(parts)


def slf_file(lattice: Lattice) -> bytes:
    """Encodes a lattice with words on links, natural logs, one end node, and its scales in the header."""
    lattice = _one_start(lattice)
    links, times, last = lattice._links, link_times(lattice), lattice._num_states
    if any(word in ("", "!NULL", *EPSILON_NAMES) for word in lattice._symbols):
        raise JfailError("A word is empty, !NULL or <eps>, and would be read back as no word. Rename it.")
    targets, node_times = np.where(links.targets == END, last, links.targets), np.zeros(last + 1)
    if times:
        node_times[links.sources] = times[0]
        np.maximum.at(node_times, targets, times[1])
    links, node_times, last = _as_htk_needs(links._replace(targets=targets), node_times)
    targets = links.targets
    names = {ACOUSTIC: "a", LANGUAGE: "l"}
    header = {"acscale": lattice.acoustic_scale, "lmscale": lattice.lm_scale, "wdpenalty": lattice.word_penalty}
    for column, name, scale_name, scale in (
        (NGRAM, "n", "ngscale", lattice._ngram_scale),
        (PRONUNCIATION, "r", "prscale", lattice.pronunciation_scale),
        (OTHER, "x1", "x1scale", 1.0),
    ):
        if len(where(links.scores[:, column] != 0)):
            names[column], header[scale_name] = name, scale
    lines = ["VERSION=1.0", f"UTTERANCE={_escaped(lattice.key)}", *(f"{name}={x!r}" for name, x in header.items())]
    lines += ["start=0", f"end={last}", f"N={last + 1}\tL={len(targets)}"]
    lines += [f"I={node}" + f"\tt={round(time, 6)!r}" * bool(times) for node, time in enumerate(node_times.tolist())]
    words = {label: _escaped(lattice._symbols[label]) for label in set(links.labels.tolist()) - {EPSILON}}
    for at, (source, target, label, scores) in enumerate(
        zip(*(x.tolist() for x in (links.sources, targets, links.labels, links.scores)))
    ):
        listed = "".join(f"\t{name}={scores[column]!r}" for column, name in names.items())
        lines.append(f"J={at}\tS={source}\tE={target}\tW={words.get(label, '!NULL')}{listed}")
    return "\n".join([*lines, ""]).encode(errors="backslashreplace")


def _as_htk_needs(links: Links, times: Floats) -> tuple[Links, Floats, int]:
    """Takes links that end at the last node. Returns the links, the nodes' times and the end, which is last again.

    HTK wants one node that no link enters and one that none leaves, so links on no path are dropped. It keeps one word
    for each node, so where several enter one, each gets a node of its own, with a silent link from there.
    """
    last = len(times) - 1
    on_path = reached_from(links.sources, links.targets, 0, last + 1) & reached_from(
        links.targets, links.sources, last, last + 1
    )
    links = links.take(on_path[links.sources] & on_path[links.targets])
    pairs, pair_of_link = np.unique(np.stack([links.targets, links.labels], axis=1), axis=0, return_inverse=True)
    is_shared = np.bincount(pairs[:, 0], minlength=last + 1)[pairs[:, 0]] > 1
    is_moved = is_shared & (pairs[:, 1] != EPSILON)
    entered = np.where(is_moved, last + np.cumsum(is_moved), pairs[:, 0])
    links = links._replace(targets=entered[pair_of_link.ravel()]).joined(
        Links.silent(entered[is_moved], pairs[is_moved, 0])
    )

    # A new node goes just before the one that it leads to, which keeps the order of the others.
    stands_for = np.append(np.arange(last + 1), pairs[is_moved, 0])
    nodes = np.unique(np.concatenate([[0, last], links.sources, links.targets]))
    nodes = nodes[np.lexsort((nodes <= last, stands_for[nodes]))]
    number = np.zeros(len(stands_for), np.int32)
    number[nodes] = np.arange(len(nodes))
    return (
        links._replace(sources=number[links.sources], targets=number[links.targets]),
        times[stands_for[nodes]],
        len(nodes) - 1,
    )


def _escaped(text: object) -> str:
    return _NOT_BARE.sub(lambda found: "".join(f"\\{byte:03o}" for byte in found[0].encode()), str(text))
