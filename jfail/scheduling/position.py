"""Schedules one position of a chain: a circuit that is linear in what follows the position."""

from __future__ import annotations

import numpy as np

from jfail._arrays import arange, distinct, pair_keys, where
from jfail._programs import ONE, Position
from jfail.automaton import EPSILON, Automaton, sizes_of
from jfail.scheduling.circuit import Builder, Terms
from jfail.scheduling.packing import Leveled
from jfail.scheduling.trees import Groups
from jfail.scheduling.wavefront import add_complements

_FAN_IN = 4
_WIDTHS = (8, 32, 128)


def schedule_position(fsa: Automaton) -> Position:
    """Always uses relays and never path copying, so that each left operand is a weight and is looked up only once."""
    labelled = where(fsa.labels != EPSILON)
    first, rank = distinct(pair_keys(fsa.labels[labelled], fsa.targets[labelled], fsa.num_states))
    continuations = np.zeros(fsa.num_arcs, np.int32)
    continuations[labelled] = rank
    has_epsilons = len(labelled) < fsa.num_arcs
    builder = Builder(Groups.of(fsa), _FAN_IN, continuations, len(first) + has_epsilons * fsa.num_states)
    start = builder.layout.end
    if has_epsilons:
        builder.add(builder.values, Terms.of(ONE, start + len(first) + arange(fsa.num_states)))
    add_complements(builder)
    circuit = Leveled.of(builder, builder.values)
    width = min([w for w in _WIDTHS if w <= builder.num_inputs - start] or [1], key=circuit.cost)
    reads, states = circuit.pack(arange(builder.num_inputs), builder.num_inputs, circuit.blocks(width), width)
    # An absent term has the weight zero, so it may read any slot.
    left, right = reads[:, :_FAN_IN].ravel(), (reads[:, _FAN_IN:] - start).clip(0)
    arcs = labelled[first]
    return Position(
        left,
        right,
        states - start,
        fsa.labels[arcs],
        fsa.targets[arcs],
        sizes_of(fsa),
        len(fsa.symbols),
        len(circuit.level_sizes),
        has_epsilons,
    )
