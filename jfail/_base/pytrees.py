"""Helpers for the dataclasses that are registered as pytrees."""

from __future__ import annotations

import dataclasses
from typing import Any


def static() -> Any:
    """Marks a dataclass field as part of the pytree's structure, and not as a leaf."""
    return dataclasses.field(metadata={"static": True})
