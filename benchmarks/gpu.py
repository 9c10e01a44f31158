"""Checks a GPU's answers against the CPU's, and then times it. It needs no network and no data.

Each result is appended to a file of JSON lines as soon as it is known. One failure does not stop the others.
"""

from __future__ import annotations

import argparse
import functools
import json
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import torch

import jfail
from benchmarks import crf_rows, ctc_rows, generated, torch_rows
from benchmarks.cuda_rows import small_programs
from benchmarks.measure import ROWS, agree, medians, row
from jfail import crf
from jfail.torch import CRF, CTCLoss

_LAST_START = 480  # Seconds. What has not begun by then is skipped, so that the run ends within ten minutes.
_Task = tuple[str, Callable[[], None]]


def _on(device: Any, function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    jitted, placed = jax.jit(function), jax.device_put(arguments, device)
    return lambda: jitted(*placed)


def _against_the_cpu(function: Callable[..., Any], *arguments: Any) -> list[Callable[[], Any]]:
    calls = [_on(device, function, *arguments) for device in (jax.devices()[0], jax.devices("cpu")[0])]
    agree(calls[0](), calls[1]())
    return calls


def _bridge(device: str) -> None:
    model = jfail.read_arpa(Path(__file__).parents[1] / "examples/tiny.arpa")
    layer, losses = CRF(4), [CTCLoss(), CTCLoss(model=model, tokens=["-", "the", "cat", "sat"])]
    scores, tags, found = torch.randn(9, 3, 4), torch.randint(1, 4, (9, 3)), []
    for place in ("cpu", device):
        emissions, own = scores.detach().to(place).requires_grad_(), tags.to(place)
        total = sum(loss.to(place)(emissions.log_softmax(-1), own[:2].T, [9, 8, 5], [2, 1, 2]) for loss in losses)
        total = total - layer.to(place)(emissions, own)
        gradients = torch.autograd.grad(total, [emissions, layer.transitions])
        assert {x.device for x in (total, *gradients)} == {emissions.device}
        found.append([total.item(), *(x.cpu().numpy() for x in gradients), np.array(layer.decode(emissions))])
    agree(*found)


def _czech(folder: Path, size: int, small: bool) -> None:
    generated.write_treebank(
        folder / "treebanks/cs_.conllu.gz", np.random.default_rng(0), *((20, 9) if small else (2600, 853))
    )
    contexts = crf_rows.czech_contexts(folder)
    weights, emissions = crf_rows.draw(contexts)
    dense = crf_rows.with_gradient(crf_rows.Expanded(contexts.ngrams, contexts.num_tags).log_partition)
    ours, whole = crf_rows.with_gradient(crf_rows.ours(contexts)), jax.numpy.tile(emissions, (size // 32, 1, 1))
    agree(ours(weights, emissions)[0], dense(weights, emissions)[0])
    # The dense scan has room for only 32 sentences at a time.
    times = medians(lambda: ours(weights, whole), lambda: dense(weights, emissions), rounds=3)
    row(f"Czech gradient, {size} × 25, vs the dense scan", times[0], times[1] * size / 32, faster=20)


def _bio(device: str, length: int) -> None:
    names = ["O", *(f"{place}-{kind}" for kind in "abcdef" for place in "BI")]
    layer = CRF(13, contexts=crf.Contexts.full(13).ban(bans := crf.bio_bans(names))).to(device)
    torch.nn.init.zeros_(layer.weights)
    emissions, tags = torch.randn(length, 32, 13, device=device, requires_grad=True), torch.zeros(length, 32).long()
    table = torch.zeros(14, 13, device=device)  # The last row is the start's.
    for before, after in bans:
        table[13 if before == crf.START else before, after] = -1e4
    table.requires_grad_()

    def by_loop() -> Any:
        values = table[13] + emissions[0]
        for scores in emissions[1:]:
            values = (values[:, :, None] + table[:13]).logsumexp(1) + scores
        return emissions[..., 0].sum() - values.logsumexp(1).sum()

    def gradient(loss: Callable[[], Any], weights: Any) -> Any:
        return torch.autograd.grad(loss(), [emissions, weights])[0].cpu().numpy()

    calls = (lambda: gradient(lambda: layer(emissions, tags), layer.weights)), (lambda: gradient(by_loop, table))
    agree(calls[0](), calls[1]())
    row(f"BIO CRF through jfail.torch, 32 × {length}, vs a loop", *medians(*calls, rounds=3), faster=5)


def _ctc_loss(device: str, shape: tuple[int, ...]) -> None:
    row(f"CTCLoss {shape}, vs PyTorch's", *medians(*torch_rows.ctc_calls(shape, device=device), rounds=3), within=2)


def _under_a_model(folder: Path, small: bool) -> None:
    words, rng = [f"w{at}" for at in range(8 if small else 500)], np.random.default_rng(0)
    generated.write_text_model(path := folder / "pieces3.arpa.gz", rng, words, 50 if small else 90_000, 3)
    calls = _against_the_cpu(ctc_rows.with_gradient(ctc_rows.total), *ctc_rows.arguments_of_total(path))
    row("CTC's gradient under a trigram, vs the CPU", *medians(*calls, rounds=3), faster=10)

    model, lattices = jfail.read_arpa(path), []
    for nodes in rng.integers(8, 12 if small else 200, 2 if small else 256):
        generated.write_lattice(folder / "lattice", rng, [*words * 400][:3002], nodes)
        lattices.append(jfail.read_slf(folder / "lattice"))
    gradient = jax.value_and_grad(lambda weights, products: products.pathsum(weights).sum())
    calls = _against_the_cpu(gradient, model.weights, jfail.intersect_batch(lattices, model))
    row(f"the gradient of {len(lattices)} lattices, vs the CPU", *medians(*calls, rounds=3), faster=10)


def _tasks(folder: Path, device: str, small: bool) -> Iterator[_Task]:
    for name, *program in small_programs():
        yield name, functools.partial(_against_the_cpu, *program)
    yield "the PyTorch layers", functools.partial(_bridge, device)
    if device == "cuda" and torch.cuda.device_count() > 1:
        yield "the PyTorch layers on a second GPU", functools.partial(_bridge, "cuda:1")
    yield "BIO", functools.partial(_bio, device, 9 if small else 128)
    for shape in [(20, 4, 5, 6)] if small else torch_rows.CTC_SHAPES:
        yield "CTCLoss", functools.partial(_ctc_loss, device, shape)
    for size in [32] if small else [32, 512]:
        yield "Czech", functools.partial(_czech, folder, size, small)
    yield "under a model", functools.partial(_under_a_model, folder, small)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("results", type=Path, help="the file to append to")
    parser.add_argument("--small", action="store_true", help="tiny sizes, on any machine; the times mean nothing")
    options, start, failures = parser.parse_args(), time.monotonic(), 0
    has_gpu = jax.default_backend() == "gpu" and torch.cuda.is_available()
    if not (has_gpu or options.small):
        parser.error(
            f"JAX has {jax.default_backend()}, and PyTorch's CUDA is {torch.cuda.is_available()}. Both need a GPU."
        )
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder, options.results.open("a", buffering=1) as file:
        Path(folder, "treebanks").mkdir()
        versions = {"jax": jax.__version__, "torch": torch.__version__, "small": options.small}
        print(json.dumps({"device": jax.devices()[0].device_kind, **versions}), file=file)
        for name, task in _tasks(Path(folder), "cuda" if has_gpu else "cpu", options.small):
            outcome = "skipped for lack of time"
            if time.monotonic() - start < _LAST_START:
                try:
                    task()
                    outcome = "right"
                except Exception as error:
                    traceback.print_exc()
                    outcome = f"FAILED: {error!r:.300}"
            failures += outcome != "right"
            print(f"{name}: {outcome}", flush=True)
            print(json.dumps({"name": name, "outcome": outcome, "rows": ROWS}), file=file)
            ROWS.clear()
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
