import gc
import io
import math
import os
import re
import sys
from pathlib import Path

import chex
import jax
import pytest
from hypothesis import HealthCheck, settings

from jfail._base import loops
from jfail._scans.targets import lowered_as_for_accelerators
from jfail.chain import partition
from jfail.cli import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# The library must not lean on silent broadcasting.
jax.config.update("jax_numpy_rank_promotion", "raise")
# Much of a test's time is LLVM optimising a program that then runs once. `make test` pays that, so as to run the
# kernels that users do, and the larger sets do without.
jax.config.update("jax_disable_most_optimizations", bool(os.environ.get("JFAIL_TEST_UNOPTIMISED")))
# No test reads the Python traceback that lowering would attach to each operation.
jax.config.update("jax_traceback_in_locations_limit", 0)

# Tracing makes millions of objects that stay alive, and at the default rate the collector keeps walking them.
gc.set_threshold(100_000, 50, 100)

# The commands must not write to the real cache folder. Its own tests turn it on again.
os.environ["JFAIL_NO_CACHE"] = "1"

# The host's loops run compiled, unless a test asks for `both_ways`, and an index out of range is an error there too.
os.environ["NUMBA_BOUNDSCHECK"] = "1"
loops._uncompiled_work_left = 0

ROOT = Path(__file__).parents[1]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Leaves to `make test-grids` the cases that a test's `quick_cases` does not name."""
    for item in items:
        if (mark := item.get_closest_marker("quick_cases")) and not re.search(mark.args[0], item.callspec.id):
            item.add_marker(pytest.mark.grid)
        if partition.USES_REFERENCE and item.get_closest_marker("fast_kernel"):
            item.add_marker(pytest.mark.skip(reason="it is about how the fast kernel works, and that is turned off"))


@pytest.fixture(autouse=True)
def _fresh_trace_counts():
    chex.clear_trace_counter()


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("JFAIL_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not (folder / "expected.json").exists():
        pytest.skip("the real data is absent: set JFAIL_DATA to its folder")
    return folder


@pytest.fixture(params=["compiled", "uncompiled"])
def both_ways(request, monkeypatch):
    monkeypatch.setattr(loops, "_uncompiled_work_left", 0 if request.param == "compiled" else math.inf)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def as_for_accelerators():
    """Runs on the CPU what would be lowered for a GPU or a TPU."""
    with lowered_as_for_accelerators():
        yield


@pytest.fixture(params=["float32", "float64"])
def tolerance(request):
    """Runs a test in both precisions, and gives the relative error to allow."""
    with jax.enable_x64(request.param == "float64"):
        yield 1e-9 if request.param == "float64" else 2e-4


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs a command in a scratch folder, after writing the given files there. Returns status, output, messages."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, stdin="", **files):
        for name, text in files.items():
            Path(name).write_text(text)
        monkeypatch.setattr(
            sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin if isinstance(stdin, bytes) else stdin.encode()))
        )
        return main(list(map(str, arguments))), *capsys.readouterr()

    return run
