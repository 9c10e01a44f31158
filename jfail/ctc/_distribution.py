"""CTC under a model, as a distribution over alignments."""

from __future__ import annotations

import copy
import functools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.checks import require_key, require_paths
from jfail._base.errors import JfailError, warn
from jfail._base.logs import at_least_zero, finite_peak, log_total, subtract_peak
from jfail._base.padding import Padding, is_staging, power_of_two, resized
from jfail._base.sharding import auto_sharded, leading_axes
from jfail._base.values import gather, is_traced, varying_like, with_dtype
from jfail.chain._chain import as_mask
from jfail.chain._model import Model
from jfail.chain._search.beam import search
from jfail.chain._search.best import best_labels
from jfail.chain._sums import queries as sums
from jfail.ctc import _transcripts
from jfail.ctc._alignments import packed
from jfail.ctc._topology import Topology
from jfail.ctc._transcripts import Transcript
from jfail.scorer._weighing import (
    ending_weights,
    has_one_start,
    nan_with_gradient_unless,
    opening_weight,
    require_one_start,
    sentence_weights,
)
from jfail.semirings import Log
from jfail.weights import Weights, as_array, as_values, checked, log_weights

_FIELDS = ("topology", "weights", "emissions", "mask", "lm_scale", "_bonus")


@jax.tree_util.register_pytree_node_class
class BackoffCTC:
    """A distribution over alignments, for each sequence of a batch. It is a pytree.

    An alignment has a column for each frame, and spells the text that is left after merging repeats and dropping
    blanks. It scores its emissions, plus `lm_scale` × the model's log probability of that text with its end, plus
    `token_bonus` for each token. With no alignment possible, `log_partition` and `log_prob` are -inf, columns are -1,
    and marginals and gradients are 0. Half-precision input is summed in float32.

    Args:
        topology: of the model and the columns.
        weights: the model's, or None if the topology has no model.
        emissions: [*batch, frames, len(tokens)] natural logs, which are used as given.
        mask: [*batch, frames]. Frames with 0 are left out, as if the sequence did not have them.
        lm_scale: a number, which may be trained. At 0, what the model rules out stays impossible.
        token_bonus: a number, which may be trained.

    >>> topology = Topology.from_model(None, "-ab", blank=0)
    >>> dist = BackoffCTC(topology, None, jnp.log(jnp.array([[0.5, 0.4, 0.1], [0.5, 0.4, 0.1]])))
    >>> dist.argmax().tolist(), round(float(jnp.exp(dist.log_prob([1]))), 2)
    ([0, 0], 0.56)
    """

    def __init__(
        self,
        topology: Topology,
        weights: Weights | None,
        emissions: Any,
        mask: Any = None,
        lm_scale: Any = 1.0,
        token_bonus: Any = 0.0,
    ) -> None:
        if not isinstance(topology, Topology):
            raise JfailError(
                f"`topology` is of the type {type(topology).__name__}. Build it with `Topology.from_model`."
            )
        emissions, columns = as_values(Log, emissions, "emissions"), topology._position.num_labels
        if emissions.ndim < 2 or emissions.shape[-1] != columns:
            raise JfailError(
                f"`emissions` has the shape {emissions.shape}. Give [*batch, frames, {columns}]: a column for each of "
                "the topology's tokens, the blank included."
            )
        if _are_probabilities(emissions):
            warn("`emissions` looks like probabilities, and is read as their logs all the same. Give `log_softmax`.")
        if (weights is not None) != topology._has_model:
            remedy = "a model. Pass `model.weights`" if topology._has_model else "no model. Pass None"
            raise JfailError(f"`weights` does not fit the topology, which has {remedy}.")
        if weights is not None:
            weights = checked(weights, topology._tables.sizes)
            require_one_start(topology._tables, weights)
            weights = log_weights(weights, Log)
        dtype = emissions.dtype if weights is None else jnp.result_type(weights.arcs, emissions)
        self.topology, self.weights = topology, jax.tree.map(lambda x: with_dtype(x, dtype), weights)
        self.emissions, self.mask = with_dtype(emissions, dtype), as_mask(mask, emissions.shape[:-1])
        self.lm_scale = _number(lm_scale, "lm_scale", dtype)
        # With neither a model nor a bonus the frames are independent, which `_in_parts` must know while tracing.
        independent = weights is None and isinstance(token_bonus, numbers.Real) and token_bonus == 0
        self._bonus = None if independent else _number(token_bonus, "token_bonus", dtype)

    @property
    def _token_bonus(self) -> jax.Array:
        return jnp.zeros_like(self.lm_scale) if self._bonus is None else self._bonus

    def log_partition(self) -> jax.Array:
        """[*batch] the log of the summed exponentiated scores of all alignments."""
        padding = self._padding()
        return padding.removed_from_batch(_log_partition(self._padded(padding)))

    def log_prob(self, labels: Any) -> jax.Array:
        """[*batch] the log probability of each text, summed over its alignments. Its negative is the loss.

        `labels` is [*batch, length] columns, padded with negative numbers; more leading axes hold several texts a
        sequence. A text that does not fit has -inf and a zero gradient. A label that is the blank or out of range is an
        error, or under `jit` gives NaN.
        """
        padding, labels, valid = self._padded_labels(labels, is_skipped=self._bonus is not None)
        extra = labels.ndim - self.mask.ndim
        return padding.removed_from_batch(_log_prob(self._padded(padding), labels, valid), extra)

    def marginals(self) -> jax.Array:
        """[*batch, frames, len(tokens)] each column's probability at each frame; 0 where masked."""
        padding = self._padding()
        return padding.removed(_marginals(self._padded(padding)))

    def argmax(self) -> jax.Array:
        """[*batch, frames] the best alignment; -1 where masked. It need not spell the likeliest text."""
        padding = self._padding()
        return padding.removed(_argmax(self._padded(padding)))

    def sample(self, key: jax.Array, num_samples: int | None = None) -> jax.Array:
        """[*batch, frames] an alignment drawn from the distribution, or `num_samples` such along a leading axis."""
        count = 1 if num_samples is None else require_paths("num_samples", num_samples, self.mask.shape)
        padding = self._padding(is_skipped=False, paths=count)
        columns = _sample(self._padded(padding), count, require_key(key))
        return padding.removed(columns[0]) if num_samples is None else padding.removed(columns, 1)

    def align(self, labels: Any) -> jax.Array:
        """[*batch, frames] the best alignment that spells `labels`, or -1 throughout where `log_prob` is not finite."""
        padding, labels, valid = self._padded_labels(labels, is_skipped=False)
        return padding.removed(_align(self._padded(padding), labels, valid), labels.ndim - self.mask.ndim)

    def _padding(self, *, is_skipped: bool = True, paths: int = 1, text_length: int = 0) -> Padding:
        """The shape to compute a query in, so that it shares its compilation with other calls."""
        if self.lm_scale.ndim or self.mask.ndim != self.emissions.ndim - 1:
            raise JfailError(
                "This BackoffCTC was returned from jax.vmap, or stacked. Call its methods inside jax.vmap too."
            )
        numbers = (self.topology._position.numbers_a_token + text_length) * paths
        return Padding.of(self.mask, self.emissions, numbers, is_skipped=is_skipped)

    def _padded(self, padding: Padding) -> BackoffCTC:
        dist = copy.copy(self)
        dist.emissions, dist.mask = padding.added((self.emissions, self.mask))
        return dist

    def _padded_labels(self, labels: Any, *, is_skipped: bool) -> tuple[Padding, jax.Array, jax.Array]:
        """Texts get at least a quarter of the frames' room, so that their length seldom adds a compilation."""
        labels, valid = self._labels(labels)
        extra = labels.ndim - self.mask.ndim
        texts = math.prod(labels.shape[:extra])
        padding = self._padding(is_skipped=is_skipped, paths=texts, text_length=labels.shape[-1])
        if not is_staging() and not is_traced(labels):
            length = power_of_two(max(labels.shape[-1], min(padding.padded[-1] // 4, 4 * labels.shape[-1] + 16)))
            labels = resized(labels, (*labels.shape[:-1], length), -1)
        return padding, padding.added_to_batch(labels, extra, -1), padding.added_to_batch(valid, extra, 1)

    def _labels(self, labels: Any) -> tuple[Any, Any]:
        """In 32 bits, and whether each text is valid."""
        labels, batch, blank = as_array(labels, "labels"), self.mask.shape[:-1], self.topology.blank
        labels, columns = labels.astype(np.int32) if labels.size == 0 else labels, self.emissions.shape[-1]
        if labels.ndim <= len(batch) or labels.shape[-1 - len(batch) : -1] != batch or labels.dtype.kind not in "iu":
            raise JfailError(
                f"`labels` has the shape {labels.shape} and dtype {labels.dtype}. Give integers shaped "
                f"[{''.join(f'{size}, ' for size in batch)}length], padded with -1."
            )
        labels = labels if labels.dtype.itemsize >= 4 else labels.astype(np.int32)
        valid = (labels < columns) & (labels != blank)
        if not is_traced(labels) and not valid.all():
            at = np.argwhere(~valid)[0].tolist()
            cause = "the blank" if labels[tuple(at)] == blank else f"past the last column, {columns - 1}"
            raise JfailError(f"labels{at} is {labels[tuple(at)]}, which is {cause}. Give tokens, and pad with -1.")
        where = jnp.where if is_traced(labels) else np.where
        return where(valid & (labels >= 0), labels.astype(np.int32), -1), valid.all(axis=-1)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return tuple(getattr(self, name) for name in _FIELDS), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> BackoffCTC:
        dist = object.__new__(cls)
        vars(dist).update(zip(_FIELDS, leaves))
        return dist


def _are_probabilities(emissions: Any) -> bool:
    """Judged by the first frame, where that is at hand. Zeros and ones alone may well be meant as scores."""
    if is_traced(emissions) or not emissions.size:
        return False
    if isinstance(emissions, jax.Array) and [device.platform for device in emissions.devices()] != ["cpu"]:
        return False  # Looking would copy it to the host.
    frame = np.asarray(emissions)[(0,) * (emissions.ndim - 1)]
    return bool(frame.min() >= 0 and np.count_nonzero(frame) > 1 and abs(frame.sum(dtype=float) - 1) < 1e-4)


def _number(given: Any, name: str, dtype: Any) -> jax.Array:
    value = as_array(given, name)
    is_real = jnp.issubdtype(value.dtype, jnp.floating) or jnp.issubdtype(value.dtype, jnp.integer)
    if value.ndim or not is_real or not (is_traced(value) or abs(float(value)) < float(jnp.finfo(dtype).max)):
        raise JfailError(f"`{name}` is {given!r}. Give one finite number; for several, use jax.vmap.")
    return jnp.asarray(value, dtype)


def _frames(dist: BackoffCTC) -> tuple[jax.Array, jax.Array]:
    """The emissions and the mask, with at least one frame."""
    emissions, mask = dist.emissions, dist.mask
    if mask.shape[-1] == 0:
        mask, emissions = (
            jnp.zeros_like(x, shape=(*mask.shape[:-1], 1, *x.shape[mask.ndim :])) for x in (mask, emissions)
        )
    return emissions, mask


def _model_weights(dist: BackoffCTC) -> Weights:
    if dist.weights is None:
        arcs, failures, initial, final = (
            jnp.zeros(n, dist.lm_scale.dtype) for n in dist.topology._tables.sizes.lengths
        )
        return Weights(arcs, failures, initial, final, Log)
    return dist.weights.scaled(dist.lm_scale)


def _chain(dist: BackoffCTC, emissions: jax.Array, mask: jax.Array) -> Model:
    topology, weights, rank = dist.topology, _model_weights(dist), mask.ndim - 1
    tables = topology._tables
    failures = gather(weights.failures, topology._failures) if tables.sizes.failures else weights.failures
    edges = jnp.concatenate([gather(weights.arcs, topology._arcs) + dist._token_bonus, failures])
    final = ending_weights(tables, weights, topology._states)
    opening = nan_with_gradient_unless(has_one_start(tables, weights), opening_weight(tables, weights))
    initial = jnp.full_like(final, -jnp.inf).at[topology._start].set(opening)
    shared = [jnp.expand_dims(x, range(1, 1 + rank)) for x in varying_like((edges, initial, final), emissions)]
    scores = jnp.moveaxis(emissions, (rank, rank + 1), (0, 1))
    return Model(shared[0][None], scores, shared[1], shared[2], jnp.moveaxis(mask, -1, 0))


def _in_parts(dist: BackoffCTC, emissions: jax.Array, mask: jax.Array) -> sums.LogPartition:
    """log Z. With neither a model nor a bonus the frames are independent, and each one's share is its own sum."""
    if dist._bonus is not None:
        return sums.log_partition(dist.topology._position, _chain(dist, emissions, mask))
    centred, offsets = subtract_peak(jnp.where(mask[..., None], emissions, 0), axis=-1)
    shares = jnp.where(mask, log_total(centred, -1), 0)
    possible = (shares != -jnp.inf).all(axis=-1)
    rest = jnp.where(possible, 0, -jnp.inf).astype(shares.dtype)
    return sums.LogPartition(offsets, jnp.where(possible[..., None], shares, 0), rest)


def _text_scores(dist: BackoffCTC, labels: jax.Array) -> jax.Array:
    """What each alignment of a text scores besides its emissions."""
    bonus = dist._token_bonus * (labels >= 0).sum(axis=-1).astype(dist._token_bonus.dtype)
    if dist.weights is None:
        return bonus
    ids = jnp.where(labels < 0, -1, gather(dist.topology._ids, labels.clip(0)))
    return bonus + sentence_weights(dist.topology._tables, _model_weights(dist), ids)


def _over_texts(function: Any, labels: jax.Array, mask: jax.Array) -> Any:
    """Maps over the axes of `labels` that come before the batch."""
    for _ in range(labels.ndim - mask.ndim):
        function = jax.vmap(function)
    return function(packed(labels >= 0, labels))


def _batch_axes(dist: BackoffCTC, *_: Any) -> tuple[Any, ...]:
    return leading_axes(dist.emissions, dist.emissions.ndim - 2)


def _text_axes(dist: BackoffCTC, labels: jax.Array, _: Any) -> tuple[Any, ...]:
    return (*[None] * (labels.ndim - dist.mask.ndim), *_batch_axes(dist))


@jax.jit
@auto_sharded(_batch_axes)
def _log_partition(dist: BackoffCTC) -> jax.Array:
    return _in_parts(dist, *_frames(dist)).total()


@jax.jit
@auto_sharded(_text_axes)
def _log_prob(dist: BackoffCTC, labels: jax.Array, valid: jax.Array) -> jax.Array:
    emissions, mask = _frames(dist)
    offsets, all_shares, all_rest = _in_parts(dist, emissions, mask)
    all_shares = jnp.moveaxis(all_shares, -1, 0)

    def one(labels: jax.Array) -> jax.Array:
        shares, rest = _transcripts.summed(Transcript.of(labels, emissions, offsets, mask, dist.topology.blank))
        rest += _text_scores(dist, labels) + jnp.where(jnp.isnan(all_rest + all_shares.sum(axis=0)), jnp.nan, 0)
        return jnp.where(
            rest == -jnp.inf, -jnp.inf, -at_least_zero((all_shares - shares).sum(axis=0) + all_rest - rest)
        )

    return nan_with_gradient_unless(valid, _over_texts(one, labels, mask))


@jax.jit
@auto_sharded(_text_axes)
def _align(dist: BackoffCTC, labels: jax.Array, valid: jax.Array) -> jax.Array:
    (emissions, mask), blank = _frames(dist), dist.topology.blank
    offsets = finite_peak(emissions, axis=-1)

    def one(labels: jax.Array) -> jax.Array:
        columns = _transcripts.best(Transcript.of(labels, emissions, offsets, mask, blank), blank)
        return jnp.where((_text_scores(dist, labels) > -jnp.inf)[..., None], columns, -1)

    return jnp.where(valid[..., None], _over_texts(one, labels, mask), -1)[..., : dist.mask.shape[-1]]


@jax.jit
@auto_sharded(_batch_axes)
def _marginals(dist: BackoffCTC) -> jax.Array:
    return sums.marginals(dist.topology._position, _chain(dist, *_frames(dist)))[..., : dist.mask.shape[-1], :]


@jax.jit
@auto_sharded(_batch_axes)
def _argmax(dist: BackoffCTC) -> jax.Array:
    return best_labels(dist.topology._position, _chain(dist, *_frames(dist)))[..., : dist.mask.shape[-1]]


@functools.partial(jax.jit, static_argnums=1)
@auto_sharded(lambda dist, *_: (None, *_batch_axes(dist)))
def _sample(dist: BackoffCTC, count: int, key: Any) -> jax.Array:
    return search(dist.topology._position, _chain(dist, *_frames(dist)), count, key)[0][..., : dist.mask.shape[-1]]
