"""Schedules one position of a chain: a circuit that is linear in what follows, its transpose, and a table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, arange, distinct, pair_keys, where
from jfail._base.errors import CycleError
from jfail.automaton import EPSILON, Automaton, describe_cycle, sizes_of
from jfail.chain._position import LinearCircuit, Position
from jfail.chain.planning.moves import list_moves
from jfail.chain.planning.packing import pack_linear
from jfail.chain.planning.transpose import transpose_of
from jfail.scheduling import NUM_CONSTANTS, GroupedArcs, common_cost, count_inherited, depths_or_cycle, group_arcs
from jfail.scheduling.circuits import WeightSlots, add_wavefront, build, find_lookups, inherited_arcs

# A table beats the circuit while it has at most this many entries for each arc, or has only the shortest rows.
_MOST_ENTRIES_PER_ARC = 4
_SHORTEST_ROW = 16
# An entry has a factor for each failure arc that it may take, and at most this many.
_MOST_FAILURE_FACTORS = 4


def schedule_position(fsa: Automaton, *, num_weighted: tuple[int, int] | None = None, blank: int = EPSILON) -> Position:
    """Schedules one position of the automaton.

    Args:
        fsa: the automaton.
        num_weighted: how many of the arcs and of the failure arcs have weights. The later ones weigh one.
        blank: a label that every state has an arc on. None inherits it, so it can stay out of the sums that they share.
    """
    is_epsilon = fsa.labels == EPSILON
    has_epsilons = bool(is_epsilon.any())
    most_epsilons = _most_epsilons_in_a_row(fsa)
    groups = group_arcs(fsa)
    edges = _Edges.of(fsa, groups, *(num_weighted or (fsa.num_arcs, fsa.num_failures)))

    # Number the continuations: those of the labelled arcs, and then one for each state that none of those leads to.
    labelled = where(~is_epsilon)
    first, rank = distinct(pair_keys(fsa.targets[labelled], fsa.labels[labelled], len(fsa.symbols)))
    labels, targets = fsa.labels[labelled[first]], fsa.targets[labelled[first]]
    targets = np.append(targets, where(np.bincount(targets, minlength=fsa.num_states) == 0))
    continuation_of_state, _ = distinct(targets)
    continuation_of_arc = continuation_of_state[fsa.targets]
    continuation_of_arc[labelled] = rank

    # Pad them to whole vectors, with continuations that nothing reads.
    table_targets = np.pad(targets, (0, max(-len(targets) % 8, _SHORTEST_ROW - len(targets))))
    table = None if has_epsilons else _table(fsa, groups, edges, continuation_of_arc, table_targets)
    targets = np.pad(targets, (0, -len(targets) % 4)) if table is None else table_targets

    # No state inherits a blank, so the circuit takes it as it does an epsilon.
    shared_groups = groups if blank == EPSILON else group_arcs(fsa, np.where(fsa.labels == blank, EPSILON, fsa.labels))
    circuit = _circuit(fsa, shared_groups, edges, continuation_of_arc, targets)
    return Position(
        labels=np.pad(labels, (0, len(targets) - len(labels))),
        targets=targets,
        continuation_of_state=continuation_of_state,
        circuit=circuit,
        transpose=transpose_of(circuit, fsa, edges.num_arcs, edges.total, continuation_of_arc),
        table=table,
        moves=list_moves(
            fsa,
            groups,
            continuation_of_arc,
            edges.of_arc,
            edges.of_failure if edges.has_failures else None,
            most_epsilons,
        ),
        sizes=sizes_of(fsa),
        num_labels=len(fsa.symbols),
        num_edges=edges.total,
        has_epsilons=has_epsilons,
    )


def _most_epsilons_in_a_row(fsa: Automaton) -> int:
    is_epsilon = fsa.labels == EPSILON
    depths, cycle = depths_or_cycle(fsa.sources[is_epsilon], fsa.targets[is_epsilon], fsa.num_states)
    if cycle:
        raise CycleError(
            f"The automaton has a cycle of epsilons through the states {describe_cycle(cycle)}, so a position has no "
            "end. Give one of its arcs a label; `jfail pathsum` sums such a file as it is."
        )
    return int(depths.max())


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
    def of(cls, fsa: Automaton, groups: GroupedArcs, num_arcs: int, num_failures: int) -> _Edges:
        num_arcs, total = int(num_arcs), int(num_arcs + num_failures)
        arcs, failures = arange(fsa.num_arcs), groups.forest.arc
        return cls(
            num_arcs,
            total,
            of_arc=np.where(arcs < num_arcs, arcs, total + 1),
            of_failure=np.where((failures >= 0) & (failures < num_failures), num_arcs + failures, total + 1),
        )

    @property
    def has_failures(self) -> bool:
        return bool((self.of_failure < self.total).any())


def _circuit(
    fsa: Automaton, groups: GroupedArcs, edges: _Edges, continuation_of_arc: Ints, targets: Ints
) -> LinearCircuit:
    """Builds `Position.circuit`, in which a labelled arc is followed by its continuation."""
    is_epsilon, first_input = fsa.labels == EPSILON, NUM_CONSTANTS + edges.total
    first_final, has_epsilons = first_input + len(targets), bool(is_epsilon.any())
    first_node = first_final + fsa.num_states * has_epsilons
    after_arc = np.where(is_epsilon, first_node + fsa.targets, first_input + continuation_of_arc).astype(np.int32)
    first_failure = NUM_CONSTANTS + edges.num_arcs
    operands = WeightSlots(NUM_CONSTANTS, first_failure, first_input, first_final if has_epsilons else -1, after_arc)

    counts = count_inherited(groups)
    lookups = find_lookups(groups, counts.most_relays)
    builder, _ = build(
        # Never the persistent trees, whose left operands would not all be edges.
        lambda builder: add_wavefront(builder, operands, groups, lookups),
        first_node,
        reserved=fsa.num_states,
        most_terms=fsa.num_arcs,
        likely_terms=common_cost(groups) + counts.inherited_terms + len(lookups.state) - len(groups.state),
    )
    return pack_linear(builder, np.int32(first_node) + targets, edges.total)[0]


def _table(fsa: Automaton, groups: GroupedArcs, edges: _Edges, continuation_of_arc: Ints, targets: Ints) -> Ints | None:
    """Builds `Position.table`, unless it would be sparse or an entry would be a sum."""
    forest, size = groups.forest, len(targets)
    num_failure_factors = int(forest.depth.max(initial=0)) if edges.has_failures else 0
    is_sparse = size * size > _MOST_ENTRIES_PER_ARC * fsa.num_arcs + _SHORTEST_ROW**2
    if is_sparse or num_failure_factors > _MOST_FAILURE_FACTORS:
        return None
    if len(distinct(pair_keys(fsa.sources, continuation_of_arc, size))[0]) < fsa.num_arcs:  # Some are parallel.
        return None

    pairs = inherited_arcs(groups, count_inherited(groups))
    states, arcs = pairs.state, groups.arcs[pairs.summand]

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
