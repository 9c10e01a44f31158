"""Chooses the scale and the bonus that give the fewest errors."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

from jfail.ctc._decoding.searches import Settings
from jfail.ctc._error_rates import ErrorRates

_SCALES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0, 1.3, 1.6, 2.0)
_BONUSES = (-6.0, -4.0, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.0, 6.0, 8.0)
_FIRST_TRIED = Settings(lm_scale=0.5, bonus=1.0)


def best_settings(errors_under: Callable[[Settings], ErrorRates]) -> Settings:
    """Walks downhill on a grid, to settings whose eight neighbours get no fewer words, and then characters, wrong."""

    @functools.cache
    def cost(point: tuple[int, int]) -> ErrorRates:
        return errors_under(Settings(_SCALES[point[0]], _BONUSES[point[1]]))

    here = _SCALES.index(_FIRST_TRIED.lm_scale), _BONUSES.index(_FIRST_TRIED.bonus)
    while True:
        rows, columns = (range(max(at - 1, 0), min(at + 2, len(x))) for at, x in zip(here, (_SCALES, _BONUSES)))
        best = min([here, *itertools.product(rows, columns)], key=cost)
        if best == here:
            return Settings(_SCALES[here[0]], _BONUSES[here[1]])
        here = best
