"""Failure expansion (paper, algorithm 2)."""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import chain_sums, offsets, sort_order
from jfail._base.values import concatenate, filled, rows
from jfail.automaton import EPSILON, Automaton, require_automaton, starts_of, with_starts
from jfail.scheduling._circuits.memo import inherited_arcs
from jfail.scheduling._trees import ArcGroups


def expand(fsa: Automaton) -> Automaton:
    """The automaton without failure arcs that gives every string the same weight. It may be cyclic.

    The original arcs come first, in their order, and then the inherited ones. The weights may be traced. Time and
    memory are O(|Ē|); `jfail.stats` gives that size beforehand.

    Raises:
        LimitError: before allocating anything, if there would be more arcs than the limit `expansion`.
    """
    groups, weights = ArcGroups.of(require_automaton(fsa)), fsa.weights
    pairs = inherited_arcs(groups)
    # Each round of copies takes the weights of the round before through one more failure arc.
    distance = chain_sums(pairs.below, pairs.below >= 0)
    order, bounds = sort_order(distance), offsets(np.bincount(distance, minlength=1))
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order)) - bounds[distance[order]]
    place[distance == 0] = pairs.origin[distance == 0]
    parts = [weights.arcs]
    for chosen in np.split(order, bounds[1:-1])[1:]:
        backoff = rows(weights.failures, groups.forest.arc[pairs.state[chosen]])
        parts.append(fsa.semiring.times(backoff, rows(parts[-1], place[pairs.below[chosen]])))
    copies = order[bounds[1] :]
    expanded = Automaton.from_arrays(
        np.append(fsa.sources, pairs.state[copies]),
        np.append(fsa.labels, fsa.labels[pairs.origin[copies]]),
        np.append(fsa.targets, fsa.targets[pairs.origin[copies]]),
        concatenate(parts),
        initial=weights.initial,
        final=weights.final,
        semiring=fsa.semiring,
        symbols=fsa.symbols,
    )
    return with_starts(expanded, starts_of(fsa))


def without_epsilons(fsa: Automaton) -> Automaton:
    """The same paths and weights, with a new label for epsilon, so that any cycle reads something.

    Each state that falls back gets an arc of weight zero on it, since an epsilon is not inherited.
    """
    used, labels = np.unique(np.append(fsa.labels, EPSILON), return_inverse=True)
    blocking = fsa.failure_sources if (fsa.labels == EPSILON).any() else fsa.failure_sources[:0]
    weights = fsa.weights
    return Automaton.from_arrays(
        np.append(fsa.sources, blocking),
        np.append(labels[:-1], np.zeros_like(blocking)),
        np.append(fsa.targets, blocking),
        concatenate([weights.arcs, filled(fsa.semiring.zero, len(blocking), weights.arcs)]),
        failures=(fsa.failure_sources, fsa.fallbacks, weights.failures),
        initial=weights.initial,
        final=weights.final,
        semiring=fsa.semiring,
        symbols=range(len(used)),
    )
