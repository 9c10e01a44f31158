"""The labels of each sequence's best path, in time that follows the tokens and not the padding.

It is `beam.search` for one path and no score. So nothing here is differentiated, and it can run on sub-batches.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.values import read_row, varying_like, write_rows
from jfail._scans.fusion import as_one_kernel
from jfail._scans.loop import Inputs, Loop
from jfail._scans.repeat import repeat
from jfail._scans.tangents import Arrays
from jfail._scans.targets import Target
from jfail.chain._circuit import with_constants
from jfail.chain._inputs import ChainInputs
from jfail.chain._position import Position
from jfail.chain.fast.arithmetic import Logarithms
from jfail.chain.fast.batch import Batch, as_loop_inputs, named, run_on_devices
from jfail.chain.fast.passes import Backward, BackwardStep, Passes
from jfail.chain.fast.sub_batches import SomeSequences, SubBatch, SubBatches
from jfail.chain.fast.transitions import Transitions
from jfail.chain.search.hypotheses import Beam, Surroundings, first_beam, read_or_skip
from jfail.semirings import Log, MaxPlus


def best_labels(position: Position, inputs: ChainInputs) -> jax.Array:
    """Returns [*batch, length] labels. They are -1 under the mask, and throughout if there is no path or a NaN."""
    inputs = lax.stop_gradient(inputs).with_continuations(position, MaxPlus)
    (labels,) = _loop(jax.tree.structure(position))(as_loop_inputs(position, inputs))
    return labels[0]


@functools.lru_cache(maxsize=256)
def _loop(structure: Any) -> Loop:
    def run(arrays: Inputs[jax.Array], target: Target) -> Arrays:
        return run_on_devices(_best_of_batch, structure.unflatten(arrays.indices), named(arrays), target)

    def outline(arrays: Inputs[jax.Array]) -> Arrays:
        batch = named(arrays)
        return [varying_like(batch.mask.astype(jnp.int32), batch)]

    return Loop("best_labels", run, outline)


class _Progress(NamedTuple):
    """What goes from one sub-batch to the next: the [sequences, length] labels so far, and a tape to reuse."""

    labels: jax.Array
    tape: jax.Array


class _Guide(NamedTuple):
    """A sub-batch's backward pass, whose notes are the values after each position, and the fields of its `Passes`."""

    backward: Backward[jax.Array]
    initial: jax.Array
    mask: jax.Array


def _best_of_batch(position: Position, batch: Batch, target: Target) -> jax.Array:
    transitions = Transitions.by_circuit(position)
    sub_batches = SubBatches(batch.mask, transitions, target)
    arithmetic = Logarithms.of_best_paths(sub_batches.target)

    def start() -> _Progress:
        tape = jnp.zeros((batch.mask.shape[1], len(position.labels), sub_batches.size), batch.scores.dtype)
        return _Progress(jnp.zeros(batch.mask.shape, jnp.int32), tape)

    def note_values(tape: jax.Array, step: BackwardStep) -> jax.Array:
        return write_rows(tape, step.offset, arithmetic.in_vectors(step.values_after)[None])

    def backward_pass(sub_batch: SubBatch, tape: jax.Array) -> _Guide:
        passes = Passes(transitions, arithmetic, batch, sub_batch)
        return _Guide(passes.backward(passes.start(passes.final, tape), note_values), passes.initial, passes.mask)

    def run(sub_batch: SubBatch, progress: _Progress) -> _Progress:
        # Only the backward pass can be a kernel. Following the path needs a scatter and an argmax.
        if isinstance(sub_batch, SomeSequences) and sub_batches.target.fused:
            guide = as_one_kernel(
                lambda tape, length: backward_pass(sub_batch._replace(length=length), tape),
                progress.tape,
                sub_batch.length,
            )
        else:
            guide = backward_pass(sub_batch, progress.tape)
        labels = _follow(position, batch, sub_batch, guide)
        return _Progress(sub_batch.write(progress.labels, labels.T), guide.backward.notes)

    return sub_batches.for_each(run, start).labels


def _follow(position: Position, batch: Batch, sub_batch: SubBatch, guide: _Guide) -> jax.Array:
    """Follows the best backward values from the first position on, and returns [length, size] labels."""
    first_values, divisors, values_after = guide.backward
    shared_edges = None if batch.has_weights_by_position else with_constants(Log, sub_batch.read(batch.weights[:, 0]))

    def step(offset: jax.Array, carry: tuple[Beam, jax.Array]) -> tuple[Beam, jax.Array]:
        beam, labels = carry
        at = sub_batch.first + offset
        here = Surroundings(
            edges=with_constants(Log, sub_batch.read(batch.weights, at)) if shared_edges is None else shared_edges,
            scores=sub_batch.read(batch.scores, at) - sub_batch.read(batch.offsets[..., None], at),
            values_after=read_row(values_after, offset) - read_row(divisors, at)[None],
        )
        if position.has_epsilons:
            after_previous = read_row(values_after, jnp.maximum(offset - 1, 0))
            here = here._replace(values_before=jnp.where(offset == 0, first_values, after_previous))
        beam, moves = read_or_skip(position, beam, here, read_row(guide.mask, at), key=None)
        return beam, write_rows(labels, at, moves.labels.max(axis=0).T)

    beam, _ = first_beam(guide.initial + first_values, 1, key=None)
    _, labels = repeat(sub_batch.length, step, (beam, jnp.full_like(guide.mask, -1, jnp.int32)))
    return jnp.where(-jnp.inf < beam.score.T, labels, -1)
