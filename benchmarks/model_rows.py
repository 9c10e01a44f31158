"""A real-sized trigram model: loading, blanks, the whole model and lattices, beside KenLM and OpenFst."""

from __future__ import annotations

import contextlib
import io
import json
import shutil
import statistics
import struct
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jfail
from benchmarks.measure import Skipped, agree, medians, note, once, peak_gib, row, seconds, thrice

MODEL = "lm/en-us.arpa.gz"


def kenlm_loader(data: Path) -> Any:
    try:
        import kenlm
    except ImportError:
        raise Skipped("KenLM (pip install kenlm)") from None
    config = kenlm.Config()
    config.show_progress, config.arpa_complain = False, kenlm.ARPALoadComplain.NONE
    return lambda: kenlm.Model(str(data / MODEL), config)


def blanked(model: jfail.Automaton, text: str) -> tuple[jfail.Schedule, jfail.Weights]:
    product = jfail.intersect(jfail.sentence(text.split(), blank="_"), model)
    return jfail.schedule(product), product.weights


def loading(data: Path) -> None:
    """Loading the compressed ARPA model."""
    model = jfail.read_arpa(data / MODEL)
    note(f"{model}; peak {peak_gib():.2f} GiB, target ≤ 1.5")
    kenlm, text = kenlm_loader(data), "the year of the year"
    agree(jfail.pathsum(*blanked(model, text)), kenlm().score(text) * np.log(10))
    with tempfile.TemporaryDirectory() as folder:
        jfail.save(f"{folder}/model", model)
        times = medians(lambda: jfail.read_arpa(data / MODEL), kenlm, lambda: jfail.load(f"{folder}/model"), rounds=3)
    row("read_arpa, vs KenLM", times[0], times[1], within=1)
    row("load of the saved form, vs KenLM's parse", times[2], times[1], faster=1)


def blanks(data: Path) -> None:
    """Sentences with blanks: intersection, scheduling, compiling and total."""
    model, text, times = jfail.read_arpa(data / MODEL), "the _ _ of the year", []
    expected = json.loads((data / "expected.json").read_text())["sentences"][MODEL]
    for sentence, answer in expected.items():
        elapsed, total = thrice(lambda x=sentence: jfail.pathsum(*blanked(model, x)))
        agree(total, answer.get("total", total))
        note(f"{sentence!r}: {float(total):.4f} in {seconds(elapsed)}")
    note(f"peak {peak_gib():.2f} GiB, target ≤ 6")
    kenlm = kenlm_loader(data)
    for _ in range(3):
        jax.clear_caches()
        fresh = jfail.read_arpa(data / MODEL)  # So that indexing the model is counted too.
        times.append((once(lambda fresh=fresh: jfail.pathsum(*blanked(fresh, text)))[0], once(kenlm)[0]))
    row(f"{text!r}, vs KenLM's loading time", *map(statistics.median, zip(*times)), within=10)


def whole(data: Path) -> None:
    """The whole model: its sum over all sentences, normalising it and writing it. No peer here does these."""
    model = jfail.read_arpa(data / MODEL)
    scheduling, chain = thrice(lambda: jfail.Chain.from_automaton(model))
    gradient = jax.jit(jax.value_and_grad(jfail.Chain.closure, argnums=1))
    backoff, (total, counts) = jfail.Backoff.from_automaton(model), gradient(chain, model.weights)
    if np.isnan(total):
        note("the sum diverges, as that of generated weights does, so the model is normalised first")
        model = model.with_weights(backoff.normalised(model.weights))
        total, counts = gradient(chain, model.weights)
    agree(counts.final.sum(), 1.0)
    note(f"ln total {total:.6f}, {counts.arcs.sum():.2f} words a sentence; scheduled in {seconds(scheduling)}")
    times = medians(lambda: chain.closure(model.weights), lambda: gradient(chain, model.weights), rounds=3)
    row("closure: gradient vs value", times[1], times[0], within=3)
    note(f"peak {peak_gib():.2f} GiB, target ≤ 6")
    sums = backoff.sums(backoff.normalised(model.weights))
    agree(sums, np.zeros(model.num_states))
    calls = lambda: backoff.normalised(model.weights), lambda: jfail.write_arpa(io.BytesIO(), model)
    note("normalised in {}, written as ARPA in {}".format(*map(seconds, medians(*calls, rounds=3))))


