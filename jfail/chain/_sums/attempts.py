"""A batch's sums and marginals: on probabilities where that proves to be right, and on logarithms elsewhere.

Probabilities are scaled to at most 1, and what underflows is lost. A position can lose no more than a known *floor* of
each value, so the backward pass adds that floor. Its total is then too high, if anything, and by at most the share of
the paths that end on a floor. The forward pass is its reverse mode, so it yields that share along with the marginals,
and none of those is off by more. This bound is the sequence's *error*.

A sum alone needs no forward pass. Either every value dwarfs its floor, or a second backward pass without the floor,
whose total is too low if anything, must agree with the first.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._scans.targets import Target
from jfail.chain._arithmetic import Logarithms, Probabilities
from jfail.chain._model import Batch
from jfail.chain._passes import Backward, Ends, Forward, Passes, segment_size
from jfail.chain._sub_batches import AnyGroup, Grouping
from jfail.chain._sums.floors import Scaled, scaled
from jfail.chain._sums.results import Sums, Wanted, shapes_of_sums
from jfail.chain._transitions import Transitions


class _Progress(NamedTuple):
    """What goes from one group to the next: the sums so far, their [sequences, 1] errors, and a tape to reuse."""

    sums: Sums
    errors: jax.Array | None
    tape: jax.Array | None


def checked_sums(transitions: Transitions, batch: Batch, wanted: Wanted, target: Target) -> Sums:
    """Tries every sequence on probabilities, and repeats on logarithms those whose error is above rounding."""
    (size, length), dtype = batch.mask.shape, batch.scores.dtype
    grouping = Grouping(batch.mask, transitions, target)
    target, saved = grouping.target, transitions.num_saved if wanted.weights else len(transitions.labels)
    if grouping.is_whole and any(wanted) and (extra := -length % segment_size(length, saved * size, target)):
        return _cut(checked_sums(transitions, batch.padded(extra), wanted, target), length)
    probabilities = scaled(transitions, batch)

    def blank_tape(lanes: int) -> jax.Array | None:
        return jnp.zeros((segment_size(length, saved * lanes, target), saved, lanes), dtype) if any(wanted) else None

    def start() -> _Progress:
        shapes = shapes_of_sums(transitions, batch, wanted)
        sums = Sums._make(None if shape is None else jnp.zeros((size, *shape), dtype) for shape in shapes)
        return _Progress(sums, sums.rest, blank_tape(grouping.lanes))

    def first_attempt(group: AnyGroup, progress: _Progress) -> _Progress:
        return _on_probabilities(
            Passes(transitions, Probabilities(target), probabilities.batch, group), probabilities, progress
        )

    def second_attempt(group: AnyGroup, progress: _Progress) -> _Progress:
        return _on_logarithms(Passes(transitions, Logarithms(target), batch, group), progress)

    sums, errors, _ = grouping.for_all(first_attempt, start)
    assert errors is not None
    is_right = errors <= jnp.finfo(dtype).eps
    if sums.weights is not None and transitions.transpose and not transitions.transpose.all_scalable:
        # The error does not bound a forward value that leads nowhere, which failure weights above 1 may make overflow.
        is_right &= jnp.isfinite(sums.weights.sum(axis=range(1, sums.weights.ndim)))[:, None]
    lanes = size if grouping.is_whole else 1
    sums = grouping.for_each_but(is_right[:, 0], second_attempt, lambda: _Progress(sums, None, blank_tape(lanes))).sums
    return _without_noise(sums, jnp.where(is_right, errors, 0), batch.mask)


def _on_logarithms(passes: Passes, progress: _Progress) -> _Progress:
    """Computes one group's sums, and writes them among the batch's."""
    if progress.tape is None:
        backward = passes.backward(passes.start(passes.final), passes.group.first, passes.group.length)
        total, forward = passes.total(backward), None
    else:
        backward, total, forward = _both_passes(passes, passes.final, None, progress)
    own = Sums(passes.log_peaks(backward), total)
    return _written(passes, progress, own, backward, total, forward, None)


def _on_probabilities(passes: Passes, scaling: Scaled, progress: _Progress) -> _Progress:
    """Computes one group's sums and their errors, and writes them among the batch's."""
    group, floor = passes.group, passes.group.read(scaling.floor)
    final = passes.final + jnp.where(group.read(scaling.batch.final) > -jnp.inf, floor, 0)
    # The first position's floors, and what underflows in the total itself, come to less than this.
    opening_floor = floor * (3 * len(final))
    if progress.tape is None:
        backward, total, error = _checked_backward_pass(passes, final, floor, opening_floor)
        forward = None
    else:
        backward, total, forward = _both_passes(passes, final, floor, progress)
        assert forward.total is not None
        error = floor * forward.total + opening_floor / total
    shares = passes.log_peaks(backward) + jnp.where(passes.mask, group.read(scaling.shares), 0)
    own = Sums(shares, lax.log(total) + group.read(scaling.rest))
    return _written(passes, progress, own, backward, total, forward, jnp.where(jnp.isfinite(own.rest), error, jnp.nan))


def _both_passes(passes: Passes, final: jax.Array, floor: jax.Array | None, progress: _Progress) -> Ends:
    counts, lanes = progress.sums.weights, final.shape[1]
    if counts is not None and counts.ndim == 2:
        counts = lax.full_like(counts, 0, shape=(lanes, counts.shape[1]))
    total = None if floor is None else lax.full_like(final, 0, shape=(1, lanes))
    return passes.both(passes.start(final, progress.tape), Forward(final, progress.sums.scores, counts, total), floor)


class _Trial(NamedTuple):
    """A backward pass, its [1, lanes] total, an error that is 0 or infinite, and how many passes it has taken."""

    backward: Backward
    total: jax.Array
    error: jax.Array
    number: jax.Array


def _checked_backward_pass(
    passes: Passes, final: jax.Array, floor: jax.Array, opening_floor: jax.Array
) -> tuple[Backward, jax.Array, jax.Array]:
    """Runs a pass with the floors and, if need be, one without. They are one loop, so that it is compiled once."""
    arithmetic, group, epsilon = passes.arithmetic, passes.group, float(jnp.finfo(final.dtype).eps)

    def run(earlier: _Trial) -> _Trial:
        is_first = earlier.number == 0
        start = passes.start(jnp.where(is_first, final, passes.final))._replace(least=lax.full_like(earlier.total, 1))
        backward = passes.backward(start, group.first, group.length, jnp.where(is_first, floor, 0))
        assert backward.least is not None
        total = passes.total(backward)
        gap = arithmetic.total(jnp.where(passes.mask, lax.log(backward.peaks / earlier.backward.peaks), 0))
        gap += lax.log(total / earlier.total)
        agrees = gap * gap <= (16 * epsilon) ** 2 * (arithmetic.total(passes.mask.astype(gap.dtype)) + 1)
        is_right = jnp.where(is_first, floor <= epsilon * backward.least, agrees) & (opening_floor <= epsilon * total)
        return _Trial(backward, total, jnp.where(is_right, 0, lax.full_like(total, jnp.inf)), earlier.number + 1)

    def is_unfinished(trial: _Trial) -> jax.Array:
        return (trial.number < 2) & (arithmetic.fold(lax.max, 0, trial.error.T)[0, 0] > 0)

    unknown = lax.full_like(final, jnp.inf, shape=(1, final.shape[1]))
    start = _Trial(passes.start(final)._replace(least=unknown), unknown, unknown, jnp.int32(0))
    return lax.while_loop(is_unfinished, run, start)[:3]


def _written(
    passes: Passes,
    progress: _Progress,
    own: Sums,
    backward: Backward,
    total: jax.Array,
    forward: Forward | None,
    error: jax.Array | None,
) -> _Progress:
    """Puts a group's [rows, lanes] results among the batch's. The forward pass has put those by position there."""
    arithmetic, times, sums = passes.arithmetic, passes.arithmetic.semiring.times, progress.sums
    rows = {"shares": own.shares.T, "rest": own.rest.T}
    if forward is not None:
        sums = sums._replace(scores=forward.marginals)
        if sums.weights is not None and sums.weights.ndim == 3:
            sums = sums._replace(weights=forward.counts)
        elif forward.counts is not None:
            rows["weights"] = forward.counts
        if sums.initial is not None:
            rows["initial"] = arithmetic.to_probability(
                arithmetic.divide(times(passes.initial, backward.values), total)
            ).T
        if sums.final is not None:
            rows["final"] = arithmetic.to_probability(times(forward.values, passes.final)).T
    arrays = {name: getattr(sums, name) for name in rows}
    arrays, errors = passes.group.write((arrays, progress.errors), (rows, None if error is None else error.T))
    return _Progress(sums._replace(**arrays), errors, backward.tape)


def _without_noise(sums: Sums, errors: jax.Array, mask: jax.Array) -> Sums:
    """Sets to 0 the marginals that the floors alone could account for, since a dead end must have exactly none.

    So are those under the mask, where a failed attempt may have left NaN that the second one does not pass over.
    """

    def cleared(marginals: jax.Array | None, most: int = 1) -> jax.Array | None:
        if marginals is None:
            return None
        is_noise = marginals <= jnp.expand_dims(2 * most * errors, range(2, marginals.ndim))
        return jnp.where(is_noise | ~mask[..., None] if marginals.ndim == 3 else is_noise, 0, marginals)

    return Sums(sums.shares, sums.rest, cleared(sums.weights, mask.shape[1]), *map(cleared, sums[3:]))


def _cut(sums: Sums, length: int) -> Sums:
    """Drops the positions from `length` on."""
    by_position = jax.tree.map(lambda x: x[:, :length] if x.ndim == 3 else x, sums)
    return by_position._replace(shares=sums.shares[:, :length])
