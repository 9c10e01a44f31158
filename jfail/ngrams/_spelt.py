"""A word model that has been spelt out, and how its weights follow from the word model's."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from jfail._base.errors import JfailError
from jfail._base.narrowing import narrowed
from jfail._base.pytrees import static
from jfail._base.sharding import auto_sharded
from jfail._base.values import Array, Value, constant, nan_with_gradient_unless, rows_or, select
from jfail.automaton import Automaton, sizes_of, trusted
from jfail.scorer import Tables, ending_weights, failure_products, has_one_start, opening_weight, require_one_start
from jfail.weights import Weights, as_array, checked


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Moves:
    """What the word model does for each of some weights: it backs off, and then it may read a word.

    Attributes:
        histories: the state that it starts from.
        hops: how many failure arcs it takes.
        arcs: the arc that it then takes, or -1.
        unknown_letters: how many letters of a word outside the vocabulary are paid for.
    """

    histories: Array
    hops: Array
    arcs: Array
    unknown_letters: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """Where a spelt model's weights come from.

    Attributes:
        tables: the word model's.
        arcs: [arcs].
        failures: [failure arcs].
        final: [states] what completes the word that each state has begun.
        ends_in: [states] the history in which the sentence then ends, or -1 if it cannot end there.
        unknown_penalty: what a letter costs outside the vocabulary.
    """

    tables: Tables
    arcs: Moves
    failures: Moves
    final: Moves
    ends_in: Array
    unknown_penalty: float = static()


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Spelt(Automaton):
    """What `spell_out` returns: an automaton over tokens that remembers where its weights came from, as a pytree."""

    _origin: Origin

    def combine(self, model_weights: Weights) -> Weights:
        """Computes this automaton's weights from other weights of the word model. Use it under `jit` and `grad`."""
        return spelt_weights(self._origin, model_weights)

    def with_word_bonus(self, weights: Weights, bonus: ArrayLike) -> Weights:
        """Adds `bonus`, which may be trained, to this automaton's log `weights` once for each word of a text."""
        weights, number = checked(weights, sizes_of(self)), as_array(bonus, "bonus")
        if number.ndim:
            raise JfailError(f"`bonus` has the shape {number.shape}. Give one number; for several, use jax.vmap.")
        return _with_word_bonus(self._origin, weights, narrowed(number, jnp.result_type(float), "bonus"))

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        topology = self.sources, self.labels, self.targets, self.failure_sources, self.fallbacks
        return (*topology, self.weights, self._origin), (self.num_states, self.symbols)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any, ...]) -> Spelt:
        (num_states, symbols), (*topology, weights, origin) = static, leaves
        return trusted(cls, num_states, *topology, symbols, weights, origin)


def spelt_weights(origin: Origin, model_weights: Weights) -> Weights:
    weights = checked(model_weights, origin.tables.sizes)
    require_one_start(origin.tables, weights)
    if origin.unknown_penalty < math.inf and not weights.semiring.from_log:
        raise JfailError(f"{weights.semiring} has no log scores to take `unknown_penalty` off. Use Log weights.")
    return _spelt_weights(origin, weights)


@jax.jit
@auto_sharded()
def _spelt_weights(origin: Origin, weights: Weights) -> Weights:
    tables, semiring = origin.tables, weights.semiring

    endings = ending_weights(tables, weights, jnp.arange(tables.sizes.states, dtype=jnp.int32))
    final = semiring.times(_weights_of(origin.final, origin, weights), rows_or(endings, origin.ends_in, semiring.one))
    zeros = constant(semiring.zero, final)
    opening = nan_with_gradient_unless(has_one_start(tables, weights), opening_weight(tables, weights))
    return Weights(
        arcs=_weights_of(origin.arcs, origin, weights),
        failures=_weights_of(origin.failures, origin, weights),
        initial=jax.tree.map(lambda x, weight: x.at[tables.opened].set(weight), zeros, opening),
        final=select(origin.ends_in >= 0, final, zeros),
        semiring=semiring,
    )


def _weights_of(moves: Moves, origin: Origin, weights: Weights) -> Value:
    semiring = weights.semiring
    backoffs = failure_products(origin.tables, weights, jnp.asarray(moves.histories), jnp.asarray(moves.hops))
    result = semiring.times(backoffs, rows_or(weights.arcs, moves.arcs, semiring.one))
    if origin.unknown_penalty == math.inf:
        return result
    assert semiring.from_log and semiring.to_log
    letters = moves.unknown_letters.astype(semiring.to_log(result).dtype)
    return semiring.times(result, semiring.from_log(-origin.unknown_penalty * letters))


@jax.jit
@auto_sharded()
def _with_word_bonus(origin: Origin, weights: Weights, bonus: jax.Array) -> Weights:
    offsets = jax.tree.map(jnp.zeros_like, weights)
    arcs = jnp.where(origin.arcs.arcs >= 0, bonus.astype(offsets.arcs.dtype), 0)
    final = jnp.where(origin.final.arcs >= 0, bonus.astype(offsets.final.dtype), 0)
    return weights.shifted(offsets.replace(arcs=arcs, final=final))
