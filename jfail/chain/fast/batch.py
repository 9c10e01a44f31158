"""Hands a `Model` to a `Loop`, and gives that loop a `Batch`.

A loop's arrays are [rows, *batch, ...], and each `vmap` adds a batch axis. Here every array is given a single row. So
the sequences come first, as they do in users' arrays, and no copy is needed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jfail._base.logs import finite_max
from jfail._base.sharding import on_each_device
from jfail._scans.loop import Inputs
from jfail._scans.tangents import Arrays
from jfail._scans.targets import Target
from jfail.chain._inputs import Batch, Model

_Schedule = TypeVar("_Schedule")


def as_inputs(schedule: object, model: Model) -> Inputs[jax.Array]:
    """Makes a loop's inputs. Its indices are the leaves of `schedule`, and the rest are the fields of a `Batch`."""
    weights, scores = (jnp.moveaxis(x, (0, 1), (-2, -1))[None] for x in (model.weights, model.scores))
    initial, final, mask = (jnp.moveaxis(x, 0, -1)[None] for x in (model.initial, model.final, model.mask))
    offsets = jnp.where(mask, finite_max(scores, -1), 0)
    return Inputs(jax.tree.leaves(schedule), shared=[weights, initial, final], data=[scores, offsets, mask])


def named(inputs: Inputs[jax.Array]) -> Batch:
    """Gives a loop's arrays their names. They still have their row and all their batch axes."""
    return Batch(*inputs.shared, *inputs.data)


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
