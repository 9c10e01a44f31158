"""Failure expansion (paper, algorithm 2)."""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import chain_sums, offsets, sort_order
from jfail._base.values import concatenate, filled, rows
from jfail.automaton import EPSILON, Automaton, host_weights, require_automaton, starts_of, with_starts
from jfail.scheduling import count_inherited, group_arcs
from jfail.scheduling.circuits import inherited_arcs


def expand(fsa: Automaton) -> Automaton:
    """Returns the automaton without failure arcs that gives every string the same weight. It may be cyclic.

    The original arcs come first, in their order, and then the inherited ones. The weights may be traced. Time and
    memory are O(|Ē|); `jfail.stats` gives that size beforehand.

    Raises:
        LimitError: before allocating anything, if there would be more arcs than the limit `expansion`.
    """
    groups, weights = group_arcs(require_automaton(fsa)), host_weights(fsa)
    pairs = inherited_arcs(groups, count_inherited(groups))
    origin = groups.arcs[pairs.summand]
    # The pairs are taken in rounds, by how many failure arcs they have passed. Each round multiplies the weights of the
    # round before by one more failure weight. Round 0 is the original arcs.
    round_of = chain_sums(pairs.at_fallback, pairs.at_fallback >= 0)
    order, bounds = sort_order(round_of), offsets(np.bincount(round_of, minlength=1))
    place_in_round = np.empty(len(order), np.int32)
    place_in_round[order] = np.arange(len(order)) - bounds[round_of[order]]
    place_in_round[round_of == 0] = origin[round_of == 0]
    weights_by_round = [weights.arcs]
    for chosen in np.split(order, bounds[1:-1])[1:]:
        failure_weights = rows(weights.failures, groups.forest.arc[pairs.state[chosen]])
        at_fallback = rows(weights_by_round[-1], place_in_round[pairs.at_fallback[chosen]])
        weights_by_round.append(fsa.semiring.times(failure_weights, at_fallback))
    copies = order[bounds[1] :]
    expanded = Automaton.from_arrays(
        np.append(fsa.sources, pairs.state[copies]),
        np.append(fsa.labels, fsa.labels[origin[copies]]),
        np.append(fsa.targets, fsa.targets[origin[copies]]),
        concatenate(weights_by_round),
        initial=weights.initial,
        final=weights.final,
        semiring=fsa.semiring,
        symbols=fsa.symbols,
    )
    return with_starts(expanded, starts_of(fsa))


def without_epsilons(fsa: Automaton) -> Automaton:
    """Gives epsilon a label of its own, so that any cycle reads something. The paths and weights stay the same.

    Each state that falls back gets an arc of weight zero on it, since an epsilon is not inherited.
    """
    used, labels = np.unique(np.append(fsa.labels, [EPSILON]), return_inverse=True)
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
