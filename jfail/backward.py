"""The backward algorithm with failure arcs: runs a schedule on weights.

The backward value β(q) is the sum over the paths that start at the state q, and β(q, a) is the part of it whose first
label is a. A state that has no arc for a label takes its fallback's β(q, a), times the weight of the failure arc. The
pathsum is the ⊕ of each state's initial weight ⊗ its backward value.

The host has already chosen the order of the work (`jfail.scheduling`). What is left is one of two scans:

- `scan_blocks` evaluates an arithmetic circuit, which is how the default and most other algorithms are written down.
- `scan_steps` runs the paper's general algorithm: Visit and Leave operations on aggregators.

`jfail._scans` wraps both in what JAX and XLA require to batch, differentiate and fuse them.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jfail import _accuracy as accuracy
from jfail._aggregators import rebuild
from jfail._aggregators.interface import AggregatorKind, Node
from jfail._aggregators.ring import SubtractionAggregator, run_with_division
from jfail._base.sharding import auto_sharded
from jfail._base.values import (
    Value,
    cast_like,
    concatenate,
    constant,
    filled,
    gather,
    num_rows,
    on_device,
    padded,
    read_row,
    rows,
    zero_rows,
)
from jfail._scans.blocks import Blocks, Buffer, WeightedBlocks
from jfail._scans.inplace import run_in_place
from jfail._scans.memory import Branch, Memory
from jfail._scans.sweep import Sweep
from jfail.fenwick import FenwickTree
from jfail.scheduling import (
    Addresses,
    Circuit,
    Layout,
    Operands,
    Program,
    Results,
    Schedule,
    Step,
    Traversal,
    initial_memory,
    padded_weights,
    schedule_program,
    subtracts,
)
from jfail.semirings import Log, Semiring, require_marginals, require_no_overflow, sum_rows
from jfail.weights import Weights, checked, fields, log_weights


def pathsum(schedule: Schedule, weights: Weights) -> Value:
    """Returns the ⊕ over all accepting paths of initial ⊗ arcs and failure arcs, left to right ⊗ final.

    It is zero if there is no such path. Needs only a semiring, unless the schedule subtracts. The value and each
    derivative take time linear in `schedule.operations`. Paper, §2.

    Raises:
        JfailError: if underflow, overflow or cancellation has spoilt the sum. Inside `jit` the sum is then NaN.

    Examples:
        >>> import jfail
        >>> from jfail.semirings import Real
        >>> fsa = jfail.Automaton.from_arcs(
        ...     [(0, "a", 1, 2.0), (2, "a", 1, 3.0), (2, "b", 1, 5.0)], failures=[(0, 2, 0.5)],
        ...     initial={0: 1.0}, final={1: 1.0}, semiring=Real)
        >>> float(pathsum(jfail.schedule(fsa), fsa.weights))
        4.5
    """
    return _answer(_read_total, schedule, weights)


def backward_values(schedule: Schedule, weights: Weights) -> Value:
    """Returns [num_states] values: for each state, the sum over the paths that start there, without initial weight."""
    values = _answer(_read_backward_values, schedule, weights)
    return values if schedule._sizes is None else _resized(values, schedule._sizes.states)


def marginals(schedule: Schedule, weights: Weights) -> Weights:
    """Returns how often a path uses each arc, failure arc, initial and final weight, on average. It is one gradient.

    In `Log` and `Real`, paths count in proportion to their weight. In `MaxPlus` and `Tropical`, only the best one does.
    With no accepting path every marginal is 0. A negative `Real` weight is no probability, and gives NaN.
    """
    program = schedule_program(schedule)
    weights = checked(weights, schedule._sizes)
    require_marginals(weights.semiring)
    result, is_right = _marginals(program, padded_weights(schedule, weights), subtracts(schedule))
    if subtracts(schedule):
        accuracy.require_accurate((), is_right, subtracts=True)
    arcs, failures, initial, final = map(_resized, fields(result), map(num_rows, fields(weights)))
    return Weights(arcs, failures, initial, final, weights.semiring)


def program_pathsum(program: Program, weights: Weights) -> Value:
    """Does `pathsum` on weights that are already checked and padded, and does not check the result."""
    return _unchecked(_read_total, program, weights)


_Question = Callable[[Program, Weights, Value], Value]
"""Reads an answer off what `_run` returns."""


def _read_total(program: Program, weights: Weights, computed: Value) -> Value:
    if isinstance(program, Circuit):
        return read_row(computed, program.root)
    return sum_rows(weights.semiring, weights.semiring.times(weights.initial, computed))


def _read_backward_values(program: Program, _: Weights, computed: Value) -> Value:
    return gather(computed, program.states) if isinstance(program, Circuit) else computed


def _run(program: Program, weights: Weights) -> Value:
    """Returns all the slots of a circuit, or the backward values of a traversal."""
    return run_circuit(program, weights) if isinstance(program, Circuit) else run_traversal(program, weights)


def _answer(question: _Question, schedule: Schedule, weights: Weights) -> Value:
    program, weights = schedule_program(schedule), padded_weights(schedule, weights)
    can_cancel = subtracts(schedule) and accuracy.can_cancel(weights.semiring)
    if can_cancel or accuracy.can_underflow(weights.semiring):
        return accuracy.require_accurate(*_verified(question, program, weights, can_cancel), subtracts=can_cancel)
    return require_no_overflow(_unchecked(question, program, weights))


@jax.jit(static_argnums=0)
@auto_sharded()
def _unchecked(question: _Question, program: Program, weights: Weights) -> Value:
    return question(program, weights, _run(program, weights))


@jax.jit(static_argnums=(0, 3))
@auto_sharded()
def _verified(question: _Question, program: Program, weights: Weights, can_cancel: bool) -> tuple[Value, jax.Array]:
    """Returns the answer, and whether a second run with another rounding bears it out. See `jfail._accuracy`."""
    computed, constants = _run(program, weights), lax.stop_gradient(weights)
    answer, counts = question(program, weights, computed), None
    others = accuracy.rounding_up(accuracy.with_counts(constants) if can_cancel else constants)
    if can_cancel:
        if isinstance(program, Traversal):
            program = dataclasses.replace(program, aggregator="subtraction")  # Counts have no division.
        again, counts = _unchecked(question, program, others)
    elif isinstance(program, Circuit):  # It keeps every operand, so a look at those usually spares the second run.
        is_at_risk, same = accuracy.has_small_numbers(computed), lax.stop_gradient(answer)
        again = lax.cond(is_at_risk, lambda: _unchecked(question, program, others), lambda: same)
    else:
        again = _unchecked(question, program, others)
    return accuracy.compared(weights.semiring, answer, again, weights, counts)


@jax.jit(static_argnums=2)
@auto_sharded()
def _marginals(program: Program, weights: Weights, subtracting: bool) -> tuple[Weights, jax.Array | bool]:
    """Returns the marginals, and whether the total that they are shares of is accurate."""
    if weights.semiring.holds_reals and not subtracting:
        weights = log_weights(weights, Log)  # The marginals are in range even where the total is not.

    def total_of(weights: Weights) -> tuple[Value, jax.Array | bool]:
        return (
            _verified(_read_total, program, weights, True) if subtracting else (program_pathsum(program, weights), True)
        )

    (total, is_right), gradient = jax.value_and_grad(total_of, has_aux=True)(weights)
    if weights.semiring.holds_reals:  # Turn ∂Z/∂w into ∂ log Z/∂ log w.
        divisor = jnp.where(total == 0, jnp.inf, total)
        gradient = jax.tree.map(lambda weight, slope: weight * slope / divisor, weights, gradient)
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(total), jnp.nan, x), gradient), is_right


# The wavefront, and the algorithms of the paper's §3 and §4. The host has written down each sum that they compute as a
# node of a circuit (`scheduling/circuits/`), and has packed nodes that do not depend on each other into blocks.


def scan_blocks(circuit: WeightedBlocks, buffer: Buffer, blocks: jax.Array) -> Buffer:
    """Computes the blocks with these numbers, in order. `buffer` holds the weights, and then a slot for each node."""

    def run_block(buffer: Buffer, block: jax.Array) -> tuple[Buffer, None]:
        left, right = circuit.gather_operands(buffer.values, block)
        nodes = node_values(circuit.semiring, left, right)
        return buffer.write(circuit.first_slot(block), nodes), None

    return lax.scan(run_block, buffer, blocks)[0]


def node_values(semiring: Semiring, left: list[Value], right: list[Value]) -> Value:
    """Computes many nodes at once: left[0] ⊗ right[0] ⊕ left[1] ⊗ right[1] ⊕ ..., from [nodes] values for each."""
    terms = [semiring.times(weight, rest) for weight, rest in zip(left, right)]
    return cast_like(semiring.sum(terms), right[0])


sweep = Sweep(scan_blocks, node_values)
"""Evaluates a whole circuit, a chain's too. A CPU calls `scan_blocks`, and an accelerator takes a level at a time.

