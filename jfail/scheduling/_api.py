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
from jfail.scheduling._buckets import bucket
from jfail.scheduling._circuits.builder import Builder, Terms
from jfail.scheduling._circuits.memo import add_expansion, add_memo
from jfail.scheduling._circuits.packing import LeveledCircuit, pack_circuits
from jfail.scheduling._circuits.ring import add_ring
from jfail.scheduling._circuits.wavefront import add_wavefront
from jfail.scheduling._costs import circuit_costs
from jfail.scheduling._general.steps import build_traversals
from jfail.scheduling._levels import cycle_error, find_cycle, graph_from_edges, union_cycle_error
from jfail.scheduling._schedules import ONE, Schedule, require_properties, schedule_program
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

    It returns the schedule and the weights: call `jitted(*jfail.pad(schedule, weights))`. Calling `pathsum` and the
    rest outside `jit` does this for you.
    """
    sizes = schedule_program(schedule).padded_sizes
    return dataclasses.replace(schedule, _sizes=sizes), padded_to(checked(weights, schedule._sizes), sizes)


def _schedules(
    automata: Sequence[Automaton], algorithm: str, aggregator: str | None, split: str | None
) -> list[Schedule]:
    """Schedules automata alike, so that their arrays have the same shapes."""
    _require_choice("algorithm", algorithm, ("auto", "general", *_CIRCUITS))
    batch = [ArcGroups.of(require_automaton(fsa)) for fsa in automata]
    if algorithm == "general":
        return _general_schedules(batch, aggregator or "fenwick", split or "dynamic")
    if aggregator or split:
        raise JfailError(f'`aggregator` and `split` apply to algorithm="general", not "{algorithm}". Drop them.')
    return _circuit_schedules(batch, _cheapest(batch) if algorithm == "auto" else algorithm)


def _general_schedules(batch: Sequence[ArcGroups], aggregator: str, split: str) -> list[Schedule]:
    _require_choice("aggregator", aggregator, ("fenwick", "subtraction", "division"))
    _require_choice("split", split, ("dynamic", "static", "none"))
    require_properties("general", aggregator, batch[0].fsa.semiring)
    longest_path = bucket(max(groups.fsa.num_states for groups in batch) + 1)
    return [
        Schedule(traversal, traversal.length, "general", sizes_of(groups.fsa), longest_path)
        for groups, traversal in zip(batch, build_traversals(batch, aggregator, split))
    ]


def _circuit_schedules(batch: Sequence[ArcGroups], algorithm: str) -> list[Schedule]:
    require_properties(algorithm, "", batch[0].fsa.semiring)
    circuits = [_circuit(groups, algorithm) for groups in batch]
    sizes = [sizes_of(groups.fsa) for groups in batch]
    longest_path = bucket(max(int(circuit.level.max()) for circuit in circuits) + 1)
    return [
        Schedule(program, np.array(circuit.operations, np.int32), algorithm, own_sizes, longest_path)
        for circuit, own_sizes, program in zip(circuits, sizes, pack_circuits(circuits, sizes))
    ]


def _cheapest(batch: Sequence[ArcGroups]) -> str:
    """Chooses the algorithm of the lowest predicted cost. One that copies must also keep within the limit."""
    costs = [circuit_costs(groups) for groups in batch]
    allowed = [name for name in costs[0] if name == "wavefront" or all(c[name] <= limit("expansion") for c in costs)]
    return min(allowed, key=lambda name: sum(cost[name] for cost in costs))


def _circuit(groups: ArcGroups, algorithm: str) -> LeveledCircuit:
    """Builds the circuit whose outputs are the backward values and then the pathsum."""
    fsa = groups.fsa
    if (loops := fsa.sources[fsa.sources == fsa.targets]).size:  # Most language models end here, before any work.
        raise cycle_error([int(loops[0])])
    builder = Builder(groups, _FAN_IN)
    root = builder.new(1)
    builder.add_final_weights()
    builder.add(np.repeat(root, fsa.num_states), builder.start_terms(arange(fsa.num_states)))
    _CIRCUITS[algorithm](builder)
    builder.copy_much_read_slots()
    try:
        return LeveledCircuit.of(builder, np.append(builder.values, root))
    except CycleError:
        if algorithm != "ring" or find_cycle(graph_from_edges(fsa.sources, fsa.targets, fsa.num_states)):
            raise
        sources, targets = np.r_[fsa.sources, fsa.failure_sources], np.r_[fsa.targets, fsa.fallbacks]
        raise union_cycle_error(find_cycle(graph_from_edges(sources, targets, fsa.num_states)), algorithm) from None


def circuit_of_totals(fsa: Automaton, starts: Ints, owners: Ints, count: int) -> LeveledCircuit:
    """Builds a circuit whose outputs are `count` pathsums, each from the starts that it owns, and then their sum."""
    builder = Builder(ArcGroups.of(fsa), _FAN_IN)
    totals, root = builder.new(count), builder.new(1)
    builder.add_final_weights()
    builder.add(totals[owners], builder.start_terms(starts))
    builder.add(np.repeat(root, count), Terms.of(ONE, totals))
    add_wavefront(builder)
    builder.copy_much_read_slots()
    return LeveledCircuit.of(builder, np.append(totals, root))


def _require_choice(name: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise JfailError(f"There is no {name} {value!r}. Choose from: {', '.join(choices)}.")
