"""Plans the backward algorithm on the host: from an automaton's topology to the schedule that a scan runs.

_api.py          `schedule`, `batch` and `pad`
_schedules.py    what a schedule holds
_trees.py        the failure trees, and the arcs grouped by state and label
_general/        the paper's general algorithm
circuits/       the other algorithms, each of which writes down a circuit
_counts.py       the cost model that chooses among those
_stats.py        `stats`
_graphs.py       depths and cycles of a graph
_buckets.py      the few padded sizes that schedules come in
"""

from jfail.scheduling._api import batch, pad, schedule
from jfail.scheduling._schedules import Schedule
from jfail.scheduling._stats import Stats, stats

__all__ = ["Schedule", "Stats", "batch", "pad", "schedule", "stats"]
