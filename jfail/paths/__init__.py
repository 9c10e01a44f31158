"""Single paths of an acyclic automaton: the best, the k best and random ones, found by following backward values.

_queries.py      the public functions
_follow.py       reads paths off a circuit
_recording.py    turns the general algorithm's run into a circuit to read them off
_beam.py         one step of a beam, which chains use too
_prefixes.py     the best distinct strings
"""

from jfail.paths._beam import choose, fold_in, packed_left, trace_back
from jfail.paths._follow import Path
from jfail.paths._prefixes import Reached, improve, search_strings
from jfail.paths._queries import best_path, entropy, sample, top_k
