"""Lists of names that may come as a vocabulary's dict."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from typing import Any


def by_number(names: Iterable[Any]) -> tuple[Any, ...] | None:
    """Lists the names in order. A dict from names to 0, 1, 2 ... gives that order, and not the order of its keys.

    None if it is a dict to other numbers, which no list can keep.
    """
    if not isinstance(names, Mapping) or not all(isinstance(x, numbers.Integral) for x in names.values()):
        return tuple(names.tolist() if hasattr(names, "tolist") else names)
    return tuple(sorted(names, key=names.__getitem__)) if sorted(names.values()) == [*range(len(names))] else None
