"""A chain's log Z, marginals and entropy, from a `Model` of log weights, under every transformation.

The sums are one JAX primitive. The derivative of log Z is the marginals, which `attempts` computes in one more pass.
Their own derivatives come from differentiating the plain `scans`.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef

from jfail._base.logs import entropy_of, log_total, subtract_peak
from jfail._base.values import Value, varying_like
from jfail._scans.loop import Inputs, Loop
from jfail._scans.tangents import Arrays, float_tangents
from jfail._scans.targets import Target
from jfail.chain import _plain_scans as scans
from jfail.chain._model import Batch, Model, with_continuations
from jfail.chain._operands import as_operands, on_batch
from jfail.chain._position import Position
from jfail.chain._sums.attempts import checked_sums
from jfail.chain._sums.results import Sums, Wanted, shapes_of_sums
from jfail.chain._transitions import Transitions
from jfail.semirings import Log, Semiring


class LogPartition(NamedTuple):
    """log Z in parts, so that a path's score can be subtracted from it position by position without losing digits.

    Attributes:
        offsets: [*lanes, length] the best score at each position, and 0 under the mask.
        shares: [*lanes, length] what each position adds besides.
        rest: [*lanes], which is -inf if there is no path.
    """

    offsets: jax.Array
    shares: jax.Array
    rest: jax.Array

    def total(self) -> jax.Array:
        return (self.offsets + self.shares).sum(axis=-1) + self.rest


def _prepared(position: Position, model: Model) -> tuple[Transitions, Model]:
    transitions, weights = Transitions.of(position, model.weights)
    return transitions, with_continuations(position, Log, model)._replace(weights=weights)


def _sums(position: Position, model: Model, wanted: Wanted) -> tuple[jax.Array, list[jax.Array]]:
    """The offsets, and the fields of `Sums` that are wanted, as [*lanes, ...]."""
    transitions, model = _prepared(position, model)
    (indices, structure), (shared, data) = jax.tree.flatten(transitions), as_operands(model)
    return Batch(*shared, *data).offsets[0], [x[0] for x in _loop(structure, wanted)(Inputs(indices, shared, data))]


def log_partition(position: Position, model: Model) -> LogPartition:
    """With no path, the total is -inf and its gradient is zero."""
    offsets, (shares, rest) = _sums(position, model, Wanted())
    return LogPartition(offsets, shares, rest[..., 0])


def marginals(position: Position, model: Model) -> jax.Array:
    """[*lanes, length, labels] each label's probability."""
    return _sums(position, model, Wanted(scores=True))[1][-1]


def log_marginals(position: Position, model: Model) -> jax.Array:
    """The logarithm of `marginals`, however small they are."""
    return jnp.moveaxis(scans.log_marginals(*_prepared(position, _centred(model))), (0, 1), (-2, -1))


def entropy(position: Position, model: Model) -> jax.Array:
    """[*lanes] of the distribution over paths."""

    def total(fields: tuple[jax.Array, ...]) -> jax.Array:
        return log_partition(position, Model._make([*fields, model.mask])).total()

    return entropy_of(total, _centred(model)[:-1])


def pathsum(position: Position, semiring: Semiring, model: Model) -> Value:
    """[*lanes] values, for a model in any semiring."""
    if semiring is Log:
        return log_partition(position, model).total()
    return scans.pathsum(Transitions.by_circuit(position), semiring, with_continuations(position, semiring, model))


def _centred(model: Model) -> Model:
    return model._replace(scores=subtract_peak(model.masked(Log).scores, axis=1)[0])


