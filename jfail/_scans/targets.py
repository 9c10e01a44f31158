"""What a loop is being lowered for, and how it steps there."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._scans.fusion import as_one_kernel, can_fuse

_ROUND = 256
_STEPS_A_CHECK = 32
_as_accelerator = False


class Target(NamedTuple):
    """The machine that a loop is being lowered for.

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
        """The target inside a `shard_map` over all the devices."""
        return self._replace(partitioned=False)


PLAIN = Target()
ACCELERATOR = Target(accelerator=True, partitioned=True)


def cpu_target(context: Any) -> Target:
    """The target of a lowering for the CPU. An exported function may run on several devices, or under another XLA."""
    if _as_accelerator:
        return ACCELERATOR
    module = context.module_context
    if getattr(getattr(module, "lowering_parameters", None), "for_export", True):
        return Target(partitioned=True)
    return Target(partitioned=not _is_on_one_device(module.axis_context), may_fuse=can_fuse())


def _is_on_one_device(axes: Any) -> bool:
    """True in a program for one device, and inside a `shard_map` over all of a mesh's devices."""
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


def at_most(size: Any, bound: int) -> bool:
    """Whether a size is known to be within a bound. A symbolic one, as `jax.export` gives, is not."""
    return isinstance(size, int) and size <= bound


def scan_steps(step: Callable[[Any, Any], Any], carry: Any, length: Any, room: int, *, one_kernel: bool) -> Any:
    """Applies `step(i, carry)` for i below `length`, in a scan over `room` steps that skips the padding."""

    def run(carry: Any, length: Any) -> Any:
        def advance(carry: Any, start: Any) -> tuple[Any, None]:
            return lax.fori_loop(start, jnp.minimum(start + _ROUND, length), step, carry), None

        return lax.scan(advance, carry, jnp.arange(0, room, _ROUND, dtype=jnp.int32))[0]

    return as_one_kernel(run, carry, length) if one_kernel else run(carry, length)


def scan_rounds(step: Callable[[Any], Any], carry: Any, unfinished: Callable[[Any], Any], most: int) -> Any:
    """Applies `step` in scans of a static length, and asks only between them whether it is `unfinished`.

    It needs at most `most` steps, and those after the last must change nothing.
    """

    def one_round(carry: Any) -> Any:
        return lax.scan(lambda carry, _: (step(carry), None), carry, length=min(most, _STEPS_A_CHECK))[0]

    return one_round(carry) if most <= _STEPS_A_CHECK else lax.while_loop(unfinished, one_round, carry)
