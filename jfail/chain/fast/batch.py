"""Hands `ChainInputs` to a `Loop`, and gives that loop a `Batch`.

A loop's arrays are [rows, *batch, ...], and each `vmap` adds a batch axis. Here every array is given a single row. So
the sequences come first, as they do in users' arrays, and no copy is needed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jfail._base.logs import finite_max
from jfail._base.sharding import on_each_device
from jfail._scans.loop import Inputs
from jfail._scans.tangents import Arrays
from jfail._scans.targets import Target
from jfail.chain._inputs import ChainInputs

_Schedule = TypeVar("_Schedule")


class Batch(NamedTuple):
    """`ChainInputs` of log weights by continuation, as the passes take them: with one axis of sequences first.

    Attributes:
        weights: [sequences or 1, length or 1, edges or a table's entries].
        initial: [sequences or 1, continuations].
        final: likewise.
        scores: [sequences, length, labels].
        offsets: [sequences, length] the best score at each position, which is taken off the others before any sum.
        mask: [sequences, length].
    """

    weights: jax.Array
    initial: jax.Array
    final: jax.Array
    scores: jax.Array
    offsets: jax.Array
    mask: jax.Array

    @property
    def has_weights_by_position(self) -> bool:
        return self.weights.shape[-2] != 1

    def padded(self, extra: int) -> Batch:
        """Appends so many masked positions."""

        def pad(x: jax.Array) -> jax.Array:
            return jnp.pad(x, [(0, 0), (0, extra), *[(0, 0)] * (x.ndim - 2)])

        weights = pad(self.weights) if self.has_weights_by_position else self.weights
        return Batch(weights, self.initial, self.final, pad(self.scores), pad(self.offsets), pad(self.mask))

    def as_chain_inputs(self) -> ChainInputs:
        """Moves the axis of sequences last, and takes the offsets off the scores."""
        fields = self.weights, self.scores - self.offsets[..., None], self.initial, self.final, self.mask
        return ChainInputs(*(jnp.moveaxis(x, 0, -1) for x in fields))


def as_loop_inputs(schedule: object, inputs: ChainInputs) -> Inputs[jax.Array]:
    """Makes a loop's inputs. Its indices are the leaves of `schedule`, and the rest are the fields of a `Batch`."""
    weights, scores = (jnp.moveaxis(x, (0, 1), (-2, -1))[None] for x in (inputs.weights, inputs.scores))
    initial, final, mask = (jnp.moveaxis(x, 0, -1)[None] for x in (inputs.initial, inputs.final, inputs.mask))
    offsets = jnp.where(mask, finite_max(scores, -1), 0)
    return Inputs(jax.tree.leaves(schedule), shared=[weights, initial, final], data=[scores, offsets, mask])


def named(arrays: Inputs[jax.Array]) -> Batch:
    """Gives a loop's arrays their names. They still have their row and all their batch axes."""
    return Batch(*arrays.shared, *arrays.data)


def on_flat_batch(compute: Callable[[Batch], object], batch: Batch) -> Arrays:
    """Calls `compute` with the row and the batch axes as one axis of sequences. Returns the leaves of its result."""
    leading = batch.mask.shape[:-1]

    def as_sequences(x: jax.Array) -> jax.Array:
        rest = x.shape[len(leading) :]
        if x.shape[: len(leading)] == (1,) * len(leading):
            return x.reshape(1, *rest)
        return jnp.broadcast_to(x, (*leading, *rest)).reshape(math.prod(leading), *rest)

    results = compute(Batch(*map(as_sequences, batch)))
    return [x.reshape(*leading, *x.shape[1:]) for x in jax.tree.leaves(results)]


def run_on_devices(
    compute: Callable[[_Schedule, Batch, Target], object], schedule: _Schedule, batch: Batch, target: Target
) -> Arrays:
    """Does `on_flat_batch`. If the batch is sharded, each device works by itself on its own sequences."""

    def locally(schedule: _Schedule, batch: Batch) -> object:
        return compute(schedule, batch, target.on_one_device())

    def on_sequences(batch: Batch) -> object:
        if target.partitioned and (sharded := on_each_device(locally, batch)):
            return sharded(schedule, batch)
        return compute(schedule, batch, target)

    return on_flat_batch(on_sequences, batch)
