"""A trained tagger, and what it says of sentences."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from scipy.sparse import csr_array

from jfail._base.arrays import Floats, Ints, ranges
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._base.workers import Workers
from jfail.crf import Contexts, VariableOrderCRF
from jfail.tagger import _dense as dense
from jfail.tagger._features import Corpus, encode
from jfail.tagger._labels import Tag, as_bans, choices_of
from jfail.tagger._metrics import are_span_tags
from jfail.tagger._table import Table

# Each length is a compilation. A batch has about as many tokens at any length.
_SHORTEST, _GROWTH, _BATCH_TOKENS = 64, 8, 2048
_SENTENCES_AT_ONCE = 1024  # On the host.

_Result = TypeVar("_Result")


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A trained tagger. `names` numbers the features as `table` does, and `ngrams` weighs `contexts`."""

    tags: list[Tag]
    names: dict[str, int]
    table: Table
    contexts: Contexts
    ngrams: Floats

    def encode(self, sentences: Iterable[object]) -> Corpus:
        return encode(sentences, self.names, growing=False)

    def best(self, corpus: Corpus, allowed: object = None) -> list[list[Tag]]:
        """Finds each sentence's best tags."""
        if not dense.suits(self.contexts, lengths := corpus.lengths):
            return [
                self._spelt(at, tags)
                for at, tags in enumerate(self._each(lambda x, _: _argmax(x), _cut, corpus, allowed))
            ]
        choices, bounds = self._choices(corpus, allowed), corpus.bounds.tolist()
        found = list[list[Tag]]()
        for first in range(0, len(lengths), _SENTENCES_AT_ONCE):
            end = min(first + _SENTENCES_AT_ONCE, len(lengths))
            tokens = slice(None) if end - first == len(lengths) else slice(bounds[first], bounds[end])
            tags = self._dense_chain.best(self._scores(corpus, choices, tokens), lengths[first:end])
            own = (tags[bounds[at] - bounds[first] : bounds[at + 1] - bounds[first]] for at in range(first, end))
            found += map(self._spelt, range(first, end), own)
        return found

    @functools.cached_property
    def _dense_chain(self) -> dense.DenseChain:
        return dense.DenseChain.of(self.contexts, self.ngrams)

    def marginals(self, corpus: Corpus, allowed: object = None) -> list[Floats]:
        """Returns each sentence's [tokens, tags] probabilities."""
        found = self._each(lambda x, _: _marginals(x), _cut, corpus, allowed)
        for at, marginals in enumerate(found):
            if len(marginals) and not marginals[0].sum() > 0:
                raise _impossible(at)
        return found

    def nbest(self, corpus: Corpus, count: int, allowed: object = None) -> list[list[tuple[list[Tag], float]]]:
        """Finds each sentence's likeliest taggings, with their probabilities."""
        check_limit("decoding", count * _BATCH_TOKENS * len(self.tags), "So many taggings take {} numbers")

        def listed(at: int, tags: Ints, log_probs: Floats) -> list[tuple[list[Tag], float]]:
            if not tags.shape[1]:
                return [([], 1.0)]
            ranks = [rank for rank, log_prob in enumerate(log_probs) if log_prob > -np.inf or rank == 0]
            return [(self._spelt(at, tags[rank]), min(float(np.exp(log_probs[rank])), 1.0)) for rank in ranks]

        def cut(found: tuple[Ints, Floats], length: int) -> tuple[Ints, Floats]:
            return found[0][:, :length], found[1]

        found = self._each(lambda dist, _: _top_k(dist, count), cut, corpus, allowed)
        return [listed(at, tags, log_probs) for at, (tags, log_probs) in enumerate(found)]

    def span_probabilities(self, corpus: Corpus, spans: Sequence[Sequence[tuple[int, Sequence[Tag]]]]) -> list[Floats]:
        """Takes each sentence's spans, which do not overlap, as their first tokens and their tags."""
        numbering = {tag: at for at, tag in enumerate(self.tags)}
        names = tuple(map(str, self.tags)) if are_span_tags(self.tags) else None

        def query(dist: VariableOrderCRF, sentences: Ints) -> Floats:
            own, size = [spans[at] for at in sentences], len(dist.mask)
            tags, most = np.zeros(dist.mask.shape, np.int32), max(1, *map(len, own))
            starts, ends = np.zeros((2, most, size, 1), np.int32)
            for row, each in enumerate(own):
                for rank, (start, inside) in enumerate(each):
                    starts[rank, row], ends[rank, row] = start, start + len(inside)
                    tags[row, start : start + len(inside)] = [numbering[tag] for tag in inside]
            # One span of each sentence at a time, so that there is one shape to compile.
            return np.hstack([_span_probabilities(dist, tags, *span, names) for span in zip(starts, ends)])

        found: list[Floats] = self._each(query, lambda row, _: row, corpus, None)
        return [row[: len(each)] for row, each in zip(found, spans)]

    def _spelt(self, at: int, tags: Ints) -> list[Tag]:
        if -1 in (numbers := tags.tolist()):
            raise _impossible(at)
        return [self.tags[tag] for tag in numbers]

    def _choices(self, corpus: Corpus, allowed: object) -> csr_array | None:
        if allowed is None:
            return None
        numbering = {tag: at for at, tag in enumerate(self.tags)}
        return choices_of(allowed, "allowed", corpus.lengths, numbering, growing=False)

    def _scores(self, corpus: Corpus, choices: csr_array | None, tokens: Ints | slice) -> Floats:
        """Returns [tokens, tags] scores, with -inf for the tags that are not allowed."""
        is_all = isinstance(tokens, slice) and tokens == slice(None)  # Indexing would take longer than the product.
        scores = self.table.scores(corpus.matrix if is_all else corpus.matrix[tokens])
        return scores if choices is None else scores + as_bans(choices[tokens])

    def _each(
        self,
        query: Callable[[VariableOrderCRF, Ints], object],
        cut: Callable[[_Result, int], _Result],
        corpus: Corpus,
        allowed: object,
    ) -> list[_Result]:
        """Runs `query(dist, sentences)` on batches, and lists each sentence's row of it after `cut(row, length)`."""
        lengths, choices = corpus.lengths, self._choices(corpus, allowed)

        def answer(batch: _Batch) -> dict[int, _Result]:
            own_lengths = lengths[batch.sentences]
            mask = np.zeros(batch.shape, bool)
            mask[: len(own_lengths)] = np.arange(batch.shape[1]) < own_lengths[:, None]
            _, tokens = ranges(corpus.bounds[batch.sentences], own_lengths)
            emissions = np.zeros((*batch.shape, len(self.tags)), np.float32)
            emissions[mask] = self._scores(corpus, choices, tokens)
            found = jax.device_get(
                query(VariableOrderCRF(self.contexts, self.ngrams, emissions, mask), batch.sentences)
            )
            return {
                at: cut(jax.tree.map(operator.itemgetter(row), found), lengths[at])
                for row, at in enumerate(batch.sentences.tolist())
            }

        with Workers() as workers:
            answers = workers.map(answer, _batches(lengths, len(self.tags)))
            results = {at: result for own in answers for at, result in own.items()}
        return [results[at] for at in range(len(lengths))]


