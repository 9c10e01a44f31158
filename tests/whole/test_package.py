"""The public surface, the direction of imports, and installation."""

import ast
import contextlib
import graphlib
import io
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from public_names import HAS_TORCH, public_names

from jfail.cli import main

ROOT = Path(__file__).parents[2]
LAYOUT = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("## The layout")[1].split("\n## ")[0]


def surface():
    yield from public_names()
    for command in (
        "estimate",
        "score",
        "perplexity",
        "rescore",
        "decode",
        "train",
        "tag",
        "pathsum",
        "info",
        "convert",
        "draw",
    ):
        with contextlib.redirect_stdout(io.StringIO()) as output, pytest.raises(SystemExit):
            main([command, "--help"])
        usage = output.getvalue().split("\n\n")[0]
        yield from (f"jfail {command} {flag}" for flag in sorted(set(re.findall(r"--[a-z0-9-]+", usage))))


def test_the_public_surface_is_the_pinned_one():
    """A released line of public_surface.txt is never removed, and changes only by gaining optional arguments."""
    found, pinned = set(surface()), set((ROOT / "tests/public_surface.txt").read_text().splitlines())
    pinned = {line for line in pinned if HAS_TORCH or not line.startswith("jfail.torch.")}
    assert not found - pinned, "add these to tests/public_surface.txt"
    assert not pinned - found, "these were released, and must keep working"


def test_imports_point_one_way():
    graph = {}
    for path in (ROOT / "jfail").rglob("*.py"):
        imports = [node for node in ast.parse(path.read_text()).body if isinstance(node, ast.ImportFrom)]
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        graph[name] = {
            x for node in imports for alias in node.names for x in (node.module, f"{node.module}.{alias.name}")
        }
    for package in (ROOT / "jfail").glob("[a-z]*/__init__.py"):  # They only gather their own modules' names.
        del graph[f"jfail.{package.parent.name}"]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > len(graph)
    layers = [re.findall(r"`(\w+)(?:/|\.py)`", row) for row in re.findall(r"(?m)^\| .*", LAYOUT)[2:]]
    layer = {name: at for at, names in reversed([*enumerate(layers)]) for name in names}
    tops = {name: {x.split(".")[1] for x in imports if x.startswith("jfail.")} for name, imports in graph.items()}
    upward = [
        (name, other)
        for name, others in tops.items()
        if name not in ("jfail", "jfail._public", "jfail.__main__")
        for other in others
        if layer[other] > layer[name.split(".")[1]]
    ]
    assert not upward
    forbidden = {
        "jfail._files.io": ("automaton", "ngrams"),
        "jfail._scans": ("scheduling", "automaton", "backward", "fenwick"),
        "jfail.scheduling": ("_scans", "backward"),
    }
    for package, layers in forbidden.items():
        used = {x for name, imports in graph.items() if name.startswith(package) for x in imports}
        assert not used & {f"jfail.{layer}" for layer in layers}
        assert not [x for x in used if x.startswith(tuple(f"jfail.{layer}." for layer in layers))]


@pytest.mark.slow
def test_nothing_that_jax_may_remove_is_needed():
    code = """
import sys, jax, jax.extend.core, jax.interpreters.batching
for module, name in ((jax.extend.core, "ClosedJaxpr"), (jax.interpreters.batching, "primitive_batchers")):
    vars(module).pop(name, None)
sys.modules["jax.experimental.xla_metadata"] = None
import jfail
fsa = jfail.sentence(["a", "b"])
gradient = jax.jit(jax.vmap(jax.grad(lambda x: jfail.pathsum(jfail.schedule(fsa), fsa.weights.replace(arcs=x)))))
print(gradient(jax.numpy.zeros((3, 2))).sum(), "xla_cpu" in gradient.lower(jax.numpy.zeros((3, 2))).as_text())
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "6.0 False\n"


def test_pytorch_is_optional():
    code = """
import sys, jfail
from jfail import *
import jfail.cli, jfail.crf, jfail.ctc
print("torch" in sys.modules)
sys.modules["torch"] = None
try:
    import jfail.torch
except ImportError as error:
    print(error)
"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output == "False\njfail.torch needs PyTorch. Install it: pip install torch\n"


def test_importing_changes_no_jax_setting():
    code = "import os, jax; old = dict(jax.config.values), dict(os.environ); from jfail import *; import jfail.cli\n"
    code += "print(all(jax.config.values[name] == x for name, x in old[0].items()), old[1] == dict(os.environ))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True True\n"


@pytest.mark.slow
def test_the_wheel_is_typed_and_runs_outside_the_checkout(tmp_path):
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    for name in ("jfail", "examples", "docs"):
        shutil.copytree(ROOT / name, tmp_path / name)
    build = "import setuptools.build_meta as backend; backend.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert (tmp_path / "site/jfail/py.typed").exists()
    assert len(list(tmp_path.glob("site/jfail/**/*.py"))) == len(list(ROOT.glob("jfail/**/*.py")))
    (model,) = tmp_path.glob("site/*.data/data/share/jfail/examples/tiny.arpa")
    assert (model.parents[1] / "docs/index.md").exists()
    command = [sys.executable, "-m", "jfail", "score", model, "the _ sat"]
    assert "the dog sat" in subprocess.check_output(command, cwd=tmp_path / "site", text=True)
