"""The weights of the steps that a walk took, and of every step that a state could take."""

from __future__ import annotations

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfail._base.errors import JfailError
from jfail._base.values import (
    Value,
    constant,
    fold_rows,
    gather,
    is_traced,
    nan_with_gradient_unless,
    select,
    varying_like,
)
from jfail.automaton import nonzero_rows
from jfail.scorer._tables import SHALLOW, Tables
from jfail.scorer._walk import SPOILED, Steps, skips, step, walk
from jfail.weights import Weights


def _ones(weights: Weights, index: jax.Array) -> Value:
    return constant(weights.semiring.one, gather(weights.final, jnp.zeros_like(index)))


def _failure_products(tables: Tables, weights: Weights, states: jax.Array, hops: jax.Array) -> Value:
    """⊗ of the first `hops` failure weights down from each state."""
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


def _arc_weights(tables: Tables, weights: Weights, places: jax.Array) -> Value:
    zero = constant(weights.semiring.zero, _ones(weights, places))
    if not tables.sizes.arcs:
        return zero
    return select(places == tables.nowhere, zero, gather(weights.arcs, gather(tables.arcs, places)))


def step_weights(tables: Tables, weights: Weights, steps: Steps, ids: jax.Array) -> Value:
    """The weight of each id: one for padding, and the final weight at the end of a sentence."""
    times, states, ends = weights.semiring.times, tables.acting(steps.states), ids == tables.num_labels
    taken = times(_failure_products(tables, weights, states, steps.hops), _arc_weights(tables, weights, steps.places))
    final = gather(weights.final, states)
    if tables.marks.end >= 0:
        marked = times(taken, gather(weights.final, gather(tables.targets, steps.places)))
        final = select(steps.places == tables.nowhere, final, marked)
    result = select(skips(tables, steps.states, ids), _ones(weights, ids), select(ends, final, taken))
    return nan_with_gradient_unless((steps.states != SPOILED) | (ids < 0), result)


def ending_weights(tables: Tables, weights: Weights, states: jax.Array) -> Value:
    """The weight of ending a sentence in each of these states, which are in range."""
    if tables.marks.end < 0:
        return gather(weights.final, tables.acting(states))
    ids = jnp.full_like(states, tables.num_labels)
    return step_weights(tables, weights, step(tables, states, ids)[1], ids)


def opening_weight(tables: Tables, weights: Weights) -> Value:
    """The weight of a sentence before its first word."""
    initial = gather(weights.initial, tables.start)
    if tables.marks.begin < 0:
        return initial
    return weights.semiring.times(initial, gather(weights.arcs, tables.marks.begin))


def has_one_start(tables: Tables, weights: Weights) -> jax.Array:
    """Whether every other state's initial weight is still zero. Extremes are far faster to find than a count."""
    flags = [jnp.bool_(True)]
    for x, zero in zip(jax.tree.leaves(weights.initial), jax.tree.leaves(weights.semiring.zero)):
        for part in (x[: tables.start], x[tables.start + 1 :]):
            extremes = [part.max(axis=0), part.min(axis=0)] if len(part) else []
            flags += [(extreme == np.asarray(zero, x.dtype)).all() for extreme in extremes]
    return functools.reduce(jnp.logical_and, flags)


def require_one_start(tables: Tables, weights: Weights) -> None:
    """`has_one_start` as an error, unless the weights are traced."""
    if not is_traced(weights.initial) and (nonzero_rows(weights.semiring, weights.initial) != tables.start).any():
        raise JfailError(
            f"Only state {tables.start} may have an initial weight, as in the model that this was built from. "
            "Keep the others at zero, as `weights.shifted` does, or use `jfail.intersect`."
        )


