"""Schedules one position of a chain: a circuit that is linear in what follows, its transpose, and a table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, arange, chain_ends, distinct, offsets, pair_keys, where
from jfail._base.errors import CycleError
from jfail.automaton import EPSILON, Automaton, describe_cycle, sizes_of
from jfail.chain._moves import list_moves
from jfail.chain._position import Linear, Position, Transpose
from jfail.scheduling._circuits.builder import Builder, Nodes, Terms
from jfail.scheduling._circuits.packing import Leveled
from jfail.scheduling._circuits.wavefront import add_complements
from jfail.scheduling._levels import find_cycle, graph_from_edges
from jfail.scheduling._schedules import NUM_CONSTANTS, ONE, ZERO
from jfail.scheduling._trees import ArcGroups

_FAN_IN = 4
_WIDTHS = (8, 32, 128)
_BLOCK_COST = 16  # The overhead of a step, in nodes.
_ENTRIES_AN_ARC, _LEAST_ROW = 4, 16  # A table beats the circuit while it has at most this many entries for each arc.
_TABLE_DEPTH = 4  # A table holds one factor for each failure arc that a move may take.


class _Edges(NamedTuple):
    """How many there are, and the edge of each arc and of each state's failure arc."""

    size: int
    of_arcs: Ints
    of_failures: Ints

    @classmethod
    def of(cls, groups: ArcGroups, num_arcs: int, num_failures: int) -> _Edges:
        arcs, failures, size = arange(groups.fsa.num_arcs), groups.forest.arc, num_arcs + num_failures
        failures = np.where((failures >= 0) & (failures < num_failures), num_arcs + failures, size + 1)
        return cls(size, np.where(arcs < num_arcs, arcs, size + 1), failures)

    def slots(self, edges: Ints) -> Ints:
        return np.where(edges < self.size, NUM_CONSTANTS + edges, ONE)


class _PositionBuilder(Builder):
    """A builder whose left operands are edges."""

    def __init__(self, groups: ArcGroups, edges: _Edges, continuations: Ints, extra_inputs: int) -> None:
        self.edges = edges
        super().__init__(groups, _FAN_IN, continuations, extra_inputs)

    def arc_terms(self, arcs: Ints) -> Terms:
        return super().arc_terms(arcs)._replace(left=self.edges.slots(self.edges.of_arcs[arcs]))

    def failure_weights(self, states: Ints) -> Ints:
        return self.edges.slots(self.edges.of_failures[states])


