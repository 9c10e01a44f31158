"""Lists the arcs that a state can take at one position, its own and those that it inherits."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import gather, varying_like
from jfail.chain._inputs import gather_per_sequence
from jfail.chain._position import ArcList, Moves


class Options(NamedTuple):
    """The arcs that some states can take, along a last axis: one for each label, and then `Moves.other_arcs`.

    Attributes:
        arcs: their indices.
        labels: their labels, which are negative for epsilons.
        gains: the log weights of the failure arcs on the way, of the arc, and of its label. -inf if there is no arc.
    """

    arcs: jax.Array
    labels: jax.Array
    gains: jax.Array


def options_of(moves: Moves, states: jax.Array, edges: jax.Array, scores: jax.Array) -> Options:
    """Lists [*batch, beam] states' options, given [edges + 2, *batch or 1s] weights and [labels, *batch] scores."""
    fallbacks, failure_weights = _fallbacks_of(moves, states, edges)
    list_arcs = functools.partial(_list_arcs, moves)
    for _ in states.shape:
        list_arcs = jax.vmap(list_arcs)
    arcs, labels, exists = list_arcs(fallbacks)

    label_scores = jnp.moveaxis(scores, 0, -1)[..., None, :]
    if num_others := labels.shape[-1] - len(scores):
        other_labels = labels[..., -num_others:]
        other_scores = jnp.where(other_labels < 0, 0, gather_per_sequence(scores, other_labels.clip(0)))
        label_scores = jnp.concatenate([jnp.broadcast_to(label_scores, (*states.shape, len(scores))), other_scores], -1)

    gains = gather_per_sequence(edges, gather(moves.edges, arcs)) + label_scores
    if moves.failure_edges is not None:
        num_failures = gather(moves.depths, states)[..., None] - gather(moves.arc_depths, arcs)
        gains += jnp.take_along_axis(failure_weights, num_failures, axis=-1, mode="clip")
    return Options(arcs, labels, jnp.where(exists, gains, -jnp.inf))


class _Reached(NamedTuple):
    """A state that failure arcs lead to, and the sum of their log weights."""

    state: jax.Array
    weight: jax.Array


def _fallbacks_of(moves: Moves, states: jax.Array, edges: jax.Array) -> _Reached:
    """Follows 0, 1, 2, ... failure arcs from each state, along a new last axis. At the root it stays."""

    def fall_back(reached: _Reached, _: None) -> tuple[_Reached, _Reached]:
        weight = reached.weight
        if moves.failure_edges is not None:
            weight += gather_per_sequence(edges, gather(moves.failure_edges, reached.state))
        return _Reached(gather(moves.fallbacks, reached.state), weight), reached

    start = varying_like(_Reached(states, jnp.zeros_like(states, edges.dtype)), (states, edges))
    _, all_reached = lax.scan(fall_back, start, length=moves.deepest + 1, unroll=8)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), all_reached)


def _list_arcs(moves: Moves, fallbacks: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns each option's arc, its label and whether it exists, for one state followed by its fallbacks."""
    depth, num_labels = gather(moves.depths, fallbacks[0]), len(moves.root_row)

    def fill_options(listed: ArcList) -> tuple[jax.Array, jax.Array]:
        """Finds each option's index in the list, and whether the state has an arc for it."""
        source = gather(fallbacks, (depth - listed.option_depths).clip(0))
        exists = (listed.option_depths <= depth) & (listed.option_ranks < gather(listed.counts, source))
        return jnp.where(exists, gather(listed.starts, source) + listed.option_ranks, len(listed.arcs) - 1), exists

    # Of the first arcs on one label, the latest in the list overrides the others.
    index, exists = fill_options(moves.first_arcs)
    labels = jnp.where(exists, gather(moves.labels, gather(moves.first_arcs.arcs, index)), num_labels)
    winners = jnp.asarray(moves.root_row).at[labels].max(index, mode="drop")
    by_label = gather(moves.first_arcs.arcs, winners.clip(0)), jnp.arange(num_labels, dtype=jnp.int32), winners >= 0
    if not len(moves.other_arcs.option_depths):
        return by_label

    # A further arc on a label counts if the first one beside it has won. An epsilon counts if it is the state's own.
    index, exists = fill_options(moves.other_arcs)
    arcs = gather(moves.other_arcs.arcs, index)
    labels = gather(moves.labels, arcs)
    is_beside_winner = gather(winners, labels.clip(0)) == gather(moves.first_of, arcs)
    exists &= jnp.where(labels < 0, moves.other_arcs.option_depths == depth, is_beside_winner)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), by_label, (arcs, labels, exists))
