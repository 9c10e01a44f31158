"""Splits a lattice's states by what a model remembers, so that each link has one score under the model.

Totals and best paths do not need this: `intersect_batch` keeps the failure arcs, and is far faster. But a lattice file
has no failure arcs, and Kaldi's old scores are best paths with backoff as epsilons, which no intersection can subtract.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jfail._base.arrays import Ints, arange, offsets, sort_order, where
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._files.lattices.lattice import END, LANGUAGE, Lattice
from jfail.lattices._determinised import DeterminisedModel
from jfail.products import SILENT
from jfail.scheduling import cycle_error, depths_or_cycle


def with_model(lattice: Lattice, model: DeterminisedModel, reads: Sequence[int], *, subtracting: bool) -> Lattice:
    """Returns the same paths, with the model's score added to their language scores or taken from them.

    `reads` is the model's label for each of the lattice's, or SILENT. States come out in topological order. Adding
    drops the paths that the model rules out. The lattice has no failure arcs.
    """
    links, order = lattice._links, _topological(lattice)
    by_source = sort_order(links.sources)
    bounds = offsets(np.bincount(links.sources, minlength=lattice._num_states))
    words = np.append(reads, [SILENT]).astype(int)[links.labels[by_source]]
    leaving = list(zip(by_source.tolist(), words.tolist(), links.targets[by_source].tolist()))

    opening, first_history = model.start()
    if first_history < 0 and subtracting:
        raise _ruled_out()
    starts = [] if first_history < 0 else lattice._starts.tolist()
    copies = [dict[int, int]() for _ in order]  # For each state of the lattice, the new state for each history.
    for copy, state in enumerate(starts):
        copies[state][first_history] = copy
    num_copies = len(starts)

    visited = list[tuple[int, int]]()  # Each new state, with the one that it is a copy of.
    new_links = list[tuple[int, int, int]]()  # Each with its source, the link that it is a copy of, and its target.
    scores = list[float]()
    for state in order.tolist():
        own_links = leaving[bounds[state] : bounds[state + 1]]
        for history, copy in copies[state].items():
            visited.append((copy, state))
            for link, word, target in own_links:
                if target == END:
                    score = opening + model.end(history)
                else:
                    score, next_history = (0.0, history) if word == SILENT else model.step(history, word)
                if score == -math.inf and subtracting:
                    raise _ruled_out()
                if score > -math.inf:
                    new_target = END if target == END else copies[target].setdefault(next_history, num_copies)
                    num_copies += new_target == num_copies
                    new_links.append((copy, link, new_target))
                    scores.append(score)
            check_limit("intersection", len(scores), "The lattice under the model has at least {} links", "Prune it")
        copies[state] = {}

    sources, originals, targets = np.array(new_links, np.int32).reshape(-1, 3).T
    links = links.take(originals)._replace(sources=sources, targets=targets)
    links.scores[:, LANGUAGE] += (-1 if subtracting else 1) * np.array(scores)
    return _trimmed(dataclasses.replace(lattice, _links=links, _starts=arange(len(starts))), visited)


def _ruled_out() -> JfailError:
    return JfailError(
        "the old model gives a path of the lattice no probability, so it is not the one that decoded it. Check the "
        "old model, its failure label, and the fillers."
    )


def _topological(lattice: Lattice) -> Ints:
    links = lattice._links.take(lattice._links.targets != END)
    if not lattice._num_states:
        return arange(0)
    depths, cycle = depths_or_cycle(links.sources, links.targets, lattice._num_states)
    if cycle:
        raise cycle_error(cycle)
    return sort_order(depths.max() - depths)


def _trimmed(lattice: Lattice, visited: list[tuple[int, int]]) -> Lattice:
    """Keeps the states that lead to an end, numbered in the order of their visits. Links come in that order too."""
    links, alive = lattice._links, [False] * len(visited) + [True]
    for source, target in zip(links.sources[::-1].tolist(), links.targets[::-1].tolist()):
        alive[source] = alive[source] or alive[target]
    kept, origins = np.array([pair for pair in visited if alive[pair[0]]], np.int32).reshape(-1, 2).T
    number = np.full(len(alive), END, np.int32)
    number[kept] = arange(len(kept))
    links = links.take(where(np.array(alive)[links.targets]))
    links = links._replace(sources=number[links.sources], targets=number[links.targets])
    starts = number[lattice._starts]
    return dataclasses.replace(
        lattice,
        _links=links.take(sort_order((links.targets == END).astype(np.int32))),
        _starts=starts[starts != END],
        _num_states=len(kept),
        _times=None if lattice._times is None else lattice._times[origins],
    )