def schedule_position(
    fsa: Automaton, *, weighted: tuple[int, int] | None = None, blank: int = EPSILON, cyclic: bool = False
) -> Position:
    """Always uses relays and never path copying, so that each left operand is a weight.

    Args:
        fsa: the automaton.
        weighted: how many of the arcs and of the failure arcs have weights. The later ones weigh one.
        blank: a label that every state has an arc on. None inherits it, so it can stay out of the sums that they share.
        cyclic: whether paths of every length will be summed, which needs the transpose even beside a dense table.
    """
    groups, labelled, epsilons = ArcGroups.of(fsa), where(fsa.labels != EPSILON), fsa.labels == EPSILON
    if epsilons.any() and (
        cycle := find_cycle(graph_from_edges(fsa.sources[epsilons], fsa.targets[epsilons], fsa.num_states))
    ):
        raise CycleError(
            f"The automaton has a cycle of epsilons through the states {describe_cycle(cycle)}, so a position has no "
            "end. Give one of its arcs a label; `jfail pathsum` sums such a file as it is."
        )
    edges = _Edges.of(groups, *(weighted or (fsa.num_arcs, fsa.num_failures)))
    first, rank = distinct(pair_keys(fsa.targets[labelled], fsa.labels[labelled], len(fsa.symbols)))
    labels, targets = fsa.labels[labelled[first]], fsa.targets[labelled[first]]
    targets = np.append(targets, where(np.bincount(targets, minlength=fsa.num_states) == 0))
    stand_ins = distinct(targets)[0]
    continuations = stand_ins[fsa.targets]
    continuations[labelled] = rank

    has_epsilons, num_edges = len(labelled) < fsa.num_arcs, edges.size
    # A table's rows are padded to whole vectors, with continuations that nothing reads.
    padded = np.pad(targets, (0, max(-len(targets) % 8, _LEAST_ROW - len(targets))))
    table = None if has_epsilons else _table(groups, continuations, padded, edges)
    targets = np.pad(targets, (0, -len(targets) % 4)) if table is None else padded
    shared, blanks = groups if blank == EPSILON else ArcGroups.of(fsa, blank), labelled[fsa.labels[labelled] == blank]
    builder = _PositionBuilder(shared, edges, continuations, len(targets) + has_epsilons * fsa.num_states)
    builder.add(builder.values[fsa.sources[blanks]], builder.arc_terms(blanks))
    if has_epsilons:
        builder.add(builder.values, Terms.of(ONE, builder.layout.end + len(targets) + arange(fsa.num_states)))
    add_complements(builder)
    circuit = _packed(builder, builder.values[targets], builder.layout.end, num_edges)[0]
    return Position(
        np.pad(labels, (0, len(targets) - len(labels))),
        targets,
        stand_ins,
        circuit,
        None if table is not None and not cyclic else _transpose(builder, circuit, continuations),
        table,
        list_moves(
            groups, continuations, edges.of_arcs, edges.of_failures if (edges.of_failures < num_edges).any() else None
        ),
        sizes_of(fsa),
        len(fsa.symbols),
        num_edges,
        has_epsilons,
    )


def _packed(nodes: Nodes, outputs: Ints, start: int, num_edges: int, *others: Ints) -> tuple[Linear, list[Ints]]:
    """The circuit for a buffer that leaves out the slots below `start`, and where `others` of its slots then lie."""
    circuit, is_node = Leveled.of(nodes, outputs), outputs >= nodes.num_inputs
    last = Terms.none(len(outputs) * _FAN_IN)
    last = Terms(last.left.reshape(-1, _FAN_IN), last.right.reshape(-1, _FAN_IN))
    last.put((slice(None), 0), Terms.of(ONE, outputs))
    last.put(is_node, circuit.terms.take(outputs[is_node] - nodes.num_inputs))
    last = last.take((slice(None), slice(max(1, np.count_nonzero((last.right != ZERO).any(axis=0))))))
    circuit = circuit.only_for(np.concatenate([last.right.T.ravel(), *others]))

    widths = [width for width in _WIDTHS if width <= nodes.num_inputs - start] or [1]
    width = min(widths, key=lambda width: circuit.cost(width, _BLOCK_COST))
    reads, slots = circuit.pack(arange(nodes.num_inputs), nodes.num_inputs, circuit.blocks(width), width)
    right, *rest = np.split(slots, np.cumsum([x.size for x in (last.right, *others)])[:-1])

    def linear(left: Ints, right: Ints) -> tuple[Ints, Ints]:
        """An absent term has the weight zero, so it may read any slot."""
        edges = np.where(right == ZERO, num_edges, np.where(left == ONE, num_edges + 1, left - NUM_CONSTANTS))
        return edges.astype(np.int32), (right - start).clip(0)

    counts = circuit.level_blocks(width)
    return Linear(
        *linear(reads[:, :_FAN_IN], reads[:, _FAN_IN:]),
        np.repeat(arange(len(counts)), counts),
        *linear(np.ascontiguousarray(last.left.T), right.reshape(last.right.T.shape)),
        nodes.num_inputs - start,
        tuple(offsets(counts).tolist()),
    ), [x - start for x in rest]


