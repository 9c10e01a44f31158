"""The CRF as a distribution over tag sequences."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.checks import require_count, require_key
from jfail._base.errors import JfailError, warn
from jfail._base.logs import at_least_zero, finite_part, subtract_peak
from jfail._base.padding import Padding
from jfail._base.sharding import auto_sharded, leading_axes
from jfail._base.values import is_traced, with_dtype
from jfail.automaton import Automaton
from jfail.chain._chain import as_mask, unroll
from jfail.chain._model import Model
from jfail.chain._position import Position
from jfail.chain._search.beam import in_order, search
from jfail.chain._search.best import best_labels
from jfail.chain._sums import queries as sums
from jfail.crf._contexts import Contexts
from jfail.crf._scores import chain_model, ngram_scores, with_bans
from jfail.semirings import Log, MaxPlus
from jfail.weights import as_array, as_values


@jax.tree_util.register_pytree_node_class
class VariableOrderCRF:
    """A distribution over tag sequences, for each sentence of a batch. It is a pytree.

    A sequence scores its emissions plus the weight of every occurrence of every n-gram of `contexts`; -inf bans a tag
    or an n-gram, and so does `Contexts.ban`. A sentence with no possible sequence has `log_partition` and `log_prob`
    -inf, tags -1, and zero marginals, entropy and gradients. Half-precision input is summed in float32.

    Args:
        contexts: the n-grams.
        weights: [len(contexts)], or [*batch, length, len(contexts)] to give each position its own, where axes may be 1
            and leading ones absent. An n-gram takes its weight from its last tag's position.
        emissions: [*batch, length, num_tags].
        mask: [*batch, length]. Positions with 0 are left out, as if the sentence did not have them.

    >>> contexts = Contexts.from_ngrams([(0, 0)], num_tags=2)
    >>> dist = VariableOrderCRF(contexts, jnp.array([-jnp.inf]), jnp.array([[2.0, 0.0], [1.0, 0.0]]))
    >>> dist.argmax().tolist()
    [0, 1]
    """

    def __init__(self, contexts: Contexts, weights: Any, emissions: Any, mask: Any = None) -> None:
        if not isinstance(contexts, Contexts):
            raise JfailError(f"`contexts` is a {type(contexts).__name__}. Build it with `crf.Contexts.from_ngrams`.")
        weights, emissions = as_values(Log, weights, "weights"), as_values(Log, emissions, "emissions")
        if emissions.ndim < 2 or emissions.shape[-1] != contexts.num_tags:
            raise JfailError(
                f"`emissions` has the shape {emissions.shape}. Give [*batch, length, {contexts.num_tags}]."
            )
        positions = emissions.shape[:-1]
        fits = all(ours in (1, theirs) for ours, theirs in zip(weights.shape[-2::-1], positions[::-1]))
        if weights.shape[-1] != len(contexts) or weights.ndim > emissions.ndim or not fits:
            raise JfailError(
                f"`weights` has the shape {weights.shape}. Give ({len(contexts)},), one for each of `contexts.ngrams`, "
                f"or {(*positions, len(contexts))} for weights by position."
            )
        _warn_if_ambiguous(weights.shape, positions)
        dtype = jnp.result_type(weights, emissions)
        self.contexts, self._shared = contexts, weights.ndim == 1
        weights = weights if self._shared else jnp.expand_dims(weights, range(emissions.ndim - weights.ndim))
        self.weights, self.emissions = with_dtype(weights, dtype), with_dtype(emissions, dtype)
        self.mask = as_mask(mask, positions)

    def log_partition(self) -> jax.Array:
        """[*batch] the log of the summed exponentiated scores of all sequences."""
        padding = self._padding()
        return padding.removed_from_batch(_log_partition(self._padded(padding)))

    def log_prob(self, tags: Any) -> jax.Array:
        """[*batch] log probabilities of [*batch, length] tags; more leading axes hold several sequences a sentence.

        Tags under the mask are ignored. Any other that is out of range is an error, or under `jit` gives NaN.
        """
        tags, shape = as_array(tags, "tags"), self.mask.shape
        empty = tags.size == 0
        if tags.shape[max(tags.ndim - len(shape), 0) :] != shape or not (empty or tags.dtype.kind in "iu"):
            raise JfailError(f"`tags` has the shape {tags.shape} and dtype {tags.dtype}. Give integers shaped {shape}.")
        valid = (tags >= 0) & (tags <= min(self.contexts.num_tags - 1, 0 if empty else np.iinfo(tags.dtype).max))
        if not is_traced(tags, self.mask) and (wrong := np.argwhere(np.asarray(self.mask) & ~valid)).size:
            raise JfailError(
                f"tags{wrong[0].tolist()} is {tags[tuple(wrong[0])]}, which is out of range. "
                f"Give a tag from 0 to {self.contexts.num_tags - 1}, or mask that position."
            )
        extra = tags.ndim - len(shape)
        padding = self._padding(paths=math.prod(tags.shape[:extra]))
        padded_tags = padding.added((tags.astype(np.int32), valid), extra)
        return padding.removed_from_batch(_log_prob(self._padded(padding), *padded_tags), extra)

    def marginals(self) -> jax.Array:
        """[*batch, length, num_tags] each tag's probability at each position; 0 where masked."""
        padding = self._padding()
        return padding.removed(_marginals(self._padded(padding), sums.marginals))

    def log_marginals(self) -> jax.Array:
        """The logarithm of `marginals`, right even where they underflow; -inf where masked."""
        padding = self._padding(is_skipped=False)
        return padding.removed(_marginals(self._padded(padding), sums.log_marginals))

    def ngram_marginals(self) -> jax.Array:
        """[*batch, len(contexts)] each n-gram's expected count, or [*batch, length or 1, len(contexts)] by position."""
        padding = self._padding()
        counts = _ngram_marginals(self._padded(padding))
        return padding.removed_from_batch(counts) if self._shared else padding.removed(counts)

    def argmax(self) -> jax.Array:
        """[*batch, length] the best sequence's tags; -1 where masked. A tie goes the same way every time."""
        padding = self._padding()
        return padding.removed(_argmax(self._padded(padding)))

    def top_k(self, k: int) -> tuple[jax.Array, jax.Array]:
        """The `k` best sequences, best first: [k, *batch, length] tags and [k, *batch] unnormalised scores.

        Those beyond the last possible sequence have the tags -1 and the score -inf.
        """
        padding = self._padding(is_skipped=False, paths=require_count("k", k))
        tags, scores = _top_k(self._padded(padding), int(k))
        return padding.removed(tags, 1), padding.removed_from_batch(scores, 1)

    def sample(self, key: jax.Array, num_samples: int | None = None) -> jax.Array:
        """[*batch, length] tags drawn from the distribution, or `num_samples` such along a leading axis."""
        count = 1 if num_samples is None else require_count("num_samples", num_samples)
        padding = self._padding(is_skipped=False, paths=count)
        tags = _search(self._padded(padding), count, require_key(key))[0]
        return padding.removed(tags[0]) if num_samples is None else padding.removed(tags, 1)

    def entropy(self) -> jax.Array:
        """[*batch] in nats."""
        padding = self._padding()
        return padding.removed_from_batch(_entropy(self._padded(padding)))

    def kl_divergence(self, other: VariableOrderCRF) -> jax.Array:
        """[*batch] KL(self ‖ other) in nats; inf if `other` bans a possible sequence. Its contexts may differ."""
        if not isinstance(other, VariableOrderCRF) or other.emissions.shape != self.emissions.shape:
            raise JfailError(f"`other` must be a VariableOrderCRF with emissions of the shape {self.emissions.shape}.")
        if not is_traced(self.mask, other.mask) and not np.array_equal(self.mask, other.mask):
            raise JfailError("The two CRFs have different masks, so their sequences differ. Give them the same one.")
        padding = min(dist._padding(is_skipped=False) for dist in (self, other))
        return padding.removed_from_batch(_kl_divergence(self._padded(padding), other._padded(padding)))

    def unroll(self) -> Automaton:
        """One unmasked sentence as an acyclic automaton with failure arcs, whose pathsum is `log_partition()`."""
        if self.mask.ndim != 1 or self.weights.ndim != 1 or not (is_traced(self.mask) or np.asarray(self.mask).all()):
            raise JfailError(
                "Only one sentence with shared weights unrolls. Index the batch and drop masked positions."
            )
        model, fsa = self._chain()[1], self.contexts._tables.automaton
        final = jnp.where(self.mask.all(), model.final, jnp.nan)
        weights = fsa.weights.replace(arcs=model.weights[0], initial=model.initial, final=final)
        return unroll(fsa.with_weights(weights), model.scores[: len(self.mask)])

    def _padding(self, *, is_skipped: bool = True, paths: int = 1) -> Padding:
        """The shape to compute a query in, so that it shares its compilation with other calls."""
        self._require_unstacked()
        numbers = self.contexts._tables.position.numbers_a_token + (0 if self._shared else len(self.contexts))
        return Padding.of(self.mask, (self.weights, self.emissions), numbers * paths, is_skipped=is_skipped)

    def _padded(self, padding: Padding) -> VariableOrderCRF:
        weights = self.weights if self._shared else padding.added_to_shared(self.weights)
        return self.tree_unflatten(
            (self.contexts, self._shared), (weights, *padding.added((self.emissions, self.mask)))
        )

    def _require_unstacked(self) -> None:
        rank = self.emissions.ndim
        if self.mask.ndim != rank - 1 or self.weights.ndim != (1 if self._shared else rank):
            raise JfailError("This CRF was returned from jax.vmap, or stacked. Call its methods inside a jax.vmap too.")

    def _chain(self) -> tuple[Position, Model]:
        return self.contexts._tables.position, chain_model(self.contexts, *self._arrays())

    def _arrays(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Weights, emissions and mask as `_scores` takes them, with at least one position."""
        weights, emissions, mask = self.weights, self.emissions, self.mask
        if mask.shape[-1] == 0:
            mask, emissions = (
                jnp.zeros_like(x, shape=(*mask.shape[:-1], 1, *x.shape[mask.ndim :])) for x in (mask, emissions)
            )
            if weights.ndim > 1 and weights.shape[-2] == 0:
                weights = weights.sum(axis=-2, keepdims=True)
        if weights.ndim > 1 and weights.shape[-2] != 1:
            shared = [axis for axis in range(mask.ndim - 1) if weights.shape[axis] == 1]
            weights = jnp.where(mask.any(axis=shared, keepdims=True)[..., None], weights, 0)
        return weights, emissions, mask

    def _with(self, weights: jax.Array, emissions: jax.Array) -> VariableOrderCRF:
        return self.tree_unflatten((self.contexts, weights.ndim == 1), (weights, emissions, self.mask))

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Contexts, bool]]:
        return (self.weights, self.emissions, self.mask), (self.contexts, self._shared)

    @classmethod
    def tree_unflatten(cls, static: tuple[Contexts, bool], leaves: Any) -> VariableOrderCRF:
        dist = object.__new__(cls)
        (dist.contexts, dist._shared), (dist.weights, dist.emissions, dist.mask) = static, leaves
        return dist


def _warn_if_ambiguous(shape: tuple[int, ...], positions: tuple[int, ...]) -> None:
    """Leading axes that are left out make weights by position, which could be meant as weights by sentence."""
    given = shape[:-1]
    if len(given) < len(positions) and set(given) - {1} and all(x in (1, y) for x, y in zip(given, positions)):
        missing = (1,) * (len(positions) - len(given))
        warn(
            f"`weights` has the shape {shape}, which fits the batch as well as the positions of {positions}, and is "
            f"read as by position. Say which is meant: reshape it to {(*missing, *shape)} for weights by position, or "
            f"to {(*given, *missing, shape[-1])} for weights by sentence."
        )


def _batch_axes(dist: VariableOrderCRF, *_: Any) -> tuple[Any, ...]:
    return leading_axes(dist.emissions, dist.emissions.ndim - 2)


def _centred(dist: VariableOrderCRF) -> VariableOrderCRF:
    """The same distribution with each position's best emission 0, so that large ones do not cancel in a difference."""
    return dist._with(dist.weights, subtract_peak(jnp.where(dist.mask[..., None], dist.emissions, 0), axis=-1)[0])


@jax.jit
@auto_sharded(_batch_axes)
def _log_partition(dist: VariableOrderCRF) -> jax.Array:
    return sums.log_partition(*dist._chain()).total()


def _scores(dist: VariableOrderCRF, model: Model, offsets: jax.Array, tags: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each position's share of the score of [..., *batch, length] tags, less its offset, and the rest."""
    _, emissions, mask = dist._arrays()
    if tags.ndim > mask.ndim:
        return jax.vmap(functools.partial(_scores, dist, model, offsets))(tags)
    tags = tags.clip(0, dist.contexts.num_tags - 1) if tags.shape[-1] != 0 else mask.astype(jnp.int32)
    emitted = jnp.take_along_axis(emissions, tags[..., None], axis=-1, mode="promise_in_bounds")[..., 0]
    shares, rest = ngram_scores(dist.contexts, model, jnp.where(mask, tags, -1))
    return jnp.where(mask, emitted - offsets, 0) + shares, rest


@jax.jit
@auto_sharded(lambda dist, tags, _: (*[None] * (tags.ndim - dist.mask.ndim), *_batch_axes(dist)))
def _log_prob(dist: VariableOrderCRF, tags: jax.Array, valid: jax.Array) -> jax.Array:
    position, model = dist._chain()
    total, extra = sums.log_partition(position, model), range(tags.ndim - dist.mask.ndim)
    shares, rest = _scores(dist, model, total.offsets, tags)
    all_shares, all_rest = jnp.expand_dims(total.shares, extra), jnp.expand_dims(total.rest, extra)
    result = -at_least_zero((all_shares - shares).sum(axis=-1) + (all_rest - rest))
    score = shares.sum(axis=-1) + rest + jnp.where(jnp.isnan(all_rest), all_rest, 0)
    result = jnp.where(score == -jnp.inf, -jnp.inf, result)
    # Multiplying, where selecting would not, makes the gradient NaN too.
    return result * jnp.where((valid | ~jnp.expand_dims(dist.mask, extra)).all(axis=-1), 1, jnp.nan).astype(
        result.dtype
    )


@functools.partial(jax.jit, static_argnums=1)
@auto_sharded(_batch_axes)
def _marginals(dist: VariableOrderCRF, query: Callable[[Position, Model], jax.Array]) -> jax.Array:
    return query(*dist._chain())[..., : dist.mask.shape[-1], :]


@jax.jit
@auto_sharded(_batch_axes)
def _ngram_marginals(dist: VariableOrderCRF) -> jax.Array:
    def counts(weights: jax.Array, emissions: jax.Array, mask: jax.Array) -> jax.Array:
        if mask.ndim == 1:
            structure = dist.contexts, dist._shared
            return jax.grad(lambda x: _log_partition(dist.tree_unflatten(structure, (x, emissions, mask))))(weights)
        if dist._shared or weights.shape[0] == 1:
            return jax.vmap(counts, (None, 0, 0))(weights if dist._shared else weights[0], emissions, mask)
        return jax.vmap(counts)(weights, emissions, mask)

    return counts(dist.weights, dist.emissions, dist.mask)


@jax.jit
@auto_sharded(_batch_axes)
def _argmax(dist: VariableOrderCRF) -> jax.Array:
    return best_labels(*dist._chain())[..., : dist.mask.shape[-1]]


@functools.partial(jax.jit, static_argnums=1)
@auto_sharded(lambda dist, *_: (None, *_batch_axes(dist)))
def _search(dist: VariableOrderCRF, count: int, key: Any) -> tuple[jax.Array, jax.Array]:
    tags, scores = search(*dist._chain(), count, key)
    return tags[..., : dist.mask.shape[-1]], scores


@functools.partial(jax.jit, static_argnums=1)
@auto_sharded(lambda dist, *_: (None, *_batch_axes(dist)))
def _top_k(dist: VariableOrderCRF, k: int) -> tuple[jax.Array, jax.Array]:
    return in_order(*_search(dist, k, None))


@jax.jit
@auto_sharded(_batch_axes)
def _entropy(dist: VariableOrderCRF) -> jax.Array:
    return sums.entropy(*dist._chain())


@jax.jit
@auto_sharded(_batch_axes)
def _kl_divergence(p: VariableOrderCRF, q: VariableOrderCRF) -> jax.Array:
    same_mask = (p.mask == q.mask).all(axis=-1)
    p, q = _aligned(_centred(p), _centred(q))
    ours, theirs = (p.weights, p.emissions), (q.weights, q.emissions)
    gaps = jax.tree.map(jnp.subtract, finite_part(ours), finite_part(theirs))
    total, difference = jax.jvp(lambda scores: _log_partition(p._with(*scores)), [ours], [gaps])
    # A probability can underflow, so q's bans are counted along p's sequences instead, and the most are sought.
    bans = jax.tree.map(lambda x, y: jnp.where(x == -jnp.inf, -jnp.inf, (y == -jnp.inf).astype(x.dtype)), ours, theirs)
    position, model = p._with(*jax.lax.stop_gradient(bans))._chain()
    banned = sums.pathsum(position, MaxPlus, model) > 0
    result = jnp.where(banned, jnp.inf, at_least_zero(_log_partition(q) - total + difference))
    return jnp.where(same_mask, jnp.where(total == -jnp.inf, 0, result), jnp.nan)


def _aligned(p: VariableOrderCRF, q: VariableOrderCRF) -> list[VariableOrderCRF]:
    """The two on one set of n-grams, with their bans among the weights, and those of one shape and dtype."""
    index = {ngram: at for at, ngram in enumerate(dict.fromkeys(p.contexts._all_ngrams + q.contexts._all_ngrams))}
    same = len(index) == len(p.contexts) and not p.contexts.banned
    union = p.contexts if same else Contexts(tuple(index), p.contexts.num_tags)
    dtype = jnp.result_type(p.emissions, q.emissions)
    shape = (*jnp.broadcast_shapes(p.weights.shape[:-1], q.weights.shape[:-1]), len(union))

    def widened(dist: VariableOrderCRF) -> VariableOrderCRF:
        places = np.array([index[ngram] for ngram in dist.contexts._all_ngrams], np.int32)
        own = jnp.broadcast_to(with_bans(dist.contexts, dist.weights.astype(dtype)), (*shape[:-1], len(places)))
        weights = jnp.zeros(shape, dtype).at[..., places].set(own)
        return VariableOrderCRF(union, weights, dist.emissions, dist.mask)

    return [widened(p), widened(q)]
