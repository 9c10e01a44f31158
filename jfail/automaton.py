"""An automaton's topology and weights, as immutable arrays."""

from __future__ import annotations

import dataclasses
import enum
import functools
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from jfail._base import arrays
from jfail._base.arrays import Ints
from jfail._base.errors import CycleError, JfailError, warn
from jfail._base.limits import MAX_INDEX, check_limit
from jfail._base.names import by_number
from jfail._base.values import Value, concatenate, filled, flatten, is_traced, num_rows, on_device, rows
from jfail.semirings import Log, Semiring
from jfail.weights import Sizes, Weights, as_array, as_values, checked, require_semiring

EPSILON = -1


class _Wildcard(enum.Enum):
    ANY = "<any>"

    def __repr__(self) -> str:
        return "ANY"

    def __str__(self) -> str:
        return self.value


ANY = _Wildcard.ANY
"""The label of a blank. `intersect` matches it with any word; everywhere else it is an ordinary label."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Automaton:
    """A weighted automaton with failure arcs. Build one with `from_arcs`, `from_arrays` or a reader.

    Attributes:
        num_states: states are numbered from 0.
        sources: [num_arcs].
        labels: [num_arcs] indices into `symbols`; -1 is epsilon.
        targets: [num_arcs].
        failure_sources: [num_failures].
        fallbacks: [num_failures].
        symbols: each label's name.
        weights: in the order of the arrays above.
    """

    num_states: int
    sources: Ints
    labels: Ints
    targets: Ints
    failure_sources: Ints
    fallbacks: Ints
    symbols: Sequence[Hashable]
    weights: Weights

    @classmethod
    def from_arcs(
        cls,
        arcs: Iterable[Sequence[Any]],
        *,
        failures: Iterable[Sequence[Any]] = (),
        initial: Mapping[int, Value],
        final: Mapping[int, Value],
        semiring: Semiring = Log,
        symbols: Sequence[Hashable] | None = None,
        num_states: int | None = None,
    ) -> Automaton:
        """Builds an automaton from lists.

        Args:
            arcs: (source, label, target, weight). The label None is epsilon; a missing weight is one.
            failures: (source, fallback, weight), at most one for each source; a missing weight is one.
            initial: the weight of each initial state.
            final: the weight of each final state.
            semiring: what the weights are.
            symbols: the labels in the order to number them. By default non-negative integers number themselves,
                and other labels are numbered as they appear.
            num_states: by default, one more than the highest state named.
        """
        if not (isinstance(initial, Mapping) and isinstance(final, Mapping)):
            raise JfailError("`initial` and `final` must map states to weights, such as {0: semiring.one}.")
        require_semiring(semiring)
        sources, names, targets, arc_weights = _columns(arcs, "arcs", "source, label, target, weight", semiring)
        failure_sources, fallbacks, failure_weights = _columns(
            failures, "failures", "source, fallback, weight", semiring
        )
        _require_numbered_states(*sources, *targets, *failure_sources, *fallbacks, *initial, *final)
        labels, symbols = _numbered(names, symbols)
        return cls.from_arrays(
            sources,
            labels,
            targets,
            listed_values(semiring, arc_weights, "arcs"),
            failures=(failure_sources, fallbacks, listed_values(semiring, failure_weights, "failures")),
            initial=initial,
            final=final,
            semiring=semiring,
            symbols=symbols,
            num_states=num_states,
        )

    @classmethod
    def from_arrays(
        cls,
        sources: ArrayLike,
        labels: ArrayLike,
        targets: ArrayLike,
        weights: Value = None,
        *,
        failures: tuple[ArrayLike, ArrayLike, Value] = ((), (), None),
        initial: Mapping[int, Value] | Value,
        final: Mapping[int, Value] | Value,
        semiring: Semiring = Log,
        symbols: Sequence[Hashable] | None = None,
        num_states: int | None = None,
    ) -> Automaton:
        """Builds an automaton from one array for each field of an arc.

        Args:
            sources: [num_arcs] states.
            labels: [num_arcs] indices into `symbols`; -1 is epsilon.
            targets: [num_arcs] states.
            weights: [num_arcs] values; None is all ones.
            failures: three arrays, of the failure arcs' sources, fallbacks and weights. It is not a list of arcs.
            initial: [num_states] values, or a mapping from state to value.
            final: likewise.
            semiring: what the weights are.
            symbols: each label's name; by default its number.
            num_states: by default, the length of `initial` or `final`, or one more than the highest state named.
        """
        require_semiring(semiring)
        if len(failures) != 3:
            raise JfailError("`failures` must be three arrays: (sources, fallbacks, weights).")
        ends = _Ends.of(semiring, initial, "initial"), _Ends.of(semiring, final, "final")
        given = {"sources": sources, "targets": targets, "failure sources": failures[0], "fallbacks": failures[1]}
        states = {name: _integers(array, name) for name, array in given.items()}
        labels = _integers(labels, "labels")
        if num_states is None:
            num_states = _count_states(list(states.values()), ends)
        check_limit("states", num_states, "The automaton has {} states", "Number the states consecutively")
        check_limit("arcs", len(labels), "The automaton has {} arcs")

        sources, targets, failure_sources, fallbacks = (_indices(x, name, 0, num_states) for name, x in states.items())
        initial, final = (end.for_every_state(semiring, num_states) for end in ends)
        if symbols is None:
            symbols = range(min(int(labels.max(initial=-1)) + 1, MAX_INDEX))
        symbols = checked_symbols(symbols)
        labels = _indices(labels, "labels", EPSILON, len(symbols))
        _require_one_length(sources=sources, labels=labels, targets=targets)
        _require_one_length(failure_sources=failure_sources, fallbacks=fallbacks)

        one = listed_values(semiring, [semiring.one], "one")
        arc_weights = filled(semiring.one, len(labels), one) if weights is None else weights
        failure_weights = filled(semiring.one, len(fallbacks), one) if failures[2] is None else failures[2]
        unchecked = Weights(arc_weights, failure_weights, initial, final, semiring)
        fsa = cls(int(num_states), sources, labels, targets, failure_sources, fallbacks, symbols, unchecked)
        _check_failures(fsa)
        fsa = fsa.with_weights(unchecked)
        return with_starts(fsa, starts_of(fsa) if ends[0].states is None else ends[0].states.astype(np.int32))

    @property
    def num_arcs(self) -> int:
        """How many arcs there are, without the failure arcs."""
        return len(self.sources)

    @property
    def num_failures(self) -> int:
        """How many failure arcs there are."""
        return len(self.fallbacks)

    @property
    def semiring(self) -> Semiring:
        """The semiring of `weights`."""
        return self.weights.semiring

    def with_weights(self, weights: Weights) -> Automaton:
        """Returns the same topology with other weights, in any semiring. They may be traced."""
        weights = checked(weights, sizes_of(self))
        # A NumPy array is copied first, since JAX may share its memory and the caller may still write to it.
        weights = on_device(jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, weights))
        result = dataclasses.replace(self, weights=weights)
        vars(result)["_cache"] = self._cache
        return result

    def spell(self, arcs: object) -> list[Hashable]:
        """Lists the labels along a path, given as a `Path` or its arcs. Epsilons and the padding -1 are left out."""
        path = as_array(getattr(arcs, "arcs", arcs), "arcs")
        if path.ndim != 1:
            raise JfailError(f"`arcs` has the shape {path.shape}. Give one path at a time.")
        labels = self.labels[_indices(_integers(path[path != -1], "arcs"), "arcs", 0, self.num_arcs)]
        return [self.symbols[label] for label in labels[labels != EPSILON].tolist()]

    @functools.cached_property
    def _cache(self) -> dict[str, Any]:
        """Indexes and notes that belong to the topology, shared by the copies that `with_weights` makes."""
        return {}

    def __repr__(self) -> str:
        return (
            f"Automaton({self.num_states:,} states, {self.num_arcs:,} arcs, {self.num_failures:,} failure arcs, "
            f"{len(self.symbols):,} symbols, {self.semiring})"
        )


_Fsa = TypeVar("_Fsa", bound=Automaton)
_NOT_AUTOMATA = {
    "Weights": "Pass `model.with_weights(weights)`",
    "Lattice": "Pass `lattice.automaton()`, with `lm_scale=0` if a new model is to replace its own",
    **dict.fromkeys(("list", "tuple"), "For words, pass `jfail.sentence(words)`; for arcs, `Automaton.from_arcs`"),
    **dict.fromkeys(
        ("str", "PosixPath", "WindowsPath"),
        "Check the order of the arguments; a file is read by `read_arpa` and its like, and words by `sentence`",
    ),
}


def require_automaton(fsa: Automaton) -> Automaton:
    if not isinstance(fsa, Automaton):
        remedy = _NOT_AUTOMATA.get(type(fsa).__name__, "Build one with `Automaton.from_arcs`")
        raise JfailError(f"Expected an Automaton and got a {type(fsa).__name__}. {remedy}.")
    return fsa


def sizes_of(fsa: Automaton) -> Sizes:
    return Sizes(fsa.num_arcs, fsa.num_failures, fsa.num_states)


def starts_of(fsa: Automaton) -> Ints:
    """Lists the initial states. Traced weights cannot tell, so then it lists those that it was built with."""
    declared = fsa._cache.get("starts")
    if is_traced(fsa.weights.initial):
        return arrays.arange(fsa.num_states) if declared is None else declared
    found = nonzero_rows(fsa.semiring, fsa.weights.initial)
    return found if declared is None else np.union1d(declared, found).astype(np.int32)


def nonzero_rows(semiring: Semiring, values: Value) -> Ints:
    """Returns the indices of the values that are not zero."""
    pairs = zip(jax.tree.leaves(values), jax.tree.leaves(semiring.zero))
    return np.unique(
        np.concatenate([np.flatnonzero(np.asarray(x) != zero) // np.size(zero) for x, zero in pairs])
    ).astype(np.int32)


def with_starts(fsa: _Fsa, starts: Ints) -> _Fsa:
    """Notes the initial states of an automaton that is being built."""
    fsa._cache["starts"] = starts
    return fsa


def fallback_table(fsa: Automaton) -> tuple[Ints, Ints]:
    """Returns each state's fallback, and the index of its failure arc. Both are -1 if it has none."""
    fallback, arc = np.full((2, fsa.num_states), -1, np.int32)
    fallback[fsa.failure_sources] = fsa.fallbacks
    arc[fsa.failure_sources] = arrays.arange(fsa.num_failures)
    return fallback, arc


