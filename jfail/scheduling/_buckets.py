"""The few padded sizes, or *buckets*, that schedules come in. Automata in one bucket share their compilations."""

from __future__ import annotations

from jfail._base.padding import round_up_finely
from jfail.weights import Sizes

# Padding is skipped when a schedule runs, so a bucket costs only the clearing of its memory. That is little beside a
# compilation until the sizes are large; from there on there are four buckets to each doubling.
COARSE_BUCKETS = (128, 512, 2048, 8192, 32768, 131072)

SHAPES_OF_SMALL_CIRCUITS = (
    (Sizes(128, 128, 128), 128, 8),
    (Sizes(512, 512, 512), 512, 8),
    (Sizes(2048, 2048, 2048), 1024, 8),
    (Sizes(8192, 4096, 4096), 1024, 16),
    (Sizes(32768, 16384, 16384), 2048, 16),
    (Sizes(131072, 65536, 65536), 8192, 16),
)
"""The padded inputs, with the number and the width of the blocks. Small circuits have few nodes of each depth."""


def bucket(size: int) -> int:
    """Returns the least padded size that holds `size`."""
    for padded_size in COARSE_BUCKETS:
        if size <= padded_size:
            return padded_size
    return round_up_finely(size)


def large_sizes(sizes: Sizes) -> Sizes:
    """Pads the inputs of a program that is too large for them all to have one coarse bucket."""
    return Sizes(*(bucket(max(size, COARSE_BUCKETS[-2])) for size in sizes))
