"""A lattice's total and best path under the new model, and what else can be asked of it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np

from jfail._base.arrays import Floats, Ints, where
from jfail._base.errors import JfailError, warn
from jfail._files.lattices.lattice import Lattice
from jfail._files.lattices.times import doubt_of_times, link_times
from jfail.automaton import ANY, EPSILON, Automaton
from jfail.backward import marginals, pathsum
from jfail.lattices._vocabulary import Vocabulary
from jfail.ngrams._words import SENTENCE_MARKS
from jfail.paths._queries import best_path
from jfail.products._intersect import intersect
from jfail.products._products import Products, intersect_batch
from jfail.products._strings import best_strings, word_shares
from jfail.scheduling._api import schedule
from jfail.weights import Weights

BATCH_SIZE = 16


class Prepared(NamedTuple):
    """A lattice without its old scores; its automaton, whose fillers are epsilons; their labels; its unknown words."""

    lattice: Lattice
    fsa: Automaton
    fillers: list[int]
    unknown: list[Hashable]


class TimedWord(NamedTuple):
    """A word of the best path, with its start and its duration in seconds.

    Its confidence is the greatest probability, at any instant while it lasts, that this word is being spoken.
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
    _walked: Automaton = dataclasses.field(repr=False)  # The automaton whose arcs the next two speak of.
    _arcs: Ints = dataclasses.field(repr=False)
    _shares: Callable[[], Floats] = dataclasses.field(repr=False)
    _model: Automaton = dataclasses.field(repr=False)
    _vocabulary: Vocabulary = dataclasses.field(repr=False)
    _with_new_scores: Callable[[Prepared], Lattice] = dataclasses.field(repr=False)

    def nbest(self, n: int) -> list[tuple[float, list[Hashable]]]:
        """Up to `n` distinct word sequences, best first, each after the score of its best path."""
        with jax.enable_x64():
            return best_strings(intersect(self._prepared.fsa, self._model, unknown=self._vocabulary.stand_in), n)

    def posteriors(self) -> dict[Hashable, float]:
        """Each word's expected count, greatest first. It can pass 1."""
        counts = word_shares(self._walked, self._shares())
        return {word: count for word, count in counts.items() if word not in self._vocabulary.marks}

    def timed_words(self) -> list[TimedWord]:
        """The best path's words without fillers or sentence marks, as a CTM lists them. Warns of doubtful times."""
        lattice, shares = self._prepared.lattice, self._shares()
        if not len(self._arcs):
            return []
        if (times := link_times(lattice)) is None or self._walked is not self._prepared.fsa:
            raise JfailError("the lattice has no times. Give Kaldi lattices, or HTK ones with t= on every node.")
        if doubt := doubt_of_times(lattice):
            warn(f"{self.key}: the times cannot be trusted, since {doubt}.")
        spoken, (starts, ends), result = lattice._links.spoken[: len(shares)], times, []
        for arc in self._arcs[~np.isin(spoken[self._arcs], [EPSILON, *self._prepared.fillers])].tolist():
            if (word := lattice._symbols[spoken[arc]]) not in SENTENCE_MARKS:
                rivals, first, last = where(spoken == spoken[arc]), float(starts[arc]), float(ends[arc])
                confidence = _confidence(starts[rivals], ends[rivals], shares[rivals], first, last)
                result.append(TimedWord(word, round(first, 6), round(max(last - first, 0.0), 6), confidence))
        return result

    def lattice(self) -> Lattice:
        """The lattice with the new model's exact scores, under the settings that were used, for `write`.

        Its states are split by what the model remembers. Acoustic scores and times are kept.
        """
        return self._with_new_scores(self._prepared)


def _confidence(starts: Floats, ends: Floats, shares: Floats, first: float, last: float) -> float:
    """The links of one word cannot overlap on a path, so their shares at an instant add up to a probability."""
    if last <= first:
        return min(float(shares[(np.minimum(starts, ends) <= first) & (first <= np.maximum(starts, ends))].sum()), 1.0)
    instants = np.unique(starts[(starts < last) & (ends > first)].clip(first))
    return min(max(float(shares[(starts <= instant) & (instant < ends)].sum()) for instant in instants), 1.0)


def rescored(
    group: list[Prepared], model: Automaton, vocabulary: Vocabulary, with_new_scores: Callable[[Prepared], Lattice]
) -> list[Rescored]:
    """The results under a model that is already scaled."""

    def result(
        own: Prepared, walked: Automaton, total: float, best: float, arcs: Ints, shares: Callable[[], Floats]
    ) -> Rescored:
        words = [word for word in walked.spell(arcs) if word not in vocabulary.marks]
        rest = own, walked, arcs[arcs >= 0], shares, model, vocabulary, with_new_scores
        return Rescored(own.lattice.key, float(total), float(best), words, own.unknown, *rest)

    def by_product(own: Prepared) -> Rescored:
        planned = schedule(product := intersect(own.fsa, model, unknown=vocabulary.stand_in))
        path, shares = best_path(planned, product.weights), np.asarray(marginals(planned, product.weights).arcs)
        total = float(pathsum(planned, product.weights))
        return result(own, product, total, float(path.weight), np.asarray(path.arcs), lambda: shares)

    if any(ANY in own.fsa.symbols for own in group):  # A batch knows only the lattices' arcs, not the words in blanks.
        return [*map(by_product, group)]
    nothing = Automaton.from_arcs([], initial={0: 0.0}, final={})  # So that a short batch needs no new compilation.
    lattices = [own.fsa for own in group] + [nothing] * (BATCH_SIZE - len(group)) * (len(group) > 1)
    products = intersect_batch(lattices, model, unknown=vocabulary.stand_in)
    totals, paths = jax.device_get((products.pathsum(model.weights), products.best_path(model.weights)))

    @functools.cache
    def all_shares() -> Floats:
        with jax.enable_x64():
            return np.asarray(_arc_shares(products, model.weights))

    def shares(at: int) -> Floats:
        return all_shares()[at, : lattices[at].num_arcs]

    return [
        result(own, own.fsa, totals[at], paths.weight[at], paths.arcs[at], functools.partial(shares, at))
        for at, own in enumerate(group)
    ]


@jax.jit
def _arc_shares(products: Products, weights: Weights) -> jax.Array:
    return jax.grad(lambda ours: products.pathsum(weights, ours).sum())(products.lattice_weights).arcs