def describe_cycle(states: Sequence[Hashable]) -> str:
    shown = [*states[:12], *(["..."] if len(states) > 12 else []), states[0]]
    return " → ".join(map(str, shown))


def failure_cycle(fallback: Ints) -> list[int]:
    """Finds the states of one cycle of failure arcs, from its lowest; empty if there is none."""
    ends = arrays.chain_ends(np.where(fallback < 0, arrays.arange(len(fallback)), fallback))
    cycle = np.sort(ends[fallback[ends] >= 0])[:1].tolist()
    while cycle and fallback[cycle[-1]] != cycle[0]:
        cycle.append(int(fallback[cycle[-1]]))
    return cycle


def _check_failures(fsa: Automaton) -> None:
    fallback, arc = fallback_table(fsa)
    repeated = fsa.failure_sources[arc[fsa.failure_sources] != arrays.arange(fsa.num_failures)]
    if len(repeated):
        raise JfailError(f"State {repeated[0]} has more than one failure arc. Keep one: a state has one fallback.")
    if cycle := failure_cycle(fallback):
        raise CycleError(
            f"The failure arcs form a cycle through the states {describe_cycle(cycle)}. "
            "Remove one of them: every chain of fallbacks must end."
        )


def _columns(items: Iterable[Sequence[Any]], name: str, fields: str, semiring: Semiring) -> list[Sequence[Any]]:
    """Turns a list of arcs into one list for each of their `fields`. A missing weight is one."""
    width = fields.count(",") + 1
    table = []
    for index, item in enumerate(items):
        if not isinstance(item, Sequence | np.ndarray) or len(item) not in (width - 1, width):
            raise JfailError(f"{name}[{index}] is {item!r}. Give ({fields}).")
        table.append((*item, semiring.one)[:width])
    return list(zip(*table)) or [()] * width


