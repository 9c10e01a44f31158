"""Loops whose length may be known only when they run."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfail._base.values import Index
from jfail._scans.fusion import as_one_kernel

STEPS_PER_CHECK = 32
"""An accelerator waits for the host whenever a loop asks whether it is done. So it asks once in this many steps."""

_Carry = TypeVar("_Carry")


def repeat(count: Index, step: Callable[[jax.Array, _Carry], _Carry], carry: _Carry, *, fused: bool = False) -> _Carry:
    """Applies `step(i, carry)` for each i below `count`: in a `lax.scan` if that is known, or else in a while loop.

    If `fused`, the whole loop is one CPU kernel.
    """

    def loop(carry: _Carry, count: Index) -> _Carry:
        return lax.fori_loop(np.int32(0), np.int32(count) if isinstance(count, int) else jnp.int32(count), step, carry)

    return as_one_kernel(loop, carry, jnp.int32(count), has_small_steps=True) if fused else loop(carry, count)


def repeat_while(
    unfinished: Callable[[_Carry], jax.Array], step: Callable[[_Carry], _Carry], carry: _Carry, *, at_most: int
) -> _Carry:
    """Applies `step` until the carry is finished, which takes `at_most` so many steps.

    It asks only once in `STEPS_PER_CHECK` steps, so a step must leave a finished carry as it is.
    """

    def some_steps(carry: _Carry) -> _Carry:
        return lax.scan(lambda carry, _: (step(carry), None), carry, length=min(at_most, STEPS_PER_CHECK))[0]

    return some_steps(carry) if at_most <= STEPS_PER_CHECK else lax.while_loop(unfinished, some_steps, carry)


def run_if(condition: jax.Array, step: Callable[[jax.Array, _Carry], _Carry], carry: _Carry) -> _Carry:
    """Applies `step(0, carry)` if the condition holds. It is a loop, which unlike a conditional works in place.

    `step` should add that 0 to its indices. XLA hoists whatever depends on neither the 0 nor the carry out of the
    loop, and then runs it whether or not the condition holds.
    """
    return lax.fori_loop((~condition).astype(jnp.int32), jnp.int32(1), step, carry)
