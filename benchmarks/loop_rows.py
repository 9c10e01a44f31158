"""What a training loop pays besides the warm kernel: compiling, padding, idle cores and one hard sentence."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import ctc_rows
from benchmarks.crf_rows import BATCH, czech_contexts, draw, ours, with_gradient
from benchmarks.measure import Skipped, agree, compilations, count_row, medians, note, once, row
from benchmarks.processes import earlier_release, in_new_processes
from jfail import crf
from jfail.tagger import read_tagged

_LARGE_COMPILATION = 0.2  # Seconds. A single operation compiles in a tenth of this.


class TaggedBatch(NamedTuple):
    """[sentences, length, tags] emissions, and [sentences, length] tags and mask."""

    emissions: np.ndarray
    tags: np.ndarray
    mask: np.ndarray


def wnut_batches(data: Path) -> tuple[list[str], list[TaggedBatch]]:
    """The tags' names, and the training set shuffled, with each batch as long as its longest sentence."""
    sentences, rng = read_tagged(data / "ner/wnut17-train.conll.gz")[1], np.random.default_rng(0)
    names, order, batches = sorted({tag for tags in sentences for tag in tags}), rng.permutation(len(sentences)), []
    for first in range(0, len(order) - BATCH + 1, BATCH):
        chosen = [sentences[at] for at in order[first : first + BATCH]]
        lengths = np.array([len(tags) for tags in chosen])
        mask = np.arange(lengths.max()) < lengths[:, None]
        tags = np.zeros(mask.shape, np.int32)
        tags[mask] = [names.index(tag) for own in chosen for tag in own]
        batches.append(TaggedBatch(rng.normal(size=(*mask.shape, len(names))).astype(np.float32), tags, mask))
    return names, batches


def _two_epochs(step: Callable[[TaggedBatch], Any], batches: list[TaggedBatch]) -> list[float]:
    """The seconds of the first pass and of the second, the large compilations in both, and the summed loss."""
    with compilations() as found:
        first, losses = once(lambda: [step(batch) for batch in batches])
        second = once(lambda: [step(batch) for batch in batches])[0]
    return [first, second, sum(x > _LARGE_COMPILATION for x in found), sum(float(loss) for loss, _ in losses)]


def _our_epochs(data: Path, *, jitted: bool) -> list[float]:
    names, batches = wnut_batches(data)
    contexts = crf.Contexts.full(len(names), boundaries=True)
    weights, longest = jnp.zeros(len(contexts)), max(batch.mask.shape[1] for batch in batches)

    def loss(weights: jax.Array, emissions: jax.Array, tags: jax.Array, mask: jax.Array) -> jax.Array:
        return -crf.VariableOrderCRF(contexts, weights, emissions, mask).log_prob(tags).sum()

    def padded(array: np.ndarray) -> np.ndarray:
        return np.pad(array, [(0, 0), (0, longest - array.shape[1]), *[(0, 0)] * (array.ndim - 2)])

    gradient = jax.value_and_grad(loss, (0, 1))
    if not jitted:
        return _two_epochs(lambda batch: gradient(weights, *batch), batches)
    gradient = jax.jit(gradient)
    return _two_epochs(lambda batch: gradient(weights, *map(padded, batch)), batches)


def eager_epochs(data: Path) -> list[float]:
    return _our_epochs(data, jitted=False)


def jitted_epochs(data: Path) -> list[float]:
    return _our_epochs(data, jitted=True)


def pytorch_crf_epochs(data: Path) -> list[float]:
    import torchcrf

    return epochs_of_layer(torchcrf.CRF, data)


def epochs_of_layer(make_layer: Callable[..., Any], data: Path) -> list[float]:
    import torch

    names, batches = wnut_batches(data)
    layer = make_layer(len(names), batch_first=True)
    for parameter in layer.parameters():
        torch.nn.init.zeros_(parameter)

    def step(batch: TaggedBatch) -> tuple[float, None]:
        emissions, tags, mask = map(torch.from_numpy, batch)
        loss = -layer(emissions.requires_grad_(), tags.long(), mask)
        loss.backward()
        return loss.item(), None

    return _two_epochs(step, batches)


def require_pytorch_crf() -> None:
    try:
        import torchcrf  # noqa: F401
    except ImportError:
        raise Skipped("pytorch-crf (pip install torch pytorch-crf)") from None


def epoch(data: Path) -> None:
    """An epoch of a first-order CRF on WNUT 2017, in batches of 32 that are as long as their longest sentence."""
    batches = wnut_batches(data)[1]
    note(f"{len(batches)} batches of {len({batch.mask.shape for batch in batches})} lengths")
    require_pytorch_crf()
    eager, jitted, peer = in_new_processes(data, eager_epochs, jitted_epochs, pytorch_crf_epochs)
    agree([eager[3], jitted[3]], [peer[3]] * 2)
    row("first pass by jax.grad without jit, vs pytorch-crf", eager[0], peer[0], within=3)
    count_row("  its large compilations", int(eager[2]), "", within=3)
    row("  the second pass", eager[1], peer[1])
    row("first pass under jit, padded to one length", jitted[0], peer[0])
    row("  the second pass", jitted[1], peer[1])


