"""The host's loops: they plan the same compiled or not, survive any topology, and are compiled only when that pays."""

import dataclasses
import inspect
import math
import os
import pkgutil
import shutil
import signal
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from planning import plan_in_every_way
from reference import deep_chain, random_spec, shoelaces

import jfail
from jfail._base import loops, workers
from jfail.semirings import Real

ROOT = Path(__file__).parents[2]


def planned_both_ways(fsa, model):
    found = []
    for work_left in (math.inf, 0):
        loops._uncompiled_work_left = work_left
        found.append(plan_in_every_way(fsa, model))
    return found


@st.composite
def any_automata(draw):
    """Nothing keeps these from cycles, or from labels and states that are far apart."""
    size = draw(st.integers(1, 9))
    states, labels = st.integers(0, size - 1), st.sampled_from([None, "a", "b", "c", "<s>", "</s>", "<unk>", jfail.ANY])
    arcs = draw(st.lists(st.tuples(states, labels, states), max_size=24))
    if draw(st.booleans()):
        arcs = [(min(a, b), label, max(a, b) + (a == b)) for a, label, b in arcs]
    order = draw(st.permutations(range(size)))
    links = draw(st.dictionaries(states, states))
    failures = [(order[a], order[b]) if size % 2 else (a, b) for a, b in links.items() if a < b]
    initial, final = (dict.fromkeys(draw(st.lists(states, max_size=3)), 1.0) for _ in range(2))
    return jfail.Automaton.from_arcs(arcs, failures=failures, initial=initial, final=final, semiring=Real)


@settings(max_examples=120)
@given(any_automata(), any_automata())
def test_any_topology_gets_the_same_plans_and_errors_both_ways(fsa, model):
    chex.assert_trees_all_equal(*planned_both_ways(fsa, model))


@pytest.mark.parametrize(
    "spec", [shoelaces(60, 3), deep_chain(70, recurring=True), random_spec(1, "Real", 150, range(90), failing=0.97)]
)
def test_deep_trees_get_the_same_plans_both_ways(spec):
    uncompiled, compiled = planned_both_ways(spec.build(), random_spec(2, "Real", 5, range(9), cyclic=True).build())
    assert isinstance(compiled["wavefront"], list)
    chex.assert_trees_all_equal(uncompiled, compiled)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"targets": np.array([1, 7])}, r"targets\[1\] is 7"),
        ({"labels": [0, -9]}, r"labels\[1\] is -9"),
        ({"num_states": 2}, r"targets\[1\] is 2"),
        ({"num_states": -1}, "whole number"),
        ({"sources": np.array([0])}, "differ in length"),
        ({"symbols": range(2**40)}, "32 bits"),
        ({"failure_sources": [0, 1], "fallbacks": [1, 0]}, "form a cycle"),
    ],
)
def test_an_automaton_that_is_put_together_by_hand_is_checked(changes, message):
    with pytest.raises(jfail.JfailError, match=message):
        dataclasses.replace(jfail.sentence(["a", "b"]), **changes)


def test_a_loop_that_counts_no_references_returns_no_array():
    """Numba would free such an array while it is still in use."""
    modules = [
        import_module(x.name)
        for x in pkgutil.walk_packages(jfail.__path__, "jfail.")
        if "torch" not in x.name and "main" not in x.name
    ]
    functions = {x for module in modules for x in vars(module).values() if inspect.isfunction(x)}
    marked = [x for x in map(inspect.unwrap, functions) if inspect.getsource(x).startswith(("@loop", "@inner"))]
    uncounted = [x for x in marked if not loops._options(x)["_nrt"]]
    assert len(uncounted) > 20
    scalars = {"None", "int", "bool", "Any", "tuple[int, int]", "tuple[float, ...]"}
    assert {x.__annotations__["return"] for x in uncounted} <= scalars


def test_threads_give_the_results_in_order_and_the_earliest_error():
    def work(item):
        if item in failing:
            raise KeyError(item)
        return item, jfail._base.limits.limit("states")

    failing, sizes = (), [10**4 * (item % 4 + 1) for item in range(9)]
    with jfail.limits(states=5), workers.at_most_jobs(3):
        assert workers.on_every_core(work, sizes) == [(item, 5) for item in range(9)]
        failing = (7, 4)
        with pytest.raises(KeyError, match="4"):
            workers.on_every_core(work, sizes)


