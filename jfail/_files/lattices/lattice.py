"""A speech lattice before its scores are scaled and added up."""

from __future__ import annotations

import dataclasses
import itertools
import os
import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jfail._base.arrays import Flags, Floats, Ints, find, where
from jfail._base.errors import JfailError, warn
from jfail._files.io.source import LARGEST_SCORE
from jfail.automaton import EPSILON, Automaton, nonzero_rows
from jfail.ngrams import has_old_scores, with_old_scores
from jfail.weights import fields

END = -1
"""The target of a link that ends a path. It stands for its source's final weight."""
ACOUSTIC, LANGUAGE, NGRAM, PRONUNCIATION, OTHER = range(5)


class Scores(NamedTuple):
    """Natural logs. `ngram` is SRILM's second score for a language model, and `other` is already scaled."""

    acoustic: float = 0.0
    language: float = 0.0
    ngram: float = 0.0
    pronunciation: float = 0.0
    other: float = 0.0


class Link(NamedTuple):
    source: int
    word: Hashable  # None is epsilon.
    target: int
    scores: Scores
    frames: bytes = b""  # Kaldi's transition ids, one int32 for each frame.


class Links(NamedTuple):
    """A column for each field of `Link`, with those that end a path last.

    Attributes:
        scores: [links, 5].
        spoken: the label that is heard while the link lasts. Sphinx puts it on the link before.
    """

    sources: Ints
    labels: Ints
    targets: Ints
    scores: Floats
    frames: np.ndarray
    spoken: Ints

    def take(self, index: Ints | Flags) -> Links:
        return Links(*(column[index] for column in self))

    def joined(self, other: Links) -> Links:
        both = Links(*map(np.concatenate, zip(self, other)))
        return both.take(np.argsort(both.targets == END, kind="stable"))

    @classmethod
    def silent(cls, sources: ArrayLike, targets: ArrayLike, acoustic: ArrayLike = 0.0) -> Links:
        """Epsilons that last no frame."""
        sources, targets = np.broadcast_arrays(*(np.array(x, np.int32, ndmin=1) for x in (sources, targets)))
        labels, scores = np.full(len(sources), EPSILON, np.int32), np.zeros((len(sources), len(Scores._fields)))
        scores[:, ACOUSTIC] = acoustic
        return cls(sources, labels, targets, scores, np.full(len(sources), b"", object), labels)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Lattice:
    """One utterance's lattice, with its acoustic and language scores kept apart, and its times.

    Attributes:
        key: the utterance's name.
        acoustic_scale: the file's own, or else 1.
        lm_scale: likewise.
        word_penalty: what the file adds to the log score of each word, or else 0.
        pronunciation_scale: the file's own, or else 1.
    """

    key: str
    _kind: str  # "slf"; "kaldi", whose language scores hold more than a model's; or "fst", with one score.
    _links: Links
    _symbols: Sequence[Hashable]
    _starts: Ints
    _num_states: int
    _times: Any = None  # Each state's, in seconds, unless the links' frames tell.
    _frame_seconds: float | None = None
    _failures: tuple[Any, Any, Any] = ((), (), ())
    _penalty_doubt: str = ""
    _ngram_doubt: str = ""
    _ngram_scale: float = 1.0
    _has_old_scores: bool = False  # Whether a language model is known to be mixed into its one score.
    acoustic_scale: float = 1.0
    lm_scale: float = 1.0
    word_penalty: float = 0.0
    pronunciation_scale: float = 1.0

    def automaton(
        self,
        *,
        acoustic_scale: float | None = None,
        lm_scale: float | None = None,
        word_penalty: float | None = None,
        pronunciation_scale: float | None = None,
    ) -> Automaton:
        """Makes a `Log` automaton, under the lattice's own settings where none is given. Arcs keep the links' order.

        Give `lm_scale=0` to leave out its language scores, if a model that it is intersected with is to replace them.
        """
        fsa = weighed(with_settings(self, acoustic_scale, lm_scale, word_penalty, pronunciation_scale))
        old = (self._links.scores[:, [LANGUAGE, NGRAM]] != 0) & (np.array([self.lm_scale, self._ngram_scale]) != 0)
        return with_old_scores(fsa) if (lm_scale is None and old.any()) or self._has_old_scores else fsa

    def __repr__(self) -> str:
        return f"Lattice({self.key!r}, {self._num_states:,} states, {np.sum(self._links.targets != END):,} links)"


def weighed(lattice: Lattice) -> Automaton:
    """Makes the lattice's automaton, with each link's scores scaled and added up by the lattice's own settings."""
    links, is_arc = lattice._links, lattice._links.targets != END
    if lattice._ngram_doubt and lattice._ngram_scale and links.scores[:, NGRAM].any():
        if links.scores[:, LANGUAGE].any():  # Two language scores, of which HTK takes one.
            raise JfailError(lattice._ngram_doubt)
        warn(f"{lattice.key}: {lattice._ngram_doubt}")
    scales = lattice.acoustic_scale, lattice.lm_scale, lattice._ngram_scale, lattice.pronunciation_scale, 1.0
    total = sum(map(scaled, links.scores.T, scales), lattice.word_penalty * (links.labels != EPSILON))
    failures = np.asarray(lattice._failures[2], float)
    if lattice._kind == "fst":  # Its -inf is no score, but the lack of an arc.
        total[links.scores[:, ACOUSTIC] == -np.inf] = -np.inf
    return Automaton.from_arrays(
        *(column[is_arc] for column in (links.sources, links.labels, links.targets, total)),
        failures=(
            *lattice._failures[:2],
            np.where(failures == -np.inf, failures, scaled(failures, lattice.acoustic_scale)),
        ),
        initial=dict.fromkeys(lattice._starts.tolist(), 0.0),
        final=dict(zip(links.sources[~is_arc].tolist(), total[~is_arc])),
        symbols=lattice._symbols,
        num_states=lattice._num_states,
    )


