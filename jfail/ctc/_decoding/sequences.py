"""From the arrays of a file to sequences of natural logs, without their padding."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Flags, Floats, Ints, where
from jfail._base.errors import JfailError, warn
from jfail._base.limits import check_limit

_PADDING_VALUE = -100  # Hugging Face's. Others pad with less, or with zeros.
_SIGNIFICANT = 4


class Emissions(NamedTuple):
    """One sequence.

    Attributes:
        name: its key, or else its file's name.
        logs: [frames, columns] in float32, with each frame's greatest at 0.
        frames: [frames] their numbers in the array, which differ from 0, 1, 2 ... if padding came before them.
    """

    name: str
    logs: Floats
    frames: Ints


def split_batch(name: str, array: Floats, time_first: bool | None) -> Iterator[tuple[str, Floats]]:
    """Yields each [frames, columns] sequence of an array, with its name. By default a batch must come first."""
    if array.ndim == 3 and 1 in array.shape[:2]:  # A batch of one, before the frames or after them.
        array = array.reshape(array.shape[0] * array.shape[1], array.shape[2])
    if array.ndim not in (2, 3) or not array.shape[-1]:
        raise JfailError(f"the array has the shape {array.shape}. Give [frames, columns] or [batch, frames, columns].")
    if array.ndim == 3 and time_first is None and _may_have_time_first(array):
        raise JfailError(
            f"the array of the shape {array.shape} seems to be [frames, batch, columns]. If so, give `time_first=True` "
            "(--time-first). If it is [batch, frames, columns], give `time_first=False` (--no-time-first)."
        )
    array = array.swapaxes(0, 1) if array.ndim == 3 and time_first else array
    check_limit("decoding", len(array), "The array has {} rows")
    yield from [(name, array)] if array.ndim == 2 else ((f"{name}[{at}]", each) for at, each in enumerate(array))


def _may_have_time_first(array: Floats) -> bool:
    """A frame's likeliest token depends on its neighbour's in time, and not on its neighbour's in the batch.

    Where that shows on neither axis, time is taken to be the longer.
    """
    tokens = np.where((array == array[..., :1]).all(axis=-1), -1, array.argmax(axis=-1))
    first, second = _dependence(tokens), _dependence(tokens.T)
    if max(first, second) > max(_SIGNIFICANT, 2 * min(first, second)):
        return first > second
    is_padding = tokens < 0  # It comes at the end of time.
    fits_first, fits_second = ((x[1:] >= x[:-1]).all() for x in (is_padding, is_padding.T))
    return bool(fits_first) if fits_first != fits_second else len(array) > array.shape[1]


def _dependence(tokens: Ints) -> float:
    """Returns by how many standard errors neighbours along the first axis agree more, or less, than any two do."""

    def agreements(others: Ints) -> Flags:
        return (others[1:] == others[:-1])[(others[1:] >= 0) & (others[:-1] >= 0)]

    near, far = agreements(tokens), agreements(np.random.default_rng(0).permuted(tokens, axis=0))
    return float(abs(near.mean() - far.mean()) * np.sqrt(2 * len(near))) if len(near) and len(far) else 0.0


class Cleaner:
    """Turns arrays into `Emissions`, and gives each kind of warning once."""

    def __init__(self) -> None:
        self._warned = set[str]()

    def emissions(self, name: str, array: Floats) -> Emissions:
        if len(wrong := np.argwhere(~(array < np.inf))):
            value = array[tuple(wrong[0])]
            raise JfailError(f"frame {wrong[0, 0]} has {value} in column {wrong[0, 1]}. Give finite logs, or -inf.")
        frames = where(~self._is_padding(name, array))
        logs = self._as_logs(name, array[frames].astype(np.float64))
        # A frame's offset changes no answer here, and without it any float64 fits a float32.
        largest = logs.max(axis=-1, keepdims=True)
        with np.errstate(over="ignore"):
            return Emissions(name, (logs - np.where(largest > -np.inf, largest, 0)).astype(np.float32), frames)

    def _is_padding(self, name: str, array: Floats) -> Flags:
        """Flags frames that have one value in every column, at either end or as low as padding is.

        No network gives such a frame, and a model would fill it with words of its own.
        """
        values, count = array[:, 0].astype(np.float64), array.shape[1]
        is_flat = (array == array[:, :1]).all(axis=-1)
        is_uniform = is_flat & (
            np.isclose(values, -np.log(count), rtol=0.01) | np.isclose(values, 1 / count, rtol=0.01)
        )
        if is_uniform.all() or (is_flat & (values == -np.inf)).all():  # Nothing but that is no padded sequence.
            return np.zeros_like(is_flat)

        at_start = np.logical_and.accumulate(is_flat & ~is_uniform)
        at_end = np.logical_and.accumulate(is_flat[::-1])[::-1]
        inside = is_flat & (values <= _PADDING_VALUE) & ~at_start & ~at_end
        if (at_end & is_uniform).any():
            self._warn(name, "ends in frames whose tokens are all equally likely. They are skipped, as padding.")
        if inside.any():
            self._warn(name, "has padding between its frames, which is skipped. Check that it is one sequence.")
        return at_start | at_end | inside

    def _as_logs(self, name: str, array: Floats) -> Floats:
        if not (array.size and array.min() >= 0 and 0 < array.max() <= 1.001):
            return array
        sum_to_one = np.allclose(array.sum(axis=-1), 1, atol=0.02)
        fate = "Their logs are used" if sum_to_one else "They do not sum to 1, so they are still read as logs"
        self._warn(name, f"looks like probabilities and not logs. {fate}. Give natural logs or logits.")
        with np.errstate(divide="ignore"):
            return np.log(array) if sum_to_one else array

    def _warn(self, name: str, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(f"{name} {message}")
