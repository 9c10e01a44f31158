"""A CTC batch as the chain engine takes it, and the jitted queries that only CTC has."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.logs import at_least_zero, log_sum_exp, subtract_max
from jfail._base.sharding import auto_sharded
from jfail._base.values import gather, nan_with_gradient_unless
from jfail.chain import ChainInputs, Position, Sequences, batch_axes, extra_and_batch_axes, partition
from jfail.ctc._forced import best_alignment
from jfail.ctc._topology import Topology
from jfail.ctc._transcripts import Transcript, sum_of_alignments
from jfail.paths import packed_left
from jfail.scorer import ending_weights, has_one_start, opening_weight, sentence_weights
from jfail.semirings import Log
from jfail.weights import Weights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Frames(Sequences):
    """`Sequences` whose scores are a network's emissions.

    Attributes:
        topology: of the model and the columns.
        weights: the model's log weights, or None with no model.
        lm_scale: what they are multiplied by.
        bonus: what each token adds. It is None if there is no model and it is known to be 0.
    """

    topology: Topology
    weights: Weights | None
    lm_scale: jax.Array
    bonus: jax.Array | None

    @property
    def are_independent(self) -> bool:
        """Whether this is ordinary CTC, in which no frame's column bears on another's."""
        return self.bonus is None

    @property
    def token_bonus(self) -> jax.Array:
        return jnp.zeros_like(self.lm_scale) if self.bonus is None else self.bonus

    @property
    def position(self) -> Position:
        return self.topology._position

    def scaled_weights(self) -> Weights:
        """Returns the model's log weights times the scale, or zeros with no model."""
        if self.weights is not None:
            return self.weights.scaled(self.lm_scale)
        arcs, failures, initial, final = (
            jnp.zeros(n, self.lm_scale.dtype) for n in self.topology._tables.sizes.lengths
        )
        return Weights(arcs, failures, initial, final, Log)

    def to_chain_inputs(self) -> ChainInputs:
        topology, tables, weights = self.topology, self.topology._tables, self.scaled_weights()
        arcs = gather(weights.arcs, topology._arcs) + self.token_bonus
        failures = gather(weights.failures, topology._failures) if tables.sizes.failures else weights.failures
        final = ending_weights(tables, weights, topology._states)
        opening = nan_with_gradient_unless(has_one_start(tables, weights), opening_weight(tables, weights))
        initial = jnp.full_like(final, -jnp.inf).at[topology._start].set(opening)
        return ChainInputs.of_shared_weights(jnp.concatenate([arcs, failures]), initial, final, self.scores, self.mask)


@jax.jit
@auto_sharded(batch_axes)
def log_partition(frames: Frames) -> jax.Array:
    return _log_partition_in_parts(frames).total()


@jax.jit
@auto_sharded(extra_and_batch_axes)
def log_prob(frames: Frames, labels: jax.Array, is_valid: jax.Array) -> jax.Array:
    """Returns the summed score of the alignments of [..., *batch, length] texts, less log Z."""
    log_z = _log_partition_in_parts(frames)
    log_z_per_frame = jnp.moveaxis(log_z.value_shifts, -1, 0)
    nan_or_zero = jnp.where(jnp.isnan(log_z.rest + log_z_per_frame.sum(axis=0)), jnp.nan, 0)

    def of_one_text(labels: jax.Array) -> jax.Array:
        text, blank = Transcript.of(labels), frames.topology.blank
        per_frame, rest = sum_of_alignments(text, frames.scores, log_z.score_shifts, frames.mask, blank)
        rest += text_scores(frames, labels) + nan_or_zero
        loss = at_least_zero((log_z_per_frame - per_frame).sum(axis=0) + log_z.rest - rest)
        return jnp.where(rest == -jnp.inf, -jnp.inf, -loss)

    return nan_with_gradient_unless(is_valid, _for_each_text(of_one_text, labels, frames))


@jax.jit
@auto_sharded(extra_and_batch_axes)
def align(frames: Frames, labels: jax.Array, is_valid: jax.Array) -> jax.Array:
    """Returns the [..., *batch, frames] best alignment of each text."""
    emissions, _ = subtract_max(jnp.where(frames.mask[..., None], lax.stop_gradient(frames.scores), 0), axis=-1)

    def of_one_text(labels: jax.Array) -> jax.Array:
        columns = best_alignment(Transcript.of(labels), emissions, frames.mask, frames.topology.blank)
        return jnp.where((text_scores(frames, labels) > -jnp.inf)[..., None], columns, -1)

    return jnp.where(is_valid[..., None], _for_each_text(of_one_text, labels, frames), -1)


def _log_partition_in_parts(frames: Frames) -> partition.LogPartition:
    if not frames.are_independent:
        return partition.log_partition(frames.position, frames.to_chain_inputs())
    emissions, offsets = subtract_max(jnp.where(frames.mask[..., None], frames.scores, 0), axis=-1)
    per_frame = jnp.where(frames.mask, log_sum_exp(emissions, -1), 0)
    has_path = (per_frame != -jnp.inf).all(axis=-1)
    rest = jnp.where(has_path, 0, -jnp.inf).astype(per_frame.dtype)
    return partition.LogPartition(offsets, jnp.where(has_path[..., None], per_frame, 0), rest)


@jax.jit
def text_scores(frames: Frames, labels: jax.Array) -> jax.Array:
    """Returns what every alignment of a text scores besides its emissions: the model's score and the bonuses."""
    bonuses = frames.token_bonus * (labels >= 0).sum(axis=-1).astype(frames.token_bonus.dtype)
    if frames.weights is None:
        return bonuses
    words = jnp.where(labels < 0, -1, gather(frames.topology._ids, labels.clip(0)))
    return bonuses + sentence_weights(frames.topology._tables, frames.scaled_weights(), words)


def _for_each_text(function: Callable[[jax.Array], jax.Array], labels: jax.Array, frames: Frames) -> jax.Array:
    """Moves each text's padding to its end, and maps over the axes of `labels` that come before the batch."""
    for _ in range(labels.ndim - frames.mask.ndim):
        function = jax.vmap(function)
    return function(packed_left(labels >= 0, labels))
