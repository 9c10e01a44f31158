"""A new sentence or lattice at every step: the scorer and the commands beside KenLM, and batches of lattices."""

from __future__ import annotations

import gzip
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jfail
from benchmarks.measure import agree, compilations, count_row, medians, note, once, row, seconds, thrice
from benchmarks.model_rows import MODEL, kenlm_loader, read_lattices

LN10, COPIES = np.log(10), 46
KENLM_TOTAL = """
import sys, kenlm
model = kenlm.Model(sys.argv[1])
scores = [model.score(line) for line in open(sys.argv[2], encoding="utf-8")]
print("\\n".join(map(str, scores)) if sys.argv[3] == "each" else sum(scores))
"""


def text_lines(data: Path) -> list[str]:
    return gzip.decompress((data / "lm/ewt-test.txt.gz").read_bytes()).decode().splitlines()


def sentences(data: Path) -> None:
    """`Scorer` under the trigram model, with the words already encoded."""
    model, lines, peer = (
        jfail.read_arpa(data / MODEL),
        sorted(text_lines(data), key=lambda x: len(x.split())),
        kenlm_loader(data)(),
    )
    host, scorer = thrice(lambda: jfail.Scorer.from_automaton(model))
    chunks = [[line.split() for line in lines[at : at + 256]] for at in range(0, len(lines), 256)]
    chunks[-1] += [[]] * (256 - len(chunks[-1]))
    encoding, batches = thrice(lambda: [scorer.encode(chunk, unknown="<unlisted>") for chunk in chunks])
    score = jax.jit(jfail.Scorer.score)

    def ours() -> Any:
        return [score(scorer, model.weights, ids) for ids in batches]

    first, found = thrice(ours, cold=True)
    agree(np.concatenate(found)[: len(lines)], np.array([*map(peer.score, lines)]) * LN10)
    row("score, in sorted batches of 256, vs KenLM's loop", *medians(ours, lambda: [*map(peer.score, lines)]), within=1)
    note(f"built in {seconds(host)}; encoding {seconds(encoding)}; first pass {seconds(first)}")

    import kenlm

    histories = [words[:2] for words in map(str.split, text_lines(data)) if len(words) > 2][:32]
    states, theirs, spare = scorer.start(32), [], kenlm.State()
    for column in scorer.encode(histories, unknown="<unlisted>").T:
        states = scorer.advance(states, column)
    for words in histories:
        peer.BeginSentenceWrite(state := kenlm.State())
        for word in words:
            peer.BaseScore(state, word, state := kenlm.State())
        theirs.append(state)
    following, vocabulary, base_score = jax.jit(jfail.Scorer.next_scores), [*model.symbols, "</s>"], peer.BaseScore

    def every_word() -> Any:
        return [[base_score(state, word, spare) for word in vocabulary] for state in theirs]

    agree(following(scorer, model.weights, states), np.array(every_word()) * LN10)
    times = medians(lambda: following(scorer, model.weights, states), lambda: len(every_word()), rounds=3)
    row("next_scores at 32 histories, vs KenLM's BaseScore", *times, faster=30)


def commands(data: Path) -> None:
    """Whole processes, run a second time, on a million words from the saved form."""
    kenlm_loader(data)
    with tempfile.TemporaryDirectory() as folder:
        saved, text = f"{folder}/model.jfail", Path(folder, "text")
        environment = {name: x for name, x in os.environ.items() if name != "JFAIL_NO_CACHE"} | {
            "XDG_CACHE_HOME": folder
        }
        text.write_text("\n".join(text_lines(data) * COPIES) + "\n", encoding="utf-8")

        def run(*arguments: Any) -> str:
            with text.open() as stream:
                command = [sys.executable, *map(str, arguments)]
                return subprocess.run(
                    command, stdin=stream, capture_output=True, text=True, check=True, env=environment
                ).stdout

        run("-m", "jfail", "convert", data / MODEL, saved)
        pairs = {
            "perplexity": (
                ("-m", "jfail", "perplexity", saved, text, "--json"),
                ("-c", KENLM_TOTAL, data / MODEL, text, "sum"),
            ),
            "score": (("-m", "jfail", "score", saved), ("-c", KENLM_TOTAL, data / MODEL, text, "each")),
        }
        for name, (ours, theirs) in pairs.items():
            output, expected = run(*ours), np.array(run(*theirs).split(), float) * LN10
            if name == "score":
                agree(
                    np.array([line.split()[1] for line in output.split("\n") if line.startswith("  total")], float),
                    expected,
                )
            else:
                record = json.loads(output)
                agree(-np.log(record["perplexity"]), expected[0] / (record["words"] + record["sentences"]))
            times = medians(lambda x=ours: len(run(*x)), lambda x=theirs: len(run(*x)), rounds=3)
            row(f"jfail {name}, vs KenLM from Python with its loading", *times, within=1)

        demo = "-m", "jfail", "score", Path(__file__).parents[1] / "examples/tiny.arpa"
        bare = "-c", "import jax.numpy; jax.numpy.zeros(1).block_until_ready()"
        for name, sentence, target in (
            ("a sentence", "the cat sat on the mat", 1.3),
            ("one with a blank", "the cat sat on the _", 1.3),
        ):
            times = medians(lambda x=sentence: run(*demo, x), lambda: run(*bare))
            row(f"the demo's model, {name}, vs importing JAX", *times, within=target)


def training(data: Path) -> None:
    """A jitted step with gradients to the model and the lattices, on 50 different batches of 8 lattices."""
    model, lattices, rng = jfail.read_arpa(data / MODEL), read_lattices(data), np.random.default_rng(0)

    def thinned(fsa: jfail.Automaton) -> jfail.Automaton:
        """A new topology, with some of the arcs."""
        kept, weights = rng.random(fsa.num_arcs) < rng.uniform(0.7, 1), jax.device_get(fsa.weights)
        arcs = (x[kept] for x in (fsa.sources, fsa.labels, fsa.targets, weights.arcs))
        return jfail.Automaton.from_arrays(*arcs, initial=weights.initial, final=weights.final, symbols=fsa.symbols)

    @jax.jit
    def step(products: jfail.Products, weights: jfail.Weights) -> Any:
        gradients = jax.value_and_grad(lambda *x: products.pathsum(*x).sum(), (0, 1))(weights, products.lattice_weights)
        return gradients, products.best_path(weights)

    hosts, steps = [], []
    with compilations() as compiled:
        for _ in range(50):
            chosen = [thinned(lattices[at]) for at in rng.integers(len(lattices), size=8)]
            host, products = once(lambda x=chosen: jfail.intersect_batch(x, model))
            hosts.append(host)
            steps.append(once(lambda x=products: step(x, model.weights))[0])
    count_row("one step for all batches", len(compiled), "compilations", within=4)
    note(f"host {seconds(np.median(hosts))}, step {seconds(np.median(steps))}")
