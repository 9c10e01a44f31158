"""The CTC loss with no model. PyTorch picks out the columns of each text, so that only those cross to JAX."""

from __future__ import annotations

from typing import Any

import torch

from jfail._base.padding import power_of_two
from jfail.ctc import plain_log_sums, refuse_probabilities
from jfail.torch._function import call_with_gradient
from jfail.torch._tensors import padded


def plain_log_probs(log_probs: torch.Tensor, lengths: torch.Tensor, texts: torch.Tensor, blank: int) -> torch.Tensor:
    """Returns [batch] sums from [frames, batch, columns] scores. `texts` is [batch, length], padded with -1."""
    (num_frames, size, _), device = log_probs.shape, log_probs.device
    if not log_probs.numel():
        return torch.where((texts >= 0).any(1), -torch.inf, 0).to(device) + log_probs.sum((0, 2))
    if (log_probs[0] >= 0).all(-1).any():
        refuse_probabilities(log_probs.detach().transpose(0, 1).cpu().numpy())
    sizes = _rounded(num_frames), _rounded(texts.shape[1] + 1)
    shape = max(power_of_two(size), 32 if sizes == (64, 64) else 1), *sizes
    texts = padded(texts, (shape[0], shape[2]), fill=-1)
    columns = torch.where(texts[:size] < 0, blank, texts[:size]).to(device, torch.long)
    read = _Columns.apply(log_probs, columns.expand(num_frames, -1, -1), lengths.to(device)).transpose(0, 1)
    arguments = padded(read, shape), texts[:, :-1], padded(lengths.int(), shape[:1])
    return call_with_gradient("ctc", plain_log_sums, *arguments)[:size]


class _Columns(torch.autograd.Function):
    """Gathers columns. For a sequence whose frames sum to 1, the gradient is as if `log_softmax` came first.

    That is PyTorch's gradient, and the real `log_softmax` before it makes the two the same. Other scores get their true
    gradient.
    """

    @staticmethod
    def forward(ctx: Any, log_probs: torch.Tensor, columns: torch.Tensor, lengths: torch.Tensor) -> torch.Tensor:
        ctx.save_for_backward(log_probs, columns, lengths)
        return log_probs.gather(2, columns)

    @staticmethod
    def backward(ctx: Any, of_columns: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        log_probs, columns, lengths = ctx.saved_tensors
        probabilities = log_probs.exp()
        sums, is_present = probabilities.sum(-1), torch.arange(len(log_probs), device=lengths.device)[:, None] < lengths
        counts = (is_present & (((sums - 1).abs() < 1e-4) | ~is_present).all(0))[..., None]
        if torch.is_grad_enabled() or not sums.isfinite().all():  # Padding may hold anything.
            probabilities = torch.where(counts, log_probs, 0).exp().clone()
        return (
            probabilities.mul_(-of_columns.sum(-1, keepdim=True) * counts).scatter_add_(2, columns, of_columns),
            None,
            None,
        )


def _rounded(size: int) -> int:
    """Rounds up to 64, 96, 128, 192 and so on, so that few shapes are compiled."""
    most = max(power_of_two(size), 64)
    return most * 3 // 4 if most > 64 and size <= most * 3 // 4 else most
