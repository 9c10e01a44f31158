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

    def _fingerprint(self) -> torch.Tensor | None:
        raise NotImplementedError

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if (own := self._fingerprint()) is not None:
            destination[prefix + _KEY] = own

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        own = self._fingerprint()
        saved: Any = own if own is None else state_dict.pop(prefix + _KEY, own)
        if own is not None and not saved.is_meta and not torch.equal(saved.cpu().float().round(), own.float()):
            raise JfailError(self._MISMATCH)
        super()._load_from_state_dict(state_dict, prefix, *args)
