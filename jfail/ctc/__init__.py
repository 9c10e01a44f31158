"""Connectionist temporal classification under a backoff model."""

# _topology.py        CTC's rule and a model as one automaton; _tokens.py matches the columns with the model's words
# _distribution.py    the public `BackoffCTC`, which checks its arguments
# _frames.py          its batch on the engine in `jfail.chain`, which sums over all alignments
# _transcripts.py     the sum over the alignments of one given text; _forced.py finds the best of them
# _text_sums.py       that sum over every way to spell some words
# _alignments.py      from an alignment to its tokens
# _beam/              the public `BeamDecoder`, for large models of words; it alone is not exact
# _writing.py         how tokens write words
# _arguments.py       the checks that both classes make
# _error_rates.py     word and character errors
# _emissions.py, _token_lists.py, _word_files.py    files that go with a network

from jfail.ctc._alignments import collapse, spans
from jfail.ctc._beam.decoder import BeamDecoder
from jfail.ctc._beam.results import Decoded
from jfail.ctc._distribution import BackoffCTC
from jfail.ctc._topology import Topology

__all__ = ["BackoffCTC", "BeamDecoder", "Decoded", "Topology", "collapse", "spans"]
