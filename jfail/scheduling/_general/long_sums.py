"""Adds steps that turn long running sums into shallow trees. `scheduling/_parts.py` says why."""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import Ints, arange
from jfail.scheduling._general.plan import Plan
from jfail.scheduling._parts import MOST_READS, Parts
from jfail.scheduling._schedules import ONE, ZERO, Step, StepKind

_MOST_TERMS = 64  # That steps add to one slot.


def most_added_steps(plan: Plan) -> int:
    """Bounds how many steps `with_short_sums` adds. Each also needs a slot of its own."""
    degrees = np.bincount(plan.groups.fsa.sources)
    # An arc gives at most two terms: one to its label's sum, and one to its state's. Cutting more than n things into
    # parts of n gives under two parts for each n.
    num_partial_sums = 2 * int(degrees[degrees > _MOST_TERMS].sum()) // (_MOST_TERMS // 2 - 1)
    return num_partial_sums + 2 * plan.length // MOST_READS


def with_short_sums(steps: Ints, first_free_slot: int) -> Ints:
    """Takes [steps, fields of Step], and returns steps that compute the same. It changes those that it is given."""
    num_given = len(steps)
    steps = _with_copied_targets(steps, first_free_slot)
    while len(longer := _with_partial_sums(steps, first_free_slot + len(steps) - num_given)) > len(steps):
        steps = longer
    return steps


def _with_copied_targets(steps: Ints, first_free_slot: int) -> Ints:
    columns = Step(*steps.T)
    parts = Parts.of(np.where(columns.kind == StepKind.LEAVE, ZERO, columns.target), MOST_READS)
    copies = first_free_slot + arange(len(parts.slots))
    columns.target[parts.uses] = copies[parts.part_of_use]
    return _with_additions(steps, parts.first_uses, terms=parts.slots, sums=copies)


def _with_partial_sums(steps: Ints, first_free_slot: int) -> Ints:
    """Gives each part of a long sum a slot of its own, and adds that to the total once it is complete."""
    columns = Step(*steps.T)
    adds = (columns.kind == StepKind.ADD_ARC) | (columns.kind == StepKind.READ_ONLY_VISIT)
    parts = Parts.of(np.where(adds, columns.out, ZERO), _MOST_TERMS)
    partial_sums = first_free_slot + arange(len(parts.slots))
    columns.out[parts.uses] = partial_sums[parts.part_of_use]
    return _with_additions(steps, parts.last_uses + 1, terms=partial_sums, sums=parts.slots)


def _with_additions(steps: Ints, before: Ints, *, terms: Ints, sums: Ints) -> Ints:
    """Inserts steps before these rows, each of which adds the slot of a term to that of a sum."""
    if not len(before):
        return steps
    rows = np.zeros((len(before), steps.shape[1]), steps.dtype)
    new = Step(*rows.T)
    new.kind[:], new.weight[:], new.target[:], new.out[:] = StepKind.ADD_ARC, ONE, terms, sums
    return np.insert(steps, before, rows, axis=0)
