"""Row operations for the inside of a fused kernel, written on runs of numbers.

LLVM unrolls a light loop over a short row and leaves it scalar, so that copying a row costs as much as computing it. It
does vectorise a long run, if XLA does not fuse the reshape into that loop. A `while` between them keeps the two apart.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jfail._scans.loop import Arrays


def gains_by_flattening(arrays: Arrays) -> bool:
    """Whether the rows hold several numbers, and 32 bits can index all the numbers."""
    return all(isinstance(x.size, int) and len(x) < x.size < 2**31 for x in arrays)


def apart(function: Callable[[jax.Array, Arrays], Arrays], runs: Arrays, once: jax.Array) -> Arrays:
    """`function(0, runs)`, fused with nothing before it if it uses that 0. `once` is a 1 that XLA cannot foresee."""
    return lax.fori_loop(jnp.zeros_like(once), once, function, runs)
