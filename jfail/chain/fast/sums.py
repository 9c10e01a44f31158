"""A chain's log Z and marginals under every transformation, without differentiating a scan.

The sums are one `Loop`, whose rule says that the derivative of log Z by a weight is that weight's expected count. So
`jax.grad` runs the same loop with the counts switched on, which is the forward-backward algorithm of `passes.py`. Only
the derivatives of those counts come from differentiating a scan, that of the reference.

An *edge* is an arc or a failure arc. Counts are kept for each *use* of one: each term of a position's circuit in which
its weight is a factor. A labelled arc has one use, and a failure arc may have several.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jfail._base.logs import log_sum_exp
from jfail._base.values import varying_like
from jfail._scans.loop import Inputs, Loop
from jfail._scans.tangents import Arrays, Tangents, float_tangents
from jfail._scans.targets import Target
from jfail.chain import reference
from jfail.chain._inputs import ChainInputs
from jfail.chain._position import Position
from jfail.chain.fast.attempts import checked_sums
from jfail.chain.fast.batch import Batch, as_loop_inputs, named, on_flat_batch, run_on_devices
from jfail.chain.fast.results import Sums, WantedDerivatives, shapes_of_sums
from jfail.chain.fast.transitions import Transitions
from jfail.chain.reference import LogPartition
from jfail.semirings import Log


def log_partition(position: Position, inputs: ChainInputs) -> LogPartition:
    """Computes log Z. With no path, it is -inf and its gradient is zero."""
    offsets, sums = _sums(position, inputs, WantedDerivatives())
    return LogPartition(offsets, sums.per_position, sums.rest[..., 0])


def marginals(position: Position, inputs: ChainInputs) -> jax.Array:
    """Returns [*batch, length, labels]: each label's probability."""
    _, sums = _sums(position, inputs, WantedDerivatives(scores=True))
    assert sums.scores is not None
    return sums.scores


def _sums(position: Position, inputs: ChainInputs, wanted: WantedDerivatives) -> tuple[jax.Array, Sums]:
    """Returns the offsets and the sums, with the inputs' batch axes in place of the axis of sequences."""
    transitions, weights = Transitions.of(position, inputs.weights)
    arrays = as_loop_inputs(transitions, inputs.with_continuations(position, Log)._replace(weights=weights))
    results = _loop(jax.tree.structure(transitions), wanted)(arrays)
    return named(arrays).offsets[0], Sums.of_leaves([x[0] for x in results], wanted)


@functools.lru_cache(maxsize=256)
def _loop(structure: Any, wanted: WantedDerivatives) -> Loop:
    """Makes the sums a `Loop`, for `Transitions` of this pytree structure.

    Then `vmap` only adds sequences to the batch. Plain `vmap` would turn the condition of the second attempt into a
    select, so that every sequence would also run on logarithms.
    """

    def run(arrays: Inputs[jax.Array], target: Target) -> Arrays:
        compute = functools.partial(checked_sums, wanted)
        return run_on_devices(compute, structure.unflatten(arrays.indices), named(arrays), target)

    def outline(arrays: Inputs[jax.Array]) -> Arrays:
        batch = named(arrays)
        like = varying_like(batch.scores, batch)
        shapes = shapes_of_sums(structure.unflatten(arrays.indices), batch, wanted)
        return [jnp.zeros_like(like, shape=(*batch.mask.shape[:-1], *shape)) for shape in shapes]

    if any(wanted):
        return Loop("chain", run, outline, jvp=functools.partial(_jvp_of_marginals, structure, wanted))
    return Loop("chain", run, outline, jvp=functools.partial(_jvp_of_log_partition, structure))


