"""Runs an automaton, cyclic or not, position by position: under a score for each label at each, or without end."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.arrays import Ints, arange, where
from jfail._base.checks import require_count, require_key, require_paths
from jfail._base.errors import CycleError, JfailError, warn
from jfail._base.limits import check_limit, limit
from jfail._base.padding import Padding, is_staging
from jfail._base.sharding import auto_sharded, leading_axes
from jfail._base.values import (
    Value,
    concatenate,
    constant,
    filled,
    is_traced,
    on_device,
    rows,
    rows_or,
    select,
    varying_like,
)
from jfail._built import Built
from jfail.automaton import EPSILON, Automaton, require_automaton, starts_of, with_starts
from jfail.chain._cycles.closure import closure
from jfail.chain._cycles.series import DIVERGES, UNFINISHED
from jfail.chain._model import Model
from jfail.chain._position import Position
from jfail.chain._scheduling import schedule_position
from jfail.chain._search.beam import in_order, search
from jfail.chain._search.best import best_labels
from jfail.chain._sums import queries as sums
from jfail.semirings import Counting, Log, MaxPlus, Semiring, require_marginals, require_no_overflow
from jfail.weights import Weights, as_array, as_values, checked, log_weights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Chain(Built):
    """The schedule of one position, as a pytree of index arrays. Build it with `Chain.from_automaton`.

    Each labelled arc reads one position and is multiplied on the right by that position's score for its label.
    Epsilons read none. Host work, compile time and index memory do not depend on the length, and a gradient keeps only
    batch × length × (states + failure arcs) values.

    The queries after `pathsum` take its arguments, and need weights that can be ranked (`Semiring.to_log`). Labels
    are indices into `fsa.symbols`, and -1 where a position is masked or there is no such path.

    >>> from jfail.semirings import Real
    >>> loop = Automaton.from_arcs([(0, "a", 0, 1.0), (0, "b", 0, 2.0)], initial={0: 1}, final={0: 1}, semiring=Real)
    >>> float(Chain.from_automaton(loop).pathsum(loop.weights, jnp.array([[1.0, 1.0], [0.0, 5.0]])))
    30.0
    """

    _position: Position

    @classmethod
    def from_automaton(cls, fsa: Automaton) -> Chain:
        """Schedules one position. Only a cycle of epsilons is refused."""
        if not (require_automaton(fsa).labels != EPSILON).any():
            raise JfailError("The automaton has no labelled arc, so it cannot read a position. Add one.")
        return cls(on_device(schedule_position(fsa, cyclic=True)))

    def closure(self, weights: Weights) -> Value:
        """⊕ over the accepting paths of every length, in any semiring.

        It adds the paths of one more label in each round, in float64, and a round costs one position. In `Log`, and in
        `Real` without negative weights, it stops once the rest is proved to be known within 1e-7 of the sum, or 1e-10
        for float64 weights. `MaxPlus`, `Tropical`, `Boolean` and `Counting` are exact. Elsewhere it stops once further
        paths are lost in rounding. A derivative is one more such sum, in memory that does not grow with the rounds.

        >>> from jfail.semirings import Real
        >>> loop = Automaton.from_arcs([(0, "a", 0, 0.75)], initial={0: 1}, final={0: 1}, semiring=Real)
        >>> float(Chain.from_automaton(loop).closure(loop.weights))
        4.0

        Raises:
            CycleError: if the sum diverges. Under `jit` or `vmap` it is NaN, or the lowest integer.
            LimitError: if it has not converged within the limit `rounds`; likewise.
        """
        weights = checked(weights, self._position.sizes)
        total, outcome = _closure(self._position, weights, np.int32(limit("rounds")))
        if not is_traced(outcome):
            _require_summed(int(outcome), weights.semiring)
        return require_no_overflow(total)

    def pathsum(self, weights: Weights, scores: Value, mask: Any = None) -> Value:
        """⊕ over the accepting paths that read every unmasked position, for each sequence of the batch.

        Args:
            weights: the automaton's, in any semiring.
            scores: [*batch, length, len(fsa.symbols)] values in that semiring.
            mask: [*batch, length]; a position with 0 is skipped.
        """
        padding, arguments = self._padded(weights, scores, mask, is_skipped=getattr(weights, "semiring", None) is Log)
        return require_no_overflow(padding.removed_from_batch(_pathsum(*arguments)))

    def marginals(self, weights: Weights, scores: Value, mask: Any = None) -> jax.Array:
        """[*batch, length, labels] each label's probability at each position; 0 if masked or there is no path.

        In `Log` and `Real`, paths count in proportion to their weight. In `MaxPlus` and `Tropical`, only the best does.
        """
        padding, arguments = self._padded(weights, scores, mask)
        return padding.removed(_marginals(*arguments, False))

    def log_marginals(self, weights: Weights, scores: Value, mask: Any = None) -> jax.Array:
        """The logarithm of `marginals`, right even where they underflow."""
        padding, arguments = self._padded(weights, scores, mask, is_skipped=False)
        return padding.removed(_marginals(*arguments, True))

    def argmax(self, weights: Weights, scores: Value, mask: Any = None) -> jax.Array:
        """[*batch, length] the best path's labels. A tie goes the same way every time."""
        padding, arguments = self._padded(weights, scores, mask)
        return padding.removed(_argmax(*arguments))

    def top_k(self, weights: Weights, scores: Value, k: int, mask: Any = None) -> tuple[jax.Array, Value]:
        """The `k` best paths, best first: [k, *batch, length] labels and their [k, *batch] weights in the semiring.

        Those beyond the last path have the weight zero. Two paths may spell the same labels.
        """
        padding, arguments = self._padded(weights, scores, mask, is_skipped=False, paths=require_count("k", k))
        labels, totals = _top_k(*arguments, require_paths("k", k, padding.given))
        return padding.removed(labels, 1), padding.removed_from_batch(totals, 1)

    def sample(
        self, weights: Weights, scores: Value, key: jax.Array, num_samples: int | None = None, mask: Any = None
    ) -> jax.Array:
        """[*batch, length] labels of a path drawn in proportion to its weight, or [num_samples, *batch, length]."""
        count = 1 if num_samples is None else require_count("num_samples", num_samples)
        padding, arguments = self._padded(weights, scores, mask, is_skipped=False, paths=count)
        labels = _sample(*arguments, require_paths("num_samples", count, padding.given), require_key(key))
        return padding.removed(labels[0]) if num_samples is None else padding.removed(labels, 1)

    def entropy(self, weights: Weights, scores: Value, mask: Any = None) -> jax.Array:
        """[*batch] in nats, of the distribution over paths that `sample` draws from; 0 if there is none."""
        padding, arguments = self._padded(weights, scores, mask)
        return padding.removed_from_batch(_entropy(*arguments))

    def _padded(
        self, weights: Weights, scores: Value, mask: Any, *, is_skipped: bool = True, paths: int = 1
    ) -> tuple[Padding, tuple[Position, Weights, Value, jax.Array]]:
        """Checks a query's arguments, and pads them to a shape that is shared with other calls."""
        weights = checked(weights, self._position.sizes)
        scores, shape = _label_scores(weights, scores, self._position.num_labels)
        mask = as_mask(mask, shape)
        padding = Padding.of(mask, scores, self._position.numbers_a_token * paths, is_skipped=is_skipped)
        scores, mask = padding.added((scores, mask))
        return padding, (self._position, weights, scores, mask)

    def __repr__(self) -> str:
        return f"Chain({self._position.sizes.states:,} states, {self._position.num_labels:,} labels)"


