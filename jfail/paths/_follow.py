"""Reads paths off a circuit whose values are known.

A node is a sum of products, left ⊗ right, where the left operand is a weight and the right one is what follows it. A
path is a choice of one product at each node, from the root down the right operands to an input.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.limits import MAX_INDEX
from jfail._base.values import Value, varying_like, write_rows
from jfail._scans.repeat import repeat_while
from jfail.paths._beam import choose, fold_in, packed_left, trace_back
from jfail.scheduling import ONE, Circuit, Layout


class Path(NamedTuple):
    """A path, or several along a leading axis. `Automaton.spell` gives its labels.

    Attributes:
        arcs: the indices of its arcs in order, then -1. The failure arcs between them follow from these.
        weight: its weight in the automaton's semiring; zero if there is no such path.
        start: its first state; -1 if there is no such path.
    """

    arcs: jax.Array
    weight: Value
    start: jax.Array


def follow(
    circuit: Circuit, values: jax.Array, key: jax.Array | None, count: int, longest: int, *, skips_ones: bool = False
) -> Path:
    """Finds the `count` best paths, or with a key draws so many. Their weights are logs.

    Args:
        circuit: the schedule.
        values: [slots] its log values.
        key: None for the best paths.
        count: how many.
        longest: the most nodes that a path passes.
        skips_ones: whether `longest` leaves out the nodes at which the left operand is `ONE`.
    """
    guide, layout = lax.stop_gradient(values), Layout.of(circuit.padded_sizes)
    factors, beam = _search(circuit, guide, key, count, longest, skips_ones)
    exists = (beam.scores + guide[beam.slots] > -jnp.inf) & (guide[circuit.root] > -jnp.inf)
    score = jnp.where(exists, values[factors].sum(axis=0) + values[beam.slots], -jnp.inf)

    def factors_among(first: int, end: int) -> jax.Array:
        return jnp.where(exists[None] & (factors >= first) & (factors < end), factors - first, -1)

    arcs = factors_among(layout.arcs, layout.failures).T
    return Path(
        arcs=packed_left(arcs >= 0, arcs),
        weight=jnp.where(jnp.isnan(guide[circuit.root]), jnp.nan, score),
        start=factors_among(layout.initial, layout.final).max(axis=0),
    )


class _Beam(NamedTuple):
    """The hypotheses, each field but the last with [count] entries.

    Attributes:
        parents: which hypothesis each continues, among those at the start of this step.
        factors: the slot of the left operand that it has taken in this step, or `ONE` if none yet.
        slots: the slot that it has come to.
        scores: the sum of its left operands so far.
        num_hops: how many choices the beam has made, for the random key.
    """

    parents: jax.Array
    factors: jax.Array
    slots: jax.Array
    scores: jax.Array
    num_hops: jax.Array


class _Progress(NamedTuple):
    """The beam after some steps, and the [longest, count] parents and factors of each step."""

    num_steps: jax.Array
    parents: jax.Array
    factors: jax.Array
    beam: _Beam


def _search(
    circuit: Circuit, values: jax.Array, key: jax.Array | None, count: int, longest: int, skips_ones: bool
) -> tuple[jax.Array, _Beam]:
    """Returns the [longest, count] slots of each path's left operands, padded with `ONE`, and the last beam."""
    first_node = Layout.of(circuit.padded_sizes).end
    _, num_operands, block_width = circuit.reads.shape
    only_first_option = jnp.where(jnp.arange(num_operands // 2) == 0, 0, -jnp.inf).astype(values.dtype)[None]
    itself, ones = jnp.arange(count, dtype=jnp.int32), jnp.full(count, ONE, jnp.int32)

    def is_moving(beam: _Beam) -> jax.Array:
        return (beam.factors == ONE) & (beam.slots >= first_node)

    def hop(beam: _Beam) -> _Beam:
        """Moves on by one node. A hypothesis that waits competes with its one option, which is to stay."""
        block, lane = jnp.divmod(jnp.maximum(beam.slots - first_node, 0), block_width)
        left, right = jnp.split(circuit.reads[block, :, lane], 2, axis=1)
        moves = is_moving(beam)[:, None]
        gains = jnp.where(moves, values[left], only_first_option)
        left = jnp.where(moves, left, beam.factors[:, None])
        right = jnp.where(moves, right, beam.slots[:, None])
        parent, option = choose(beam.scores, gains + values[right], fold_in(key, beam.num_hops))
        scores = beam.scores[parent] + gains[parent, option]
        return _Beam(beam.parents[parent], left[parent, option], right[parent, option], scores, beam.num_hops + 1)

    def step(progress: _Progress) -> _Progress:
        beam = varying_like(progress.beam._replace(parents=itself, factors=ones), values)
        beam = repeat_while(lambda x: is_moving(x).any(), hop, beam, at_most=MAX_INDEX) if skips_ones else hop(beam)
        parents = write_rows(progress.parents, progress.num_steps, beam.parents[None])
        factors = write_rows(progress.factors, progress.num_steps, beam.factors[None])
        return _Progress(progress.num_steps + 1, parents, factors, beam)

    def is_unfinished(progress: _Progress) -> jax.Array:
        return (progress.num_steps < longest) & (progress.beam.slots >= first_node).any()

    # The best paths all grow from one hypothesis, whereas each sample has its own.
    first_scores = jnp.where(itself < (1 if key is None else count), 0, -jnp.inf).astype(values.dtype)
    beam = _Beam(itself, ones, jnp.full(count, circuit.root, jnp.int32), first_scores, jnp.int32(0))
    start = _Progress(jnp.int32(0), jnp.tile(itself, (longest, 1)), jnp.tile(ones, (longest, 1)), beam)
    end = repeat_while(is_unfinished, step, varying_like(start, values), at_most=longest)
    return trace_back(end.parents, end.factors), end.beam
