"""`jfail.torch`, beside pytorch-crf and PyTorch's own CTC loss."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

from benchmarks.loop_rows import epochs_of_layer, pytorch_crf_epochs, require_pytorch_crf, wnut_batches
from benchmarks.measure import agree, medians, note, once, row
from benchmarks.processes import in_new_processes


def our_epochs(data: Path) -> list[float]:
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


def _plain_ctc() -> None:
    import torch

    from jfail.torch import CTCLoss

    log_probs = (3 * torch.randn(100, 16, 501)).log_softmax(-1).requires_grad_()
    targets = torch.randint(1, 501, (16, 30)), torch.full((16,), 100), torch.full((16,), 30)

    def gradient(loss: Any) -> list[Any]:
        return _with_gradients(loss(log_probs, *targets), log_probs)

    calls = [functools.partial(gradient, loss) for loss in (CTCLoss(), torch.nn.CTCLoss())]
    agree(calls[0](), calls[1]())
    row("CTCLoss, 16 × 100 × 501, gradient, vs torch.nn.CTCLoss", *medians(*calls), within=2)


def pytorch(data: Path) -> None:
    """The layers of `jfail.torch`, beside pytorch-crf. The epoch is that of the workload `epoch`."""
    require_pytorch_crf()
    import torch

    torch.manual_seed(0)
    ours, peer = in_new_processes(data, our_epochs, pytorch_crf_epochs)
    agree(ours[3], peer[3])
    row("the epoch's first pass", ours[0], peer[0], within=3)
    row("  the second pass", ours[1], peer[1], faster=5)
    _decoding(data)
    _many_tags()
    _plain_ctc()
