"""`schedule`, `batch` and `pad`: from automata to schedules. One automaton is planned as a batch of one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import jax
import numpy as np

from jfail._base.errors import CycleError, JfailError
from jfail._base.limits import limit
from jfail._base.values import flatten, on_device
from jfail._base.workers import on_every_core
from jfail.automaton import Automaton, host_weights, require_automaton, sizes_of
from jfail.scheduling._counts import InheritanceCounts, circuit_costs, count_inherited
from jfail.scheduling._general import plan as traversals
from jfail.scheduling._general.splitting import aggregator_costs
from jfail.scheduling._graphs import cycle_error
from jfail.scheduling._schedules import (
    Circuit,
    Schedule,
    Traversal,
    padded_weights,
    require_properties,
    schedule_program,
)
from jfail.scheduling._trees import GroupedArcs, group_arcs
from jfail.scheduling.circuits import plan as circuits
from jfail.weights import Weights, stacked

_Result = TypeVar("_Result")

_ALGORITHMS = ("auto", "general", "wavefront", "ring", "memo", "expand")


def schedule(
    fsa: Automaton, algorithm: str = "auto", *, aggregator: str | None = None, split: str | None = None
) -> Schedule:
    """Plans the backward algorithm for one topology, on the host. The schedule then serves any weights.

    Args:
        fsa: an automaton with finitely many paths.
        algorithm: "auto", "wavefront", "general", "ring", "memo" or "expand". "auto" takes the lowest predicted cost
            among "wavefront", "memo" and "expand", none of which subtracts.
        aggregator: for "general": "fenwick" (the default, any semiring), "subtraction" (a ring) or "division" (a
            division ring).
        split: for "general", where to copy an aggregator: "dynamic" (the default), "static" or "none".

    Raises:
        CycleError: naming the states of a cycle.
    """
    leaves, structure = flatten(plan_batch([require_automaton(fsa)], algorithm, aggregator, split))
    planned = structure.unflatten([rows[0, ...] for rows in leaves])
    planned = dataclasses.replace(planned, _sizes=sizes_of(fsa))
    return planned if jax.default_backend() == "cpu" else on_device(planned)  # A CPU reads NumPy's memory as it is.


def batch(
    automata: Iterable[Automaton],
    algorithm: str = "auto",
    *,
    aggregator: str | None = None,
    split: str | None = None,
    like: Schedule | tuple[Schedule, Weights] | None = None,
) -> tuple[Schedule, Weights]:
    """Schedules automata of any shapes alike, pads them and stacks them, for `jax.vmap`. Options are `schedule`'s.

    Each automaton's weights come first in its row, in their own order; the rest of the row is zero, and is never read.
    Other weights may take their place, in rows of any width that holds every automaton's.

    With `like`, an earlier batch or its schedules, this one gets that one's algorithm and padding, so that a jitted
    function is not compiled again. An automaton that is too large for that is named in an error.

    Examples:
        >>> import jfail
        >>> schedules, weights = batch([jfail.sentence(["a", "b"]), jfail.sentence(["c"])])
        >>> scores = np.array([[1.0, 2.0], [4.0, 0.0]])
        >>> jax.vmap(jfail.pathsum)(schedules, weights.replace(arcs=scores)).tolist()
        [3.0, 4.0]
    """
    if isinstance(automata, Automaton):
        raise JfailError("`automata` must be a list of automata. For a single one, give `[fsa]`, or use `schedule`.")
    automata = [require_automaton(fsa) for fsa in automata]
    if len({fsa.semiring for fsa in automata}) != 1:
        found = sorted({str(fsa.semiring) for fsa in automata})
        raise JfailError(f"A batch needs at least one automaton, all in one semiring; these are in {found}.")
    earlier = like[0] if isinstance(like, tuple) and like else like
    if not isinstance(earlier, Schedule | None):
        raise JfailError(f"`like` is a {type(like).__name__}. Give an earlier result of `jfail.batch`.")
    schedules = plan_batch(automata, algorithm, aggregator, split, earlier)
    weights = stacked([host_weights(fsa) for fsa in automata], schedules._program.padded_sizes)
    return on_device((schedules, weights))


def pad(schedule: Schedule, weights: Weights) -> tuple[Schedule, Weights]:
    """Pads the weights to the schedule's bucket, so that your own `jax.jit` compiles once for many automata.

    It returns the schedule and the weights: call `jitted(*jfail.pad(schedule, weights))`. Calling `pathsum` and the
    rest outside `jit` does this for you.
    """
    schedule_program(schedule)
    return dataclasses.replace(
        schedule, _sizes=None, _arcs_are_padded=schedule._sizes is not None or schedule._arcs_are_padded
    ), padded_weights(schedule, weights)


def plan_batch(
    automata: Sequence[Automaton],
    algorithm: str,
    aggregator: str | None = None,
    split: str | None = None,
    like: Schedule | None = None,
) -> Schedule:
    """Schedules automata on every core, as NumPy arrays that have a row for each."""
    _require_choice("algorithm", algorithm, _ALGORITHMS)
    if like is not None:
        algorithm = _same_as_before("algorithm", None if algorithm == "auto" else algorithm, like.algorithm)
        if isinstance(like._program, Traversal):
            aggregator = _same_as_before("aggregator", aggregator, like._program.aggregator)
    if algorithm == "general":
        return _general_schedules(automata, aggregator or "fenwick", split or "dynamic", like)
    if aggregator or split:
        raise JfailError(f'`aggregator` and `split` apply to algorithm="general", not "{algorithm}". Drop them.')
    return _circuit_schedules(automata, algorithm, like)


def _circuit_schedules(automata: Sequence[Automaton], algorithm: str, like: Schedule | None) -> Schedule:
    require_properties(algorithm, "", automata[0].semiring)

    def measure(at: int) -> tuple[GroupedArcs, InheritanceCounts]:
        groups = _acyclic_groups(automata[at])
        return groups, count_inherited(groups)

    measured = dict(enumerate(_for_each(measure, automata))) if algorithm == "auto" else {}
    algorithm = _cheapest([*measured.values()]) if measured else algorithm

    def plan_one(at: int) -> circuits.CircuitPlan:
        return circuits.plan_circuit(automata[at], *(measured.pop(at, None) or measure(at)), algorithm)

    plans = _for_each(plan_one, automata)
    if like is None:
        shape = circuits.shape_for(plans)
    else:
        earlier = like._program
        assert isinstance(earlier, Circuit)
        num_blocks, _, width = earlier.reads.shape[-3:]
        shape = circuits.CircuitShape(earlier.padded_sizes, num_blocks, width, like._longest_path)
        _require_room(automata, [circuits.fits(plan, shape) for plan in plans])
    counts = np.array([(plan.operations, *plan.sizes) for plan in plans], np.int32)
    return Schedule(circuits.pack_circuits(plans, shape), counts, algorithm, None, shape.longest_path)


def _general_schedules(automata: Sequence[Automaton], aggregator: str, split: str, like: Schedule | None) -> Schedule:
    _require_choice("aggregator", aggregator, ("fenwick", "subtraction", "division"))
    _require_choice("split", split, ("dynamic", "static", "none"))
    require_properties("general", aggregator, automata[0].semiring)
    groups = _for_each(lambda at: _acyclic_groups(automata[at]), automata)
    costs = _for_each(lambda at: aggregator_costs(groups[at], aggregator), automata)
    earlier = None if like is None else like._program
    height = earlier.height if isinstance(earlier, Traversal) else traversals.height_for(costs)
    kind = traversals.aggregator_of(aggregator, height)
    plans, needs = zip(
        *_for_each(lambda at: traversals.plan_traversal(automata[at], groups[at], costs[at], kind, split), automata)
    )
    if isinstance(earlier, Traversal):
        num_steps = earlier.steps.shape[-2]
        shape = traversals.TraversalShape(earlier.padded_sizes, num_steps, height, earlier.num_sums, earlier.num_nodes)
        _require_room(automata, [traversals.fits(each, shape) for each in needs])
    else:
        shape = traversals.shape_for(needs, height)
    program = traversals.pack_traversals(plans, shape, aggregator)
    counts = np.column_stack([program.length, [each.sizes for each in needs]]).astype(np.int32)
    return Schedule(program, counts, "general", None, shape.sizes.states + 1)


def _for_each(function: Callable[[int], _Result], automata: Sequence[Automaton]) -> list[_Result]:
    """Lists `function(i)` for each automaton i. An error about a cycle says which has it."""

    def of_one(at: int) -> _Result:
        try:
            return function(at)
        except CycleError as error:
            error._member = at
            if len(automata) > 1:
                error.args = (f"Automaton {at} of the batch: {error}",)
            raise

    return on_every_core(of_one, [fsa.num_arcs + fsa.num_states for fsa in automata])


def _acyclic_groups(fsa: Automaton) -> GroupedArcs:
    """Groups the arcs. Most language models are refused here, before any work, for an arc from a state to itself."""
    if np.count_nonzero(is_loop := fsa.sources == fsa.targets):
        raise cycle_error([int(fsa.sources[is_loop.argmax()])])
    return group_arcs(fsa)


def _cheapest(measured: Sequence[tuple[GroupedArcs, InheritanceCounts]]) -> str:
    """Chooses the algorithm of the lowest predicted cost. One that copies must also keep within the limit."""
    costs, most = [circuit_costs(*each) for each in measured], limit("expansion")
    allowed = ["wavefront", *(name for name in ("memo", "expand") if all(cost[name] <= most for cost in costs))]
    return min(allowed, key=lambda name: sum(cost[name] for cost in costs))


def _require_room(automata: Sequence[Automaton], fitting: list[bool]) -> None:
    if not all(fitting):
        raise JfailError(
            f"Automaton {(at := fitting.index(False))} of the batch, {automata[at]}, is too large for the padding of "
            "`like`. Give as `like` a batch that holds your largest and deepest automata, or leave it out."
        )


def _same_as_before(name: str, value: str | None, before: str) -> str:
    if value not in (None, before):
        raise JfailError(f'`like` has the {name} "{before}", and not "{value}". Leave out one of the two.')
    return before


def _require_choice(name: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise JfailError(f"There is no {name} {value!r}. Choose from: {', '.join(choices)}.")