def _require_summed(outcome: int, semiring: Semiring) -> None:
    if outcome == DIVERGES:
        cause = (
            "a cycle improves a path each time round"
            if semiring.idempotent
            else "the cycles weigh 1 or more, up to rounding"
        )
        cause = "there are infinitely many, or too many to count" if semiring is Counting else cause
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


def as_mask(mask: Any, shape: tuple[int, ...]) -> jax.Array:
    """[*batch, length] booleans."""
    if mask is None:
        return jnp.ones(shape, bool) if is_staging() else on_device(np.ones(shape, bool))
    if (mask := as_array(mask, "mask")).shape != shape:
        raise JfailError(f"`mask` has the shape {mask.shape}. Give one of {shape}, with 0 at positions to skip.")
    if mask.dtype != bool and not is_traced(mask) and (np.asarray(mask) < 0).any():
        warn("`mask` has negative values, and only a 0 skips a position. If it is an additive mask, pass `mask == 0`.")
    return on_device(mask != 0)


def _label_scores(weights: Weights, scores: Value, num_labels: int) -> tuple[Value, tuple[int, ...]]:
    """The scores as arrays, and their [*batch, length] shape."""
    scores = as_values(weights.semiring, scores, "scores")
    leaves = list(zip(jax.tree.leaves(scores), jax.tree.leaves(weights.semiring.zero)))
    shape = leaves[0][0].shape[: leaves[0][0].ndim - np.ndim(leaves[0][1]) - 1]
    for leaf, zero in leaves:
        if not shape or leaf.shape != (*shape, num_labels, *np.shape(zero)):
            raise JfailError(
                f"`scores` has the shape {leaf.shape}. Give [*batch, length, {num_labels}] values: "
                "one for each of `fsa.symbols` at each position."
            )
    return scores, shape


def _model(weights: Weights, scores: Value, mask: jax.Array) -> Model:
    """Moves the batch behind the rows."""
    weights, rank = varying_like(weights, (scores, mask)), mask.ndim - 1
    dtypes = jax.tree.map(jnp.result_type, weights.arcs, scores)

    def shared(values: Value) -> Value:
        return jax.tree.map(lambda x, dtype: jnp.expand_dims(x, range(1, 1 + rank)).astype(dtype), values, dtypes)

    return Model(
        rows(shared(concatenate([weights.arcs, weights.failures])), None),
        jax.tree.map(lambda x, dtype: jnp.moveaxis(x, (rank, rank + 1), (0, 1)).astype(dtype), scores, dtypes),
        shared(weights.initial),
        shared(weights.final),
        jnp.moveaxis(mask, -1, 0),
    )


