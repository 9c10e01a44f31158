"""A batch's sums and marginals, in two attempts: on probabilities, then on logarithms for sequences that need it.

`floors` says how the first attempt finds its own error.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import zero_rows
from jfail._scans.targets import Target
from jfail.chain.fast.arithmetic import Logarithms, Probabilities
from jfail.chain.fast.batch import Batch
from jfail.chain.fast.floors import Floors, ScaledBatch, checked_backward_pass
from jfail.chain.fast.passes import Finished, Forward, Passes, no_notes, tape_length
from jfail.chain.fast.results import Sums, WantedDerivatives, shapes_of_sums
from jfail.chain.fast.sub_batches import SubBatch, SubBatches
from jfail.chain.fast.transitions import Transitions


class _Progress(NamedTuple):
    """What goes from one sub-batch to the next.

    Attributes:
        sums: the whole batch's, which each sub-batch fills in.
        errors: [sequences, 1] likewise. Only the first attempt sets them.
        tape: one to reuse, or None if no derivative is wanted.
    """

    sums: Sums
    errors: jax.Array
    tape: jax.Array | None


def checked_sums(wanted: WantedDerivatives, transitions: Transitions, batch: Batch, target: Target) -> Sums:
    """Tries every sequence on probabilities, and repeats on logarithms those whose error is above rounding."""
    (num_sequences, length), dtype = batch.mask.shape, batch.scores.dtype
    sub_batches = SubBatches(batch.mask, transitions, target)
    target, num_saved = sub_batches.target, transitions.num_saved(for_counts=wanted.weights)
    if sub_batches.is_whole and any(wanted):  # Its segments must all have one length.
        missing = -length % tape_length(length, num_saved * num_sequences, target)
        if missing:
            return _cut(checked_sums(wanted, transitions, batch.padded(missing), target), length)
    scaled = ScaledBatch.of(transitions, batch)

    def new_tape(size: int) -> jax.Array | None:
        if not any(wanted):
            return None
        return jnp.zeros((tape_length(length, num_saved * size, target), num_saved, size), dtype)

    def start() -> _Progress:
        zeros = [jnp.zeros((num_sequences, *shape), dtype) for shape in shapes_of_sums(transitions, batch, wanted)]
        return _Progress(
            Sums.of_leaves(zeros, wanted), jnp.zeros((num_sequences, 1), dtype), new_tape(sub_batches.size)
        )

    def first_attempt(sub_batch: SubBatch, progress: _Progress) -> _Progress:
        return _on_probabilities(Passes(transitions, Probabilities(target), scaled.batch, sub_batch), scaled, progress)

    def second_attempt(sub_batch: SubBatch, progress: _Progress) -> _Progress:
        return _on_logarithms(Passes(transitions, Logarithms(target), batch, sub_batch), progress)

    sums, errors, _ = sub_batches.for_each(first_attempt, start)
    is_right = errors <= jnp.finfo(dtype).eps
    if sums.weights is not None and transitions.transpose and not transitions.transpose.all_scalable:
        # The error does not bound a forward value that leads nowhere, which failure weights above 1 may make overflow.
        is_right &= jnp.isfinite(sums.weights.sum(axis=range(1, sums.weights.ndim)))[:, None]

    size = num_sequences if sub_batches.is_whole else 1
    mended = sub_batches.for_each_unless(
        is_right[:, 0], second_attempt, lambda: _Progress(sums, errors, new_tape(size))
    )
    return _without_noise(mended.sums, jnp.where(is_right, errors, 0), batch.mask)


def _on_probabilities(passes: Passes, scaled: ScaledBatch, progress: _Progress) -> _Progress:
    """Computes one sub-batch's sums and their errors, and writes them among the batch's."""
    sub_batch, floors = passes.sub_batch, Floors.of(scaled, passes)
    if progress.tape is None:
        backward, total, error, _ = checked_backward_pass(passes, floors)
        derivatives: dict[str, jax.Array] = {}
    else:
        forward = _start_forward(passes, progress.sums)._replace(sum_of_values=zero_rows(1, like=passes.final))
        finished = passes.both(passes.start(floors.final, progress.tape), forward, floors.floor)
        backward, total, error = finished.backward, finished.total, floors.error(finished)
        progress, derivatives = _take_derivatives(passes, finished, progress)

    per_position = passes.log_divisors(backward.divisors) + jnp.where(
        passes.mask, sub_batch.read(scaled.per_position), 0
    )
    rest = lax.log(total) + sub_batch.read(scaled.rest)
    error = jnp.where(jnp.isfinite(rest), error, jnp.nan)
    return _write(sub_batch, progress, {"per_position": per_position.T, "rest": rest.T, **derivatives}, error.T)


def _on_logarithms(passes: Passes, progress: _Progress) -> _Progress:
    """Computes one sub-batch's sums, and writes them among the batch's."""
    if progress.tape is None:
        values, divisors, _ = passes.backward(passes.start(passes.final, None), no_notes)
        total = passes.total(values)
        derivatives: dict[str, jax.Array] = {}
    else:
        finished = passes.both(passes.start(passes.final, progress.tape), _start_forward(passes, progress.sums), None)
        divisors, total = finished.backward.divisors, finished.total
        progress, derivatives = _take_derivatives(passes, finished, progress)
    fields = {"per_position": passes.log_divisors(divisors).T, "rest": total.T, **derivatives}
    return _write(passes.sub_batch, progress, fields)


def _start_forward(passes: Passes, sums: Sums) -> Forward:
    """Makes the first state of a forward pass. That writes results by position straight into the batch's arrays."""
    counts = sums.weights
    if counts is not None and not _is_by_position(counts):
        counts = zero_rows(passes.mask.shape[1], like=counts)
    return Forward(values=passes.final, marginals=sums.scores, counts=counts, sum_of_values=None)


