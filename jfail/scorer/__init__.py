"""Scores sentences under a deterministic automaton, by following its arcs and failure arcs on the device.

_scorer.py      the public `Scorer`
_tables.py      the arcs, hashed for searching
_walk.py        which arcs a sentence takes
_weighing.py    what those weigh
_stream.py      any number of sentences through one compiled function, for the commands
"""

from jfail.scorer._scorer import Scorer

__all__ = ["Scorer"]
