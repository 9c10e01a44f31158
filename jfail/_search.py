"""Path queries that automata and chains share.

With every node's value known, a circuit is walked from the top. The value of a term is exactly what its best
completion scores, so a beam of k walkers finds the k best paths; with summed values, choosing each term in proportion
to its value draws an exact sample.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._errors import JfailError
from jfail._programs import ONE
from jfail._weights import Weights, fields
from jfail.semirings import Semiring


class Graph(NamedTuple):
    """A circuit with its values.

    Attributes:
        terms: [walkers] nodes → [walkers, fan-in] left slots, their log values, right slots and their log values.
        first_node: slots below this are inputs, where a walker stops.
        pauses: left slots → whether a walker pauses after a term with that one.
        depth: the most terms on the way to an input, if known. A fixed number of hops needs no word between devices.
    """

    terms: Callable[[jax.Array], tuple[jax.Array, jax.Array, jax.Array, jax.Array]]
    first_node: int
    pauses: Callable[[jax.Array], jax.Array]
    depth: int | None = None


def choose(scores: jax.Array, key: Any) -> tuple[jax.Array, jax.Array]:
    """From [walkers, options] log scores, each new walker's row and column: the best of all, or with a key a draw."""
    count, options = scores.shape
    if key is not None:
        return jnp.arange(count, dtype=jnp.int32), jax.random.categorical(key, scores).astype(jnp.int32)
    chosen = jnp.argmax(scores.ravel())[None] if count == 1 else lax.top_k(scores.ravel(), count)[1]
    return jnp.divmod(chosen.astype(jnp.int32), options)


def walk(graph: Graph, nodes: jax.Array, prefix: jax.Array, future: jax.Array, key: Any) -> tuple[jax.Array, ...]:
    """Advances walkers until each has paused or reached an input.

    A walker is at one of `nodes`, whose value is `future`, and its path so far scores `prefix`.
    Returns for each new walker: the one that it continues, the left slot where it paused or ONE, its slot, its prefix.
    """
    count = len(nodes)

    def moving(factor: jax.Array, nodes: jax.Array) -> jax.Array:
        return (factor == ONE) & (nodes >= graph.first_node)

    def hop(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        hops, parent, factor, nodes, prefix, future = carry
        active = moving(factor, nodes)[:, None]
        left, weight, right, value = graph.terms(jnp.maximum(nodes, graph.first_node))
        # A walker that waits competes with its one option: to stay.
        stay = jnp.where(jnp.arange(left.shape[1]) == 0, 0, -jnp.inf).astype(prefix.dtype)[None]
        weight, value = jnp.where(active, weight, stay), jnp.where(active, value, future[:, None])
        left = jnp.where(active, jnp.where(graph.pauses(left), left, ONE), factor[:, None])
        right = jnp.where(active, right, nodes[:, None])
        alone = key is not None or count == 1  # Then the prefix is no help, and adding it only loses digits.
        scores = weight + value if alone else prefix[:, None] + weight + value
        at = choose(scores, None if key is None else jax.random.fold_in(key, hops))
        return hops + 1, parent[at[0]], left[at], right[at], prefix[at[0]] + weight[at], value[at]

    start = jnp.zeros((), jnp.int32), jnp.arange(count, dtype=jnp.int32), jnp.full_like(nodes, ONE), nodes, prefix, future
    if graph.depth is not None:
        return lax.fori_loop(0, graph.depth, lambda _, carry: hop(carry), start)[1:5]
    return lax.while_loop(lambda carry: moving(carry[2], carry[3]).any(), hop, start)[1:5]


def trace_back(parents: jax.Array, items: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Given [steps, walkers] of each, returns the first ancestor of each final walker and the items on its line."""
    last = jnp.arange(parents.shape[1], dtype=parents.dtype)
    return lax.scan(lambda line, step: (step[0][line], step[1][line]), last, (parents, items), reverse=True)


def log_weights(weights: Weights, semiring: Semiring) -> Weights:
    """The weights as log scores, in `Log` or `MaxPlus`."""
    if not (weights.semiring.to_log and weights.semiring.from_log):
        raise JfailError(
            f"{weights.semiring} weights cannot be ranked or sampled. Use Log, Real, MaxPlus or Tropical weights, or "
            "give the semiring `to_log` and `from_log`."
        )
    arcs, failures, initial, final = map(weights.semiring.to_log, fields(weights))
    return Weights(arcs, failures, initial, final, semiring)


def finite_part(scores: Any) -> Any:
    """Scores with 0 for -inf. A path that has one has no probability, so any finite value would do."""
    return jax.tree.map(lambda x: jnp.where(x == -jnp.inf, 0, x), scores)


def entropy_of(log_partition: Callable[[Any], jax.Array], scores: Any) -> jax.Array:
    """log Z minus the expected score, which is the derivative of log Z along the scores themselves."""
    total, expected = jax.jvp(log_partition, [scores], [finite_part(scores)])
    return at_least_zero(jnp.where(total == -jnp.inf, 0, total - expected))


def at_least_zero(x: jax.Array) -> jax.Array:
    """Removes a rounding error below zero, and leaves the derivatives as they are."""
    return x - lax.stop_gradient(jnp.where(jnp.isfinite(x), jnp.minimum(x, 0), 0))


def require_count(name: str, value: Any) -> int:
    if not isinstance(value, numbers.Integral) or value < 1:
        raise JfailError(f"`{name}` is {value!r}. Give a Python integer, 1 or more; under jit, make it static.")
    return int(value)
