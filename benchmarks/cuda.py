"""Compiles for an NVIDIA A100 with XLA's CUDA compiler, which needs no GPU, and counts what one call would launch.

Nothing is run. `make cuda` installs the compiler, and puts every kind of program through it.
"""

from __future__ import annotations

import functools
import importlib.util
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from benchmarks.measure import Skipped, once

# XLA's GpuTargetConfigProto, with the figures of an A100 SXM with 40 GB.
_A100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 1555000000000  l2_cache_size: 41943040  device_memory_size: 42949672960
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability { major: 8  minor: 0 }
}
platform_name: "CUDA"
device_description_str: "A100"
"""
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?\S+ = (?:\(.*?\)|\S+) ([\w-]+)\((.*)")


class Launches(NamedTuple):
    """Kernels, and waits for the host."""

    kernels: int
    waits: int


@functools.cache
def _sharding() -> jax.sharding.Sharding:
    if not importlib.util.find_spec("jax_cuda12_plugin"):
        raise Skipped("XLA's CUDA compiler (make cuda)")
    topology = topologies.get_topology_desc("a100", "cuda", topology="1x1x1", target_config=_A100)
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[float, str]:
    """The seconds that tracing and compiling take, and the optimised HLO."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_sharding()), arguments)
    # Autotuning would time kernels on a device.
    return once(lambda: jax.jit(function).lower(*shapes).compile({"xla_gpu_autotune_level": 0}).as_text())


def launches(text: str, *, fall_back: bool = False, rounds: int = 1) -> Launches:
    """Each fusion or other operation is a kernel. Each conditional, and each test of a dynamic loop, is a wait.

    Args:
        text: optimised HLO.
        fall_back: whether conditionals take their dearest branch or their cheapest.
        rounds: how many times a loop runs if its trip count is not static.
    """
    computations = {found[2]: found for found in re.finditer(r"(?ms)^(ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text)}

    def of_instruction(kind: str, rest: str) -> tuple[int, int]:
        def called(*keys: str) -> list[Launches]:
            names = " ".join(re.findall(rf"\b(?:{'|'.join(keys)})=(\{{.*?\}}|\S+)", rest))
            return [of_computation(name) for name in re.findall(r"%[\w.-]+", names)]

        if kind == "call":
            return called("to_apply")[0]
        if kind == "conditional":
            branch = (max if fall_back else min)(called("branch_computations", "true_computation", "false_computation"))
            return branch.kernels, branch.waits + 1
        if kind != "while":
            return int(kind not in _FREE), 0
        (body,), (test,) = called("body"), called("condition")
        if static := re.search(r'"known_trip_count":\{"n":"(\d+)"', rest):
            return int(static[1]) * body.kernels, int(static[1]) * body.waits
        return rounds * body.kernels + (rounds + 1) * test.kernels, rounds * body.waits + rounds + 1

    def of_computation(name: str) -> Launches:
        costs = [
            of_instruction(*found.groups())
            for found in map(_INSTRUCTION.match, computations[name][3].splitlines())
            if found
        ]
        return Launches(*map(sum, zip(*costs)))

    return of_computation(next(name for name, found in computations.items() if found[1]))
