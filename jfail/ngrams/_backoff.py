"""What makes an automaton's weights a language model: each history's probabilities sum to 1, and its end backs off."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfail._base.arrays import arange, where
from jfail._base.limits import check_limit
from jfail._base.logs import log_sum_exp, subtract_max
from jfail._base.pytrees import static
from jfail._base.sharding import auto_sharded
from jfail._base.values import Array, constant, gather, on_device, rows_or, select
from jfail._built import Built
from jfail.automaton import Automaton, sizes_of
from jfail.backward import backward_values
from jfail.ngrams._histories import Scores, listed_ends, require_no_epsilons
from jfail.ngrams._words import UNLISTED, Words
from jfail.scheduling import Schedule, failure_forest, schedule
from jfail.semirings import Log
from jfail.weights import Sizes, Weights, checked, fields, log_weights

# Listed probabilities this close to 1 leave nothing over, and an inherited one this small is a toolkit's zero.
_FULL, _NOTHING = -1e-6, math.log(1e-20)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backoff(Built):
    """Which probabilities a backoff model lists and which it inherits, as a pytree. Build it with `from_automaton`.

    Its methods take the model's weights or trained ones, and work under `jit`, `vmap` and `grad`.

    Examples:
        >>> import jfail
        >>> from jfail.semirings import Real
        >>> model = jfail.Automaton.from_arcs(
        ...     [(0, "a", 1, 0.5), (0, "b", 0, 0.25), (1, "a", 1, 0.75)], failures=[(1, 0, 1.0)],
        ...     initial={0: 1.0}, final={0: 0.25, 1: 0.25}, semiring=Real)
        >>> weights = Backoff.from_automaton(model).normalised(model.weights)
        >>> print(f"{weights.failures[0]:.3f} {weights.final[1]:.3f}")
        0.500 0.125
    """

    # An *entry* is a probability that the model lists: of a word or of the end, after a history.
    _one_step: Schedule  # Its arcs are the entries, and all lead to one more state. So a backward value is a sum.
    _arcs: Array  # The entries are these arcs,
    _ends: Array  # and then these states' final weights.
    _sources: Array  # [entries].
    _depths: Array  # [states].
    _failure_sources: Array
    _inherits_from: Array  # [states] the fallback if the end is not listed, or else the state itself.
    _inherits_by: Array  # [states] that failure arc, or -1.
    _deepest: int = static()
    _sizes: Sizes = static()

    @classmethod
    def from_automaton(cls, model: Automaton) -> Backoff:
        """Analyses any automaton without epsilons, whose weights can be ranked.

        An end counts as listed if the ARPA file has it, or if the final weight is not what backing off would give. The
        `<unlisted>` that `read_arpa` may add is no word of the model, and is left out of every sum.
        """
        listed = listed_ends(model, Scores.of(model))
        require_no_epsilons(model)
        forest, count = failure_forest(model), model.num_states
        unlisted = Words(model.symbols).number(UNLISTED)
        arcs, ends = where(model.labels != (-1 if unlisted is None else unlisted)), where(listed)
        sources = np.append(model.sources[arcs], ends)
        one_step = Automaton.from_arrays(
            sources,
            np.append(model.labels[arcs] + 1, np.zeros_like(ends)),
            np.full_like(sources, count),
            failures=(model.failure_sources, model.fallbacks, None),
            initial={},
            final={count: 0},
        )
        backoff = cls(
            _one_step=schedule(one_step),
            _arcs=arcs,
            _ends=ends,
            _sources=sources,
            _depths=forest.depth,
            _failure_sources=model.failure_sources.copy(),
            _inherits_from=np.where(listed, arange(count), forest.fallback),
            _inherits_by=np.where(listed, -1, forest.arc),
            _deepest=int(forest.depth.max(initial=0)),
            _sizes=sizes_of(model),
        )
        return on_device(backoff)

    def tied(self, weights: Weights) -> Weights:
        """Works out anew the final weight of each end that is not listed, from the failure weights and a listed one.

        Train through this, and the backoff weights get the gradient of the ends of sentences too. Any semiring.
        """
        return _tied(self, checked(weights, self._sizes))

    def sums(self, weights: Weights) -> jax.Array:
        """Returns [num_states]: the natural log of each state's total probability, of every next word and the end."""
        return _sums(self, log_weights(checked(weights, self._sizes), Log))

    def normalised(self, weights: Weights) -> Weights:
        """Ties the ends, and makes each state's probabilities sum to 1, and the initial weights too.

        A state keeps the probabilities that it lists, and its backoff weight is made to share out what they leave.
        Where they leave nothing, or there is no word to inherit, as at the unigrams, all of the state's are divided by
        their sum. So the result jumps where a state's listed probabilities reach 1, and has derivatives on either side.
        The inherited probability is added up and not found by subtraction, at the cost of a pathsum for each order.
        """
        weights = checked(weights, self._sizes)
        check_limit("ngram_order", self._deepest, "A state backs off {} times, and each costs a pass over the model")
        logs, from_log = _normalised(self, log_weights(weights, Log)), weights.semiring.from_log
        assert from_log
        arcs, failures, initial, final = map(from_log, fields(logs))
        return Weights(arcs, failures, initial, final, weights.semiring)

    def __repr__(self) -> str:
        return f"Backoff({self._sizes.states:,} histories)"


