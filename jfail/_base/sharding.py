"""Lets the jitted functions run on meshes of devices, whose axes `jax.make_mesh` makes explicit by default."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import jax
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from jfail._base.values import flatten

MeshAxes: TypeAlias = tuple[str | tuple[str, ...] | None, ...]
"""For each leading dimension of an array, the mesh axes that it is split over."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


def auto_sharded(result_axes: Callable[..., MeshAxes] = lambda *_: ()) -> Callable[[_Function], _Function]:
    """Leaves the sharding inside a function to the compiler, since explicit axes would need it stated at every gather.

    `result_axes(*arguments)` says how the results are split. By default every device gets them whole.
    """

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def wrapper(*arguments: object) -> object:
            leaves, structure = flatten(arguments)
            arrays = {index: leaf for index, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
            mesh = next((mesh for mesh in _meshes_of(arrays) if AxisType.Explicit in mesh.axis_types), None)
            if mesh is None:
                return function(*arguments)

            def on_arrays(arrays: dict[int, jax.Array]) -> object:
                return function(*structure.unflatten(arrays.get(index, leaf) for index, leaf in enumerate(leaves)))

            with jax.sharding.use_abstract_mesh(mesh):
                sharding = PartitionSpec(*result_axes(*arguments))
                return jax.sharding.auto_axes(on_arrays, axes=tuple(mesh.explicit_axes), out_sharding=sharding)(arrays)

        return cast(_Function, wrapper)

    return decorate


def on_each_device(function: _Function, batch: object) -> _Function | None:
    """Wraps `function(common, batch)` so that each device runs it by itself, on its own part of the batch.

    The batch is the first axis of each result, and of each leaf of `batch` where that is not 1. Returns None unless the
    mesh has just one axis that the compiler may shard over, and that axis divides the batch.
    """
    meshes = _meshes_of(batch)
    mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])
    axes = [axis for axis in mesh.auto_axes if mesh.shape[axis] > 1]
    size = next((x.shape[0] for x in jax.tree.leaves(batch) if x.shape[0] != 1), 1)
    if len(axes) != 1 or not isinstance(size, int) or size % mesh.shape[axes[0]]:
        return None
    split, whole = PartitionSpec(axes[0]), PartitionSpec()
    in_specs = whole, jax.tree.map(lambda x: whole if x.shape[0] == 1 else split, batch)
    return jax.shard_map(
        function, mesh=mesh, in_specs=in_specs, out_specs=split, axis_names=set(mesh.auto_axes), check_vma=False
    )


def leading_axes(array: jax.Array, count: int) -> MeshAxes:
    """Finds the mesh axes of an array's first `count` dimensions."""
    return (*jax.typeof(array).sharding.spec, *[None] * count)[:count]


def _meshes_of(arrays: object) -> list[AbstractMesh]:
    """Lists the current mesh, and then that of each array in a pytree."""
    return [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays))]