@functools.lru_cache(maxsize=256)
def _loop(structure: PyTreeDef, wanted: Wanted) -> Loop:
    """The sums as a primitive, whose operands are the `Transitions` and the fields of a `Batch`.

    So `vmap` only adds sequences to the batch. It would otherwise run every attempt for every one of them.
    """

    def run(inputs: Inputs[jax.Array], target: Target) -> Arrays:
        indices, shared, data = inputs
        compute = functools.partial(checked_sums, wanted=wanted)
        return on_batch(compute, structure.unflatten(indices), shared, data, target)

    def outline(inputs: Inputs[jax.Array]) -> Arrays:
        indices, shared, data = inputs
        batch, like = Batch(*shared, *data), varying_like(data[0], (shared, data))
        shapes = shapes_of_sums(structure.unflatten(indices), batch, wanted)
        return [jnp.zeros_like(like, shape=(*batch.mask.shape[:-1], *shape)) for shape in shapes if shape is not None]

    def first_order(inputs: Inputs[jax.Array], tangents: Inputs[jax.Array | None]) -> Value:
        """The change in log Z is the sum of each weight's change times its marginal."""
        (indices, _, data), (_, d_shared, d_data) = inputs, tangents
        mask, (d_weights, d_initial, d_final, d_scores, *_) = data[-1], (*d_shared, *d_data)
        if d_weights is not None:
            d_weights = _by_use(structure.unflatten(indices), d_weights)
        d_scores = None if d_scores is None else jnp.where(mask[..., None], d_scores, 0)
        changes = d_weights, d_initial, d_final, d_scores
        shares, rest, *slopes = _loop(structure, Wanted(*(x is not None for x in changes)))(inputs)
        terms = [_dot(x, y, mask.ndim - 1)[..., None] for x, y in zip(slopes, (x for x in changes if x is not None))]
        return [shares, rest], [None, functools.reduce(jnp.add, terms) if terms else None]

    def higher_order(inputs: Inputs[jax.Array], tangents: Inputs[jax.Array | None]) -> Value:
        (indices, shared, data), (_, d_shared, d_data) = inputs, tangents

        def differentiable(shared: Arrays, scores: jax.Array) -> Arrays:
            compute = functools.partial(_differentiable_sums, wanted=wanted)
            return on_batch(compute, structure.unflatten(indices), shared, [scores, *data[1:]])

        changes = float_tangents(shared, d_shared), float_tangents(data, d_data)[0]
        return jax.jvp(differentiable, (shared, data[0]), changes)

    return Loop("chain", run, outline, jvp=higher_order if any(wanted) else first_order)


def _dot(slopes: jax.Array, changes: jax.Array, lanes: int) -> jax.Array:
    """Sums their products over all but the first `lanes` axes. The transpose of a matrix product is the fastest sum."""
    if changes.shape[:lanes] == (1,) * lanes and slopes.shape[:lanes] != changes.shape[:lanes]:
        return jnp.tensordot(slopes, changes.reshape(changes.shape[lanes:]), slopes.ndim - lanes, precision="highest")
    return (slopes * changes).sum(axis=range(lanes, slopes.ndim))


def _differentiable_sums(transitions: Transitions, batch: Batch, wanted: Wanted) -> Sums:
    """What `checked_sums` gives, by differentiating the plain scan.

    An edge's count is spread evenly over its uses. Only their sum matters, since they all have that edge's weight.
    """
    names = [name for name, is_wanted in wanted._asdict().items() if is_wanted]

    def total(moving: dict[str, jax.Array]) -> tuple[jax.Array, Sums]:
        model = batch._replace(**moving).as_model()
        first, _, peaks = scans.backward_values(transitions, Log, model, keep=False)
        assert peaks is not None
        rest = log_total(model.initial + first)
        return rest.sum(), Sums(peaks.T, rest[:, None])

    # Each sequence gets its own copy of what they share, to have its own derivative.
    fields = {name: getattr(batch, name) for name in names}
    fields = {name: jnp.broadcast_to(x, (batch.mask.shape[0], *x.shape[1:])) for name, x in fields.items()}
    slopes, sums = jax.grad(total, has_aux=True)(fields)
    if wanted.weights:
        edges = batch.weights.shape[2]
        uses = jnp.bincount(transitions.by_use(jnp.arange(edges), 0), length=edges).astype(batch.weights.dtype)
        slopes["weights"] = _by_use(transitions, slopes["weights"] / jnp.maximum(uses, 1)[None, None])
    return sums._replace(**slopes)


def _by_use(transitions: Transitions, weights: jax.Array) -> jax.Array:
    """Gives [..., length or 1, edges] values the shape of `Sums.weights`."""
    weights = weights[..., 0, :] if weights.shape[-2] == 1 else weights
    return transitions.by_use(weights, weights.ndim - 1)
