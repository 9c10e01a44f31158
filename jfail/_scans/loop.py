"""The JAX primitive that wraps the `lax.scan` under every algorithm.

A primitive is an operation with its own rules for each transformation. JAX's own rules do badly on a scan that gathers
from a large carry, so this one has three of its own:

- `grad` would build a cotangent as large as the carry at every step, which is quadratic. Here each loop states its own
  derivative.
- `vmap` would put the batch axis first, so that a gather reads scattered numbers. Here it goes right after the rows, so
  that a gather reads whole cache lines.
- `jit` would trace one program for every platform. Here the loop is traced once the platform is known.

A JAX that cannot define primitives gets the bare loop, with its own rules.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.primitives import CAN_DEFINE_PRIMITIVES
from jfail._scans.tangents import Arrays, Tangents
from jfail._scans.targets import ACCELERATOR, PLAIN, Target, cpu_target

if CAN_DEFINE_PRIMITIVES:
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

_T = TypeVar("_T")
_Function = TypeVar("_Function", bound=Callable[..., object])


class Inputs(NamedTuple, Generic[_T]):
    """A loop's input arrays, or their tangents, grouped by what `vmap` does to them.

    Attributes:
        indices: integers that say what to do, such as a schedule. They never get batch axes.
        shared: [rows, *batch, *value shape], where a batch axis has the size 1 if the batch shares the array.
        data: [rows, *batch, *value shape], always with the full batch. So are a loop's results.
    """

    indices: Sequence[_T]
    shared: Sequence[_T]
    data: Sequence[_T]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Loop:
    """A loop, with the rules that make it a primitive.

    Attributes:
        name: shown in jaxprs.
        run: (inputs, target) → results.
        outline: inputs → arrays typed like the results. It spares tracing `run` just to learn their types.
        jvp: (inputs, their tangents) → (results, their tangents).
        transpose: (inputs, cotangents of the results) → cotangents of `data`. Only a linear loop has one.
        uses_float64: whether `run` uses float64 even if the program around it does not allow that.
    """

    name: str
    run: Callable[[Inputs[jax.Array], Target], Arrays]
    outline: Callable[[Inputs[jax.Array]], Arrays]
    jvp: Callable[[Inputs[jax.Array], Inputs[jax.Array | None]], tuple[Arrays, Tangents]] | None = None
    transpose: Callable[[Inputs[jax.Array], Arrays], Tangents] | None = None
    uses_float64: bool = False

    def __call__(self, inputs: Inputs[jax.Array]) -> list[jax.Array]:
        if not CAN_DEFINE_PRIMITIVES:
            return list(self.run(jax.tree.map(jnp.asarray, inputs), PLAIN))
        call = _Call(self, len(inputs.indices), len(inputs.shared), program_axes=0)
        return _loop_p.bind(*inputs.indices, *inputs.shared, *inputs.data, call=call)

    def __repr__(self) -> str:
        return self.name


class _Call(NamedTuple):
    """The primitive's static parameter.

    Attributes:
        program_axes: how many `vmap`s have mapped over the indices too, as over a batch of different automata. Each
            puts an axis in front of every input and result.
    """

    loop: Loop
    num_indices: int
    num_shared: int
    program_axes: int

    def grouped(self, flat: Sequence[_T]) -> Inputs[_T]:
        first_data = self.num_indices + self.num_shared
        return Inputs(
            list(flat[: self.num_indices]), list(flat[self.num_indices : first_data]), list(flat[first_data:])
        )

    def for_each_program(self, rule: _Function) -> _Function:
        for _ in range(self.program_axes):
            rule = jax.vmap(rule)
        return rule


def _run(*flat: jax.Array, call: _Call, target: Target) -> Arrays:
    if not call.program_axes:
        return call.loop.run(call.grouped(flat), target)

    def run_one_program(flat: Arrays) -> Arrays:
        return _run(*flat, call=call._replace(program_axes=call.program_axes - 1), target=target)

    # On a CPU different programs have nothing in common to vectorise, and in turn each runs only its own steps.
    return jax.vmap(run_one_program)(flat) if target.accelerator else lax.map(run_one_program, flat)


def _evaluate(*flat: jax.Array, call: _Call) -> Arrays:
    """The rule for a call outside `jit`."""
    return _run(*map(jnp.asarray, flat), call=call, target=PLAIN)


@functools.lru_cache(maxsize=256)
def _result_types(*flat: jax.core.ShapedArray, call: _Call) -> Sequence[jax.core.AbstractValue]:
    """The rule for tracing."""
    return jax.make_jaxpr(call.for_each_program(call.loop.outline))(call.grouped(flat)).out_avals


def _lower(
    target_of: Callable[[mlir.LoweringRuleContext], Target],
    context: mlir.LoweringRuleContext,
    *flat: mlir.ir.Value,
    call: _Call,
) -> Sequence[mlir.ir.Value]:
    """The rule for compiling."""
    run = functools.partial(_run, call=call, target=target_of(context))
    # Types are checked by now. Without a record of which devices they vary over, no carry has to match its step's.
    types = [
        jax.core.ShapedArray(x.shape, x.dtype, x.weak_type, sharding=x.sharding)
        for x in context.avals_in
        if isinstance(x, jax.core.ShapedArray)
    ]
    uses_float64 = call.loop.uses_float64 or any(x.dtype == jnp.float64 for x in types)
    with jax.enable_x64() if uses_float64 else contextlib.nullcontext():
        return mlir.lower_fun(run, multiple_results=True)(context.replace(avals_in=types), *flat)


def _jvp(
    flat: Arrays, flat_tangents: Sequence[jax.Array | ad.Zero], *, call: _Call
) -> tuple[Arrays, list[jax.Array | ad.Zero]]:
    """The rule for forward mode. Reverse mode starts from it too."""
    assert call.loop.jvp
    tangents = call.grouped([None if isinstance(tangent, ad.Zero) else tangent for tangent in flat_tangents])
    results, result_tangents = call.for_each_program(call.loop.jvp)(call.grouped(flat), tangents)
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if tangent is None else tangent
        for result, tangent in zip(results, result_tangents)
    ]


def _transpose(cotangents: Arrays, *flat: jax.Array | ad.UndefinedPrimal, call: _Call) -> Tangents:
    """The rule that turns forward mode into reverse mode. The inputs that the loop is linear in are "undefined"."""
    assert call.loop.transpose
    inputs = call.grouped([ad.zeros_like_aval(x.aval) if isinstance(x, ad.UndefinedPrimal) else x for x in flat])
    of_data = call.for_each_program(call.loop.transpose)(inputs, [ad.instantiate_zeros(x) for x in cotangents])
    of_all = [*[None] * (call.num_indices + call.num_shared), *of_data]
    return [cotangent if ad.is_undefined_primal(x) else None for x, cotangent in zip(flat, of_all)]


def _batch(_: object, flat: Arrays, flat_axes: Sequence[int | None], *, call: _Call) -> tuple[Arrays, list[int | None]]:
    """The rule for `vmap`. An input that is not mapped has the axis None."""
    size = next((x.shape[axis] for x, axis in zip(flat, flat_axes) if axis is not None), None)
    inputs, axes = call.grouped(flat), call.grouped(flat_axes)

    def with_axis_at(batch_axis: int, arrays: Arrays, axes: Sequence[int | None]) -> list[jax.Array]:
        return [
            jnp.expand_dims(x, batch_axis) if axis is None else jnp.moveaxis(x, axis, batch_axis)
            for x, axis in zip(arrays, axes)
        ]

    def with_full_axis_at(batch_axis: int, arrays: Arrays, axes: Sequence[int | None]) -> list[jax.Array]:
        moved = with_axis_at(batch_axis, arrays, axes)
        return [jnp.broadcast_to(x, (*x.shape[:batch_axis], size, *x.shape[batch_axis + 1 :])) for x in moved]

    if size is None:
        batch_axis = None
    elif any(axis is not None for axis in axes.indices):
        batch_axis = 0
        flat = with_full_axis_at(batch_axis, flat, flat_axes)
        call = call._replace(program_axes=call.program_axes + 1)
    else:
        batch_axis = call.program_axes + 1
        shared = with_axis_at(batch_axis, inputs.shared, axes.shared)
        flat = [*inputs.indices, *shared, *with_full_axis_at(batch_axis, inputs.data, axes.data)]
    results = _loop_p.bind(*flat, call=call)
    return results, [batch_axis] * len(results)


if CAN_DEFINE_PRIMITIVES:
    _loop_p = Primitive("jfail_scan")
    _loop_p.multiple_results = True
    _loop_p.def_impl(_evaluate)
    _loop_p.def_abstract_eval(_result_types)
    mlir.register_lowering(_loop_p, functools.partial(_lower, lambda _: ACCELERATOR))
    mlir.register_lowering(_loop_p, functools.partial(_lower, cpu_target), platform="cpu")
    ad.primitive_jvps[_loop_p] = _jvp
    ad.primitive_transposes[_loop_p] = _transpose
    batching.fancy_primitive_batchers[_loop_p] = _batch
