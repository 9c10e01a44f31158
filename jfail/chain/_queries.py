"""The queries that `Chain`, the CRF and CTC share.

Each of the three describes its batch as `Sequences`. A query pads those to a shape that other calls share, runs one
jitted function on them, and takes the padding off the result.
"""

from __future__ import annotations

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from jfail._base.checks import count_samples, outside_jit, require_count, require_key
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._base.padding import Padding
from jfail._base.resize import is_staging
from jfail._base.sharding import MeshAxes, auto_sharded, leading_axes
from jfail._base.values import Value, is_traced, nan_unless, on_device
from jfail.chain import partition, reference
from jfail.chain._inputs import ChainInputs
from jfail.chain._position import Position
from jfail.chain.search.beam import Paths, search
from jfail.weights import as_array

Query = Callable[[Position, ChainInputs], jax.Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Sequences(abc.ABC):
    """A batch that runs on a chain. A subclass adds its weights, and is registered as a pytree.

    Attributes:
        scores: [*batch, length, labels].
        mask: [*batch, length] booleans.
    """

    scores: Value
    mask: jax.Array

    @property
    @abc.abstractmethod
    def position(self) -> Position:
        """The schedule of one position."""

    @abc.abstractmethod
    def to_chain_inputs(self) -> ChainInputs:
        """Gives the engine log weights and scores, with the batch axes moved last. This runs under `jit`."""

    @property
    def numbers_per_token(self) -> int:
        """About how many numbers a query holds for each position of each sequence."""
        return self.position.numbers_per_token

    def padding(self, *, skips_padding: bool = True, num_paths: int = 1, extra_numbers: int = 0) -> Padding:
        """Chooses the shape for a query that holds so many paths, and for each so many more numbers at a position."""
        numbers = (self.numbers_per_token + extra_numbers) * num_paths
        return Padding.of(self.mask, self, numbers, skips_padding=skips_padding)

    def padded(self, padding: Padding) -> Self:
        scores, mask = padding.added((self.scores, self.mask))
        return dataclasses.replace(self, scores=scores, mask=mask)


def with_mask(scores: Value, mask: ArrayLike | None, shape: tuple[int, ...]) -> tuple[Value, jax.Array]:
    """Checks a user's mask. Returns the scores, and the mask as [*batch, length] booleans.

    An additive mask would keep just the padding, so it is refused. Inside `jit`, it makes those scores NaN.
    """
    if mask is None:
        return scores, jnp.ones(shape, bool) if is_staging() else on_device(np.ones(shape, bool))
    array = as_array(mask, "mask")
    if array.shape != shape:
        raise JfailError(f"`mask` has the shape {array.shape}. Give one of {shape}, with 0 at positions to skip.")
    if array.dtype.kind not in "bu":
        outside_jit(_refuse_additive_mask, lax.stop_gradient(array) if is_traced(array) else array)
        if is_traced(array) and is_staging():
            scores = nan_unless(array >= 0, scores)
    return scores, on_device(array != 0)


def _refuse_additive_mask(mask: np.ndarray) -> None:
    if not (mask >= 0).all():
        raise JfailError("`mask` has negative values. Give 1 to keep and 0 to skip; for an additive mask, `mask == 0`.")


def explained(labels: jax.Array, sequences: Sequences) -> jax.Array:
    """Returns [..., *batch, length] labels of paths. Outside a trace, it refuses a NaN that has left no path."""
    if is_traced(labels, sequences) or not (failed := np.asarray(sequences.mask) & (np.asarray(labels) < 0)).any():
        return labels
    failed = failed.reshape(-1, *sequences.mask.shape).any(axis=0)
    scores = [np.asarray(leaf)[failed] for leaf in jax.tree.leaves(sequences.scores)]
    for name, leaves in (("scores", scores), ("weights", jax.tree.leaves(vars(sequences)["weights"]))):
        if any(np.isnan(leaf).any() for leaf in leaves):
            raise JfailError(
                f"The {name} hold NaN, so paths cannot be ranked. Weight decay turns -inf into NaN: train offsets with "
                "`weights.shifted`, and in a CRF ban n-grams with `Contexts.ban`."
            )
    return labels


def batch_axes(sequences: Sequences, *_: object) -> MeshAxes:
    """Says how a [*batch, ...] result is sharded: as the scores are."""
    return leading_axes(jax.tree.leaves(sequences.scores)[0], sequences.mask.ndim - 1)


def extra_and_batch_axes(sequences: Sequences, paths: jax.Array, *_: object) -> MeshAxes:
    """Does `batch_axes` for a query on [..., *batch, length] paths, whose result has the same leading axes."""
    return (*[None] * (paths.ndim - sequences.mask.ndim), *batch_axes(sequences))


def per_position(sequences: Sequences, query: Query, *, skips_padding: bool = True) -> jax.Array:
    """Runs a query whose result is [*batch, length, ...]."""
    padding = sequences.padding(skips_padding=skips_padding)
    return padding.removed(_run(sequences.padded(padding), query))


def marginals(sequences: Sequences) -> jax.Array:
    return per_position(sequences, partition.marginals)


def log_marginals(sequences: Sequences) -> jax.Array:
    return per_position(sequences, reference.log_marginals, skips_padding=False)


def argmax(sequences: Sequences) -> jax.Array:
    return explained(per_position(sequences, partition.best_labels), sequences)


def entropy(sequences: Sequences) -> jax.Array:
    padding = sequences.padding()
    return padding.removed_from_batch(_run(sequences.padded(padding), partition.entropy))


def top_k(sequences: Sequences, k: int) -> Paths:
    count = require_count("k", k)
    padding = sequences.padding(skips_padding=False, num_paths=count)
    labels, scores = _best_paths(sequences.padded(padding), count)
    return Paths(padding.removed(labels, axis=1), padding.removed_from_batch(scores, axis=1))


def sample(sequences: Sequences, key: jax.Array, num_samples: int | None) -> jax.Array:
    count = count_samples(num_samples)
    padding = sequences.padding(skips_padding=False, num_paths=count)
    labels = _sampled_labels(sequences.padded(padding), count, require_key(key))
    labels = padding.removed(labels[0]) if num_samples is None else padding.removed(labels, axis=1)
    return explained(labels, sequences)


def require_few_paths(name: str, count: int | None, sequences: Sequences) -> None:
    """Refuses to find so many paths for each sequence, if they would pass the limit."""
    size = math.prod(sequences.mask.shape)
    if count is not None and isinstance(size, int):  # That of an exported function is symbolic.
        check_limit(
            "decoding", require_count(name, count) * size, "The paths would have {} positions", f"Lower `{name}`"
        )


@functools.partial(jax.jit, static_argnums=1)
@auto_sharded(batch_axes)
def _run(sequences: Sequences, query: Query) -> jax.Array:
    return query(sequences.position, sequences.to_chain_inputs())


def _paths_and_batch_axes(sequences: Sequences, *_: object) -> MeshAxes:
    return (None, *batch_axes(sequences))


@functools.partial(jax.jit, static_argnums=1)
@auto_sharded(_paths_and_batch_axes)
def _best_paths(sequences: Sequences, count: int) -> Paths:
    return search(sequences.position, sequences.to_chain_inputs(), count, key=None).best_first()


@functools.partial(jax.jit, static_argnums=1)
@auto_sharded(_paths_and_batch_axes)
def _sampled_labels(sequences: Sequences, count: int, key: jax.Array) -> jax.Array:
    return search(sequences.position, sequences.to_chain_inputs(), count, key).labels
