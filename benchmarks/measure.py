"""Timing, memory and reporting, shared by the benchmarks."""

from __future__ import annotations

import contextlib
import ctypes
import re
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

ROWS: list[dict[str, Any]] = []
"""Each pair of times that `row` has printed in this process."""


class Skipped(Exception):
    """A peer that this machine lacks."""


def c_function(name: str, lanes: int) -> Callable[..., None]:
    """`log_partition` of a file in peers/, built for this machine. It takes integers and NumPy arrays."""
    if not (compiler := shutil.which("cc")):
        raise Skipped("a C compiler (cc)")
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).parent / "peers" / name, f"{folder}/peer.so"
        flags = ["-Ofast", "-march=native", "-fPIC", f"-DLANES={lanes}"]
        subprocess.run([compiler, *flags, "-c", source, "-o", f"{folder}/peer.o"], check=True)
        # Linked without -Ofast, which would change the whole process's floating-point mode.
        subprocess.run([compiler, "-shared", f"{folder}/peer.o", "-o", library, "-lm"], check=True)
        function = ctypes.CDLL(library).log_partition
    return lambda *given: function(*(x if isinstance(x, int) else x.ctypes.data_as(ctypes.c_void_p) for x in given))


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes until its result is ready, and that result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def thrice(function: Callable[[], Any], *, cold: bool = False) -> tuple[float, Any]:
    """The median seconds of three calls with no warm-up, and the last result. If `cold`, each compiles anew.

    A call of several minutes outlasts the machine's noisy spells, and is made once.
    """
    times, result = [], None
    for _ in range(3):
        if cold:
            jax.clear_caches()
        del result  # So that two never add up in the peak memory.
        elapsed, result = once(function)
        times.append(elapsed)
        if elapsed > 180:
            break
    return statistics.median(times), result


def medians(*functions: Callable[[], Any], rounds: int = 5) -> list[float]:
    """Median seconds after a warm-up. The functions take turns, so that a noisy spell falls on all of them."""
    repeats = []
    for function in functions:
        first = once(function)[0]
        repeats.append(1 if first > 20 else min(20, max(1, int(0.3 / once(function)[0]))))
    samples: list[list[float]] = [[] for _ in functions]
    for _ in range(rounds):
        for function, count, times in zip(functions, repeats, samples):
            times += [once(function)[0] for _ in range(count)]
    return [statistics.median(times) for times in samples]


def agree(ours: Any, theirs: Any, tolerance: float = 1e-3) -> None:
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5 + tolerance / 10, atol=tolerance)


def exactly(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result in float64."""
    with jax.enable_x64():
        return jax.device_get(function(*(np.asarray(x, float) for x in arguments)))


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{value * 1e3:.3g} ms"


def row(name: str, ours: float, peer: float, *, faster: float | None = None, within: float | None = None) -> None:
    """Prints two times and their ratio, against a least speed-up or a greatest slow-down."""
    ROWS.append({"name": name.strip(), "ours": ours, "peer": peer})
    ratio = f"{peer / ours:.1f}× faster" if faster else f"{ours / peer:.2f}× its time"
    met = peer / ours >= faster if faster else within is None or ours / peer <= within
    target = f"≥ {faster:g}×" if faster else f"≤ {within:g}×" if within else ""
    verdict = f"target {target}: {'met' if met else 'MISSED'}" if target else ""
    print(f"  {name:<58}{seconds(ours):>9} vs {seconds(peer):<9} {ratio:<17}{verdict}", flush=True)


def count_row(name: str, count: int, unit: str, *, within: int | None = None) -> None:
    verdict = f"target ≤ {within:,}: {'met' if count <= within else 'MISSED'}" if within else ""
    print(f"  {name:<58}{count:>9,} {unit:<30}{verdict}", flush=True)


def note(text: str) -> None:
    print(f"    {text}", flush=True)


def peak_gib() -> float:
    """This process's peak resident memory."""
    status = Path("/proc/self/status")
    if status.exists():  # Unlike ru_maxrss, this does not start from the parent's peak.
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


@contextlib.contextmanager
def compilations() -> Iterator[list[float]]:
    """The seconds of each compilation inside the block."""
    found: list[float] = []

    def listen(event: str, duration: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            found.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
