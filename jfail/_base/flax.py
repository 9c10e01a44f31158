"""Lets a pytree of ours be part of Flax's models and checkpoints, without ever importing Flax."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Sequence
from typing import Any

_told: set[tuple[str, type]] = set()


def tell_flax_of(cls: type, fields: Sequence[str]) -> None:
    """Registers a dataclass, whose arrays are in `fields`, with the parts of Flax that the program has imported."""
    if serialization := _untold("flax.serialization", "register_serialization_state", cls):

        def to_state(value: Any) -> dict[str, Any]:
            return {name: serialization.to_state_dict(getattr(value, name)) for name in fields}

        def from_state(value: Any, state: dict[str, Any]) -> Any:
            restored = {name: serialization.from_state_dict(getattr(value, name), state[name], name) for name in fields}
            return dataclasses.replace(value, **restored)

        if not serialization.is_serializable(cls):
            serialization.register_serialization_state(cls, to_state, from_state)
    if nnx := _untold("flax.nnx", "register_data_type", cls):
        nnx.register_data_type(cls)


def _untold(name: str, function: str, cls: type) -> Any:
    if (name, cls) in _told or not hasattr(module := sys.modules.get(name), function):
        return None
    _told.add((name, cls))
    return module


def value_of(given: Any) -> Any:
    """Takes a pytree out of a variable of Flax NNX."""
    is_variable = isinstance(given, getattr(sys.modules.get("flax.nnx"), "Variable", ()))
    return given.get_value() if is_variable else given
