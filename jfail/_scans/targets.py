"""The machine that a loop is being compiled for."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jfail._scans.fusion import can_fuse

_as_accelerator = False


class Target(NamedTuple):
    """The machine that a loop is being compiled for.

    Attributes:
        accelerator: a GPU or TPU launches a kernel for each operation, and waits for the host at every conditional and
            at every step of a loop whose trip count is not static. So it gets few, wide steps, and static counts. A CPU
            gets narrow steps that stay in its cache.
        partitioned: whether the compiler may yet split the loop's arrays over several devices.
        may_fuse: whether this XLA can compile a whole loop into one CPU kernel.
    """

    accelerator: bool = False
    partitioned: bool = False
    may_fuse: bool = False

    @property
    def fused(self) -> bool:
        """Whether loops are compiled as one kernel, which cannot talk to other devices."""
        return self.may_fuse and not self.partitioned

    def on_one_device(self) -> Target:
        """Returns the target inside a `shard_map` over all the devices."""
        return self._replace(partitioned=False)


PLAIN = Target()
ACCELERATOR = Target(accelerator=True, partitioned=True)


def cpu_target(context: Any) -> Target:
    """Finds the target of a program for the CPU. An exported one may run on several devices, or under another XLA."""
    if _as_accelerator:
        return ACCELERATOR
    module = context.module_context
    if getattr(getattr(module, "lowering_parameters", None), "for_export", True):
        return Target(partitioned=True)
    return Target(partitioned=not _is_on_one_device(module.axis_context), may_fuse=can_fuse())


def _is_on_one_device(axes: Any) -> bool:
    """Says whether the program is for one device, or is inside a `shard_map` over all of a mesh's devices."""
    if hasattr(axes, "manual_axes"):
        return all(size == 1 or name in axes.manual_axes for name, size in axes.mesh.shape.items())
    return getattr(axes, "num_devices", None) == 1


@contextlib.contextmanager
def lowered_as_for_accelerators() -> Iterator[None]:
    """Gives the CPU an accelerator's lowering, so that tests can check its answers."""
    global _as_accelerator
    jax.clear_caches()
    _as_accelerator = True
    try:
        yield
    finally:
        _as_accelerator = False
        jax.clear_caches()


def at_most(size: object, bound: int) -> bool:
    """Says whether a size is known to be within a bound. A symbolic one, as `jax.export` gives, is not."""
    return isinstance(size, int) and size <= bound
