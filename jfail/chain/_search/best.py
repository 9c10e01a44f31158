"""The labels of each sequence's best path, in time that follows the tokens and not the padding.

It is `search` for one path and no score, so nothing here is differentiated, and the batch can run in groups.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import PyTreeDef

from jfail._base.values import read_row, varying_like, write_rows
from jfail._scans.fusion import as_one_kernel
from jfail._scans.loop import Inputs, Loop
from jfail._scans.repeat import repeat
from jfail._scans.tangents import Arrays
from jfail._scans.targets import Target
from jfail.chain._arithmetic import Logarithms
from jfail.chain._circuit import with_constants
from jfail.chain._model import Batch, Model, with_continuations
from jfail.chain._operands import as_operands, on_batch
from jfail.chain._passes import Backward, Passes
from jfail.chain._position import Position
from jfail.chain._search.walkers import Place, Walkers, first_walkers, read_position
from jfail.chain._sub_batches import AnyGroup, Grouping
from jfail.chain._transitions import Transitions
from jfail.semirings import Log, MaxPlus


def best_labels(position: Position, model: Model) -> jax.Array:
    """[*lanes, length] labels; -1 under the mask, and throughout where there is no path or a weight is NaN."""
    model = with_continuations(position, MaxPlus, lax.stop_gradient(model))
    indices, structure = jax.tree.flatten(position)
    return _loop(structure)(Inputs(indices, *as_operands(model)))[0][0]


@functools.lru_cache(maxsize=256)
def _loop(structure: PyTreeDef) -> Loop:
    def run(inputs: Inputs[jax.Array], target: Target) -> Arrays:
        indices, shared, data = inputs
        return on_batch(_of_batch, structure.unflatten(indices), shared, data, target)

    def outline(inputs: Inputs[jax.Array]) -> Arrays:
        _, shared, data = inputs
        return [varying_like(data[-1].astype(jnp.int32), (shared, data))]

    return Loop("best_labels", run, outline=outline)


def _of_batch(position: Position, batch: Batch, target: Target) -> jax.Array:
    transitions = Transitions.by_circuit(position)
    grouping, length = Grouping(batch.mask, transitions, target), batch.mask.shape[1]

    def start() -> tuple[jax.Array, jax.Array]:
        tape = jnp.zeros((length, len(position.labels), grouping.lanes), batch.scores.dtype)
        return jnp.zeros(batch.mask.shape, jnp.int32), tape

    def of_group(group: AnyGroup, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        def backward_pass(tape: jax.Array, count: jax.Array | int) -> tuple[Backward, jax.Array, jax.Array]:
            passes = Passes(transitions, Logarithms.of_best_paths(grouping.target), batch, group)
            backward = passes.backward(passes.start(passes.final, tape), group.first, count, unscored=True)
            return backward, passes.initial, passes.mask

        # The walk needs a scatter and an argmax, which a kernel cannot hold.
        if grouping.target.fused:
            backward, initial, mask = as_one_kernel(backward_pass, carry[1], jnp.asarray(group.length))
        else:
            backward, initial, mask = backward_pass(carry[1], group.length)
        assert backward.tape is not None
        return group.write(carry[0], _walk(position, batch, group, backward, initial, mask).T), backward.tape

    return grouping.for_all(of_group, start)[0]


def _walk(
    position: Position, batch: Batch, group: AnyGroup, backward: Backward, initial: jax.Array, mask: jax.Array
) -> jax.Array:
    """Follows the best backward values from the first position on, and returns [length, lanes] labels."""
    walkers = first_walkers(initial + backward.values, 1, None)[0]
    shared = None if batch.has_weights_by_position else with_constants(Log, group.read(batch.weights[:, 0]))

    def step(done: jax.Array, carry: tuple[Walkers, jax.Array]) -> tuple[Walkers, jax.Array]:
        (walkers, labels), at = carry, group.first + done
        edges = with_constants(Log, group.read(batch.weights, at)) if shared is None else shared
        scores = group.read(batch.scores, at) - group.read(batch.offsets[..., None], at)
        after, before = read_row(backward.tape, done) - read_row(backward.peaks, at)[None], None
        if position.has_epsilons:
            before = jnp.where(done == 0, backward.values, read_row(backward.tape, jnp.maximum(done - 1, 0)))
        walkers, moves = read_position(position, walkers, Place(edges, scores, after, before), read_row(mask, at), None)
        return walkers, write_rows(labels, at, moves.labels.max(axis=0).T)

    labels = repeat(group.length, step, (walkers, jnp.full_like(mask, -1, jnp.int32)))[1]
    return jnp.where(-jnp.inf < walkers.prefix.T, labels, -1)
