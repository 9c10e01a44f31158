"""Aggregators for rings, which replace a summand by subtracting the old one from the total (paper, §6.4 and App. D).

The old summand must first be multiplied by all the failure weights that were applied since it was set. The two classes
differ in how they find that product. Their nodes are laid out alike, and each is a pair (multiplier, sum):

    node 0                       the total
    node 1                       what rounding has taken from the total
    nodes 2 to 2^(height+1) - 1  a binary tree in heap order, whose leaf d is the multiplier applied at failure depth d
    the nodes after those        for each key, its summand as it was when it was set
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jfail._accuracy import exact_negation
from jfail._aggregators.interface import NO_NODE, AggregatorKind, Node, Summand
from jfail._base.values import Index, Value, constant, num_rows, select, stack, unstack
from jfail.semirings import Counting, Semiring, product

_TOTAL_NODE, _LOST_NODE = 0, 1
_Program = TypeVar("_Program")


def _summand_node(summand: Summand) -> Index:
    return (2 << summand.height) + summand.key


def _add_compensated(ring: Semiring, total: Value, lost: Value, term: Value) -> tuple[Value, Value]:
    """Adds by Kahan's method, so that a long sum keeps its accuracy. Returns the total, and what is lost."""
    negate, term = exact_negation(ring), ring.plus(term, lost)
    new_total = ring.plus(total, term)
    taken_up = ring.plus(new_total, negate(total))
    return new_total, jax.lax.stop_gradient(ring.plus(term, negate(taken_up)))


@dataclasses.dataclass(frozen=True)
class SubtractionAggregator:
    """For any ring, at O(log failure depth) an update. The tree gives the product of the multipliers.

    Attributes:
        height: that of the tallest tree in use.
    """

    height: int
    node_width: ClassVar[int] = 2
    nodes_per_copy: ClassVar[int] = 2

    @property
    def nodes_per_update(self) -> int:
        return 3 + self.height

    def nodes_for(self, summand: Summand) -> list[Index]:
        """Lists the total's two, the summand, the tree's path for this depth, and the subtrees after `last_set_at`."""

        def path_up_from(leaf: Index) -> list[Index]:
            return [((1 << summand.height) + leaf) >> levels for levels in range(self.height)]

        path = [jnp.where(node > 1, node, NO_NODE) for node in path_up_from(summand.depth)]
        right_siblings = [
            jnp.where((node > 1) & (node & 1 == 0), node + 1, NO_NODE) for node in path_up_from(summand.last_set_at)
        ]
        return [_TOTAL_NODE, _LOST_NODE, _summand_node(summand), *path, *right_siblings]

    def mult_then_set(
        self, semiring: Semiring, nodes: list[Node], multiplier: Value, summand: Summand, value: Value
    ) -> tuple[list[Node], Value]:
        assert semiring.negate
        (total_spare, total), (lost_spare, lost), (summand_spare, old), *tree = map(unstack, nodes)
        path, right_siblings = tree[: self.height], tree[self.height :]

        for later_multiplier, _ in right_siblings:
            old = semiring.times(later_multiplier, old)
        others, lost = _add_compensated(semiring, total, lost, semiring.negate(old))
        others, lost = semiring.times(multiplier, others), semiring.times(multiplier, lost)
        total, lost = _add_compensated(semiring, others, lost, value)

        path = [[semiring.times(multiplier, so_far), spare] for so_far, spare in path]
        return [
            stack(node) for node in ([total_spare, total], [lost_spare, lost], [summand_spare, value], *path)
        ], total


@dataclasses.dataclass(frozen=True)
class DivisionAggregator:
    """For a division ring, at O(1) an update. Summands are stored divided by the product of all multipliers so far.

    The tree is unused. A multiplier of zero has no inverse, so it empties the aggregator instead: the total restarts
    and notes the failure depth, and keys last set before that depth count as zero. To hold the depth, each value is a
    pair of an element of `ring` and an integer.
    """

    ring: Semiring
    node_width: ClassVar[int] = 2
    nodes_per_update: ClassVar[int] = 3
    nodes_per_copy: ClassVar[int] = 2

    def nodes_for(self, summand: Summand) -> list[Index]:
        return [_TOTAL_NODE, _LOST_NODE, _summand_node(summand)]

    def mult_then_set(
        self, semiring: Semiring, nodes: list[Node], multiplier: Value, summand: Summand, value: Value
    ) -> tuple[list[Node], Value]:
        ring = self.ring
        assert ring.negate and ring.invert
        (scale, _), (total, emptied_at) = unstack(nodes[0])
        spare, (lost, _) = unstack(nodes[1])
        _, (old, _) = unstack(nodes[2])
        (multiplier, _), (value, _) = multiplier, value
        zero, one = constant(ring.zero, total), constant(ring.one, total)

        empties = _equal(ring, ring.times(multiplier, one), zero)
        scale = select(empties, one, ring.times(multiplier, scale))
        emptied_at = jnp.where(empties, summand.depth, emptied_at)

        old = select(summand.last_set_at >= emptied_at, old, zero)
        others, lost = select(empties, (zero, zero), _add_compensated(ring, total, lost, ring.negate(old)))
        new = ring.times(ring.invert(scale), value)
        total, lost = _add_compensated(ring, others, lost, new)

        nodes = [stack([(scale, emptied_at), (total, emptied_at)])]
        nodes += [stack([spare, (lost, emptied_at)]), stack([spare, (new, emptied_at)])]
        return nodes, (ring.times(scale, total), jnp.zeros_like(emptied_at))


def run_with_division(
    run: Callable[[_Program, AggregatorKind, Semiring, Value], Value],
    program: _Program,
    height: int,
    ring: Semiring,
    inputs: Value,
) -> Value:
    """Returns `run(program, aggregator, semiring, inputs)` for a `DivisionAggregator`, with the right derivative.

    Emptying the aggregator at a failure weight of zero forgets what the derivative by that weight needs. So
    derivatives come from a `SubtractionAggregator`, which can run the same program.
    """

    @jax.custom_jvp
    def by_division(program: _Program, inputs: Value) -> Value:
        with_depths = (inputs, jnp.zeros(num_rows(inputs), jnp.int32))
        values, _ = run(program, DivisionAggregator(ring), product(ring, Counting), with_depths)
        return values

    @by_division.defjvp
    def _(primals: tuple[_Program, Value], tangents: tuple[_Program, Value]) -> tuple[Value, Value]:
        (program, inputs), (_, d_inputs) = primals, tangents
        by_subtraction = functools.partial(run, program, SubtractionAggregator(height), ring)
        return jax.jvp(by_subtraction, (inputs,), (d_inputs,))

    return by_division(program, inputs)


def _equal(semiring: Semiring, a: Value, b: Value) -> jax.Array:
    same = jax.tree.map(lambda x, y, zero: jnp.all(x == y, axis=range(-np.ndim(zero), 0)), a, b, semiring.zero)
    return functools.reduce(jnp.logical_and, jax.tree.leaves(same))