def write_binary(path: str, fsa: jfail.Automaton, numbers: dict[Any, int], failure: int) -> None:
    """An OpenFst vector file with log arcs. A label without a number is epsilon."""
    labels = np.array([*(numbers.get(symbol, 0) for symbol in fsa.symbols), 0])[fsa.labels]
    arcs = np.zeros(fsa.num_arcs + fsa.num_failures, "<i4,<i4,<f4,<i4")
    arcs["f0"] = arcs["f1"] = np.append(labels, np.full(fsa.num_failures, failure))
    arcs["f2"], arcs["f3"] = -np.append(fsa.weights.arcs, fsa.weights.failures), np.append(fsa.targets, fsa.fallbacks)
    sources = np.append(fsa.sources, fsa.failure_sources)
    by_state = np.split(
        arcs[np.argsort(sources, kind="stable")], np.cumsum(np.bincount(sources, minlength=fsa.num_states))
    )
    header = (2125659606, 6, b"vector", 3, b"log", 2, 0, 3, int(np.argmax(fsa.weights.initial)), fsa.num_states, 0)
    with open(path, "wb") as stream:
        stream.write(struct.pack("<ii6si3siiQqqq", *header))
        for final, own in zip(fsa.weights.final.tolist(), by_state):
            stream.write(struct.pack("<fq", -final, len(own)) + own.tobytes())


@contextlib.contextmanager
def openfst(model: jfail.Automaton, lattices: list[jfail.Automaton]) -> Iterator[Callable[[], Any]]:
    """Yields a function that runs it, and returns each lattice's total and seconds."""
    numbers, source = {word: at for at, word in enumerate(model.symbols, 1)}, Path(__file__).parent / "peers/rescore.cc"
    with tempfile.TemporaryDirectory() as folder:
        command = ["c++", "-std=c++17", "-O3", "-march=native", source, "-o", f"{folder}/rescore", "-lfst", "-ldl"]
        if not shutil.which("c++") or subprocess.run(command, capture_output=True).returncode:
            raise Skipped("OpenFst (libfst-dev and a C++ compiler)")
        paths = [f"{folder}/{at}.fst" for at in range(1 + len(lattices))]
        for path, fsa in zip(paths, [model, *lattices]):
            write_binary(path, fsa, numbers, len(numbers) + 1)
        command = [f"{folder}/rescore", paths[0], str(len(numbers) + 1), "5", *paths[1:]]
        yield lambda: np.loadtxt(subprocess.check_output(command, text=True).splitlines(), ndmin=2).T


def read_lattices(data: Path) -> list[jfail.Automaton]:
    return [jfail.read_slf(path, acoustic_scale=0.1, lm_scale=0) for path in sorted(data.glob("lattices/*"))]


def lattices(data: Path) -> None:
    """All the lattices under that model, with the files already read."""
    model, inputs = jfail.read_arpa(data / MODEL), read_lattices(data)

    def from_scratch() -> jax.Array:
        return jfail.intersect_batch(inputs, model).pathsum(model.weights)

    def one_by_one() -> list[jax.Array]:
        return [jfail.pathsum(jfail.schedule(x := jfail.intersect(lattice, model)), x.weights) for lattice in inputs]

    totals, kept = from_scratch(), jax.device_put(jfail.intersect_batch(inputs, model))
    note(repr(kept))
    rounds = []
    with openfst(model, inputs) as peer:
        for _ in range(7):
            expected, times = peer()
            rounds.append(
                [times.sum(), *medians(from_scratch, one_by_one, lambda: kept.pathsum(model.weights), rounds=1)]
            )
    agree([totals, np.array(one_by_one())], [expected] * 2)
    theirs, scratch, singly, repeated = np.median(rounds, axis=0)
    row("intersection, scheduling and total, vs OpenFst", scratch, theirs, within=0.5)
    row("  one lattice at a time", singly, theirs, within=1)
    row("new operand weights on the kept batch, vs OpenFst", repeated, theirs, faster=5)
