"""A lattice's total and best path under the new model, and what else can be asked of it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np

from jfail._base.arrays import Floats, Ints, where
from jfail._base.errors import JfailError
from jfail._files.lattices.lattice import Lattice
from jfail._files.lattices.times import doubt_of_times, link_times
from jfail.automaton import ANY, EPSILON, Automaton
from jfail.backward import marginals, pathsum
from jfail.lattices._vocabulary import Vocabulary
from jfail.ngrams import SENTENCE_MARKS
from jfail.paths import best_path
from jfail.products import best_strings, intersect, intersect_batch, word_posteriors
from jfail.scheduling import schedule

BATCH_SIZE = 16


class Prepared(NamedTuple):
    """A lattice that is ready for the new model.

    Attributes:
        lattice: without its old scores.
        fsa: its automaton, in which the fillers are epsilons.
        fillers: their labels.
        unknown: its words that the model lacks.
    """

    lattice: Lattice
    fsa: Automaton
    fillers: list[int]
    unknown: list[Hashable]


class TimedWord(NamedTuple):
    """A word of the best path.

    Attributes:
        word: as the lattice has it.
        start: in seconds.
        duration: in seconds.
        confidence: the greatest probability, at any instant while it lasts, that this word is being spoken.
    """

    word: Hashable
    start: float
    duration: float
    confidence: float


@dataclasses.dataclass(frozen=True, eq=False)
class Rescored:
    """One lattice under the new model.

    Attributes:
        key: the lattice's.
        total: the natural log of the sum over all paths.
        best: that of the best path; -inf if there is none.
        words: the best path's.
        unknown: the lattice's words that the model lacks.
    """

    key: str
    total: float
    best: float
    words: list[Hashable]
    unknown: list[Hashable]
    _prepared: Prepared = dataclasses.field(repr=False)
    _searched: Automaton = dataclasses.field(repr=False)  # The automaton whose arcs the next two speak of.
    _arcs: Ints = dataclasses.field(repr=False)
    _posteriors: Callable[[], Floats] = dataclasses.field(repr=False)
    _model: Automaton = dataclasses.field(repr=False)
    _vocabulary: Vocabulary = dataclasses.field(repr=False)
    _with_new_scores: Callable[[Prepared], Lattice] = dataclasses.field(repr=False)

    def nbest(self, n: int) -> list[tuple[float, list[Hashable]]]:
        """Finds up to `n` distinct word sequences, best first, each after the score of its best path."""
        with jax.enable_x64():
            return best_strings(intersect(self._prepared.fsa, self._model, unknown=self._vocabulary.stand_in), n)

    def posteriors(self) -> dict[Hashable, float]:
        """Returns each word's expected count, greatest first. It can pass 1."""
        counts = word_posteriors(self._searched, self._posteriors())
        return {word: count for word, count in counts.items() if word not in self._vocabulary.marks}

    def timed_words(self) -> list[TimedWord]:
        """Lists the best path's words without fillers or sentence marks, as a CTM does. Refuses doubtful times."""
        lattice, posteriors = self._prepared.lattice, self._posteriors()
        if not len(self._arcs):
            return []
        if (times := link_times(lattice)) is None or self._searched is not self._prepared.fsa:
            raise JfailError("the lattice has no times. Give Kaldi lattices, or HTK ones with t= on every node.")
        if doubt := doubt_of_times(lattice):
            raise JfailError(f"the times cannot be trusted, since {doubt}.")
        starts, ends = times
        spoken, result = lattice._links.spoken[: len(posteriors)], []
        for arc in self._arcs[~np.isin(spoken[self._arcs], [EPSILON, *self._prepared.fillers])].tolist():
            if (word := lattice._symbols[spoken[arc]]) not in SENTENCE_MARKS:
                rivals, first, last = where(spoken == spoken[arc]), float(starts[arc]), float(ends[arc])
                confidence = _confidence(starts[rivals], ends[rivals], posteriors[rivals], first, last)
                result.append(TimedWord(word, round(first, 6), round(max(last - first, 0.0), 6), confidence))
        return result

    def lattice(self) -> Lattice:
        """Returns the lattice with the new model's exact scores, under the settings that were used, for `write`.

        Its states are split by what the model remembers. Acoustic scores and times are kept.
        """
        return self._with_new_scores(self._prepared)


