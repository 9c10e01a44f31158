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
from jfail._base.errors import CycleError, JfailError
from jfail._base.limits import MAX_INDEX, check_limit
from jfail._base.names import by_number
from jfail._base.values import Value, each_leaf, filled, is_traced, num_rows, on_device, rows_or
from jfail.semirings import Log, Semiring
from jfail.weights import (
    FIELDS,
    Sizes,
    Weights,
    as_array,
    as_values,
    checked,
    default_float,
    fields,
    require_semiring,
    zeros_of,
)

EPSILON = -1


class _Wildcard(enum.Enum):
    ANY = "<any>"

    def __repr__(self) -> str:
        return "ANY"

    def __str__(self) -> str:
        return self.value


ANY = _Wildcard.ANY
"""The label of a blank. `intersect` matches it with any word but `<unk>`; elsewhere it is an ordinary label."""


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

    def __post_init__(self) -> None:
        """Checks an automaton that is made directly or by `dataclasses.replace`, since the host's loops trust it."""
        weights = checked(self._stored_weights, None)
        rebuilt = Automaton.from_arrays(
            self.sources,
            self.labels,
            self.targets,
            weights.arcs,
            failures=(self.failure_sources, self.fallbacks, weights.failures),
            initial=weights.initial,
            final=weights.final,
            semiring=weights.semiring,
            symbols=self.symbols,
            num_states=self.num_states,
        )
        vars(self).update(vars(rebuilt))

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
        labels, symbols = numbered_labels(names, symbols)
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
        named = states | {end.name: end.states for end in ends if end.states is not None}
        lowest, highest = _extremes(np.concatenate([*named.values()], dtype=np.int64, casting="unsafe"))
        num_states = _count_states(highest, ends) if num_states is None else num_states
        if not isinstance(num_states, (int, np.integer)) or num_states < 0:
            raise JfailError(f"`num_states` is {num_states!r}. Give a whole number, or leave it out.")
        require_few(num_states, len(labels))
        if lowest < 0 or highest >= num_states:
            for name, array in named.items():
                _require_in_range(array, name, 0, num_states)
        sources, targets, failure_sources, fallbacks = (arrays.frozen(x.astype(np.int32)) for x in states.values())
        labels, symbols = checked_labels(labels, symbols)
        _require_one_length(sources=sources, labels=labels, targets=targets)
        _require_one_length(failure_sources=failure_sources, fallbacks=fallbacks)
        _check_failures(failure_sources, fallbacks, num_states)

        initial, final = (end.for_every_state(semiring, num_states) for end in ends)
        arc_weights = _ones_or(semiring, weights, len(labels), "arcs")
        failure_weights = _ones_or(semiring, failures[2], len(fallbacks), "failures")
        own = checked(
            Weights(arc_weights, failure_weights, initial, final, semiring),
            Sizes(len(labels), len(fallbacks), num_states),
        )
        fsa = trusted(cls, int(num_states), sources, labels, targets, failure_sources, fallbacks, symbols, own)
        return with_starts(fsa, starts_of(fsa) if ends[0].states is None else np.sort(ends[0].states).astype(np.int32))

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
        return self._stored_weights.semiring

    def with_weights(self, weights: Weights) -> Automaton:
        """Returns the same topology with other weights, in any semiring. They may be traced."""
        weights = jax.tree.map(_own_copy, checked(weights, sizes_of(self)))
        own = (weights if name == "weights" else vars(self)[name] for name in self.__dataclass_fields__)
        vars(result := trusted(type(self), *own))["_cache"] = self._cache
        return result

    def spell(self, arcs: object) -> list[Hashable]:
        """Lists the labels along a path, given as a `Path` or its arcs. Epsilons and the padding -1 are left out."""
        path = as_array(getattr(arcs, "arcs", arcs), "arcs")
        if path.ndim != 1:
            raise JfailError(f"`arcs` has the shape {path.shape}. Give one path at a time, such as `paths.arcs[0]`.")
        _require_in_range(taken := _integers(path[path != -1], "arcs"), "arcs", 0, self.num_arcs)
        labels = self.labels[taken]
        return [self.symbols[label] for label in labels[labels != EPSILON].tolist()]

    @functools.cached_property
    def _cache(self) -> dict[str, Any]:
        """Indexes and notes that belong to the topology, shared by the copies that `with_weights` makes."""
        return {}

    @property
    def _stored_weights(self) -> Weights:
        return vars(self)["weights"]

    @functools.cached_property
    def _host_weights(self) -> Weights:
        if {*map(type, fields(weights := self._stored_weights))} == {np.ndarray}:
            return weights
        return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf), weights)

    @functools.cached_property
    def _starts(self) -> Ints:
        declared, initial = self._cache.get("starts"), self._stored_weights.initial
        if is_traced(initial):
            return arrays.arange(self.num_states) if declared is None else declared
        found = nonzero_rows(self.semiring, initial)
        return found if declared is None else np.union1d(declared, found).astype(np.int32)

    def __getstate__(self) -> dict[str, Any]:
        return self._without_indexes(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        kept = self._without_indexes(state).items()
        vars(self).update({name: arrays.frozen(x) if isinstance(x, np.ndarray) else x for name, x in kept})

    def _without_indexes(self, state: dict[str, Any]) -> dict[str, Any]:
        """Leaves out of a pickle what can be worked out again."""
        notes = {name: note for name, note in state.get("_cache", {}).items() if name != "index"}
        return {field.name: state[field.name] for field in dataclasses.fields(self)} | {"_cache": notes}

    def __repr__(self) -> str:
        return (
            f"Automaton({self.num_states:,} states, {self.num_arcs:,} arcs, {self.num_failures:,} failure arcs, "
            f"{len(self.symbols):,} symbols, {self.semiring})"
        )


class _HandedToJaxWhenRead:
    """Keeps `Automaton.weights` in NumPy until a user reads them. Handing them over takes longer than a small
    intersection does, and the automata that only go into a batch never need it.
    """

    def __set__(self, fsa: Automaton, weights: Weights) -> None:
        vars(fsa)["weights"] = weights

    def __get__(self, fsa: Automaton | None, _: type) -> Any:
        if fsa is None:
            return self
        if "_is_with_jax" not in vars(fsa):
            with jax.enable_x64():  # They keep the precision that they were built with.
                vars(fsa).update(weights=on_device(fsa._stored_weights), _is_with_jax=True)
            vars(fsa).pop("_host_weights", None)
        return fsa._stored_weights


Automaton.weights = _HandedToJaxWhenRead()  # type: ignore[assignment]


def host_weights(fsa: Automaton) -> Weights:
    """Returns the weights as NumPy arrays, as far as they are not traced. They must not be written to."""
    return fsa._host_weights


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


def trusted(cls: type[_Fsa], *fields: Any) -> _Fsa:
    """Makes an automaton, with no check, of fields that are known to be right: read-only int32 arrays, all in range."""
    vars(fsa := object.__new__(cls)).update(zip(cls.__dataclass_fields__, fields))
    return fsa


def require_automaton(fsa: Automaton) -> Automaton:
    if not isinstance(fsa, Automaton):
        remedy = _NOT_AUTOMATA.get(type(fsa).__name__, "Build one with `Automaton.from_arcs`")
        raise JfailError(f"Expected an Automaton and got a {type(fsa).__name__}. {remedy}.")
    return fsa


def convert_weights(fsa: Automaton, semiring: Semiring) -> Automaton:
    """Puts the same scores in another semiring."""
    if semiring is fsa.semiring:
        return fsa
    if not (fsa.semiring.to_log and semiring.from_log):
        raise JfailError(
            f"{fsa.semiring} weights cannot be turned into {semiring}. Use Log, Real, MaxPlus or Tropical."
        )
    weights = fsa.weights
    columns = {name: semiring.from_log(fsa.semiring.to_log(getattr(weights, name))) for name in FIELDS}
    return fsa.with_weights(weights.replace(semiring=semiring, **columns))


def sizes_of(fsa: Automaton) -> Sizes:
    return Sizes(len(fsa.sources), len(fsa.fallbacks), fsa.num_states)


def starts_of(fsa: Automaton) -> Ints:
    """Lists the initial states. Traced weights cannot tell, so then it lists those that it was built with."""
    return fsa._starts


def nonzero_rows(semiring: Semiring, values: Value) -> Ints:
    """Returns the indices of the values that are not zero."""
    zeros, structure = zeros_of(semiring)
    differences = (
        np.asarray(leaf) != zero.astype(leaf.dtype) for leaf, zero in zip(structure.flatten_up_to(values), zeros)
    )
    by_row = (x.any(axis=tuple(range(1, x.ndim))) if x.ndim > 1 else x for x in differences)
    return functools.reduce(np.logical_or, by_row).nonzero()[0].astype(np.int32)


def with_starts(fsa: _Fsa, starts: Ints) -> _Fsa:
    """Notes the initial states of an automaton that is being built. They include all whose weight is not zero."""
    fsa._cache["starts"] = vars(fsa)["_starts"] = starts
    return fsa


def fallback_table(fsa: Automaton) -> tuple[Ints, Ints]:
    """Returns each state's fallback, and the index of its failure arc. Both are -1 if it has none."""
    table = arrays.padding((2, fsa.num_states), -1)
    if len(fsa.fallbacks):
        table[0, fsa.failure_sources], table[1, fsa.failure_sources] = fsa.fallbacks, arrays.arange(fsa.num_failures)
    return table[0], table[1]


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


def require_few(num_states: int, num_arcs: int) -> None:
    check_limit("states", num_states, "The automaton has {} states", "Number the states consecutively")
    check_limit("arcs", num_arcs, "The automaton has {} arcs")


def _check_failures(sources: Ints, fallbacks: Ints, num_states: int) -> None:
    if not len(sources):
        return
    fallback = np.full(num_states, -1, np.int32)
    fallback[sources] = fallbacks
    if np.count_nonzero(fallback + 1) < len(sources):
        repeated = np.bincount(sources).argmax()
        raise JfailError(f"State {repeated} has more than one failure arc. Keep one: a state has one fallback.")
    if len(sources) in (np.count_nonzero(fallbacks < sources), np.count_nonzero(fallbacks > sources)):
        return  # They all lead one way.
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
        if not isinstance(item, (tuple, Sequence, np.ndarray)) or len(item) not in (width - 1, width):
            raise JfailError(f"{name}[{index}] is {item!r}. Give ({fields}).")
        table.append((*item, semiring.one)[:width])
    return list(zip(*table)) or [()] * width


def _require_numbered_states(*states: object) -> None:
    for state in states:
        if isinstance(state, (str, float, tuple)):
            raise JfailError(
                f"{state!r} is given as a state, but states are integers from 0. An arc is (source, label, target, "
                "weight), and a failure arc (source, fallback, weight)."
            )


def listed_values(semiring: Semiring, values: Iterable[Value], name: str) -> Value:
    """Turns a list of values into one value with a leading axis."""
    _, structure = zeros_of(semiring)
    values = list(values)
    if structure.num_nodes == 1 and {*map(type, values)} <= {float, int}:
        return as_values(semiring, np.array(values), name)
    try:
        columns = zip(*(structure.flatten_up_to(value) for value in values))
        leaves = [list(column) for column in columns] or [[]] * structure.num_leaves
    except ValueError as error:
        raise JfailError(f"A weight in `{name}` is not a {semiring} value. Give one like {semiring.one}.") from error
    return as_values(semiring, structure.unflatten(leaves), name)


def copies_of(semiring: Semiring, element: Value, count: int) -> Value:
    """Makes `count` rows of the semiring's zero or one."""
    return filled(element, count, _listed_one(semiring, default_float()))


@functools.lru_cache(maxsize=64)
def _listed_one(semiring: Semiring, _precision: np.dtype) -> Value:
    return listed_values(semiring, [semiring.one], "one")


def _ones_or(semiring: Semiring, given: Value | None, count: int, name: str) -> Value:
    return (
        copies_of(semiring, semiring.one, count)
        if given is None
        else each_leaf(_own_copy, as_values(semiring, given, name))
    )


def _own_copy(leaf: Any) -> Any:
    """Copies a NumPy array, since the caller may still write to it."""
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def numbered_labels(
    names: Sequence[Hashable], symbols: Sequence[Hashable] | None
) -> tuple[Sequence[Any], Sequence[Hashable] | None]:
    """Numbers the labels of `from_arcs`. Returns the numbers, and the symbols or None if the names are the numbers."""
    if symbols is None:
        symbols = [name for name in dict.fromkeys(names) if name is not None]
        if all(isinstance(name, numbers.Integral) and int(name) >= 0 for name in symbols):
            return [EPSILON if name is None else name for name in names], None
    else:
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
        return cls(name, None, each_leaf(_own_copy, as_values(semiring, given, name)))

    def for_every_state(self, semiring: Semiring, num_states: int) -> Value:
        """Returns [num_states] values, with zero for each state that was not named."""
        if self.states is None:
            return self.values
        index = np.full(num_states, -1, np.int32)
        index[self.states] = arrays.arange(len(self.states))
        return rows_or(self.values, index, semiring.zero)


def _count_states(highest: int, ends: Sequence[_Ends]) -> int:
    """Takes the length of initial or final weights that cover all states, or else the highest state named, plus 1."""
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
    if not isinstance(array := as_array(given, name), np.ndarray):
        raise JfailError(f"`{name}` is traced. Build the automaton outside jit, and pass only its weights in.")
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise JfailError(
            f"`{name}` has the shape {array.shape} and dtype {array.dtype}. Give a flat sequence of 64-bit integers."
        )
    return array if array.size else array.astype(np.int32)


def _extremes(array: Ints) -> tuple[int, int]:
    """Returns the lowest and the highest entry. If there is none, those are 0 and -1."""
    return (int(array[array.argmin()]), int(array[array.argmax()])) if len(array) else (0, -1)


def _require_in_range(array: Ints, name: str, low: int, high: int) -> None:
    for at in np.flatnonzero((array < low) | (array >= high))[:1]:
        raise JfailError(f"{name}[{at}] is {array[at]}, which is out of range. Give one from {low} to {high - 1}.")


def checked_labels(given: ArrayLike, symbols: Sequence[Hashable] | None) -> tuple[Ints, Sequence[Hashable]]:
    """Returns the labels as an automaton keeps them, with their names, which by default are their numbers."""
    lowest, highest = _extremes(labels := _integers(given, "labels"))
    symbols = range(min(highest + 1, MAX_INDEX)) if symbols is None else checked_symbols(symbols)
    if lowest < EPSILON or highest >= len(symbols):
        _require_in_range(labels, "labels", EPSILON, len(symbols))
    return arrays.frozen(labels.astype(np.int32)), symbols


def checked_symbols(symbols: Sequence[Hashable]) -> Sequence[Hashable]:
    if isinstance(symbols, range):
        if symbols[MAX_INDEX:]:
            raise JfailError(f"`symbols` has over {MAX_INDEX:,} names, and labels have 32 bits. Give fewer.")
        return symbols
    if (names := by_number(symbols)) is None:
        raise JfailError(
            "`symbols` is a dict whose numbers are not 0, 1, 2 and so on. Give a name for every number from 0 on."
        )
    if len(set(names) - {None}) != len(names):
        raise JfailError("`symbols` repeats a name or holds None, which is epsilon. Give each label its own name.")
    return names


def _require_one_length(**arrays: Ints) -> None:
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise JfailError(f"The arrays differ in length: {lengths}. Give one entry for each arc.")
