"""Scores sentences under a deterministic model, with no host work for each."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jfail._accuracy import accurately
from jfail._base.arrays import Ints, ranges
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._base.padding import power_of_two
from jfail._base.pytrees import static
from jfail._base.sharding import auto_sharded, leading_axes
from jfail._base.values import Array, Value, is_traced, on_device, rows
from jfail._built import Built
from jfail.automaton import ANY, Automaton, require_automaton
from jfail.ngrams import SENTENCE_MARKS, Marks, Words
from jfail.scorer._tables import Tables
from jfail.scorer._walk import LACKING, step
from jfail.scorer._weighing import next_weights, require_one_start, sentence_weights, weights_by_position
from jfail.weights import Weights, as_array, checked

_SHORTEST = 8
_REMEDY = "To sum over all paths, use `jfail.intersect` or `jfail.intersect_batch`"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scorer(Built):
    """A model's arcs, sorted for searching on the device, as a pytree. Build it with `Scorer.from_automaton`.

    Scores are values of the weights' semiring, which may be any. Ids are indices into `model.symbols`, and a negative
    one is padding wherever it stands. An id or a state out of range is an error, or under a transformation gives NaN.
    A word costs one lookup in a hash table for each failure arc that it takes.

    Examples:
        >>> import jfail
        >>> model = jfail.phrases({"a b": 2.0, "b": 0.5})
        >>> scorer = Scorer.from_automaton(model)
        >>> scorer.score(model.weights, scorer.encode([["a", "b"], ["b"], []])).tolist()
        [2.5, 0.5, 0.0]
    """

    _tables: Tables
    _words: Words = static()

    @classmethod
    def from_automaton(cls, model: Automaton) -> Scorer:
        """Builds it for a model with one initial state, no epsilons and one arc a state and label, as an n-gram model.

        If it has `<s>` and `</s>` as arcs, sentences may leave those out.
        """
        words = Words(require_automaton(model).symbols)
        return cls(on_device(Tables.of(model, Marks.of(model, words), _REMEDY)), words)

    def encode(self, sentences: Iterable[Sequence[Hashable]], *, unknown: Hashable = True) -> np.ndarray:
        """Turns lists of words into [batch, length] ids, padded with -1 to a power of two.

        Sentence marks, and words that the model lacks, are treated as `intersect` treats them, and so is `unknown`.
        """
        sentences = [words.tolist() if hasattr(words, "tolist") else words for words in sentences]
        if wrong := [x for x in sentences if isinstance(x, str | bytes) or not isinstance(x, Sequence)]:
            raise JfailError(f"The sentence {wrong[0]!r} is not a list of words. Give one such as `text.split()`.")
        lengths, words = np.array([*map(len, sentences)], np.int32), [*itertools.chain.from_iterable(sentences)]
        ids, lacking = word_ids(self, words, unknown)
        self._words.warn_of_lacking(
            [*dict.fromkeys(words[at] for at in lacking)], unknown, none_found=len(lacking) == (ids >= 0).sum()
        )
        length = max(_SHORTEST, power_of_two(int(lengths.max(initial=1))))
        check_limit(
            "decoding", len(sentences) * length, "The padded batch has {} ids", "Encode the longest by themselves"
        )
        result = np.full((len(sentences), length), -1, np.int32)
        result[ranges(np.zeros_like(lengths), lengths)] = ids
        return result

    def score(self, weights: Weights, ids: ArrayLike) -> Value:
        """Returns [*batch]: the weight of each sentence of [*batch, length] ids, with its end."""
        return self._scores(_score, weights, ids)

    def token_scores(self, weights: Weights, ids: ArrayLike) -> Value:
        """Returns [*batch, length + 1]: each id's weight, one at padding, and last that of the end. Their ⊗ is `score`.

        The first includes the initial weight, which in an n-gram model is one.
        """
        return self._scores(_token_scores, weights, ids)

    def start(self, batch_shape: int | Sequence[int] = ()) -> jax.Array:
        """Returns [*batch_shape] states before the first word."""
        return jnp.full(batch_shape, self._tables.start, jnp.int32)

    def next_scores(self, weights: Weights, states: ArrayLike) -> Value:
        """Returns [*batch, len(model.symbols) + 1]: the weight of each next word, and last that of the end."""
        weights = checked(weights, self._tables.sizes)
        return accurately(_next_scores, weights.semiring, self._tables, weights, self._states(states))

    def advance(self, states: ArrayLike, ids: ArrayLike) -> jax.Array:
        """Returns [*batch]: the states after one more id each. Give padding for a sentence that has ended."""
        states, ids = self._states(states), self._ids(ids, 0)
        if states.shape != ids.shape:
            raise JfailError(f"`ids` has the shape {ids.shape}. Give one for each of the {states.shape} states.")
        return _advance(self._tables, states, ids)

    def _scores(self, compute: Callable[..., Value], weights: Weights, ids: ArrayLike) -> Value:
        weights = checked(weights, self._tables.sizes)
        require_one_start(self._tables, weights)
        return accurately(compute, weights.semiring, self._tables, weights, self._ids(ids, 1))

    def _ids(self, given: ArrayLike, least_rank: int) -> Array:
        ids, count = _integers(given, "ids", least_rank), self._tables.num_labels
        # One past the labels would be read as the end of a sentence.
        return _in_range(ids, "ids", -1, (ids < count) | (ids == LACKING), count, ", or a negative one as padding")

    def _states(self, given: ArrayLike) -> Array:
        states, count = _integers(given, "states", 0), self._tables.sizes.states
        return _in_range(states, "states", 0, (states >= 0) & (states < count), count, ", from `start` or `advance`")

    def __repr__(self) -> str:
        return f"Scorer({self._tables.sizes.states:,} states, {self._tables.num_labels:,} labels)"


def word_ids(scorer: Scorer, words: Sequence[Hashable], unknown: Hashable) -> tuple[Ints, list[int]]:
    """Returns the id of each word, and the places of those that the model lacks."""
    known = scorer._words
    try:
        ids = known.numbers_or_minus_one(words)
    except TypeError:
        raise JfailError("A word is itself a list. Give a list of sentences, each a flat list of words.") from None
    absent, other = np.flatnonzero(ids < 0).tolist(), known.unknown_word(unknown)
    if any(words[at] is ANY for at in absent):
        raise JfailError("A blank stands for many words, and a Scorer follows one path. Use `jfail.intersect`.")
    lacking = [at for at in absent if words[at] is not None and words[at] not in SENTENCE_MARKS]
    ids[lacking] = LACKING if other is None else known.number(other)
    return ids, lacking


def _integers(given: ArrayLike, name: str, least_rank: int) -> Array:
    array = as_array(given, name, remedy="Give one padded array of ids, as `encode` makes")
    if array.ndim < least_rank or not (array.dtype.kind in "iu" or array.size == 0):
        hint = " shaped [*batch, length], as `encode` does" * least_rank
        raise JfailError(f"`{name}` has the shape {array.shape} and dtype {array.dtype}. Give integers{hint}.")
    return array if array.dtype.kind in "iu" and array.dtype.itemsize >= 4 else array.astype(np.int32)


def _in_range(array: Array, name: str, lowest: int, valid: Array, count: int, hint: str) -> Array:
    """Checks the array, and returns it in 32 bits. In a trace, what is not valid becomes an id that scores NaN."""
    if is_traced(array):
        return jnp.where(valid, jnp.where(array < 0, lowest, array.astype(jnp.int32)), LACKING + 1)
    if not valid.all():
        at = np.argwhere(~np.asarray(valid))[0].tolist()
        raise JfailError(
            f"{name}{at} is {array[tuple(at)]}, which is out of range. Give one from 0 to {count - 1}{hint}."
        )
    return np.where(array < 0, lowest, array.astype(np.int32))


_sharded_as_ids = auto_sharded(lambda _, __, ids: leading_axes(ids, ids.ndim - 1))


@jax.jit
@_sharded_as_ids
def _score(tables: Tables, weights: Weights, ids: jax.Array) -> Value:
    return sentence_weights(tables, weights, ids)


@jax.jit
@_sharded_as_ids
def _token_scores(tables: Tables, weights: Weights, ids: jax.Array) -> Value:
    opening, scores = weights_by_position(tables, weights, ids)
    first = weights.semiring.times(opening, rows(scores, 0))
    return jax.tree.map(lambda x, y: jnp.moveaxis(x.at[0].set(y), 0, ids.ndim - 1), scores, first)


@jax.jit
@auto_sharded(lambda _, __, states: leading_axes(states, states.ndim))
def _next_scores(tables: Tables, weights: Weights, states: jax.Array) -> Value:
    return jax.tree.map(lambda x: x.reshape(*states.shape, *x.shape[1:]), next_weights(tables, weights, states.ravel()))


@jax.jit
@auto_sharded(lambda _, states, __: leading_axes(states, states.ndim))
def _advance(tables: Tables, states: jax.Array, ids: jax.Array) -> jax.Array:
    return step(tables, states, ids)[0]
