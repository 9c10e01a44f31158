"""A batch of a `Chain`: an automaton's weights in any semiring, and a score for each label at each position."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.errors import JfailError
from jfail._base.sharding import auto_sharded
from jfail._base.values import Value, concatenate, constant, select
from jfail.chain import partition
from jfail.chain._inputs import ChainInputs
from jfail.chain._position import Position
from jfail.chain._queries import Sequences, batch_axes
from jfail.chain.search.beam import search
from jfail.semirings import Log
from jfail.weights import Weights, as_values, log_weights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LabelledSequences(Sequences):
    """`Sequences` whose scores are values in the semiring of `weights`."""

    schedule: Position
    weights: Weights

    @property
    def position(self) -> Position:
        return self.schedule

    def to_chain_inputs(self) -> ChainInputs:
        weights, semiring, scores = log_weights(self.weights, Log), self.weights.semiring, self.scores
        assert semiring.to_log
        if not semiring.holds_logs:
            scores = semiring.to_log(select(self.mask, scores, constant(semiring.one, scores)))
        return _inputs(weights, scores, self.mask)


def label_scores(weights: Weights, scores: Value, num_labels: int) -> tuple[Value, tuple[int, ...]]:
    """Checks a user's scores, and returns them as arrays with their [*batch, length] shape."""
    scores = as_values(weights.semiring, scores, "scores")
    leaves, zeros = jax.tree.leaves(scores), jax.tree.leaves(weights.semiring.zero)
    shape = leaves[0].shape[: leaves[0].ndim - np.ndim(zeros[0]) - 1]
    for leaf, zero in zip(leaves, zeros):
        if not shape or leaf.shape != (*shape, num_labels, *np.shape(zero)):
            raise JfailError(
                f"`scores` has the shape {leaf.shape}. Give [*batch, length, {num_labels}] values: "
                "one for each of `fsa.symbols` at each position."
            )
    return scores, shape


@jax.jit
@auto_sharded(batch_axes)
def pathsum(sequences: LabelledSequences) -> Value:
    """Returns [*batch] values in the semiring of the weights."""
    inputs = _inputs(sequences.weights, sequences.scores, sequences.mask)
    return partition.pathsum(sequences.position, sequences.weights.semiring, inputs)


def best_path_marginals(position: Position, inputs: ChainInputs) -> jax.Array:
    """Returns [*batch, length, labels] with 1 at the labels of the best path, and 0 elsewhere."""
    (labels,), (best,) = search(position, inputs, 1, key=None)
    is_taken = jax.nn.one_hot(labels, position.num_labels, dtype=best.dtype)
    return jnp.where(jnp.isnan(best)[..., None, None], jnp.nan, is_taken)


def best_path_log_marginals(position: Position, inputs: ChainInputs) -> jax.Array:
    return jnp.log(best_path_marginals(position, inputs))


def _inputs(weights: Weights, scores: Value, mask: jax.Array) -> ChainInputs:
    edges = concatenate([weights.arcs, weights.failures])
    return ChainInputs.of_shared_weights(edges, weights.initial, weights.final, scores, mask)
