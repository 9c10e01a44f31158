"""CTC under a model, as a distribution over alignments."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jfail._base.errors import JfailError
from jfail._base.padding import Padding, padded_text_length
from jfail._base.resize import is_staging, resized
from jfail._base.values import Array, is_traced, with_dtype
from jfail.chain import queries
from jfail.ctc import _frames
from jfail.ctc._arguments import checked_emissions, checked_model_weights, checked_number
from jfail.ctc._frames import Frames
from jfail.ctc._topology import Topology
from jfail.weights import Weights, as_array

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

    Examples:
        >>> topology = Topology.from_model(None, "-ab", blank=0)
        >>> dist = BackoffCTC(topology, None, jnp.log(jnp.array([[0.5, 0.4, 0.1], [0.5, 0.4, 0.1]])))
        >>> dist.argmax().tolist(), round(float(jnp.exp(dist.log_prob([1]))), 2)
        ([0, 0], 0.56)
    """

    def __init__(
        self,
        topology: Topology,
        weights: Weights | None,
        emissions: ArrayLike,
        mask: ArrayLike | None = None,
        lm_scale: ArrayLike = 1.0,
        token_bonus: ArrayLike = 0.0,
    ) -> None:
        if not isinstance(topology, Topology):
            raise JfailError(
                f"`topology` is of the type {type(topology).__name__}. Build it with `Topology.from_model`."
            )
        scores = checked_emissions(emissions, topology._position.num_labels)
        weights = _checked_weights(topology, weights)
        dtype = scores.dtype if weights is None else jnp.result_type(weights.arcs, scores)

        self.topology = topology
        self.weights = jax.tree.map(lambda x: with_dtype(x, dtype), weights)
        self.emissions, self.mask = queries.with_mask(with_dtype(scores, dtype), mask, scores.shape[:-1])
        self.lm_scale = checked_number(lm_scale, "lm_scale", dtype)
        frames_are_independent = weights is None and isinstance(token_bonus, numbers.Real) and token_bonus == 0
        self._bonus = None if frames_are_independent else checked_number(token_bonus, "token_bonus", dtype)

    def log_partition(self) -> jax.Array:
        """Returns [*batch]: the log of the summed exponentiated scores of all alignments."""
        frames = self._frames()
        padding = frames.padding()
        return padding.removed_from_batch(_frames.log_partition(frames.padded(padding)))

    def log_prob(self, labels: ArrayLike) -> jax.Array:
        """Returns the [*batch] log probability of each text, summed over its alignments. Its negative is the loss.

        `labels` is [*batch, length] columns, padded with negative numbers; more leading axes hold several texts a
        sequence. A text that does not fit has -inf and a zero gradient. A label that is the blank or out of range is an
        error, or under `jit` gives NaN.
        """
        frames = self._frames()
        padding, texts, is_valid = self._padded_texts(frames, labels, skips_padding=not frames.are_independent)
        log_probs = _frames.log_prob(frames.padded(padding), texts, is_valid)
        return padding.removed_from_batch(log_probs, axis=texts.ndim - self.mask.ndim)

    def marginals(self) -> jax.Array:
        """Returns [*batch, frames, len(tokens)]: each column's probability at each frame; 0 where masked."""
        return queries.marginals(self._frames())

    def argmax(self) -> jax.Array:
        """Finds the best [*batch, frames] alignment; -1 where masked. It need not spell the likeliest text."""
        return queries.argmax(self._frames())

    def sample(self, key: jax.Array, num_samples: int | None = None) -> jax.Array:
        """Draws a [*batch, frames] alignment from the distribution, or `num_samples` such along a leading axis."""
        frames = self._frames()
        queries.require_few_paths("num_samples", num_samples, frames)
        return queries.sample(frames, key, num_samples)

    def align(self, labels: ArrayLike) -> jax.Array:
        """Finds the best [*batch, frames] alignment that spells `labels`; all -1 where `log_prob` is not finite.

        It prunes nothing, and keeps far fewer than frames × labels numbers, so an hour of speech fits in memory.
        """
        frames = self._frames()
        padding, texts, is_valid = self._padded_texts(frames, labels, skips_padding=False)
        columns = _frames.align(frames.padded(padding), texts, is_valid)
        return queries.explained(padding.removed(columns, axis=texts.ndim - self.mask.ndim), frames)

    def _frames(self) -> Frames:
        if self.lm_scale.ndim or self.mask.ndim != self.emissions.ndim - 1:
            raise JfailError(
                "This BackoffCTC was returned from jax.vmap, or stacked. Call its methods inside jax.vmap too."
            )
        return Frames(self.emissions, self.mask, self.topology, self.weights, self.lm_scale, self._bonus)

    def _padded_texts(
        self, frames: Frames, labels: ArrayLike, *, skips_padding: bool
    ) -> tuple[Padding, jax.Array, jax.Array]:
        """Chooses the padding of a query on texts. Returns it, the padded texts, and whether each is valid."""
        texts, is_valid = self._checked_texts(labels)
        num_extra_axes, length = texts.ndim - self.mask.ndim, texts.shape[-1]
        num_texts = math.prod(texts.shape[:num_extra_axes])
        padding = frames.padding(skips_padding=skips_padding, num_paths=num_texts, extra_numbers=length)
        if not is_staging() and not is_traced(texts):
            texts = resized(texts, (*texts.shape[:-1], padded_text_length(length, padding.padded[-1])), fill=-1)
        return (
            padding,
            padding.added_to_batch(texts, num_extra_axes, fill=-1),
            padding.added_to_batch(is_valid, num_extra_axes, fill=True),
        )

    def _checked_texts(self, given: ArrayLike) -> tuple[Array, Array]:
        """Returns the labels in 32 bits with -1 for padding, and whether each text is valid."""
        labels = as_array(given, "labels")
        batch, blank, num_columns = self.mask.shape[:-1], self.topology.blank, self.emissions.shape[-1]
        if labels.size == 0:
            labels = labels.astype(np.int32)
        if labels.ndim <= len(batch) or labels.shape[-1 - len(batch) : -1] != batch or labels.dtype.kind not in "iu":
            raise JfailError(
                f"`labels` has the shape {labels.shape} and dtype {labels.dtype}. Give integers shaped "
                f"[{''.join(f'{size}, ' for size in batch)}length], padded with -1."
            )
        if labels.dtype.itemsize < 4:
            labels = labels.astype(np.int32)
        is_valid = (labels < num_columns) & (labels != blank)
        if not is_traced(labels) and not is_valid.all():
            at = np.argwhere(~is_valid)[0].tolist()
            cause = "the blank" if labels[tuple(at)] == blank else f"past the last column, {num_columns - 1}"
            raise JfailError(f"labels{at} is {labels[tuple(at)]}, which is {cause}. Give tokens, and pad with -1.")
        xp = jnp if is_traced(labels) else np
        return xp.where(is_valid & (labels >= 0), labels.astype(np.int32), -1), xp.asarray(is_valid.all(axis=-1))

    def tree_flatten(self) -> tuple[Sequence[object], None]:
        return tuple(getattr(self, name) for name in _FIELDS), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Sequence[object]) -> BackoffCTC:
        dist = object.__new__(cls)
        vars(dist).update(zip(_FIELDS, leaves))
        return dist


def _checked_weights(topology: Topology, weights: Weights | None) -> Weights | None:
    """Returns the model's weights as logs, if the topology has a model."""
    if (weights is not None) != topology._has_model:
        remedy = "a model. Pass `model.weights`" if topology._has_model else "no model. Pass None"
        raise JfailError(f"`weights` does not fit the topology, which has {remedy}.")
    return None if weights is None else checked_model_weights(weights, topology._tables)