def _masked(contexts: crf.Contexts) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The gradient and `argmax`, as functions of weights, emissions and a mask."""
    gradient = with_gradient(lambda *inputs: crf.VariableOrderCRF(contexts, *inputs).log_partition())
    return gradient, jax.jit(lambda *inputs: crf.VariableOrderCRF(contexts, *inputs).argmax())


def padding(data: Path) -> None:
    """What masked positions cost under jit, in batches of 32."""
    contexts, rng = czech_contexts(data), np.random.default_rng(0)
    sentences = read_tagged(data / "treebanks/cs_pud-test.conllu.gz")[0]
    lengths = rng.choice([len(words) for words in sentences], BATCH, replace=False)
    inputs, mask = draw(contexts, 64), jnp.asarray(np.arange(64) < lengths[:, None])
    note(f"Czech, 64 positions: real lengths leave {1 - mask.mean():.0%} of them padding")
    for name, function, target in zip(("gradient", "argmax"), _masked(contexts), (0.6, None)):
        times = medians(*(functools.partial(function, *inputs, x) for x in (mask, jnp.ones_like(mask))))
        row(f"{name}, vs the same with no padding", *times, within=target)

    contexts = crf.Contexts.full(17)
    weights, emissions = draw(contexts, 512)
    long = weights, emissions, jnp.asarray(np.tile(np.arange(512) < 60, (BATCH, 1)))
    short = weights, long[1][:, :64], long[2][:, :64]
    for name, function, target in zip(("gradient", "argmax"), _masked(contexts), (2.5, None)):
        times = medians(*(functools.partial(function, *x) for x in (long, short)))
        row(f"17 tags, 60 tokens padded to 512, {name}, vs to 64", *times, within=target)
    gradient = _masked(contexts)[0]
    agree(gradient(*long)[1][0], gradient(*short)[1][0])


def hard(data: Path) -> None:
    """The Czech gradient, where one sentence of 32 underflows on probabilities and needs logarithms."""
    contexts = czech_contexts(data)
    (weights, emissions), first, second = draw(contexts), *next(x for x in contexts.ngrams if len(x) == 2)
    # All but two tags are far down in one sentence, and the pair of those two is banned.
    weights = weights.at[contexts.ngrams.index((first, second))].set(-jnp.inf)
    harder = emissions.at[0, 10, first].add(300).at[0, 11, second].add(300)
    gradient = with_gradient(ours(contexts))
    agree(gradient(weights, harder)[1][1][1:], gradient(weights, emissions)[1][1][1:])
    times = medians(lambda: gradient(weights, harder), lambda: gradient(weights, emissions))
    row("with that sentence, vs without", *times, within=2.5)


def devices(data: Path) -> None:
    """Gradients with the batch sharded over two CPU devices, beside the same on one."""
    jax.config.update("jax_num_cpu_devices", 2)
    mesh, contexts = jax.sharding.Mesh(jax.devices(), "batch"), czech_contexts(data)
    _on_two_devices("Czech", mesh, ours(contexts), *draw(contexts), 1.6)
    weights, emissions, topology = ctc_rows.arguments_of_total(data / "lm/pieces3.arpa.gz")
    for copies in (1, 2):
        batch = jnp.tile(emissions, (copies, 1, 1))
        name = f"pieces3, batch of {len(batch)}"
        _on_two_devices(name, mesh, lambda *x: ctc_rows.total(*x, topology), weights, batch, 1.3)


def _on_two_devices(
    name: str, mesh: jax.sharding.Mesh, function: Callable[..., Any], weights: Any, emissions: Any, target: float
) -> None:
    specs = jax.P(), jax.P("batch")
    sharded = [jax.device_put(x, jax.NamedSharding(mesh, spec)) for x, spec in zip((weights, emissions), specs)]
    gradient = with_gradient(function)
    by_shard = with_gradient(jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=specs[1]))
    agree([gradient(*sharded), by_shard(*sharded)], [gradient(weights, emissions)] * 2)
    one, *times = medians(lambda: gradient(weights, emissions), lambda: gradient(*sharded), lambda: by_shard(*sharded))
    row(f"{name}, by jax.sharding", times[0], one, faster=target)
    row(f"{name}, by shard_map", times[1], one, faster=target)


def _first_call(function: Callable[..., Any], *arguments: Any) -> list[float]:
    """Its seconds beyond those of a warm call, and its value."""
    first, (value, _) = once(lambda: function(*arguments))
    return [first - once(lambda: function(*arguments))[0], float(value)]


def czech_first_call(data: Path) -> list[float]:
    contexts = czech_contexts(data)
    return _first_call(with_gradient(ours(contexts)), *draw(contexts))


def pieces_first_call(data: Path) -> list[float]:
    arguments = ctc_rows.arguments_of_total(data / "lm/pieces3.arpa.gz")
    return _first_call(ctc_rows.with_gradient(ctc_rows.total), *arguments)


def first(data: Path) -> None:
    """What a gradient's first call takes beyond a warm one, in a new process, beside release 14f0c70."""
    with earlier_release() as release:
        for name, call in (("Czech", czech_first_call), ("CTC under pieces3", pieces_first_call)):
            now, then = in_new_processes(data, call, (call, release))
            agree(now[1], then[1])
            row(name, now[0], then[0], within=0.5)
