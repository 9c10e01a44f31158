"""Scores any number of sentences of any lengths through one compiled function, for the commands."""

from __future__ import annotations

import jax
import numpy as np

from jfail._base.arrays import Floats, Ints, offsets
from jfail.scorer._tables import Tables
from jfail.scorer._walk import walk
from jfail.scorer._weighing import opening_weight, step_weights
from jfail.weights import Weights

_BATCH_SIZE, _LENGTH = 256, 64


@jax.jit
def _chunk(tables: Tables, weights: Weights, states: jax.Array, ids: jax.Array) -> tuple[jax.Array, ...]:
    states, steps = walk(tables, states, ids)
    return states, step_weights(tables, weights, steps, ids), opening_weight(tables, weights)


def stream_scores(tables: Tables, weights: Weights, ids: Ints, lengths: Ints) -> tuple[Floats, Floats]:
    """Returns the `Log` scores of the ids of consecutive sentences, and of each one's end.

    A sentence's first score includes the initial weight. The sentences are joined, with their ends between them, into
    a batch of streams of about equal length, so there is little padding.
    """
    if not len(lengths):
        return np.zeros(0), np.zeros(0)
    bounds = offsets(lengths + 1)
    is_end = np.zeros(bounds[-1], bool)
    is_end[bounds[1:] - 1] = True
    tokens = np.full(bounds[-1] + 1, tables.num_labels, np.int32)
    tokens[:-1][~is_end] = ids
    tokens[-1] = -1  # So the index -1 reads padding.

    stream_bounds = bounds[np.searchsorted(bounds, np.arange(_BATCH_SIZE + 1) * int(bounds[-1]) // _BATCH_SIZE)]
    states, scores = np.full(_BATCH_SIZE, tables.start, np.int32), np.zeros(len(tokens))
    for done in range(0, np.diff(stream_bounds).max(), _LENGTH):
        at = stream_bounds[None, :-1] + np.arange(done, done + _LENGTH)[:, None]
        at[at >= stream_bounds[None, 1:]] = -1
        states, scores[at], opening = jax.device_get(_chunk(tables, weights, states, tokens[at]))
    scores[bounds[:-1]] += opening
    return scores[:-1][~is_end], scores[:-1][is_end]
