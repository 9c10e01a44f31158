"""Cuts a block of lines into fields and converts whole columns of them, without a Python object for each.

Eight bytes of a field are read as one little-endian integer, so that each NumPy operation handles them all.
"""

from __future__ import annotations

import threading
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Flags, Floats, Ints, offsets, where
from jfail._files.io.source import LARGEST_SCORE, Source

_WIDTH = 16  # Longer fields take the slow way.
_LOW_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)
_EACH_BYTE = 0x0101010101010101
_POWERS_OF_TEN = 10 ** np.arange(_WIDTH + 1)
_EXACT_DIGITS = 15  # A float64 holds so many, so one division by a power of ten rounds them correctly.
_MIX = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F], np.uint64)


class Fields(NamedTuple):
    """Pieces of some UTF-8 text, which has spare bytes at its end. `lines` has the number of each one's line."""

    data: bytes
    starts: Ints
    lengths: Ints
    lines: Ints

    def take(self, index: Ints | Flags | slice) -> Fields:
        return Fields(self.data, self.starts[index], self.lengths[index], self.lines[index])

    def texts(self) -> list[str]:
        pieces = map(slice, self.starts.tolist(), (self.starts + self.lengths).tolist())
        return [self.data[piece].decode(errors="surrogatepass") for piece in pieces]

    def partition(self, separator: str) -> tuple[Fields, Fields]:
        """Returns what comes before and after each field's first separator. Without one, the latter's length is -1."""
        found = np.append(np.flatnonzero(np.frombuffer(self.data, np.uint8) == ord(separator)), [len(self.data)])
        before = np.minimum(found[np.searchsorted(found, self.starts)] - self.starts, self.lengths)
        after = self._replace(starts=self.starts + before + 1, lengths=self.lengths - before - 1)
        return self._replace(lengths=before), after

    def packed(self) -> tuple[Ints, Ints]:
        """Returns each field's first and second 8 bytes, padded with zeros."""
        low = self._eight_bytes(self.starts) & _LOW_BYTES.take(self.lengths, mode="clip")
        high, longer = np.zeros_like(low), np.flatnonzero(self.lengths > 8)
        high[longer] = self._eight_bytes(self.starts[longer] + 8) & _LOW_BYTES.take(
            self.lengths[longer] - 8, mode="clip"
        )
        return low, high

    def integers(self) -> Ints:
        """Parses the fields as whole numbers. One that needs a closer look is -1."""
        values, is_valid = self._digits(self.starts, self.lengths)
        return np.where(is_valid & (self.lengths > 0), values, -1)

    def floats(self) -> Floats:
        """Parses the fields as numbers. One that needs a closer look is NaN."""
        is_negative = np.frombuffer(self.data, np.uint8)[self.starts] == ord("-")
        starts, lengths = self.starts + is_negative, self.lengths - is_negative
        before_point = np.minimum(_first_byte(self._eight_bytes(starts), ord(".")), lengths)
        after_point = np.maximum(lengths - before_point - 1, 0)
        whole, is_whole = self._digits(starts, before_point)
        fraction, is_fraction = self._digits(starts + before_point + 1, after_point)
        scale = _POWERS_OF_TEN.take(after_point, mode="clip")
        values = (whole * scale + fraction) / np.where(is_negative, -scale, scale)
        is_short = (before_point > 0) & (before_point < 8) & (before_point + after_point <= _EXACT_DIGITS)
        others = np.flatnonzero(~(is_whole & is_fraction & is_short))
        values[others] = [*map(_float_or_nan, self.take(others).texts())]
        return values

    def _eight_bytes(self, starts: Ints) -> Ints:
        return np.ndarray(len(self.data) - 7, "<u8", self.data, strides=(1,))[starts]

    def _digits(self, starts: Ints, counts: Ints) -> tuple[Ints, Flags]:
        """Returns the values of runs of bytes, and whether each is at most `_WIDTH` digits."""
        values, is_valid = _decimal(self._eight_bytes(starts), np.minimum(counts, 8))
        if len(longer := np.flatnonzero(counts > 8)):
            more = np.minimum(counts[longer] - 8, 8)
            rest, is_rest_valid = _decimal(self._eight_bytes(starts[longer] + 8), more)
            values[longer] = values[longer] * _POWERS_OF_TEN[more] + rest
            is_valid[longer] &= is_rest_valid & (counts[longer] <= _WIDTH)
        return values, is_valid


