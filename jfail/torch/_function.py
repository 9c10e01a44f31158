"""Runs a JAX function as one node of PyTorch's autograd: `jax.vjp` in the forward pass, and its pullback after."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch.autograd import forward_ad

from jfail._base.errors import JfailError
from jfail._base.values import Array
from jfail.torch._stored import run_stored
from jfail.torch._tensors import jax_device, require_determinism_if_asked, to_jax, to_torch

Tree = Any
"""A pytree. On PyTorch's side its arrays are tensors."""

_Pullback = Callable[[list[Array]], tuple[Array, ...]]


def function(jax_function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Wraps a JAX function of pytrees, so that it takes and returns tensors, and PyTorch can differentiate it.

    Each tensor among the arguments becomes a JAX array, and any other leaf is passed as it is. Each array in the result
    becomes a tensor, on the device of the first argument that is one, where the work is done too. A float64 tensor
    turns on JAX's 64 bits for the call. The function is run as it is given, so pass `jax.jit(f)` if its shapes are
    fixed.

    Examples:
        >>> x = torch.tensor([1.0, 2.0], requires_grad=True)
        >>> function(lambda x: jnp.sum(x**2))(x).backward()
        >>> x.grad.tolist()
        [2.0, 4.0]
    """
    if not callable(jax_function):
        raise JfailError(f"Expected a function and got a {type(jax_function).__name__}. Write `function(f)(tensors)`.")
    return _OnTensors(jax_function)


class _OnTensors:
    """What `function` returns. It is a class so that it can be pickled."""

    def __init__(self, jax_function: Callable[..., Tree]) -> None:
        functools.update_wrapper(self, jax_function, updated=())
        self._function = jax_function

    def __call__(self, *args: Tree, **kwargs: Tree) -> Tree:
        return _call(self._function, args, kwargs, is_jitted=False)

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., Tree]:
        return self if instance is None else functools.partial(self, instance)  # So that it can decorate a method.

    def __reduce__(self) -> str | tuple[object, ...]:
        name = getattr(self, "__qualname__", "")
        is_decorator = getattr(sys.modules.get(self.__module__), name, None) is self
        return name if is_decorator else (function, (self._function,))


def call_jitted(jax_function: Callable[..., Tree], *args: Tree, defers: bool = False) -> Tree:
    """Does `function(jax.jit(f))(*args)`, with the two passes of autograd jitted too. That saves a millisecond.

    If it `defers`, the call saves nothing for a backward pass, which then computes it again.
    """
    return _call(jax_function, args, {}, is_jitted=True, defers=defers)


def call_with_gradient(key: Hashable, jax_function: Callable[..., jax.Array], *args: Tree) -> torch.Tensor:
    """Does `call_jitted` in one call for both passes, which is kept on disk under `key`. Every leaf must be a tensor.

    Where a gradient is wanted, the result must be one number, or one for each row of the arguments that need it.
    """
    return _call(jax_function, args, {}, is_jitted=True, key=key)


@dataclasses.dataclass(frozen=True)
class _Flat:
    """A function of a list of leaves. Equal ones share their compilations.

    Attributes:
        function: the user's.
        structure: that of its (args, kwargs).
        wanted: the indices of the leaves that need a gradient.
    """

    function: Callable[..., Tree]
    structure: Any
    wanted: tuple[int, ...]

    def run(self, leaves: Sequence[object]) -> tuple[Tree, _Pullback | None]:
        """Returns the result, and if any leaf is wanted, the pullback from the result's floats to those leaves."""

        def of_wanted(*arrays: object) -> tuple[list[Array], Tree]:
            args, kwargs = self.structure.unflatten(_replaced(leaves, self.wanted, arrays))
            result = self.function(*args, **kwargs)
            return [leaf for leaf in jax.tree.leaves(result) if _is_float(leaf)], result

        if not self.wanted:
            return of_wanted()[1], None
        _, pullback, result = jax.vjp(of_wanted, *(leaves[index] for index in self.wanted), has_aux=True)
        return result, pullback

    def with_gradients(self, *leaves: object) -> list[Array]:
        """Returns the one result, and then its sum's gradient by each leaf that is wanted."""
        result, pullback = self.run(leaves)
        return [result, *(pullback([jnp.ones_like(result)]) if pullback else ())]

    def __call__(self, leaves: Sequence[object], cotangents: list[Array]) -> tuple[Array, ...]:
        """Computes the gradients from the start, so that they can themselves be differentiated."""
        _, pullback = self.run(leaves)
        assert pullback
        return pullback(cotangents)


_run_jitted = jax.jit(_Flat.run, static_argnums=0)
_pull_back_jitted = jax.jit(lambda pullback, cotangents: pullback(cotangents))


@dataclasses.dataclass
class _Record:
    """What the backward pass needs of a call, besides the tensors that PyTorch saves.

    Attributes:
        others: the leaves, with None at the `indices` of the tensors.
        devices: those of the wanted tensors.
        device: that of the work.
        pullback: is dropped once it has been used, as PyTorch frees what it has saved.
        gradients: stand in its place after `call_with_gradient`, and are dropped likewise.
    """

    flat: _Flat
    others: list[object]
    indices: list[int]
    devices: list[torch.device]
    is_jitted: bool
    needs_x64: bool
    device: torch.device
    pullback: _Pullback | None
    gradients: list[torch.Tensor]


@torch.compiler.disable
def _call(
    jax_function: Callable[..., Tree],
    args: Tree,
    kwargs: Tree,
    *,
    is_jitted: bool,
    key: Hashable = None,
    defers: bool = False,
) -> Tree:
    require_jax_can_run()
    leaves, structure = jax.tree.flatten((args, kwargs))
    indices = [index for index, leaf in enumerate(leaves) if isinstance(leaf, torch.Tensor)]
    tensors = [leaves[index] for index in indices]
    _require_plain_autograd(tensors)
    wanted = tuple(index for index in indices if leaves[index].requires_grad and torch.is_grad_enabled())
    flat = _Flat(jax_function, structure, wanted)

    needs_x64 = any(tensor.dtype in (torch.float64, torch.complex128) for tensor in tensors)
    device, gradients = tensors[0].device if tensors else torch.device("cpu"), []
    devices = [leaves[index].device for index in wanted]
    with _running_on(device, needs_x64):
        arrays = [to_jax(tensor) for tensor in tensors]
        if key is not None:
            result, *rest = run_stored((key, wanted), flat.with_gradients, arrays, 1 + len(wanted), jax_device(device))
            pullback, gradients = None, [*map(to_torch, rest, devices)]
        elif is_jitted:
            now = _Flat(jax_function, structure, ()) if defers else flat
            result, pullback = _run_jitted(now, _replaced(leaves, indices, arrays))
        else:
            result, pullback = flat.run(_replaced(leaves, indices, jax.device_put(arrays)))
        found, result_structure = jax.tree.flatten(result)
        outputs = [to_torch(leaf, device) if _is_numeric(leaf) else leaf for leaf in found]

    floats = [index for index, leaf in enumerate(found) if _is_float(leaf)]
    if wanted and floats:
        others = _replaced(leaves, indices, [None] * len(indices))
        record = _Record(flat, others, indices, devices, is_jitted, needs_x64, device, pullback, gradients)
        outputs = _replaced(outputs, floats, _Node.apply(record, [outputs[index] for index in floats], *tensors))
    return jax.tree.unflatten(result_structure, outputs)


class _Node(torch.autograd.Function):
    """Ties outputs that JAX has computed to the tensors that they came from."""

    @staticmethod
    def forward(ctx: Any, record: _Record, outputs: list[torch.Tensor], *tensors: torch.Tensor) -> Tree:
        ctx.record = record
        ctx.save_for_backward(*tensors)
        return tuple(outputs)

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, *of_outputs: torch.Tensor) -> Tree:
        record: _Record = ctx.record
        require_determinism_if_asked(record.device)
        pullback, gradients, record.pullback, record.gradients = record.pullback, record.gradients, None, []
        cotangents = [tensor.conj() for tensor in of_outputs]  # PyTorch's complex gradient is the conjugate of JAX's.
        if gradients and not torch.is_grad_enabled():
            (factor,) = cotangents
            gradients = [
                x.mul_(factor.to(x.device).reshape(factor.shape + (1,) * (x.ndim - factor.ndim))) for x in gradients
            ]
        elif pullback is None or torch.is_grad_enabled():  # That is after `retain_graph`, or under `create_graph`.
            leaves = _replaced(record.others, record.indices, ctx.saved_tensors)
            found = _call(record.flat, (leaves, cotangents), {}, is_jitted=record.is_jitted)
            gradients = [gradient.to(device) for gradient, device in zip(found, record.devices)]
        else:
            with _running_on(record.device, record.needs_x64):
                arrays = [to_jax(tensor) for tensor in cotangents]
                found = _pull_back_jitted(pullback, arrays) if record.is_jitted else pullback(jax.device_put(arrays))
                gradients = [to_torch(array, device) for array, device in zip(found, record.devices)]
        by_index = {index: gradient.conj() for index, gradient in zip(record.flat.wanted, gradients)}
        return None, None, *(by_index.get(index) for index in record.indices)


