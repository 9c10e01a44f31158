"""What XLA's CUDA compiler makes of jfail's programs."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jfail
from benchmarks import ctc_rows
from benchmarks.crf_rows import czech_contexts, draw, ours, with_gradient
from benchmarks.cuda import compiled, launches
from benchmarks.measure import count_row, note, row, seconds
from benchmarks.processes import earlier_release, in_new_process
from jfail import crf, ctc
from jfail.semirings import Real

_EXAMPLES = Path(__file__).parents[1] / "examples"


def small_programs() -> Iterator[tuple[Any, ...]]:
    """A name, a function and its arguments, for each kind of program."""
    model = jfail.read_arpa(_EXAMPLES / "tiny.arpa")
    fsa = jfail.unroll(model, np.zeros((3, len(model.symbols)), np.float32))
    in_probabilities = fsa.with_weights(jax.tree.map(np.exp, fsa.weights).replace(semiring=Real))
    for algorithm in ("wavefront", "memo", "expand", "ring", "general"):
        own = in_probabilities if algorithm == "ring" else fsa
        yield (
            f"{algorithm}, gradient",
            jax.value_and_grad(jfail.pathsum, 1),
            jfail.schedule(own, algorithm),
            own.weights,
        )

    contexts = crf.Contexts.from_sequences(np.random.default_rng(0).integers(20, size=(12, 9)), 20, order=2)
    for name, own in (("CRF of order 2", contexts), ("CRF with all bigrams", crf.Contexts.full(20))):
        yield f"{name}, gradient", with_gradient(ours(own)), *draw(own)
    yield "CRF, argmax", lambda *inputs: crf.VariableOrderCRF(contexts, *inputs).argmax(), *draw(contexts)

    tokens = ["", "the", "cat", "dog", "sat"]
    (emissions, labels), topology = ctc_rows.draw(len(tokens)), ctc.Topology.from_model(model, tokens, 0)
    yield "CTC, the loss's gradient", ctc_rows.with_gradient(ctc_rows.loss), model.weights, emissions, topology, labels
    yield "scorer", jfail.Scorer.score, jfail.Scorer.from_automaton(model), model.weights, labels
    read, lengths = np.take_along_axis(emissions, np.pad(labels, [(0, 0), (0, 1)])[:, None], 2), np.arange(16) + 85
    yield "plain CTC, gradient", jax.grad(lambda *x: ctc.plain_log_sums(*x).sum()), read, labels, lengths
    products = jfail.intersect_batch([jfail.read_slf(_EXAMPLES / "tiny.slf", lm_scale=0)] * 2, model)
    yield "lattices, gradient", jax.value_and_grad(lambda x, y: y.pathsum(x).sum()), model.weights, products


def programs(data: Path) -> None:
    """Compiles each algorithm, the CRF, CTC and the scorer for CUDA, on small inputs."""
    for name, function, *arguments in small_programs():
        elapsed, text = compiled(function, *arguments)
        count_row(f"{name}, compiled in {seconds(elapsed)}", launches(text).kernels, "kernels")


def pieces_gradient(data: Path) -> list[float]:
    """The seconds to compile it, its kernels and its waits."""
    arguments = ctc_rows.arguments_of_total(data / "lm/pieces3.arpa.gz")
    elapsed, text = compiled(ctc_rows.with_gradient(ctc_rows.total), *arguments)
    return [elapsed, *launches(text)]


def kernels(data: Path) -> None:
    """What one call of a gradient would launch on an A100, and how often it would wait for the host."""
    contexts = czech_contexts(data)
    inputs = draw(contexts)
    elapsed, text = compiled(with_gradient(ours(contexts)), *inputs)
    note(f"the Czech gradient compiles in {seconds(elapsed)}")
    for name, fall_back, target in (("Czech", False, 3000), ("Czech, falling back to logarithms", True, 12000)):
        found = launches(text, fall_back=fall_back)
        count_row(f"{name} ({found.waits} waits)", found.kernels, "kernels", within=target)

    fsa = crf.VariableOrderCRF(contexts, inputs[0], inputs[1][0]).unroll()
    schedule = jfail.schedule(fsa)
    steps = int(np.sum(-(-np.bincount(schedule._program.levels[: schedule._program.length]) // 256)))
    found = launches(compiled(jax.value_and_grad(jfail.pathsum, 1), schedule, fsa.weights)[1], rounds=-(-steps // 32))
    count_row(f"one sentence unrolled ({found.waits} waits)", found.kernels, "kernels")

    with earlier_release() as release:
        now, then = in_new_process(data, pieces_gradient), in_new_process(data, pieces_gradient, release)
    row("CTC under pieces3, compiling, vs at 14f0c70", now[0], then[0], within=0.5)
    count_row(f"  ({now[2]} waits; then {then[1]:,} kernels)", int(now[1]), "kernels", within=int(then[1]) // 2)