def _require_numbered_states(*states: object) -> None:
    for state in states:
        if isinstance(state, str | float | tuple):
            raise JfailError(
                f"{state!r} is given as a state, but states are integers from 0. An arc is (source, label, target, "
                "weight), and a failure arc (source, fallback, weight)."
            )


def listed_values(semiring: Semiring, values: Iterable[Value], name: str) -> Value:
    """Turns a list of values into one value with a leading axis."""
    _, structure = flatten(semiring.zero)
    try:
        columns = zip(*(structure.flatten_up_to(value) for value in values))
        leaves = [list(column) for column in columns] or [[]] * structure.num_leaves
    except ValueError as error:
        raise JfailError(f"A weight in `{name}` is not a {semiring} value. Give one like {semiring.one}.") from error
    return as_values(semiring, structure.unflatten(leaves), name)


def _numbered(
    names: Sequence[Hashable], symbols: Sequence[Hashable] | None
) -> tuple[Sequence[Any], Sequence[Hashable] | None]:
    """Numbers the labels of `from_arcs`. Returns the numbers, and the symbols or None if the names are the numbers."""
    if symbols is None:
        symbols = [name for name in dict.fromkeys(names) if name is not None]
        if all(isinstance(name, numbers.Integral) and int(name) >= 0 for name in symbols):
            return [EPSILON if name is None else name for name in names], None
    symbols = checked_symbols(symbols)
    number = {name: index for index, name in enumerate(symbols)} | {None: EPSILON}
    if unknown := [name for name in names if name not in number]:
        raise JfailError(f"The label {unknown[0]!r} is not in `symbols`. Add it, or leave `symbols` out.")
    return [number[name] for name in names], symbols


