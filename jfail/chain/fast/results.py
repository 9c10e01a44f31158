"""What is asked of a batch's sums, and what comes back."""

from __future__ import annotations

from typing import NamedTuple

import jax

from jfail.chain.fast.batch import Batch
from jfail.chain.fast.transitions import Transitions


class WantedDerivatives(NamedTuple):
    """Which of log Z's derivatives to compute, named by the fields of a `Batch`."""

    weights: bool = False
    initial: bool = False
    final: bool = False
    scores: bool = False


class Sums(NamedTuple):
    """log Z without the batch's offsets, and its derivatives, which are None unless they are wanted.

    log Z is kept in parts, so that a path's score can be subtracted position by position without losing digits.

    Attributes:
        per_position: [sequences, length] what each position adds to log Z.
        rest: [sequences, 1] what the ends add. It is -inf if there is no path.
        weights: [sequences, uses] the expected count of each use of a weight in the circuit, or [sequences, length,
            uses] if each position has its own weights.
        initial: [sequences, continuations] the probability of starting at each.
        final: [sequences, continuations] the probability of ending there.
        scores: [sequences, length, labels] the probability of each label.
    """

    per_position: jax.Array
    rest: jax.Array
    weights: jax.Array | None = None
    initial: jax.Array | None = None
    final: jax.Array | None = None
    scores: jax.Array | None = None

    @classmethod
    def of_leaves(cls, leaves: list[jax.Array], wanted: WantedDerivatives) -> Sums:
        """Names the arrays that are left of a `Sums` once the Nones are dropped."""
        remaining = iter(leaves[2:])
        return cls(leaves[0], leaves[1], *(next(remaining) if is_wanted else None for is_wanted in wanted))


def shapes_of_sums(transitions: Transitions, batch: Batch, wanted: WantedDerivatives) -> list[tuple[int, ...]]:
    """Lists the shape, for one sequence, of each field of `Sums` that is not None."""
    length, ends = batch.mask.shape[-1], (len(transitions.labels),)
    counts = (length, transitions.num_uses) if batch.has_weights_by_position else (transitions.num_uses,)
    derivatives = counts, ends, ends, batch.scores.shape[-2:]
    return [(length,), (1,), *(shape for shape, is_wanted in zip(derivatives, wanted) if is_wanted)]
