"""The JAX primitive that wraps the `lax.scan` under every algorithm.

Plain `grad` and `vmap` both do badly on a scan that gathers from a large carry. `grad` builds a cotangent as large as
the carry at every step, which is quadratic. `vmap` puts the batch first, so that no gather reads whole cache lines. The
primitive lets each loop state its own derivative, keeps the batch as *lanes*: axes right after the rows, and puts off
the choice of steps until the platform is known.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jfail._scans.targets import ACCELERATOR, PLAIN, Target, cpu_target

Arrays = Sequence[Any]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Loop:
    """A loop over a program's steps. Its operands are flat lists of arrays, in three groups.

    `indices` are integers without lanes. `data`, and the results, have the shape [rows, *lanes, *value shape].
    `shared` is like `data`, except that a lane axis may have size 1.

    Attributes:
        name: shown in jaxprs.
        run: (indices, shared, data, target) → results.
        jvp: (indices, shared, data, tangents of shared, tangents of data) → (results, their tangents).
        transpose: (indices, shared, data, cotangents of results) → those of shared and data, where `run` is linear.
        outline: (indices, shared, data) → arrays typed like the results, where tracing `run` for that would take long.
        wide: whether `run` uses float64 even if the program around it does not allow that.
    """

    name: str
    run: Callable[[Arrays, Arrays, Arrays, Target], Arrays]
    jvp: Callable[..., tuple[Arrays, Arrays]] | None = None
    transpose: Callable[..., Arrays] | None = None
    outline: Callable[[Arrays, Arrays, Arrays], Arrays] | None = None
    wide: bool = False

    def __call__(self, indices: Arrays, shared: Arrays, data: Arrays) -> list[jax.Array]:
        return _scan_p.bind(*indices, *shared, *data, loop=self, groups=(len(indices), len(shared)), stacked=0)

    def __repr__(self) -> str:
        return self.name


# The primitive's parameters are the loop, the sizes of its first two groups of operands, and how many leading axes of
# every operand and result are `stacked`: run over different programs.


def _split(operands: Arrays, groups: tuple[int, int]) -> tuple[Arrays, Arrays, Arrays]:
    first, second = groups[0], sum(groups)
    return list(operands[:first]), list(operands[first:second]), list(operands[second:])


def _over_stack(function: Callable[..., Any], stacked: int) -> Callable[..., Any]:
    return functools.reduce(lambda inner, _: jax.vmap(inner), range(stacked), function)


def _run(*operands: Any, loop: Loop, groups: tuple[int, int], stacked: int, target: Target = PLAIN) -> Arrays:
    if not stacked:
        return loop.run(*_split(operands, groups), target)

    def one(operands: Arrays) -> Arrays:
        return _run(*operands, loop=loop, groups=groups, stacked=stacked - 1, target=target)

    # On a CPU different programs have nothing in common to vectorise, and in turn each runs only its own steps.
    return jax.vmap(one)(operands) if target.accelerator else lax.map(one, operands)


def _lower(choose: Callable[[Any], Target], context: Any, *operands: Any, **parameters: Any) -> Any:
    run = functools.partial(_run, target=choose(context))
    # Types are checked by now. Without a record of which devices they vary over, no carry has to match its step's.
    plain = [jax.core.ShapedArray(x.shape, x.dtype, x.weak_type, sharding=x.sharding) for x in context.avals_in]
    context = context.replace(avals_in=plain)
    # A loop may hold float64 values while the program around it does not allow them.
    wide = parameters["loop"].wide or any(x.dtype == jnp.float64 for x in context.avals_in)
    with jax.enable_x64() if wide else contextlib.nullcontext():
        return mlir.lower_fun(run, multiple_results=True)(context, *operands, **parameters)


def _evaluate(*operands: Any, **parameters: Any) -> Arrays:
    return _run(*map(jnp.asarray, operands), **parameters)


@functools.lru_cache(maxsize=256)
def _shapes(*operands: Any, loop: Loop, groups: tuple[int, int], stacked: int) -> Arrays:
    def outline(*operands: Any) -> Arrays:
        if loop.outline and not stacked:
            return loop.outline(*_split(operands, groups))
        return _run(*operands, loop=loop, groups=groups, stacked=stacked)

    return jax.make_jaxpr(outline)(*operands).out_avals


def _jvp(primals: Arrays, tangents: Arrays, *, loop: Loop, groups: tuple[int, int], stacked: int) -> tuple[Arrays, ...]:
    assert loop.jvp
    _, shared, data = _split(tangents, groups)
    moving = [[None if isinstance(tangent, ad.Zero) else tangent for tangent in group] for group in (shared, data)]
    results, derivatives = _over_stack(loop.jvp, stacked)(*_split(primals, groups), *moving)
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [zero if derivative is None else derivative for zero, derivative in zip(zeros, derivatives)]


def _transpose(cotangents: Arrays, *operands: Any, loop: Loop, groups: tuple[int, int], stacked: int) -> Arrays:
    assert loop.transpose
    known = [ad.zeros_like_aval(x.aval) if ad.is_undefined_primal(x) else x for x in operands]
    seeds = [ad.instantiate_zeros(x) for x in cotangents]
    results = _over_stack(loop.transpose, stacked)(*_split(known, groups), seeds)
    return [y if ad.is_undefined_primal(x) else None for x, y in zip(operands, [None] * groups[0] + list(results))]


def _batch(
    _: Any, operands: Arrays, axes: Arrays, *, loop: Loop, groups: tuple[int, int], stacked: int
) -> tuple[Arrays, Arrays]:
    size = next((x.shape[axis] for x, axis in zip(operands, axes) if axis is not None), None)

    def moved(index: int, place: int, full: bool) -> jax.Array:
        x, axis = operands[index], axes[index]
        x = jnp.expand_dims(x, place) if axis is None else jnp.moveaxis(x, axis, place)
        return jnp.broadcast_to(x, (*x.shape[:place], size, *x.shape[place + 1 :])) if full else x

    place, count = None, len(operands)
    if any(axis is not None for axis in axes[: groups[0]]):
        place, stacked, operands = 0, stacked + 1, [moved(index, 0, True) for index in range(count)]
    elif size is not None:
        place = stacked + 1
        operands = [*operands[: groups[0]], *(moved(i, place, i >= sum(groups)) for i in range(groups[0], count))]
    results = _scan_p.bind(*operands, loop=loop, groups=groups, stacked=stacked)
    return results, [place] * len(results)


_scan_p = Primitive("jfail_scan")
_scan_p.multiple_results = True
_scan_p.def_impl(_evaluate)
_scan_p.def_abstract_eval(_shapes)
mlir.register_lowering(_scan_p, functools.partial(_lower, lambda _: ACCELERATOR))
mlir.register_lowering(_scan_p, functools.partial(_lower, cpu_target), platform="cpu")
ad.primitive_jvps[_scan_p] = _jvp
ad.primitive_transposes[_scan_p] = _transpose
batching.fancy_primitive_batchers[_scan_p] = _batch


def inexact(arrays: Arrays) -> list[int]:
    """The positions of the arrays that have derivatives."""
    return [index for index, array in enumerate(arrays) if jnp.issubdtype(array.dtype, jnp.inexact)]


def replaced(arrays: Arrays, positions: Sequence[int], new: Arrays) -> list[Any]:
    """`arrays` with `new` ones at these positions."""
    changes = dict(zip(positions, new))
    return [changes.get(index, array) for index, array in enumerate(arrays)]


def or_zeros(tangents: Arrays, primals: Arrays, positions: Sequence[int]) -> list[jax.Array]:
    """The tangents at these positions, with zeros for those that are None."""
    return [jnp.zeros_like(primals[index]) if tangents[index] is None else tangents[index] for index in positions]
