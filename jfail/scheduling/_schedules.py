"""What a schedule holds.

A program works on one buffer of semiring values. The buffer starts with the inputs:

    ZERO  ONE  MINUS_ONE  (unused) | arcs | failures | initial | final | what the program computes ...
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jfail._base.errors import JfailError
from jfail._base.moved import renamed_fields
from jfail._base.pytrees import static
from jfail.semirings import Semiring
from jfail.weights import Sizes

ZERO, ONE, MINUS_ONE = 0, 1, 2
NUM_CONSTANTS = 4

# The kinds of a machine's steps, and of the paper's operations that they carry out.
SUM, SET, UNDO, COPY, PEEK, PUT, PUSH, BUILD = range(8)
VISIT, LEAVE, NEW, SPLIT = range(4)


class Layout(NamedTuple):
    """The first slot of each kind of input, and the first slot after the inputs."""

    arcs: int
    failures: int
    initial: int
    final: int
    end: int

    @classmethod
    def of(cls, sizes: Sizes) -> Layout:
        return cls(*(NUM_CONSTANTS + sum(sizes.lengths[:count]) for count in range(5)))


class Blocks(NamedTuple):
    """What a sweep runs: the fields of a `Circuit`, and, if they are static, the first block of each level."""

    reads: Any
    length: Any
    levels: Any
    bounds: tuple[int, ...] | None = None


@renamed_fields(room="padded_sizes")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Circuit:
    """Nodes in blocks. Each is the ⊕ of a few terms `left ⊗ right`, and reads only inputs and earlier blocks.

    Every choice between paths lies in the right operands; a left one is a weight or a product of failure weights.
    So following right operands from the root spells out one path.

    Attributes:
        reads: [blocks, 2 × fan-in, width] slots: each node's left operands, then its right ones.
        length: how many blocks are not padding.
        states: [padded states] the slot of each backward value.
        root: the slot of the pathsum.
        padded_sizes: the padded sizes of the inputs.
        levels: [blocks] each block's depth. Blocks of one depth can run at once. None if no two can.
    """

    reads: Any
    length: Any
    states: Any
    root: Any
    padded_sizes: Sizes = static()
    levels: Any = None

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.reads, self.length, self.levels)


class Step(NamedTuple):
    """One step of a `Traversal`, or columns of them. A slot that a kind of step does not use is ZERO.

    Attributes:
        kind: SUM adds `weight ⊗ target` to `out`. SET multiplies an aggregator by `multiplier`, sets its `key` to
            `weight ⊗ target`, adds its value to `out` and keeps what it overwrote at `saved`. UNDO puts that back.
            COPY moves `key` records from `saved` to `base`. PEEK changes no aggregator: it adds to `out` both
            `weight ⊗ target` and `multiplier` ⊗ some of the sums beside the path to `key`.
            The others copy a tree and rebuild it. PUSH copies the children of `depth` records, the first of which is
            `key`, from the tree at `saved`, and applies what they are owed; at the top it copies the parent too, times
            `multiplier`. PUT overwrites a leaf, `out`, with `weight ⊗ target`. BUILD sums those records' children
            anew, and adds the first one's total to `out`.
        base: the aggregator's first slot.
        height: the height of the aggregator's tree.
        depth: how many failure arcs lie between the visited state and its root.
        since: the depth at which the key was last set, or 0. For PEEK, a bit for each level whose sum it takes.
    """

    kind: Any
    weight: Any
    target: Any
    multiplier: Any
    out: Any
    base: Any
    height: Any
    key: Any
    saved: Any
    depth: Any
    since: Any


@renamed_fields(room="padded_sizes")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Traversal:
    """The general algorithm's Visit and Leave operations, cut into steps that update memory in place.

    Each final weight is turned into its state's backward value where it lies. After the inputs come `sums` slots
    that start at zero, and then `records` blank aggregator records, the last of which are scratch.

    Attributes:
        steps: [steps, fields of Step].
        length: how many steps are not padding.
        trace: [operations, 3] each operation's kind, state and aggregator, for printing; -1 is padding.
    """

    steps: Any
    length: Any
    trace: Any
    padded_sizes: Sizes = static()
    aggregator: str = static()
    height: int = static()
    sums: int = static()
    records: int = static()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """A pytree of index arrays that computes one topology's backward values. Build it with `jfail.schedule`.

    `print(schedule)` lists its operations.

    Attributes:
        algorithm: the algorithm that it holds, never "auto".
    """

    _program: Circuit | Traversal
    _operations: Any
    algorithm: str = static()
    _sizes: Sizes = static()
    _longest_path: int = static()

    @property
    def operations(self) -> Any:
        """The number of terms `left ⊗ right`; for `general`, of steps. An array for a batch."""
        return int(self._operations) if np.ndim(self._operations) == 0 else np.asarray(self._operations)

    def __repr__(self) -> str:
        if not isinstance(self._operations, np.ndarray | jax.Array) or isinstance(self._operations, jax.core.Tracer):
            return f"Schedule({self.algorithm})"
        batch = f"batch of {np.size(self._operations)}, " if np.ndim(self._operations) else ""
        return f"Schedule({self.algorithm}, {batch}{np.sum(self.operations):,} operations)"

    def __str__(self) -> str:
        program = self._program
        if isinstance(program.length, jax.core.Tracer) or np.ndim(program.length):
            return repr(self)
        if isinstance(program, Circuit):
            return f"{self!r}\n{int(program.length):,} blocks of {program.reads.shape[-1]} nodes"
        forms = {
            VISIT: "Visit {0} on aggregator {1}",
            LEAVE: "Leave {0} on aggregator {1}",
            NEW: "New aggregator {1} for {0}",
            SPLIT: "Copy into aggregator {1} for {0}",
        }
        lines = [
            forms[kind].format(state, slot) if slot >= 0 else f"Visit {state}"
            for kind, state, slot in np.asarray(program.trace).tolist()
            if kind >= 0
        ]
        return "\n".join([repr(self), *lines])


def schedule_program(schedule: Schedule) -> Circuit | Traversal:
    """The program of a single schedule."""
    if not isinstance(schedule, Schedule):
        raise JfailError(
            f"`schedule` is of the type {type(schedule).__name__}. Pass the result of `jfail.schedule(fsa)`. A `Chain` "
            "has its queries as methods, and those over paths of every length follow from `Chain.closure`."
        )
    if np.ndim(schedule._operations):
        raise JfailError("`schedule` is a batch. Map over it: `jax.vmap(jfail.pathsum)(schedules, weights)`.")
    return schedule._program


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
