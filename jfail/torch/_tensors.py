"""Moves tensors to JAX and back, by DLPack.

JAX takes its arrays to be immutable, and PyTorch writes to its tensors in place. So neither is ever given memory that
the other still uses: each tensor is copied once, on its own device, on the way in and on the way out.

On a GPU the two have different streams. DLPack makes the reader's wait for the writer's, but nothing tells XLA that
PyTorch has finished reading, so the way out waits for its copy.
"""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import torch

from jfail._base.errors import JfailError, warn
from jfail._base.values import Array

_CPU = torch.device("cpu")


def to_jax(tensor: torch.Tensor) -> Array:
    """Copies a tensor for JAX. One on the CPU becomes a NumPy array, which a jitted function takes far sooner."""
    if tensor.layout != torch.strided or tensor.is_nested or tensor.is_meta:
        kind = "nested" if tensor.is_nested else "meta" if tensor.is_meta else tensor.layout
        raise JfailError(f"JAX cannot read a {kind} tensor. Give an ordinary dense one, padded if need be.")
    device, dtype = _device_for_jax(tensor.device), _dtype_for_jax(tensor)
    copy = tensor.detach().to(device, dtype, copy=True, memory_format=torch.contiguous_format)
    if device == _CPU:
        return jax.dlpack.from_dlpack(copy) if dtype == torch.bfloat16 else np.from_dlpack(copy)
    with torch.cuda.device(device):  # PyTorch exports only from its current device.
        return jax.dlpack.from_dlpack(copy)


def to_torch(array: Array, device: torch.device) -> torch.Tensor:
    """Copies an array to a tensor on that device."""
    if isinstance(array, np.ndarray):
        return torch.tensor(array, device=device)
    first, *others = array.devices()
    if others or (first.platform != "cpu" and _device_for_jax(device) == _CPU):
        array = jax.device_put(array, jax_device(_CPU))
    shared = torch.from_dlpack(array)
    copy = shared.to(device, copy=True)
    if shared.is_cuda:
        torch.cuda.current_stream(shared.device).synchronize()
    return copy


@functools.cache
def jax_device(device: torch.device) -> Any:
    """Returns the device of JAX's on which the work on such a tensor is done."""
    if _device_for_jax(device) == _CPU:
        return jax.local_devices(backend="cpu")[0]
    return _gpus()[device.index]


def _gpus() -> dict[int, Any]:
    """Returns JAX's GPUs by CUDA's numbers."""
    return {x.local_hardware_id: x for x in jax.local_devices() if x.platform == "gpu"}


def require_determinism_if_asked(device: torch.device) -> None:
    """Does as PyTorch's own operations do. A gradient scatters, which XLA does in any order on a GPU."""
    if not torch.are_deterministic_algorithms_enabled() or jax_device(device).platform == "cpu":
        return
    if re.search(
        r"--xla_gpu_(deterministic|exclude_nondeterministic)_ops(=true|\s|$)", os.environ.get("XLA_FLAGS", "")
    ):
        return
    message = (
        "jfail's gradients are not deterministic on a GPU, and torch.use_deterministic_algorithms asks for that. Set "
        "XLA_FLAGS=--xla_gpu_deterministic_ops=true before the process starts."
    )
    if not torch.is_deterministic_algorithms_warn_only_enabled():
        raise RuntimeError(message)
    warn(message)


def padded(tensor: torch.Tensor, sizes: Sequence[int], fill: int = 0) -> torch.Tensor:
    """Pads the leading axes at their ends, up to these sizes."""
    missing = [new - old for new, old in zip(sizes, tensor.shape)] + [0] * (tensor.ndim - len(sizes))
    if not any(missing):
        return tensor
    return torch.constant_pad_nd(tensor, [side for count in reversed(missing) for side in (0, count)], fill)


def require_tensor(value: object, name: str) -> torch.Tensor:
    if not isinstance(value, torch.Tensor):
        raise JfailError(f"`{name}` is a {type(value).__name__}. Give a tensor, such as `torch.as_tensor({name})`.")
    return value


def require_floats(value: object, name: str) -> torch.Tensor:
    """Checks a tensor of scores, and widens half precision, which cannot hold a sum over many paths."""
    tensor = require_tensor(value, name)
    if not tensor.is_floating_point():
        raise JfailError(f"`{name}` has the dtype {tensor.dtype}. Give floats, and check the order of the arguments.")
    return tensor if tensor.dtype.itemsize >= 4 else tensor.float()


@functools.cache
def _device_for_jax(device: torch.device) -> torch.device:
    """Returns the device itself if JAX has it too, and else the CPU. Being cached, it warns only once."""
    if device.type == "cpu":
        return _CPU
    if device.type == "cuda" and device.index in _gpus():
        return device
    remedy = ' To avoid that, install JAX for it: pip install "jax[cuda12]"' if device.type == "cuda" else ""
    warn(f"JAX does not have the device {device}, so tensors there are copied to the CPU and back.{remedy}")
    return _CPU


def _dtype_for_jax(tensor: torch.Tensor) -> torch.dtype:
    """Narrows int64 if JAX has 64 bits turned off. JAX would do so too, without checking the values."""
    if tensor.dtype != torch.int64 or jax.dtypes.canonicalize_dtype(np.int64) == np.int64:
        return tensor.dtype
    if (tensor.int() != tensor).any():
        raise JfailError("A tensor has integers that need 64 bits. Make the call inside `with jax.enable_x64():`.")
    return torch.int32
