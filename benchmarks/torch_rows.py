"""`jfail.torch`, beside pytorch-crf and PyTorch's own CTC loss."""

from __future__ import annotations

import functools
import os
from pathlib import Path
from typing import Any

from benchmarks.loop_rows import epochs_of_layer, pytorch_crf_epochs, require_pytorch_crf, wnut_batches
from benchmarks.measure import agree, medians, note, once, row
from benchmarks.processes import in_new_process, in_new_processes


def our_epochs(data: Path) -> list[float]:
    os.environ["JFAIL_NO_CACHE"] = "1"
    return cached_epochs(data)


def cached_epochs(data: Path) -> list[float]:
    from jfail.torch import CRF

    return epochs_of_layer(CRF, data)


def _layers(num_tags: int) -> list[Any]:
    """Ours and the peer's, with the same weights."""
    import torchcrf

    from jfail.torch import CRF

    ours, peer = CRF(num_tags, batch_first=True), torchcrf.CRF(num_tags, batch_first=True)
    ours.load_state_dict(peer.state_dict())
    return [ours, peer]


def _with_gradients(loss: Any, *tensors: Any) -> list[Any]:
    import torch

    return [loss.item(), *(gradient.numpy() for gradient in torch.autograd.grad(loss, tensors))]


def _decoding(data: Path) -> None:
    import torch

    names, batches = wnut_batches(data)
    inputs = [(torch.from_numpy(batch.emissions), torch.from_numpy(batch.mask)) for batch in batches]

    @torch.no_grad()
    def decode(layer: Any) -> str:
        return str([layer.decode(*batch) for batch in inputs])  # One leaf, so that waiting for it costs nothing.

    calls = [functools.partial(decode, layer) for layer in _layers(len(names))]
    assert calls[0]() == calls[1]()
    row("decode over the same batches", *medians(*calls), faster=5)


def _many_tags() -> None:
    import torch

    emissions, tags = torch.randn(32, 25, 853, requires_grad=True), torch.randint(853, (32, 25))
    mask = torch.ones(32, 25, dtype=torch.bool)

    def gradient(layer: Any) -> list[Any]:
        return _with_gradients(layer(emissions, tags, mask), emissions, *layer.parameters())

    calls = [functools.partial(gradient, layer) for layer in _layers(853)]
    seconds, found = once(calls[0])
    agree(found, calls[1]())
    row("first order, 853 tags, 32 × 25, gradient", *medians(*calls, rounds=3), faster=10)
    note(f"our first call took {seconds:.1f} s")


CTC_SHAPES = (500, 32, 32, 150), (250, 16, 5000, 40), (1500, 8, 32, 400)
"""Frames, batch, columns and labels."""


def ctc_calls(shape: tuple[int, ...], *, ragged: bool = False, device: str = "cpu") -> list[Any]:
    """Our loss's gradient and PyTorch's, after checking ours against PyTorch's in float64."""
    import torch

    from jfail.torch import CTCLoss

    frames, size, columns, labels = shape
    log_probs = (3 * torch.randn(frames, size, columns)).log_softmax(-1).to(device).requires_grad_()
    shares = torch.linspace(0.2 if ragged else 1, 1, size)[torch.randperm(size)]
    targets = torch.randint(1, columns, (size, labels)).to(device), (frames * shares).long(), (labels * shares).long()

    def gradient(loss: Any, scores: Any = log_probs) -> list[Any]:
        value = loss(scores, *targets)
        return [torch.autograd.grad(value, scores)[0], value.item()]

    ours, exact = gradient(CTCLoss(reduction="sum")), gradient(torch.nn.CTCLoss(reduction="sum"), log_probs.double())
    agree([ours[0].cpu().numpy(), ours[1]], [exact[0].cpu().numpy(), exact[1]])
    return [functools.partial(gradient, loss) for loss in (CTCLoss(), torch.nn.CTCLoss())]


def ctc_loss(data: Path) -> None:
    """The gradient of `CTCLoss` beside PyTorch's own. Ragged sequences have from a fifth to all of the frames."""
    require_pytorch_crf()
    for shape in (*CTC_SHAPES, (100, 16, 501, 30)):
        row(f"{shape}", *medians(*ctc_calls(shape)), within=1 if shape in CTC_SHAPES else 2)
        row("  ragged", *medians(*ctc_calls(shape, ragged=True)), within=1 if shape in CTC_SHAPES else 2)


def pytorch(data: Path) -> None:
    """The layers of `jfail.torch`, beside pytorch-crf. The epoch is that of the workload `epoch`."""
    require_pytorch_crf()
    import torch

    torch.manual_seed(0)
    in_new_process(data, cached_epochs)
    ours, cached, peer = in_new_processes(data, our_epochs, cached_epochs, pytorch_crf_epochs)
    agree([ours[3], cached[3]], [peer[3]] * 2)
    row("the epoch's first pass", ours[0], peer[0], within=3)
    row("  the second pass", ours[1], peer[1], faster=6)
    row("the first pass of a second process", cached[0], peer[0], within=1)
    _decoding(data)
    _many_tags()
