"""The backward algorithm: runs a schedule on weights."""

from __future__ import annotations

import functools
import itertools

import chex
import jax
import jax.numpy as jnp

from jfail._base.errors import JfailError
from jfail._base.sharding import auto_sharded
from jfail._base.values import (
    Value,
    concatenate,
    constant,
    filled,
    fold_rows,
    gather,
    num_rows,
    on_device,
    read_row,
    rows,
    write_rows,
)
from jfail._scans.machine import run_machine
from jfail._scans.sweep import sweep
from jfail.scheduling._schedules import (
    Circuit,
    Layout,
    Schedule,
    Traversal,
    require_properties,
    schedule_program,
    subtracts,
)
from jfail.semirings import Log, Real, Semiring, exact
from jfail.weights import Weights, checked, fields, log_weights, padded_to


def pathsum(schedule: Schedule, weights: Weights) -> Value:
    """⊕ over all accepting paths of initial ⊗ arcs and failure arcs, left to right ⊗ final. Zero if there is none.

    Needs only a semiring, unless the schedule subtracts. The value and each derivative take time linear in
    `schedule.operations`. Paper, §2.

    >>> import jfail
    >>> fsa = jfail.Automaton.from_arcs(
    ...     [(0, "a", 1, 2.0), (2, "a", 1, 3.0), (2, "b", 1, 5.0)], failures=[(0, 2, 0.5)],
    ...     initial={0: 1.0}, final={1: 1.0}, semiring=Real)
    >>> float(pathsum(jfail.schedule(fsa), fsa.weights))
    4.5
    """
    return exact(program_pathsum(schedule_program(schedule), prepared(schedule, weights)))


def backward_values(schedule: Schedule, weights: Weights) -> Value:
    """[num_states] values: for each state, the pathsum of the paths that start there, without an initial weight."""
    values = _backward_values(schedule_program(schedule), prepared(schedule, weights))
    return exact(_trimmed(values, schedule._sizes.states))


def marginals(schedule: Schedule, weights: Weights) -> Weights:
    """How often a path uses each arc, failure arc, initial and final weight, on average. It is one gradient.

    In `Log` and `Real`, paths count in proportion to their weight. In `MaxPlus` and `Tropical`, only the best one does.
    With no accepting path every marginal is 0. A negative `Real` weight is no probability, and gives NaN.
    """
    program, weights = schedule_program(schedule), prepared(schedule, weights)
    require_marginals(weights.semiring)
    result = _marginals(program, weights, subtracts(schedule))
    arcs, failures, initial, final = map(_trimmed, fields(result), schedule._sizes.lengths)
    return Weights(arcs, failures, initial, final, weights.semiring)


def require_marginals(semiring: Semiring) -> None:
    if semiring is not Real and not (semiring.to_log and isinstance(semiring.one, float) and semiring.one == 0):
        raise JfailError(
            f"Marginals need Log, Real, MaxPlus or Tropical weights, and these are {semiring}. "
            "Convert them, or differentiate `pathsum` with jax.grad."
        )


def prepared(schedule: Schedule, weights: Weights) -> Weights:
    """The weights, checked against the schedule and padded to its bucket, so that compilations are shared."""
    weights = checked(weights, schedule._sizes)
    program = schedule._program
    require_properties(
        schedule.algorithm, program.aggregator if isinstance(program, Traversal) else "", weights.semiring
    )
    return padded_to(weights, program.padded_sizes)


def run_circuit(circuit: Circuit, weights: Weights) -> Value:
    """The value of every slot."""
    blocks, _, width = circuit.reads.shape
    for column, length in zip(fields(weights), circuit.padded_sizes.lengths):
        chex.assert_tree_shape_prefix(column, (length,))
    return sweep(weights.semiring, circuit.blocks, input_buffer(weights, blocks * width))


def input_buffer(weights: Weights, room: int = 0) -> Value:
    """The first slots of a program's buffer, and room for more."""
    chex.assert_trees_all_equal_dtypes(*fields(weights))
    semiring = weights.semiring
    zero, one = (constant(x, filled(x, 1, weights.arcs)) for x in (semiring.zero, semiring.one))
    minus_one = semiring.negate(one) if semiring.negate else zero
    parts = [concatenate([zero, one, minus_one, zero]), *fields(weights)]
    # XLA's CPU backend would fuse a concatenation into its reader, and test each element for the part that it is in.
    starts = list(itertools.accumulate(map(num_rows, parts), initial=0))
    buffer = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(starts[-1] + room, *x.shape[1:])), weights.arcs)
    for start, part in zip(starts, parts):
        buffer = write_rows(buffer, start, part)
    return buffer


@jax.jit
@auto_sharded()
def program_pathsum(program: Circuit | Traversal, weights: Weights) -> Value:
    """`pathsum` on weights that are already checked and padded."""
    semiring = weights.semiring
    if isinstance(program, Circuit):
        return read_row(run_circuit(program, weights), program.root)
    return sum_rows(semiring, semiring.times(weights.initial, _backward_values(program, weights)))


@jax.jit
@auto_sharded()
def _backward_values(program: Circuit | Traversal, weights: Weights) -> Value:
    if isinstance(program, Circuit):
        return gather(run_circuit(program, weights), program.states)
    layout = Layout.of(program.padded_sizes)
    return rows(run_machine(program, weights.semiring, input_buffer(weights)), slice(layout.final, layout.end))


@functools.partial(jax.jit, static_argnums=2)
@auto_sharded()
def _marginals(program: Circuit | Traversal, weights: Weights, subtracting: bool) -> Weights:
    if weights.semiring is Real and not subtracting:
        weights = log_weights(weights, Log)  # The shares are in range even where the total is not.
    total, shares = jax.value_and_grad(program_pathsum, argnums=1)(program, weights)
    if weights.semiring is Real:
        shares = jax.tree.map(lambda w, g: w * g / jnp.where(total == 0, jnp.inf, total), weights, shares)
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(total), jnp.nan, x), shares)


def sum_rows(semiring: Semiring, values: Value) -> Value:
    """⊕ over the first axis, as a shallow tree that keeps the rows' order."""
    return fold_rows(semiring.sum, semiring.zero, values)


def _trimmed(values: Value, count: int) -> Value:
    return on_device(rows(values, slice(count)))
