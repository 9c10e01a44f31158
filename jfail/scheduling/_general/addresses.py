"""The slots of a `Traversal`: what they hold at the start, and which of them each step reads and writes.

Every step reads and writes ranges of the same sizes, whatever its kind, so that one compiled loop can run them all. A
step that has no use for a node reads an empty one, and one that has nothing to write sends it to slots that nothing
reads.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jfail._aggregators.interface import AggregatorKind
from jfail._aggregators.rebuild import FAMILY, can_rebuild, family_nodes
from jfail._base.values import Index, RowRange, Value
from jfail.scheduling._schedules import ZERO, Layout, Step, StepKind, Traversal

_T = TypeVar("_T")


class Operands(NamedTuple, Generic[_T]):
    """What a step reads: first as slots, and then as the values in them. `Step` describes the first four.

    Attributes:
        nodes: nodes of an aggregator. For LEAVE they come from its undo stack, and for COPY from the original.
    """

    weight: _T
    target: _T
    multiplier: _T
    out: _T
    nodes: list[_T]


class Results(NamedTuple, Generic[_T]):
    """What a step writes: first as slots, and then as the values for them.

    Attributes:
        out: the new value of the operand `out`.
        nodes: the new nodes of the aggregator.
        saved: the nodes for the undo stack. Only those of VISIT are kept.
    """

    out: _T
    nodes: list[_T]
    saved: list[_T]


def initial_memory(traversal: Traversal, aggregator: AggregatorKind, inputs: Value, zero: Value, one: Value) -> Value:
    """Appends to the inputs the sums of parallel arcs, all zero, and the nodes of the aggregators, all empty."""

    def extend(inputs: jax.Array, zero: ArrayLike, one: ArrayLike) -> jax.Array:
        sums = jnp.full((traversal.num_sums, *inputs.shape[1:]), zero, inputs.dtype)
        pair = jnp.array([one, zero], inputs.dtype)
        nodes = jnp.broadcast_to(pair, (traversal.num_nodes * aggregator.node_width // 2, *pair.shape))
        return jnp.concatenate([inputs, sums, nodes.reshape(-1, *inputs.shape[1:])])

    return jax.tree.map(extend, inputs, zero, one)


class Addresses:
    """Finds the slots that a step reads and writes. It runs inside the scan, since a table of them would be large."""

    def __init__(self, traversal: Traversal, aggregator: AggregatorKind) -> None:
        self._aggregator = aggregator
        self._width = aggregator.node_width
        self._empty_node = Layout.of(traversal.padded_sizes).end + traversal.num_sums
        self._discarded = self._empty_node + (traversal.num_nodes - aggregator.nodes_per_update) * self._width

    def __call__(self, columns: Sequence[jax.Array]) -> tuple[Operands[Index | RowRange], Results[Index | RowRange]]:
        """Takes the fields of a `Step`. Returns a slot for each single value, and a range of slots for each node."""
        step = Step(*columns)
        nodes = self._nodes(step)
        rewritten = nodes[: self._aggregator.nodes_per_update]
        is_saved = (step.kind == StepKind.VISIT) & (step.saved != ZERO)
        saved = jnp.where(is_saved, step.saved, self._discarded)
        return (
            Operands(step.weight, step.target, step.multiplier, step.out, self._ranges(self._sources(step, nodes))),
            Results(
                out=jnp.where(step.out == ZERO, self._discarded, step.out),
                nodes=self._ranges(self._destinations(step, rewritten)),
                saved=self._ranges([saved + index * self._width for index in range(len(rewritten))]),
            ),
        )

    def _nodes(self, step: Step[jax.Array]) -> list[Index]:
        """Lists the nodes that the step is about, by their numbers within the aggregator."""
        nodes = self._aggregator.nodes_for(step.summand)
        if not can_rebuild(self._aggregator):
            return nodes
        families = family_nodes(len(nodes), step.first_parent, step.num_parents)
        is_rebuilding = _is(step, StepKind.PUSH_DOWN, StepKind.SUM_UP)
        return [jnp.where(is_rebuilding, in_family, on_path) for in_family, on_path in zip(families, nodes)]

    def _sources(self, step: Step[jax.Array], nodes: list[Index]) -> list[jax.Array]:
        """Lists the first slot of each node that is read."""
        reads_tree = _is(step, StepKind.VISIT, StepKind.READ_ONLY_VISIT, StepKind.PUSH_DOWN, StepKind.SUM_UP)
        leaves, copies, pushes = (step.kind == kind for kind in (StepKind.LEAVE, StepKind.COPY, StepKind.PUSH_DOWN))
        sources = []
        for index, node in enumerate(nodes):
            tree = step.aggregator
            if can_rebuild(self._aggregator):
                # PUSH_DOWN reads the original. But a parent other than the root is in the copy, as an earlier child.
                is_child = index % FAMILY > 0
                tree = jnp.where(pushes & (is_child | (step.first_parent == 0)), step.original, tree)
            source = jnp.where(reads_tree & (node >= 0), tree + node * self._width, self._empty_node)
            if index < self._aggregator.nodes_per_update:
                # LEAVE and COPY read consecutive nodes, from `step.saved`, which is also `step.original`.
                is_consecutive = leaves | (copies & (index < step.num_copied))
                source = jnp.where(is_consecutive, step.saved + index * self._width, source)
            sources.append(source)
        return sources

    def _destinations(self, step: Step[jax.Array], nodes: list[Index]) -> list[jax.Array]:
        """Lists the first slot of each node that is written."""
        writes_tree = _is(step, StepKind.VISIT, StepKind.LEAVE, StepKind.PUSH_DOWN, StepKind.SUM_UP)
        copies = step.kind == StepKind.COPY
        destinations = []
        for index, node in enumerate(nodes):
            slot = jnp.where(writes_tree & (node >= 0), step.aggregator + node * self._width, self._discarded)
            is_copied = copies & (index < step.num_copied)
            destinations.append(jnp.where(is_copied, step.aggregator + index * self._width, slot))
        return destinations

    def _ranges(self, starts: list[jax.Array]) -> list[Index | RowRange]:
        return [RowRange(start, self._width) for start in starts]


def _is(step: Step[jax.Array], first: int, *others: int) -> jax.Array:
    """Says whether the step is of one of these kinds."""
    found = step.kind == first
    for kind in others:
        found |= step.kind == kind
    return found
