"""The CRF as a distribution over tag sequences."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jfail._base.errors import JfailError
from jfail._base.values import Array, is_traced, with_dtype
from jfail.automaton import Automaton
from jfail.chain import queries, unroll
from jfail.crf import _divergence, _sentences, _spans
from jfail.crf._contexts import Contexts
from jfail.crf._sentences import Sentences
from jfail.semirings import Log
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

    Examples:
        >>> contexts = Contexts.from_ngrams([(0, 0)], num_tags=2)
        >>> dist = VariableOrderCRF(contexts, jnp.array([-jnp.inf]), jnp.array([[2.0, 0.0], [1.0, 0.0]]))
        >>> dist.argmax().tolist()
        [0, 1]
    """

    def __init__(
        self, contexts: Contexts, weights: ArrayLike, emissions: ArrayLike, mask: ArrayLike | None = None
    ) -> None:
        if not isinstance(contexts, Contexts):
            raise JfailError(f"`contexts` is a {type(contexts).__name__}. Build it with `crf.Contexts.from_ngrams`.")
        self.contexts = contexts
        self.weights: jax.Array = as_values(Log, weights, "weights")
        self.emissions: jax.Array = as_values(Log, emissions, "emissions")
        _check_shapes(contexts, self.weights.shape, self.emissions.shape)
        self.emissions, self.mask = queries.with_mask(self.emissions, mask, self.emissions.shape[:-1])

        self._shared = self.weights.ndim == 1  # Whether all positions of all sentences have the same weights.
        if not self._shared:
            self.weights = jnp.expand_dims(self.weights, range(self.emissions.ndim - self.weights.ndim))
        dtype = jnp.result_type(self.weights, self.emissions)
        self.weights, self.emissions = with_dtype(self.weights, dtype), with_dtype(self.emissions, dtype)

    def log_partition(self) -> jax.Array:
        """Returns [*batch]: the log of the summed exponentiated scores of all sequences."""
        sentences = self._sentences()
        padding = sentences.padding()
        return padding.removed_from_batch(_sentences.log_partition(sentences.padded(padding)))

    def log_prob(self, tags: ArrayLike) -> jax.Array:
        """Returns the [*batch] log probabilities of [*batch, length] tags. More leading axes hold more sequences.

        Tags under the mask are ignored. Any other that is out of range is an error, or under `jit` gives NaN.
        """
        sentences = self._sentences()
        tags, is_in_range = self._checked_tags(tags)
        num_extra_axes = tags.ndim - self.mask.ndim
        padding = sentences.padding(num_paths=math.prod(tags.shape[:num_extra_axes]))
        tags, is_in_range = padding.added((tags, is_in_range), num_extra_axes)
        log_probs = _sentences.log_prob(sentences.padded(padding), tags, is_in_range)
        return padding.removed_from_batch(log_probs, num_extra_axes)

    def span_log_prob(
        self, tags: ArrayLike, starts: ArrayLike, ends: ArrayLike, names: Iterable[str] | None = None
    ) -> jax.Array:
        """Returns [*batch, spans]: the log probability that each span has these tags, whatever the others are.

        Each span costs one `log_partition`. Positions count the masked ones too. A span with no unmasked position
        has the probability 1, so an empty one can pad.

        Args:
            tags: [*batch, length], such as `argmax` gives. Only those inside the spans are read.
            starts: [*batch, spans] each one's first position.
            ends: [*batch, spans] the position after its last.
            names: the tags', such as `B-PER`. With them, a span is a whole entity: no tag beside it may make it longer.
        """
        sentences, (batch, length) = self._sentences(), (self.mask.shape[:-1], self.mask.shape[-1])
        tags, starts, ends = as_array(tags, "tags"), as_array(starts, "starts"), as_array(ends, "ends")
        are_integers = all(x.dtype.kind in "iu" or not x.size for x in (tags, starts, ends))
        has_spans = starts.ndim == self.mask.ndim and starts.shape[:-1] == batch and starts.shape == ends.shape
        if not (are_integers and has_spans and tags.shape == self.mask.shape):
            raise JfailError(
                f"`tags`, `starts` and `ends` have the shapes {tags.shape}, {starts.shape} and {ends.shape}. Give "
                f"integers: {self.mask.shape} tags, and [{''.join(f'{size}, ' for size in batch)}spans] for the others."
            )
        is_inside = (starts == ends) | ((starts >= 0) & (starts < ends) & (ends <= length))
        if not is_traced(is_inside) and not is_inside.all():
            raise JfailError(f"A span ends before it starts, or outside the sentence. Give positions up to {length}.")
        padding, (tags, starts, ends) = sentences.padding(), (x.astype(np.int32) for x in (tags, starts, ends))
        spans = padding.added_to_batch(starts), padding.added_to_batch(ends)
        continues = _spans.continuations(names, self.contexts.num_tags)
        found = _spans.span_log_prob(sentences.padded(padding), padding.added(tags), *spans, continues)
        return jnp.where(is_inside, padding.removed_from_batch(found), jnp.nan)

    def marginals(self) -> jax.Array:
        """Returns [*batch, length, num_tags]: each tag's probability at each position; 0 where masked."""
        return queries.marginals(self._sentences())

    def log_marginals(self) -> jax.Array:
        """Returns the logarithm of `marginals`, which is right even where they underflow; -inf where masked."""
        return queries.log_marginals(self._sentences())

    def ngram_marginals(self) -> jax.Array:
        """Returns each n-gram's expected count: [*batch, ngrams], or [*batch, length or 1, ngrams] by position."""
        sentences = self._sentences()
        padding = sentences.padding()
        counts = _sentences.ngram_marginals(sentences.padded(padding))
        has_positions = not self._shared and self.weights.shape[-2] != 1
        return padding.removed(counts) if has_positions else padding.removed_from_batch(counts)

    def argmax(self) -> jax.Array:
        """Finds the best sequence's [*batch, length] tags; -1 where masked. A tie goes the same way every time."""
        return queries.argmax(self._sentences())

    def top_k(self, k: int) -> tuple[jax.Array, jax.Array]:
        """Finds the `k` best sequences, best first: [k, *batch, length] tags and [k, *batch] unnormalised scores.

        Those beyond the last possible sequence have the tags -1 and the score -inf.
        """
        tags, scores = queries.top_k(self._sentences(), k)
        return tags, scores

    def sample(self, key: jax.Array, num_samples: int | None = None) -> jax.Array:
        """Draws [*batch, length] tags from the distribution, or `num_samples` such along a leading axis."""
        return queries.sample(self._sentences(), key, num_samples)

    def entropy(self) -> jax.Array:
        """Returns the [*batch] entropy in nats."""
        return queries.entropy(self._sentences())

    def kl_divergence(self, other: VariableOrderCRF) -> jax.Array:
        """Returns [*batch] KL(self ‖ other) in nats; inf if `other` bans a possible sequence. Contexts may differ."""
        if not isinstance(other, VariableOrderCRF) or other.emissions.shape != self.emissions.shape:
            raise JfailError(f"`other` must be a VariableOrderCRF with emissions of the shape {self.emissions.shape}.")
        if not is_traced(self.mask, other.mask) and not np.array_equal(self.mask, other.mask):
            raise JfailError("The two CRFs have different masks, so their sequences differ. Give them the same one.")
        p, q = self._sentences(), other._sentences()
        padding = min(p.padding(skips_padding=False), q.padding(skips_padding=False))
        return padding.removed_from_batch(_divergence.kl_divergence(p.padded(padding), q.padded(padding)))

    def unroll(self) -> Automaton:
        """Writes one unmasked sentence as an acyclic automaton with failure arcs. Its pathsum is `log_partition()`."""
        if self.mask.ndim != 1 or self.weights.ndim != 1 or not (is_traced(self.mask) or np.asarray(self.mask).all()):
            raise JfailError(
                "Only one sentence with shared weights unrolls. Index the batch and drop masked positions."
            )
        inputs, fsa = self._sentences().to_chain_inputs(), self.contexts._tables.automaton
        final = jnp.where(self.mask.all(), inputs.final, jnp.nan)
        weights = fsa.weights.replace(arcs=inputs.weights[0], initial=inputs.initial, final=final)
        return unroll(fsa.with_weights(weights), inputs.scores)

    def _sentences(self) -> Sentences:
        rank = self.emissions.ndim
        if self.mask.ndim != rank - 1 or self.weights.ndim != (1 if self._shared else rank):
            raise JfailError("This CRF was returned from jax.vmap, or stacked. Call its methods inside a jax.vmap too.")
        return Sentences(self.emissions, self.mask, self.weights, self.contexts)

    def _checked_tags(self, given: ArrayLike) -> tuple[Array, Array]:
        """Returns the tags in 32 bits, and whether each is in range."""
        tags, shape, last_tag = as_array(given, "tags"), self.mask.shape, self.contexts.num_tags - 1
        if tags.shape[max(tags.ndim - len(shape), 0) :] != shape or not (tags.size == 0 or tags.dtype.kind in "iu"):
            raise JfailError(f"`tags` has the shape {tags.shape} and dtype {tags.dtype}. Give integers shaped {shape}.")
        largest_of_dtype = 0 if tags.size == 0 else np.iinfo(tags.dtype).max
        is_in_range = (tags >= 0) & (tags <= min(last_tag, largest_of_dtype))
        if not is_traced(tags, self.mask) and (wrong := np.argwhere(np.asarray(self.mask) & ~is_in_range)).size:
            raise JfailError(
                f"tags{wrong[0].tolist()} is {tags[tuple(wrong[0])]}, which is out of range. "
                f"Give a tag from 0 to {last_tag}, or mask that position."
            )
        return tags.astype(np.int32), is_in_range

    def tree_flatten(self) -> tuple[Sequence[jax.Array], tuple[Contexts, bool]]:
        return (self.weights, self.emissions, self.mask), (self.contexts, self._shared)

    @classmethod
    def tree_unflatten(cls, static: tuple[Contexts, bool], leaves: Sequence[jax.Array]) -> VariableOrderCRF:
        dist = object.__new__(cls)
        dist.contexts, dist._shared = static
        dist.weights, dist.emissions, dist.mask = leaves
        return dist


