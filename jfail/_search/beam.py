"""Path queries that automata and the CRF share.

After a backward pass, the value of each way to go on is known exactly. If it is the best completion's score, a beam of
k walkers finds the k best paths. If it is the completions' sum, choosing in proportion to it draws an exact sample.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._base.values import varying_like


def choose(prefix: jax.Array, options: jax.Array, key: Any) -> tuple[jax.Array, jax.Array]:
    """One step of the beam: for each new walker, the walker that it continues and the option that it takes.

    Args:
        prefix: [..., walkers] the log score of each walker's path so far.
        options: [..., walkers, options] the log value of all that can follow each option.
        key: None keeps the best of all walkers' options; with a key, each walker draws one of its own.
    """
    own = lax.broadcasted_iota(jnp.int32, prefix.shape, prefix.ndim - 1)
    if key is not None:
        return own, jax.random.categorical(key, options).astype(jnp.int32)
    if prefix.shape[-1] == 1:
        return own, jnp.argmax(options, axis=-1).astype(jnp.int32)
    totals = lax.collapse(prefix[..., None] + options, -2)
    return jnp.divmod(lax.top_k(totals, prefix.shape[-1])[1], options.shape[-1])


def trace_back(parents: jax.Array, items: Any) -> Any:
    """Given [steps, ..., walkers] of each, the items on the line of each final walker. `items` is a pytree."""
    if parents.shape[-1] == 1:
        return items

    def step(line: jax.Array, current: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        return jax.tree.map(lambda x: jnp.take_along_axis(x, line, axis=-1), current)

    last = lax.broadcasted_iota(parents.dtype, parents.shape[1:], parents.ndim - 2)
    return lax.scan(step, varying_like(last, parents), (parents, items), reverse=True)[1]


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


def require_paths(name: str, count: Any, shape: tuple[int, ...]) -> int:
    """`require_count`, for so many paths along each sequence of a batch of the shape [*batch, length]."""
    count = require_count(name, count)
    if isinstance(size := math.prod(shape), int):  # That of an exported function is symbolic.
        check_limit("decoding", count * size, "The paths would have {} positions", f"Lower `{name}`")
    return count


def require_key(key: Any) -> Any:
    """Without one, a search would give the best paths in the place of samples."""
    if not hasattr(key, "dtype"):
        raise JfailError(f"`key` is {key!r}. Give a random key, such as jax.random.key(0).")
    return key
