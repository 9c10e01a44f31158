"""The few padded sizes, or *buckets*, that schedules come in. Automata in one bucket share their compilations."""

from __future__ import annotations

from collections.abc import Sequence

from jfail._base.padding import round_up_finely
from jfail.weights import Sizes

# Padding is skipped when a schedule runs, so a bucket costs only the clearing of its memory. That is little beside a
# compilation until the sizes are large; from there on there are four buckets to each doubling.
COARSE_BUCKETS = (128, 2048, 32768, 131072)


def bucket(size: int) -> int:
    """Returns the least padded size that holds `size`."""
    for padded_size in COARSE_BUCKETS:
        if size <= padded_size:
            return padded_size
    return round_up_finely(size)


def padded_sizes_for(sizes: Sequence[Sizes], work: int) -> tuple[Sizes, int]:
    """Returns padded sizes for the inputs, and for `work` nodes or steps. Small ones all get the same size."""
    arcs, failures, states = map(max, zip(*sizes))
    shared = bucket(max(arcs, failures, states, -(-work // 2)))
    if shared <= COARSE_BUCKETS[-1]:
        return Sizes(shared, shared, shared), 2 * shared
    return Sizes(*(bucket(max(size, COARSE_BUCKETS[-2])) for size in (arcs, failures, states))), bucket(work)
