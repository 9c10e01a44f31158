"""Collects the nodes of a circuit.

A *term* is a product `left ⊗ right` of two slots, and one whose right operand is ZERO is no term at all. To write a
sum, note the `mark` of a stack, `push` its terms, and pop them: into a given node, or as one term or slot for others.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from jfail._base.arrays import Ints
from jfail._base.errors import LimitError
from jfail._base.limits import MAX_INDEX, check_limit, limit
from jfail._base.loops import inner, loop
from jfail.scheduling._schedules import MOST_READS, NUM_CONSTANTS, ONE, ZERO

_Result = TypeVar("_Result")

FAN_IN = 4
"""The most terms in a node."""

_NUM_NODES, _NUM_TERMS, _HEIGHT = range(3)


class Builder(NamedTuple):
    """A circuit under construction. Nodes beyond its room are counted and not kept.

    Attributes:
        first_node: the slot of the first node. The slots before it are inputs.
        nodes: [room, 2 × FAN_IN] each node's left operands, then its right ones.
        stack: [terms, 2] the terms of the sums that are being written.
        counts: how many nodes there are, how many terms in them, and how many on the stack.
    """

    first_node: int
    nodes: Ints
    stack: Ints
    counts: Ints


def build(
    add_nodes: Callable[[Builder], _Result], first_node: int, *, reserved: int, most_terms: int, likely_terms: int
) -> tuple[Builder, _Result]:
    """Calls `add_nodes` on a builder with enough room, and returns the builder with its result.

    Args:
        add_nodes: writes the circuit. It is called again if it runs out of room.
        first_node: the number of inputs.
        reserved: how many of the first nodes it fills by `pop_into`.
        most_terms: a bound on the height of the stack.
        likely_terms: about how many terms the circuit has. If that is near the limit, they are counted first.
    """
    room = reserved + 2 * likely_terms // 3 + 8 if 2 * likely_terms < limit("schedule") else 0
    stack = np.empty((most_terms + 2 * FAN_IN, 2), np.int32)
    while True:
        builder = Builder(
            first_node, np.empty((room, 2 * FAN_IN), np.int32), stack, np.array([reserved, 0, 0], np.int64)
        )
        result = add_nodes(builder)
        num_nodes, num_terms, _ = builder.counts.tolist()
        check_limit("schedule", num_terms, "The schedule needs {} operations")
        needed = num_nodes + 2 * num_terms // MOST_READS  # With those of `copy_much_read_slots`.
        if first_node + 2 * FAN_IN * needed > MAX_INDEX:
            raise LimitError("The schedule needs more operations than 32-bit indices reach. Split the automaton.")
        if needed <= room:
            return builder, result
        room = needed


def finished_nodes(builder: Builder) -> Ints:
    return builder.nodes[: builder.counts[_NUM_NODES]]


def num_terms(builder: Builder) -> int:
    return int(builder.counts[_NUM_TERMS])


@inner
def mark(builder: Builder) -> int:
    """Returns the height of the stack, at which a new sum begins."""
    return builder.counts[_HEIGHT]


@inner
def push(builder: Builder, left: int, right: int) -> None:
    height = builder.counts[_HEIGHT]
    builder.stack[height, 0], builder.stack[height, 1] = left, right
    builder.counts[_HEIGHT] = height + int(right != ZERO)


@inner
def pop_into(builder: Builder, start: int, node: int) -> None:
    """Makes a node the sum of the terms above the mark `start`. The earliest lie the nearest to it.

    Too many for one node are summed as a shallow tree, which keeps a sum of floats accurate.
    """
    count = builder.counts[_HEIGHT] - start
    while count > FAN_IN:
        num_subsums = min((count - 2) // (FAN_IN - 1), count // FAN_IN)  # Each takes FAN_IN terms, and gives one back.
        kept = start + count - FAN_IN * num_subsums
        for index in range(num_subsums):
            subsum = new_node(builder)
            _write(builder, subsum, kept + FAN_IN * index, FAN_IN)
            builder.stack[kept + index, 0], builder.stack[kept + index, 1] = ONE, subsum
        count -= (FAN_IN - 1) * num_subsums
    _write(builder, node, start, count)
    builder.counts[_HEIGHT] = start


@inner
def pop_term(builder: Builder, start: int) -> tuple[int, int]:
    """Returns one term that equals the sum of those above the mark. Two or more take a node."""
    if builder.counts[_HEIGHT] != start + 1:
        return ONE, pop_slot(builder, start)
    builder.counts[_HEIGHT] = start
    return builder.stack[start, 0], builder.stack[start, 1]


@inner
def pop_slot(builder: Builder, start: int) -> int:
    """Returns a slot that holds the sum of the terms above the mark. It takes a node unless one exists."""
    count = builder.counts[_HEIGHT] - start
    if count == 0:
        return ZERO
    if count == 1 and builder.stack[start, 0] == ONE:
        builder.counts[_HEIGHT] = start
        return builder.stack[start, 1]
    node = new_node(builder)
    pop_into(builder, start, node)
    return node


@inner
def product(builder: Builder, left: int, right: int) -> int:
    """Returns a slot that holds left ⊗ right."""
    start = mark(builder)
    push(builder, left, right)
    return pop_slot(builder, start)


@inner
def new_node(builder: Builder) -> int:
    builder.counts[_NUM_NODES] += 1
    return builder.first_node + builder.counts[_NUM_NODES] - 1


@inner
def _write(builder: Builder, node: int, first_term: int, count: int) -> None:
    builder.counts[_NUM_TERMS] += count
    row = node - builder.first_node
    if row < len(builder.nodes):
        for term in range(FAN_IN):  # ZERO is 0, and multiplying is faster than a branch.
            builder.nodes[row, term] = builder.stack[first_term + term, 0] * (term < count)
            builder.nodes[row, FAN_IN + term] = builder.stack[first_term + term, 1] * (term < count)


@loop(work=lambda builder: num_terms(builder) // 2)
def copy_much_read_slots(builder: Builder) -> None:
    """Gives a slot that is the right operand of over `MOST_READS` terms a copy for each so many of them."""
    nodes, num_nodes = builder.nodes, builder.counts[_NUM_NODES]
    num_reads = np.zeros(builder.first_node + num_nodes, np.int32)
    for row in range(num_nodes):
        for term in range(FAN_IN, 2 * FAN_IN):
            num_reads[nodes[row, term]] += 1
    most = 0
    for slot in range(len(num_reads)):
        if slot < NUM_CONSTANTS:
            num_reads[slot] = 0
        most = max(most, num_reads[slot])
    if most <= MOST_READS:
        return
    copy, reads_left = np.empty(len(num_reads), np.int32), np.zeros(len(num_reads), np.int32)
    for row in range(num_nodes):
        for term in range(FAN_IN, 2 * FAN_IN):
            slot = nodes[row, term]
            if num_reads[slot] > MOST_READS:
                if not reads_left[slot]:
                    copy[slot], reads_left[slot] = new_node(builder), MOST_READS
                    builder.stack[0, 0], builder.stack[0, 1] = ONE, slot
                    _write(builder, copy[slot], 0, 1)
                nodes[row, term] = copy[slot]
                reads_left[slot] -= 1