def _jvp_of_log_partition(
    structure: Any, arrays: Inputs[jax.Array], tangents: Inputs[jax.Array | None]
) -> tuple[Arrays, Tangents]:
    """The change in log Z is the sum of each weight's change × its expected count. All of it is put in `Sums.rest`."""
    mask = named(arrays).mask
    (d_weights, d_initial, d_final), (d_scores, _, _) = tangents.shared, tangents.data
    if d_weights is not None:
        d_weights = _by_use(structure.unflatten(arrays.indices), d_weights)
    if d_scores is not None:
        d_scores = jnp.where(mask[..., None], d_scores, 0)
    changes = [d_weights, d_initial, d_final, d_scores]

    wanted = WantedDerivatives(*(change is not None for change in changes))
    per_position, rest, *counts = _loop(structure, wanted)(arrays)
    terms = [_dot(count, change, mask.ndim - 1)[..., None] for count, change in zip(counts, jax.tree.leaves(changes))]
    return [per_position, rest], [None, functools.reduce(jnp.add, terms) if terms else None]


def _dot(counts: jax.Array, changes: jax.Array, num_leading: int) -> jax.Array:
    """Sums their products over all but the leading axes.

    Where the batch shares the changes, it is a matrix product, whose transpose is the fastest sum over the batch.
    """
    leading = changes.shape[:num_leading]
    if leading == (1,) * num_leading and counts.shape[:num_leading] != leading:
        shared = changes.reshape(changes.shape[num_leading:])
        return jnp.tensordot(counts, shared, shared.ndim, precision="highest")
    return (counts * changes).sum(axis=range(num_leading, counts.ndim))


def _jvp_of_marginals(
    structure: Any, wanted: WantedDerivatives, arrays: Inputs[jax.Array], tangents: Inputs[jax.Array | None]
) -> tuple[Arrays, Tangents]:
    transitions, batch = structure.unflatten(arrays.indices), named(arrays)

    def plain_sums(weights: jax.Array, initial: jax.Array, final: jax.Array, scores: jax.Array) -> Arrays:
        moved = Batch(weights, initial, final, scores, batch.offsets, batch.mask)
        return on_flat_batch(lambda x: _sums_by_autodiff(wanted, transitions, varying_like(x, x)), moved)

    primals = [batch.weights, batch.initial, batch.final, batch.scores]
    return jax.jvp(plain_sums, primals, float_tangents(primals, [*tangents.shared, tangents.data[0]]))


def _sums_by_autodiff(wanted: WantedDerivatives, transitions: Transitions, batch: Batch) -> Sums:
    """Computes what `checked_sums` does, by differentiating the reference's scan."""

    def log_partition_of(fields: dict[str, jax.Array]) -> tuple[jax.Array, Sums]:
        inputs = batch._replace(**fields).as_chain_inputs()
        backward = reference.backward_values(Log, inputs, transitions.labels, transitions.log_matrix)
        assert backward.shifts is not None
        rest = log_sum_exp(inputs.initial + backward.first)
        return rest.sum(), Sums(backward.shifts.T, rest[:, None])

    # Each sequence gets its own copy of what they share, in order to have its own derivative.
    fields = {name: getattr(batch, name) for name, is_wanted in wanted._asdict().items() if is_wanted}
    fields = {name: jnp.broadcast_to(x, (batch.mask.shape[0], *x.shape[1:])) for name, x in fields.items()}
    derivatives, sums = jax.grad(log_partition_of, has_aux=True)(fields)
    if wanted.weights:
        # An edge's count is spread evenly over its uses. Only their sum matters, since they all have its weight.
        num_edges = batch.weights.shape[2]
        num_uses = jnp.bincount(transitions.by_use(jnp.arange(num_edges), 0), length=num_edges)
        per_use = derivatives["weights"] / jnp.maximum(num_uses.astype(batch.weights.dtype), 1)[None, None]
        derivatives["weights"] = _by_use(transitions, per_use)
    return sums._replace(**derivatives)


def _by_use(transitions: Transitions, weights: jax.Array) -> jax.Array:
    """Gives [..., length or 1, edges] values the shape of `Sums.weights`, which has an entry for each use."""
    weights = weights[..., 0, :] if weights.shape[-2] == 1 else weights
    return transitions.by_use(weights, weights.ndim - 1)
