"""The k best and the sampled paths of a chain: a backward scan, then a beam that its values guide exactly."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.logs import subtract_peak
from jfail._base.values import Value, gather, varying_like
from jfail.chain._circuit import with_constants
from jfail.chain._model import Model, with_continuations
from jfail.chain._plain_scans import backward_values
from jfail.chain._position import Position
from jfail.chain._search.walkers import Moved, Place, Walkers, first_walkers, folded, in_own_lane, read_position
from jfail.chain._transitions import Transitions
from jfail.paths._beam import trace_back
from jfail.semirings import Log, MaxPlus


def search(position: Position, model: Model, count: int, key: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """[count, *lanes, length] labels and [count, *lanes] log scores of the best paths, or with a key of samples.

    A path that does not exist has the labels -1 and the score -inf, or NaN if the weights have one. The scores are
    differentiable. Costs one backward pass, and for each walker and position the arcs that its state can take.
    """
    semiring, length = MaxPlus if key is None else Log, model.mask.shape[0]
    initial, final = gather((model.initial, model.final), position.targets)
    scores, offsets = subtract_peak(model.masked(Log).scores, axis=1)
    fixed = with_continuations(position, semiring, lax.stop_gradient(model._replace(scores=scores)))
    backward = backward_values(Transitions.by_circuit(position), semiring, fixed, keep=True)
    shared = with_constants(Log, model.weights[0]) if model.weights.shape[0] == 1 else None

    totals = fixed.initial + backward.first
    start, parents = first_walkers(totals, count, folded(key, 0))
    # Only one continuation of each state has its initial weight.
    is_open = in_own_lane(fixed.initial, start.at) > -jnp.inf
    opening = jnp.where(is_open, start.prefix + in_own_lane(initial, start.at), -jnp.inf)
    start = start._replace(prefix=subtract_peak(lax.stop_gradient(opening), -1)[0])

    def step(carry: tuple[Walkers, jax.Array | None], current: Value) -> tuple[Value, Moved]:
        (walkers, before), (edges, scores, after, peak, present, index) = carry, current
        place = Place(with_constants(Log, edges) if shared is None else shared, scores, after - peak[None], before)
        walkers, moves = read_position(position, walkers, place, present, folded(key, index + 2))
        return (walkers, None if before is None else after), moves

    inputs = model.weights if shared is None else None, scores, backward.afters, backward.peaks, model.mask
    carry = varying_like((start, backward.first if position.has_epsilons else None), model)
    (walkers, _), moves = lax.scan(step, carry, (*inputs, jnp.arange(length)))

    history = [Moved(parents[None], jnp.full_like(parents, -1)[None], opening[None])]
    history.append(Moved(*(lax.collapse(x, 0, 2) for x in moves)))
    if position.has_epsilons:
        assert shared is not None
        nothing = jnp.full_like(scores, -jnp.inf, shape=scores.shape[1:])
        end = Place(shared, nothing, jnp.zeros_like(fixed.final), fixed.final, final)
        history.append(read_position(position, walkers, end, None, folded(key, 1))[1])
    parents, labels, gains = (jnp.concatenate(parts) for parts in zip(*history))
    labels, gains = trace_back(parents, (labels, gains))
    total = gains.sum(axis=0) + offsets.sum(axis=0)[..., None]
    total += 0 if position.has_epsilons else in_own_lane(final, walkers.at)
    total = jnp.where(jnp.isnan(totals).any(axis=0)[..., None], jnp.nan, jnp.where(total > -jnp.inf, total, -jnp.inf))
    rounds = position.moves.epsilon_run + 1
    labels = lax.slice_in_dim(labels, 1, 1 + length * rounds).reshape(moves.labels.shape).max(axis=1)
    return jnp.where((total > -jnp.inf)[None], labels, -1).swapaxes(0, -1), jnp.moveaxis(total, -1, 0)


def in_order(labels: jax.Array, scores: jax.Array) -> tuple[jax.Array, jax.Array]:
    """[count, *batch, length] labels and their scores, best first. Rounding may rank near ties unlike the search."""
    order = jnp.argsort(-scores, axis=0, stable=True)
    return jnp.take_along_axis(labels, order[..., None], axis=0), jnp.take_along_axis(scores, order, axis=0)