class _Ends(NamedTuple):
    """The initial or the final weights as a user gave them: for some `states`, or for all if that is None."""

    name: str
    states: Ints | None
    values: Value

    @classmethod
    def of(cls, semiring: Semiring, given: Mapping[int, Value] | Value, name: str) -> _Ends:
        if isinstance(given, Mapping):
            return cls(name, _integers(list(given), name), listed_values(semiring, given.values(), name))
        return cls(name, None, as_values(semiring, given, name))

    def for_every_state(self, semiring: Semiring, num_states: int) -> Value:
        """Returns [num_states] values, with zero for each state that was not named."""
        if self.states is None:
            return self.values
        index = np.full(num_states, len(self.states), np.int32)
        index[_indices(self.states, self.name, 0, num_states)] = arrays.arange(len(self.states))
        return rows(concatenate([self.values, filled(semiring.zero, 1, self.values)]), index)


def _count_states(named: list[Ints], ends: Sequence[_Ends]) -> int:
    """Takes the length of initial or final weights that cover all states, or else the highest state named, plus 1."""
    named = [*named, *(end.states for end in ends if end.states is not None)]
    highest = max(int(states.max(initial=-1)) for states in named)
    for end in ends:
        if end.states is None:
            if (count := num_rows(end.values)) <= highest:
                raise JfailError(
                    f"`{end.name}` holds weights for {count} states, so state {highest} is out of range. Give one "
                    "weight for every state, or a mapping from state to weight, such as {0: semiring.one}."
                )
            return count
    return highest + 1


def _integers(given: object, name: str) -> Ints:
    if is_traced(given):
        raise JfailError(f"`{name}` is traced. Build the automaton outside jit, and pass only its weights in.")
    array = np.asarray(as_array(given, name))
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise JfailError(
            f"`{name}` has the shape {array.shape} and dtype {array.dtype}. Give a flat sequence of 64-bit integers."
        )
    return array if array.size else array.astype(np.int32)


def _indices(array: Ints, name: str, low: int, high: int) -> Ints:
    """Checks that every entry is from `low` up to `high`, and returns a read-only copy in 32 bits."""
    if len(array) and (array.min() < low or array.max() >= high):
        at = np.flatnonzero((array < low) | (array >= high))[0]
        raise JfailError(f"{name}[{at}] is {array[at]}, which is out of range. Give one from {low} to {high - 1}.")
    return arrays.frozen(array.astype(np.int32))


def checked_symbols(symbols: Sequence[Hashable]) -> Sequence[Hashable]:
    if isinstance(symbols, range):
        return symbols
    if (names := by_number(symbols)) is None:
        warn("`symbols` is a dict whose numbers are not 0, 1, 2 and so on, so its keys are numbered anew. Give a list.")
        names = tuple(symbols)
    if len(set(names) - {None}) != len(names):
        raise JfailError("`symbols` repeats a name or holds None, which is epsilon. Give each label its own name.")
    return names


def _require_one_length(**arrays: Ints) -> None:
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise JfailError(f"The arrays differ in length: {lengths}. Give one entry for each arc.")
