"""When a lattice's states are reached, and its links heard."""

from __future__ import annotations

import dataclasses

import numpy as np

from jfail._base.arrays import Floats, Ints, offsets, sort_order
from jfail._files.lattices.lattice import END, Lattice, Links
from jfail.automaton import EPSILON
from jfail.ngrams import SENTENCE_MARKS

FRAME_SECONDS = 0.01
FRAME_OF_HTK = (1).to_bytes(4, "little")
"""The transition id that stands for each frame when an HTK lattice's times are written for Kaldi."""


def frame_counts(links: Links) -> Ints:
    return np.array([len(frames) // 4 for frames in links.frames], np.int64)


def link_times(lattice: Lattice) -> tuple[Floats, Floats] | None:
    """Returns when each link starts and ends, in seconds, if the lattice says."""
    links = lattice._links
    if lattice._times is not None:
        return lattice._times[links.sources], lattice._times[
            np.where(links.targets == END, links.sources, links.targets)
        ]
    if lattice._kind != "kaldi":
        return None
    first, unit = _first_frames(lattice)[links.sources].clip(0), lattice._frame_seconds or FRAME_SECONDS
    return first * unit, (first + frame_counts(links)) * unit


def _first_frames(lattice: Lattice) -> Ints:
    """Counts the frames on the first way found to each state, or gives -1."""
    links = lattice._links.take(lattice._links.targets != END)
    links, bounds = (
        links.take(sort_order(links.sources)),
        offsets(np.bincount(links.sources, minlength=lattice._num_states)).tolist(),
    )
    frames, pending = [-1] * lattice._num_states, lattice._starts.tolist()
    steps = list(zip(links.targets.tolist(), frame_counts(links).tolist()))
    for state in pending:  # The list grows as it is read.
        frames[state] = max(frames[state], 0)
        for target, count in steps[bounds[state] : bounds[state + 1]]:
            if frames[target] < 0:
                frames[target] = frames[state] + count
                pending.append(target)
    return np.array(frames, np.int64)


def doubt_of_times(lattice: Lattice) -> str | None:
    """Says why the links' times may not be their words'. Kaldi's are so only after `lattice-align-words`."""
    links, align = lattice._links, "Run `lattice-align-words` on it first"
    if lattice._kind != "kaldi":
        times = link_times(lattice)
        return "a link ends before it starts. Check its nodes" if times and (times[1] < times[0]).any() else None
    counts, first, is_arc = frame_counts(links), _first_frames(lattice), links.targets != END
    marks = [at for at, word in enumerate(lattice._symbols) if word in SENTENCE_MARKS]
    is_word = ~np.isin(links.labels, [EPSILON, *marks])
    if not counts.any():
        return "it has no transition ids. Decode again, and keep the alignments"
    if ((first[links.sources] + counts != first[links.targets]) & is_arc & (first[links.sources] >= 0)).any():
        return "two ways to one state differ in their number of frames. Check what wrote it"
    if not b"".join(links.frames).replace(FRAME_OF_HTK, b""):
        return None
    if (counts[is_word] == 0).any():
        return f"some words have no frames. {align}"
    if counts[~is_arc].any() or (counts.max() == 1 and not is_word[is_arc].all()):
        return f"some frames belong to no word or pause. {align}"
    if is_word.any() and not counts[~is_word].any():
        return f"it has no pause apart from its words, so it is probably not aligned. {align}"
    return None


def heard_on_leaving(lattice: Lattice) -> Lattice:
    """Moves each word to the links that leave its node, for lattices whose node times are the words' starts."""
    links, last = lattice._links, lattice._num_states
    word = np.full(last + 1, EPSILON, np.int32)
    word[links.targets] = links.labels
    ends = links.targets == END
    if (word[links.sources[ends]] != EPSILON).any():
        links = links._replace(targets=np.where(ends, last, links.targets)).joined(Links.silent(last, END))
        times = np.append(lattice._times, lattice._times[lattice._links.sources[ends]].max())
        lattice = dataclasses.replace(lattice, _num_states=last + 1, _times=times)
    return dataclasses.replace(lattice, _links=links._replace(spoken=word[links.sources]))
