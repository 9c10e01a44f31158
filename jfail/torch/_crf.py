"""`CRF`: pytorch-crf's layer, on `jfail.crf`."""

from __future__ import annotations

import functools
import hashlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import torch

from jfail._base.checks import require_count
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._base.names import by_number
from jfail._base.padding import Padding, power_of_two
from jfail.crf import END, START, Contexts, VariableOrderCRF
from jfail.torch._checkpoints import Fingerprinted, fingerprint
from jfail.torch._function import Tree, call_jitted, call_with_gradient, refuse_transforms
from jfail.torch._tensors import padded, require_floats, require_tensor

_REDUCTIONS = ("none", "sum", "mean", "token_mean")
_FIRST_ORDER_PARAMETERS = ("transitions", "start_transitions", "end_transitions")


class CRF(Fingerprinted):
    """A conditional random field, with the calls, the results and the `state_dict` of pytorch-crf's.

    `emissions` is [length, batch, num_tags], and `tags` and `mask` are [length, batch]; with `batch_first`, the first
    two axes change places. A position whose mask is 0 is left out of its sentence, wherever it stands, and its tag and
    emissions may be anything. Half precision is computed and returned as float32.

    Args:
        num_tags: tags are numbered from 0.
        batch_first: whether the batch is the first axis.
        contexts: the tag n-grams that have weights, of any order, and those that are banned. The one parameter is then
            `weights`, in their order. By default there are `transitions`, `start_transitions` and `end_transitions`.

    Examples:
        >>> layer = CRF(3, batch_first=True)
        >>> layer.decode(10 * torch.eye(3)[None], mask=torch.tensor([[0, 1, 1]]))
        [[1, 2]]
    """

    _MISMATCH = "The checkpoint has other n-grams or bans, or another order. Give the `contexts` that it had."

    def __init__(self, num_tags: int, batch_first: bool = False, *, contexts: Contexts | None = None) -> None:
        super().__init__()
        self.num_tags = require_count("num_tags", num_tags)
        self.batch_first = batch_first
        self.contexts = contexts
        if contexts is None:
            check_limit("expansion", self.num_tags**2, "There are {} pairs of tags", "Give `contexts` with fewer")
            self.start_transitions = torch.nn.Parameter(torch.empty(num_tags))
            self.end_transitions = torch.nn.Parameter(torch.empty(num_tags))
            self.transitions = torch.nn.Parameter(torch.empty(num_tags, num_tags))
        elif isinstance(contexts, Contexts) and contexts.num_tags == num_tags:
            self.weights = torch.nn.Parameter(torch.empty(len(contexts)))
        else:
            raise JfailError(f"`contexts` is {contexts!r:.80}. Give a `jfail.crf.Contexts` of {num_tags} tags.")
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draws every weight uniformly between -0.1 and 0.1."""
        for parameter in self.parameters(recurse=False):
            torch.nn.init.uniform_(parameter, -0.1, 0.1)

    @torch.compiler.disable
    def forward(
        self, emissions: torch.Tensor, tags: torch.Tensor, mask: torch.Tensor | None = None, reduction: str = "sum"
    ) -> torch.Tensor:
        """Returns the log likelihood of the tags, whose negative is the loss. A banned sequence has -inf.

        `reduction` is "none" for one number a sentence, "sum", "mean" over sentences, or "token_mean" over tokens.
        """
        if reduction not in _REDUCTIONS:
            raise JfailError(f"`reduction` is {reduction!r}. Give one of {', '.join(map(repr, _REDUCTIONS))}.")
        batch = self._batch(emissions, mask)
        size = len(batch.mask)
        if emissions.is_meta:
            return batch.emissions.sum((1, 2) if reduction == "none" else None)
        tags = self._checked_tags(tags, emissions, batch.mask)
        if reduction == "none":
            return self._run(_log_prob, batch, tags)[:size]
        total = self._run(_summed_log_prob, batch, tags, torch.ones(size, dtype=torch.bool, device="cpu"))
        if reduction == "sum":
            return total
        return total / (size if reduction == "mean" else batch.mask.sum().clamp(min=1))

    @torch.compiler.disable
    def log_partition(self, emissions: torch.Tensor, mask: torch.Tensor | None = None) -> torch.Tensor:
        """Returns [batch]: the log of the summed exponentiated scores of all sequences."""
        batch = self._batch(emissions, mask)
        return batch.emissions.sum((1, 2)) if emissions.is_meta else self._run(_log_partition, batch)[: len(batch.mask)]

    @torch.compiler.disable
    def span_log_prob(
        self,
        emissions: torch.Tensor,
        tags: torch.Tensor,
        starts: torch.Tensor,
        ends: torch.Tensor,
        mask: torch.Tensor | None = None,
        names: Sequence[str] | None = None,
    ) -> torch.Tensor:
        """Returns [batch, spans]: the log probability that each span has these tags, whatever the others are.

        `starts` and `ends` are [batch, spans] in either layout, and the rest is as in `VariableOrderCRF.span_log_prob`.
        """
        if isinstance(tags, list):
            raise JfailError(
                "`tags` is a list. Give a tensor like the mask, such as `top_k(emissions, 1, mask)[0][0]`."
            )
        batch = self._batch(emissions, mask)
        tags, (size, length) = self._like_emissions(tags, "tags", emissions), batch.mask.shape
        starts, ends = torch.as_tensor(starts, device=tags.device), torch.as_tensor(ends, device=tags.device)
        if starts.ndim != 2 or len(starts) != size or starts.shape != ends.shape:
            raise JfailError(f"`starts` is {tuple(starts.shape)} and `ends` {tuple(ends.shape)}. Give [{size}, spans].")
        if ((starts != ends) & ((starts < 0) | (starts > ends) | (ends > length))).any():
            raise JfailError(f"A span ends before it starts, or outside the sentence. Give positions up to {length}.")
        count, query = starts.shape[1], _span_log_prob(None if names is None else tuple(by_number(names) or ()))
        spans = [padded(x, (size, power_of_two(count))) for x in (starts, ends)]
        return self._run(query, batch, tags, *spans)[:size, :count]

    @torch.compiler.disable
    def decode(self, emissions: torch.Tensor, mask: torch.Tensor | None = None) -> list[list[int]]:
        """Finds each sentence's best tags, one for each unmasked position. They are -1 if no sequence is possible."""
        with torch.no_grad():
            batch = self._batch(emissions, mask)
            size, length = batch.mask.shape
            tags, is_present = self._run(_argmax, batch).cpu().numpy(), batch.mask.cpu().numpy()
        joined, ends = tags[:size, :length][is_present].tolist(), is_present.sum(1).cumsum().tolist()
        if -1 in joined and any(x.isnan().any() for x in (batch.emissions[batch.mask], *self.parameters())):
            raise JfailError(
                "The emissions or the layer's weights hold NaN, so tags cannot be ranked. Check the training."
            )
        return [joined[start:end] for start, end in zip([0, *ends], ends)]

    @torch.compiler.disable
    def marginals(self, emissions: torch.Tensor, mask: torch.Tensor | None = None) -> torch.Tensor:
        """Returns each tag's probability at each position, shaped like `emissions`, and 0 where masked."""
        batch = self._batch(emissions, mask)
        size, length = batch.mask.shape
        return self._in_other_layout(self._run(_marginals, batch)[:size, :length]).contiguous()

    @torch.compiler.disable
    def top_k(
        self, emissions: torch.Tensor, k: int, mask: torch.Tensor | None = None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Finds each sentence's `k` best sequences, best first. Returns their tags and [k, batch] log probabilities.

        The tags are [k, *mask.shape], and -1 where masked. Those beyond the last possible sequence are -1, with -inf.
        """
        batch = self._batch(emissions, mask)
        size, length = batch.mask.shape
        tags, log_probs = self._run(_top_k(require_count("k", k)), batch, num_paths=k)
        tags = tags[:, :size, :length]
        return (tags if self.batch_first else tags.transpose(1, 2)).long().contiguous(), log_probs[:, :size]

    def extra_repr(self) -> str:
        return f"num_tags={self.num_tags}" + ("" if self.contexts is None else f", contexts={self.contexts}")

    def _run(self, query: Callable[..., Tree], batch: _Batch, *others: torch.Tensor, num_paths: int = 0) -> Tree:
        """Runs a query on a batch that is padded to one of a few shapes.

        `others` are any tags, and after them [batch, ...] tensors. `num_paths` is that of a search, if any.
        """
        if self.contexts is None:
            contexts, weights = _first_order(self.num_tags), [getattr(self, name) for name in _FIRST_ORDER_PARAMETERS]
        else:
            contexts, weights = self.contexts, [self.weights]
        numbers = contexts._tables.position.numbers_per_token * max(num_paths, 1)
        shape = Padding.shared(tuple(batch.mask.shape), numbers, skips_padding=not num_paths).padded
        sentences = _Sentences(padded(batch.emissions, shape), padded(batch.mask, shape), weights, contexts)
        rest = [padded(x, shape[:1] if at else shape) for at, x in enumerate(others)]
        if query in (_summed_log_prob, _argmax):  # What a training loop calls.
            return call_with_gradient((query.__name__, _digest(contexts)), query, sentences, *rest)
        return call_jitted(query, sentences, *rest, defers=query is _marginals)  # Few differentiate those.

    def _batch(self, emissions: torch.Tensor, mask: torch.Tensor | None) -> _Batch:
        """Checks the arguments, and puts the batch first."""
        refuse_transforms()
        emissions = require_floats(emissions, "emissions")
        if emissions.ndim != 3 or emissions.shape[2] != self.num_tags:
            hint = " For one sentence, add an axis for the batch." if emissions.ndim == 2 else ""
            raise JfailError(
                f"`emissions` has the shape {tuple(emissions.shape)}. Give [{self._axes}, {self.num_tags}].{hint}"
            )
        if mask is None:
            mask = torch.ones(emissions.shape[:2], dtype=torch.bool, device=emissions.device)
        mask = self._like_emissions(mask, "mask", emissions)
        if mask.dtype != torch.bool and not mask.is_meta and (mask < 0).any():
            raise JfailError(
                "`mask` has negative values. Give 1 for a token and 0 to skip; for an additive mask, `mask == 0`."
            )
        return _Batch(self._in_other_layout(emissions), mask.bool())

    def _checked_tags(self, tags: torch.Tensor, emissions: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
        tags = self._like_emissions(tags, "tags", emissions)
        if tags.is_floating_point() or tags.dtype == torch.bool:
            raise JfailError(f"`tags` has the dtype {tags.dtype}. Give integers, and check the order of the arguments.")
        tags = tags.long()
        is_wrong = mask & (tags != tags.clamp(0, self.num_tags - 1))
        if is_wrong.any():
            sentence, position = is_wrong.nonzero()[0].tolist()
            tag = int(tags[sentence, position])
            remedy = f"mask such positions: mask=tags != {tag}" if tag < 0 else "mask that position"
            raise JfailError(
                f"Sentence {sentence} has the tag {tag} at position {position}, which is not masked. "
                f"Give a tag from 0 to {self.num_tags - 1}, or {remedy}."
            )
        return tags.int()

    def _like_emissions(self, tensor: torch.Tensor, name: str, emissions: torch.Tensor) -> torch.Tensor:
        """Checks that a tensor has an entry for each position, and returns it with the batch first."""
        shape, wanted = tuple(require_tensor(tensor, name).shape), tuple(emissions.shape[:2])
        if shape != wanted:
            hint = " One of the two is transposed." if shape == wanted[::-1] else ""
            raise JfailError(
                f"`{name}` has the shape {shape}, and `emissions` {tuple(emissions.shape)}.{hint} "
                f"With batch_first={self.batch_first}, both must begin with [{self._axes}]."
            )
        return self._in_other_layout(tensor.to(emissions.device))

    def _in_other_layout(self, tensor: torch.Tensor) -> torch.Tensor:
        """Goes from the user's order of axes to the batch first, or back."""
        return tensor if self.batch_first else tensor.transpose(0, 1)

    @property
    def _axes(self) -> str:
        return "batch, length" if self.batch_first else "length, batch"

    def _fingerprints(self) -> list[torch.Tensor]:
        """A checkpoint without bans loads too, since they may be added after training."""
        if self.contexts is None:
            return []
        ngrams, bans = (
            [" ".join(map(str, x)).encode() for x in own] for own in (self.contexts.ngrams, self.contexts.banned)
        )
        return [fingerprint(*ngrams, *(b"!" + ban for ban in sorted(bans))), fingerprint(*ngrams)]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Also lets a layer with contexts start from a first-order layer's weights."""
        names = [prefix + name for name in _FIRST_ORDER_PARAMETERS]
        if self.contexts is not None and all(name in state_dict for name in names):
            state_dict[prefix + "weights"] = _from_first_order(self.contexts, [state_dict.pop(name) for name in names])
        super()._load_from_state_dict(state_dict, prefix, *args)


class _Batch(NamedTuple):
    """[batch, length, num_tags] emissions and a [batch, length] mask."""

    emissions: torch.Tensor
    mask: torch.Tensor


class _Sentences(NamedTuple):
    """A padded batch and the layer's parameters. They are tensors before they cross to JAX, and arrays after."""

    emissions: Tree
    mask: Tree
    parameters: list[Tree]
    contexts: Contexts

    def distribution(self) -> VariableOrderCRF:
        weights = jnp.concatenate([parameter.ravel() for parameter in self.parameters])
        return VariableOrderCRF(self.contexts, weights, self.emissions, self.mask)


def _log_prob(sentences: _Sentences, tags: jax.Array) -> jax.Array:
    return sentences.distribution().log_prob(tags)


def _summed_log_prob(sentences: _Sentences, tags: jax.Array, is_real: jax.Array) -> jax.Array:
    return jnp.where(is_real, _log_prob(sentences, tags), 0).sum()


def _log_partition(sentences: _Sentences) -> jax.Array:
    return sentences.distribution().log_partition()


@functools.lru_cache(maxsize=16)
def _span_log_prob(names: tuple[str, ...] | None) -> Callable[..., jax.Array]:
    return lambda sentences, tags, starts, ends: sentences.distribution().span_log_prob(tags, starts, ends, names)


def _argmax(sentences: _Sentences) -> jax.Array:
    return sentences.distribution().argmax()


def _marginals(sentences: _Sentences) -> jax.Array:
    return sentences.distribution().marginals()


@functools.cache
def _top_k(k: int) -> Callable[[_Sentences], tuple[jax.Array, jax.Array]]:
    def query(sentences: _Sentences) -> tuple[jax.Array, jax.Array]:
        distribution = sentences.distribution()
        tags, scores = distribution.top_k(k)
        return tags, jnp.where(scores == -jnp.inf, -jnp.inf, scores - distribution.log_partition()[None])

    return query


@functools.lru_cache(maxsize=16)
def _digest(contexts: Contexts) -> str:
    return hashlib.sha256(repr((contexts.ngrams, contexts.num_tags, contexts.banned)).encode()).hexdigest()


@functools.lru_cache(maxsize=16)
def _first_order(num_tags: int) -> Contexts:
    """Lists the n-grams of `_FIRST_ORDER_PARAMETERS`, in the order of their entries."""
    tags = range(num_tags)
    return Contexts(
        (*itertools.product(tags, tags), *((START, tag) for tag in tags), *((tag, END) for tag in tags)), num_tags
    )


def _from_first_order(contexts: Contexts, parameters: list[torch.Tensor]) -> torch.Tensor:
    """Gives each n-gram of the contexts its weight among `_FIRST_ORDER_PARAMETERS`, or else 0."""
    num_tags = contexts.num_tags
    if [tuple(x.shape) for x in parameters] != [(num_tags, num_tags), (num_tags,), (num_tags,)]:
        raise JfailError(f"The saved CRF has {len(parameters[0])} tags, and this one {num_tags}. Give it as many.")
    weight_of = dict(zip(_first_order(num_tags).ngrams, torch.cat([x.ravel() for x in parameters]).tolist()))
    known = {*contexts.ngrams, *contexts.banned}
    if lacking := [ngram for ngram, weight in weight_of.items() if weight and ngram not in known]:
        raise JfailError(
            f"The saved CRF has a weight for {lacking[0]}, which `contexts` lacks. "
            f"Give contexts with every pair, such as `Contexts.full({num_tags}, boundaries=True)`."
        )
    return parameters[0].new_tensor([weight_of.get(ngram, 0.0) for ngram in contexts.ngrams])
