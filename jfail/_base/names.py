"""Lists of names that may come as a vocabulary's dict."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from typing import Any


def by_number(names: Iterable[Any]) -> tuple[Any, ...] | None:
    """Lists the names in order. A dict from names to 0, 1, 2 ..., or from those to names, gives that order.

    None if it is any other dict, whose numbers no list can keep.
    """
    if not isinstance(names, Mapping):
        return tuple(names.tolist() if hasattr(names, "tolist") else names)
    inverse = {int(number): name for name, number in names.items() if isinstance(number, numbers.Integral)}
    for name_of in (inverse, names):
        if name_of.keys() == {*range(len(names))}:
            return tuple(name_of[number] for number in range(len(names)))
    return None if any(isinstance(x, numbers.Integral) for x in (*names, *names.values())) else tuple(names)