class Rows(NamedTuple):
    """The fields of a block of lines. For each line that has any, `first` is the first and `counts` their number."""

    fields: Fields
    first: Ints
    counts: Ints

    @classmethod
    def of(cls, block: str, first_line: int = 1) -> Rows:
        """Splits on ASCII space and tab, as `split_fields` does."""
        data = b"".join([b"\n", block.encode(errors="surrogatepass"), b"\n", b"?" * _WIDTH])
        codes = np.frombuffer(data, np.uint8)
        gaps = np.flatnonzero(codes <= ord(" "))
        kinds = codes[gaps]
        if not (is_gap := (kinds == ord(" ")) | (kinds == ord("\t")) | (kinds == ord("\n"))).all():
            gaps, kinds = gaps[is_gap], kinds[is_gap]
        lengths = np.diff(gaps) - 1
        is_field = lengths > 0
        bounds = offsets(is_field)[np.flatnonzero(kinds == ord("\n"))].astype(np.intp)
        counts = np.diff(bounds)
        lines = np.repeat(np.arange(first_line, first_line + len(counts)), counts)
        fields = Fields(data, gaps[:-1][is_field] + 1, lengths[is_field], lines)
        return cls(fields, bounds[:-1][counts > 0], counts[counts > 0])

    def take(self, index: Ints | Flags) -> Rows:
        return Rows(self.fields, self.first[index], self.counts[index])

    def column(self, position: int | Ints) -> Fields:
        """Returns each row's field at a position, which it must have."""
        return self.fields.take(self.first + position)


def indices(source: Source, fields: Fields, what: str) -> Ints:
    """Does `Source.index` for each field."""
    values = fields.integers()
    unusual = fields.take(at := where(values < 0))
    values[at] = [source.index(text, what, line) for text, line in zip(unusual.texts(), unusual.lines.tolist())]
    return values


def log_weights(source: Source, fields: Fields, what: str, sign: int = 1) -> Floats:
    """Does `Source.log_weight` for each field."""
    values = sign * fields.floats()
    unusual = fields.take(at := where(~(np.abs(values) < LARGEST_SCORE)))
    values[at] = [source.log_weight(x, what, line, sign) for x, line in zip(unusual.texts(), unusual.lines.tolist())]
    return values


class Vocabulary:
    """Numbers words as they come. Threads may share one, though the numbers of new words then depend on their pace.

    A hash table without probing holds most of the short words, and the dict has them all.
    """

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}
        self._table, self._lock = _Table.of(64), threading.Lock()

    def column(self, fields: Fields) -> Ints:
        (low, high), table = fields.packed(), self._table
        result = table.numbers[table.slots(low, high)]
        is_found = (table.low[result] == low) & (table.high[result] == high) & (fields.lengths <= _WIDTH)
        if len(missed := np.flatnonzero(~is_found | (result < 0))):
            texts, numbers = fields.take(missed).texts(), self.numbers
            with self._lock:
                result[missed] = [numbers.setdefault(word, len(numbers)) for word in texts]
                short = missed[fields.lengths[missed] <= _WIDTH]
                self._table = self._table.with_words(result[short], low[short], high[short], len(numbers))
        return result


class _Table(NamedTuple):
    """`numbers` has a word or -1 for each slot. `low` and `high` have each word's bytes."""

    numbers: Ints
    low: Ints
    high: Ints

    @classmethod
    def of(cls, capacity: int) -> _Table:
        return cls(np.full(16 * capacity, -1, np.int32), *np.zeros((2, capacity), np.uint64))

    def slots(self, low: Ints, high: Ints) -> Ints:
        return (((low ^ (high * _MIX[1]) ^ (low >> 31)) * _MIX[0]) >> (65 - len(self.numbers).bit_length())).view(
            np.int64
        )

    def with_words(self, numbers: Ints, low: Ints, high: Ints, num_words: int) -> _Table:
        """Puts the words into the slots that are free, so the early ones stay, which tend to be the frequent ones."""
        if num_words > len(self.low):
            held, larger = np.sort(self.numbers[self.numbers >= 0]), _Table.of(1 << num_words.bit_length())
            larger = larger.with_words(held, self.low[held], self.high[held], num_words)
            return larger.with_words(numbers, low, high, num_words)
        self.low[numbers], self.high[numbers] = low, high
        slots = self.slots(low, high)
        free = np.flatnonzero(self.numbers[slots] < 0)[::-1]
        self.numbers[slots[free]] = numbers[free]
        return self


def _first_byte(words: Ints, byte: int) -> Ints:
    """Finds the first of each word's 8 bytes that has this value, or returns 8."""
    others = words ^ (byte * _EACH_BYTE)
    flags = (others - _EACH_BYTE) & ~others & (0x80 * _EACH_BYTE)
    return (np.bitwise_count((flags - 1) & ~flags) >> 3).astype(np.intp)


def _decimal(words: Ints, counts: Ints) -> tuple[Ints, Flags]:
    """Returns the number that each word's first bytes spell, and whether those are digits.

    Each multiplication joins neighbours: digits into pairs, those into fours, and those into the whole.
    """
    digits = (words ^ (ord("0") * _EACH_BYTE)) << (64 - 8 * counts).view(np.uint64)
    is_valid = ((digits + 0x76 * _EACH_BYTE) | digits) & (0x80 * _EACH_BYTE) == 0
    pairs = (digits * (10 << 8 | 1) >> 8) & 0x00FF00FF00FF00FF
    fours = (pairs * (100 << 16 | 1) >> 16) & 0x0000FFFF0000FFFF
    return (fours * (10_000 << 32 | 1) >> 32).view(np.int64), is_valid


def _float_or_nan(text: str) -> float:
    try:
        return float(text) if text.isascii() and text.isprintable() and "_" not in text else np.nan
    except ValueError:
        return np.nan
