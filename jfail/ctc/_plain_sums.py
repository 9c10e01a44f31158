"""Ordinary CTC's sum over the alignments of a text, as `sum_of_alignments` gives it, with a faster gradient.

JAX's own gradient of that scan runs every frame of every sequence. Here a CPU takes a few sequences of like length at a
time, and stops at their last frame.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import read_row, write_rows
from jfail.ctc._transcripts import Frame, Transcript, Values, forward_step, scanned
from jfail.semirings import Log

_GROUP_SIZE = 4


@jax.custom_jvp
def plain_log_sums(read: jax.Array, labels: jax.Array, lengths: jax.Array) -> jax.Array:
    """Returns [batch] logs of sums, which are -inf for a text that does not fit.

    Args:
        read: [batch, frames, length + 1] the emissions of each text's tokens, and at its padding those of the blank.
        labels: [batch, length], padded at the end with -1.
        lengths: [batch] the numbers of frames.
    """
    return _with_posteriors(read, labels, lengths)[0]


@plain_log_sums.defjvp
def _(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    totals, posteriors = _with_posteriors(*primals)
    return totals, (posteriors * tangents[0]).sum(axis=(1, 2))


@jax.custom_jvp
def _with_posteriors(read: jax.Array, labels: jax.Array, lengths: jax.Array) -> tuple[jax.Array, jax.Array]:
    def in_groups(*batch: jax.Array) -> tuple[jax.Array, jax.Array]:
        order = jnp.argsort(batch[-1]).reshape(-1, math.gcd(len(read), _GROUP_SIZE))

        def of_group(rank: jax.Array, results: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            own = [x[order[rank]] for x in batch]
            totals, posteriors = _forward_backward(own[0], own[1], own[2], own[2].max())
            return results[0].at[order[rank]].set(totals), results[1].at[order[rank]].set(posteriors)

        return lax.fori_loop(0, len(order), of_group, (jnp.zeros_like(read[:, 0, 0]), jnp.zeros_like(read)))

    def together(read: jax.Array, labels: jax.Array, lengths: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _forward_backward(read, labels, lengths, read.shape[1])

    return lax.platform_dependent(read, labels, lengths, cpu=in_groups, default=together)


@_with_posteriors.defjvp
def _(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> Any:
    """Second derivatives are those of the plain scan."""
    read, labels, lengths = primals

    def by_scan(read: jax.Array) -> tuple[jax.Array, jax.Array]:
        parts, rest = scanned(Transcript.of(labels), read, jnp.arange(read.shape[1])[None] < lengths[:, None])
        totals = parts.sum(axis=0) + rest
        return jnp.where(totals == -jnp.inf, 0, totals).sum(), totals

    return jax.jvp(lambda x: jax.grad(by_scan, has_aux=True)(x)[::-1], (read,), (tangents[0],))


def _forward_backward(
    read: jax.Array, labels: jax.Array, lengths: jax.Array, num_frames: int | jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The forward pass notes by what margin each move won. The backward pass shares each posterior out by those."""
    text, read = Transcript.of(labels), read.swapaxes(0, 1)

    def forward(at: jax.Array, carry: tuple[Values, tuple[jax.Array, ...]]) -> tuple[Values, tuple[jax.Array, ...]]:
        row, is_present = read_row(read, at), (at < lengths)[:, None]
        frame = Frame(jnp.where(text.labels < 0, -jnp.inf, row), row[:, -1:], is_present)
        values, notes = forward_step(jnp.logaddexp, text, carry[0], frame)
        return values, write_rows(carry[1], at, tuple(x[None] for x in notes))

    tape = jnp.zeros_like(read[..., 0]), jnp.zeros_like(read), jnp.zeros_like(read)
    last, (subtracted, leaving, entering) = lax.fori_loop(0, num_frames, forward, (text.start(read), tape))
    at_end = text.at_end(last)
    rest, places = Log.plus(*at_end), lax.broadcasted_iota(jnp.int32, text.labels.shape, 1)

    def share(margin: jax.Array) -> jax.Array:
        return jnp.where(jnp.isnan(margin), 0, jax.nn.sigmoid(margin))

    def backward(step: jax.Array, carry: tuple[Values, jax.Array]) -> tuple[Values, jax.Array]:
        (in_gap, on_token), at = carry[0], num_frames - 1 - step
        is_present = (at < lengths)[:, None]
        row = jnp.where(places == places.shape[1] - 1, in_gap.sum(axis=1, keepdims=True), on_token)
        entered = on_token * share(read_row(entering, at))
        before_token = in_gap + jnp.where(text.repeats, 0, entered)
        left = before_token * share(read_row(leaving, at))
        new = Values(in_gap + entered - left, on_token - entered + jnp.pad(left[:, 1:], ((0, 0), (0, 1))))
        kept = jax.tree.map(lambda x, old: jnp.where(is_present, x, old), new, carry[0])
        return kept, write_rows(carry[1], at, jnp.where(is_present, row, 0)[None])

    ends = (jnp.where(rest == -jnp.inf, 0, jnp.exp(x - rest))[:, None] for x in at_end)
    first = Values(*(jnp.where(places == text.lengths - back, x, 0) for back, x in enumerate(ends)))
    _, posteriors = lax.fori_loop(0, num_frames, backward, (first, jnp.zeros_like(read)))
    return subtracted.sum(axis=0) + rest, posteriors.swapaxes(0, 1)
