"""The steps of training, on a stream of sentences that is cut into rows of one length.

So one compilation serves, and nothing is padded. A cut costs only the n-grams across it. The device gives the gradient
of the emissions and of the n-grams, and the host updates just those weights of features that a batch touches.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.arrays import Floats, Ints, ranges, where
from jfail._base.errors import JfailError, warn
from jfail._base.workers import Workers
from jfail.chain._sub_batches import SUB_BATCH_SIZE
from jfail.crf import Contexts, VariableOrderCRF
from jfail.tagger._adagrad import Adagrad
from jfail.tagger._features import Corpus
from jfail.tagger._labels import Tag, as_bans
from jfail.tagger._model import Model
from jfail.tagger._ngrams import choose_contexts, in_stream
from jfail.tagger._settings import Settings
from jfail.tagger._table import Lookup, Table

_LANES, _ROW = 32, 32
_LEAST_STEPS = 8  # In an epoch, unless a batch is down to one row.
# A feature gets a weight for every tag if the whole table is small, or else if it is frequent and there is room.
_SMALL_TABLE, _LARGEST_TABLE, _FREQUENT = 1 << 22, 1 << 26, 5
_WEIGHTS_A_TASK = 1 << 17  # One worker updates so many at a time.
_HALF_HIDDEN = 100  # A feature that occurs so often is hidden half as much as one that occurs once.


class _Batch(NamedTuple):
    """The places of the stream that are tokens, their features, each place's tag, and what is ruled out if unsure."""

    present: Ints
    lookup: Lookup
    gold: Ints
    bans: Floats | None


class _Rows(NamedTuple):
    """[rows, places, tags] emissions, and a `_Batch`'s gold tags and bans in the same rows."""

    emissions: Floats
    gold: Ints
    bans: Floats | None


class _Slopes(NamedTuple):
    """Each row's loss, and the gradients of their sum."""

    losses: Floats
    ngrams: Floats
    emissions: Floats


