"""The general algorithm (paper, §6): cuts Visit and Leave operations into the steps of a machine."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from jfail._base.arrays import Flags, Ints, offsets, ranges, sort_order, where
from jfail._base.errors import LimitError
from jfail._base.limits import MAX_INDEX, check_limit
from jfail.automaton import EPSILON, sizes_of
from jfail.fenwick import LOWEST, Design, FenwickTree, SubtractionTree
from jfail.scheduling._circuits.packing import bucket, padded_sizes_for
from jfail.scheduling._general.memory import allocate
from jfail.scheduling._general.order import Operations, greedy_order, operations
from jfail.scheduling._general.splitting import Trees, bit_lengths, dynamic_rule, static_split
from jfail.scheduling._schedules import (
    BUILD,
    COPY,
    LEAVE,
    NEW,
    ONE,
    PEEK,
    PUSH,
    PUT,
    SET,
    SPLIT,
    SUM,
    UNDO,
    VISIT,
    ZERO,
    Layout,
    Step,
    Traversal,
)
from jfail.scheduling._trees import ArcGroups


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """One automaton's operations, with the memory of each aggregator in records.

    Attributes:
        peeks: the states that only read their aggregator. Nothing falls back to them, so they have nothing to undo.
        rebuilt: the Visits that rebuild their aggregator, and the copies made for them.
        counts: for each operation, its steps, without those of `adds`.
        adds: the arcs that are summed before a state's first Visit, ordered by state.
        base: for each aggregator, its first record.
        saved: for each operation, the record where it keeps or finds what it overwrote; -1 if it is never undone.
    """

    groups: ArcGroups
    trees: Trees
    operations: Operations
    peeks: Flags
    rebuilt: Flags
    counts: Ints
    adds: Ints
    base: Ints
    saved: Ints
    records: int

    @classmethod
    def of(cls, groups: ArcGroups, trees: Trees, design: Design, split: str) -> Plan:
        size, fsa, forest = trees.size, groups.fsa, groups.forest
        if split == "dynamic":
            splits = dynamic_rule(trees.visit, trees.split)
        else:
            costs = trees.visit, trees.split
            chosen = static_split(forest.fallback, forest.depth, *costs) if split == "static" else size < 0
            splits = chosen.tolist().__getitem__
        peeks = (size > 0) & (np.bincount(fsa.fallbacks, minlength=len(size)) == 0) & isinstance(design, FenwickTree)
        writes = (~peeks).tolist()
        ops = operations(groups, greedy_order(groups), lambda state: writes[state] and splits(state))
        counts = np.where(ops.kind >= NEW, -(-size[ops.state] // design.chunk), trees.updates[ops.state])
        rebuilt = trees.rebuilt[ops.state] & ((ops.kind == SPLIT) | (np.roll(ops.kind, 1) >= NEW))
        if rebuilt.any():
            sweeps = _sweep(design)[2][trees.height[ops.state[rebuilt]]]
            counts[rebuilt] = sweeps + counts[rebuilt] * (ops.kind[rebuilt] == VISIT)
        counts[(ops.kind == LEAVE) & peeks[ops.state]] = 0
        check_limit("schedule", int(counts.sum()) + fsa.num_arcs, "The schedule needs {} operations")

        parallel = np.zeros(fsa.num_arcs, bool)
        parallel[groups.arcs] = np.repeat(groups.sizes > 1, groups.sizes)
        adds = where(parallel | (fsa.labels == EPSILON) | (size[fsa.sources] == 0))
        base, saved, records = allocate(ops, counts * design.span, size, first=design.chunk)
        adds = adds[sort_order(fsa.sources[adds])]
        return cls(groups, trees, ops, peeks, rebuilt, counts, adds, base, saved, records)

    @property
    def length(self) -> int:
        return int(self.counts.sum()) + len(self.adds)

    @property
    def summed(self) -> Flags:
        """The groups of several arcs in a failure tree. Their sums are kept, so that a second Visit is no dearer."""
        return (self.groups.sizes > 1) & (self.trees.size[self.groups.state] > 0)

    @property
    def first_visits(self) -> Ints:
        """For each state, the operation that gives it its backward value."""
        visits, first = where(self.operations.kind == VISIT)[::-1], np.zeros(self.groups.fsa.num_states, np.int32)
        first[self.operations.state[visits]] = visits
        return first

    def steps(self, room: int, layout: Layout, first_record: int, design: Design) -> Ints:
        """[room, fields of Step]."""
        groups, fsa, ops = self.groups, self.groups.fsa, self.operations
        table = np.zeros((room, len(Step._fields)), np.int32)
        step = Step(*table.T)
        first_visit, num_adds = self.first_visits, np.zeros(len(ops.kind), np.int32)
        num_adds[first_visit] = np.bincount(fsa.sources[self.adds], minlength=fsa.num_states)
        starts = offsets(num_adds + self.counts)[:-1]

        sums = layout.end + offsets(self.summed)[:-1]
        out = layout.final + fsa.sources
        owner, arcs = groups.members(where(self.summed))
        out[arcs] = sums[self.summed][owner]
        at = ranges(starts[first_visit], num_adds[first_visit])[1]
        step.kind[at], step.out[at] = SUM, out[self.adds]
        step.weight[at], step.target[at] = layout.arcs + self.adds, layout.final + fsa.targets[self.adds]

        def slot(record: Ints) -> Ints:
            return first_record + record * design.width

        op, at, index = self._spread(where((ops.kind >= NEW) & ~self.rebuilt), starts, self.counts)
        source = np.where(ops.kind[op] == SPLIT, self.base[ops.other[op]] + index * design.chunk, 0)
        step.kind[at], step.saved[at] = COPY, slot(source)
        step.base[at] = slot(self.base[ops.aggregator[op]] + index * design.chunk)
        step.key[at] = np.minimum(design.chunk, self.trees.size[ops.state[op]] - index * design.chunk)

        updates = np.where(self.rebuilt, self.trees.updates[ops.state] * (ops.kind == VISIT), self.counts)
        op, at, index = self._spread(where(ops.kind < NEW), starts + num_adds, updates)
        state, undoing, last = ops.state[op], ops.kind[op] == LEAVE, self.counts[op] - 1
        index = np.where(undoing, last - index, index)
        # The spare key acts as one more group, of no arcs.
        group = np.where(np.diff(groups.state_bounds)[state] > 0, groups.state_bounds[state] + index, -1)
        keys, num_keys = groups.tree_keys
        arc, depth = groups.arcs[groups.bounds[:-1]], groups.forest.depth
        step.kind[at], step.base[at] = np.where(undoing, UNDO, SET), slot(self.base[ops.aggregator[op]])
        step.key[at] = np.where(group >= 0, np.append(keys, 0)[group], num_keys[groups.forest.root[state]])
        step.height[at], step.depth[at] = self.trees.height[state], depth[state]
        step.since[at] = np.append(np.where(groups.overridden >= 0, depth[groups.state[groups.overridden]], 0), 0)[
            group
        ]
        step.saved[at] = np.where(self.saved[op] >= 0, slot(self.saved[op] + index * design.span), ZERO)
        step.weight[at] = np.append(np.where(self.summed, ONE, layout.arcs + arc), ZERO)[group]
        step.target[at] = np.append(np.where(self.summed, sums, layout.final + fsa.targets[arc]), ZERO)[group]
        step.multiplier[at] = np.where(
            (index == 0) & (depth[state] > 0), layout.failures + groups.forest.arc[state], ONE
        )
        step.out[at] = np.where((index == last) & (first_visit[state] == op), layout.final + state, ZERO)

        puts = at[self.rebuilt[op]]
        leaves = (1 << step.height[puts]) + step.key[puts]
        step.kind[puts], step.out[puts] = PUT, step.base[puts] + (leaves // 2 - 1) * design.width + leaves % 2 * 2 + 1
        if self.rebuilt.any():
            self._sweep_steps(step, starts + num_adds + updates, self.counts - updates, layout, slot(self.base), design)

        at, state, index, last = (x[self.peeks[state]] for x in (at, state, index, last))
        step.kind[at], step.out[at] = PEEK, layout.final + state
        step.multiplier[at] = layout.failures + groups.forest.arc[state]
        step.since[at] = _levels_to_sum(step.key[at], index == 0, index == last, self.trees.height[state])
        return table

    def _sweep_steps(self, step: Step, starts: Ints, counts: Ints, layout: Layout, bases: Ints, design: Design) -> None:
        """A rebuilt copy's steps down its tree, and a rebuilding Visit's steps up it."""
        ops, (parents, sizes, _) = self.operations, _sweep(design)
        op, at, index = self._spread(where(self.rebuilt), starts, counts)
        state, down = ops.state[op], ops.kind[op] == SPLIT
        index = np.where(down, index, counts[op] - 1 - index)
        step.kind[at], step.key[at], step.depth[at] = np.where(down, PUSH, BUILD), parents[index], sizes[index]
        step.base[at], step.saved[at] = bases[ops.aggregator[op]], np.where(down, bases[ops.other[op]], ZERO)
        step.multiplier[at] = np.where(down & (index == 0), layout.failures + self.groups.forest.arc[state], ONE)
        step.out[at] = np.where(~down & (index == 0) & (self.first_visits[state] == op), layout.final + state, ZERO)

    @staticmethod
    def _spread(chosen: Ints, starts: Ints, counts: Ints) -> tuple[Ints, Ints, Ints]:
        """For each step of the chosen operations: its operation, its row, and its place within the operation."""
        owner, at = ranges(starts[chosen], counts[chosen])
        return chosen[owner], at, at - starts[chosen][owner]

    def trace(self, room: int) -> Ints:
        """[room, 3] operations for printing, with aggregators numbered by the memory that they use."""
        ops, table = self.operations, np.full((room, 3), -1, np.int32)
        names = np.append(np.unique(self.base, return_inverse=True)[1], -1)
        table[: len(ops.kind)] = np.stack([ops.kind, ops.state, names[ops.aggregator]], axis=1)
        return table


def _sweep(design: Design) -> tuple[Ints, Ints, Ints]:
    """A pass down a Fenwick tree: each step's first parent and number of them, and for each height how many steps."""
    assert isinstance(design, FenwickTree)
    widths = 1 << np.arange(design.height - 1)
    counts = -(-widths // design.families)
    level, index = ranges(np.zeros_like(counts), counts)
    first = index * design.families
    return widths[level] - 1 + first, np.minimum(design.families, widths[level] - first), np.append(0, offsets(counts))


def _levels_to_sum(keys: Ints, first: Flags, last: Flags, height: Ints) -> Ints:
    """For each state's ascending keys, bits that pick from beside their paths each largest subtree with none of them.

    A key takes those on its left up to where its path parts from the previous key's, and likewise on its right.
    """
    left, right = (
        (1 << np.where(end, height, bit_lengths(keys ^ np.roll(keys, shift)) - 1)) - 1
        for end, shift in ((first, 1), (last, -1))
    )
    return (keys & left) | (~keys & right)


def build_traversals(batch: Sequence[ArcGroups], aggregator: str, split: str) -> list[Traversal]:
    """Programs of one shape. O(|E| + Σ_q |Σ(q)| × the Visits of q) steps, each O(log |Σ|) with a Fenwick tree."""
    trees = [Trees.of(groups, aggregator) for groups in batch]
    tallest = max(int(each.height.max(initial=0)) for each in trees)
    height = max(LOWEST, tallest + tallest % 2)  # Rounded up, so that fewer shapes occur.
    design: Design = FenwickTree(height) if aggregator == "fenwick" else SubtractionTree(height)
    plans = [Plan.of(groups, each, design, split) for groups, each in zip(batch, trees)]
    work = max(max(plan.length, len(plan.operations.kind)) for plan in plans) + 1
    room, steps = padded_sizes_for([sizes_of(groups.fsa) for groups in batch], work)
    layout = Layout.of(room)
    sums = bucket(max(min(room.states, 2048), *(int(plan.summed.sum()) for plan in plans)))
    records = bucket(max(min(room.states, 2048), *(plan.records + design.span for plan in plans)))
    if max(layout.end + sums + records * design.width, steps * (4 + 5 * height)) > MAX_INDEX:
        raise LimitError('The schedule needs more memory than 32-bit indices reach. Use algorithm="wavefront".')
    return [
        Traversal(
            plan.steps(steps, layout, layout.end + sums, design),
            np.int32(plan.length),
            plan.trace(steps),
            room,
            aggregator,
            height,
            sums,
            records,
        )
        for plan in plans
    ]
