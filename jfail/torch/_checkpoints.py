"""Ties a layer's checkpoint to what its parameters stand for, which PyTorch knows only the number of."""

from __future__ import annotations

import hashlib
from typing import Any

import torch

from jfail._base.errors import JfailError

_KEY = "fingerprint"


def fingerprint(*parts: bytes) -> torch.Tensor:
    """Digests the parts as small integers, which survive the averaging of checkpoints and a cast to half precision."""
    return torch.tensor([*hashlib.blake2b(b"|".join(parts), digest_size=8).digest()], device="cpu")


class Fingerprinted(torch.nn.Module):
    """A layer whose `state_dict` has a fingerprint, if it has parameters that need one. One without it loads too."""

    _MISMATCH: str

    def _fingerprints(self) -> list[torch.Tensor]:
        """Lists those of the checkpoints that fit, with the layer's own first. It is empty if none is needed."""
        raise NotImplementedError

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if fitting := self._fingerprints():
            destination[prefix + _KEY] = fitting[0]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if fitting := self._fingerprints():
            saved = state_dict.pop(prefix + _KEY, fitting[0])
            if not saved.is_meta and not any(torch.equal(saved.cpu().float().round(), x.float()) for x in fitting):
                raise JfailError(self._MISMATCH)
        super()._load_from_state_dict(state_dict, prefix, *args)
