"""Intersects and schedules many lattices at once, as one automaton in which they lie side by side."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jfail._base.arrays import Flags, Ints, arange, offsets, ranges
from jfail._base.errors import CycleError
from jfail._base.padding import power_of_two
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
    """Rounds a size up. Each result is a compilation, and padding costs little beside that until sizes are large."""
    padded_size = 1 << 10
    while padded_size < size:
        padded_size *= 4 if padded_size < 1 << 16 else 2
    return padded_size


def _side_by_side(lattices: Sequence[Automaton]) -> Automaton:
    """Builds the topology of the lattices' union, in which labels of one name are one."""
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


def build_batch(lattices: Sequence[Automaton], model: Automaton, unknown: Hashable) -> Batch:
    counts = dict(zip(FIELDS, np.array([sizes_of(fsa).lengths for fsa in lattices], np.int32).T))
    num_states = counts["final"]
    lattice_of, own_number = ranges(np.zeros_like(num_states), num_states)  # For each state of the union.
    starts = np.concatenate([starts_of(fsa) + first for fsa, first in zip(lattices, offsets(num_states))])
    model_starts = starts_of(model)
    product = Product(_side_by_side(lattices), ModelIndex.of(model), (starts, model_starts), unknown)
    fsa = Automaton(*product.topology(), _NO_WEIGHTS)
    try:
        owners = lattice_of[product.lattice_states[product.starts]]
        circuit = circuit_of_totals(fsa, product.starts, owners, len(lattices))
    except CycleError as error:
        state = product.lattice_states[error._states[0]]
        place = f" in lattice {lattice_of[state]} of the batch," if len(lattices) > 1 else ""
        raise CycleError(
            f"The automaton has a cycle{place} at its state {own_number[state]}. "
            "Give acyclic lattices, and a model with no cycle of epsilons."
        ) from None

    size = _size_class(max(fsa.num_arcs, 2 * fsa.num_states, circuit.num_blocks(_WIDTH) * _WIDTH))
    padded_sizes = Sizes(size, size // 2, size // 2)
    row_length = max(size // power_of_two(len(lattices)), 1)
    if (longest_row := max(int(count.max()) for count in counts.values())) > row_length:
        row_length = _size_class(longest_row)

    is_start = np.zeros((len(lattices), row_length), bool)
    is_start[lattice_of[starts], own_number[starts]] = True
    factors = [factor for group in product.factors() for factor in group]
    return Batch(
        circuit=pack_circuit(circuit, sizes_of(fsa), padded_sizes, size, _WIDTH, len(lattices)),
        factors=[_padded_factor(factor, counts[factor.source], row_length, padded_sizes) for factor in factors],
        lattice_weights=_weights_in_rows(lattices, row_length),
        lattice_starts=is_start,
        model_starts=model_starts,
        longest=max(bucket(int(circuit.level.max()) + 1), min(size, 2048)),
    )


def _padded_factor(factor: Factor, counts: Ints, row_length: int, padded_sizes: Sizes) -> Factor:
    """Pads a factor. One of the lattices', which have `counts` such weights each, now indexes their joined rows."""
    indices = np.asarray(factor.indices)
    if factor.operand == LATTICE:
        _, places = ranges(row_length * arange(len(counts)), counts)
        indices = np.append(places, np.int32(-1))[indices]
    missing = padded_sizes.lengths[FIELDS.index(factor.field)] - len(indices)
    return dataclasses.replace(factor, indices=np.pad(indices.astype(np.int32), (0, missing), constant_values=-1))


def _weights_in_rows(lattices: Sequence[Automaton], row_length: int) -> Weights:
    semiring = lattices[0].semiring
    columns = zip(*(fields(jax.tree.map(np.asarray, fsa.weights)) for fsa in lattices))
    arcs, failures, initial, final = (
        stack([padded(x, row_length, semiring.zero) for x in column]) for column in columns
    )
    return Weights(arcs, failures, initial, final, semiring)
