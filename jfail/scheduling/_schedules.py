"""What a schedule holds: a `Circuit` or a `Traversal`. Either is called its *program*.

A program works on one array of semiring values, whose rows are called *slots*. The array starts with the inputs:

    ZERO  ONE  MINUS_ONE  (unused) | arcs | failures | initial | final | what the program computes ...
"""

from __future__ import annotations

import collections
import dataclasses
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jfail._aggregators.interface import Summand
from jfail._base.checks import outside_jit
from jfail._base.errors import JfailError
from jfail._base.pytrees import static
from jfail._base.values import Array, Value, constant, equal_rows, nan_unless, num_rows, rows, select
from jfail.semirings import Semiring
from jfail.weights import FIELDS, Sizes, Weights, checked, fields, padded_to

# The slots of the constants.
ZERO, ONE, MINUS_ONE = 0, 1, 2
NUM_CONSTANTS = 4

# Indices into `Schedule._counts`.
_SIZES, _NUM_STATES, _FIELD_LENGTHS = slice(1, None), 3, np.array([1, 2, 3, 3], np.int32)

MOST_READS = 4096
"""A slot that is the right operand of more terms gets a copy for each so many of them.

After a million additions to one float32, a term is smaller than the rounding error. A slot that is read very often is
such a running sum in the gradient, where every reader adds to it.
"""

_Column = TypeVar("_Column", jax.Array, np.ndarray)


class Layout(NamedTuple):
    """The first slot of each kind of input, and the first slot after the inputs."""

    arcs: int
    failures: int
    initial: int
    final: int
    end: int

    @classmethod
    def of(cls, sizes: Sizes) -> Layout:
        initial = NUM_CONSTANTS + sizes.arcs + sizes.failures
        return cls(NUM_CONSTANTS, initial - sizes.failures, initial, initial + sizes.states, initial + 2 * sizes.states)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Circuit:
    """An arithmetic circuit, in blocks of nodes. A node is the ⊕ of a few terms `left ⊗ right`, and has its own slot.

    A node reads only inputs and nodes of earlier blocks. Every choice between paths lies in the right operands; a left
    one is a weight or a product of failure weights. So following right operands from the root spells out one path.

    Attributes:
        reads: [blocks, 2 × fan-in, width] slots: each node's left operands, then its right ones.
        length: how many blocks are not padding.
        states: [padded states] the slot of each backward value.
        root: the slot of the pathsum.
        padded_sizes: the padded sizes of the inputs.
        levels: [blocks] each block's depth. Blocks of one depth can run at once. None if no two can.
    """

    reads: Array
    length: Array
    states: Array
    root: Array
    padded_sizes: Sizes = static()
    levels: Array | None = None


def _numbered(names: str) -> Any:
    """Numbers some names from 0, in a form that both compiled loops and JAX read as plain integers."""
    return collections.namedtuple("Kinds", names)(*range(len(names.split())))


OperationKind = _numbered("VISIT LEAVE NEW SPLIT")
"""The operations of the general algorithm: the paper's Visit and Leave, and making or copying an aggregator."""

StepKind = _numbered("ADD_ARC VISIT LEAVE COPY READ_ONLY_VISIT SET_LEAF PUSH_DOWN SUM_UP")
"""The steps that those operations are cut into. Each has the function of the same name in `jfail.backward`."""