class Learner:
    """The state of training, on a corpus whose features are numbered from the most frequent."""

    def __init__(self, corpus: Corpus, choices: Any, tags: list[Tag], settings: Settings) -> None:
        self.tags, self._choices, self._bounds = tags, choices, corpus.bounds
        is_known, matrix = np.diff(choices.indptr) == 1, corpus.matrix
        self._gold = np.where(is_known, np.append(choices.indices, 0)[choices.indptr[:-1]], -1).astype(np.int32)
        self._contexts = choose_contexts(self._gold, corpus.bounds, tags, settings)
        self._stream, self._is_partial = in_stream(self._contexts), not is_known.all()
        self._rng, self._steps, self._warned = np.random.default_rng(settings.random_state), 0, False

        # A step moves a weight by about the same amount whatever its feature's values, so large ones are scaled down.
        counts, scales = np.bincount(matrix.indices, minlength=matrix.shape[1]), np.ones(matrix.shape[1], np.float32)
        np.maximum.at(scales, matrix.indices, np.abs(matrix.data))
        matrix.data /= scales[matrix.indices]
        half = np.clip(len(self._gold) / 128, 1, _HALF_HIDDEN)  # In a small corpus, a few occurrences are many.
        self._matrix, self._dropout = matrix, settings.dropout * half / (half - 1 + counts.clip(1))
        first = len(counts) if len(counts) * len(tags) <= _SMALL_TABLE else int((counts >= _FREQUENT).sum())
        first = min(first, _LARGEST_TABLE // len(tags))
        seen = (abs(matrix[:, first:]).T.tocsr() @ choices.astype(np.float32)).tocsr()
        seen.sort_indices()
        owner, uses = (
            first + np.repeat(np.arange(len(counts) - first), np.diff(seen.indptr)),
            counts * (1 - self._dropout),
        )
        self._dense = Adagrad((first, len(tags)), uses[:first], scales[:first], settings)
        self._sparse = Adagrad(owner.shape, uses[owner], scales[owner], settings)
        pairs = seen.indptr.astype(np.int32), seen.indices.astype(np.int32)
        self._table = Table(self._dense.weights, *pairs, self._sparse.weights)

        rows = -(-(len(self._gold) + int(np.count_nonzero(corpus.lengths)) + 1) // _ROW)
        self._lanes = min(1 << max((rows // _LEAST_STEPS).bit_length() - 1, 0), _LANES)
        self.steps_an_epoch, size = -(-rows // self._lanes), len(self._contexts)
        self._ngrams = Adagrad((size,), np.full(size, self.steps_an_epoch), np.ones(size), settings)

    def model(self, names: dict[str, int]) -> Model:
        dense, sparse, ngrams = (x.averaged(self._steps) for x in (self._dense, self._sparse, self._ngrams))
        return Model(self.tags, names, self._table._replace(dense=dense, sparse=sparse), self._contexts, ngrams)

    def epoch(self, workers: Workers) -> Iterator[float]:
        """Yields each step's loss for a token."""
        lengths = np.diff(self._bounds)
        order = self._rng.permutation(where(lengths > 0))
        owner, tokens = ranges(self._bounds[order], lengths[order])
        stream = np.full(self.steps_an_epoch * self._lanes * _ROW, -1, np.int32)  # -1 stands between sentences.
        stream[np.arange(len(tokens)) + owner + 1] = tokens
        batches = map(self._batch, self._rng.permutation(stream.reshape(-1, _ROW)).reshape(self.steps_an_epoch, -1))
        batch = next(batches, None)
        while batch:
            weights = self._dense.weights[batch.lookup.rows], self._sparse.weights[batch.lookup.pairs]
            parts = [workers.submit(self._slopes_of, part) for part in self._parts(batch, weights)]
            following = next(batches, None)  # While the device works.
            yield self._finish(batch, weights, [part.result() for part in parts], workers)
            batch = following

    def _batch(self, stream: Ints) -> _Batch:
        present, count = where(stream >= 0), len(self.tags)
        tokens, matrix = stream[present], self._matrix[stream[present]]
        # Hiding rare features now and then prepares the tagger for words that it has not seen.
        matrix.data *= self._rng.random(matrix.nnz, np.float32) >= self._dropout[matrix.indices]
        matrix.eliminate_zeros()
        gold, bans = np.full(len(stream), count, np.int32), None
        gold[present] = self._gold[tokens]
        if self._is_partial:
            bans = np.zeros((len(stream), count + 1), np.float32)
            bans[present, :count] = as_bans(self._choices[tokens])
        return _Batch(present, Lookup(self._table, matrix), gold, bans)

    def _parts(self, batch: _Batch, weights: tuple[Floats, Floats]) -> list[_Rows]:
        """The batch's rows, from the weights that it touches, in parts that can run side by side."""
        emissions = np.full((len(batch.gold), len(self.tags) + 1), -np.inf, np.float32)
        emissions[batch.present, :-1], emissions[batch.gold == len(self.tags), -1] = batch.lookup.scores(*weights), 0
        count, rows = max(self._lanes // SUB_BATCH_SIZE, 1), _Rows(emissions, batch.gold, batch.bans)
        rows = jax.tree.map(lambda x: x.reshape(count, -1, _ROW, *x.shape[1:]), rows)
        return [jax.tree.map(operator.itemgetter(part), rows) for part in range(count)]

    def _slopes_of(self, rows: _Rows) -> _Slopes:
        return jax.device_get(_slopes(self._stream, self._ngrams.weights, rows))

    def _finish(self, batch: _Batch, weights: tuple[Floats, Floats], parts: list[_Slopes], workers: Workers) -> float:
        """Updates the weights, and returns the loss for a token."""
        self._check(losses := np.concatenate([part.losses for part in parts]))
        lookup, by_ngram = batch.lookup, np.sum([part.ngrams for part in parts], axis=0)
        by_score = np.concatenate([part.emissions for part in parts]).reshape(len(batch.gold), -1)
        slopes, uses = lookup.gradients(by_score[batch.present, :-1]), lookup.uses()

        def update_dense(first: int) -> None:
            own = slice(first, first + rows_a_task)
            self._dense.update(lookup.rows[own], weights[0][own], slopes[0][own], uses[0][own], self._steps)

        rows_a_task = max(_WEIGHTS_A_TASK // len(self.tags), 1)
        firsts = range(0, len(lookup.rows), rows_a_task)
        list(workers.map(update_dense, firsts) if len(firsts) > 1 else map(update_dense, firsts))
        self._sparse.update(lookup.pairs, weights[1], slopes[1], uses[1], self._steps)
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
def _slopes(contexts: Contexts, ngrams: jax.Array, rows: _Rows) -> _Slopes:
    """With `bans`, every tagging that avoids them is right."""
    emissions, gold, bans = rows

    def loss(ngrams: jax.Array, emissions: jax.Array) -> tuple[jax.Array, jax.Array]:
        if bans is None:
            losses = -VariableOrderCRF(contexts, ngrams, emissions).log_prob(gold)
        else:
            every, right = VariableOrderCRF(contexts, ngrams, jnp.stack([emissions, emissions + bans])).log_partition()
            losses = jnp.where(right == -jnp.inf, jnp.inf, every - right)
        return losses.sum(), losses

    gradient, losses = jax.grad(loss, (0, 1), has_aux=True)(ngrams, emissions)
    return _Slopes(losses, *gradient)
