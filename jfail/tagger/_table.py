"""The weights of features with tags, in memory that does not grow as their product."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jfail._base.arrays import Floats, Ints, arange, distinct, offsets, ranges

if TYPE_CHECKING:
    from scipy.sparse import csr_array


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

    def scores(self, matrix: csr_array) -> Floats:
        """Returns the [tokens, tags] scores of a [tokens, features] matrix."""
        if len(self.dense) == matrix.shape[1]:
            return np.asarray(matrix @ self.dense, np.float32)
        lookup = Lookup(self, matrix)
        return lookup.scores(lookup.weights(self))


class Touched(NamedTuple):
    """A number for each weight that a `Lookup` touches: [rows, tags] and [pairs]."""

    dense: Floats
    sparse: Floats


class Lookup:
    """Where a [tokens, features] CSR matrix meets a table. Both directions are linear maps of the weights it touches.

    Attributes:
        rows: the rows of `dense` that it touches.
        pairs: the entries of `sparse` that it touches.
    """

    def __init__(self, table: Table, matrix: csr_array) -> None:
        num_dense, self._num_tags = table.dense.shape
        features, is_dense = matrix.indices, matrix.indices < num_dense
        self.rows, columns = _numbered(features[is_dense])
        shape = matrix.shape[0], len(self.rows)
        self._frequent = type(matrix)((matrix.data[is_dense], columns, offsets(is_dense)[matrix.indptr]), shape)

        # Each use of a rare feature adds to one cell of the scores for each of that feature's pairs.
        tokens = np.repeat(arange(matrix.shape[0]), np.diff(matrix.indptr))[~is_dense]
        rare, values = features[~is_dense] - num_dense, matrix.data[~is_dense]
        use, pairs = ranges(table.bounds[rare], table.bounds[rare + 1] - table.bounds[rare])
        self.pairs, self._pair_of_cell = _numbered(pairs)
        self._cells = tokens[use].astype(np.int64) * self._num_tags + table.tags[pairs]
        self._values = values[use]

    def weights(self, table: Table) -> Touched:
        return Touched(table.dense[self.rows], table.sparse[self.pairs])

    def scores(self, weights: Touched) -> Floats:
        """Returns [tokens, tags] scores."""
        scores = np.asarray(self._frequent @ weights.dense, np.float32)
        np.add.at(scores.reshape(-1), self._cells, self._values * weights.sparse[self._pair_of_cell])
        return scores

    def gradients(self, of_scores: Floats) -> Touched:
        """Turns the gradient of the scores into that of the weights."""
        sparse = np.bincount(self._pair_of_cell, self._values * of_scores.reshape(-1)[self._cells], len(self.pairs))
        return Touched(self._frequent.T @ of_scores, sparse.astype(np.float32))

    def uses(self) -> Touched:
        """Counts the tokens that touch each of `rows` and of `pairs`."""
        dense = np.bincount(self._frequent.indices, minlength=len(self.rows))
        return Touched(dense, np.bincount(self._pair_of_cell, minlength=len(self.pairs)))


def _numbered(keys: Ints) -> tuple[Ints, Ints]:
    """Returns the distinct keys, and each key's place among them."""
    first, rank = distinct(keys)
    return keys[first], rank
