"""Connectionist temporal classification under a backoff model, exactly.

_topology.py        CTC's rule and a model as one automaton; _tokens.py matches the columns with the model's words
_distribution.py    the public `BackoffCTC`, which checks its arguments
_frames.py          its batch on the engine in `jfail.chain`, which sums over all alignments
_transcripts.py     the alignments of one given text
_alignments.py      from an alignment to its tokens
_emissions.py, _token_lists.py    files that networks write
"""

from jfail.ctc._alignments import collapse, spans
from jfail.ctc._distribution import BackoffCTC
from jfail.ctc._topology import Topology

__all__ = ["BackoffCTC", "Topology", "collapse", "spans"]
