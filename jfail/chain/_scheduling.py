"""Schedules one position of a chain: a circuit that is linear in what follows, its transpose, and a table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, arange, distinct, pair_keys, where
from jfail._base.errors import CycleError
from jfail.automaton import EPSILON, Automaton, describe_cycle, sizes_of
from jfail.chain._moves import list_moves
from jfail.chain._packing import FAN_IN, pack_linear
from jfail.chain._position import LinearCircuit, Position
from jfail.chain._transpose import transpose_of
from jfail.scheduling._circuits.builder import Builder, Terms
from jfail.scheduling._circuits.wavefront import add_sums_of_lists
from jfail.scheduling._levels import find_cycle, graph_from_edges
from jfail.scheduling._schedules import NUM_CONSTANTS, ONE
from jfail.scheduling._trees import ArcGroups

# A table beats the circuit while it has at most this many entries for each arc, or has only the shortest rows.
_MOST_ENTRIES_PER_ARC = 4
_SHORTEST_ROW = 16
# An entry has a factor for each failure arc that it may take, and at most this many.
_MOST_FAILURE_FACTORS = 4


def schedule_position(
    fsa: Automaton, *, num_weighted: tuple[int, int] | None = None, blank: int = EPSILON, cyclic: bool = False
) -> Position:
    """Schedules one position of the automaton.

    Args:
        fsa: the automaton.
        num_weighted: how many of the arcs and of the failure arcs have weights. The later ones weigh one.
        blank: a label that every state has an arc on. None inherits it, so it can stay out of the sums that they share.
        cyclic: whether paths of every length will be summed, which needs the transpose even beside a table.
    """
    is_epsilon = fsa.labels == EPSILON
    has_epsilons = bool(is_epsilon.any())
    if has_epsilons:
        _require_no_epsilon_cycle(fsa)
    groups = ArcGroups.of(fsa)
    edges = _Edges.of(groups, *(num_weighted or (fsa.num_arcs, fsa.num_failures)))

    # Number the continuations: those of the labelled arcs, and then one for each state that none of those leads to.
    labelled = where(~is_epsilon)
    first, rank = distinct(pair_keys(fsa.targets[labelled], fsa.labels[labelled], len(fsa.symbols)))
    labels, targets = fsa.labels[labelled[first]], fsa.targets[labelled[first]]
    targets = np.append(targets, where(np.bincount(targets, minlength=fsa.num_states) == 0))
    stand_ins, _ = distinct(targets)
    continuation_of_arc = stand_ins[fsa.targets]
    continuation_of_arc[labelled] = rank

    # Pad them to whole vectors, with continuations that nothing reads.
    table_targets = np.pad(targets, (0, max(-len(targets) % 8, _SHORTEST_ROW - len(targets))))
    table = None if has_epsilons else _table(groups, edges, continuation_of_arc, table_targets)
    targets = np.pad(targets, (0, -len(targets) % 4)) if table is None else table_targets

    shared_groups = groups if blank == EPSILON else ArcGroups.of(fsa, left_out=blank)
    circuit = _circuit(shared_groups, edges, continuation_of_arc, targets, labelled[fsa.labels[labelled] == blank])
    transpose = None
    if table is None or cyclic:
        transpose = transpose_of(circuit, fsa, edges.num_arcs, edges.total, continuation_of_arc)
    return Position(
        labels=np.pad(labels, (0, len(targets) - len(labels))),
        targets=targets,
        stand_ins=stand_ins,
        circuit=circuit,
        transpose=transpose,
        table=table,
        moves=list_moves(groups, continuation_of_arc, edges.of_arc, edges.of_failure if edges.has_failures else None),
        sizes=sizes_of(fsa),
        num_labels=len(fsa.symbols),
        num_edges=edges.total,
        has_epsilons=has_epsilons,
    )


def _require_no_epsilon_cycle(fsa: Automaton) -> None:
    is_epsilon = fsa.labels == EPSILON
    if cycle := find_cycle(graph_from_edges(fsa.sources[is_epsilon], fsa.targets[is_epsilon], fsa.num_states)):
        raise CycleError(
            f"The automaton has a cycle of epsilons through the states {describe_cycle(cycle)}, so a position has no "
            "end. Give one of its arcs a label; `jfail pathsum` sums such a file as it is."
        )


class _Edges(NamedTuple):
    """The numbering of the edges.

    Attributes:
        num_arcs: how many of them are arcs.
        total: how many there are. As an edge this number stands for zero, and the next for one.
        of_arc: [arcs] the edge of each.
        of_failure: [states] the edge of each one's failure arc.
    """

    num_arcs: int
    total: int
    of_arc: Ints
    of_failure: Ints

    @classmethod
    def of(cls, groups: ArcGroups, num_arcs: int, num_failures: int) -> _Edges:
        total = num_arcs + num_failures
        arcs, failures = arange(groups.fsa.num_arcs), groups.forest.arc
        return cls(
            num_arcs,
            total,
            of_arc=np.where(arcs < num_arcs, arcs, total + 1),
            of_failure=np.where((failures >= 0) & (failures < num_failures), num_arcs + failures, total + 1),
        )

    @property
    def has_failures(self) -> bool:
        return bool((self.of_failure < self.total).any())

    def slots(self, edges: Ints) -> Ints:
        """Finds the slots that a `Builder` knows these edges by."""
        return np.where(edges < self.total, NUM_CONSTANTS + edges, ONE)


class _PositionBuilder(Builder):
    """A builder whose left operands are edges, and whose labelled arcs are followed by continuations."""

    def __init__(self, groups: ArcGroups, edges: _Edges, continuation_of_arc: Ints, num_inputs: int) -> None:
        self.edges = edges
        super().__init__(groups, FAN_IN, continuation_of_arc, num_inputs)

    def arc_terms(self, arcs: Ints) -> Terms:
        return super().arc_terms(arcs)._replace(left=self.edges.slots(self.edges.of_arc[arcs]))

    def failure_weights(self, states: Ints) -> Ints:
        return self.edges.slots(self.edges.of_failure[states])


def _circuit(groups: ArcGroups, edges: _Edges, continuation_of_arc: Ints, targets: Ints, blanks: Ints) -> LinearCircuit:
    """Builds `Position.circuit`. The arcs `blanks` are in none of the groups."""
    fsa = groups.fsa
    num_final_weights = fsa.num_states if (fsa.labels == EPSILON).any() else 0
    builder = _PositionBuilder(groups, edges, continuation_of_arc, len(targets) + num_final_weights)
    first_input = builder.layout.end
    builder.add(builder.values[fsa.sources[blanks]], builder.arc_terms(blanks))
    if num_final_weights:
        builder.add(builder.values, Terms.of(ONE, first_input + len(targets) + arange(fsa.num_states)))
    add_sums_of_lists(builder)  # Never the wavefront's trees, whose left operands would not all be edges.
    circuit, _ = pack_linear(builder, builder.values[targets], first_input, edges.total)
    return circuit


def _table(groups: ArcGroups, edges: _Edges, continuation_of_arc: Ints, targets: Ints) -> Ints | None:
    """Builds `Position.table`, unless it would be sparse or an entry would be a sum."""
    fsa, forest, size = groups.fsa, groups.forest, len(targets)
    num_failure_factors = int(forest.depth.max(initial=0)) if edges.has_failures else 0
    is_sparse = size * size > _MOST_ENTRIES_PER_ARC * fsa.num_arcs + _SHORTEST_ROW**2
    if is_sparse or num_failure_factors > _MOST_FAILURE_FACTORS:
        return None
    if len(distinct(pair_keys(fsa.sources, continuation_of_arc, size))[0]) < fsa.num_arcs:  # Some are parallel.
        return None

    # Pair each state with the arcs that it has or inherits.
    used_labels = np.unique(fsa.labels)
    states = np.repeat(arange(fsa.num_states), len(used_labels))
    group = groups.resolve(states, np.tile(used_labels, fsa.num_states))
    owner, arcs = groups.members(group[group >= 0])
    states = states[group >= 0][owner]

    # The first factor is the arc, or zero. The others are the failure arcs on the way to it, or one.
    table = np.full((1 + num_failure_factors, fsa.num_states, size), edges.total + 1, np.int32)
    table[0] = edges.total
    table[0, states, continuation_of_arc[arcs]] = edges.of_arc[arcs]
    reached = states
    for factor in table[1:]:
        goes_on = reached != fsa.sources[arcs]
        states, arcs, reached = states[goes_on], arcs[goes_on], reached[goes_on]
        factor[states, continuation_of_arc[arcs]] = edges.of_failure[reached]
        reached = forest.fallback[reached]
    return table[:, targets]