@jax.jit
@auto_sharded()
def _tied(backoff: Backoff, weights: Weights) -> Weights:
    semiring, jump = weights.semiring, backoff._inherits_from
    backoff_weights = rows_or(weights.failures, backoff._inherits_by, semiring.one)
    for _ in range(backoff._deepest.bit_length()):
        backoff_weights, jump = semiring.times(backoff_weights, gather(backoff_weights, jump)), gather(jump, jump)
    return weights.replace(final=semiring.times(backoff_weights, gather(weights.final, jump)))


def _state_sums(backoff: Backoff, entries: jax.Array, failures: jax.Array) -> jax.Array:
    """Returns [states]: the log sum of the entries that each state lists or inherits."""
    nothing = jnp.full(backoff._sizes.states + 1, -jnp.inf, entries.dtype)
    return backward_values(backoff._one_step, Weights(entries, failures, nothing, nothing.at[-1].set(0), Log))[:-1]


@jax.jit
@auto_sharded()
def _sums(backoff: Backoff, weights: Weights) -> jax.Array:
    words = jnp.append(weights.arcs[backoff._arcs], constant(-jnp.inf, weights.final[backoff._ends]))
    return Log.plus(_state_sums(backoff, words, weights.failures), weights.final)


class _Fit(NamedTuple):
    """Normalised log weights: of the entries, and of each state's failure arc."""

    entries: jax.Array
    failures: jax.Array


@jax.jit
@auto_sharded()
def _normalised(backoff: Backoff, weights: Weights) -> Weights:
    sources, depths, failing = backoff._sources, backoff._depths, backoff._failure_sources
    entries = jnp.append(weights.arcs[backoff._arcs], weights.final[backoff._ends])
    # Relative to its state's greatest, an entry keeps its share even if all are as low as a ban's -1e30.
    largest = jax.ops.segment_max(lax.stop_gradient(entries), sources, len(depths))
    largest = jnp.where(jnp.isfinite(largest), largest, 0)
    relative = entries - largest[sources]
    listed = _state_sums(backoff, relative, constant(-jnp.inf, weights.failures))
    old = jnp.zeros_like(listed).at[failing].set(weights.failures) - largest
    leaves_some = largest + listed < _FULL
    left_over = jnp.log(-jnp.expm1(jnp.where(leaves_some, largest + listed, -1)))

    def fit(inherited: jax.Array) -> _Fit:
        """Normalises every state, given the [states] log probability that each inherits at a backoff weight of one."""
        inherits = inherited > _NOTHING
        total = Log.plus(listed, jnp.where(inherits, old + inherited, -jnp.inf))
        total = jnp.where(total == -jnp.inf, 0, total)
        keeps_entries = inherits & leaves_some
        return _Fit(
            entries=jnp.where(keeps_entries[sources], entries, relative - total[sources]),
            failures=jnp.where(keeps_entries, left_over - inherited, jnp.where(inherits, old - total, 0)),
        )

    def fit_order(done: _Fit, depth: jax.Array) -> tuple[_Fit, None]:
        """With its own entries at zero and a backoff weight of one, a state's sum is what it inherits."""
        lower_entries = jnp.where(depths[sources] < depth, done.entries, -jnp.inf)
        lower_failures = jnp.where(depths < depth, done.failures, 0)[failing]
        new = fit(_state_sums(backoff, lower_entries, lower_failures))
        entries = select(depths[sources] == depth, new.entries, done.entries)
        return _Fit(entries, select(depths == depth, new.failures, done.failures)), None

    fitted, _ = lax.scan(fit_order, fit(constant(-jnp.inf, listed)), jnp.arange(1, backoff._deepest + 1))
    initial = subtract_max(weights.initial)[0]
    start = log_sum_exp(initial)
    result = Weights(
        weights.arcs.at[backoff._arcs].set(fitted.entries[: len(backoff._arcs)]),
        fitted.failures[failing],
        initial - jnp.where(start == -jnp.inf, 0, start),
        weights.final.at[backoff._ends].set(fitted.entries[len(backoff._arcs) :]),
        Log,
    )
    return _tied(backoff, result)