def _replaced(items: Sequence[object], indices: Sequence[int], new: Sequence[object]) -> list[Any]:
    result = list(items)
    for index, item in zip(indices, new):
        result[index] = item
    return result


def _is_numeric(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and (leaf.dtype == bool or jnp.issubdtype(leaf.dtype, jnp.number))


def _is_float(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.inexact)


@contextlib.contextmanager
def _running_on(device: torch.device, needs_x64: bool) -> Iterator[None]:
    place = jax_device(torch.device("cpu") if device.type == "meta" else device)  # `to_jax` refuses that.
    with jax.default_device(place), jax.enable_x64() if needs_x64 else contextlib.nullcontext():
        yield


def _require_plain_autograd(tensors: list[torch.Tensor]) -> None:
    if torch.jit.is_tracing():
        raise JfailError(
            "torch.jit.trace cannot follow JAX, and would keep this one result for every input. Trace the network "
            "alone, or use torch.compile."
        )
    refuse_transforms()
    if any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors):
        raise JfailError("PyTorch's forward mode cannot follow JAX. Use `backward`, or `torch.autograd.grad`.")


def refuse_transforms() -> None:
    if torch._C._are_functorch_transforms_active():  # PyTorch has no public way to ask.
        raise JfailError(
            "torch.func cannot follow JAX. Use `torch.autograd.grad`, with `create_graph` for higher orders."
        )


# A forked process has none of its parent's threads, so JAX would wait for them for ever.
_forked_from_running_jax = False


def _after_fork() -> None:
    global _forked_from_running_jax
    is_running = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)  # JAX has no public way to ask.
    _forked_from_running_jax = bool(is_running)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def require_jax_can_run() -> None:
    if _forked_from_running_jax:
        raise JfailError(
            "This process was forked after JAX had started, so JAX would hang in it. Make this call in the main "
            'process, or start workers anew: DataLoader(..., multiprocessing_context="spawn").'
        )
