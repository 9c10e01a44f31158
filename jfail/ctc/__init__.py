"""Connectionist temporal classification under a backoff model."""

# _topology.py        CTC's rule and a model as one automaton; _tokens.py matches the columns with the model's words
# _distribution.py    the public `BackoffCTC`, which checks its arguments
# _frames.py          its batch on the engine in `jfail.chain`, which sums over all alignments
# _transcripts.py     the sum over the alignments of one given text; _forced.py finds the best of them
# _plain_sums.py      that sum with no model, and its gradient, for `jfail.torch`
# _text_sums.py       that sum over every way to spell some words
# _alignments.py      from an alignment to its tokens
# _beam/              the public `BeamDecoder`, for large models of words; it alone is not exact
# _decoding/          the public `decode`, which chooses between those two
# _defaults.py        the scale and the bonus that a model gets
# _arguments.py       the checks that both classes make
# _error_rates.py     word and character errors
# _emissions.py, _token_lists.py, _word_files.py, _references.py    files that go with a network

import lazy_loader

# __init__.pyi lists what other packages may use, which is imported on use.
__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [
    "BackoffCTC",
    "BeamDecoder",
    "Decoded",
    "ErrorRates",
    "Topology",
    "Transcription",
    "collapse",
    "decode",
    "error_rates",
    "read_tokens",
    "spans",
    "tune",
]
