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
        if name not in ("jfail", "jfail.__main__")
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


def test_packages_import_each_others_package_level_names():
    """A private package, such as `_base`, offers its modules. And only the seam knows of the fast kernel."""
    for path in (ROOT / "jfail").rglob("*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if not isinstance(node, ast.ImportFrom) or node.module.split(".")[0] != "jfail":
                continue
            for name in ((*node.module.split("."), alias.name) for alias in node.names):
                if name[1] != own[1] and not name[1].startswith("_"):
                    assert not any(part.startswith("_") for part in name), (path, name)
                    assert len(name) <= 3 or (ROOT.joinpath(*name[:-1]) / "__init__.py").exists(), (path, name)
                assert name[1:3] != ("chain", "fast") or own[1:3] in (("chain", "fast"), ("chain", "partition"))


WITHOUT = """
import importlib, sys, jax, jax.numpy as jnp, numpy as np, chex
module, _, name = sys.argv[1].partition(":")
if name:
    delattr(importlib.import_module(module), name)
else:
    sys.modules[module] = None
import jfail
from jfail import crf
arcs = [(0, "a", 2, 0.6), (1, "a", 2, 0.2), (1, "b", 2, 0.8)]
failures, ends = [(0, 1, np.log(0.5))], {"initial": {0: 0}, "final": {2: 0}}
fsa = jfail.Automaton.from_arcs([(*x[:3], np.log(x[3])) for x in arcs], failures=failures, **ends)
for algorithm in ("auto", "general"):
    slopes = jax.vmap(jax.grad(lambda x: jfail.pathsum(jfail.schedule(fsa, algorithm), fsa.weights.replace(arcs=x))))
    np.testing.assert_allclose(jax.jit(slopes)(fsa.weights.arcs[None]), [[0.6, 0, 0.4]], atol=1e-6)
def dist(weights):
    return crf.VariableOrderCRF(crf.Contexts.from_ngrams([(0, 1)], 2), weights, np.zeros((2, 2)))
np.testing.assert_allclose(jax.grad(lambda x: dist(x).log_partition())(jnp.log(jnp.array([5.0]))), [5 / 8], 1e-5)
assert dist(jnp.ones(1)).argmax().tolist() == [0, 1]
loop = jfail.Automaton.from_arcs([(0, "a", 0, np.log(0.75))], initial={0: 0}, final={0: 0})
total, counts = jax.value_and_grad(jfail.Chain.from_automaton(loop).closure)(loop.weights)
np.testing.assert_allclose([total, counts.arcs[0]], [np.log(4), 3], 1e-5)
score = jfail.Scorer.from_automaton(loop).score(loop.weights, np.zeros(2, int))
np.testing.assert_allclose(score, 2 * np.log(0.75), 1e-6)
"""


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize(
    "lacking", ["jax.interpreters.batching:fancy_primitive_batchers", "jax.experimental.xla_metadata"]
)
def test_a_jax_that_lacks_a_private_interface_gives_the_same_answers(lacking):
    assert subprocess.run([sys.executable, "-c", WITHOUT, lacking]).returncode == 0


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
    assert len(list(tmp_path.glob("site/jfail/**/*.py*"))) == len(
        [*ROOT.glob("jfail/**/*.py"), *ROOT.glob("jfail/**/*.pyi")]
    )
    (model,) = tmp_path.glob("site/*.data/data/share/jfail/examples/tiny.arpa")
    assert (model.parents[1] / "docs/index.md").exists()
    command = [sys.executable, "-m", "jfail", "score", model, "the _ sat"]
    assert "the dog sat" in subprocess.check_output(command, cwd=tmp_path / "site", text=True)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the fuzzer needs Linux")
def test_mutated_files_give_a_result_or_our_own_error():
    found = subprocess.run([sys.executable, ROOT / "tests/fuzz.py", "3"], capture_output=True, text=True)
    assert found.stdout.endswith(" 0 faults\n"), found.stdout + found.stderr
