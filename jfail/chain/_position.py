"""What one position of a chain holds.

A *continuation* is a label together with a state that it leads to. A chain keeps one backward value for each: that of
its state. A position multiplies these by their labels' scores, and maps them linearly to the values before it.

Its weights are called *edges*: the arcs', then the failure arcs', leaving out those that are always one. An index into
them may also be their count, for zero, or one more, for one.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from jfail._base.pytrees import static
from jfail._scans.blocks import Blocks
from jfail.weights import Sizes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Linear:
    """A circuit without padding, whose left operands are all edges. So it is linear in its inputs.

    Attributes:
        left: [blocks, fan-in, width] edges.
        right: [blocks, fan-in, width] slots of a buffer that holds the inputs and then the nodes.
        levels: [blocks] each block's depth.
        output_left: [fan-in, outputs] the results' terms, likewise. No node reads a result, so none needs a slot.
        output_right: [fan-in, outputs].
        num_inputs: how many slots come before the nodes.
        bounds: where the blocks of each depth start, and where the last ones end.
    """

    left: Any
    right: Any
    levels: Any
    output_left: Any
    output_right: Any
    num_inputs: int = static()
    bounds: tuple[int, ...] = static()

    @property
    def num_slots(self) -> int:
        return self.num_inputs + self.right.shape[0] * self.right.shape[2]

    @property
    def num_outputs(self) -> int:
        return self.output_right.shape[1]

    def blocks(self, reads: Any) -> Blocks:
        return Blocks(reads, np.array(self.bounds[-1], np.int32), self.levels, self.bounds)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Transpose:
    """A position's circuit reversed: from the mass at each continuation before it to that at each one after it.

    An edge's expected use is the mass that reaches it, times its weight, times the value that it multiplies. For a
    labelled arc that value is a continuation. A failure arc or an epsilon multiplies nodes: these are its *inner* uses.

    Attributes:
        circuit: the reversed circuit.
        arc_masses: [arcs with edges] its slot for the mass that reaches each; for an epsilon, one that holds zero.
        arc_continuations: likewise, as in `Moves`.
        inner_edges: [uses].
        inner_masses: [uses] slots of the reversed circuit.
        inner_values: [uses] slots of the position's own.
        scalable: [edges] those that may all be divided by one number, as every way through the circuit takes just one.
        all_scalable: whether no other edge is used.
    """

    circuit: Linear
    arc_masses: Any
    arc_continuations: Any
    inner_edges: Any
    inner_masses: Any
    inner_values: Any
    scalable: Any
    all_scalable: bool = static()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ArcList:
    """Arcs ordered by the failure depth of their source, so that of two on one label the later overrides.

    Attributes:
        arcs: the list, and then any arc as padding.
        starts: [states] where each state's arcs start in it.
        counts: [states] how many there are.
        depths: [places] with `offsets`, names every arc that a state may have or inherit: its source's depth,
        offsets: [places] and its rank among that source's.
    """

    arcs: Any
    starts: Any
    counts: Any
    depths: Any
    offsets: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Moves:
    """The arcs that can be taken from each state, for following paths.

    Attributes:
        firsts: each state's first arc on each label.
        root_row: [labels] those of the only root, which then has no places, as indices into `firsts.arcs`; or -1.
        extras: the other arcs on those labels, and the epsilons.
        first_of: [arcs] the index in `firsts.arcs` of each arc's source and label.
        labels: [arcs].
        edges: [arcs].
        continuations: [arcs] each one's own; for an epsilon, the one that stands for its target.
        arc_depths: [arcs] the failure depth of the source.
        depths: [states].
        fallbacks: [states] a root's is itself.
        failures: [states] the edge of each failure arc, and one at a root; None if all are one.
        deepest: the greatest failure depth.
        epsilon_run: the most epsilons in a row.
    """

    firsts: ArcList
    root_row: Any
    extras: ArcList
    first_of: Any
    labels: Any
    edges: Any
    continuations: Any
    arc_depths: Any
    depths: Any
    fallbacks: Any
    failures: Any
    deepest: int = static()
    epsilon_run: int = static()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Position:
    """One position of a chain.

    Attributes:
        labels: [continuations]. A state that no label leads to has a continuation all the same, which nothing reads.
        targets: [continuations].
        stand_ins: [states] one continuation of each.
        circuit: its inputs are the scored continuations and then, if there are epsilons, each state's final weight.
        transpose: None if the table always serves.
        table: [factors, continuations, continuations] the edges whose product leads from one to the next; or None.
        moves: for path queries.
        sizes: the automaton's.
        num_edges: how many weights the position takes.
    """

    labels: Any
    targets: Any
    stand_ins: Any
    circuit: Linear
    transpose: Transpose | None
    table: Any
    moves: Moves
    sizes: Sizes = static()
    num_labels: int = static()
    num_edges: int = static()
    has_epsilons: bool = static()

    @property
    def numbers_a_token(self) -> int:
        """About how many numbers a query holds for each position of each sequence."""
        return max(len(self.labels), self.num_labels)
