"""Cuts a block of lines into fields and converts whole columns of them, without a Python object for each."""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import Flags, Floats, Ints, where

_WIDTH = 16  # Longer fields take the slow way.
_LOW_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)
_MIX = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F], np.uint64)


class Tokens:
    """The fields of a block of lines.

    Attributes:
        lines: for each line that has fields, its number within the block, from 0.
        first: that line's first field.
        counts: its number of fields.
    """

    def __init__(self, block: str) -> None:
        self._data = b"\n" + block.encode(errors="surrogatepass") + b"\n" * _WIDTH
        codes = np.frombuffer(self._data, np.uint8)
        newline = codes == 10
        blank = newline | (codes == 32) | (codes == 9)
        edges = np.flatnonzero(blank[1:] != blank[:-1]) + 1
        self._starts, self._lengths = edges[::2].copy(), edges[1::2] - edges[::2]
        self._words = np.ndarray(len(codes) - 7, "<u8", self._data, strides=(1,))
        bounds = np.searchsorted(self._starts, np.flatnonzero(newline))
        counts = np.diff(bounds)
        self.lines = np.flatnonzero(counts)
        self.first, self.counts = bounds[self.lines], counts[self.lines]

    def texts(self, fields: Ints) -> list[str]:
        starts = self._starts[fields]
        pieces = map(slice, starts.tolist(), (starts + self._lengths[fields]).tolist())
        return [self._data[piece].decode(errors="surrogatepass") for piece in pieces]

    def packed(self, fields: Ints) -> tuple[Ints, Ints, Flags]:
        """Returns each field's first and second 8 bytes, padded with zeros, and whether it is longer than that."""
        starts, lengths = self._starts[fields], self._lengths[fields]
        low, high = self._words[starts] & _LOW_BYTES[np.minimum(lengths, 8)], np.zeros(len(fields), "<u8")
        longer = np.flatnonzero(lengths > 8)
        high[longer] = self._words[starts[longer] + 8] & _LOW_BYTES[np.minimum(lengths[longer] - 8, 8)]
        return low, high, lengths > _WIDTH

    def floats(self, fields: Ints) -> Floats:
        """Parses the fields as numbers. All are NaN if any needs a closer look."""
        low, high, long = self.packed(fields)
        pairs = np.stack([low, high], axis=1)
        try:
            values = (
                pairs.view(f"S{_WIDTH}")[:, 0].astype(np.float64)
                if not long.any()
                else np.array(self.texts(fields), float)
            )
        except ValueError:
            return np.full(len(fields), np.nan)
        return np.where((pairs.view(np.uint8) == ord("_")).any(), np.nan, values)


class Vocabulary:
    """Numbers words as they come. Short ones that were known at `freeze` are found by hashing whole columns."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}
        self.freeze()

    def freeze(self) -> None:
        tokens = Tokens("\n".join([*self.numbers, "?" * (_WIDTH + 1)]))
        self._low, self._high, long = tokens.packed(tokens.first)
        self._low[long] = 0  # No field is all zeros, so these never match.
        self._bits = (16 * len(long)).bit_length()
        self._table = np.full(1 << self._bits, -1, np.int32)
        self._table[self._slots(self._low, self._high)[::-1]] = np.arange(len(long))[::-1]

    def _slots(self, low: Ints, high: Ints) -> Ints:
        return (((low ^ (high * _MIX[1]) ^ (low >> np.uint64(31))) * _MIX[0]) >> np.uint64(64 - self._bits)).view(
            np.int64
        )

    def number(self, word: str) -> int:
        return self.numbers.setdefault(word, len(self.numbers))

    def column(self, tokens: Tokens, fields: Ints) -> Ints:
        low, high, long = tokens.packed(fields)
        result = self._table[self._slots(low, high)]
        missed = where(long | (self._low[result] != low) | (self._high[result] != high))
        result[missed] = [self.number(word) for word in tokens.texts(fields[missed])]
        return result
