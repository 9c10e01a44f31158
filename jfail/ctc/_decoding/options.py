"""What a user has said about decoding."""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from jfail._base.checks import require_count
from jfail._base.errors import JfailError
from jfail.ctc._beam.boosts import GivenPhrases

OPTIONS_BY_UNIT = {"token": ("token_bonus", "unknown"), "word": ("word_bonus", "unknown_penalty", "boost")}
"""The options that apply only under a model of tokens, or of words."""


class Options(NamedTuple):
    """The keywords of `decode`, with its files read. None leaves a choice to jfail."""

    blank: int | str | None = None
    units: str | None = None
    lm_scale: float | None = None
    token_bonus: float | None = None
    word_bonus: float | None = None
    unknown: Hashable = True
    unknown_penalty: float | None = None
    lexicon: Sequence[tuple[str, Sequence[str]]] | None = None
    boost: GivenPhrases | None = None
    beam: int | None = None
    exact: bool = False
    time_first: bool | None = None

    def checked(self) -> Options:
        if self.units not in (None, "tokens", "words"):
            raise JfailError(f'`units` is {self.units!r}. Give "tokens" or "words".')
        if self.units == "tokens" and self.lexicon is not None:
            raise JfailError("`lexicon` (--lexicon) spells the words of a model of words. Drop it, or `units`.")
        if self.beam is not None and require_count("beam", self.beam) and self.exact:
            raise JfailError("An exact search has no beam. Drop `beam` or `exact`.")
        for name in ("lm_scale", "token_bonus", "word_bonus"):
            if (x := getattr(self, name)) is not None and not (isinstance(x, numbers.Real) and math.isfinite(x)):
                raise JfailError(f"`{name}` is {x!r}. Give a finite number.")
        return self