Its derivative is in `_scans/sweep_derivatives.py`.
"""


def run_circuit(circuit: Circuit, weights: Weights) -> Value:
    """Returns the value of every slot."""
    for column, length in zip(fields(weights), circuit.padded_sizes.lengths):
        chex.assert_tree_shape_prefix(column, (length,))
    num_blocks, _, width = circuit.reads.shape
    blocks = Blocks(circuit.reads, circuit.length, circuit.levels)
    return sweep(weights.semiring, blocks, _inputs(weights, spare_slots=num_blocks * width))


# The general algorithm (paper, §6). The states of a failure tree share an aggregator, which holds β(q, a) for every
# label a of the state q that was visited last:
#
#     Visit(q):   aggregator.mult(weight of q's failure arc)
#                 for each label a that q has an arc for:  aggregator.set(a, β(q, a))
#     Leave(q):   aggregator.undo(the updates of Visit(q))
#
#     for each state q, in reverse topological order:
#         Leave and Visit states until the aggregator stands at q
#         β(q) = final(q) ⊕ aggregator.value()
#
# The last loop depends only on the topology, so the host has run it (`scheduling/_general/order.py`), and has cut
# each Visit and each Leave into one step for each label (`steps.py` there). A state that nothing falls back to needs
# no Leave: see `read_only_visit`.


def scan_steps(step_functions: Sequence[Branch], memory: Memory, steps: jax.Array) -> Memory:
    """Runs [steps, fields of Step] in order. `memory` holds the weights, the backward values and the aggregators.

    The functions are those of `StepFunctions`, each wrapped by `_scans.inplace.as_branch`. They compute new rows, and
    `memory` finds where those belong. It stores them at the start of the next step, which lets XLA update in place.
    """

    def run_step(memory: Memory, row: jax.Array) -> tuple[Memory, None]:
        step = Step(*row)
        operands = memory.read(step)
        results = lax.switch(step.kind, step_functions, step, operands)
        return memory.write(results), None

    return lax.scan(run_step, memory, steps)[0]


@dataclasses.dataclass(frozen=True)
class StepFunctions:
    """What each kind of step computes. `scheduling/_general/addresses.py` says where its operands and results lie."""

    semiring: Semiring
    aggregator: AggregatorKind

    def by_kind(self) -> Sequence[Callable[[Step[jax.Array], Operands[Value]], Results[Value]]]:
        """Lists the functions in the order of `StepKind`, leaving out those that this aggregator never needs."""
        functions = [self.add_arc, self.visit, self.leave, self.copy]
        if isinstance(self.aggregator, FenwickTree):
            functions += [self.read_only_visit]
        if rebuild.can_rebuild(self.aggregator):
            functions += [self.set_leaf, self.push_down, self.sum_up]
        return functions

    def visit(self, step: Step[jax.Array], operands: Operands[Value]) -> Results[Value]:
        """Does Visit(q) for one label a.

        The multiplier is the failure weight in the first step of a Visit, and one after that. `out` is β(q) in the last
        step, where it still holds final(q). In the other steps, and if q was visited before, it is thrown away.
        """
        beta_of_label = self.semiring.times(operands.weight, operands.target)
        nodes, total = self.aggregator.mult_then_set(
            self.semiring, operands.nodes, operands.multiplier, step.summand, beta_of_label
        )
        return self._results(operands, out=self.semiring.plus(operands.out, total), nodes=nodes)

    def leave(self, step: Step[jax.Array], operands: Operands[Value]) -> Results[Value]:
        """Undoes one step of a Visit: the nodes that were read from the undo stack are written to the aggregator.

        So there is nothing to compute. It is `Addresses` that points a Leave's reads at the stack.
        """
        return self._results(operands, out=operands.out, nodes=operands.nodes)

    def add_arc(self, step: Step[jax.Array], operands: Operands[Value]) -> Results[Value]:
        """Adds an arc to a sum, as the plain backward algorithm does.

        The sum is β(q) for an epsilon arc or a state in no failure tree, and β(q, a) for one of several arcs on a.
        """
        out = self.semiring.plus(operands.out, self.semiring.times(operands.weight, operands.target))
        return self._results(operands, out=out, nodes=operands.nodes)

    def copy(self, step: Step[jax.Array], operands: Operands[Value]) -> Results[Value]:
        """Fills a few nodes of a new aggregator: with empty ones, or with another's where the tree is split (§6.3)."""
        return self._results(operands, out=operands.out, nodes=operands.nodes)

    def read_only_visit(self, step: Step[jax.Array], operands: Operands[Value]) -> Results[Value]:
        """Does Visit(q) for one label, if nothing falls back to q. It changes no node, and so needs no Leave.

        It adds to β(q) both β(q, a) and some subtrees beside a's path. Over all of q's labels, those subtrees hold each
        inherited label once.
        """
        assert isinstance(self.aggregator, FenwickTree)
        beta_of_label = self.semiring.times(operands.weight, operands.target)
        inherited = self.aggregator.sums_beside(
            self.semiring, operands.nodes, operands.multiplier, step.key, step.wanted_levels
        )
        out = self.semiring.sum([operands.out, beta_of_label, *inherited])
        return self._results(operands, out=out, nodes=operands.nodes)

    # A split, and a Visit that then sets many labels, are done together in linear time by these three.

    def push_down(self, step: Step[jax.Array], operands: Operands[Value]) -> Results[Value]:
        """Copies a few nodes, and applies the failure weight and every pending multiplier to them."""
        nodes = rebuild.push_down(self.semiring, operands.nodes, operands.multiplier)
        return self._results(operands, out=operands.out, nodes=nodes)

    def set_leaf(self, step: Step[jax.Array], operands: Operands[Value]) -> Results[Value]:
        """Overwrites a leaf, which is `out` here, with β(q, a)."""
        return self._results(operands, out=self.semiring.times(operands.weight, operands.target), nodes=operands.nodes)

    def sum_up(self, step: Step[jax.Array], operands: Operands[Value]) -> Results[Value]:
        """Computes a few nodes anew from their children. At the root, `out` is β(q)."""
        nodes, total = rebuild.sum_up(self.semiring, operands.nodes)
        return self._results(operands, out=self.semiring.plus(operands.out, total), nodes=nodes)

    def _results(self, operands: Operands[Value], *, out: Value, nodes: list[Node]) -> Results[Value]:
        """Adds the nodes as they were before the step, for the undo stack."""
        count = self.aggregator.nodes_per_update
        return Results(out, nodes[:count], saved=operands.nodes[:count])


