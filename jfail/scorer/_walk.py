"""Which arcs a batch of sentences takes. It needs no weights, so it is never differentiated.

Besides the labels, an id may be negative for padding, `num_labels` for the end of a sentence, after which the next one
starts, or LACKING. Any other leads to the state INVALID for the rest of the sentence.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.limits import MAX_INDEX
from jfail._base.values import gather, read_row, varying_like, write_rows
from jfail._scans.fusion import as_one_kernel
from jfail._scans.loop import Inputs, Loop
from jfail._scans.tangents import Arrays
from jfail._scans.targets import Target, at_most
from jfail.scorer._tables import SHALLOW, Tables, bucket_of

LACKING = MAX_INDEX - 1
"""The id of a word that no arc reads."""
INVALID = -1
"""The state after an id or a state that is out of range. Its scores are NaN."""

# Up to this many sentences, a single kernel on one core beats dispatching to several.
_MOST_IN_ONE_KERNEL = 4096


class Steps(NamedTuple):
    """For each id: the state before it, how many failure arcs it takes, and the place of its arc."""

    states: jax.Array
    hops: jax.Array
    places: jax.Array


class _Found(NamedTuple):
    """How far the search for each label has come down the fallbacks.

    Attributes:
        hops: the failure arcs taken.
        places: that of the arc that reads the label, or `Tables.nowhere`.
        states: the state that has that arc, or else the last one tried.
    """

    hops: jax.Array
    places: jax.Array
    states: jax.Array


def _own_arc(tables: Tables, states: jax.Array, labels: jax.Array, width: int) -> jax.Array:
    """Finds the place of each state's own arc on a label, for states with at most `width` arcs.

    It hashes the label to a bucket, and searches that by bisection in a fixed number of steps.
    """
    first, end = gather(tables.bounds, states), gather(tables.bounds, states + 1)
    bucket = first + bucket_of(labels, end - first)
    low, end = gather(tables.buckets, bucket), jnp.minimum(gather(tables.buckets, bucket + 1), end)
    most_in_bucket = min(width, max(tables.fullest, 1))
    for bit in reversed(range((most_in_bucket - 1).bit_length())):
        probe = jnp.minimum(low + (1 << bit), end)
        low = jnp.where((gather(tables.labels, probe) <= labels) & (probe < end), probe, low)
    return jnp.where((low < end) & (gather(tables.labels, low) == labels), low, tables.nowhere)


def _find_arc(tables: Tables, states: jax.Array, labels: jax.Array) -> _Found:
    """Falls back from each state until one has an arc on its label."""
    depths = gather(tables.depths, states)

    def try_state(found: _Found, is_active: jax.Array, width: int) -> _Found:
        places = found.places
        if width:
            places = jnp.where(is_active, _own_arc(tables, found.states, labels, width), places)
        falls_back = is_active & (places == tables.nowhere)
        states = jnp.where(falls_back, gather(tables.fallbacks, found.states), found.states)
        return _Found(found.hops + falls_back, places, states)

    def is_above_root(found: _Found) -> jax.Array:
        return (found.places == tables.nowhere) & (found.hops < depths)

    found = varying_like(_Found(jnp.zeros_like(states), jnp.full_like(states, tables.nowhere), states), labels)
    if tables.deepest > SHALLOW:
        found = lax.while_loop(
            lambda x: is_above_root(x).any(), lambda x: try_state(x, is_above_root(x), tables.widths[0]), found
        )
    else:
        for depth in range(tables.deepest, 0, -1):
            found = try_state(found, (found.places == tables.nowhere) & (depths >= depth), tables.widths[depth])

    if tables.root_row is None:
        at_root = _own_arc(tables, found.states, labels, max(tables.widths[0], 1))
    else:
        is_label = (labels >= 0) & (labels < tables.num_labels)
        at_root = jnp.where(is_label, gather(tables.root_row, jnp.where(is_label, labels, 0)), tables.nowhere)
    return found._replace(places=jnp.where(found.places == tables.nowhere, at_root, found.places))


def is_skipped(tables: Tables, states: jax.Array, ids: jax.Array) -> jax.Array:
    """Flags padding, and a sentence's own `<s>`, whose weight is counted whether it is there or not."""
    if tables.begin_label < 0:
        return ids < 0
    return (ids < 0) | ((ids == tables.begin_label) & (states == tables.start))


def step(tables: Tables, states: jax.Array, ids: jax.Array) -> tuple[jax.Array, Steps]:
    """Reads one id in each state. Returns the states after it, and how they got there."""
    ends_sentence = ids == tables.num_labels
    is_valid = (states >= 0) & (states < tables.sizes.states) & ((ids <= tables.num_labels) | (ids == LACKING))
    states = jnp.where(is_valid, states, INVALID)
    found = _find_arc(tables, tables.reading_from(states), jnp.where(ends_sentence, tables.marks.end, ids))

    after = jnp.where(found.places == tables.nowhere, found.states, gather(tables.targets, found.places))
    after = jnp.where(is_skipped(tables, states, ids), tables.opened, after)
    after = jnp.where((ids < 0) | (states == INVALID), states, after)
    return jnp.where(ends_sentence, tables.start, after), Steps(states, found.hops, found.places)


def walk(tables: Tables, states: jax.Array, ids: jax.Array) -> tuple[jax.Array, Steps]:
    """Reads [length, *batch] ids from [*batch] states. Returns the states at the end, and the steps."""
    indices, structure = jax.tree.flatten(tables)
    last, *steps = _loop(structure)(Inputs(indices, [], [states[None], ids]))
    return last[0], Steps(*steps)


@functools.lru_cache(maxsize=64)
def _loop(structure: Any) -> Loop:
    """Makes the walk a `Loop`, so that `vmap` only adds to its batch, and a CPU can run it as one kernel."""

    def run(inputs: Inputs[jax.Array], target: Target) -> Arrays:
        tables = structure.unflatten(inputs.indices)
        states, ids = inputs.data
        start = varying_like(states[0], ids)
        if target.fused and at_most(states.size, _MOST_IN_ONE_KERNEL) and tables.deepest <= SHALLOW and ids.size:
            last, steps = _walk_in_one_kernel(tables, start, ids)
        else:
            last, steps = lax.scan(functools.partial(step, tables), start, ids)
        return [last[None], *steps]

    def outline(inputs: Inputs[jax.Array]) -> Arrays:
        states, ids = inputs.data
        return varying_like([states, ids, ids, ids], inputs.data)

    return Loop("walk", run, outline)


def _walk_in_one_kernel(tables: Tables, start: jax.Array, ids: jax.Array) -> tuple[jax.Array, Steps]:
    """Stops after the batch's last id. The steps from there on stay 0, which is valid, and padding reads nothing."""
    length = jnp.where(ids >= 0, lax.broadcasted_iota(jnp.int32, ids.shape, 0) + 1, 0).max()

    def advance(position: jax.Array, carry: tuple[jax.Array, Steps]) -> tuple[jax.Array, Steps]:
        states, steps = carry
        states, taken = step(tables, states, read_row(ids, position))
        return states, write_rows(steps, position, Steps(*(x[None] for x in taken)))

    zeros = jnp.zeros_like(ids)
    return as_one_kernel(
        lambda carry, n: lax.fori_loop(0, n, advance, carry), (start, Steps(zeros, zeros, zeros)), length
    )
