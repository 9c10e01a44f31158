"""The weights of the steps that a walk took, and of every step that a state could take."""

from __future__ import annotations

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfail._base.errors import JfailError
from jfail._base.values import (
    Array,
    Value,
    constant,
    fold_rows,
    gather,
    is_traced,
    nan_with_gradient_unless,
    rows,
    select,
    varying_like,
)
from jfail.automaton import nonzero_rows
from jfail.scorer._tables import SHALLOW, Tables
from jfail.scorer._walk import INVALID, Steps, is_skipped, step, walk
from jfail.weights import Weights, nan_as_zero


def _ones(weights: Weights, index: Array) -> Value:
    """Makes the semiring's one in the shape of `index`."""
    return constant(weights.semiring.one, gather(weights.final, jnp.zeros_like(index)))


def failure_products(tables: Tables, weights: Weights, states: jax.Array, hops: jax.Array) -> Value:
    """Takes the ⊗ of the first `hops` failure weights down from each state."""
    times, result = weights.semiring.times, _ones(weights, states)
    if tables.deepest <= SHALLOW:
        for hop in range(tables.deepest):
            result = select(
                hop < hops, times(result, gather(weights.failures, gather(tables.failures, states))), result
            )
            states = gather(tables.fallbacks, states)
        return result
    products, jump = gather(weights.failures, tables.failures), tables.fallbacks
    products = select(tables.depths > 0, products, constant(weights.semiring.one, products))
    for bit in range(tables.deepest.bit_length()):  # Products of 1, 2, 4 ... in a row, for every state.
        taken = (hops >> bit) & 1 == 1
        result = select(taken, times(result, gather(products, states)), result)
        states = jnp.where(taken, gather(jump, states), states)
        products, jump = times(products, gather(products, jump)), gather(jump, jump)
    return result


def _arc_weights(tables: Tables, weights: Weights, places: Array) -> Value:
    zero = constant(weights.semiring.zero, _ones(weights, places))
    if not tables.sizes.arcs:
        return zero
    return select(places == tables.nowhere, zero, gather(weights.arcs, gather(tables.arcs, places)))


def step_weights(tables: Tables, weights: Weights, steps: Steps, ids: jax.Array) -> Value:
    """Returns the weight of each id: one for padding, and the final weight at the end of a sentence."""
    times, states = weights.semiring.times, tables.reading_from(steps.states)
    taken = times(failure_products(tables, weights, states, steps.hops), _arc_weights(tables, weights, steps.places))
    final = gather(weights.final, states)
    if tables.marks.end >= 0:  # Then a sentence ends by taking the arc on </s>.
        marked = times(taken, gather(weights.final, gather(tables.targets, steps.places)))
        final = select(steps.places == tables.nowhere, final, marked)
    result = select(
        is_skipped(tables, steps.states, ids), _ones(weights, ids), select(ids == tables.num_labels, final, taken)
    )
    return nan_with_gradient_unless((steps.states != INVALID) | (ids < 0), result)


def ending_weights(tables: Tables, weights: Weights, states: Array) -> Value:
    """Returns the weight of ending a sentence in each of these states, which are in range."""
    states = jnp.asarray(states)
    if tables.marks.end < 0:
        return gather(weights.final, tables.reading_from(states))
    ids = jnp.full_like(states, tables.num_labels)
    return step_weights(tables, weights, step(tables, states, ids)[1], ids)


def opening_weight(tables: Tables, weights: Weights) -> Value:
    """Returns the weight of a sentence before its first word."""
    initial = gather(weights.initial, tables.start)
    if tables.marks.begin < 0:
        return initial
    return weights.semiring.times(initial, gather(weights.arcs, tables.marks.begin))


def has_one_start(tables: Tables, weights: Weights) -> jax.Array:
    """Says whether every other state's initial weight is still zero. Extremes are far faster to find than a count."""
    flags = [jnp.bool_(True)]
    for x, zero in zip(
        jax.tree.leaves(nan_as_zero(weights.semiring, weights.initial)), jax.tree.leaves(weights.semiring.zero)
    ):
        for part in (x[: tables.start], x[tables.start + 1 :]):
            extremes = [part.max(axis=0), part.min(axis=0)] if len(part) else []
            flags += [(extreme == np.asarray(zero, x.dtype)).all() for extreme in extremes]
    return functools.reduce(jnp.logical_and, flags)


def require_one_start(tables: Tables, weights: Weights) -> None:
    """Raises an error unless `has_one_start`. Traced weights cannot be checked."""
    if is_traced(weights.initial):
        return
    starts = nonzero_rows(weights.semiring, weights.initial)
    if (
        starts[nonzero_rows(weights.semiring, nan_as_zero(weights.semiring, rows(weights.initial, starts)))]
        != tables.start
    ).any():
        raise JfailError(
            f"Only state {tables.start} may have an initial weight, as in the model that this was built from. "
            "Keep the others at zero, as `weights.shifted` does, or use `jfail.intersect`."
        )