class Step(NamedTuple, Generic[_Column]):
    """One step of a `Traversal`, or columns of them. A slot that a step does not use is ZERO.

    Attributes:
        kind: a `StepKind`.
        weight: the slot of an arc's weight.
        target: the slot of the backward value of that arc's target.
        multiplier: the slot of the failure weight that the step applies, or ONE.
        out: the slot that the step adds its result to, which is usually a backward value.
        aggregator: the first slot of the aggregator.
        height: the height of the aggregator's tree.
        key: the key that is set, which stands for a label.
        saved: the place on the undo stack where VISIT saves nodes and LEAVE finds them. ZERO if it is never left.
        depth: how many failure arcs lie between the visited state and its root.
        last_set_at: the depth at which the key was last set, or 0.
    """

    kind: _Column
    weight: _Column
    target: _Column
    multiplier: _Column
    out: _Column
    aggregator: _Column
    height: _Column
    key: _Column
    saved: _Column
    depth: _Column
    last_set_at: _Column

    @property
    def summand(self) -> Summand:
        return Summand(self.key, self.height, self.depth, self.last_set_at)

    # The rarer kinds of step keep their own numbers in columns that they have no other use for.

    @property
    def original(self) -> _Column:
        """For COPY and PUSH_DOWN, where to copy from: the counterpart of `aggregator` in the original."""
        return self.saved

    @property
    def num_copied(self) -> _Column:
        """For COPY, how many nodes it copies to the slots from `aggregator` on."""
        return self.key

    @property
    def first_parent(self) -> _Column:
        """For PUSH_DOWN and SUM_UP, the first of the nodes whose children it takes."""
        return self.key

    @property
    def num_parents(self) -> _Column:
        """For PUSH_DOWN and SUM_UP, how many such nodes there are."""
        return self.depth

    @property
    def wanted_levels(self) -> _Column:
        """For READ_ONLY_VISIT, a bit for each level of the tree whose sum it takes."""
        return self.last_set_at


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Traversal:
    """The general algorithm's Visit and Leave operations, cut into steps that update the slots in place.

    The slot of each final weight ends up holding its state's backward value. After the inputs come the sums of
    parallel arcs, and then the nodes of the aggregators and of their undo stacks.

    Attributes:
        steps: [steps, fields of Step]. At least the last one is padding, which changes nothing.
        length: how many steps are not padding.
        trace: [operations, 3] each operation's kind, state and aggregator, for printing; -1 is padding.
        padded_sizes: the padded sizes of the inputs.
        aggregator: "fenwick", "subtraction" or "division".
        height: that of the tallest tree in any aggregator.
        num_sums: the number of slots for sums of parallel arcs.
        num_nodes: the number of nodes. The first few stay empty, and the last few take the writes that are not wanted.
    """

    steps: Array
    length: Array
    trace: Array
    padded_sizes: Sizes = static()
    aggregator: str = static()
    height: int = static()
    num_sums: int = static()
    num_nodes: int = static()


Program = Circuit | Traversal


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """A pytree of index arrays that computes one topology's backward values. Build it with `jfail.schedule`.

    `print(schedule)` gives its size, and for "general" lists its Visits and Leaves.

    Attributes:
        algorithm: the algorithm that it holds, never "auto".
    """

    _program: Program
    _counts: Array  # The operations, and then the automaton's `Sizes`.
    algorithm: str = static()
    _sizes: Sizes | None = static()  # None once it is padded, so that different automata share a compilation.
    _longest_path: int = static()
    _arcs_are_padded: bool = dataclasses.field(default=False, metadata={"static": True})  # By `pad`, and not by a user.

    @property
    def operations(self) -> int | np.ndarray:
        """The number of terms `left ⊗ right`; for `general`, of steps. An array for a batch."""
        operations = np.asarray(self._counts)[..., 0]
        return operations if operations.ndim else int(operations)

    def __repr__(self) -> str:
        if not isinstance(self._counts, np.ndarray | jax.Array) or isinstance(self._counts, jax.core.Tracer):
            return f"Schedule({self.algorithm})"
        batch = f"batch of {np.size(self.operations)}, " if self._counts.ndim > 1 else ""
        return f"Schedule({self.algorithm}, {batch}{np.sum(self.operations):,} operations)"

    def __str__(self) -> str:
        program = self._program
        if isinstance(program.length, jax.core.Tracer) or np.ndim(program.length):
            return repr(self)
        if isinstance(program, Circuit):
            return f"{self!r}\n{int(program.length):,} blocks of {program.reads.shape[-1]} nodes"
        wording = {
            OperationKind.VISIT: "Visit {state} on aggregator {aggregator}",
            OperationKind.LEAVE: "Leave {state} on aggregator {aggregator}",
            OperationKind.NEW: "New aggregator {aggregator} for {state}",
            OperationKind.SPLIT: "Copy into aggregator {aggregator} for {state}",
        }
        lines = [
            wording[kind].format(state=state, aggregator=aggregator) if aggregator >= 0 else f"Visit {state}"
            for kind, state, aggregator in np.asarray(program.trace).tolist()
            if kind >= 0
        ]
        return "\n".join([repr(self), *lines])


def schedule_program(schedule: Schedule) -> Program:
    """Returns the program, after checking that `schedule` is one schedule and not a batch."""
    if isinstance(schedule, tuple):
        raise JfailError("`schedule` is a tuple. `pad` and `batch` return the schedule and the weights: pass both.")
    if not isinstance(schedule, Schedule):
        raise JfailError(
            f"`schedule` is of the type {type(schedule).__name__}. Pass the result of `jfail.schedule(fsa)`. A `Chain` "
            "has its queries as methods, and those over paths of every length follow from `Chain.closure`."
        )
    if schedule._counts.ndim > 1:
        raise JfailError("`schedule` is a batch. Map over it: `jax.vmap(jfail.pathsum)(schedules, weights)`.")
    return schedule._program


