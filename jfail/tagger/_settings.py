"""What decides how a tagger is trained."""

from __future__ import annotations

import math
import numbers
from typing import NamedTuple

import numpy as np

from jfail._base.errors import JfailError
from jfail._base.limits import check_limit


class Settings(NamedTuple):
    """`Tagger`'s parameters, which it describes."""

    order: int = 2
    min_count: int = 2
    c1: float = 0.0
    c2: float = 0.02
    max_iterations: int = 15
    learning_rate: float = 0.7
    dropout: float = 0.4
    bio: bool | None = None
    random_state: int | None = 0
    verbose: bool | None = None

    def checked(self) -> Settings:
        """Checks the settings, and returns them with plain Python values, as JSON holds them.

        None for `c1`, `c2` or `max_iterations` asks for the default, as in sklearn-crfsuite.
        """
        own = Settings._make(x.item() if isinstance(x, np.generic) else x for x in self)
        unset = [name for name in ("c1", "c2", "max_iterations") if getattr(own, name) is None]
        own = own._replace(**{name: own._field_defaults[name] for name in unset})
        for name, least in (("order", 0), ("min_count", 1), ("max_iterations", 1), ("random_state", 0)):
            value = getattr(own, name)
            if not (isinstance(value, int) and value >= least) and not (name == "random_state" and value is None):
                raise _refusal(name, value, f"an integer, {least} or more")
        for name in ("c1", "c2", "learning_rate", "dropout"):
            value = getattr(own, name)
            if not (isinstance(value, numbers.Real) and 0 <= float(value) < (1 if name == "dropout" else math.inf)):
                raise _refusal(
                    name, value, "a number from 0 to below 1" if name == "dropout" else "a number, 0 or more"
                )
        if not own.learning_rate:
            raise _refusal("learning_rate", 0, "a positive number")
        if own.bio not in (None, True, False):
            raise _refusal("bio", own.bio, "True, False, or None to tell from the tags")
        check_limit("ngram_order", own.order + 1, "An n-gram has {} tags")
        return own._replace(verbose=None if own.verbose is None else bool(own.verbose))


def _refusal(name: str, value: object, wanted: str) -> JfailError:
    return JfailError(f"`{name}` is {value!r}. Give {wanted}.")