def _transpose(builder: _PositionBuilder, circuit: Linear, continuations: Ints) -> Transpose:
    """Reverses every term. The terms that share a weight and a right operand, a *use*, are first summed without it."""
    fsa, layout, (blocks, _, width) = builder.fsa, builder.layout, circuit.right.shape
    num_edges, num_arcs = builder.edges.size, np.count_nonzero(builder.edges.of_arcs < builder.edges.size)
    # The sums are numbered as the position's slots, then the new inputs, then one for each use.
    count, first_input = circuit.num_outputs, circuit.num_slots
    readers = arange(circuit.num_inputs, first_input).reshape(blocks, 1, width), first_input + arange(count)
    parts = zip((circuit.left, circuit.right, readers[0]), (circuit.output_left, circuit.output_right, readers[1]))
    left, right, reader = (
        np.append(np.broadcast_to(x, circuit.left.shape), np.broadcast_to(y, circuit.output_left.shape))
        for x, y in parts
    )
    left, right, reader = (x[left != num_edges] for x in (left, right, reader))
    first_use, weighted = first_input + count, where(left < num_edges)
    first, use = distinct(pair_keys(left[weighted], right[weighted], first_input))
    edges, values = left[weighted[first]], right[weighted[first]]
    right[weighted] = first_use + use
    owner, summand = np.append(right, values), np.append(reader, first_use + arange(len(first)))
    factor = np.append(np.full(len(right), ONE, np.int32), NUM_CONSTANTS + edges)
    sizes = np.bincount(owner, minlength=first_use + len(first))
    alias = (sizes[owner] == 1) & (factor == ONE)  # A sum of one plain summand needs no node.
    same, has_node = arange(len(sizes)), sizes > 0
    same[owner[alias]], has_node[owner[alias]] = summand[alias], False
    nodes, slot = Nodes(layout.end + count, _FAN_IN), np.zeros(len(sizes), np.int32)
    slot[first_input:first_use], slot[has_node] = layout.end + arange(count), nodes.new(int(has_node.sum()))
    slot = slot[chain_ends(same)]
    nodes.add(slot[owner[~alias]], Terms(factor[~alias], slot[summand[~alias]]))

    labelled = np.zeros(num_edges, bool)
    labelled[:num_arcs] = fsa.labels[:num_arcs] != EPSILON
    slot[slot == ZERO] = zero = nodes.new(1)
    masses, inner, arc_masses = slot[first_use:], ~labelled[edges], np.repeat(zero, num_arcs)
    arc_masses[edges[~inner]] = masses[~inner]
    reverse, (arc_masses, inner_masses) = _packed(nodes, slot[:count], layout.end, num_edges, arc_masses, masses[inner])
    scalable = labelled & (num_arcs == fsa.num_arcs)
    uses = edges[inner], inner_masses, values[inner]
    return Transpose(reverse, arc_masses, continuations[:num_arcs], *uses, scalable, bool(scalable[edges].all()))


def _table(groups: ArcGroups, continuations: Ints, targets: Ints, edges: _Edges) -> Ints | None:
    """`Position.table`, unless it would be sparse, or an entry would be a sum."""
    fsa, forest, count, num_edges = groups.fsa, groups.forest, len(targets), edges.size
    factors = int(forest.depth.max(initial=0)) if (edges.of_failures < num_edges).any() else 0
    if count * count > _ENTRIES_AN_ARC * fsa.num_arcs + _LEAST_ROW**2 or factors > _TABLE_DEPTH:
        return None
    if len(distinct(pair_keys(fsa.sources, continuations, count))[0]) < fsa.num_arcs:
        return None
    used = np.unique(fsa.labels)
    states = np.repeat(arange(fsa.num_states), len(used))
    found = groups.resolve(states, np.tile(used, fsa.num_states))
    owner, arcs = groups.members(found[found >= 0])
    states, table = states[found >= 0][owner], np.full((1 + factors, fsa.num_states, count), num_edges + 1, np.int32)
    table[0] = num_edges
    table[0, states, continuations[arcs]] = edges.of_arcs[arcs]
    reached = states
    for factor in table[1:]:
        further = reached != fsa.sources[arcs]
        states, arcs, reached = states[further], arcs[further], reached[further]
        factor[states, continuations[arcs]] = edges.of_failures[reached]
        reached = forest.fallback[reached]
    return table[:, targets]