def padded_weights(schedule: Schedule, weights: Weights) -> Weights:
    """Checks the weights against the schedule, and pads them to its program's sizes so that compilations are shared."""
    weights, program = checked(weights, schedule._sizes), schedule._program
    aggregator = program.aggregator if isinstance(program, Traversal) else ""
    require_properties(schedule.algorithm, aggregator, weights.semiring)
    if schedule._sizes is not None:
        return padded_to(weights, program.padded_sizes)
    weights = fitted(_if_its_own(schedule, weights), schedule._counts[_SIZES], program.padded_sizes)
    if isinstance(program, Traversal):  # Its pathsum takes in every state, and a user's padding may hold anything.
        is_state, ends = (
            np.arange(program.padded_sizes.states) < schedule._counts[_NUM_STATES],
            (weights.initial, weights.final),
        )
        initial, final = (select(is_state, x, constant(weights.semiring.zero, x)) for x in ends)
        weights = dataclasses.replace(weights, initial=initial, final=final)
    return weights


def _if_its_own(schedule: Schedule, weights: Weights) -> Weights:
    """Refuses the padded weights of a larger automaton. Inside `jit`, they make every initial and final weight NaN."""
    ends, are_own = _marked_if_foreign(
        weights, schedule._counts, schedule._program.padded_sizes, schedule._arcs_are_padded
    )
    outside_jit(_refuse_foreign, are_own)
    return dataclasses.replace(weights, initial=ends[0], final=ends[1])


@jax.jit(static_argnums=(2, 3))
def _marked_if_foreign(
    weights: Weights, counts: jax.Array, padded_sizes: Sizes, arcs_too: bool
) -> tuple[tuple[Value, Value], jax.Array]:
    """Looks for a weight beyond the automaton's own, in fields that end in the zeros that `pad` and `batch` append.

    A user's own padding may hold anything, so a field that ends otherwise proves nothing. Nor do a batch's arcs.
    """
    are_own = jnp.bool_(True)
    for name, column, count, width in zip(FIELDS, fields(weights), counts[_FIELD_LENGTHS], padded_sizes.lengths):
        if 0 < num_rows(column) == width and (arcs_too or name != "arcs"):
            is_zero = equal_rows(column, constant(weights.semiring.zero, column))
            are_own &= ~is_zero[-1] | (is_zero | (jnp.arange(width) < count)).all()
    return nan_unless(are_own, (weights.initial, weights.final)), are_own


def _refuse_foreign(are_own: np.ndarray) -> None:
    if not are_own.all():
        owner = f"automaton {np.argwhere(~are_own)[0, 0]} of the batch" if are_own.ndim else "the scheduled automaton"
        raise JfailError(
            f"The weights are those of a larger automaton than {owner}. Pass the weights that came with the schedule, "
            "in the same order."
        )


def fitted(weights: Weights, sizes: Array, padded_sizes: Sizes) -> Weights:
    """Pads or cuts checked weights of any width, for an automaton of the [3] `sizes`, which may be traced.

    Too few are an error. Inside `jit`, they make every initial and final weight NaN.
    """
    widths = tuple(map(num_rows, fields(weights)))
    if widths == padded_sizes.lengths:
        return weights

    def require_width(needed: np.ndarray) -> None:
        for *member, field in np.argwhere(needed > widths)[:1]:
            owner = f"automaton {member[0]} of the batch" if member else "the automaton"
            raise JfailError(
                f"weights.{FIELDS[field]} has a width of {widths[field]}, but {owner} needs "
                f"{needed[*member, field]}. Give rows that are wide enough for every automaton."
            )

    arcs, failures, initial, final = map(rows, fields(weights), map(slice, padded_sizes.lengths))
    weights = padded_to(Weights(arcs, failures, initial, final, weights.semiring), padded_sizes)
    outside_jit(require_width, needed := sizes[np.array([0, 1, 2, 2])])
    if isinstance(needed, jax.core.Tracer):
        initial, final = nan_unless((needed <= np.array(widths)).all(), (weights.initial, weights.final))
        return dataclasses.replace(weights, initial=initial, final=final)
    return weights


def subtracts(schedule: Schedule) -> bool:
    program = schedule._program
    return schedule.algorithm == "ring" or (isinstance(program, Traversal) and program.aggregator != "fenwick")


def require_properties(algorithm: str, aggregator: str, semiring: Semiring) -> None:
    """Refuses a semiring that lacks an operation that the algorithm uses."""
    user = f'aggregator="{aggregator}"' if aggregator else f'algorithm="{algorithm}"'
    if (algorithm == "ring" or aggregator in ("subtraction", "division")) and not semiring.has_subtraction:
        missing = "subtraction"
    elif aggregator == "division" and not semiring.has_division:
        missing = "division"
    else:
        return
    raise JfailError(
        f'{user} needs {missing}, which {semiring} lacks. Use algorithm="auto", or a semiring that has it.'
    )
