"""Averaged Adagrad that touches only the weights of a batch."""

from __future__ import annotations

from typing import Any

import numpy as np

from jfail._base.arrays import Floats, Ints
from jfail.tagger._settings import Settings

_FIRST_SQUARES = 0.1
# In the average, the first t of T steps have the share (t / T) to this power, so the poor early weights count little.
_POWER = 3


class Adagrad:
    """Weights with their sums of squared slopes, and what it takes to average them over all steps so far.

    A step's share of the penalties is its share of the `uses` in an epoch, and is applied by a proximal step.
    """

    def __init__(self, shape: tuple[int, ...], uses: Floats, scales: Floats, settings: Settings) -> None:
        self.weights, self._lags = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
        self._squares, self._settings = np.full(shape, _FIRST_SQUARES, np.float32), settings
        self._uses, self.scales = (x.reshape(-1, *[1] * (len(shape) - 1)).astype(np.float32) for x in (uses, scales))

    def update(self, at: Ints, old: Floats, slopes: Floats, uses: Any, step: int) -> None:
        """`old` is `weights[at]`. The indices are distinct."""
        settings, squares = self._settings, self._squares[at]
        squares += np.square(slopes)
        self._squares[at] = squares
        rates = np.divide(np.float32(settings.learning_rate), np.sqrt(squares, out=squares), out=squares)
        new = old - rates * slopes
        if settings.c1 or settings.c2:
            scales = self.scales[at]
            rates *= np.reshape(uses, (-1, *scales.shape[1:])).astype(np.float32) / (self._uses[at] * scales)
            new -= new.clip(-settings.c1 * rates, settings.c1 * rates) if settings.c1 else 0
            new /= 1 + (2 * settings.c2 / scales) * rates
        self.weights[at] = new
        new -= old
        new *= np.float32(step**_POWER)
        self._lags[at] += new

    def averaged(self, steps: int) -> Floats:
        """For the features as they were given. A weight that the L1 penalty holds at 0 stays there."""
        mean = self.weights - self._lags / np.float32(max(steps, 1) ** _POWER)
        mean *= self.weights != 0
        mean /= self.scales
        return mean
