"""Plans the backward algorithm on the host, in NumPy: from an automaton's topology to the schedule that a scan runs.

`_api` is the way in, and `_schedules` says what comes out. `_general/` is the paper's general algorithm, and
`_circuits/` has the others.
"""

from jfail.scheduling._api import batch, pad, schedule
from jfail.scheduling._costs import Stats, stats
from jfail.scheduling._schedules import Schedule

__all__ = ["Schedule", "Stats", "batch", "pad", "schedule", "stats"]
