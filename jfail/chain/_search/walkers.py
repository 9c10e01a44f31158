"""Moves walkers along a chain's arcs, guided by backward values: to the best paths, or with a random key to samples.

Walkers have the shape [*lanes, walkers], and their options one more axis.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.logs import subtract_peak
from jfail._base.values import gather, select, varying_like
from jfail.chain._position import ArcList, Moves, Position
from jfail.paths._beam import choose


class Walkers(NamedTuple):
    """Each one's continuation, its log score so far beside the best one's, and whether it has read the position."""

    at: jax.Array
    prefix: jax.Array
    done: jax.Array


class Moved(NamedTuple):
    """For each walker after a move: the walker that it continues, the label that it read or -1, and its gain."""

    parents: jax.Array
    labels: jax.Array
    gains: jax.Array


class Place(NamedTuple):
    """What lies at one position, as log values.

    Attributes:
        edges: [edges + 2, *lanes or 1s] the weights, then zero and one.
        scores: [labels, *lanes].
        after: [continuations, *lanes] the backward values after the position.
        before: those before it, which only epsilons need.
        finish: after the last position, the final weights, which a walker gains by stopping.
    """

    edges: jax.Array
    scores: jax.Array
    after: jax.Array
    before: jax.Array | None = None
    finish: jax.Array | None = None


def folded(key: jax.Array | None, index: jax.Array | int) -> jax.Array | None:
    return None if key is None else jax.random.fold_in(key, index)


def first_walkers(totals: jax.Array, count: int, key: jax.Array | None) -> tuple[Walkers, jax.Array]:
    """Places walkers by the [continuations, *lanes] log value of all paths from each. Also returns their parents.

    Their prefixes are 0, or -inf where a lane has no path or a walker has no parent yet.
    """
    options = jnp.moveaxis(totals, 0, -1)
    is_parent = jnp.arange(count) < (1 if key is None else count)
    alive = (options.max(axis=-1, keepdims=True) > -jnp.inf) & jnp.expand_dims(is_parent, range(options.ndim - 1))
    prefix = jnp.where(alive, 0, -jnp.inf).astype(totals.dtype)
    parents, states = choose(prefix, jnp.broadcast_to(options[..., None, :], (*alive.shape, len(totals))), key)
    return Walkers(states, jnp.take_along_axis(prefix, parents, axis=-1), alive), parents


def read_position(
    position: Position, walkers: Walkers, place: Place, present: jax.Array | None, key: jax.Array | None
) -> tuple[Walkers, Moved]:
    """Moves the walkers past one position, in the lanes where it is `present`.

    That takes a round for each epsilon that may come first, and one for the label. The moves are [rounds, ...].
    """

    def one_round(walkers: Walkers, index: jax.Array) -> tuple[Walkers, Moved]:
        return _move(position, walkers, place, folded(key, index))

    start, rounds = walkers._replace(done=jnp.zeros_like(walkers.done)), position.moves.epsilon_run + 1
    moved, moves = lax.scan(one_round, start, jnp.arange(rounds), unroll=rounds == 1)
    if present is None:
        return moved, moves
    own = lax.broadcasted_iota(jnp.int32, moves.parents.shape, moves.parents.ndim - 1)
    stayed = Moved(own, jnp.full_like(own, -1), jnp.zeros_like(moves.gains))
    return select(present, moved, walkers), select(present[None], moves, stayed)


def _move(position: Position, walkers: Walkers, place: Place, key: jax.Array | None) -> tuple[Walkers, Moved]:
    """Takes one arc with each walker that has not yet read the position."""
    moves = position.moves
    arcs, labels, gains = _options(moves, gather(position.targets, walkers.at), place)
    targets = gather(moves.continuations, arcs)
    futures = in_own_lane(place.after, targets)
    if moves.epsilon_run:  # One more option is to stay.
        assert place.before is not None
        futures = jnp.where(labels < 0, in_own_lane(place.before, targets), futures)
        finish = -jnp.inf if place.finish is None else in_own_lane(place.finish, walkers.at)
        columns = (
            (targets, walkers.at),
            (labels, jnp.full_like(walkers.at, -2)),
            (
                jnp.where(walkers.done[..., None], -jnp.inf, gains),
                jnp.where(walkers.done, 0, finish).astype(gains.dtype),
            ),
            (futures, in_own_lane(place.after, walkers.at)),
        )
        targets, labels, gains, futures = (jnp.concatenate([x, y[..., None]], axis=-1) for x, y in columns)
    parents, taken = choose(walkers.prefix, lax.stop_gradient(gains) + futures, key)
    state, label, gain = (
        jnp.take_along_axis(lax.collapse(x, -2), parents * x.shape[-1] + taken, axis=-1)
        for x in (targets, labels, gains)
    )
    prefix = jnp.take_along_axis(walkers.prefix, parents, axis=-1) + lax.stop_gradient(gain)
    return Walkers(state, subtract_peak(prefix, axis=-1)[0], label != -1), Moved(parents, label.clip(-1), gain)


def _options(moves: Moves, states: jax.Array, place: Place) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Arcs, their labels and their gains: one option for each label, then the extras. An absent one gains -inf."""

    def fall_back(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[Any, Any]:
        state, paid = carry
        paid += 0 if moves.failures is None else in_own_lane(place.edges, gather(moves.failures, state))
        return (gather(moves.fallbacks, state), paid), carry

    start = varying_like((states, jnp.zeros_like(states, place.edges.dtype)), (states, place.edges))
    chain, paid = (jnp.moveaxis(x, 0, -1) for x in lax.scan(fall_back, start, length=moves.deepest + 1, unroll=8)[1])
    rows = functools.reduce(lambda function, _: jax.vmap(function), states.shape, functools.partial(_row, moves))
    arcs, labels, usable = rows(chain)
    scores = jnp.moveaxis(place.scores, 0, -1)[..., None, :]
    if extras := labels.shape[-1] - scores.shape[-1]:
        own = labels[..., -extras:]
        read = jnp.where(own < 0, 0, in_own_lane(place.scores, own.clip(0)))
        scores = jnp.concatenate([jnp.broadcast_to(scores, (*states.shape, scores.shape[-1])), read], axis=-1)
    gains = in_own_lane(place.edges, gather(moves.edges, arcs)) + scores
    if moves.failures is not None:
        skipped = gather(moves.depths, states)[..., None] - gather(moves.arc_depths, arcs)
        gains += jnp.take_along_axis(paid, skipped, axis=-1, mode="clip")
    return arcs, labels, jnp.where(usable, gains, -jnp.inf)


def _row(moves: Moves, chain: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For a state followed by its fallbacks: each option's arc, its label, and whether it can be taken."""
    depth, num_labels = gather(moves.depths, chain[0]), len(moves.root_row)

    def listed(arcs: ArcList) -> tuple[jax.Array, jax.Array, jax.Array]:
        source = gather(chain, (depth - arcs.depths).clip(0))
        exists = (arcs.depths <= depth) & (arcs.offsets < gather(arcs.counts, source))
        index = jnp.where(exists, gather(arcs.starts, source) + arcs.offsets, len(arcs.arcs) - 1)
        return index, gather(arcs.arcs, index), exists

    index, arcs, exists = listed(moves.firsts)
    row = (
        jnp.asarray(moves.root_row)
        .at[jnp.where(exists, gather(moves.labels, arcs), num_labels)]
        .max(index, mode="drop")
    )
    result = gather(moves.firsts.arcs, row.clip(0)), jnp.arange(num_labels, dtype=jnp.int32), row >= 0
    if not len(moves.extras.depths):
        return result
    _, arcs, exists = listed(moves.extras)
    labels = gather(moves.labels, arcs)
    inherited = gather(row, labels.clip(0)) == gather(moves.first_of, arcs)
    extras = arcs, labels, exists & jnp.where(labels < 0, moves.extras.depths == depth, inherited)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), result, extras)


def in_own_lane(values: jax.Array, index: jax.Array) -> jax.Array:
    """From [rows, *lanes or 1s] values, those at [*lanes, ...] rows."""
    if values.ndim == 1:
        return gather(values, index)
    if values.shape[1] == 1:
        return jax.vmap(in_own_lane, (None, 0))(values[:, 0], index)
    return jax.vmap(in_own_lane, (1, 0))(values, index)