def _take_derivatives(
    passes: Passes, finished: Finished, progress: _Progress
) -> tuple[_Progress, dict[str, jax.Array]]:
    """Moves the tape, the marginals and any counts by position into `progress`, for the next sub-batch to write on.

    It also returns the other derivatives, each as [size, rows].
    """
    arithmetic, times = passes.arithmetic, passes.arithmetic.semiring.times
    (backward, total, forward), sums = finished, progress.sums._replace(scores=finished.forward.marginals)
    derivatives = {}
    if forward.counts is not None and _is_by_position(forward.counts):
        sums = sums._replace(weights=forward.counts)
    elif forward.counts is not None:
        derivatives["weights"] = forward.counts
    if sums.initial is not None:
        starts = arithmetic.divide(times(passes.initial, backward.values), total)
        derivatives["initial"] = arithmetic.to_probability(starts).T
    if sums.final is not None:
        derivatives["final"] = arithmetic.to_probability(times(forward.values, passes.final)).T
    return progress._replace(sums=sums, tape=backward.notes), derivatives


def _write(
    sub_batch: SubBatch, progress: _Progress, fields: dict[str, jax.Array], errors: jax.Array | None = None
) -> _Progress:
    """Writes a sub-batch's [size, rows] part of these fields of `Sums`, and of the errors, all in one loop."""
    arrays = {name: getattr(progress.sums, name) for name in fields}
    if errors is None:
        return progress._replace(sums=progress.sums._replace(**sub_batch.write(arrays, fields)))
    arrays, errors = sub_batch.write((arrays, progress.errors), (fields, errors))
    return progress._replace(sums=progress.sums._replace(**arrays), errors=errors)


def _without_noise(sums: Sums, errors: jax.Array, mask: jax.Array) -> Sums:
    """Sets to 0 the marginals that the floors alone could account for, since a dead end must have exactly none.

    It clears those under the mask too, where the first attempt may have left NaN that the second does not pass over.
    """

    def cleared(marginals: jax.Array | None, num_positions: int = 1) -> jax.Array | None:
        if marginals is None:
            return None
        is_noise = marginals <= jnp.expand_dims(2 * num_positions * errors, range(2, marginals.ndim))
        if _is_by_position(marginals):
            is_noise |= ~mask[..., None]
        return jnp.where(is_noise, 0, marginals)

    return sums._replace(
        weights=cleared(sums.weights, num_positions=mask.shape[1]),
        initial=cleared(sums.initial),
        final=cleared(sums.final),
        scores=cleared(sums.scores),
    )


def _cut(sums: Sums, length: int) -> Sums:
    """Drops the positions from `length` on."""
    cut = jax.tree.map(lambda x: x[:, :length] if _is_by_position(x) else x, sums)
    return cut._replace(per_position=sums.per_position[:, :length])


def _is_by_position(derivative: jax.Array) -> bool:
    return derivative.ndim == 3