def with_settings(lattice: Lattice, *given: float | None) -> Lattice:
    """Returns the lattice with these of `Lattice.automaton`'s arguments as its own."""
    names = "acoustic_scale", "lm_scale", "word_penalty", "pronunciation_scale"
    changes: dict[str, Any] = {name: x for name, x in zip(names, given) if x is not None}
    for name, value in changes.items():
        if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf" or not abs(value) < LARGEST_SCORE:
            raise JfailError(f"`{name}` is {value!r}. Give a finite number.")
    if lattice._penalty_doubt and "word_penalty" not in changes:
        raise JfailError(lattice._penalty_doubt)
    changes = {name: float(x) for name, x in changes.items()}
    if lattice._kind != "slf":  # Once it is rescored, that score is what a graph cost held besides a model's.
        changes["pronunciation_scale"] = changes.get("lm_scale", lattice.lm_scale)
    return dataclasses.replace(
        lattice, _penalty_doubt="", _ngram_scale=changes.get("lm_scale", lattice._ngram_scale), **changes
    )


def from_links(key: str, kind: str, links: Sequence[Link], starts: Sequence[int], **rest: Any) -> Lattice:
    """Does `from_columns` for links in any order. Of two ends at one state, the later stands."""
    links = [*(x for x in links if x.target != END), *{x.source: x for x in links if x.target == END}.values()]
    sources, words, targets, scores, frames = zip(*links) if links else [()] * len(Link._fields)
    table = np.fromiter(itertools.chain.from_iterable(scores), float).reshape(-1, len(Scores._fields))
    return from_columns(key, kind, sources, words, targets, table, frames, starts=starts, **rest)


def from_columns(
    key: str,
    kind: str,
    sources: ArrayLike,
    words: Sequence[Hashable],
    targets: ArrayLike,
    scores: Floats,
    frames: ArrayLike = b"",
    *,
    starts: ArrayLike,
    times: tuple[Ints, Floats] | None = None,
    **rest: Any,
) -> Lattice:
    """Closes up the file's state numbers, keeping their order. `times` has some sorted states, and the time of each."""
    given = [np.array(x, np.int64) for x in ([END], starts, sources, targets)]
    states, numbers = np.unique(np.concatenate(given), return_inverse=True)
    _, starts, sources, targets = np.split(numbers.astype(np.int32) + END, np.cumsum([*map(len, given[:-1])]))
    symbols = tuple(word for word in dict.fromkeys(words) if word is not None)
    label = {word: index for index, word in enumerate(symbols)} | {None: EPSILON}
    labels, own_frames = np.fromiter(map(label.__getitem__, words), np.int32), np.empty(len(words), object)
    own_frames[:] = np.array(frames, object)
    known = np.append(times[1], [np.nan])[find(times[0], states[1:])] if times else None
    known = known if known is not None and (np.abs(known) < LARGEST_SCORE).all() else None
    table = Links(sources, labels, targets, scores, own_frames, labels)
    return Lattice(key, kind, table, symbols, starts, len(states) - 1, known, **rest)


def from_automaton(key: str, fsa: Automaton) -> Lattice:
    """Makes a lattice from `Log` weights, which count as acoustic scores."""
    arcs, failures, initial, final = (np.asarray(x, float) for x in fields(fsa.weights))
    starts, ends, count = nonzero_rows(fsa.semiring, initial), where(final != -np.inf), fsa.num_states
    links = Links.silent(fsa.sources, fsa.targets, arcs)._replace(labels=fsa.labels, spoken=fsa.labels)
    if initial[starts].any():
        links, starts, count = links.joined(Links.silent(count, starts, initial[starts])), np.array([count]), count + 1
    links = links.joined(Links.silent(ends, END, final[ends]))
    return Lattice(
        key,
        "fst",
        links,
        fsa.symbols,
        starts,
        count,
        _failures=(fsa.failure_sources, fsa.fallbacks, failures),
        _has_old_scores=has_old_scores(fsa),
    )


def file_key(name: str) -> str:
    """Makes the key of a lattice that has a file to itself: the file's name without its folder and extensions."""
    return re.sub(r"(?<=.)(\.[A-Za-z]{1,5})?(\.(gz|bz2|xz))?$", "", os.path.basename(name), count=1)


def scaled(scores: Floats, scale: float) -> Floats:
    """Multiplies log scores by a scale. A scale of 0 ignores them; under any other, what was impossible stays so."""
    scores = np.asarray(scores)
    possible = scores != -np.inf
    return np.where(possible | (scale == 0), scale * np.where(possible, scores, 0), -np.inf)
