"""What jfail raises and warns."""

from __future__ import annotations

import sys
import warnings


class JfailError(ValueError):
    """Input that jfail cannot use. The message names the cause and the remedy."""


class CycleError(JfailError):
    """A cycle where none is allowed, or cycles whose sum diverges."""

    _states: list[int]
    _member: int  # Which automaton of a batch has them.


class FormatError(JfailError):
    """A file that cannot be read."""


class LimitError(JfailError):
    """Work that would pass one of the limits set by `jfail.limits`."""


class RangeError(JfailError):
    """A number that the precision in use cannot hold."""


class OperandError(JfailError, TypeError):
    """An operator on an object that has none."""


class JfailWarning(UserWarning):
    """Input that is usable but probably not what was meant."""


def warn(message: str) -> None:
    """Warns at the innermost caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "jfail":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JfailWarning, stacklevel=level)
