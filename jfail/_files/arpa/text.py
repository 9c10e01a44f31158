"""Writes n-grams as the lines of an ARPA file, many at once and without a Python object for each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from jfail._base.arrays import Floats, Ints, arange, offsets, where
from jfail.ngrams import ScoredNgrams

_LINES_A_WRITE = 1 << 14
# A number is laid out as a sign, 3 digits, a point, 9 digits, and the character that follows it.
_POINT, _WIDTH = 4, 15
_THREE_DIGITS = np.array([list(f"{number:03}".encode()) for number in range(1000)], np.uint8)
_DIGITS_BEFORE_ZEROS = np.array([len(f"{number:03}".rstrip("0")) for number in range(1000)], np.int32)


class _Pieces(NamedTuple):
    """Byte strings that lie in one array."""

    data: Ints
    starts: Ints
    lengths: Ints

    @classmethod
    def of(cls, texts: Sequence[bytes]) -> _Pieces:
        lengths = np.array([*map(len, texts)], np.int32)
        return cls(np.frombuffer(b"".join(texts), np.uint8), offsets(lengths)[:-1], lengths)


def write_ngrams(stream: IO[Any], ngrams: ScoredNgrams, on_lines: Callable[[int], object] = id) -> None:
    """Writes those that have a score. `on_lines` is told how many each write had."""
    trie = ngrams.trie
    orders = [level.start + where(~np.isnan(ngrams.scores[level])) for level in trie.levels()]
    orders += [arange(0)] * (len(orders) == 1)  # KenLM needs two orders or more.
    counts = "".join(f"ngram {order}={len(nodes)}\n" for order, nodes in enumerate(orders, 1))
    stream.write(f"\\data\\\n{counts}".encode())
    lines = _Lines(ngrams)
    for order, nodes in enumerate(orders, 1):
        stream.write(f"\n\\{order}-grams:\n".encode())
        for first in range(0, len(nodes), _LINES_A_WRITE):
            stream.write(lines.of(part := nodes[first : first + _LINES_A_WRITE], order))
            on_lines(len(part))
    stream.write(b"\n\\end\\\n")


class _Lines:
    """Joins each line's pieces: a score, the words, and a backoff weight if the n-gram is a history."""

    def __init__(self, ngrams: ScoredNgrams) -> None:
        self._ngrams, self._is_history = ngrams, ngrams.trie.has_children() | (ngrams.backoffs != 0)
        self._words = _Pieces.of([f"{word} ".encode(errors="surrogatepass") for word in ngrams.words])
        self._pool = self._words.data  # The words stay at its start, and each call puts its numbers after them.

    def of(self, nodes: Ints, order: int) -> bytes:
        trie, has_backoff = self._ngrams.trie, self._is_history[nodes]
        scores = _decimals(self._ngrams.scores[nodes], b"\t")
        backoffs = _decimals(self._ngrams.backoffs[nodes[has_backoff]], b"\n")
        first_score, first_backoff = self._add_to_pool(scores.data, backoffs.data)

        starts, lengths = np.zeros((2, len(nodes), order + 2), np.int32)
        starts[:, 0], lengths[:, 0] = first_score + scores.starts, scores.lengths
        starts[has_backoff, -1], lengths[has_backoff, -1] = first_backoff + backoffs.starts, backoffs.lengths
        for position in range(order, 0, -1):
            words, nodes = trie.symbol[nodes], trie.parent[nodes]
            starts[:, position], lengths[:, position] = self._words.starts[words], self._words.lengths[words]

        bounds = offsets(lengths.ravel())
        text = self._pool.take(np.repeat(starts.ravel() - bounds[:-1], lengths.ravel()) + arange(bounds[-1]))
        after_last_word = bounds[order + 1 :: order + 2] - 1
        text[after_last_word] = np.where(has_backoff, ord("\t"), ord("\n"))
        return text.tobytes()

    def _add_to_pool(self, scores: Ints, backoffs: Ints) -> tuple[int, int]:
        first, numbers = len(self._words.data), np.append(scores, backoffs)
        if len(self._pool) < first + len(numbers) or self._pool is self._words.data:
            self._pool = np.append(self._words.data, np.zeros(2 * len(numbers), np.uint8))
        self._pool[first : first + len(numbers)] = numbers
        return first, first + len(scores)


def _decimals(values: Floats, ending: bytes) -> _Pieces:
    """Writes each number with the fewest digits, and then `ending`. Python writes those that need over 9 decimals.

    The others get a row such as `?001.250000000?`. For -1.25, the sign and the ending are then written just outside the
    digits that count, and the piece is what lies between: `?0-1.25E000000?`.
    """
    billionths = np.rint(np.where(np.abs(values) < 999, np.abs(values), 0) * 1e9).astype(np.int64)
    whole, fraction = (x.astype(np.int32) for x in np.divmod(billionths, 10**9))
    groups = fraction // 1_000_000, fraction // 1000 % 1000, fraction % 1000

    rows, num_decimals = np.empty((len(values), _WIDTH), np.uint8), np.zeros(len(values), np.int32)
    rows[:, 1:_POINT], rows[:, _POINT] = _THREE_DIGITS[whole], ord(".")
    for before, group in zip((0, 3, 6), groups):
        rows[:, _POINT + 1 + before : _POINT + 4 + before] = _THREE_DIGITS[group]
        num_decimals = np.where(group > 0, before + _DIGITS_BEFORE_ZEROS[group], num_decimals)

    points, data = _WIDTH * arange(len(values)) + _POINT, rows.ravel()
    starts = points - 1 - (whole >= 10) - (whole >= 100) - (values < 0)
    ends = points + num_decimals + (num_decimals > 0)
    data[starts[values < 0]], data[ends] = ord("-"), ord(ending)
    lengths = ends + 1 - starts

    long = where(billionths / 1e9 != np.abs(values))
    others = _Pieces.of([b"%.15g%b" % (value, ending) for value in values[long].tolist()])
    starts[long], lengths[long] = len(data) + others.starts, others.lengths
    return _Pieces(np.append(data, others.data), starts, lengths)