def _confidence(starts: Floats, ends: Floats, posteriors: Floats, first: float, last: float) -> float:
    """Returns the greatest probability of a word's links at any instant from `first` to `last`.

    The links of one word cannot overlap on a path, so their posteriors at an instant add up to a probability.
    """
    if last <= first:
        return min(
            float(posteriors[(np.minimum(starts, ends) <= first) & (first <= np.maximum(starts, ends))].sum()), 1.0
        )
    instants = np.unique(starts[(starts < last) & (ends > first)].clip(first))
    return min(max(float(posteriors[(starts <= instant) & (instant < ends)].sum()) for instant in instants), 1.0)


def rescored(
    batch: list[Prepared], model: Automaton, vocabulary: Vocabulary, with_new_scores: Callable[[Prepared], Lattice]
) -> list[Rescored]:
    """Computes the results under a model that is already scaled."""
    if any(ANY in prepared.fsa.symbols for prepared in batch):
        searches = [_search_product(prepared.fsa, model, vocabulary.stand_in) for prepared in batch]
    else:
        searches = _search_batch([prepared.fsa for prepared in batch], model, vocabulary.stand_in)
    return [
        Rescored(
            key=prepared.lattice.key,
            total=search.total,
            best=search.best,
            words=[word for word in search.fsa.spell(search.arcs) if word not in vocabulary.marks],
            unknown=prepared.unknown,
            _prepared=prepared,
            _searched=search.fsa,
            _arcs=search.arcs[search.arcs >= 0],
            _posteriors=search.posteriors,
            _model=model,
            _vocabulary=vocabulary,
            _with_new_scores=with_new_scores,
        )
        for prepared, search in zip(batch, searches)
    ]


class _Search(NamedTuple):
    """One lattice's total and best score, with the best path and a way to get the posteriors, as arcs of `fsa`."""

    fsa: Automaton
    total: float
    best: float
    arcs: Ints
    posteriors: Callable[[], Floats]


def _search_product(lattice: Automaton, model: Automaton, unknown: Hashable) -> _Search:
    """Searches a lattice with blanks. A batch would know only the lattice's arcs, and not the words that fill them."""
    product = intersect(lattice, model, unknown=unknown)
    planned = schedule(product)
    path, total = best_path(planned, product.weights), pathsum(planned, product.weights)
    posteriors = np.asarray(marginals(planned, product.weights).arcs)
    return _Search(product, float(total), float(path.weight), np.asarray(path.arcs), lambda: posteriors)


def _search_batch(lattices: list[Automaton], model: Automaton, unknown: Hashable) -> list[_Search]:
    num_missing = 0 if len(lattices) == 1 else BATCH_SIZE - len(lattices)  # So a short batch compiles nothing new.
    empty = Automaton.from_arcs([], initial={0: 0.0}, final={})
    products = intersect_batch(lattices + [empty] * num_missing, model, unknown=unknown)
    totals, paths = jax.device_get((products.pathsum(model.weights), products.best_path(model.weights)))

    @functools.cache
    def all_posteriors() -> Floats:
        with jax.enable_x64():
            return np.asarray(products.marginals(model.weights).arcs)

    def posteriors(at: int) -> Floats:
        return all_posteriors()[at, : lattices[at].num_arcs]

    return [
        _Search(fsa, float(totals[at]), float(paths.weight[at]), paths.arcs[at], functools.partial(posteriors, at))
        for at, fsa in enumerate(lattices)
    ]
