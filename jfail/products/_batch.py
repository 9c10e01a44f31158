"""Intersects and schedules many lattices at once, as one automaton in which they lie side by side."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jfail._base.arrays import Flags, Ints, arange, offsets, ranges
from jfail._base.errors import CycleError
from jfail._base.values import padded, stack
from jfail.automaton import EPSILON, Automaton, sizes_of, starts_of
from jfail.products._factors import LATTICE, Factor
from jfail.products._matching import ModelIndex
from jfail.products._topology import Product
from jfail.scheduling._api import circuit_of_totals
from jfail.scheduling._buckets import bucket
from jfail.scheduling._circuits.packing import pack_circuit
from jfail.scheduling._schedules import Circuit
from jfail.weights import FIELDS, Sizes, Weights, fields

_WIDTH = 16
_NO_WEIGHTS: Any = None


class Batch(NamedTuple):
    """A batch in NumPy arrays, whose shapes follow from its size class and the number of lattices.

    Attributes:
        circuit: the product's. Its `states` are the slots of each lattice's total.
        factors: the product's weights, from the model's and from `lattice_weights` with its rows joined.
        lattice_weights: [lattices, row].
        lattice_starts: [lattices, row] whether each state is initial.
        model_starts: the model's initial states.
        longest: at least the nodes on any path through the circuit.
    """

    circuit: Circuit
    factors: list[Factor]
    lattice_weights: Weights
    lattice_starts: Flags
    model_starts: Ints
    longest: int


def _size_class(size: int) -> int:
    """Each class is a compilation. Padding costs little beside that, until the sizes are large."""
    room = 1 << 10
    while room < size:
        room *= 4 if room < 1 << 16 else 2
    return room


def _side_by_side(lattices: Sequence[Automaton]) -> Automaton:
    """The topology of the lattices' union, with labels of one name made one."""
    numbers: dict[Hashable, int] = {}
    first, labels = offsets(np.array([fsa.num_states for fsa in lattices])), []
    for fsa in lattices:
        used, rank = np.unique(fsa.labels, return_inverse=True)
        names = [EPSILON if x == EPSILON else numbers.setdefault(fsa.symbols[x], len(numbers)) for x in used.tolist()]
        labels.append(np.array(names, np.int32)[rank])
    sources, targets, failure_sources, fallbacks = (
        np.concatenate([getattr(fsa, name) + shift for fsa, shift in zip(lattices, first)])
        for name in ("sources", "targets", "failure_sources", "fallbacks")
    )
    return Automaton(
        int(first[-1]),
        sources,
        np.concatenate(labels),
        targets,
        failure_sources,
        fallbacks,
        tuple(numbers),
        _NO_WEIGHTS,
    )


def build_batch(lattices: Sequence[Automaton], model: Automaton, unknown: Any) -> Batch:
    counts = dict(zip(FIELDS, np.array([sizes_of(fsa).lengths for fsa in lattices], np.int32).T))
    owner, local = ranges(np.zeros_like(counts["final"]), counts["final"])
    starts = np.concatenate([starts_of(fsa) + first for fsa, first in zip(lattices, offsets(counts["final"]))])
    model_starts = starts_of(model)
    product = Product(_side_by_side(lattices), ModelIndex.of(model), (starts, model_starts), unknown)
    arcs, failures, states = product.arcs, product.failures, product.lattice_states
    fsa = Automaton(
        len(states),
        arcs.sources,
        product.labels,
        arcs.targets,
        failures.sources,
        failures.targets,
        product.symbols,
        _NO_WEIGHTS,
    )
    try:
        circuit = circuit_of_totals(fsa, product.starts, owner[states[product.starts]], len(lattices))
    except CycleError as error:
        state = states[error._states[0]]
        place = f" in lattice {owner[state]} of the batch," * (len(lattices) > 1)
        raise CycleError(
            f"The automaton has a cycle{place} at its state {local[state]}. "
            "Give acyclic lattices, and a model with no cycle of epsilons."
        ) from None

    size = _size_class(max(fsa.num_arcs, 2 * fsa.num_states, circuit.num_blocks(_WIDTH) * _WIDTH))
    room = Sizes(size, size // 2, size // 2)
    longest_row = max(int(x.max()) for x in counts.values())
    row = max(size >> (len(lattices) - 1).bit_length(), 1)
    row = row if longest_row <= row else _size_class(longest_row)

    def fitted(factor: Factor) -> Factor:
        indices = factor.indices
        if factor.operand == LATTICE:
            places = ranges(row * arange(len(lattices)), counts[factor.source])[1]
            indices = np.append(places, np.int32(-1))[indices]
        missing = room.lengths[FIELDS.index(factor.field)] - len(indices)
        return dataclasses.replace(factor, indices=np.pad(indices.astype(np.int32), (0, missing), constant_values=-1))

    semiring, is_start = model.semiring, np.zeros((len(lattices), row), bool)
    is_start[owner[starts], local[starts]] = True
    columns = zip(*(fields(jax.tree.map(np.asarray, fsa.weights)) for fsa in lattices))
    rows = [stack([padded(values, row, semiring.zero) for values in column]) for column in columns]
    return Batch(
        pack_circuit(circuit, sizes_of(fsa), room, size, _WIDTH, len(lattices)),
        [*map(fitted, product.factors())],
        Weights(rows[0], rows[1], rows[2], rows[3], semiring),
        is_start,
        model_starts,
        max(bucket(int(circuit.level.max()) + 1), min(size, 2048)),
    )
