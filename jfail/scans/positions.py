"""Scans one position's circuit along a sequence. The batch is in the lanes: arrays are [..., rows, *lanes]."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jfail._programs import Position
from jfail._search import Graph, choose, trace_back, walk
from jfail._values import Value, concatenate, constant, gather, select
from jfail.scans.sweep import sweep
from jfail.semirings import Semiring

Rescale = Callable[[Value], tuple[Value, Any]]
"""Backward values → the same up to a factor for each lane, and that factor's logarithm."""


def continuations(position: Position, semiring: Semiring, scores: Value, after: Value) -> Value:
    """score(label) ⊗ β(target) for each distinct pair of them."""
    return semiring.times(gather(scores, position.labels), gather(after, position.targets))


def node_values(position: Position, semiring: Semiring, coefficients: Value, inputs: Value) -> Value:
    return sweep(semiring, position.right, jnp.int32(len(position.right)), inputs, coefficients)


def position_values(position: Position, semiring: Semiring, coefficients: Value, scores: Value, after: Value) -> Value:
    """The whole buffer of one position, given its label scores and the backward values after it."""
    inputs = continuations(position, semiring, scores, after)
    if position.has_epsilons:
        inputs = concatenate([inputs, constant(semiring.zero, after)])
    return node_values(position, semiring, coefficients, inputs)


def end_values(position: Position, semiring: Semiring, coefficients: Value, final: Value) -> Value:
    """The backward values after the last position, from where only epsilons can be taken."""
    if not position.has_epsilons:
        return final
    inputs = concatenate([constant(semiring.zero, gather(final, position.targets)), final])
    return gather(node_values(position, semiring, coefficients, inputs), position.states)


def subtract_peak(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Keeps log values near 0, where floats are finest, however long the sequence is."""
    peak = lax.stop_gradient(values.max(axis=0, initial=-jnp.inf))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    return values - peak[None], peak


def scan_backward(
    advance: Callable[[Any, Value], Value], rescale: Rescale, end: Value, inputs: Any, mask: jax.Array
) -> tuple[Value, Any, Value]:
    """Applies `advance(inputs[t], values)` from the last position to the first, skipping the masked ones.

    Returns the first backward values, [length, *lanes] log factors taken out, and the values after each position.
    """

    def step(after: Value, current: tuple[Any, jax.Array]) -> tuple[Value, tuple[Any, Value]]:
        before, factor = rescale(advance(current[0], after))
        return select(current[1][None], before, after), (jnp.where(current[1], factor, 0), after)

    first, (factors, afters) = lax.scan(step, end, (inputs, mask), reverse=True)
    return first, factors, afters


def circuit_step(
    position: Position, semiring: Semiring, coefficients_at: Callable[[Any], Value]
) -> Callable[[Any, Value], Value]:
    """An `advance` for inputs of (weights, scores). A gradient recomputes each position's nodes, and keeps none."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def advance(inputs: Any, after: Value) -> Value:
        return gather(position_values(position, semiring, coefficients_at(inputs[0]), inputs[1], after), position.states)

    return advance


def decode(
    position: Position,
    semiring: Semiring,
    coefficients_at: Callable[[Any], jax.Array],
    ends: tuple[jax.Array, jax.Array],
    inputs: tuple[Any, jax.Array],
    mask: jax.Array,
    count: int,
    key: Any,
) -> tuple[jax.Array, jax.Array]:
    """The `count` best label sequences in `MaxPlus`, or with a key that many samples in `Log`.

    `ends` holds the initial weights and the last backward values. Returns [*lanes, count, length] labels, -1 where
    there is none, and [*lanes, count] whether the sequence exists.
    """
    lanes, first_node = mask.shape[1:], position.num_inputs
    first, _, afters = scan_backward(circuit_step(position, semiring, coefficients_at), subtract_peak, ends[1], inputs, mask)
    right, labels, targets, states = map(
        jnp.asarray, (position.right, position.labels, position.targets, position.states)
    )

    def keys(index: Any) -> Any:
        return None if key is None else jax.random.split(jax.random.fold_in(key, index), lanes)

    def per_lane(function: Callable[..., Any], columns: int) -> Callable[..., Any]:
        """Maps over the lanes, which follow the rows in the first `columns` arguments and lead in the others."""

        def mapped(*arguments: Any) -> Any:
            axes = [0] * len(arguments)
            for index, x in enumerate(arguments[:columns]):
                axes[index] = 1 if x.shape[1] == arguments[0].shape[1] else None  # type: ignore[call-overload]
            operands = [x[:, 0] if axis is None else x for x, axis in zip(arguments, axes)]
            return jax.vmap(per_lane(function, columns), axes)(*operands)

        return lambda *arguments: (function if arguments[0].ndim == 1 else mapped)(*arguments)

    def begin(total: jax.Array, future: jax.Array, initial: jax.Array, key: Any) -> tuple[jax.Array, jax.Array]:
        alive = jnp.arange(count) < (1 if key is None else count)
        row, state = choose(jnp.where(alive[:, None], total[None], -jnp.inf), key)
        return state, jnp.where(alive[row] & (future[state] > -jnp.inf), initial[state], -jnp.inf)

    def move(values: jax.Array, weights: jax.Array, scores: jax.Array, state: Any, prefix: Any, key: Any) -> Any:
        def terms(nodes: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
            block, place = jnp.divmod(nodes - first_node, right.shape[2])
            slots = right[block, :, place]
            return slots, weights.reshape(right.shape)[block, :, place], slots, values[slots]

        graph = Graph(terms, first_node, lambda left: jnp.zeros_like(left, bool), position.depth)
        parent, _, pair, prefix = walk(graph, states[state], prefix, values[states[state]], key)
        return targets[pair], subtract_peak(prefix + scores[labels[pair]])[0], parent, labels[pair]

    def step(carry: tuple[jax.Array, jax.Array], current: Any) -> tuple[Any, Any]:
        (weights, scores), after, present, index = current
        coefficients = coefficients_at(weights)
        values = position_values(position, semiring, coefficients, scores, after)
        moved = per_lane(move, 3)(values, coefficients, scores, *carry, keys(index))
        stayed = jnp.broadcast_to(jnp.arange(count, dtype=jnp.int32), carry[0].shape), jnp.full_like(carry[0], -1)
        state, prefix, parent, label = select(present, moved, (*carry, *stayed))
        return (state, prefix), (parent, label)

    start = per_lane(begin, 3)(ends[0] + first, first, ends[0], keys(len(mask)))
    (state, prefix), history = lax.scan(step, start, (inputs, afters, mask, jnp.arange(len(mask))))
    found = prefix + jnp.take_along_axis(jnp.moveaxis(ends[1], 0, -1), state, axis=-1) > -jnp.inf
    trace = functools.reduce(lambda f, _: jax.vmap(f, 1), lanes, lambda *columns: trace_back(*columns)[1].T)
    return jnp.where(found[..., None], trace(*history), -1), found
