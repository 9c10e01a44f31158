"""Hands a `Model` to a loop primitive, and gives the loop a `Batch`.

A loop's arrays are [rows, *lanes, ...], and `vmap` adds lanes. Here each has one row, so that the sequences come first
as they do in users' arrays, and no copy is needed.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jfail._base.logs import finite_peak
from jfail._base.sharding import by_device
from jfail._base.values import varying_like
from jfail._scans.tangents import Arrays
from jfail._scans.targets import Target
from jfail.chain._model import Batch, Model


def as_operands(model: Model) -> tuple[Arrays, Arrays]:
    """The fields of a `Batch`: those that lanes may share, and the others."""
    weights, scores = (jnp.moveaxis(x, (0, 1), (-2, -1))[None] for x in (model.weights, model.scores))
    initial, final, mask = (jnp.moveaxis(x, 0, -1)[None] for x in (model.initial, model.final, model.mask))
    return [weights, initial, final], [scores, jnp.where(mask, finite_peak(scores, -1), 0), mask]


def on_batch(
    compute: Callable[..., Any], indices: Any, shared: Arrays, data: Arrays, target: Target | None = None
) -> Arrays:
    """Calls `compute(indices, batch)` with the lanes as one axis of sequences, and returns the leaves of its result.

    With a `target`, which `compute` then gets too, each device works by itself on its own sequences.
    """
    lanes = data[-1].shape[:-1]

    def as_sequences(x: jax.Array) -> jax.Array:
        rest = x.shape[len(lanes) :]
        if x.shape[: len(lanes)] == (1,) * len(lanes):
            return x.reshape(1, *rest)
        return jnp.broadcast_to(x, (*lanes, *rest)).reshape(math.prod(lanes), *rest)

    batch = Batch(*map(as_sequences, (*shared, *data)))
    if target is None:
        results = compute(indices, varying_like(batch, batch))
    elif target.partitioned and (local := by_device(functools.partial(compute, target=target.on_one_device()), batch)):
        results = local(indices, batch)
    else:
        results = compute(indices, batch, target=target)
    return [x.reshape(*lanes, *x.shape[1:]) for x in jax.tree.leaves(results)]
