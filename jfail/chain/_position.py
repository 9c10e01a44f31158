"""What one position of a chain holds.

A *continuation* is a label together with a state that it leads to. A chain keeps one backward value for each: that of
its state. So one position multiplies each value by its label's score, and then applies a linear map that is the same
whatever the scores are. In an n-gram model each state is reached by one label, and continuations are just states.

The *edges* are the arcs and then the failure arcs, leaving out those whose weight is always one. A position takes their
weights as one array. The index just past the edges stands for zero, and the next for one.
"""

from __future__ import annotations

import dataclasses

import jax

from jfail._base.pytrees import static
from jfail._base.values import Array
from jfail.weights import Sizes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LinearCircuit:
    """A circuit without padding, whose left operands are all edges. So it is linear in its inputs.

    Attributes:
        left: [blocks, fan-in, width] edges.
        right: [blocks, fan-in, width] slots of a buffer that holds the inputs and then the nodes.
        levels: [blocks] each block's depth.
        output_left: [fan-in, outputs] the edges in the results' terms. No node reads a result, so none has a slot.
        output_right: [fan-in, outputs] the slots in those terms.
        num_inputs: how many slots come before the nodes.
        level_bounds: where the blocks of each depth start, and where the last ones end.
    """

    left: Array
    right: Array
    levels: Array
    output_left: Array
    output_right: Array
    num_inputs: int = static()
    level_bounds: tuple[int, ...] = static()

    @property
    def num_slots(self) -> int:
        return self.num_inputs + self.right.shape[0] * self.right.shape[2]

    @property
    def num_outputs(self) -> int:
        return self.output_right.shape[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Transpose:
    """A position's circuit reversed: it maps the forward values before the position to those after it.

    A *use* of an edge is a term in which its weight multiplies a backward value. A use's probability is the forward
    value that reaches it × the weight × that backward value. A labelled arc has one use, on its continuation. A failure
    arc or an epsilon multiplies nodes of the circuit, and has an *inner* use for each.

    Attributes:
        circuit: the reversed circuit.
        arc_forward_slots: [arcs with edges] its slot for the forward value that reaches each; zero for an epsilon.
        arc_continuations: [arcs with edges] the continuation that each multiplies.
        inner_edges: [inner uses] the edge of each.
        inner_forward_slots: [inner uses] the slots of their forward values, in the reversed circuit.
        inner_backward_slots: [inner uses] the slots of their backward values, in the position's own.
        scalable: [edges] those that may all be divided by one number, as every way through the circuit takes just one.
        all_scalable: whether no other edge is used.
    """

    circuit: LinearCircuit
    arc_forward_slots: Array
    arc_continuations: Array
    inner_edges: Array
    inner_forward_slots: Array
    inner_backward_slots: Array
    scalable: Array
    all_scalable: bool = static()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ArcList:
    """Arcs ordered by the failure depth of their source, so that of two on one label the later overrides.

    To look at all the arcs that a state has or inherits, a scan uses a row of fixed size. Each *option* in that row
    stands for "the n-th arc of the fallback at depth d", which a given state may or may not have.

    Attributes:
        arcs: the list, and then any arc as padding.
        starts: [states] where each state's arcs start in it.
        counts: [states] how many there are.
        option_depths: [options] d.
        option_ranks: [options] n.
    """

    arcs: Array
    starts: Array
    counts: Array
    option_depths: Array
    option_ranks: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Moves:
    """The arcs that can be taken from each state, for following paths.

    Attributes:
        first_arcs: each state's first arc on each label.
        root_row: [labels] if there is only one root, its first arcs, as indices into `first_arcs.arcs`; else -1. Every
            state inherits these, so they need no options.
        other_arcs: the further arcs on those labels, and the epsilons.
        first_of: [arcs] the index in `first_arcs.arcs` of the first arc with the same source and label.
        labels: [arcs].
        edges: [arcs].
        continuations: [arcs] each one's own; for an epsilon, the one that stands in for its target.
        arc_depths: [arcs] the failure depth of the source.
        depths: [states] the failure depth.
        fallbacks: [states] a root's is itself.
        failure_edges: [states] the edge of each failure arc, and one at a root; None if all are one.
        deepest: the greatest failure depth.
        most_epsilons: the most epsilons in a row.
    """

    first_arcs: ArcList
    root_row: Array
    other_arcs: ArcList
    first_of: Array
    labels: Array
    edges: Array
    continuations: Array
    arc_depths: Array
    depths: Array
    fallbacks: Array
    failure_edges: Array | None
    deepest: int = static()
    most_epsilons: int = static()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Position:
    """The host's plan for the step that every position of a chain repeats.

    The reference reads the continuations and the two circuits. `table`, and the rest of `Transpose`, serve `fast/`.

    Attributes:
        labels: [continuations] the label of each. A state that no label leads to has one too, which nothing reads.
        targets: [continuations] the state of each.
        continuation_of_state: [states] the one that stands in for each state where no label has led to it.
        circuit: its inputs are the scored continuations and then, if there are epsilons, each state's final weight.
        transpose: for the forward pass.
        table: [factors, continuations, continuations] the edges whose product leads from one to the next, or None.
        moves: for path queries.
        sizes: the automaton's.
        num_labels: how many scores the position takes.
        num_edges: how many weights it takes.
        has_epsilons: whether any arc reads no label.
    """

    labels: Array
    targets: Array
    continuation_of_state: Array
    circuit: LinearCircuit
    transpose: Transpose
    table: Array | None
    moves: Moves
    sizes: Sizes = static()
    num_labels: int = static()
    num_edges: int = static()
    has_epsilons: bool = static()

    @property
    def numbers_per_token(self) -> int:
        """About how many numbers a query holds for each position of each sequence."""
        return max(len(self.labels), self.num_labels)
