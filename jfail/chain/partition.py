"""The one seam of the engine: log Z, the marginals and the best path, by the reference or by the fast kernel.

The two give the same answers, under every transformation. Only this file knows of `fast/`. Set JFAIL_REFERENCE=1 to do
without it, as `make test-reference` does.
"""

from __future__ import annotations

import os

import jax

from jfail._base.logs import entropy_of
from jfail._base.primitives import CAN_DEFINE_PRIMITIVES
from jfail._base.values import Value
from jfail.chain import fast, reference
from jfail.chain._inputs import ChainInputs
from jfail.chain._position import Position
from jfail.chain.reference import LogPartition
from jfail.chain.search.beam import search
from jfail.semirings import Semiring

USES_REFERENCE = os.environ.get("JFAIL_REFERENCE") == "1" or not CAN_DEFINE_PRIMITIVES

BEST_BATCH_SIZE = fast.SUB_BATCH_SIZE
"""A CPU does best on a multiple of this many sequences."""


def log_partition(position: Position, inputs: ChainInputs) -> LogPartition:
    """Computes log Z, whose gradient is the expected counts. With no path, it is -inf and its gradient is zero."""
    return (reference if USES_REFERENCE else fast).log_partition(position, inputs)


def marginals(position: Position, inputs: ChainInputs) -> jax.Array:
    """Returns [*batch, length, labels]: each label's probability."""
    return (reference if USES_REFERENCE else fast).marginals(position, inputs)


def best_labels(position: Position, inputs: ChainInputs) -> jax.Array:
    """Returns the best path's [*batch, length] labels: -1 under the mask, and throughout with no path or a NaN."""
    return search(position, inputs, 1, key=None).labels[0] if USES_REFERENCE else fast.best_labels(position, inputs)


def pathsum(position: Position, semiring: Semiring, inputs: ChainInputs) -> Value:
    """Returns [*batch] totals in any semiring."""
    if semiring.sums_logs:
        return log_partition(position, inputs).total()
    return reference.pathsum(position, semiring, inputs)


def entropy(position: Position, inputs: ChainInputs) -> jax.Array:
    """Returns the [*batch] entropy of the distribution over paths."""
    (*logs, mask), _ = inputs.centred()
    return entropy_of(lambda x: log_partition(position, ChainInputs._make([*x, mask])).total(), logs)
