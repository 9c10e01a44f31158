"""Which arcs a batch of sentences takes. It needs no weights, so it is never differentiated.

Besides the labels, an id may be negative for padding, `num_labels` for the end of a sentence, after which the next one
starts, or LACKING. Any other leads to the state SPOILED for the rest of the sentence.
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
SPOILED = -1

# Up to this many sentences, a single kernel on one core beats dispatching to several.
_ONE_KERNEL = 4096


class Steps(NamedTuple):
    """For each id: the state before it, how many failure arcs it takes, and the place of its arc."""

    states: jax.Array
    hops: jax.Array
    places: jax.Array


def _search(tables: Tables, states: jax.Array, labels: jax.Array, width: int) -> jax.Array:
    """The place of each state's own arc on a label, by binary search, for states with at most `width` arcs."""
    low, end = gather(tables.bounds, states), gather(tables.bounds, states + 1)
    bucket, width = low + bucket_of(labels, end - low), min(width, max(tables.fullest, 1))
    low, end = gather(tables.buckets, bucket), jnp.minimum(gather(tables.buckets, bucket + 1), end)
    for bit in reversed(range((width - 1).bit_length())):
        probe = jnp.minimum(low + (1 << bit), end)
        low = jnp.where((gather(tables.labels, probe) <= labels) & (probe < end), probe, low)
    return jnp.where((low < end) & (gather(tables.labels, low) == labels), low, tables.nowhere)


def resolve(tables: Tables, states: jax.Array, labels: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The failure arcs taken, the place of the arc that reads each label, and its state, or else the root."""

    def descend(found: tuple[jax.Array, ...], active: jax.Array, width: int) -> tuple[jax.Array, ...]:
        hops, places, states = found
        places = jnp.where(active, _search(tables, states, labels, width), places) if width else places
        further = active & (places == tables.nowhere)
        return hops + further, places, jnp.where(further, gather(tables.fallbacks, states), states)

    def pending(found: tuple[jax.Array, ...]) -> jax.Array:
        return (found[1] == tables.nowhere) & (found[0] < depths)

    depths = gather(tables.depths, states)
    found: Any = varying_like((jnp.zeros_like(states), jnp.full_like(states, tables.nowhere), states), labels)
    if tables.deepest > SHALLOW:
        found = lax.while_loop(lambda x: pending(x).any(), lambda x: descend(x, pending(x), tables.widths[0]), found)
    else:
        for depth in range(tables.deepest, 0, -1):
            found = descend(found, (found[1] == tables.nowhere) & (depths >= depth), tables.widths[depth])
    hops, places, states = found
    if tables.root_row is None:
        last = _search(tables, states, labels, max(tables.widths[0], 1))
    else:
        inside = (labels >= 0) & (labels < tables.num_labels)
        last = jnp.where(inside, gather(tables.root_row, jnp.where(inside, labels, 0)), tables.nowhere)
    return hops, jnp.where(places == tables.nowhere, last, places), states


def skips(tables: Tables, states: jax.Array, ids: jax.Array) -> jax.Array:
    """Padding, and a sentence's own `<s>`, whose weight is counted whether it is there or not."""
    return ids < 0 if tables.begin_label < 0 else (ids < 0) | ((ids == tables.begin_label) & (states == tables.start))


def step(tables: Tables, states: jax.Array, ids: jax.Array) -> tuple[jax.Array, Steps]:
    """The states after one id each, and how they got there."""
    ends, known = ids == tables.num_labels, (states >= 0) & (states < tables.sizes.states)
    states = jnp.where(known & ((ids <= tables.num_labels) | (ids == LACKING)), states, SPOILED)
    hops, places, reached = resolve(tables, tables.acting(states), jnp.where(ends, tables.marks.end, ids))
    moved = jnp.where(places == tables.nowhere, reached, gather(tables.targets, places))
    moved = jnp.where(skips(tables, states, ids), tables.opened, moved)
    moved = jnp.where((ids < 0) | (states == SPOILED), states, moved)
    return jnp.where(ends, tables.start, moved), Steps(states, hops, places)


def walk(tables: Tables, states: jax.Array, ids: jax.Array) -> tuple[jax.Array, Steps]:
    """From [*lanes] states along [length, *lanes] ids: the states at the end, and the steps."""
    indices, structure = jax.tree.flatten(tables)
    last, *steps = _loop(structure)(Inputs(indices, [], [states[None], ids]))
    return last[0], Steps(*steps)


@functools.lru_cache(maxsize=64)
def _loop(structure: Any) -> Loop:
    def run(inputs: Inputs[jax.Array], target: Target) -> Arrays:
        tables, (states, ids) = structure.unflatten(inputs.indices), inputs.data
        start, lanes = varying_like(states[0], ids), states.size
        if not target.fused or not at_most(lanes, _ONE_KERNEL) or tables.deepest > SHALLOW or not ids.size:
            last, steps = lax.scan(functools.partial(step, tables), start, ids)
            return [last[None], *steps]

        # Positions after the last id of every lane are left out, and stay as they start: valid, with nothing to read.
        count = jnp.where(ids >= 0, lax.broadcasted_iota(jnp.int32, ids.shape, 0) + 1, 0).max()

        def advance(time: jax.Array, carry: tuple[jax.Array, Steps]) -> tuple[jax.Array, Steps]:
            states, taken = step(tables, carry[0], read_row(ids, time))
            return states, write_rows(carry[1], time, Steps(*(x[None] for x in taken)))

        carry = start, Steps(*[jnp.zeros_like(ids)] * 3)
        last, steps = as_one_kernel(lambda x, n: lax.fori_loop(0, n, advance, x), carry, count)
        return [last[None], *steps]

    return Loop("walk", run, outline=lambda inputs: varying_like([inputs.data[0], *[inputs.data[1]] * 3], inputs.data))
