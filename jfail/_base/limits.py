"""Adjustable ceilings, checked before the memory that they guard is allocated."""

from __future__ import annotations

import contextlib
import contextvars
import numbers
from collections.abc import Iterator, Mapping

from jfail._base.errors import JfailError, LimitError

DEFAULTS: Mapping[str, int] = {
    "line_length": 1 << 24,
    "ngram_order": 32,
    "file_bytes": 1 << 32,
    "states": 100_000_000,
    "arcs": 500_000_000,
    "intersection": 50_000_000,
    "expansion": 50_000_000,
    "schedule": 200_000_000,
    "rounds": 100_000,
    "estimating": 100_000_000,
    "tags": 10_000,
    "sentence_length": 500_000,
    "decoding": 1 << 30,
    "search": 20_000_000,
    "drawing": 1_000,
}
# Indices are int32. These limits count things that are indexed, so they stop where an index would wrap.
MAX_INDEX = 2**31 - 1
_INDEXED = ("states", "arcs", "intersection", "expansion", "schedule", "rounds", "estimating")

_current: contextvars.ContextVar[Mapping[str, int]] = contextvars.ContextVar("limits", default=DEFAULTS)


@contextlib.contextmanager
def limits(**changes: int) -> Iterator[dict[str, int]]:
    """Changes limits inside a `with` block, and yields all those in force. `docs/automata.md` lists them.

    Examples:
        >>> with limits(expansion=200_000_000) as current:
        ...     current["expansion"]
        200000000
    """
    for name, value in changes.items():
        if name not in DEFAULTS:
            raise JfailError(f"There is no limit named {name!r}. Choose from: {', '.join(DEFAULTS)}.")
        if not isinstance(value, numbers.Integral) or value < 0:
            raise JfailError(f"The limit {name} is {value!r}. Give a whole number, 0 or more.")
        if name in _INDEXED and value > MAX_INDEX:
            raise JfailError(f"The limit {name} cannot pass {MAX_INDEX:,}: indices have 32 bits. Give a smaller one.")
    token = _current.set({**_current.get(), **changes})
    try:
        yield dict(_current.get())
    finally:
        _current.reset(token)


def limit(name: str) -> int:
    """Returns the value in force."""
    return _current.get()[name]


def check_limit(name: str, size: int, what: str, alternative: str = "") -> None:
    """Refuses a `size` past the limit `name`. `what` describes it, with {} for the size."""
    if size > _current.get()[name]:
        raise LimitError(
            f"{what.replace('{}', f'{size:,}')}, past the limit of {limit(name):,}. "
            f"{alternative + ', or raise' if alternative else 'Raise'} the limit: `with jfail.limits({name}=N)` "
            f"in Python, `--limit {name}=N` on the command line."
        )