def _check_shapes(contexts: Contexts, weights: tuple[int, ...], emissions: tuple[int, ...]) -> None:
    if len(emissions) < 2 or emissions[-1] != contexts.num_tags:
        raise JfailError(f"`emissions` has the shape {emissions}. Give [*batch, length, {contexts.num_tags}].")
    positions = emissions[:-1]
    broadcasts = all(size in (1, full) for size, full in zip(weights[-2::-1], positions[::-1]))
    if weights[-1] != len(contexts) or len(weights) > len(emissions) or not broadcasts:
        raise JfailError(
            f"`weights` has the shape {weights}. Give ({len(contexts)},), one for each of `contexts.ngrams`, "
            f"or {(*positions, len(contexts))} for weights by position."
        )
    _require_one_meaning(weights, positions)


def _require_one_meaning(shape: tuple[int, ...], positions: tuple[int, ...]) -> None:
    """Refuses weights that lack leading axes, if they could be meant by sentence as well as by position."""
    given = shape[:-1]
    if len(given) < len(positions) and set(given) - {1} and all(x in (1, y) for x, y in zip(given, positions)):
        missing = (1,) * (len(positions) - len(given))
        raise JfailError(
            f"`weights` has the shape {shape}, which fits the batch as well as the positions of {positions}. "
            f"Say which is meant: reshape it to {(*missing, *shape)} for weights by position, or "
            f"to {(*given, *missing, shape[-1])} for weights by sentence."
        )
