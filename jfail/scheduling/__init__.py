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

from jfail.scheduling._api import batch, pad, plan_batch, schedule
from jfail.scheduling._buckets import bucket
from jfail.scheduling._counts import common_cost, count_inherited
from jfail.scheduling._general.addresses import Addresses, Operands, Results, initial_memory
from jfail.scheduling._graphs import cycle_error, depths_or_cycle, reached_from
from jfail.scheduling._schedules import (
    NUM_CONSTANTS,
    ONE,
    ZERO,
    Circuit,
    Layout,
    Program,
    Schedule,
    Step,
    Traversal,
    fitted,
    padded_weights,
    schedule_program,
    subtracts,
)
from jfail.scheduling._stats import Stats, stats
from jfail.scheduling._trees import GroupedArcs, failure_forest, group_arcs
