"""The steps of training, on a stream of sentences that is cut into rows of one length.

So one compilation serves, and nothing is padded. A cut costs only the n-grams across it. The device gives the gradient
of the emissions and of the n-grams, and the host updates just those weights of features that a batch touches.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array

from jfail._base.arrays import Floats, Ints, ranges, where
from jfail._base.errors import JfailError, warn
from jfail._base.workers import Workers
from jfail.chain import partition
from jfail.crf import Contexts, VariableOrderCRF
from jfail.tagger._adagrad import Adagrad
from jfail.tagger._features import Corpus
from jfail.tagger._labels import Tag, as_bans
from jfail.tagger._model import Model
from jfail.tagger._ngrams import choose_contexts, in_stream
from jfail.tagger._settings import Settings
from jfail.tagger._table import Lookup, Table, Touched

_MOST_ROWS, _ROW_LENGTH = 32, 32  # Of a batch.
_LEAST_STEPS = 8  # In an epoch, unless a batch is down to one row.
# A feature gets a weight for every tag if the whole table is small, or else if it is frequent and still fits.
_SMALL_TABLE, _LARGEST_TABLE, _FREQUENT = 1 << 22, 1 << 26, 5
_WEIGHTS_PER_TASK = 1 << 17  # One worker updates so many at a time.
_HALF_HIDDEN = 100  # A feature that occurs so often is hidden half as much as one that occurs once.


class _Batch(NamedTuple):
    """One step's part of the stream.

    Attributes:
        present: the positions that are tokens. The others stand between sentences.
        lookup: the tokens' features.
        gold: [positions] tags.
        bans: [positions, tags + 1] -inf for the tags that are wrong, if some token has no single right one; else None.
    """

    present: Ints
    lookup: Lookup
    gold: Ints
    bans: Floats | None


class _Rows(NamedTuple):
    """[rows, positions, tags] emissions, and a `_Batch`'s gold tags and bans in the same rows."""

    emissions: Floats
    gold: Ints
    bans: Floats | None


class _Gradients(NamedTuple):
    """Each row's loss, and the gradients of their sum."""

    losses: Floats
    ngrams: Floats
    emissions: Floats


