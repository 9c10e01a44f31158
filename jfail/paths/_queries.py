"""Questions about single paths: the best, the k best, random ones, and how uncertain the choice is."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.checks import require_count, require_key
from jfail._base.errors import JfailError
from jfail._base.limits import MAX_INDEX
from jfail._base.logs import entropy_of
from jfail._base.sharding import auto_sharded
from jfail._base.values import Value, varying_like, write_rows
from jfail._scans.repeat import repeat_while
from jfail.backward import padded_weights, program_pathsum, run_circuit
from jfail.paths._beam import choose, trace_back
from jfail.paths._recording import record_circuit
from jfail.scheduling._schedules import ONE, Circuit, Layout, Schedule, Traversal, schedule_program, subtracts
from jfail.semirings import Log, MaxPlus
from jfail.weights import Weights, log_weights


class Path(NamedTuple):
    """A path, or several along a leading axis. `Automaton.spell` gives its labels.

    Attributes:
        arcs: the indices of its arcs in order, then -1. The failure arcs between them follow from these.
        weight: its weight in the automaton's semiring; zero if there is no such path.
        start: its first state; -1 if there is no such path.
    """

    arcs: jax.Array
    weight: Value
    start: jax.Array


def best_path(schedule: Schedule, weights: Weights) -> Path:
    """The path of the greatest weight, or in `Tropical` of the least cost. A tie goes the same way every time.

    Needs weights that can be ranked (`Semiring.to_log`) and a schedule that does not subtract. Costs one pathsum.
    """
    return jax.tree.map(lambda x: x[0], top_k(schedule, weights, 1))


def top_k(schedule: Schedule, weights: Weights, k: int) -> Path:
    """The `k` best paths, best first; those beyond the last path have weight zero. Costs one pathsum and k walks."""
    return _paths(*_searchable(schedule, weights), None, require_count("k", k), schedule._longest_path)


def sample(schedule: Schedule, weights: Weights, key: jax.Array, num_samples: int | None = None) -> Path:
    """A path drawn in proportion to its weight, or `num_samples` independent ones along a leading axis."""
    count = 1 if num_samples is None else require_count("num_samples", num_samples)
    paths = _paths(*_searchable(schedule, weights), require_key(key), count, schedule._longest_path)
    return jax.tree.map(lambda x: x[0], paths) if num_samples is None else paths


def entropy(schedule: Schedule, weights: Weights) -> jax.Array:
    """The entropy in nats of the distribution that `sample` draws from; 0 if there is no accepting path."""
    return _entropy(*_searchable(schedule, weights))


def _searchable(schedule: Schedule, weights: Weights) -> tuple[Circuit | Traversal, Weights]:
    program = schedule_program(schedule)
    if subtracts(schedule):
        raise JfailError('A schedule that subtracts cannot follow single paths. Schedule with algorithm="auto".')
    return program, padded_weights(schedule, weights)


@jax.jit
@auto_sharded()
def _entropy(program: Circuit | Traversal, weights: Weights) -> jax.Array:
    return entropy_of(functools.partial(program_pathsum, program), log_weights(weights, Log))


@functools.partial(jax.jit, static_argnums=(3, 4))
@auto_sharded()
def _paths(program: Circuit | Traversal, weights: Weights, key: Any, count: int, longest: int) -> Path:
    circuit = program if isinstance(program, Circuit) else record_circuit(program)
    values = run_circuit(circuit, log_weights(weights, MaxPlus if key is None else Log))
    paths = follow(circuit, values, key, count, longest, to_factors=isinstance(program, Traversal))
    assert weights.semiring.from_log
    return paths._replace(weight=weights.semiring.from_log(paths.weight))


def follow(
    circuit: Circuit, values: jax.Array, key: Any, count: int, longest: int, *, to_factors: bool = False
) -> Path:
    """The best paths from the circuit's root, or with a key samples, given its log values. Their weights are logs."""
    fixed, layout = lax.stop_gradient(values), Layout.of(circuit.padded_sizes)
    factors, ends, prefix = _walk(circuit, fixed, key, count, longest, to_factors)
    found = (prefix + fixed[ends] > -jnp.inf) & (fixed[circuit.root] > -jnp.inf)
    score = jnp.where(found, values[factors].sum(axis=0) + values[ends], -jnp.inf)

    def among(first: int, end: int) -> jax.Array:
        return jnp.where(found[None] & (factors >= first) & (factors < end), factors - first, -1)

    arcs, starts = among(layout.arcs, layout.failures).T, among(layout.initial, layout.final)
    return Path(packed_left(arcs), jnp.where(jnp.isnan(fixed[circuit.root]), jnp.nan, score), starts.max(axis=0))


def packed_left(items: jax.Array) -> jax.Array:
    """[rows, length] integers, with each row's negative ones moved to its end as -1."""
    place = jnp.where(items >= 0, jnp.cumsum(items >= 0, axis=1) - 1, items.shape[1])
    return jnp.full_like(items, -1).at[jnp.arange(len(items))[:, None], place].set(items, mode="drop")


def _walk(
    circuit: Circuit, values: jax.Array, key: Any, count: int, longest: int, to_factors: bool
) -> tuple[jax.Array, ...]:
    """Follows right operands from the root to an input.

    Returns the [longest, count] left operands on each way, padded with ONE, and each way's last slot and their score.
    `longest` bounds a way's nodes or, with `to_factors`, only its left operands other than ONE.
    """
    first_node, (_, operands, width) = Layout.of(circuit.padded_sizes).end, circuit.reads.shape
    stay = jnp.where(jnp.arange(operands // 2) == 0, 0, -jnp.inf).astype(values.dtype)[None]

    def moving(factor: jax.Array, nodes: jax.Array) -> jax.Array:
        return (factor == ONE) & (nodes >= first_node)

    def hop(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        parent, factor, nodes, prefix, hops = carry
        block, place = jnp.divmod(jnp.maximum(nodes - first_node, 0), width)
        left, right = jnp.split(circuit.reads[block, :, place], 2, axis=1)
        active = moving(factor, nodes)[:, None]  # A walker that waits competes with its one option: to stay.
        gains = jnp.where(active, values[left], stay)
        left, right = jnp.where(active, left, factor[:, None]), jnp.where(active, right, nodes[:, None])
        at = choose(prefix, gains + values[right], None if key is None else jax.random.fold_in(key, hops))
        return parent[at[0]], left[at], right[at], prefix[at[0]] + gains[at], hops + 1

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        """Moves each walker on by one node, or to its next factor."""
        done, history, *rest = carry
        state = varying_like((own, jnp.full(count, ONE, jnp.int32), *rest), values)
        state = (
            repeat_while(lambda x: moving(x[1], x[2]).any(), hop, state, at_most=MAX_INDEX)
            if to_factors
            else hop(state)
        )
        return done + 1, write_rows(history, done, (state[0][None], state[1][None])), *state[2:]

    own, alive = jnp.arange(count, dtype=jnp.int32), jnp.arange(count) < (1 if key is None else count)
    blank = jnp.broadcast_to(own, (longest, count)), jnp.full((longest, count), ONE, jnp.int32)
    walkers = jnp.full(count, circuit.root, jnp.int32), jnp.where(alive, 0, -jnp.inf).astype(values.dtype)
    start = varying_like((jnp.int32(0), blank, *walkers, jnp.int32(0)), values)
    _, history, ends, prefix, _ = repeat_while(
        lambda x: (x[0] < longest) & (x[2] >= first_node).any(), step, start, at_most=longest
    )
    return trace_back(*history), ends, prefix