def weights_by_position(tables: Tables, weights: Weights, ids: jax.Array) -> tuple[Value, Value]:
    """Returns [*batch] values before the first word, and [length + 1, *batch] values of the words and the end."""
    ids = jnp.moveaxis(ids, -1, 0)
    ids = jnp.concatenate([ids, jnp.full_like(ids, tables.num_labels, shape=(1, *ids.shape[1:]))])
    _, steps = walk(tables, jnp.full_like(ids[0], tables.start), ids)
    scores = step_weights(tables, weights, steps, ids)
    opening = nan_with_gradient_unless(has_one_start(tables, weights), opening_weight(tables, weights))
    return jax.tree.map(lambda x, y: jnp.broadcast_to(x, y.shape[1:]), opening, scores), scores


def sentence_weights(tables: Tables, weights: Weights, ids: jax.Array) -> Value:
    """Returns [*batch] values of [*batch, length] ids, each with its end."""
    semiring = weights.semiring
    opening, scores = weights_by_position(tables, weights, ids)
    if semiring.times is operator.add:  # XLA vectorises the gathers under a reduction, and not under a fold's padding.
        totals = opening + scores.sum(axis=0)
    else:
        product = fold_rows(lambda parts: functools.reduce(semiring.times, parts), semiring.one, scores)
        totals = semiring.times(opening, product)
    # On logarithms, an impossible sentence has no gradient.
    return jax.tree.map(
        lambda x, zero: jnp.where(x == zero, zero, x) if np.isinf(zero).all() else x, totals, semiring.zero
    )


class _Level(NamedTuple):
    """For each state, its fallback at one depth of the failure tree.

    Attributes:
        sources: that fallback.
        hops: the failure arcs down to it, or -1 if the state is itself nearer the root.
        failure_weights: their ⊗.
    """

    sources: jax.Array
    hops: jax.Array
    failure_weights: Value


def next_weights(tables: Tables, weights: Weights, states: jax.Array) -> Value:
    """Returns [states, labels + 1] values for a flat array of states: of each next word, and of the end.

    It starts from the root's arcs. Those of each deeper fallback, and last of the state itself, then override them.
    """
    end_ids = jnp.full_like(states, tables.num_labels)
    _, steps = step(tables, states, end_ids)
    levels = _levels(tables, weights, tables.reading_from(steps.states))

    root_row = jnp.full(tables.num_labels, tables.nowhere, jnp.int32) if tables.root_row is None else tables.root_row
    at_root = jax.tree.map(lambda x: x[None], _arc_weights(tables, weights, root_row))
    values = _after_failures(weights, gather(levels, 0), at_root)
    endings = step_weights(tables, weights, steps, end_ids)
    values = jax.tree.map(lambda x, y: jnp.concatenate([x, y[:, None]], axis=1), values, endings)

    override = functools.partial(_overridden, tables, weights)
    if tables.deepest > SHALLOW:
        values, _ = lax.scan(
            lambda x, level: (override(x, level, tables.widths[0]), None), varying_like(values, states), levels
        )
    else:
        for depth, width in enumerate(tables.widths):
            values = override(values, gather(levels, depth), width) if width else values
    return nan_with_gradient_unless(steps.states != INVALID, values)


def _levels(tables: Tables, weights: Weights, states: jax.Array) -> _Level:
    """Returns [depths, states] fields, from the root on."""

    def fall_back(states: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return gather(tables.fallbacks, states), states

    _, after_each_hop = lax.scan(fall_back, states, length=tables.deepest + 1, unroll=SHALLOW + 1)
    hops = (gather(tables.depths, states)[None] - jnp.arange(tables.deepest + 1, dtype=jnp.int32)[:, None]).clip(-1)
    failure_weights = failure_products(tables, weights, jnp.broadcast_to(states, hops.shape), hops.clip(0))
    return _Level(jnp.take_along_axis(after_each_hop, hops.clip(0), axis=0), hops, failure_weights)


def _overridden(tables: Tables, weights: Weights, values: Value, level: _Level, width: int) -> Value:
    """Writes the arcs of one level's states, which have at most `width` each, into the [states, labels + 1] rows."""
    places = gather(tables.bounds, level.sources)[:, None] + jnp.arange(width, dtype=jnp.int32)[None]
    exists = (places < gather(tables.bounds, level.sources + 1)[:, None]) & (level.hops >= 0)[:, None]
    if tables.root_row is not None:
        exists &= (gather(tables.depths, level.sources) > 0)[:, None]
    places = jnp.where(exists, places, tables.nowhere)
    columns = jnp.where(exists, gather(tables.labels, places), tables.num_labels + 1)  # The rest are dropped.
    new = _after_failures(weights, level, _arc_weights(tables, weights, places))
    write = jax.vmap(lambda row, columns, new: row.at[columns].set(new, mode="drop", unique_indices=True))
    return jax.tree.map(lambda x, y: write(x, columns, y), values, new)


def _after_failures(weights: Weights, level: _Level, arcs: Value) -> Value:
    return weights.semiring.times(jax.tree.map(lambda x: x[:, None], level.failure_weights), arcs)
