"""How often each n-gram occurs on the paths of some automata, on average.

The marginals give each arc's probability from its state, and with those a path is a Markov chain. So an n-gram that
ends at some state is extended by the arcs from there.
"""

from __future__ import annotations

import collections
import itertools
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array

from jfail._base.arrays import Floats, Ints, arange, distinct, pair_keys
from jfail._base.checks import require_count
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail.automaton import ANY, Automaton, require_automaton
from jfail.backward import marginals
from jfail.expansion import expand
from jfail.ngrams._histories import Scores
from jfail.ngrams._words import BEGIN, END, SENTENCE_MARKS
from jfail.scheduling import schedule
from jfail.semirings import Log
from jfail.weights import Weights

_AUTOMATA_AT_ONCE = 256


class _Arcs(NamedTuple):
    """Arcs with their marginals. The word -1 is none."""

    sources: Ints
    words: Ints
    targets: Ints
    marginals: Floats


def expected_counts(automata: Automaton | Iterable[Automaton], order: int) -> dict[tuple[Hashable, ...], float]:
    """Counts the n-grams of up to `order` words on the paths of lattices, or of any acyclic automata.

    Each automaton is one sentence between `<s>` and `</s>`, whose paths count by their share of its total weight.
    Epsilons and its own sentence marks are no words. Failure arcs are expanded, within the limit `expansion`.

    Examples:
        >>> arcs = [(0, "a", 1, np.log(3)), (0, "b", 1, 0.0)]
        >>> counts = expected_counts([Automaton.from_arcs(arcs, initial={0: 0}, final={1: 0})], order=2)
        >>> round(counts["<s>", "a"], 4), round(counts["</s>",], 4)
        (0.75, 1.0)
    """
    check_limit("ngram_order", require_count("order", order), "The n-grams would have {} words")
    if not isinstance(automata, Automaton | Iterable):
        raise JfailError(f"`automata` is a {type(automata).__name__}. Give a list of automata, such as lattices.")
    remaining = enumerate([automata] if isinstance(automata, Automaton) else automata)
    counts = collections.defaultdict[tuple[Hashable, ...], float](float)
    while block := [*itertools.islice(remaining, _AUTOMATA_AT_ONCE)]:
        numbers, parts, num_states = {BEGIN: 0, END: 1}, [], 2
        for at, fsa in block:
            parts.append(_arcs_of(require_automaton(fsa), at, numbers, num_states))
            num_states += fsa.num_states
        for ngram, count in _ngrams(_Arcs(*map(np.concatenate, zip(*parts))), num_states, list(numbers), order):
            counts[ngram] += count
    return dict(counts)


def _arcs_of(fsa: Automaton, at: int, numbers: dict[Any, int], first: int) -> _Arcs:
    """Numbers the states from `first`, and adds arcs on the marks from state 0 and to state 1."""
    fsa = expand(fsa) if fsa.num_failures else fsa
    with jax.enable_x64():
        arcs, failures, initial, final = (x.astype(float) for x in Scores.of(fsa))
        found = jax.device_get(marginals(schedule(fsa), Weights(arcs, failures, initial, final, Log)))
    if not found.initial.sum() > 0:
        raise JfailError(f"Automaton {at} has no accepting path, or a weight that is NaN. Leave it out.")
    labels, ranks = np.unique(fsa.labels, return_inverse=True)
    names = [None if label < 0 else fsa.symbols[label] for label in labels.tolist()]
    if any(name is ANY for name in names):
        raise JfailError(f"Automaton {at} has a blank, which is no word. Intersect it with a model first.")
    words = [-1 if name is None or name in SENTENCE_MARKS else numbers.setdefault(name, len(numbers)) for name in names]
    states = first + arange(fsa.num_states)
    zeros, ones = np.zeros_like(states), np.ones_like(states)
    every = _Arcs(
        np.concatenate([first + fsa.sources, zeros, states]),
        np.concatenate([np.array(words, np.int32)[ranks], zeros, ones]),
        np.concatenate([first + fsa.targets, states, ones]),
        np.concatenate([found.arcs, found.initial, found.final]),
    )
    return _Arcs(*(column[every.marginals > 0] for column in every))


def _ngrams(arcs: _Arcs, num_states: int, names: list[Any], order: int) -> Iterable[tuple[tuple[Hashable, ...], float]]:
    shares = arcs.marginals / np.bincount(arcs.sources, arcs.marginals)[arcs.sources]
    is_word = arcs.words >= 0
    skip = csr_array((shares[~is_word], (arcs.sources[~is_word], arcs.targets[~is_word])), (num_states, num_states))
    sources, words, targets, counts = (column[is_word] for column in arcs)
    leave = csr_array((shares[is_word], (sources, arange(len(sources)))), (num_states, len(sources)))

    # Each entry is an n-gram's prefix, the arc that reads its last word, and how often that happens.
    ngrams: list[tuple[Hashable, ...]] = [()]
    prefixes, last = np.zeros_like(sources), arange(len(sources))
    for length in range(1, order + 1):
        first, rank = distinct(pair_keys(prefixes, words[last], len(names)))
        ngrams = [(*ngrams[x], names[y]) for x, y in zip(prefixes[first].tolist(), words[last[first]].tolist())]
        yield from zip(ngrams, np.bincount(rank, counts).tolist())
        if length == order:
            return
        ending = skipped = csr_array((counts, (rank, targets[last])), (len(ngrams), num_states))
        while (skipped := skipped @ skip).nnz:
            ending = ending + skipped
        size = int(np.diff(leave.indptr)[ending.indices].sum())
        check_limit("expansion", size, f"The {length + 1}-grams occur in {{}} places", "Lower `order`, or prune first")
        if not size:
            return
        longer = (ending @ leave).tocoo()
        (prefixes, last), counts = longer.coords, longer.data
