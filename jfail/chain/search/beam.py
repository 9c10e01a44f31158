"""The k best and the sampled paths of a chain: a backward scan, then a beam that its values guide exactly."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.logs import subtract_max
from jfail._base.values import concatenate, gather, varying_like
from jfail.chain._circuit import with_constants
from jfail.chain._inputs import ChainInputs, gather_per_sequence
from jfail.chain._position import Position
from jfail.chain.reference import BackwardValues, backward_values, by_circuit
from jfail.chain.search.hypotheses import Beam, Move, Surroundings, first_beam, read_or_skip, read_position
from jfail.paths import fold_in, trace_back
from jfail.semirings import Log, MaxPlus


class Paths(NamedTuple):
    """Some paths of each sequence. One that does not exist has the labels -1, and the score -inf or NaN.

    Attributes:
        labels: [paths, *batch, length].
        scores: [paths, *batch] log scores, which are differentiable.
    """

    labels: jax.Array
    scores: jax.Array

    def best_first(self) -> Paths:
        """Sorts the paths by their scores, whose rounding may rank near ties unlike the search."""
        order = jnp.argsort(-self.scores, axis=0, stable=True)
        return Paths(jnp.take_along_axis(self.labels, order[..., None], 0), jnp.take_along_axis(self.scores, order, 0))


def search(position: Position, inputs: ChainInputs, count: int, key: jax.Array | None) -> Paths:
    """Finds the `count` best paths, or with a key draws so many samples.

    It costs one backward pass, and for each path and position the arcs that its state can take.
    """
    semiring, length = MaxPlus if key is None else Log, inputs.mask.shape[0]
    inputs, offsets = inputs.centred()
    initial, final = gather((inputs.initial, inputs.final), position.targets)

    # The backward values only guide the choices. A path's score is the sum of its own weights.
    guide = lax.stop_gradient(inputs).with_continuations(position, semiring)
    backward = backward_values(semiring, guide, position.labels, by_circuit(position.circuit, semiring))
    totals = guide.initial + backward.first

    beam, parents = first_beam(totals, count, fold_in(key, 0))
    stands_in = gather_per_sequence(guide.initial, beam.continuation) > -jnp.inf  # Only those have an initial weight.
    first_gains = jnp.where(stands_in, beam.score + gather_per_sequence(initial, beam.continuation), -jnp.inf)
    beam = beam._replace(score=subtract_max(lax.stop_gradient(first_gains), -1)[0])
    history = [Move(parents[None], jnp.full_like(parents, -1)[None], first_gains[None])]

    beam, moves = _read_all_positions(position, inputs, backward, beam, key)
    history.append(jax.tree.map(lambda x: lax.collapse(x, 0, 2), moves))

    last_gains: jax.Array | int = 0
    if position.has_epsilons:  # They may follow the last position too. There, no label can be read.
        no_scores = jnp.full_like(inputs.scores, -jnp.inf, shape=inputs.scores.shape[1:])
        edges = with_constants(Log, inputs.weights[0])
        end = Surroundings(edges, no_scores, jnp.zeros_like(guide.final), values_before=guide.final, final=final)
        history.append(read_position(position, beam, end, fold_in(key, 1))[1])
    else:
        last_gains = gather_per_sequence(final, beam.continuation)

    all_moves = concatenate(history)
    labels, gains = trace_back(all_moves.parents, (all_moves.labels, all_moves.gains))
    total = gains.sum(axis=0) + offsets.sum(axis=0)[..., None] + last_gains
    total = jnp.where(jnp.isnan(totals).any(axis=0)[..., None], jnp.nan, jnp.where(total > -jnp.inf, total, -jnp.inf))

    # Of each position's rounds, at most one has read a label.
    num_rounds = position.moves.most_epsilons + 1
    labels = lax.slice_in_dim(labels, 1, 1 + length * num_rounds).reshape(moves.labels.shape).max(axis=1)
    return Paths(jnp.where((total > -jnp.inf)[None], labels, -1).swapaxes(0, -1), jnp.moveaxis(total, -1, 0))


class _AtPosition(NamedTuple):
    """The inputs of one step. `weights` is None if all positions share them."""

    weights: jax.Array | None
    scores: jax.Array
    values_after: jax.Array
    subtracted: jax.Array
    is_present: jax.Array
    number: jax.Array


def _read_all_positions(
    position: Position, inputs: ChainInputs, backward: BackwardValues, beam: Beam, key: jax.Array | None
) -> tuple[Beam, Move]:
    """Returns the beam after the last position, and its [length, rounds, *batch, beam] moves."""
    by_position = inputs.has_weights_by_position
    shared_edges = None if by_position else with_constants(Log, inputs.weights[0])

    def step(carry: tuple[Beam, jax.Array | None], at: _AtPosition) -> tuple[tuple[Beam, jax.Array | None], Move]:
        beam, values_before = carry
        edges = with_constants(Log, at.weights) if shared_edges is None else shared_edges
        here = Surroundings(edges, at.scores, at.values_after - at.subtracted[None], values_before)
        beam, moves = read_or_skip(position, beam, here, at.is_present, fold_in(key, at.number + 2))
        return (beam, at.values_after if position.has_epsilons else None), moves

    assert backward.shifts is not None
    weights, numbers = inputs.weights if by_position else None, jnp.arange(inputs.mask.shape[0])
    positions = _AtPosition(weights, inputs.scores, backward.values_after, backward.shifts, inputs.mask, numbers)
    start = varying_like((beam, backward.first if position.has_epsilons else None), inputs)
    (beam, _), moves = lax.scan(step, start, positions)
    return beam, moves
