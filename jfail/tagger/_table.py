"""The weights of features with tags, in memory that does not grow as their product."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jfail._base.arrays import Floats, Ints, arange, distinct, offsets, ranges


class Table(NamedTuple):
    """The first features have a weight for every tag, and the others only for some.

    Attributes:
        dense: [first features, tags].
        bounds: [other features + 1] where each one's pairs start.
        tags: [pairs].
        sparse: [pairs] weights.
    """

    dense: Floats
    bounds: Ints
    tags: Ints
    sparse: Floats

    def scores(self, matrix: Any) -> Floats:
        """[tokens, tags], from a [tokens, features] CSR matrix."""
        if len(self.dense) == matrix.shape[1]:
            return np.asarray(matrix @ self.dense, np.float32)
        lookup = Lookup(self, matrix)
        return lookup.scores(self.dense[lookup.rows], self.sparse[lookup.pairs])


class Lookup:
    """Where a [tokens, features] CSR matrix meets a table. Both directions are linear maps of the weights it touches.

    Attributes:
        rows: the rows of `dense` that it touches.
        pairs: the entries of `sparse` that it touches.
    """

    def __init__(self, table: Table, matrix: Any) -> None:
        (first, self._num_tags), columns = table.dense.shape, matrix.indices
        is_dense, tokens = columns < first, np.repeat(arange(matrix.shape[0]), np.diff(matrix.indptr))
        self.rows, local = _numbered(columns[is_dense])
        shape, bounds = (matrix.shape[0], len(self.rows)), offsets(is_dense)[matrix.indptr]
        self._frequent = type(matrix)((matrix.data[is_dense], local, bounds), shape)
        tokens, rare, values = tokens[~is_dense], columns[~is_dense] - first, matrix.data[~is_dense]
        owner, places = ranges(table.bounds[rare], table.bounds[rare + 1] - table.bounds[rare])
        self.pairs, self._local = _numbered(places)
        self._cells, self._values = tokens[owner].astype(np.int64) * self._num_tags + table.tags[places], values[owner]

    def scores(self, dense: Floats, sparse: Floats) -> Floats:
        """[tokens, tags], from the weights at `rows` and at `pairs`."""
        scores = np.asarray(self._frequent @ dense, np.float32)
        np.add.at(scores.reshape(-1), self._cells, self._values * sparse[self._local])
        return scores

    def gradients(self, slopes: Floats) -> tuple[Floats, Floats]:
        """Those of the weights at `rows` and at `pairs`, from that of the scores."""
        sparse = np.bincount(self._local, self._values * slopes.reshape(-1)[self._cells], len(self.pairs))
        return self._frequent.T @ slopes, sparse.astype(np.float32)

    def uses(self) -> tuple[Ints, Ints]:
        """How many tokens touch each of `rows` and of `pairs`."""
        return np.bincount(self._frequent.indices, minlength=len(self.rows)), np.bincount(
            self._local, minlength=len(self.pairs)
        )


def _numbered(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct keys, and each key's place among them."""
    first, rank = distinct(keys)
    return keys[first], rank