class Learner:
    """The state of training, on a corpus whose features are numbered from the most frequent."""

    def __init__(self, corpus: Corpus, choices: csr_array, tags: list[Tag], settings: Settings) -> None:
        self.tags, self._choices, self._bounds = tags, choices, corpus.bounds
        has_one_tag = np.diff(choices.indptr) == 1
        self._gold = np.where(has_one_tag, np.append(choices.indices, [0])[choices.indptr[:-1]], -1).astype(np.int32)
        self._is_partial = not has_one_tag.all()
        self._contexts = choose_contexts(self._gold, corpus.bounds, tags, settings)
        self._stream_contexts = in_stream(self._contexts)
        self._rng = np.random.default_rng(settings.random_state)
        self._steps, self._warned = 0, False
        self._set_up_features(corpus.matrix, settings)

        stream_length = len(self._gold) + int(np.count_nonzero(corpus.lengths)) + 1
        num_rows = -(-stream_length // _ROW_LENGTH)
        self._batch_size = min(1 << max((num_rows // _LEAST_STEPS).bit_length() - 1, 0), _MOST_ROWS)
        self.steps_per_epoch = -(-num_rows // self._batch_size)
        size = len(self._contexts)
        self._ngrams = Adagrad((size,), np.full(size, self.steps_per_epoch), np.ones(size), settings)

    def _set_up_features(self, matrix: csr_array, settings: Settings) -> None:
        """Scales the [tokens, features] matrix in place, and chooses which (feature, tag) pairs get a weight."""
        num_features, num_tags = matrix.shape[1], len(self.tags)
        counts = np.bincount(matrix.indices, minlength=num_features)
        # A step moves a weight by about the same amount whatever its feature's values, so large ones are scaled down.
        scales = np.ones(num_features, np.float32)
        np.maximum.at(scales, matrix.indices, np.abs(matrix.data))
        matrix.data /= scales[matrix.indices]
        self._matrix = matrix

        half = np.clip(len(self._gold) / 128, 1, _HALF_HIDDEN)  # In a small corpus, a few occurrences are many.
        self._dropout = settings.dropout * half / (half - 1 + counts.clip(1))
        uses = counts * (1 - self._dropout)

        num_dense = num_features if num_features * num_tags <= _SMALL_TABLE else int((counts >= _FREQUENT).sum())
        num_dense = min(num_dense, _LARGEST_TABLE // num_tags)
        pairs = (abs(matrix[:, num_dense:]).T.tocsr() @ self._choices.astype(np.float32)).tocsr()  # Those that occur.
        pairs.sort_indices()
        feature_of_pair = num_dense + np.repeat(np.arange(num_features - num_dense), np.diff(pairs.indptr))
        self._dense = Adagrad((num_dense, num_tags), uses[:num_dense], scales[:num_dense], settings)
        self._sparse = Adagrad(feature_of_pair.shape, uses[feature_of_pair], scales[feature_of_pair], settings)
        bounds, tags = pairs.indptr.astype(np.int32), pairs.indices.astype(np.int32)
        self._table = Table(self._dense.weights, bounds, tags, self._sparse.weights)

    def model(self, names: dict[str, int]) -> Model:
        """Makes the model of the averaged weights so far."""
        dense, sparse, ngrams = (x.averaged(self._steps) for x in (self._dense, self._sparse, self._ngrams))
        return Model(self.tags, names, self._table._replace(dense=dense, sparse=sparse), self._contexts, ngrams)

    def epoch(self, workers: Workers) -> Iterator[float]:
        """Trains on every sentence once, and yields each step's loss for a token."""
        batches = map(self._batch, self._shuffled_stream())
        batch = next(batches, None)
        while batch:
            weights = batch.lookup.weights(self._table)
            parts = [workers.submit(self._gradients_of, part) for part in self._parts(batch, weights)]
            following = next(batches, None)  # While the device works.
            yield self._update(batch, weights, [part.result() for part in parts], workers)
            batch = following

    def _shuffled_stream(self) -> Ints:
        """Returns [steps, positions] tokens, with -1 between sentences. It shuffles the sentences, then the rows."""
        lengths = np.diff(self._bounds)
        order = self._rng.permutation(where(lengths > 0))
        sentence, tokens = ranges(self._bounds[order], lengths[order])
        stream = np.full(self.steps_per_epoch * self._batch_size * _ROW_LENGTH, -1, np.int32)
        stream[np.arange(len(tokens)) + sentence + 1] = tokens
        return self._rng.permutation(stream.reshape(-1, _ROW_LENGTH)).reshape(self.steps_per_epoch, -1)

    def _batch(self, stream: Ints) -> _Batch:
        present, boundary_tag = where(stream >= 0), len(self.tags)
        tokens = stream[present]
        # Hiding rare features now and then prepares the tagger for words that it has not seen.
        matrix = self._matrix[tokens]
        matrix.data *= self._rng.random(matrix.nnz, np.float32) >= self._dropout[matrix.indices]
        matrix.eliminate_zeros()
        gold = np.full(len(stream), boundary_tag, np.int32)
        gold[present] = self._gold[tokens]
        bans = None
        if self._is_partial:
            bans = np.zeros((len(stream), boundary_tag + 1), np.float32)
            bans[present, :boundary_tag] = as_bans(self._choices[tokens])
        return _Batch(present, Lookup(self._table, matrix), gold, bans)

    def _parts(self, batch: _Batch, weights: Touched) -> list[_Rows]:
        """Computes the batch's emissions, and splits its rows into parts that can run side by side."""
        emissions = np.full((len(batch.gold), len(self.tags) + 1), -np.inf, np.float32)
        emissions[batch.present, :-1] = batch.lookup.scores(weights)
        emissions[batch.gold == len(self.tags), -1] = 0
        num_parts = max(self._batch_size // partition.BEST_BATCH_SIZE, 1)
        rows = _Rows(emissions, batch.gold, batch.bans)
        rows = jax.tree.map(lambda x: x.reshape(num_parts, -1, _ROW_LENGTH, *x.shape[1:]), rows)
        return [jax.tree.map(operator.itemgetter(part), rows) for part in range(num_parts)]

    def _gradients_of(self, rows: _Rows) -> _Gradients:
        return jax.device_get(_gradients(self._stream_contexts, self._ngrams.weights, rows))

    def _update(self, batch: _Batch, weights: Touched, parts: list[_Gradients], workers: Workers) -> float:
        """Updates the weights, and returns the loss for a token."""
        losses = np.concatenate([part.losses for part in parts])
        self._check(losses)
        by_ngram = np.sum([part.ngrams for part in parts], axis=0)
        by_emission = np.concatenate([part.emissions for part in parts]).reshape(len(batch.gold), -1)
        lookup = batch.lookup
        gradients, uses = lookup.gradients(by_emission[batch.present, :-1]), lookup.uses()
        rows_per_task = max(_WEIGHTS_PER_TASK // len(self.tags), 1)

        def update_dense(first: int) -> None:
            own = slice(first, first + rows_per_task)
            self._dense.update(lookup.rows[own], weights.dense[own], gradients.dense[own], uses.dense[own], self._steps)

        tasks = range(0, len(lookup.rows), rows_per_task)
        list(workers.map(update_dense, tasks) if len(tasks) > 1 else map(update_dense, tasks))
        self._sparse.update(lookup.pairs, weights.sparse, gradients.sparse, uses.sparse, self._steps)
        self._ngrams.update(np.arange(len(by_ngram)), self._ngrams.weights.copy(), by_ngram, 1, self._steps)
        self._steps += 1
        return float(losses[losses < np.inf].sum()) / max(len(batch.present), 1)

    def _check(self, losses: Floats) -> None:
        if np.isnan(losses).any():
            raise JfailError("Training has diverged. Lower `learning_rate`.")
        if np.isinf(losses).any() and not self._warned:
            self._warned = True
            warn("Some tokens' choices of tags leave no well-formed tagging, and are not learnt from. Check them.")


@jax.jit
def _gradients(contexts: Contexts, ngrams: jax.Array, rows: _Rows) -> _Gradients:
    """Differentiates the loss. With `bans`, every tagging that avoids them counts as right."""
    emissions, gold, bans = rows

    def loss(ngrams: jax.Array, emissions: jax.Array) -> tuple[jax.Array, jax.Array]:
        if bans is None:
            losses = -VariableOrderCRF(contexts, ngrams, emissions).log_prob(gold)
        else:
            every, right = VariableOrderCRF(contexts, ngrams, jnp.stack([emissions, emissions + bans])).log_partition()
            losses = jnp.where(right == -jnp.inf, jnp.inf, every - right)
        return losses.sum(), losses

    gradient, losses = jax.grad(loss, (0, 1), has_aux=True)(ngrams, emissions)
    return _Gradients(losses, *gradient)
