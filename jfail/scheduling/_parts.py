"""Cuts the many uses of one slot into parts, so that no running sum of floats grows long.

After a million additions to one float32, a term is smaller than the rounding error. A slot that is read very often is
such a sum too, in the gradient, where every reader adds to it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, arange, run_starts, sort_order, where
from jfail.scheduling._schedules import NUM_CONSTANTS

MOST_READS = 4096
"""A slot with more readers gets a copy for each so many of them."""


class Parts(NamedTuple):
    """The uses of the slots that have too many, grouped by slot and otherwise in their order.

    Attributes:
        uses: their positions in the list of all uses.
        part_of_use: the part that each belongs to.
        slots: [parts] the slot that each part is of.
        first_uses: [parts] the position of its first use,
        last_uses: and of its last.
    """

    uses: Ints
    part_of_use: Ints
    slots: Ints
    first_uses: Ints
    last_uses: Ints

    @classmethod
    def of(cls, slots: Ints, most: int) -> Parts:
        """Takes the slot of each use. Constants are never cut."""
        has_too_many = np.bincount(slots) > most
        has_too_many[:NUM_CONSTANTS] = False
        uses = where(has_too_many[slots]) if has_too_many.any() else arange(0)
        uses = uses[sort_order(slots[uses])]
        starts_slot = run_starts(slots[uses])
        starts_part = (arange(len(uses)) - where(starts_slot)[np.cumsum(starts_slot) - 1]) % most == 0
        firsts, lasts = uses[starts_part], uses[np.roll(starts_part, -1)]
        return cls(uses, np.cumsum(starts_part, dtype=np.int32) - 1, slots[firsts], firsts, lasts)