class _Batch(NamedTuple):
    """Some sentences' indices, and the [sentences, length] shape that they are padded to."""

    sentences: Ints
    shape: tuple[int, int]


def _batches(lengths: Ints, num_tags: int) -> Iterator[_Batch]:
    """Groups sentences of similar length, in a few shapes."""
    order, shortest, longest = np.argsort(lengths, kind="stable").astype(np.int32), -1, _SHORTEST
    while shortest < lengths.max(initial=-1):
        chosen = order[(lengths[order] > shortest) & (lengths[order] <= longest)]
        size = 1 if len(chosen) == 1 else max(_BATCH_TOKENS // longest, 1)
        check_limit("decoding", longest * num_tags, "A sentence's tokens times the tags come to {}")
        yield from (_Batch(chosen[first : first + size], (size, longest)) for first in range(0, len(chosen), size))
        shortest, longest = longest, longest * _GROWTH


def _cut(row: np.ndarray, length: int) -> np.ndarray:
    """Copies a row without its padding, so that the batch is not kept."""
    return row[:length].copy()


def _impossible(at: int) -> JfailError:
    return JfailError(f"Sentence {at} has no tagging that is allowed and well formed. Allow more tags there.")


@jax.jit
def _argmax(dist: VariableOrderCRF) -> jax.Array:
    return dist.argmax()


@jax.jit
def _marginals(dist: VariableOrderCRF) -> jax.Array:
    return dist.marginals()


@functools.partial(jax.jit, static_argnames="count")
def _top_k(dist: VariableOrderCRF, count: int) -> tuple[jax.Array, jax.Array]:
    """Returns [batch, count, length] tags and [batch, count] log probabilities."""
    tags, scores = dist.top_k(count)
    return tags.swapaxes(0, 1), (scores - dist.log_partition()[None]).T


@functools.partial(jax.jit, static_argnames="names")
def _span_probabilities(
    dist: VariableOrderCRF, tags: Ints, starts: Ints, ends: Ints, names: tuple[str, ...] | None
) -> jax.Array:
    """A sentence whose span is empty is masked, and so takes no time."""
    dist = VariableOrderCRF(dist.contexts, dist.weights, dist.emissions, dist.mask & (ends > starts))
    return jax.numpy.exp(dist.span_log_prob(tags, starts, ends, names))
