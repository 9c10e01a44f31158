"""From an automaton to its sum, beside the last release whose host was whole-array NumPy."""

from __future__ import annotations

import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jfail
from benchmarks.growth_rows import deep, shoelaces, wide
from benchmarks.measure import agree, compilations, count_row, medians, note, once, peak_gib, row, seconds, thrice
from benchmarks.model_rows import MODEL, blanked
from benchmarks.processes import ROOT, Measurement, earlier_release, in_new_process, in_new_processes
from benchmarks.stream_rows import text_lines

NUMPY_HOST = "3df8095"
BATCH = 32


def _beside_the_release(data: Path, measurement: Measurement) -> list[list[float]]:
    with earlier_release(NUMPY_HOST) as release:
        return in_new_processes(data, measurement, (measurement, release))


def _end_to_end(run: Callable[[Any], Any], inputs: list[Any]) -> list[float]:
    """The median seconds on inputs that are new to the process, without those that compiled, and a checksum."""
    times, checksum = [], 0.0
    for given in inputs:
        with compilations() as compiled:
            elapsed, totals = once(lambda given=given: run(given))
        times += [] if compiled else [elapsed]
        checksum += float(np.sum(totals))
    return [statistics.median(times[len(times) // 3 :]), checksum]


def sentence_batches(data: Path) -> list[float]:
    warnings.simplefilter("ignore", jfail.JfailWarning)  # The model has no <unk>.
    model, lines = jfail.read_arpa(data / MODEL), [line.split() for line in text_lines(data)]
    totals = jax.jit(jax.vmap(jfail.pathsum))

    def run(texts: list[list[str]]) -> jax.Array:
        return totals(*jfail.batch([jfail.intersect(jfail.sentence(words), model) for words in texts]))

    return _end_to_end(run, [lines[at : at + BATCH] for at in range(0, len(lines) - BATCH, BATCH)])


def own_arrays(rng: np.random.Generator) -> dict[str, Any]:
    """The arguments of `from_arrays` for an automaton of 50 to 500 arcs, in which half of the states fall back."""
    num_arcs = rng.integers(50, 501)
    last = num_arcs // 4
    sources, failing = np.sort(rng.integers(last, size=num_arcs)), np.flatnonzero(rng.random(last - 1) < 0.5)
    return {
        "sources": sources,
        "labels": rng.integers(30, size=num_arcs),
        "targets": np.minimum(sources + rng.integers(1, 6, num_arcs), last),
        "weights": rng.normal(size=num_arcs),
        "failures": (
            failing,
            np.minimum(failing + rng.integers(1, 4, len(failing)), last - 1),
            -rng.random(len(failing)),
        ),
        "initial": {0: 0.0},
        "final": {last: 0.0, last - 1: 0.0},
    }


def _own_batches(count: int) -> list[list[dict[str, Any]]]:
    rng = np.random.default_rng(0)
    return [[own_arrays(rng) for _ in range(BATCH)] for _ in range(count)]


def _new_step() -> Callable[..., Any]:
    return jax.jit(jax.vmap(jax.value_and_grad(lambda *given: jfail.pathsum(*given), argnums=1)))


def own_batches(data: Path) -> list[float]:
    step = _new_step()

    def run(arrays: list[dict[str, Any]]) -> jax.Array:
        totals, _ = jax.block_until_ready(step(*jfail.batch([jfail.Automaton.from_arrays(**x) for x in arrays])))
        return np.nan_to_num(totals, neginf=0)

    return _end_to_end(run, _own_batches(40))


def batches(data: Path) -> None:
    """The README's calls on new batches of 32, from Python's lists or NumPy's arrays to the answer."""
    for name, measurement, target in (
        ("sentences: sentence, intersect, batch and vmap(pathsum)", sentence_batches, 15),
        ("a user's automata: from_arrays, batch and the gradient", own_batches, 8),
    ):
        ours, theirs = _beside_the_release(data, measurement)
        agree(ours[1], theirs[1])
        row(name, ours[0], theirs[0], faster=target)
    listed = [[jfail.Automaton.from_arrays(**x) for x in arrays] for arrays in _own_batches(100)]
    for name, like, target in (("100 such batches", None, 4), ("  with like=", jfail.batch(listed[0])[0], 1)):
        step = _new_step()
        with compilations() as compiled:
            for automata in listed:
                step(*jfail.batch(automata, like=like))
        count_row(name, len(compiled), "compilations", within=target)


def _small_calls() -> dict[str, Callable[[], Any]]:
    model, words = jfail.read_arpa(ROOT / "examples/tiny.arpa"), ["the", "cat", "sat", "on", "the", "mat"]
    arcs = [(0, "cat", 2, -0.5), (1, "cat", 2, -1.6), (1, "dog", 2, -0.7), (1, "fox", 2, -1.2)]
    ends = {"initial": {0: 0.0}, "final": {2: 0.0}}
    fsa, text = jfail.Automaton.from_arcs(arcs, failures=[(0, 1, -0.7)], **ends), jfail.sentence(words)
    arrays, failures = (fsa.sources, fsa.labels, fsa.targets, np.zeros(4)), ([0], [1], [-0.7])
    schedule, weights = jfail.schedule(fsa), fsa.weights
    return {
        "sentence": lambda: jfail.sentence(words),
        "from_arcs": lambda: jfail.Automaton.from_arcs(arcs, failures=[(0, 1, -0.7)], **ends),
        "from_arrays": lambda: jfail.Automaton.from_arrays(*arrays, failures=failures, **ends),
        "intersect": lambda: jfail.intersect(text, model),
        "schedule": lambda: jfail.schedule(fsa),
        "pad": lambda: jfail.pad(schedule, weights),
        "batch": lambda: jfail.batch([fsa, fsa]),
    }


def small_calls(data: Path) -> list[float]:
    jfail.schedule(wide(10**5))  # So that the loops are compiled.
    return [statistics.median(timeit.repeat(call, number=100, repeat=7)) / 100 for call in _small_calls().values()]


def calls(data: Path) -> None:
    """The fixed cost of each call: four arcs, a sentence of six words, a batch of two."""
    for name, ours, theirs in zip(_small_calls(), *_beside_the_release(data, small_calls)):
        row(name, ours, theirs, faster=1)


def _planned(plan: Callable[[Any], Any], small: Any, large: Any) -> list[float]:
    """The median seconds that the large input takes once the small one has loaded all code, and the peak memory."""
    plan(small)
    return [thrice(lambda: plan(large))[0], peak_gib()]


def _of_the_model(data: Path, plan: Callable[[jfail.Automaton], Any]) -> list[float]:
    return _planned(plan, jfail.read_arpa(data / "lm/char5.arpa.gz"), jfail.read_arpa(data / MODEL))


def two_blanks(data: Path) -> list[float]:
    model = jfail.read_arpa(data / MODEL)
    return _planned(lambda text: blanked(model, text), "the _ of the year", "the _ _ of the year")


def wide_lattice(data: Path) -> list[float]:
    return _planned(jfail.schedule, wide(10**5), wide(10**6))


def deep_chain(data: Path) -> list[float]:
    return _planned(jfail.schedule, deep(10**5), deep(10**6))


def laces(data: Path) -> list[float]:
    return _planned(jfail.schedule, shoelaces(10**5), shoelaces(10**6))


def by_general(data: Path) -> list[float]:
    return _planned(lambda fsa: jfail.schedule(fsa, "general"), wide(10**5), wide(10**6))


def model_chain(data: Path) -> list[float]:
    return _of_the_model(data, jfail.Chain.from_automaton)


def model_backoff(data: Path) -> list[float]:
    return _of_the_model(data, jfail.Backoff.from_automaton)


def planning(data: Path) -> None:
    """Large jobs on the host, each in a process of its own."""
    for name, measurement in (
        ("`the _ _ of the year`: intersect and schedule", two_blanks),
        ("schedule of a million arcs: wide", wide_lattice),
        ("  deep", deep_chain),
        ("  shoelaces", laces),
        ("  wide, by general", by_general),
        ("Chain.from_automaton of the model", model_chain),
        ("Backoff.from_automaton of the model", model_backoff),
    ):
        with earlier_release(NUMPY_HOST) as release:
            ours, theirs = (in_new_process(data, measurement, package) for package in (ROOT, release))
        row(name, ours[0], theirs[0], faster=5)
        note(f"peak {ours[1]:.2f} GiB vs {theirs[1]:.2f} GiB")


def lattice_queries(data: Path) -> list[float]:
    path = sorted(data.glob("lattices/*"))[0]
    lattice = jfail.read_slf(path, acoustic_scale=0.1)
    first = once(lambda: jfail.marginals(jfail.schedule(lattice, "general"), lattice.weights))[0]
    jfail.schedule(wide(10**5))  # So that the loops are compiled.
    return [first, *medians(lambda: jfail.read_slf(path), lambda: len(jfail.best_strings(lattice, 100)), rounds=2)]


def queries(data: Path) -> None:
    """Reading one lattice, and asking it questions."""
    first, reading, strings = zip(*_beside_the_release(data, lattice_queries))
    row("the first marginals by general", *first, within=0.5)
    row("read_slf", *reading, faster=5)
    row("best_strings of 100", *strings, faster=5)


def wait_for_numba(data: Path) -> list[float]:
    model = jfail.read_arpa(data / MODEL)
    blanked(model, "the year")  # It indexes the model.
    first, second = (once(lambda: blanked(model, "the _ of the year"))[0] for _ in range(2))
    return [first - second]


def starting(data: Path) -> None:
    """Whole processes that do little, and what a large job waits for Numba."""
    sample = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"))[0]

    def process(package: Path, *arguments: str) -> Callable[[], Any]:
        command, environment = [sys.executable, "-P", *arguments], os.environ | {"PYTHONPATH": str(package)}
        return lambda: len(subprocess.check_output(command, cwd=ROOT, env=environment))

    with earlier_release(NUMPY_HOST) as release:
        for name, arguments in (
            ("the README's first sample", ("-c", sample)),
            ("import jfail", ("-c", "import jfail")),
            ("jfail --help", ("-m", "jfail", "--help")),
        ):
            row(name, *medians(process(ROOT, *arguments), process(release, *arguments)), within=1.1)
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "jfail", f"{folder}/jfail", ignore=shutil.ignore_patterns("__pycache__"))
        first, *later = (in_new_process(data, wait_for_numba, Path(folder))[0] for _ in range(4))
    note(f"the first large job waits {seconds(first)} for Numba, target ≤ 15 s")
    note(f"that of a later process waits {seconds(statistics.median(later))}, target ≤ 0.5 s")
