"""CTC's rule and a model together, as one automaton with failure arcs."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence

import jax
import numpy as np

from jfail._base.arrays import Flags, Ints, arange, distinct, pair_keys, ranges, sort_order, where
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._base.pytrees import static
from jfail._base.values import Array, on_device
from jfail._built import Built
from jfail.automaton import Automaton, require_automaton
from jfail.chain import Position, schedule_position
from jfail.ctc._tokens import checked_tokens, column_ids
from jfail.ngrams import Marks, Words
from jfail.scheduling import failure_forest, reached_from
from jfail.scorer import Tables

_REMEDY = "CTC needs a model with one path for each text, as an n-gram model has"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Topology(Built):
    """One frame of CTC under a model, scheduled, as a pytree of index arrays. Build it with `Topology.from_model`.

    Each state of the model loops on the blank. A token's arc enters a copy of its target, which loops on that token,
    goes to the original on the blank, and falls back to the original. The loop blocks the original's arc on the same
    token, which is CTC's rule. So the size is linear in the model's.

    Attributes:
        blank: the blank's column.
    """

    _builder = "from_model"

    _position: Position
    _tables: Tables
    _ids: Array  # Each column's label in the model.
    _arcs: Array  # The model's arc behind each of the first arcs here,
    _failures: Array  # its failure arc behind each of the first failure arcs,
    _states: Array  # and its state behind each state.
    _start: int = static()
    _has_model: bool = static()
    blank: int = static()

    @classmethod
    def from_model(
        cls, model: Automaton | None, tokens: Sequence[Hashable], blank: int, *, unknown: Hashable = True
    ) -> Topology:
        """Schedules one frame, on the host. A word of the model that no column spells is left out.

        Args:
            model: one that a `Scorer` takes, such as any n-gram model; or None for ordinary CTC.
            tokens: the model's word for each column of the emissions. The blank's entry is ignored. Another name for
                the space, another letter case and another of Unicode's forms are bridged.
            blank: the blank's column; -1 is the last.
            unknown: the word that stands for tokens that the model lacks. By default it is the model's `<unk>`, with
                a warning. None makes them impossible.
        """
        tokens, blank = checked_tokens(tokens, blank)
        has_model = model is not None
        if model is None:
            tokens, zeros = range(len(tokens)), np.zeros(len(tokens), np.int32)
            model = Automaton.from_arrays(zeros, tokens, zeros, initial=[0.0], final=[0.0])
        words = Words(require_automaton(model).symbols)
        tables = Tables.of(model, Marks.of(model, words), _REMEDY)
        ids = column_ids(words, tables.marks.labels(model), tokens, blank, unknown)
        reached = _reached(model, np.isin(model.labels, ids), tables.opened)
        kept, failures = _in_order(model, reached), where(reached[model.failure_sources])
        number = np.full(model.num_states, -1, np.int32)
        number[kept] = arange(len(kept))
        arcs, columns = _arcs_by_column(model, ids, number)
        failures = failures[sort_order(number[model.failure_sources[failures]])]
        fsa, behind = _with_rule(model, number, arcs, columns, failures, len(tokens), blank)
        position = schedule_position(fsa, num_weighted=(len(arcs), len(failures)), blank=blank)
        start = int(number[tables.opened])
        return on_device(cls(position, tables, ids, arcs, failures, kept[behind], start, has_model, blank))

    def __repr__(self) -> str:
        sizes = self._position.sizes
        return f"Topology({self._position.num_labels:,} columns, {sizes.states:,} states, {sizes.arcs:,} arcs)"


def _reached(model: Automaton, usable: Flags, start: int) -> Flags:
    """Flags the states that the usable arcs and the failure arcs lead to."""
    sources, targets = (
        np.append(ours[usable], theirs)
        for ours, theirs in ((model.sources, model.failure_sources), (model.targets, model.fallbacks))
    )
    return reached_from(sources, targets, start, model.num_states)


def _in_order(model: Automaton, reached: Flags) -> Ints:
    """Orders the reached states with those of one fallback together, so a frame reads memory nearly in order."""
    forest = failure_forest(model)
    states = forest.order[reached[forest.order]]
    return states[sort_order(forest.depth[states])]


def _arcs_by_column(model: Automaton, ids: Ints, number: Ints) -> tuple[Ints, Ints]:
    """Lists each arc of a reached state once for each column that spells its label, and those columns."""
    arcs, columns = where(number[model.sources] >= 0), where(ids >= 0)
    arcs, columns = arcs[sort_order(number[model.sources[arcs]])], columns[sort_order(ids[columns])]
    low, high = (np.searchsorted(ids[columns], model.labels[arcs], side) for side in ("left", "right"))
    if not (count := int((high - low).sum())):
        raise JfailError("The model can read none of the tokens. Give `tokens` as the model spells its words.")
    check_limit("expansion", count, "The topology needs {} arcs", "Pass `unknown=None` if many tokens are <unk>")
    owner, places = ranges(low, high - low)
    return arcs[owner], columns[places]


def _with_rule(
    model: Automaton, number: Ints, arcs: Ints, columns: Ints, failures: Ints, num_columns: int, blank: int
) -> tuple[Automaton, Ints]:
    """Builds the automaton, and lists the original behind each state. The model's arcs and failure arcs come first."""
    originals = arange(int(number.max()) + 1)
    first, copy = distinct(pair_keys(number[model.targets[arcs]], columns, num_columns))
    copies, copied = len(originals) + arange(len(first)), number[model.targets[arcs[first]]]
    behind = np.append(originals, copied)
    fsa = Automaton.from_arrays(
        np.concatenate([number[model.sources[arcs]], copies, originals, copies]),
        np.concatenate([columns, columns[first], np.full_like(behind, blank)]),
        np.concatenate([copies[copy], copies, behind]),
        failures=(
            np.append(number[model.failure_sources[failures]], copies),
            np.append(number[model.fallbacks[failures]], copied),
            None,
        ),
        initial={},
        final={},
        symbols=range(num_columns),
        num_states=len(behind),
    )
    return fsa, behind
