"""Asks XLA's CPU backend to compile a whole loop into one kernel.

Its runtime otherwise dispatches each operation of a loop's body by itself, at some microseconds a step. It fuses only
the loops that it finds tiny, by wrapping them in a call with the attribute `xla_cpu_small_call`. Ours gain as much, so
they are given the same attribute. It is not a public interface, so it is used only with the versions of JAX that it was
tested on, and nothing here is needed at import. Other versions, and any with JFAIL_PLAIN_LOOPS set, run the same loop
in the ordinary way.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfail._base.values import flatten

_ENABLED = (0, 10) <= jax.__version_info__[:2] <= (0, 12) and not os.environ.get("JFAIL_PLAIN_LOOPS")

# From this version on, XLA declines a kernel if a loop's body or a branch in it has operations that could run side by
# side. It does not look into a call that is itself a kernel, so each is made one.
_CHECKS_BODIES = jax.__version_info__[:2] >= (0, 12)

# LLVM vectorises no loop over a shorter row than these, and unrolls none over a longer one.
_UNROLLED_ROWS = range(16, 129)
_IDLE_ROUNDS = 7

# The emitter of such kernels lacks scatters, sorts, dots and reductions, which a user's semiring may use.
_FUSABLE = frozenset(
    """abs add add_any and bitcast_convert_type broadcast_in_dim clamp concatenate cond convert_element_type copy div
    dynamic_slice dynamic_update_slice eq exp gather ge gt integer_pow iota is_finite jit le log log1p lt max min mul
    ne neg not or pad pvary rem reshape scan select_n shift_left shift_right_arithmetic shift_right_logical sign slice
    split squeeze stack stop_gradient sub transpose unstack while xla_metadata_value xor""".split()  # noqa: SIM905
)


_Carry = TypeVar("_Carry")
_Result = TypeVar("_Result")


@functools.cache
def _set_xla_metadata() -> Callable[..., Any] | None:
    """Imports the function that gives a call its attributes. Returns None if this JAX lacks it or `eval_jaxpr`."""
    try:
        from jax.core import eval_jaxpr  # noqa: F401
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return None
    return set_xla_metadata


def can_fuse() -> bool:
    """Says whether this JAX is known to compile `as_one_kernel`."""
    return _ENABLED and _set_xla_metadata() is not None


def as_one_kernel(
    loop: Callable[[_Carry, jax.Array], _Result], carry: _Carry, length: jax.Array, *, has_small_steps: bool = False
) -> _Result:
    """Returns `loop(carry, length)`, compiled as one kernel if it has only operations that a kernel can hold.

    `length` must never be negative, and the result must depend on it. Only if it `has_small_steps` are its bodies
    made kernels where XLA needs that, since the calls halve the speed of wide steps.
    """
    set_xla_metadata = _set_xla_metadata()
    assert set_xla_metadata
    traced, result_shapes = jax.make_jaxpr(loop, return_shape=True)(carry, length)
    carried, _ = flatten(carry)
    _, result_structure = flatten(result_shapes)
    if not set(_primitives(traced.jaxpr)) <= _FUSABLE or not all(x.size for x in (*traced.consts, *carried)):
        return result_structure.unflatten(jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *carried, length))

    def kernel(constants: list[jax.Array], carried: list[jax.Array], length: jax.Array) -> list[jax.Array]:
        # The emitter aborts the process on an operand that optimisation has left unread. So each one is read here, to
        # no effect, and the barrier below keeps constants from being substituted for them.
        corners = [x[(0,) * x.ndim] != 0 for x in (*constants, *carried)]
        length = jnp.where(length < 0, sum(corner.astype(length.dtype) for corner in corners), length)
        jaxpr = _with_bodies_as_kernels(traced.jaxpr) if _CHECKS_BODIES and has_small_steps else traced.jaxpr
        return jax.core.eval_jaxpr(jaxpr, constants, *carried, length)

    results = jax.jit(kernel)(*lax.optimization_barrier((traced.consts, carried, length)))
    return result_structure.unflatten(set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false"))


def _with_bodies_as_kernels(jaxpr: Any) -> Any:
    set_xla_metadata = _set_xla_metadata()
    assert set_xla_metadata

    def rewritten(body: Any) -> Any:
        def run(*operands: jax.Array) -> list[jax.Array]:
            return jax.core.eval_jaxpr(_with_bodies_as_kernels(body.jaxpr), body.consts, *operands)

        def as_kernel(*operands: jax.Array) -> list[jax.Array]:
            return set_xla_metadata(jax.jit(run)(*operands), xla_cpu_small_call="true", inlineable="false")

        return jax.make_jaxpr(as_kernel)(*body.in_avals) if body.eqns else body

    def of_equation(equation: Any) -> Any:
        kind, params = equation.primitive.name, equation.params
        if kind == "cond":
            return equation.replace(params=params | {"branches": tuple(map(rewritten, params["branches"]))})
        name = {"while": "body_jaxpr", "scan": "jaxpr"}.get(kind)
        return equation.replace(params=params | {name: rewritten(params[name])}) if name else equation

    return jaxpr.replace(eqns=[*map(of_equation, jaxpr.eqns)])


def unfused(compute: Callable[[], jax.Array]) -> jax.Array:
    """Returns `compute()`, from a call that XLA does not inline, and so cannot fuse with what reads the result."""
    set_xla_metadata = _set_xla_metadata()
    assert set_xla_metadata
    # XLA would spread a call with a single result over threads, which a kernel cannot do. So it has a second one.
    result, _ = set_xla_metadata(jax.jit(lambda: (compute(), jnp.int32(0)))(), inlineable="false")
    return result


def vectorised(rows: jax.Array) -> jax.Array:
    """Returns [rows, batch] values unchanged, and has LLVM compute them with vector instructions inside a kernel.

    LLVM unrolls a light loop over a short row before it tries to vectorise it, and the result stays scalar. So this
    makes the loop look heavy, with a test that depends only on the column and is never true. Once the loop is
    vectorised the test is a constant, and costs nothing. It must seem to depend on the values, or XLA would move it
    out of the loop.
    """
    is_plain_float = rows.dtype in (jnp.float32, jnp.float64)
    return _with_idle_test(rows) if is_plain_float and rows.ndim == 2 and rows.shape[1] in _UNROLLED_ROWS else rows


@jax.jit
def _with_idle_test(rows: jax.Array) -> jax.Array:
    half = np.uint32(16)
    bits = lax.bitcast_convert_type(rows.astype(jnp.float32), jnp.uint32)
    zero = lax.shift_right_logical(lax.shift_right_logical(bits, half), half)
    scrambled, past_the_end = lax.add(lax.broadcasted_iota(jnp.uint32, rows.shape, 1), zero), rows.shape[1]
    for _ in range(_IDLE_ROUNDS):  # Each round is one-to-one, so no column can meet the one past the end.
        scrambled = lax.bitwise_xor(lax.mul(scrambled, np.uint32(12345)), np.uint32(77))
        past_the_end = (past_the_end * 12345 % 2**32) ^ 77
    return lax.select(lax.eq(scrambled, np.uint32(past_the_end)), lax.full_like(rows, 0), rows)


def _primitives(jaxpr: Any) -> Iterator[str]:
    """Lists the operations of a jaxpr, and of those inside it."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for parameter in jax.tree.leaves(equation.params):
            if hasattr(parameter, "eqns"):
                yield from _primitives(parameter)
