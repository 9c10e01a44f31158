"""The table of steps, and the few more that keep any running sum of floats short. `MOST_READS` says why."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jfail._base.arrays import Ints
from jfail._base.loops import inner
from jfail.scheduling._schedules import MOST_READS, ONE, Step, StepKind

_MOST_TERMS = 64  # That steps add to one slot.

_COLUMNS: dict[str, Any] = {name: column for column, name in enumerate(Step._fields)}
_COLUMNS |= {
    name: getattr(Step(**_COLUMNS), name)
    for name in ("original", "num_copied", "first_parent", "num_parents", "wanted_levels")
}
STEP = np.dtype(
    {"names": [*_COLUMNS], "formats": [np.int32] * len(_COLUMNS), "offsets": [4 * x for x in _COLUMNS.values()]}
)
"""A row of the table, with the names of a `Step`."""

NUM_STEPS, NEXT_SLOT = range(2)


class Table(NamedTuple):
    """Steps that are being written. Those beyond its room are counted, and all go to its last row.

    Attributes:
        steps: [room] zeros of the dtype `STEP`. A field that is not set stays 0, which is the slot ZERO.
        counts: how many steps there are, and the next free slot for a sum.
    """

    steps: Ints
    counts: Ints


@inner
def new_step(table: Table, kind: int) -> Any:
    step = table.steps[min(table.counts[NUM_STEPS], len(table.steps) - 1)]
    table.counts[NUM_STEPS] += 1
    step["kind"] = kind
    return step


@inner
def new_sums(table: Table, count: int) -> int:
    """Returns the first of so many new slots, which hold zero."""
    table.counts[NEXT_SLOT] += count
    return table.counts[NEXT_SLOT] - count


@inner
def add_product(table: Table, weight: int, target: int, out: int) -> None:
    step = new_step(table, StepKind.ADD_ARC)
    step["weight"], step["target"], step["out"] = weight, target, out


@inner
def open_sum(table: Table, num_terms: int, total: int) -> int:
    """Begins to add terms to the slot `total`. Returns the first of the slots that take them, for `part_for`."""
    return total if num_terms <= _MOST_TERMS else new_sums(table, (num_terms - 1) // _MOST_TERMS + 1)


@inner
def part_for(parts: int, term: int) -> int:
    """Finds the slot that the n-th term of a sum is added to."""
    return parts + term // _MOST_TERMS


@inner
def close_sum(table: Table, parts: int, num_terms: int, total: int) -> None:
    """Adds up the parts of a sum, as a shallow tree."""
    while parts != total:
        num_terms = (num_terms - 1) // _MOST_TERMS + 1
        fewer = open_sum(table, num_terms, total)
        for term in range(num_terms):
            add_product(table, ONE, parts + term, part_for(fewer, term))
        parts = fewer


@inner
def slot_to_read(table: Table, readers: Ints, value: int) -> int:
    """Finds the slot to read a value from, which is a new copy after every `MOST_READS` readers.

    `readers` has a row for each value: its own slot, the one that is being read, and how many have read that.
    """
    if readers[value, 2] == MOST_READS:
        readers[value, 1], readers[value, 2] = new_sums(table, 1), 0
        add_product(table, ONE, readers[value, 0], readers[value, 1])
    readers[value, 2] += 1
    return readers[value, 1]
