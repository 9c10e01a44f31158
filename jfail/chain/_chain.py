"""Runs an automaton, cyclic or not, position by position: under a score for each label at each, or without end."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np
from numpy.typing import ArrayLike

from jfail._accuracy import accurately, refuse_out_of_range
from jfail._base.errors import CycleError, JfailError
from jfail._base.limits import check_limit, limit
from jfail._base.sharding import auto_sharded
from jfail._base.values import Value, is_traced, on_device
from jfail._built import Built
from jfail.automaton import EPSILON, Automaton, require_automaton
from jfail.chain import _labelled as labelled, _queries as queries
from jfail.chain._position import Position
from jfail.chain.closure.series import DIVERGES, OUT_OF_RANGE, UNFINISHED
from jfail.chain.closure.total import closure
from jfail.chain.planning.schedule import schedule_position
from jfail.semirings import Semiring, from_log_or_nan, require_marginals, require_no_overflow
from jfail.weights import Weights, checked


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Chain(Built):
    """The schedule of one position, as a pytree of index arrays. Build it with `Chain.from_automaton`.

    Each labelled arc reads one position and is multiplied on the right by that position's score for its label.
    Epsilons read none. Host work, compile time and index memory do not depend on the length, and a gradient keeps only
    batch × length × (states + failure arcs) values.

    The queries after `pathsum` take its arguments, and need weights that can be ranked (`Semiring.to_log`). Labels
    are indices into `fsa.symbols`, and -1 where a position is masked or there is no such path.

    Examples:
        >>> from jfail.semirings import Real
        >>> arcs = [(0, "a", 0, 1.0), (0, "b", 0, 2.0)]
        >>> loop = Automaton.from_arcs(arcs, initial={0: 1}, final={0: 1}, semiring=Real)
        >>> float(Chain.from_automaton(loop).pathsum(loop.weights, np.array([[1.0, 1.0], [0.0, 5.0]])))
        30.0
    """

    _position: Position

    @classmethod
    def from_automaton(cls, fsa: Automaton) -> Chain:
        """Schedules one position. Only a cycle of epsilons is refused."""
        if not (require_automaton(fsa).labels != EPSILON).any():
            raise JfailError("The automaton has no labelled arc, so it cannot read a position. Add one.")
        return cls(on_device(schedule_position(fsa)))

    def closure(self, weights: Weights) -> Value:
        """Takes ⊕ over the accepting paths of every length, in any semiring.

        It adds the paths of one more label in each round, in float64, and a round costs one position. In `Log`, and in
        `Real` without negative weights, it stops once the rest is proved to be known within 1e-7 of the sum, or 1e-10
        for float64 weights. `MaxPlus`, `Tropical`, `Boolean` and `Counting` are exact. Elsewhere it stops once further
        paths are lost in rounding. A derivative is one more such sum, in memory that does not grow with the rounds.

        Raises:
            CycleError: if the sum diverges. Under `jit` or `vmap` it is NaN, or the lowest integer.
            LimitError: if it has not converged within the limit `rounds`; likewise.

        Examples:
            >>> from jfail.semirings import Real
            >>> loop = Automaton.from_arcs([(0, "a", 0, 0.75)], initial={0: 1}, final={0: 1}, semiring=Real)
            >>> float(Chain.from_automaton(loop).closure(loop.weights))
            4.0
        """
        weights = checked(weights, self._position.sizes)
        total, outcome = _closure(self._position, weights, np.int32(limit("rounds")))
        if not is_traced(outcome):
            _require_summed(int(outcome), weights.semiring)
        return require_no_overflow(total)

    def pathsum(self, weights: Weights, scores: Value, mask: ArrayLike | None = None) -> Value:
        """Takes ⊕ over the accepting paths that read every unmasked position, for each sequence of the batch.

        Args:
            weights: the automaton's, in any semiring.
            scores: [*batch, length, len(fsa.symbols)] values in that semiring.
            mask: [*batch, length]; a position with 0 is skipped.
        """
        sequences = self._sequences(weights, scores, mask)
        padding = sequences.padding(skips_padding=weights.semiring.sums_logs)
        return padding.removed_from_batch(accurately(labelled.pathsum, weights.semiring, sequences.padded(padding)))

    def marginals(self, weights: Weights, scores: Value, mask: ArrayLike | None = None) -> jax.Array:
        """Returns [*batch, length, labels]: each label's probability at each position; 0 if masked or with no path.

        In `Log` and `Real`, paths count in proportion to their weight. In `MaxPlus` and `Tropical`, only the best does.
        """
        sequences = self._sequences(weights, scores, mask)
        require_marginals(weights.semiring)
        if weights.semiring.idempotent:
            return queries.per_position(sequences, labelled.best_path_marginals, skips_padding=False)
        return queries.marginals(sequences)

    def log_marginals(self, weights: Weights, scores: Value, mask: ArrayLike | None = None) -> jax.Array:
        """Returns the logarithm of `marginals`, which is right even where they underflow."""
        sequences = self._sequences(weights, scores, mask)
        require_marginals(weights.semiring)
        if weights.semiring.idempotent:
            return queries.per_position(sequences, labelled.best_path_log_marginals, skips_padding=False)
        return queries.log_marginals(sequences)

    def argmax(self, weights: Weights, scores: Value, mask: ArrayLike | None = None) -> jax.Array:
        """Finds the best path, and returns its [*batch, length] labels. A tie goes the same way every time."""
        return queries.argmax(self._sequences(weights, scores, mask))

    def top_k(self, weights: Weights, scores: Value, k: int, mask: ArrayLike | None = None) -> tuple[jax.Array, Value]:
        """Finds the `k` best paths, best first: [k, *batch, length] labels and [k, *batch] weights in the semiring.

        Those beyond the last path have the weight zero. Two paths may spell the same labels.
        """
        sequences = self._sequences(weights, scores, mask)
        queries.require_few_paths("k", k, sequences)
        labels, log_totals = queries.top_k(sequences, k)
        return labels, from_log_or_nan(weights.semiring, log_totals)

    def sample(
        self,
        weights: Weights,
        scores: Value,
        key: jax.Array,
        num_samples: int | None = None,
        mask: ArrayLike | None = None,
    ) -> jax.Array:
        """Draws a path in proportion to its weight: [*batch, length] labels, or [num_samples, *batch, length]."""
        sequences = self._sequences(weights, scores, mask)
        queries.require_few_paths("num_samples", num_samples, sequences)
        return queries.sample(sequences, key, num_samples)

    def entropy(self, weights: Weights, scores: Value, mask: ArrayLike | None = None) -> jax.Array:
        """Returns the [*batch] entropy in nats of the distribution that `sample` draws from; 0 if there is no path."""
        return queries.entropy(self._sequences(weights, scores, mask))

    def _sequences(self, weights: Weights, scores: Value, mask: ArrayLike | None) -> labelled.LabelledSequences:
        """Checks a query's arguments."""
        weights = checked(weights, self._position.sizes)
        scores, shape = labelled.label_scores(weights, scores, self._position.num_labels)
        return labelled.LabelledSequences(*queries.with_mask(scores, mask, shape), self._position, weights)

    def __repr__(self) -> str:
        return f"Chain({self._position.sizes.states:,} states, {self._position.num_labels:,} labels)"


def _require_summed(outcome: int, semiring: Semiring) -> None:
    """Raises the error that an outcome of `closure` stands for, if any."""
    refuse_out_of_range(np.asarray(outcome != OUT_OF_RANGE))
    if outcome == DIVERGES:
        if semiring.counts_paths:
            cause = "there are infinitely many, or too many to count"
        elif semiring.idempotent:
            cause = "a cycle improves a path each time round"
        else:
            cause = "the cycles weigh 1 or more, up to rounding"
        raise CycleError(
            f"The sum over paths of every length diverges: {cause}. Lower the weights on the cycles, as "
            "`Backoff.normalised` and `jfail convert --normalise` do for a model, or bound the length with "
            "`Chain.pathsum`. `jfail info --check-sums` names a model's histories that are at fault."
        )
    if outcome == UNFINISHED:
        most = limit("rounds")
        check_limit(
            "rounds",
            most + 1,
            "The sum over paths of every length may diverge: it needs at least {} rounds",
            "Lower the weights on the cycles",
        )


_closure = jax.jit(auto_sharded()(closure))
