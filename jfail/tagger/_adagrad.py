"""Averaged Adagrad that touches only the weights of a batch."""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import Floats, Ints
from jfail.tagger._settings import Settings

_FIRST_SQUARES = 0.1
# In the average, the first t of T steps have the share (t / T) to this power, so the poor early weights count little.
_POWER = 3


class Adagrad:
    """Weights with their sums of squared gradients, and what it takes to average them over all steps so far.

    A step pays the part of the penalties that it has of the `uses` in an epoch, by a proximal step. The average is kept
    as its lag behind the weights, so a weight that a step does not touch needs no work.
    """

    def __init__(self, shape: tuple[int, ...], uses: Floats, scales: Floats, settings: Settings) -> None:
        self.weights, self._lags = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
        self._squares, self._settings = np.full(shape, _FIRST_SQUARES, np.float32), settings
        self._uses, self.scales = (x.reshape(-1, *[1] * (len(shape) - 1)).astype(np.float32) for x in (uses, scales))

    def update(self, at: Ints, old: Floats, gradients: Floats, uses: Ints | int, step: int) -> None:
        """Takes one step at the distinct indices `at`, whose weights are `old`.

        It works in place, to save memory traffic.
        """
        settings, squares = self._settings, self._squares[at]
        squares += np.square(gradients)
        self._squares[at] = squares
        rates = np.divide(np.float32(settings.learning_rate), np.sqrt(squares, out=squares), out=squares)
        new = old - rates * gradients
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
        """Returns the average, for the unscaled features. A weight that the L1 penalty holds at 0 stays there."""
        mean = self.weights - self._lags / np.float32(max(steps, 1) ** _POWER)
        mean *= self.weights != 0
        mean /= self.scales
        return mean
