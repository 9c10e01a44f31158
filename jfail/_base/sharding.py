"""Lets the jitted cores run on meshes of devices, whose axes `jax.make_mesh` makes explicit by default."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.sharding import AxisType, PartitionSpec

from jfail._base.values import flatten

_Function = TypeVar("_Function", bound=Callable[..., Any])


def auto_sharded(layout: Callable[..., tuple[Any, ...]] = lambda *_: ()) -> Callable[[_Function], _Function]:
    """Leaves the sharding inside a function to the compiler, since explicit axes would need it stated at every gather.

    `layout(*arguments)` gives the mesh axes of each result's leading dimensions. Arguments that are not arrays pass by.
    """

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def wrapper(*arguments: Any) -> Any:
            leaves, structure = flatten(arguments)
            arrays = {index: x for index, x in enumerate(leaves) if isinstance(x, jax.Array)}
            meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays.values())]
            mesh = next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
            if mesh is None:
                return function(*arguments)

            def run(arrays: dict[int, Any]) -> Any:
                return function(*structure.unflatten(arrays.get(index, x) for index, x in enumerate(leaves)))

            with jax.sharding.use_abstract_mesh(mesh):
                axes = tuple(mesh.explicit_axes)
                return jax.sharding.auto_axes(run, axes=axes, out_sharding=PartitionSpec(*layout(*arguments)))(arrays)

        return cast(_Function, wrapper)

    return decorate


def by_device(function: Callable[[Any, Any], Any], batch: Any) -> Callable[[Any, Any], Any] | None:
    """Wraps `function(common, batch)` so that each device runs it by itself, on its own share of the batch.

    The batch is the first axis of each result, and of each leaf of `batch` where that is not 1. Returns None unless the
    mesh has just one axis that the compiler may shard over, and that axis divides the batch.
    """
    leaves = jax.tree.leaves(batch)
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in leaves)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])
    axes = [axis for axis in mesh.auto_axes if mesh.shape[axis] > 1]
    size = next((x.shape[0] for x in leaves if x.shape[0] != 1), 1)
    if len(axes) != 1 or not isinstance(size, int) or size % mesh.shape[axes[0]]:
        return None
    split, whole = PartitionSpec(axes[0]), PartitionSpec()
    in_specs = whole, jax.tree.map(lambda x: whole if x.shape[0] == 1 else split, batch)
    return jax.shard_map(
        function, mesh=mesh, in_specs=in_specs, out_specs=split, axis_names=set(mesh.auto_axes), check_vma=False
    )


def leading_axes(array: Any, count: int) -> tuple[Any, ...]:
    """The mesh axes of an array's first `count` dimensions."""
    return (*jax.typeof(array).sharding.spec, *[None] * count)[:count]
