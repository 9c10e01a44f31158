"""Times each of the sweep's calls, and prints them with the slowest for its input first."""

from __future__ import annotations

import os
import re
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jfail
from benchmarks.measure import medians, note, once, seconds
from benchmarks.sweep.calls import COMMANDS, FUNCTIONS
from benchmarks.sweep.inputs import Inputs

SIZES = 200, 50_000, 500_000


class Timed(NamedTuple):
    """A call's seconds at each size, and those of reading its input at the largest."""

    name: str
    first: list[float]
    warm: list[float]
    reading: float

    @property
    def distance(self) -> float:
        return self.warm[-1] / self.reading

    def __str__(self) -> str:
        times = "".join(f"{seconds(first):>10} {seconds(warm):>9}" for first, warm in zip(self.first, self.warm))
        return f"{self.name:<42}{times}{self.warm[-1] / self.warm[-2]:>8.1f}{self.distance:>10.2f}"


def first_and_warm(call: Callable[[], Any]) -> tuple[float, float]:
    first, warm = once(call)[0], [once(call)[0]]
    while sum(warm) < 0.2 and len(warm) < 9:
        warm.append(once(call)[0])
    return first, statistics.median(warm)


def reading_time(path: Path) -> float:
    return medians(lambda: len(path.read_text().split()), rounds=1)[0]


def run_command(command: str, inputs: Inputs) -> Callable[[], Any]:
    """Each command has a cache of its own, so that its first run compiles."""
    name, *words = command.split()
    arguments = [getattr(inputs, word) if hasattr(Inputs, word) else word for word in words]
    return partial(run_python, inputs, inputs.folder / f"cache-{name}", "-m", "jfail", name, *arguments)


def run_python(inputs: Inputs, cache: Path, *arguments: object) -> None:
    with inputs.text.open() as text:
        settings = {"cwd": inputs.folder, "env": os.environ | {"XDG_CACHE_HOME": str(cache)}, "stdin": text}
        subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, check=True, **settings)


def sweep(_: Path) -> None:
    """Every function and command on a text of 200, 50,000 and 500,000 words, and other inputs in proportion."""
    chosen, rows = re.compile(os.environ.get("CALLS", "")).search, list[Timed]()

    def time(name: str, prepare: Callable[[Inputs], Callable[[], Any]], reading: Callable[[], float]) -> None:
        try:
            if chosen(name):
                first, warm = zip(*(first_and_warm(prepare(inputs)) for inputs in sizes))
                rows.append(Timed(name, [*first], [*warm], reading()))
                print(rows[-1], file=sys.stderr)
        except ModuleNotFoundError as missing:
            note(f"SKIPPED {name}, for lack of {missing.name}")

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore", category=jfail.JfailWarning):
        sizes = [Inputs(Path(tempfile.mkdtemp(dir=folder)), size) for size in SIZES]
        for kind, calls in FUNCTIONS.items():
            for name, prepare in calls.items():
                time(name, prepare, lambda kind=kind: reading_time(getattr(sizes[-1], kind)))
        importing = partial(run_python, sizes[0], Path(folder), "-c", "import jax.numpy; jax.numpy.zeros(1)")
        for command in COMMANDS:
            time(f"jfail {command.split()[0]}", partial(run_command, command), lambda: once(importing)[0])

    note("growth: the largest size's warm time over the middle one's")
    note("distance: that time over Python's to split the input, as text, into fields; for a command, to import JAX")
    note(" " * 42 + "".join(f"{size:>10,}      warm" for size in SIZES) + "  growth  distance")
    for row in sorted(rows, key=lambda row: -row.distance):
        note(str(row))
