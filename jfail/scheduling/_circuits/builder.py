"""Collects the nodes of a circuit, whole arrays of them at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jfail._base.arrays import Ints, arange, offsets, ranges, sort_order, where
from jfail._base.errors import LimitError
from jfail._base.limits import MAX_INDEX, check_limit
from jfail.automaton import EPSILON, sizes_of
from jfail.scheduling._schedules import ONE, ZERO, Layout
from jfail.scheduling._trees import ArcGroups


class Terms(NamedTuple):
    """Products `left ⊗ right` of slots. A right operand of ZERO is no term at all."""

    left: Ints
    right: Ints

    @classmethod
    def of(cls, left: Any, right: Ints) -> Terms:
        return cls(np.broadcast_to(np.asarray(left, np.int32), right.shape), right)

    @classmethod
    def none(cls, count: int) -> Terms:
        return cls(np.full(count, ZERO, np.int32), np.full(count, ZERO, np.int32))

    @classmethod
    def joined(cls, parts: Sequence[Terms]) -> Terms:
        return cls(*(np.concatenate(column, dtype=np.int32) for column in zip(*parts)))

    def take(self, index: Any) -> Terms:
        return Terms(self.left[index], self.right[index])

    def put(self, index: Any, terms: Terms) -> None:
        self.left[index], self.right[index] = terms


class Nodes:
    """A circuit under construction. Slots after the inputs are nodes; one can be read before its terms are added."""

    num_states = 0  # How many of the first nodes stand for states.

    def __init__(self, num_inputs: int, fan_in: int) -> None:
        self.num_inputs, self.num_slots, self.fan_in = num_inputs, num_inputs, fan_in
        self._nodes, self._terms = [arange(0)], [Terms.none(0)]
        self._num_terms = 0

    def reserve(self, terms: int) -> None:
        """Refuses to grow by this many terms if that passes the limit."""
        check_limit("schedule", self._num_terms + terms, "The schedule needs at least {} operations")

    def new(self, count: int) -> Ints:
        """The slots of `count` new nodes."""
        self.num_slots += count
        check_limit("schedule", self.num_slots, "The schedule needs at least {} slots")
        return arange(self.num_slots - count, self.num_slots)

    def add(self, nodes: Ints, terms: Terms) -> None:
        """Adds each term to its node."""
        present = terms.right != ZERO
        if not present.all():
            nodes, terms = nodes[present], terms.take(present)
        self.reserve(len(nodes))
        self._num_terms += len(nodes)
        self._nodes.append(nodes)
        self._terms.append(terms)

    def sum(self, owners: Ints, terms: Terms, count: int) -> Terms:
        """For each of `count` owners, one term that equals the sum of its own. A node is made only for two or more."""
        present = terms.right != ZERO
        if not present.all():
            owners, terms = owners[present], terms.take(present)
        several = np.bincount(owners, minlength=count) > 1
        result, shared = Terms.none(count), several[owners]
        result.put(owners, terms)
        result.put(several, Terms.of(ONE, self.new(int(several.sum()))))
        self.add(result.right[owners[shared]], terms.take(shared))
        return result

    def slots(self, terms: Terms) -> Ints:
        """For each term, a slot that holds its value."""
        product = where((terms.left != ONE) & (terms.right != ZERO))
        result = terms.right.copy()
        result[product] = self.new(len(product))
        self.add(result[product], terms.take(product))
        return result

    def finish(self) -> Terms:
        """Returns [nodes, fan-in] terms, after splitting each node that has more into a tree."""
        nodes, terms, fan_in = np.concatenate(self._nodes), Terms.joined(self._terms), self.fan_in
        self._nodes, self._terms = [], []
        counts = np.bincount(nodes, minlength=self.num_slots)[self.num_inputs :].astype(np.int32)
        terms, nodes = terms.take(sort_order(nodes)), arange(len(counts))
        # A subsum takes `fan_in` terms and gives one back, so the number of them is known beforehand.
        free = len(counts)
        self.new(int(((counts - 2).clip(0) // (fan_in - 1)).sum()))
        if (self.num_slots - self.num_inputs) * fan_in > MAX_INDEX:
            raise LimitError("The schedule needs more operations than 32-bit indices reach. Split the automaton.")
        table = Terms.none((self.num_slots - self.num_inputs) * fan_in)
        while len(nodes):
            subsums = np.minimum((counts - 2).clip(0) // (fan_in - 1), counts // fan_in)
            # A node that fits keeps its row. The last terms of one that does not fill new rows, and are replaced.
            starts, fits = offsets(counts)[:-1], subsums == 0
            _, source = ranges(starts[fits], counts[fits])
            table.put(ranges(nodes[fits] * fan_in, counts[fits])[1], terms.take(source))
            nodes, starts, counts, subsums = (x[~fits] for x in (nodes, starts, counts, subsums))
            kept, added = counts - subsums * fan_in, int(subsums.sum())
            moved = ranges(starts + kept, subsums * fan_in)[1]
            table.put(slice(free * fan_in, (free + added) * fan_in), terms.take(moved))
            terms.put(ranges(starts + kept, subsums)[1], Terms.of(ONE, self.num_inputs + arange(free, free + added)))
            counts, free = kept + subsums, free + added
            terms = terms.take(ranges(starts, counts)[1])
        return Terms(table.left.reshape(-1, fan_in), table.right.reshape(-1, fan_in))


class Builder(Nodes):
    """The circuit of one automaton. It starts with the epsilon arcs, which every algorithm treats alike.

    Args:
        groups: the automaton.
        fan_in: the most terms in a node.
        continuations: for each labelled arc, the extra input that follows it. By default its target's value does.
        extra_inputs: how many slots there are between the weights and the nodes.

    Attributes:
        values: the first nodes, which are the states' backward values.
    """

    def __init__(
        self, groups: ArcGroups, fan_in: int, continuations: Ints | None = None, extra_inputs: int = 0
    ) -> None:
        self.groups, self.fsa, self.layout = groups, groups.fsa, Layout.of(sizes_of(groups.fsa))
        super().__init__(self.layout.end + extra_inputs, fan_in)
        self.values, self.num_states = self.new(self.fsa.num_states), self.fsa.num_states
        self._after = self.values[self.fsa.targets]
        if continuations is not None:
            self._after = np.where(self.fsa.labels == EPSILON, self._after, self.layout.end + continuations)
        epsilons = where(self.fsa.labels == EPSILON)
        self.add(self.values[self.fsa.sources[epsilons]], self.arc_terms(epsilons))

    def arc_terms(self, arcs: Ints) -> Terms:
        """w ⊗ β(target) for each arc."""
        return Terms(self.layout.arcs + arcs, self._after[arcs])

    def group_terms(self, groups: Ints) -> Terms:
        """β(q, a) for each group."""
        owners, arcs = self.groups.members(groups)
        return self.sum(owners, self.arc_terms(arcs), len(groups))

    def failure_weights(self, states: Ints) -> Ints:
        return self.layout.failures + self.groups.forest.arc[states]
