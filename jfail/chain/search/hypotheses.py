"""Moves a beam of hypotheses along a chain, guided by backward values: to the best paths, or with a key to samples.

A hypothesis is the start of a path. The beam's arrays have the shape [*batch, beam], and its options one more axis.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.logs import subtract_max
from jfail._base.values import Index, gather, select
from jfail.chain._inputs import gather_per_sequence
from jfail.chain._position import Position
from jfail.chain.search.options import options_of
from jfail.paths import choose, fold_in

_EPSILON, _STAY = -1, -2  # In place of a label.


class Beam(NamedTuple):
    """The hypotheses.

    Attributes:
        continuation: where each has got to.
        score: its log score so far, less the best one's.
        has_read: whether it has read the current position.
    """

    continuation: jax.Array
    score: jax.Array
    has_read: jax.Array


class Move(NamedTuple):
    """For each hypothesis after a move: the one that it extends, the label that it read or -1, and what it gained."""

    parents: jax.Array
    labels: jax.Array
    gains: jax.Array


class Surroundings(NamedTuple):
    """What lies at one position, as logarithms.

    Attributes:
        edges: [edges + 2, *batch or 1s] the weights, then zero and one.
        scores: [labels, *batch].
        values_after: [continuations, *batch] the backward values after the position.
        values_before: those before it, which only epsilons need.
        final: after the last position, the final weights, which a hypothesis gains by stopping.
    """

    edges: jax.Array
    scores: jax.Array
    values_after: jax.Array
    values_before: jax.Array | None = None
    final: jax.Array | None = None


def first_beam(totals: jax.Array, size: int, key: jax.Array | None) -> tuple[Beam, jax.Array]:
    """Chooses where paths start, by the [continuations, *batch] log value of all paths from each.

    Also returns the parents. The scores are 0, or -inf for a hypothesis that does not exist.
    """
    options = jnp.moveaxis(totals, 0, -1)
    # The k best paths all extend one empty hypothesis. Each sample has its own.
    is_parent = jnp.expand_dims(jnp.arange(size) < (1 if key is None else size), range(options.ndim - 1))
    exists = is_parent & (options.max(axis=-1, keepdims=True) > -jnp.inf)
    scores = jnp.where(exists, 0, -jnp.inf).astype(totals.dtype)
    parents, starts = choose(scores, jnp.broadcast_to(options[..., None, :], (*exists.shape, len(totals))), key)
    return Beam(starts, jnp.take_along_axis(scores, parents, axis=-1), has_read=exists), parents


def read_position(position: Position, beam: Beam, here: Surroundings, key: jax.Array | None) -> tuple[Beam, Move]:
    """Moves the beam past one position. The moves are [rounds, ...]: one for each possible epsilon, and one more."""

    def one_round(beam: Beam, index: Index) -> tuple[Beam, Move]:
        return _move(position, beam, here, fold_in(key, index))

    num_rounds = position.moves.most_epsilons + 1
    start = beam._replace(has_read=jnp.zeros_like(beam.has_read))
    return lax.scan(one_round, start, jnp.arange(num_rounds), unroll=num_rounds == 1)


def read_or_skip(
    position: Position, beam: Beam, here: Surroundings, is_present: jax.Array, key: jax.Array | None
) -> tuple[Beam, Move]:
    """Does `read_position` for the sequences where the position is present. In the others the beam stays as it is."""
    moved, moves = read_position(position, beam, here, key)
    themselves = lax.broadcasted_iota(jnp.int32, moves.parents.shape, moves.parents.ndim - 1)
    no_moves = Move(themselves, jnp.full_like(themselves, -1), jnp.zeros_like(moves.gains))
    return select(is_present, moved, beam), select(is_present[None], moves, no_moves)


class _Candidates(NamedTuple):
    """The ways to extend each hypothesis. `futures` is the backward value of what follows each."""

    continuations: jax.Array
    labels: jax.Array
    gains: jax.Array
    futures: jax.Array


def _move(position: Position, beam: Beam, here: Surroundings, key: jax.Array | None) -> tuple[Beam, Move]:
    """Extends by one arc each hypothesis that has not read the position, and keeps the best or draws one for each."""
    options = options_of(position.moves, gather(position.targets, beam.continuation), here.edges, here.scores)
    targets = gather(position.moves.continuations, options.arcs)
    candidates = _Candidates(targets, options.labels, options.gains, gather_per_sequence(here.values_after, targets))
    if position.moves.most_epsilons:
        candidates = _with_epsilons(candidates, beam, here)

    parents, taken = choose(beam.score, lax.stop_gradient(candidates.gains) + candidates.futures, key)

    def chosen(column: jax.Array) -> jax.Array:
        return jnp.take_along_axis(lax.collapse(column, -2), parents * column.shape[-1] + taken, axis=-1)

    labels, gains = chosen(candidates.labels), chosen(candidates.gains)
    scores, _ = subtract_max(jnp.take_along_axis(beam.score, parents, axis=-1) + lax.stop_gradient(gains), axis=-1)
    return Beam(chosen(candidates.continuations), scores, labels != _EPSILON), Move(parents, labels.clip(-1), gains)


def _with_epsilons(candidates: _Candidates, beam: Beam, here: Surroundings) -> _Candidates:
    """Gives epsilons their futures, and adds a candidate to stay: for one that has read the position, or to stop."""
    assert here.values_before is not None
    after_epsilon = gather_per_sequence(here.values_before, candidates.continuations)
    moving = candidates._replace(
        gains=jnp.where(beam.has_read[..., None], -jnp.inf, candidates.gains),
        futures=jnp.where(candidates.labels < 0, after_epsilon, candidates.futures),
    )
    gain_by_stopping = -jnp.inf if here.final is None else gather_per_sequence(here.final, beam.continuation)
    staying = _Candidates(
        continuations=beam.continuation,
        labels=jnp.full_like(beam.continuation, _STAY),
        gains=jnp.where(beam.has_read, 0, gain_by_stopping).astype(candidates.gains.dtype),
        futures=gather_per_sequence(here.values_after, beam.continuation),
    )
    return jax.tree.map(lambda many, one: jnp.concatenate([many, one[..., None]], axis=-1), moving, staying)
