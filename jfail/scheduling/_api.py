"""`schedule`, `batch` and `pad`: from automata to schedules."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jfail._base.arrays import Ints, arange
from jfail._base.errors import CycleError, JfailError
from jfail._base.limits import limit
from jfail._base.values import on_device, stack
from jfail.automaton import Automaton, require_automaton, sizes_of
from jfail.scheduling._circuits.builder import Builder, Terms
from jfail.scheduling._circuits.memo import add_expansion, add_memo
from jfail.scheduling._circuits.packing import Leveled, bucket, pack_circuits
from jfail.scheduling._circuits.ring import add_ring
from jfail.scheduling._circuits.wavefront import add_wavefront
from jfail.scheduling._costs import circuit_costs
from jfail.scheduling._general.steps import build_traversals
from jfail.scheduling._levels import cycle_error, find_cycle, graph_from_edges, union_cycle_error
from jfail.scheduling._schedules import ONE, Circuit, Schedule, Traversal, require_properties, schedule_program
from jfail.scheduling._trees import ArcGroups
from jfail.weights import Weights, checked, padded_to

_CIRCUITS: dict[str, Callable[[Builder], None]] = {
    "wavefront": add_wavefront,
    "ring": add_ring,
    "memo": add_memo,
    "expand": add_expansion,
}
_FAN_IN = 4


def schedule(
    fsa: Automaton, algorithm: str = "auto", *, aggregator: str | None = None, split: str | None = None
) -> Schedule:
    """Plans the backward algorithm for one topology, on the host. The schedule then serves any weights.

    Args:
        fsa: an automaton with finitely many paths.
        algorithm: "auto", "wavefront", "general", "ring", "memo" or "expand". "auto" takes the lowest predicted cost
            among those that do not subtract.
        aggregator: for "general": "fenwick" (the default, any semiring), "subtraction" (a ring) or "division" (a
            division ring).
        split: for "general", where to copy an aggregator: "dynamic" (the default), "static" or "none".

    Raises:
        CycleError: naming the states of a cycle.
    """
    return on_device(_schedules([fsa], algorithm, aggregator, split)[0])


def batch(
    automata: Iterable[Automaton], algorithm: str = "auto", *, aggregator: str | None = None, split: str | None = None
) -> tuple[Schedule, Weights]:
    """Schedules automata of any shapes alike, pads them and stacks them, for `jax.vmap`. Options are `schedule`'s.

    Each automaton's weights come first in its row, in their own order; the rest of the row is zero.
    """
    automata = [require_automaton(fsa) for fsa in automata]
    if len({fsa.semiring for fsa in automata}) != 1:
        found = sorted({str(fsa.semiring) for fsa in automata})
        raise JfailError(f"A batch needs at least one automaton, all in one semiring; these are in {found}.")
    schedules = _schedules(automata, algorithm, aggregator, split)
    return on_device(stack([pad(planned, fsa.weights) for planned, fsa in zip(schedules, automata)]))


def pad(schedule: Schedule, weights: Weights) -> tuple[Schedule, Weights]:
    """Pads the weights to the schedule's bucket, so that your own `jax.jit` compiles once for many automata.

    Calling `pathsum` and the rest outside `jit` does this for you.
    """
    room = schedule_program(schedule).padded_sizes
    return dataclasses.replace(schedule, _sizes=room), padded_to(checked(weights, schedule._sizes), room)


def _schedules(
    automata: Sequence[Automaton], algorithm: str, aggregator: str | None, split: str | None
) -> list[Schedule]:
    _require_choice("algorithm", algorithm, ("auto", "general", *_CIRCUITS))
    groups = [ArcGroups.of(require_automaton(fsa)) for fsa in automata]
    programs: list[Circuit | Traversal]
    if algorithm == "general":
        aggregator, split = aggregator or "fenwick", split or "dynamic"
        _require_choice("aggregator", aggregator, ("fenwick", "subtraction", "division"))
        _require_choice("split", split, ("dynamic", "static", "none"))
        require_properties(algorithm, aggregator, automata[0].semiring)
        programs = [*build_traversals(groups, aggregator, split)]
        counts = [int(program.length) for program in programs]
        longest = max(fsa.num_states for fsa in automata) + 1
    else:
        if aggregator or split:
            raise JfailError(f'`aggregator` and `split` apply to algorithm="general", not "{algorithm}". Drop them.')
        require_properties(algorithm, "", automata[0].semiring)
        algorithm = _choose(groups) if algorithm == "auto" else algorithm
        circuits = [_circuit(one, algorithm) for one in groups]
        programs = [*pack_circuits(circuits, [sizes_of(fsa) for fsa in automata])]
        counts = [circuit.operations for circuit in circuits]
        longest = max(int(circuit.level.max()) for circuit in circuits) + 1
    return [
        Schedule(program, np.array(count, np.int32), algorithm, sizes_of(fsa), bucket(longest))
        for fsa, program, count in zip(automata, programs, counts)
    ]


def _choose(groups: Sequence[ArcGroups]) -> str:
    costs = [circuit_costs(one) for one in groups]
    allowed = [name for name in costs[0] if name == "wavefront" or all(c[name] <= limit("expansion") for c in costs)]
    return min(allowed, key=lambda name: sum(cost[name] for cost in costs))


def _circuit(groups: ArcGroups, algorithm: str) -> Leveled:
    fsa, builder = groups.fsa, Builder(groups, _FAN_IN)
    if (loops := fsa.sources[fsa.sources == fsa.targets]).size:  # Most language models end here, before any work.
        raise cycle_error([int(loops[0])])
    states, root = arange(fsa.num_states), builder.new(1)
    builder.add(builder.values, Terms(builder.layout.final + states, np.full_like(states, ONE)))
    builder.add(np.repeat(root, len(states)), Terms(builder.layout.initial + states, builder.values))
    _CIRCUITS[algorithm](builder)
    try:
        return Leveled.of(builder, np.append(builder.values, root))
    except CycleError:
        if algorithm != "ring" or find_cycle(graph_from_edges(fsa.sources, fsa.targets, fsa.num_states)):
            raise
        edges = np.r_[fsa.sources, fsa.failure_sources], np.r_[fsa.targets, fsa.fallbacks]
        raise union_cycle_error(find_cycle(graph_from_edges(*edges, fsa.num_states)), algorithm) from None


def schedule_totals(fsa: Automaton, starts: Ints, owners: Ints, count: int) -> Leveled:
    """A circuit whose outputs are `count` pathsums, each from the starts that it owns, and then the sum of those."""
    builder, states = Builder(ArcGroups.of(fsa), _FAN_IN), arange(fsa.num_states)
    totals, root = builder.new(count), builder.new(1)
    builder.add(builder.values, Terms(builder.layout.final + states, np.full_like(states, ONE)))
    builder.add(totals[owners], Terms(builder.layout.initial + starts, builder.values[starts]))
    builder.add(np.repeat(root, count), Terms.of(ONE, totals))
    add_wavefront(builder)
    return Leveled.of(builder, np.append(totals, root))


def _require_choice(name: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise JfailError(f"There is no {name} {value!r}. Choose from: {', '.join(choices)}.")