def sentence_columns(tables: Tables, weights: Weights, ids: jax.Array) -> tuple[Value, Value]:
    """[*batch] values before the first word, and [length + 1, *batch] values of the words and the end."""
    ids = jnp.moveaxis(ids, -1, 0)
    ids = jnp.concatenate([ids, jnp.full_like(ids, tables.num_labels, shape=(1, *ids.shape[1:]))])
    scores = step_weights(tables, weights, walk(tables, jnp.full_like(ids[0], tables.start), ids)[1], ids)
    opening = nan_with_gradient_unless(has_one_start(tables, weights), opening_weight(tables, weights))
    return jax.tree.map(lambda x, y: jnp.broadcast_to(x, y.shape[1:]), opening, scores), scores


def sentence_weights(tables: Tables, weights: Weights, ids: jax.Array) -> Value:
    """[*batch] values of [*batch, length] ids, each with its end."""
    semiring, (opening, scores) = weights.semiring, sentence_columns(tables, weights, ids)
    if semiring.times is operator.add:  # XLA vectorises the gathers under a reduction, and not under a fold's padding.
        totals = opening + scores.sum(axis=0)
    else:
        product = fold_rows(lambda parts: functools.reduce(semiring.times, parts), semiring.one, scores)
        totals = semiring.times(opening, product)
    # On logarithms, an impossible sentence has no gradient.
    return jax.tree.map(
        lambda x, zero: jnp.where(x == zero, zero, x) if np.isinf(zero).all() else x, totals, semiring.zero
    )


def next_weights(tables: Tables, weights: Weights, states: jax.Array) -> Value:
    """[states, labels + 1] values for a flat array of states: the root's row, overridden at each depth in turn."""
    semiring, count = weights.semiring, tables.num_labels
    ids = jnp.full_like(states, count)
    steps = step(tables, states, ids)[1]
    ends, states = step_weights(tables, weights, steps, ids), tables.acting(steps.states)
    depths = gather(tables.depths, states)

    def fall_back(states: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return gather(tables.fallbacks, states), states

    chain = lax.scan(fall_back, states, length=tables.deepest + 1, unroll=SHALLOW + 1)[1]
    hops = (depths[None] - jnp.arange(tables.deepest + 1, dtype=jnp.int32)[:, None]).clip(-1)
    sources = jnp.take_along_axis(chain, hops.clip(0), axis=0)
    paid = _failure_products(tables, weights, jnp.broadcast_to(states, hops.shape), hops.clip(0))

    def times(paid: Value, arcs: Value) -> Value:
        return semiring.times(jax.tree.map(lambda x: x[:, None], paid), arcs)

    def override(row: Value, level: Any, width: int) -> tuple[Value, None]:
        source, hops, paid = level
        places = gather(tables.bounds, source)[:, None] + jnp.arange(width, dtype=jnp.int32)[None]
        exists = (places < gather(tables.bounds, source + 1)[:, None]) & (hops >= 0)[:, None]
        if tables.root_row is not None:
            exists &= (gather(tables.depths, source) > 0)[:, None]
        places = jnp.where(exists, places, tables.nowhere)
        labels, own = jnp.where(exists, gather(tables.labels, places), count + 1), _arc_weights(tables, weights, places)
        put = jax.vmap(lambda row, labels, new: row.at[labels].set(new, mode="drop", unique_indices=True))
        return jax.tree.map(lambda x, y: put(x, labels, y), row, times(paid, own)), None

    root = jnp.full(count, tables.nowhere, jnp.int32) if tables.root_row is None else tables.root_row
    row = times(gather(paid, 0), jax.tree.map(lambda x: x[None], _arc_weights(tables, weights, root)))
    row = jax.tree.map(lambda x, y: jnp.concatenate([x, y[:, None]], axis=1), row, ends)
    if tables.deepest > SHALLOW:
        start = varying_like(row, states)
        row = lax.scan(functools.partial(override, width=tables.widths[0]), start, (sources, hops, paid))[0]
    else:
        for depth, width in enumerate(tables.widths):
            row = override(row, gather((sources, hops, paid), depth), width)[0] if width else row
    return nan_with_gradient_unless(steps.states != SPOILED, row)
