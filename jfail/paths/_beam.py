"""Path queries that automata and the CRF share.

After a backward pass, the value of each way to go on is known exactly. If it is the best completion's score, a beam of
k walkers finds the k best paths. If it is the completions' sum, choosing in proportion to it draws an exact sample.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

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
