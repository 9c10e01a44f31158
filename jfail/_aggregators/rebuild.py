"""Copies a Fenwick tree and sets many of its keys, in time linear in its size (paper, §6.3).

Setting the keys one by one would cost a logarithm more. A rebuild has three parts:

1. Going down, `push_down` copies the nodes and applies every pending multiplier.
2. The new summands overwrite their leaves.
3. Going up, `sum_up` computes the sums anew.

A step of the scan has room for the nodes of one path. It fills that room with as many parents of one level as fit, each
followed by its two children.
"""

from __future__ import annotations

import jax.numpy as jnp

from jfail._aggregators.interface import LEAST_HEIGHT, NO_NODE, AggregatorKind, Node
from jfail._base.values import Index, Value, constant, stack
from jfail.fenwick import LEFT, RIGHT, FenwickTree, child_sum, pending_multiplier, scaled_node
from jfail.semirings import Semiring

FAMILY = 3
"""A parent and its two children."""


def can_rebuild(aggregator: AggregatorKind) -> bool:
    """Says whether the scan needs these steps. A low tree is always updated key by key, which spares compiling them."""
    return isinstance(aggregator, FenwickTree) and aggregator.height > LEAST_HEIGHT


def family_nodes(nodes_per_step: int, first_parent: Index, num_parents: Index) -> list[Index]:
    """Lists consecutive parents, each followed by its children, padded to `nodes_per_step` nodes."""
    nodes: list[Index] = []
    for index in range(nodes_per_step // FAMILY):
        parent, is_used = first_parent + index, index < num_parents
        nodes += [jnp.where(is_used, node, NO_NODE) for node in (parent, 2 * parent + 1, 2 * parent + 2)]
    return nodes + [NO_NODE] * (nodes_per_step - len(nodes))


def push_down(semiring: Semiring, nodes: list[Node], multiplier: Value) -> list[Node]:
    """Applies `multiplier` to the first parent, and then each parent's pending multipliers to its children."""
    nodes = [scaled_node(semiring, multiplier, nodes[0]), *nodes[1:]]
    for parent in _parents(nodes):
        for side in (LEFT, RIGHT):
            child = parent + 1 + side
            nodes[child] = scaled_node(semiring, pending_multiplier(nodes[parent], side), nodes[child])
    return nodes


def sum_up(semiring: Semiring, nodes: list[Node]) -> tuple[list[Node], Value]:
    """Gives each parent its children's totals, with no multiplier pending. Also returns the first parent's total."""

    def total(node: Node) -> Value:
        return semiring.plus(child_sum(node, LEFT), child_sum(node, RIGHT))

    nodes = list(nodes)
    for parent in _parents(nodes):
        left, right = total(nodes[parent + 1]), total(nodes[parent + 2])
        one = constant(semiring.one, left)
        nodes[parent] = stack([one, left, one, right])
    return nodes, total(nodes[0])


def _parents(nodes: list[Node]) -> range:
    return range(0, len(nodes) // FAMILY * FAMILY, FAMILY)
