"""What a batch's sums return, and what is asked of them."""

from __future__ import annotations

from typing import NamedTuple

import jax

from jfail.chain._model import Batch
from jfail.chain._transitions import Transitions


class Wanted(NamedTuple):
    """Which of log Z's derivatives to compute."""

    weights: bool = False
    initial: bool = False
    final: bool = False
    scores: bool = False


class Sums(NamedTuple):
    """log Z without the batch's offsets, and its derivatives by the batch's fields, or None for those not wanted.

    It is kept as a share for each position and a rest, so that a score can be subtracted without losing digits.

    Attributes:
        shares: [sequences, length].
        rest: [sequences, 1], which is -inf if there is no path.
        weights: [sequences, uses], or [sequences, length, uses] if each position has its own.
        initial: [sequences, continuations].
        final: likewise.
        scores: [sequences, length, labels].
    """

    shares: jax.Array
    rest: jax.Array
    weights: jax.Array | None = None
    initial: jax.Array | None = None
    final: jax.Array | None = None
    scores: jax.Array | None = None


def shapes_of_sums(transitions: Transitions, batch: Batch, wanted: Wanted) -> list[tuple[int, ...] | None]:
    """The shape of each field of `Sums` for one sequence."""
    length, ends = batch.mask.shape[-1], (len(transitions.labels),)
    counts = (length, transitions.num_uses) if batch.has_weights_by_position else (transitions.num_uses,)
    derivatives = zip(wanted, (counts, ends, ends, batch.scores.shape[-2:]))
    return [(length,), (1,), *(shape if is_wanted else None for is_wanted, shape in derivatives)]
