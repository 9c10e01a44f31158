"""Questions about strings and words, where `paths` asks about paths. They run on the host, outside `jit`."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Flags, Floats
from jfail._base.checks import require_count
from jfail._base.errors import JfailError
from jfail.automaton import ANY, EPSILON, Automaton, require_automaton
from jfail.backward import marginals, pathsum
from jfail.ngrams import SENTENCE_MARKS
from jfail.paths import best_path, search_strings
from jfail.products._intersect import intersect, lattice_arcs, sentence
from jfail.products._matching import ModelIndex
from jfail.scheduling import schedule
from jfail.semirings import Log
from jfail.weights import log_weights


class Filled(NamedTuple):
    """A sentence summed over every filling of its blanks.

    Attributes:
        total: the natural log of that sum.
        best: that of the best filling.
        words: the sentence with that filling.
        blanks: for each blank's index in the sentence, its likeliest words with their probabilities.
        unknown: the sentence's words that the model lacks.
    """

    total: float
    best: float
    words: list[Hashable]
    blanks: dict[int, dict[Hashable, float]]
    unknown: list[Hashable]


def best_strings(fsa: Automaton, n: int) -> list[tuple[float, list[Hashable]]]:
    """Finds up to `n` distinct strings of an acyclic automaton, best first, each after the log score of its best path.

    Needs weights that can be ranked. Costs one pathsum, and an A* search over prefixes.

    Examples:
        >>> arcs = [(0, "a", 1, -1.0), (0, "a", 1, -2.0), (0, "b", 1, -3.0)]
        >>> best_strings(Automaton.from_arcs(arcs, initial={0: 0.0}, final={1: 0.0}), 5)
        [(-1.0, ['a']), (-3.0, ['b'])]
    """
    fsa = _in_logs(fsa)
    return search_strings(fsa, schedule(fsa), require_count("n", n))


def fill_blanks(
    words: Iterable[Hashable], model: Automaton, *, blank: Hashable = "_", top: int | None = 5, unknown: Hashable = True
) -> Filled:
    """Sums a sentence's score under a model over all the words that can stand in its blanks.

    `top` is how many words to list for each blank, or None for all. `unknown` is as in `intersect`.
    """
    if top is not None and not (isinstance(top, numbers.Integral) and top >= 0):
        raise JfailError(f"`top` is {top!r}. Give how many words to list for each blank, or None for all.")
    text, model = sentence(words, blank=blank), _in_logs(model)
    product = intersect(text, model, unknown=unknown)
    planned, known = schedule(product), ModelIndex.of(model).words
    path, given = best_path(planned, product.weights), [text.symbols[x] if x >= 0 else None for x in text.labels]
    positions = [at for at, word in enumerate(given) if word is ANY]
    posteriors = np.asarray(marginals(planned, product.weights).arcs) if positions else np.zeros(0)
    return Filled(
        float(pathsum(planned, product.weights)),
        float(path.weight),
        product.spell(path.arcs),
        {at: word_posteriors(product, posteriors, lattice_arcs(product) == at, top) for at in positions},
        [x for x in given if x not in (ANY, None, *SENTENCE_MARKS) and known.number(x) is None],
    )


def word_posteriors(
    fsa: Automaton, posteriors: Floats, chosen: Flags | bool = True, count: int | None = None
) -> dict[Hashable, float]:
    """Sums the posteriors of the chosen arcs by word, and returns the `count` largest, largest first."""
    chosen = chosen & (fsa.labels != EPSILON)
    totals = np.bincount(fsa.labels[chosen], posteriors[chosen])
    order = np.argsort(-totals, kind="stable")[:count]
    return {fsa.symbols[label]: float(totals[label]) for label in order.tolist() if totals[label] > 0}


def _in_logs(fsa: Automaton) -> Automaton:
    return fsa if require_automaton(fsa).semiring.sums_logs else fsa.with_weights(log_weights(fsa.weights, Log))