def test_a_batch_is_the_same_on_any_number_of_cores():
    automata = [shoelaces(2000 + 500 * extra, 2).build() for extra in range(4)]
    with workers.at_most_jobs(1):
        alone = jfail.batch(automata)
    with workers.at_most_jobs(3):
        chex.assert_trees_all_equal(jax.tree.leaves(jfail.batch(automata)), jax.tree.leaves(alone))


def python(code, **options):
    return subprocess.check_output([sys.executable, "-c", code], text=True, **options).split()


@pytest.mark.slow
def test_small_jobs_do_not_import_numba_and_many_do():
    sample = (ROOT / "README.md").read_text().split("```python")[1].split("```")[0]
    again = "print('numba' in sys.modules)\nfor _ in range(300): jfail.schedule(fsa)\nprint('numba' in sys.modules)"
    assert python(f"import sys{sample}{again}", cwd=ROOT)[-2:] == ["False", "True"]


SMALL_LOOP = """
import numpy as np, numba
from jfail._base import loops
from jfail.scheduling.circuits import builder, operands
loops._uncompiled_work_left, compile_ir = 0, numba.core.compiler.compile_extra
numba.core.compiler.compile_extra = lambda *x, **y: print("compiling") or compile_ir(*x, **y)
built, _ = builder.build(lambda x: operands.add_pathsum(x, 4, 2), 6, reserved=3, most_terms=2, likely_terms=9)
print(builder.num_terms(built))
"""


@pytest.fixture
def copy(tmp_path):
    shutil.copytree(ROOT / "jfail", tmp_path / "jfail", ignore=shutil.ignore_patterns("__pycache__"))
    return {"cwd": tmp_path, "env": {name: x for name, x in os.environ.items() if name != "NUMBA_CACHE_DIR"}}


@pytest.mark.slow
def test_compiled_code_is_cached_and_a_change_in_another_file_is_seen(copy):
    assert python(SMALL_LOOP, **copy)[-2:] == ["compiling", "2"]
    assert python(SMALL_LOOP, **copy) == ["2"]
    called = copy["cwd"] / "jfail/scheduling/circuits/builder.py"
    called.write_text(called.read_text().replace("[_NUM_TERMS] += count", "[_NUM_TERMS] += 3 * count"))
    assert python(SMALL_LOOP, **copy)[-1] == "6"


@pytest.mark.slow
def test_an_install_with_nowhere_to_write_works(copy):
    """Files stand where the folders would be made, since permissions do not stop root."""
    for folder in [x.parent for x in copy["cwd"].rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    (home := copy["cwd"] / "home").touch()
    copy["env"] |= {"HOME": str(home), "XDG_CACHE_HOME": str(home)}
    assert python(SMALL_LOOP, **copy)[-1] == "2"
    assert not [*copy["cwd"].rglob("*.nb[ic]")]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends SIGINT")
def test_ctrl_c_ends_a_long_loop():
    """Counting these steps is one call of compiled code, which takes over ten seconds."""
    code = """
import signal, numpy as np, jfail
signal.signal(signal.SIGINT, signal.default_int_handler)
def laces(count):
    states = np.arange(count)
    return jfail.Automaton.from_arrays(np.repeat(states, 300), np.arange(300 * count) % 300, np.repeat(states + 1, 300),
        failures=(states, np.minimum(states + 2, count), None), initial={0: 0}, final={count: 0})
jfail.schedule(laces(300), "general")
fsa = laces(4000)
print("started", flush=True)
with jfail.limits(schedule=2**31 - 1):
    jfail.schedule(fsa, "general", split="none")
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"started\n"
        time.sleep(2)
        process.send_signal(signal.SIGINT)
        _, errors = process.communicate(timeout=60)
    assert errors.endswith(b"KeyboardInterrupt\n")
    assert b"in _in_threads" in errors  # The loop was still running, beside the wait that was interrupted.
