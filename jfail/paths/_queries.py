"""Questions about single paths: the best, the k best, random ones, and how uncertain the choice is."""

from __future__ import annotations

import functools

import jax

from jfail._base.checks import count_samples, require_count, require_key
from jfail._base.errors import JfailError
from jfail._base.logs import entropy_of
from jfail._base.sharding import auto_sharded
from jfail.backward import program_pathsum, run_circuit
from jfail.paths._follow import Path, follow
from jfail.paths._recording import record_circuit
from jfail.scheduling import Circuit, Schedule, Traversal, padded_weights, schedule_program, subtracts
from jfail.semirings import Log, MaxPlus, from_log_or_nan
from jfail.weights import Weights, log_weights


def best_path(schedule: Schedule, weights: Weights) -> Path:
    """Finds the path of the greatest weight, or in `Tropical` of the least cost. A tie goes the same way every time.

    Needs weights that can be ranked (`Semiring.to_log`) and a schedule that does not subtract. Costs one pathsum.
    """
    return jax.tree.map(lambda x: x[0], top_k(schedule, weights, 1))


def top_k(schedule: Schedule, weights: Weights, k: int) -> Path:
    """Finds the `k` best paths, best first. Those beyond the last have weight zero. Costs one pathsum and k walks."""
    return _paths(*_searchable(schedule, weights), None, require_count("k", k), schedule._longest_path)


def sample(schedule: Schedule, weights: Weights, key: jax.Array, num_samples: int | None = None) -> Path:
    """Draws a path in proportion to its weight, or `num_samples` independent ones along a leading axis."""
    count = count_samples(num_samples)
    paths = _paths(*_searchable(schedule, weights), require_key(key), count, schedule._longest_path)
    return jax.tree.map(lambda x: x[0], paths) if num_samples is None else paths


def entropy(schedule: Schedule, weights: Weights) -> jax.Array:
    """Returns the entropy in nats of the distribution that `sample` draws from; 0 if there is no accepting path."""
    return _entropy(*_searchable(schedule, weights))


def _searchable(schedule: Schedule, weights: Weights) -> tuple[Circuit | Traversal, Weights]:
    """Checks that the schedule can follow single paths, and returns its program and the weights padded for it."""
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
def _paths(program: Circuit | Traversal, weights: Weights, key: jax.Array | None, count: int, longest: int) -> Path:
    circuit = program if isinstance(program, Circuit) else record_circuit(program)
    values = run_circuit(circuit, log_weights(weights, MaxPlus if key is None else Log))
    paths = follow(circuit, values, key, count, longest, skips_ones=isinstance(program, Traversal))
    return paths._replace(weight=from_log_or_nan(weights.semiring, paths.weight))
