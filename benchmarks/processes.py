"""Runs a measurement in a new process, where nothing has been compiled, with this jfail or with an earlier release."""

from __future__ import annotations

import compileall
import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.measure import Skipped

ROOT = Path(__file__).parents[1]
RELEASE = "14f0c70"

Measurement = Callable[[Path], list[float]]


@contextlib.contextmanager
def earlier_release(commit: str = RELEASE) -> Iterator[Path]:
    """A folder that holds the package as it was at a commit."""
    try:
        archive = subprocess.run(["git", "archive", commit, "jfail"], cwd=ROOT, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        raise Skipped(f"commit {commit} (clone the whole history with git)") from None
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        compileall.compile_dir(folder, quiet=1)
        yield Path(folder)


def in_new_process(data: Path, measurement: Measurement, package: Path = ROOT) -> list[float]:
    """`measurement(data)`, with jfail imported from the folder `package`."""
    code = (
        f"import json, pathlib, sys; from {measurement.__module__} import {measurement.__name__} as measurement; "
        "print(json.dumps(measurement(pathlib.Path(sys.argv[1]))))"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(package), str(ROOT)])}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    output = subprocess.check_output([sys.executable, "-P", "-c", code, data], env=environment, text=True)
    return json.loads(output.splitlines()[-1])


def in_new_processes(data: Path, *measurements: Measurement | tuple[Measurement, Path]) -> list[list[float]]:
    """The medians of three runs of each, taken in turn. A pair names the package to import too."""
    pairs = [each if isinstance(each, tuple) else (each, ROOT) for each in measurements]
    runs = [[in_new_process(data, *pair) for pair in pairs] for _ in range(3)]
    return [np.median(results, axis=0).tolist() for results in zip(*runs)]