def run_traversal(traversal: Traversal, weights: Weights) -> Value:
    """Returns the [padded states] backward values, by the general algorithm."""
    semiring, inputs = weights.semiring, _inputs(weights)
    if traversal.aggregator == "fenwick":
        memory = _run_steps(traversal, FenwickTree(traversal.height), semiring, inputs)
    elif traversal.aggregator == "subtraction":
        memory = _run_steps(traversal, SubtractionAggregator(traversal.height), semiring, inputs)
    else:
        memory = run_with_division(_run_steps, traversal, traversal.height, semiring, inputs)
    layout = Layout.of(traversal.padded_sizes)
    return rows(memory, slice(layout.final, layout.end))


def _run_steps(traversal: Traversal, aggregator: AggregatorKind, semiring: Semiring, inputs: Value) -> Value:
    """Returns the value of every slot after the last step."""
    return run_in_place(
        scan_steps,
        StepFunctions(semiring, aggregator).by_kind(),
        Addresses(traversal, aggregator),
        traversal.steps,
        traversal.length,
        initial_memory(traversal, aggregator, inputs, semiring.zero, semiring.one),
    )


# What both scans start from.


def _inputs(weights: Weights, spare_slots: int = 0) -> Value:
    """Lays out the constants and the weights as a program expects them, followed by slots that hold the number 0."""
    chex.assert_trees_all_equal_dtypes(*fields(weights))
    semiring = weights.semiring
    zero, one = (constant(x, filled(x, 1, weights.arcs)) for x in (semiring.zero, semiring.one))
    minus_one = semiring.negate(one) if semiring.negate else zero
    spare = zero_rows(spare_slots, like=weights.arcs)
    # Without the barriers, XLA's CPU backend would fuse the concatenation, and test each number for the part it is in.
    parts = lax.optimization_barrier([concatenate([zero, one, minus_one, zero]), *fields(weights), spare])
    return lax.optimization_barrier(concatenate(parts))


def _resized(values: Value, count: int) -> Value:
    """Takes the first rows, or appends the number 0."""
    return values if count == num_rows(values) else on_device(padded(rows(values, slice(count)), count, 0))
