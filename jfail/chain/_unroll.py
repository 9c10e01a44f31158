"""Writes a chain out as an acyclic automaton, with one copy of the states for each position."""

from __future__ import annotations

import jax
import numpy as np

from jfail._base.arrays import Ints, arange, where
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._base.values import Value, concatenate, filled, rows, rows_or
from jfail.automaton import EPSILON, Automaton, host_weights, require_automaton, starts_of, with_starts
from jfail.chain._labelled import label_scores


def unroll(fsa: Automaton, scores: Value) -> Automaton:
    """Builds the acyclic automaton whose pathsum is the chain's on [length, len(fsa.symbols)] scores.

    It keeps the failure arcs. State `t * fsa.num_states + q` is state q before position t. The scores and the weights
    may be traced.
    """
    weights, semiring = host_weights(require_automaton(fsa)), fsa.semiring
    num_states, num_labels = fsa.num_states, len(fsa.symbols)
    scores, shape = label_scores(weights, scores, num_labels)
    if len(shape) != 1:
        raise JfailError(f"`scores` holds a batch of the shape {shape[:-1]}. Unroll one sequence, or use jax.vmap.")
    (length,) = shape
    check_limit("states", num_states * (length + 1), "The unrolled automaton has {} states", "Use jfail.Chain")
    check_limit("arcs", fsa.num_arcs * (length + 1), "The unrolled automaton has up to {} arcs", "Use jfail.Chain")

    arcs, arc_times = _at_every_position(fsa.num_arcs, length)
    epsilons = where(fsa.labels == EPSILON)  # These may follow the last position too.
    arcs = np.append(arcs, epsilons)
    arc_times = np.append(arc_times, np.full_like(epsilons, length))
    failures, failure_times = _at_every_position(fsa.num_failures, length)

    labels = fsa.labels[arcs]
    reads_position = labels != EPSILON
    flat_scores = jax.tree.map(lambda x: x.reshape(length * num_labels, *x.shape[2:]), scores)
    score_rows = np.where(reads_position, arc_times.astype(np.int64) * num_labels + labels, -1)
    zeros = filled(semiring.zero, length * num_states, weights.final)
    unrolled = Automaton.from_arrays(
        arc_times * num_states + fsa.sources[arcs],
        labels,
        (arc_times + reads_position) * num_states + fsa.targets[arcs],
        semiring.times(rows(weights.arcs, arcs), rows_or(flat_scores, score_rows, semiring.one)),
        failures=(
            failure_times * num_states + fsa.failure_sources[failures],
            failure_times * num_states + fsa.fallbacks[failures],
            rows(weights.failures, failures),
        ),
        initial=concatenate([weights.initial, zeros]),
        final=concatenate([zeros, weights.final]),
        semiring=semiring,
        symbols=fsa.symbols,
    )
    return with_starts(unrolled, starts_of(fsa))


def _at_every_position(count: int, length: int) -> tuple[Ints, Ints]:
    """Repeats `count` items once for each position, and returns the item and the position of each copy."""
    return np.tile(arange(count), length), np.repeat(arange(length), count)
