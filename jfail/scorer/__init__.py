"""Scores sentences under a deterministic automaton, by following its arcs and failure arcs on the device.

_scorer.py      the public `Scorer`
_tables.py      the arcs, hashed for searching
_walk.py        which arcs a sentence takes
_weighing.py    what those weigh
_stream.py      any number of sentences through one compiled function
"""

from jfail.scorer._scorer import Scorer, word_ids
from jfail.scorer._stream import score_sentences, warn_of_lacking
from jfail.scorer._tables import Tables
from jfail.scorer._walk import LACKING, step, walk
from jfail.scorer._weighing import (
    ending_weights,
    failure_products,
    has_one_start,
    opening_weight,
    require_one_start,
    sentence_weights,
    step_weights,
)
