"""A trained tagger, and what it says of sentences."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jfail._base.arrays import Floats, Ints, ranges
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._base.workers import Workers
from jfail.crf import Contexts, VariableOrderCRF
from jfail.tagger import _dense as dense
from jfail.tagger._features import Corpus, encode
from jfail.tagger._labels import Tag, as_bans, choices_of
from jfail.tagger._table import Table

# Each length is a compilation. A batch has about as many tokens at any length.
_SHORTEST, _GROWTH, _BATCH_TOKENS = 64, 8, 2048
_SENTENCES_AT_ONCE = 1024  # On the host.


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """Attributes: `names` numbers the features as `table` does, and `ngrams` weighs `contexts`."""

    tags: list[Tag]
    names: dict[str, int]
    table: Table
    contexts: Contexts
    ngrams: Floats

    def encode(self, sentences: Iterable[Any]) -> Corpus:
        return encode(sentences, self.names, growing=False)

    def best(self, corpus: Corpus, allowed: Any = None) -> list[list[Tag]]:
        """Each sentence's best tags."""
        if not dense.suits(self.contexts, lengths := corpus.lengths):
            return [self._spelt(at, tags[:length]) for at, length, tags in self._each(_argmax, corpus, allowed)]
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

    def marginals(self, corpus: Corpus, allowed: Any = None) -> list[Floats]:
        """Each sentence's [tokens, tags] probabilities."""
        found = [(at, shares[:length]) for at, length, shares in self._each(_marginals, corpus, allowed)]
        for at, shares in found:
            if len(shares) and not shares[0].sum() > 0:
                raise _impossible(at)
        return [shares for _, shares in found]

    def nbest(self, corpus: Corpus, count: int, allowed: Any = None) -> list[list[tuple[list[Tag], float]]]:
        """Each sentence's likeliest taggings, with their probabilities."""
        check_limit("decoding", count * _BATCH_TOKENS * len(self.tags), "So many taggings take {} numbers")
        return [
            [
                (self._spelt(at, tags[:length]), min(float(np.exp(score)), 1.0))
                for rank, (tags, score) in enumerate(zip(*found))
                if score > -np.inf or not rank
            ]
            if length
            else [([], 1.0)]
            for at, length, found in self._each(functools.partial(_top_k, count=count), corpus, allowed)
        ]

    def _spelt(self, at: int, tags: Any) -> list[Tag]:
        if -1 in (numbers := tags.tolist()):
            raise _impossible(at)
        return [self.tags[tag] for tag in numbers]

    def _choices(self, corpus: Corpus, allowed: Any) -> Any:
        if allowed is None:
            return None
        numbering = {tag: at for at, tag in enumerate(self.tags)}
        return choices_of(allowed, "allowed", corpus.lengths, numbering, growing=False)

    def _scores(self, corpus: Corpus, choices: Any, tokens: Ints | slice) -> Floats:
        """[tokens, tags], with -inf for the tags that are not allowed."""
        is_all = isinstance(tokens, slice) and tokens == slice(None)  # Indexing would take longer than the product.
        scores = self.table.scores(corpus.matrix if is_all else corpus.matrix[tokens])
        return scores if choices is None else scores + as_bans(choices[tokens])

    def _each(self, query: Callable[..., Any], corpus: Corpus, allowed: Any) -> Iterator[tuple[int, int, Any]]:
        """Each sentence's index, its length and its row of the query's result, in order."""
        lengths, choices = corpus.lengths, self._choices(corpus, allowed)

        def answer(batch: _Batch) -> dict[int, Any]:
            mask, own_lengths = np.zeros(batch.shape, bool), lengths[batch.sentences]
            mask[: len(own_lengths)] = np.arange(batch.shape[1]) < own_lengths[:, None]
            emissions = np.zeros((*batch.shape, len(self.tags)), np.float32)
            emissions[mask] = self._scores(corpus, choices, ranges(corpus.bounds[batch.sentences], own_lengths)[1])
            found = jax.device_get(query(VariableOrderCRF(self.contexts, self.ngrams, emissions, mask)))
            return {
                at: jax.tree.map(lambda x, row=row, at=at: _cut(x[row], lengths[at], query), found)
                for row, at in enumerate(batch.sentences.tolist())
            }

        with Workers() as workers:
            answers = workers.map(answer, _batches(lengths, len(self.tags)))
            results = {at: result for own in answers for at, result in own.items()}
        return ((at, length, results[at]) for at, length in enumerate(lengths.tolist()))


class _Batch(NamedTuple):
    """Some sentences' indices, and the [sentences, length] shape that they are padded to."""

    sentences: Ints
    shape: tuple[int, int]


def _batches(lengths: Ints, num_tags: int) -> Iterator[_Batch]:
    """Sentences of similar length, in a few shapes."""
    order, shortest, longest = np.argsort(lengths, kind="stable").astype(np.int32), -1, _SHORTEST
    while shortest < lengths.max(initial=-1):
        chosen = order[(lengths[order] > shortest) & (lengths[order] <= longest)]
        size = 1 if len(chosen) == 1 else max(_BATCH_TOKENS // longest, 1)
        check_limit("decoding", longest * num_tags, "A sentence's tokens times the tags come to {}")
        yield from (_Batch(chosen[first : first + size], (size, longest)) for first in range(0, len(chosen), size))
        shortest, longest = longest, longest * _GROWTH


def _cut(row: Any, length: Any, query: Any) -> Any:
    """A copy without the padding, so that the batch is not kept."""
    return row[:length].copy() if query is _marginals else row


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
    """[batch, count, length] tags and [batch, count] log probabilities."""
    tags, scores = dist.top_k(count)
    return tags.swapaxes(0, 1), (scores - dist.log_partition()[None]).T
