"""The options that say how to read a file."""

from __future__ import annotations

import dataclasses
import math
import numbers

from jfail._base.errors import JfailError

_CHOICES = {"labels": ("names", "numbers"), "side": ("input", "output"), "node_times": ("start", "end")}


@dataclasses.dataclass(frozen=True)
class Reading:
    """The readers' keyword arguments, where None is not given.

    Attributes:
        symbols: each name's number.
        usual_side: the side of a transducer that is read if none is given.
        doubts_side: whether to warn of that.
        as_spoken: whether an HTK lattice gets what its words' times need, which may be one more link.
        used: the options that have applied to some file so far.
        followed: the real paths that script files have led to, and whether each spells its words out, if known.
    """

    symbols: dict[str, int] | None = None
    failure_label: str | int | None = None
    acceptor: bool | None = None
    labels: str | None = None
    side: str | None = None
    node_times: str | None = None
    frame_seconds: float | None = None
    encoding: str | None = None
    usual_side: str = "input"
    doubts_side: bool = False
    as_spoken: bool = False
    used: set[str] = dataclasses.field(default_factory=set)
    followed: dict[str, bool | None] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            require_choice(name, getattr(self, name), choices)
        require_frame(self.frame_seconds)

    @property
    def reads_output(self) -> bool:
        return (self.side or self.usual_side) == "output"


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise JfailError(f"`{name}` is {value!r}. Give {' or '.join(map(repr, choices))}, or leave it out.")


def require_frame(seconds: object) -> None:
    if seconds is not None and not (isinstance(seconds, numbers.Real) and 0 < float(seconds) < math.inf):
        raise JfailError(f"`frame_seconds` is {seconds!r}. Give a frame's length, such as 0.01 or 0.03.")
