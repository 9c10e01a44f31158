"""Collects the nodes of a circuit, whole arrays of them at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Flags, Ints, arange, offsets, ranges, sort_order, where
from jfail._base.errors import LimitError
from jfail._base.limits import MAX_INDEX, check_limit
from jfail.automaton import EPSILON, sizes_of
from jfail.scheduling._parts import MOST_READS, Parts
from jfail.scheduling._schedules import ONE, ZERO, Layout
from jfail.scheduling._trees import ArcGroups


class Terms(NamedTuple):
    """Products `left ⊗ right`, as two arrays of slots. A right operand of ZERO is no term at all."""

    left: Ints
    right: Ints

    @classmethod
    def of(cls, left: int, right: Ints) -> Terms:
        """Makes terms that all have the same left operand."""
        return cls(np.broadcast_to(np.int32(left), right.shape), right)

    @classmethod
    def none(cls, count: int) -> Terms:
        return cls(np.full(count, ZERO, np.int32), np.full(count, ZERO, np.int32))

    @classmethod
    def joined(cls, parts: Sequence[Terms]) -> Terms:
        return cls(*(np.concatenate(column, dtype=np.int32) for column in zip(*parts)))

    def take(self, index: Ints | Flags | slice) -> Terms:
        return Terms(self.left[index], self.right[index])

    def put(self, index: Ints | Flags | slice, terms: Terms) -> None:
        self.left[index], self.right[index] = terms


class Nodes:
    """A circuit under construction. The slots after the inputs are nodes, and each is the sum of the terms added to it.

    A node may be read before its terms are added, and may get any number of them.
    """

    num_states = 0  # How many of the first nodes stand for states.

    def __init__(self, num_inputs: int, fan_in: int) -> None:
        self.num_inputs = num_inputs
        self.num_slots = num_inputs
        self.fan_in = fan_in
        self._terms = [Terms.none(0)]
        self._owners = [arange(0)]  # The node of each term.
        self._num_terms = 0

    def require_room_for(self, num_terms: int) -> None:
        """Refuses to grow by this many terms if that passes the limit."""
        check_limit("schedule", self._num_terms + num_terms, "The schedule needs at least {} operations")

    def new(self, count: int) -> Ints:
        """Makes `count` nodes without terms, and returns their slots."""
        self.num_slots += count
        check_limit("schedule", self.num_slots, "The schedule needs at least {} slots")
        return arange(self.num_slots - count, self.num_slots)

    def add(self, nodes: Ints, terms: Terms) -> None:
        """Adds each term to its node."""
        nodes, terms = _without_zeros(nodes, terms)
        self.require_room_for(len(nodes))
        self._num_terms += len(nodes)
        self._owners.append(nodes)
        self._terms.append(terms)

    def sum(self, owners: Ints, terms: Terms, count: int) -> Terms:
        """Returns for each of `count` owners one term, which equals the sum of its own. Two or more take a new node."""
        owners, terms = _without_zeros(owners, terms)
        has_several = np.bincount(owners, minlength=count) > 1
        sums = Terms.none(count)
        sums.put(owners, terms)
        sums.put(has_several, Terms.of(ONE, self.new(int(has_several.sum()))))
        goes_to_node = has_several[owners]
        self.add(sums.right[owners[goes_to_node]], terms.take(goes_to_node))
        return sums

    def slots(self, terms: Terms) -> Ints:
        """Returns for each term a slot that holds its value. A true product takes a new node."""
        products = where((terms.left != ONE) & (terms.right != ZERO))
        slots = terms.right.copy()
        slots[products] = self.new(len(products))
        self.add(slots[products], terms.take(products))
        return slots

    def copy_much_read_slots(self) -> None:
        """Spreads the readers of a slot that has very many over copies of it, so that its gradient stays accurate."""
        terms = Terms.joined(self._terms)
        self._owners, self._terms = [np.concatenate(self._owners)], [terms]
        parts = Parts.of(terms.right, MOST_READS)
        copies = self.new(len(parts.slots))
        terms.right[parts.uses] = copies[parts.part_of_use]
        self.add(copies, Terms.of(ONE, parts.slots))

    def finish(self) -> Terms:
        """Returns the [nodes, fan-in] terms. A node that has more becomes a tree, with new nodes for its subsums."""
        fan_in = self.fan_in
        owners, terms = np.concatenate(self._owners), Terms.joined(self._terms)
        self._owners, self._terms = [], []
        terms = terms.take(sort_order(owners))
        counts = np.bincount(owners, minlength=self.num_slots)[self.num_inputs :].astype(np.int32)
        nodes = arange(len(counts))

        def subsums_needed(counts: Ints) -> Ints:  # Each takes `fan_in` terms and gives one back.
            return (counts - 2).clip(0) // (fan_in - 1)

        next_subsum = len(nodes)
        self.new(int(subsums_needed(counts).sum()))
        if (self.num_slots - self.num_inputs) * fan_in > MAX_INDEX:
            raise LimitError("The schedule needs more operations than 32-bit indices reach. Split the automaton.")
        table = Terms.none((self.num_slots - self.num_inputs) * fan_in)

        # Each round builds one level of the trees. `nodes` are those still to do, with `counts` of the `terms` each.
        while len(nodes):
            starts, fits = offsets(counts)[:-1], counts <= fan_in
            _, in_table = ranges(nodes[fits] * fan_in, counts[fits])
            table.put(in_table, terms.take(ranges(starts[fits], counts[fits])[1]))

            # The last terms of a node that does not fit go to subsums, which take their place.
            nodes, starts, counts = nodes[~fits], starts[~fits], counts[~fits]
            num_subsums = np.minimum(subsums_needed(counts), counts // fan_in)
            num_kept, end = counts - num_subsums * fan_in, next_subsum + int(num_subsums.sum())
            _, moved = ranges(starts + num_kept, num_subsums * fan_in)
            table.put(slice(next_subsum * fan_in, end * fan_in), terms.take(moved))
            _, replaced = ranges(starts + num_kept, num_subsums)
            terms.put(replaced, Terms.of(ONE, self.num_inputs + arange(next_subsum, end)))
            counts, next_subsum = num_kept + num_subsums, end
            terms = terms.take(ranges(starts, counts)[1])
        return Terms(table.left.reshape(-1, fan_in), table.right.reshape(-1, fan_in))


def _without_zeros(owners: Ints, terms: Terms) -> tuple[Ints, Terms]:
    is_term = terms.right != ZERO
    return (owners, terms) if is_term.all() else (owners[is_term], terms.take(is_term))


class Builder(Nodes):
    """The circuit of one automaton. It starts with the epsilon arcs, which every algorithm treats alike.

    Args:
        groups: the automaton.
        fan_in: the most terms in a node.
        continuations: for each labelled arc, the extra input that follows it. By default its target's value does.
        extra_inputs: how many slots there are between the weights and the nodes.

    Attributes:
        values: [states] the first nodes, which are the backward values.
    """

    def __init__(
        self, groups: ArcGroups, fan_in: int, continuations: Ints | None = None, extra_inputs: int = 0
    ) -> None:
        self.groups = groups
        self.fsa = fsa = groups.fsa
        self.layout = Layout.of(sizes_of(fsa))
        super().__init__(self.layout.end + extra_inputs, fan_in)
        self.num_states = fsa.num_states
        self.values = self.new(fsa.num_states)
        self._after_arc = self.values[fsa.targets]
        if continuations is not None:
            self._after_arc = np.where(fsa.labels == EPSILON, self._after_arc, self.layout.end + continuations)
        epsilons = where(fsa.labels == EPSILON)
        self.add(self.values[fsa.sources[epsilons]], self.arc_terms(epsilons))

    def add_final_weights(self) -> None:
        """Adds to each state's backward value its final weight."""
        states = arange(self.num_states)
        self.add(self.values, Terms(self.layout.final + states, np.full_like(states, ONE)))

    def start_terms(self, states: Ints) -> Terms:
        """Returns initial(q) ⊗ β(q) for each state."""
        return Terms(self.layout.initial + states, self.values[states])

    def arc_terms(self, arcs: Ints) -> Terms:
        """Returns w ⊗ β(target) for each arc."""
        return Terms(self.layout.arcs + arcs, self._after_arc[arcs])

    def group_terms(self, groups: Ints) -> Terms:
        """Returns β(q, a) for each group."""
        owners, arcs = self.groups.members(groups)
        return self.sum(owners, self.arc_terms(arcs), len(groups))

    def failure_weights(self, states: Ints) -> Ints:
        """Returns the slot of the weight on each state's failure arc."""
        return self.layout.failures + self.groups.forest.arc[states]