def _log_model(weights: Weights, scores: Value, mask: jax.Array) -> Model:
    ranked, semiring = log_weights(weights, Log), weights.semiring
    assert semiring.to_log
    if semiring not in (Log, MaxPlus):
        scores = semiring.to_log(select(mask, scores, constant(semiring.one, scores)))
    return _model(ranked, scores, mask)


def _batch_axes(_: Position, __: Weights, scores: Value, mask: jax.Array, *___: Any) -> tuple[Any, ...]:
    return leading_axes(jax.tree.leaves(scores)[0], mask.ndim - 1)


_closure = jax.jit(auto_sharded()(closure))


@jax.jit
@auto_sharded(_batch_axes)
def _pathsum(position: Position, weights: Weights, scores: Value, mask: jax.Array) -> Value:
    return sums.pathsum(position, weights.semiring, _model(weights, scores, mask))


@functools.partial(jax.jit, static_argnums=4)
@auto_sharded(_batch_axes)
def _marginals(position: Position, weights: Weights, scores: Value, mask: jax.Array, in_logs: bool) -> jax.Array:
    require_marginals(weights.semiring)
    model = _log_model(weights, scores, mask)
    if not weights.semiring.idempotent:
        return (sums.log_marginals if in_logs else sums.marginals)(position, model)
    (labels,), (best,) = search(position, model, 1, None)
    taken = jnp.where(
        jnp.isnan(best)[..., None, None], jnp.nan, jax.nn.one_hot(labels, position.num_labels, dtype=best.dtype)
    )
    return jnp.log(taken) if in_logs else taken


@jax.jit
@auto_sharded(_batch_axes)
def _argmax(position: Position, weights: Weights, scores: Value, mask: jax.Array) -> jax.Array:
    return best_labels(position, _log_model(weights, scores, mask))


@functools.partial(jax.jit, static_argnums=4)
@auto_sharded(lambda *arguments: (None, *_batch_axes(*arguments)))
def _sample(position: Position, weights: Weights, scores: Value, mask: jax.Array, count: int, key: Any) -> jax.Array:
    return search(position, _log_model(weights, scores, mask), count, key)[0]


@functools.partial(jax.jit, static_argnums=4)
@auto_sharded(lambda *arguments: (None, *_batch_axes(*arguments)))
def _top_k(position: Position, weights: Weights, scores: Value, mask: jax.Array, k: int) -> tuple[jax.Array, Value]:
    labels, totals = in_order(*search(position, _log_model(weights, scores, mask), k, None))
    assert weights.semiring.from_log
    return labels, weights.semiring.from_log(totals)


@jax.jit
@auto_sharded(_batch_axes)
def _entropy(position: Position, weights: Weights, scores: Value, mask: jax.Array) -> jax.Array:
    return sums.entropy(position, _log_model(weights, scores, mask))


def unroll(fsa: Automaton, scores: Value) -> Automaton:
    """The acyclic automaton, with failure arcs, whose pathsum is the chain's on [length, len(fsa.symbols)] scores.

    State `t * fsa.num_states + q` is state q before position t. The scores and the weights may be traced.
    """
    weights, semiring = require_automaton(fsa).weights, fsa.semiring
    scores, shape = _label_scores(weights, scores, len(fsa.symbols))
    if len(shape) != 1:
        raise JfailError(f"`scores` holds a batch of the shape {shape[:-1]}. Unroll one sequence, or use jax.vmap.")
    length, count = shape[0], fsa.num_states
    check_limit("states", count * (length + 1), "The unrolled automaton has {} states", "Use jfail.Chain")
    check_limit("arcs", fsa.num_arcs * (length + 1), "The unrolled automaton has up to {} arcs", "Use jfail.Chain")

    def repeated(items: Ints) -> tuple[Ints, Ints]:
        return np.tile(items, length), np.repeat(arange(length), len(items))

    arcs, time = repeated(arange(fsa.num_arcs))
    last = where(fsa.labels == EPSILON)
    arcs, time = np.append(arcs, last), np.append(time, np.full_like(last, length))
    labels, (failures, failure_time) = fsa.labels[arcs], repeated(arange(fsa.num_failures))
    flat = jax.tree.map(lambda x: x.reshape(length * len(fsa.symbols), *x.shape[2:]), scores)
    read = rows_or(
        flat, np.where(labels == EPSILON, -1, time.astype(np.int64) * len(fsa.symbols) + labels), semiring.one
    )
    nothing = filled(semiring.zero, length * count, weights.final)
    unrolled = Automaton.from_arrays(
        time * count + fsa.sources[arcs],
        labels,
        (time + (labels != EPSILON)) * count + fsa.targets[arcs],
        semiring.times(rows(weights.arcs, arcs), read),
        failures=(
            failure_time * count + fsa.failure_sources[failures],
            failure_time * count + fsa.fallbacks[failures],
            rows(weights.failures, failures),
        ),
        initial=concatenate([weights.initial, nothing]),
        final=concatenate([nothing, weights.final]),
        semiring=semiring,
        symbols=fsa.symbols,
    )
    return with_starts(unrolled, starts_of(fsa))
