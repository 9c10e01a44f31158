"""Writes n-grams as the lines of an ARPA file, many at once and without a Python object for each."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from jfail._base.arrays import Floats, Ints, arange, offsets, where
from jfail._base.workers import Workers
from jfail.ngrams import ScoredNgrams

_LINES_A_WRITE = 1 << 15
# A number is laid out as 4 bytes of sign and whole part, a point, 9 digits and 2 spare bytes. Cells have 4 bytes.
_POINT, _WIDTH = 4, 16
_WHOLES = [f"{sign}{number}" for sign in ("", "-") for number in range(1000)]
_WHOLE_CELLS = np.array([text.rjust(4) for text in _WHOLES], "S4").view(np.uint32)
_WHOLE_LENGTHS = np.array([*map(len, _WHOLES)], np.int32)
_DIGIT_CELLS = np.array([f"{number:03}" for number in range(1000)], "S4").view(np.uint32)
_DIGITS_BEFORE_ZEROS = np.array([len(f"{number:03}".rstrip("0")) or -9 for number in range(1000)], np.int32)


class _Pieces(NamedTuple):
    """Byte strings that lie in one array."""

    data: Ints
    starts: Ints
    lengths: Ints

    @classmethod
    def of(cls, texts: Sequence[bytes]) -> _Pieces:
        lengths = np.array([*map(len, texts)], np.intp)
        return cls(np.frombuffer(b"".join(texts), np.uint8), np.cumsum(lengths) - lengths, lengths)

    def copy_to(self, text: Ints, places: Ints) -> None:
        """Copies all the pieces of one length at once, as items of that size."""
        counts = np.bincount(self.lengths)
        order = np.argsort(self.lengths.astype(np.min_scalar_type(len(counts))), kind="stable")
        places, starts, bounds = places.take(order), self.starts.take(order), offsets(counts)
        for length in where(counts > 0).tolist():
            to, source = (np.ndarray(len(x) + 1 - length, f"V{length}", x, strides=(1,)) for x in (text, self.data))
            same = slice(bounds[length], bounds[length + 1])
            to[places[same]] = source[starts[same]]


def write_ngrams(stream: IO[Any], ngrams: ScoredNgrams, on_lines: Callable[[int], object] = id) -> None:
    """Writes those that have a score. `on_lines` is told how many each write had."""
    trie = ngrams.trie
    orders = [level.start + where(~np.isnan(ngrams.scores[level])) for level in trie.levels()]
    orders += [arange(0)] * (len(orders) == 1)  # KenLM needs two orders or more.
    counts = "".join(f"ngram {order}={len(nodes)}\n" for order, nodes in enumerate(orders, 1))
    stream.write(f"\\data\\\n{counts}".encode())
    lines = _Lines(ngrams)
    with Workers() as workers:
        for order, nodes in enumerate(orders, 1):
            stream.write(f"\n\\{order}-grams:\n".encode())
            parts = [nodes[first : first + _LINES_A_WRITE] for first in range(0, len(nodes), _LINES_A_WRITE)]
            each = workers.map if len(parts) > 1 else map
            for part, text in zip(parts, each(functools.partial(lines.of, order=order), parts)):
                stream.write(text)
                on_lines(len(part))
    stream.write(b"\n\\end\\\n")


class _Lines:
    """Joins each line's pieces: a score, the words, and a backoff weight if the n-gram is a history."""

    def __init__(self, ngrams: ScoredNgrams) -> None:
        self._ngrams, self._is_history = ngrams, ngrams.trie.has_children() | (ngrams.backoffs != 0)
        self._words = _Pieces.of([f"{word} ".encode(errors="surrogatepass") for word in ngrams.words])

    def of(self, nodes: Ints, order: int) -> bytes:
        trie, has_backoff = self._ngrams.trie, self._is_history[nodes]
        backoffs = _decimals(self._ngrams.backoffs.take(nodes[has_backoff]), b"\n")
        columns = [_decimals(self._ngrams.scores.take(nodes), b"\t")]
        for _ in range(order):
            words, nodes = trie.symbol.take(nodes), trie.parent.take(nodes)
            columns.insert(
                -1, _Pieces(self._words.data, self._words.starts.take(words), self._words.lengths.take(words))
            )

        tails = np.zeros(len(nodes), np.intp)
        tails[has_backoff] = backoffs.lengths
        ends = np.cumsum(sum((column.lengths for column in columns), tails))
        text, starts = np.empty(ends[-1], np.uint8), ends - tails
        backoffs.copy_to(text, starts[has_backoff])
        for column in columns:  # From the last word back to the score.
            column.copy_to(text, starts := starts - column.lengths)
        text[ends - tails - 1] = np.where(has_backoff, ord("\t"), ord("\n"))
        return text.tobytes()


def _decimals(values: Floats, ending: bytes) -> _Pieces:
    """Writes each number with the fewest digits, and then `ending`. Python writes those that need over 9 decimals.

    The others get a row such as `  -1.250000000??`. The ending is then written just after the digits that count, and
    the piece is what lies between the spaces and that: `  -1.25E000000??`.
    """
    sizes = np.abs(values)
    billionths = np.rint(np.fmin(sizes, 999) * 1e9).astype(np.int64)
    whole = billionths // 10**9
    rest, signed = billionths - whole * 10**9, whole + 1000 * (values < 0)

    data, num_decimals = np.empty(_WIDTH * (len(values) + 1), np.uint8), np.zeros(len(values), np.int32)

    def write(offset: int, cells: Ints) -> None:
        np.ndarray(len(values), np.uint32, data, offset, (_WIDTH,))[:] = cells

    write(0, _WHOLE_CELLS.take(signed))
    data[_POINT::_WIDTH] = ord(".")
    for before, power in ((0, 10**6), (3, 10**3), (6, 1)):
        group = rest // power
        rest -= group * power
        write(_POINT + 1 + before, _DIGIT_CELLS.take(group))
        np.maximum(num_decimals, before + _DIGITS_BEFORE_ZEROS.take(group), out=num_decimals)

    points = _WIDTH * np.arange(len(values)) + _POINT
    starts, ends = points - _WHOLE_LENGTHS.take(signed), points + num_decimals + (num_decimals > 0)
    data[ends] = ord(ending)
    lengths = ends + 1 - starts

    long = where(billionths / 1e9 != sizes)
    others = _Pieces.of([b"%.15g%b" % (value, ending) for value in values[long].tolist()])
    starts[long], lengths[long] = len(data) + others.starts, others.lengths
    return _Pieces(np.append(data, others.data), starts, lengths)
