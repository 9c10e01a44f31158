"""`CTCLoss`: PyTorch's loss, on `jfail.ctc`."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import torch

from jfail._base.errors import JfailError, JfailWarning
from jfail._base.padding import Padding, padded_text_length
from jfail.automaton import Automaton
from jfail.ctc import BackoffCTC, Topology, refuse_probabilities
from jfail.torch._checkpoints import Fingerprinted, fingerprint
from jfail.torch._function import Tree, call_jitted, refuse_transforms, require_jax_can_run
from jfail.torch._plain_ctc import plain_log_probs
from jfail.torch._tensors import jax_device, padded, require_floats, require_tensor
from jfail.weights import Weights

_REDUCTIONS = ("none", "sum", "mean")

Lengths: TypeAlias = torch.Tensor | Sequence[int] | int


class CTCLoss(Fingerprinted):
    """The CTC loss, with the call and the results of `torch.nn.CTCLoss`, or the exact loss under a backoff model.

    With a model or a bonus, the loss is -log p(text) as `jfail.ctc.BackoffCTC` defines it, which is normalised over all
    alignments. Without, the scores are used as given, so label priors can be subtracted from them. A text that does not
    fit has the loss inf and no gradient. Half precision is computed and returned as float32.

    With a model, the parameters `arc_offsets`, `failure_offsets` and `final_offsets` are added to its log weights.
    They start at 0, and are frozen until you call `requires_grad_()`.

    Args:
        blank: the blank's column.
        reduction: "none", "sum", or "mean", which first divides each loss by its text's length.
        zero_infinity: whether a text that does not fit has the loss 0.
        model: one that `Topology.from_model` takes, such as an n-gram model of the network's tokens.
        tokens: the model's word for each column.
        lm_scale: what the model's log probabilities are multiplied by. Give a `Parameter` to train it.
        token_bonus: what each token adds to a text's score; likewise.
        unknown: the model's word for tokens that it lacks, as in `Topology.from_model`.

    Examples:
        >>> log_probs = torch.tensor([[0.5, 0.4, 0.1], [0.5, 0.4, 0.1]]).log()
        >>> round(CTCLoss()(log_probs, torch.tensor([1]), 2, 1).neg().exp().item(), 2)
        0.56
    """

    _MISMATCH = "The checkpoint has offsets for the arcs of another model. Give the `model` that it had."

    def __init__(
        self,
        blank: int = 0,
        reduction: str = "mean",
        zero_infinity: bool = False,
        *,
        model: Automaton | None = None,
        tokens: Sequence[Hashable] | None = None,
        lm_scale: float | torch.Tensor = 1.0,
        token_bonus: float | torch.Tensor = 0.0,
        unknown: Hashable = True,
    ) -> None:
        super().__init__()
        self.blank, self.reduction, self.zero_infinity = blank, _checked_reduction(reduction), zero_infinity
        self.lm_scale, self.token_bonus = (
            _checked_number(lm_scale, "lm_scale"),
            _checked_number(token_bonus, "token_bonus"),
        )
        self._model = model
        self._topology: Topology | None = None
        if model is None:
            return
        if tokens is None:
            raise JfailError("A model needs `tokens`. Give its word for each column, with anything for the blank.")
        require_jax_can_run()
        self._topology = _topology_on_host(model, tokens, blank, unknown)
        self.arc_offsets = torch.nn.Parameter(torch.zeros(model.num_arcs), requires_grad=False)
        self.failure_offsets = torch.nn.Parameter(torch.zeros(model.num_failures), requires_grad=False)
        self.final_offsets = torch.nn.Parameter(torch.zeros(model.num_states), requires_grad=False)

    @torch.compiler.disable
    def forward(
        self, log_probs: torch.Tensor, targets: torch.Tensor, input_lengths: Lengths, target_lengths: Lengths
    ) -> torch.Tensor:
        """Returns the loss.

        Args:
            log_probs: [frames, batch, columns], or [frames, columns] for one sequence.
            targets: [batch, length] columns with any padding, or all the texts joined in one axis.
            input_lengths: [batch] how many frames each sequence has.
            target_lengths: [batch] how many tokens.
        """
        require_jax_can_run()
        refuse_transforms()
        reduction, log_probs = _checked_reduction(self.reduction), require_floats(log_probs, "log_probs")
        if log_probs.ndim not in (2, 3):
            raise JfailError(f"`log_probs` has the shape {tuple(log_probs.shape)}. Give [frames, batch, columns].")
        emissions = log_probs[None] if log_probs.ndim == 2 else log_probs.transpose(0, 1)
        if emissions.is_meta:
            return emissions.sum((1, 2)) if reduction == "none" and log_probs.ndim == 3 else emissions.sum()
        topology, lengths = (
            self._topology_for(emissions.shape[2]),
            _checked_lengths(input_lengths, "input_lengths", emissions),
        )
        mask = _frame_mask(lengths, emissions)
        text_lengths = _checked_lengths(target_lengths, "target_lengths", emissions)
        texts = _padded_texts(targets, text_lengths, topology)

        if self._model is None and not isinstance(self.token_bonus, torch.Tensor) and self.token_bonus == 0:
            losses = -plain_log_probs(emissions.transpose(0, 1), lengths, texts, topology.blank)
        elif (losses := -self._log_probs(topology, emissions, mask, texts)).isnan().any():
            refuse_probabilities(emissions.detach().cpu().numpy())
        if self.zero_infinity:
            losses = torch.where(losses == torch.inf, 0, losses)
        if reduction == "mean":
            return (losses / text_lengths.clamp(min=1).to(losses.device)).mean()
        return losses if reduction == "none" and log_probs.ndim == 3 else losses.sum()

    def trained_model(self) -> Automaton:
        """Returns the model with the offsets added to its weights, for `jfail.save` or for decoding."""
        if self._model is None:
            raise JfailError("This loss has no model. Give one as `model`, with its `tokens`.")
        offsets = [tensor.detach().float().cpu().numpy() for tensor in self._offsets()]
        return self._model.with_weights(_shifted(self._model.weights, offsets))

    def extra_repr(self) -> str:
        return "" if self._model is None else f"model={self._model}"

    def __getstate__(self) -> dict[str, Any]:
        """Keeps each column's word and not the schedule, so that `torch.save` of the layer loads in later releases."""
        return vars(self) | {"_topology": self._topology and self._topology._ids.tolist()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        model, stored = state["_model"], state["_topology"]
        if model is not None:
            ids = stored._ids.tolist() if isinstance(stored, Topology) else stored  # Release 3df8095 kept all of it.
            words = [model.symbols[label] if 0 <= label < len(model.symbols) else object() for label in ids]
            with warnings.catch_warnings(action="ignore", category=JfailWarning):
                state = state | {"_topology": _topology_on_host(model, words, ids.index(-1), None)}
        super().__setstate__(state)

    def _fingerprints(self) -> list[torch.Tensor]:
        if (model := self._model) is None:
            return []
        topology = model.sources, model.labels, model.targets, model.failure_sources, model.fallbacks
        return [fingerprint(*(x.astype("<i4").tobytes() for x in topology), ascii([*map(str, model.symbols)]).encode())]

    def _offsets(self) -> list[torch.Tensor]:
        return [] if self._model is None else [self.arc_offsets, self.failure_offsets, self.final_offsets]

    def _topology_for(self, num_columns: int) -> Topology:
        if self._topology is None:
            return _plain_topology(num_columns, self.blank)
        if num_columns != (num_tokens := self._topology._position.num_labels):
            raise JfailError(
                f"`log_probs` has {num_columns} columns in its last axis, and there are {num_tokens} `tokens`. "
                "Give [frames, batch, columns], and a token for each column, the blank included."
            )
        return self._topology

    def _log_probs(
        self, topology: Topology, emissions: torch.Tensor, mask: torch.Tensor, texts: torch.Tensor
    ) -> torch.Tensor:
        """Pads a batch to one of a few shapes, and returns the [batch] log probabilities of its texts."""
        numbers = topology._position.numbers_per_token + texts.shape[1]
        size, num_frames = shape = Padding.shared(tuple(mask.shape), numbers, skips_padding=True).padded
        topology, weights = _placed(topology, self._model, jax_device(emissions.device))
        batch = _Batch(
            emissions=padded(emissions, shape),
            mask=padded(mask, shape),
            texts=padded(texts, (size, padded_text_length(texts.shape[1], num_frames)), fill=-1),
            topology=topology,
            weights=weights,
            offsets=self._offsets(),
            lm_scale=self.lm_scale,
            token_bonus=self.token_bonus,
        )
        return call_jitted(_log_prob, batch)[: len(mask)]


class _Batch(NamedTuple):
    """A padded batch and the loss's settings. Its tensors become arrays when it crosses to JAX."""

    emissions: Tree
    mask: Tree
    texts: Tree
    topology: Topology
    weights: Weights | None
    offsets: list[Tree]
    lm_scale: Tree
    token_bonus: Tree


def _log_prob(batch: _Batch) -> jax.Array:
    weights = None if batch.weights is None else _shifted(batch.weights, batch.offsets)
    dist = BackoffCTC(batch.topology, weights, batch.emissions, batch.mask, batch.lm_scale, batch.token_bonus)
    return dist.log_prob(batch.texts)


def _shifted(weights: Weights, offsets: Sequence[Tree]) -> Weights:
    arcs, failures, final = offsets
    return weights.shifted(weights.replace(arcs=arcs, failures=failures, initial=jnp.zeros_like(final), final=final))


@functools.lru_cache(maxsize=16)
def _plain_topology(num_columns: int, blank: int) -> Topology:
    return _topology_on_host(None, range(num_columns), blank, True)


def _topology_on_host(model: Automaton | None, tokens: Sequence[Hashable], blank: int, unknown: Hashable) -> Topology:
    """Builds it in the CPU's memory, since the device that it will be needed on is not yet known."""
    with jax.default_device(jax_device(torch.device("cpu"))):
        return Topology.from_model(model, tokens, blank, unknown=unknown)


@functools.lru_cache(maxsize=4)
def _placed(topology: Topology, model: Automaton | None, device: Any) -> tuple[Topology, Weights | None]:
    with jax.default_device(device):
        return jax.device_put((topology, None if model is None else model.weights), device)


def _checked_reduction(reduction: str) -> str:
    if reduction not in _REDUCTIONS:
        raise JfailError(f"`reduction` is {reduction!r}. Give one of {', '.join(map(repr, _REDUCTIONS))}.")
    return reduction


def _checked_number(value: float | torch.Tensor, name: str) -> float | torch.Tensor:
    if isinstance(value, torch.Tensor):
        is_number = not value.ndim and (value.is_meta or bool(value.isfinite()))
    else:
        is_number = isinstance(value, int | float) and abs(value) <= torch.finfo(torch.float32).max
    if not is_number:
        raise JfailError(f"`{name}` is {value!r}. Give one finite number, or a tensor with no axes.")
    return value if isinstance(value, torch.Tensor) else float(value)


def _checked_lengths(given: Lengths, name: str, emissions: torch.Tensor) -> torch.Tensor:
    """Returns [batch] lengths on the CPU."""
    lengths = torch.as_tensor(given, device="cpu").reshape(-1)
    size, num_frames, _ = emissions.shape
    if len(lengths) != size:
        hint = " If the batch comes first, give `log_probs.transpose(0, 1)`." if len(lengths) == num_frames else ""
        raise JfailError(
            f"`{name}` has {len(lengths)} entries, and `log_probs`, read as [frames, batch, columns], has a batch of "
            f"{size}. Give one for each sequence.{hint}"
        )
    if size and (lengths.is_floating_point() or lengths.min() < 0):
        raise JfailError(f"`{name}` is {lengths.tolist()!r:.80}. Give integers, 0 or more.")
    return lengths.long()


def _frame_mask(lengths: torch.Tensor, emissions: torch.Tensor) -> torch.Tensor:
    num_frames = emissions.shape[1]
    if (lengths > num_frames).any():
        raise JfailError(
            f"`input_lengths` has {int(lengths.max())}, and the first axis of `log_probs` has {num_frames} frames. "
            "Count the network's frames, after any downsampling."
        )
    return torch.arange(num_frames, device="cpu") < lengths[:, None]


def _padded_texts(targets: torch.Tensor, lengths: torch.Tensor, topology: Topology) -> torch.Tensor:
    """Checks padded or joined targets, and returns them as [batch, longest] on the CPU, padded with -1."""
    targets, longest = require_tensor(targets, "targets").cpu(), max(lengths.tolist(), default=0)
    is_token = torch.arange(longest, device="cpu") < lengths[:, None]
    if targets.ndim == 2 and len(targets) == len(lengths) and targets.shape[1] >= longest:
        tokens = targets[:, :longest][is_token]
    elif targets.ndim == 1 and (len(targets) == lengths.sum() or (len(lengths) == 1 and len(targets) > longest)):
        tokens = targets[: int(lengths.sum())]
    else:
        raise JfailError(
            f"`targets` has the shape {tuple(targets.shape)}, which does not fit `target_lengths`. Give "
            f"[{len(lengths)}, {longest} or more] padded texts, or their {int(lengths.sum())} tokens in one axis."
        )
    columns, num_columns = tokens.long(), topology._position.num_labels
    is_wrong = (columns != tokens) | (columns < 0) | (columns >= num_columns) | (columns == topology.blank)
    if is_wrong.any():
        first = int(is_wrong.nonzero()[0])
        cause = "the blank" if tokens[first] == topology.blank else f"not a column from 0 to {num_columns - 1}"
        raise JfailError(
            f"Text {int(is_token.nonzero()[first, 0])} has the token {tokens[first].item()}, which is {cause}. "
            "Check `blank`, and that `target_lengths` leaves the padding out."
        )
    return torch.full(is_token.shape, -1, dtype=torch.int32, device="cpu").masked_scatter_(is_token, columns.int())
