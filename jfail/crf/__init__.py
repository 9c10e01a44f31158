"""A variable-order conditional random field for large tag sets."""

# _contexts.py        the tag n-grams that have weights or are banned; _schemes.py lists BIO's bans
# _tables.py          their automaton, in which a history falls back to its longest suffix
# _distribution.py    the public `VariableOrderCRF`, which checks its arguments
# _sentences.py       its batch on the engine in `jfail.chain`, and `log_prob`
# _scores.py          the automaton's weights, from the n-grams'
# _divergence.py      the KL divergence; _spans.py has the probability of a span
# _saving.py          files

from jfail.crf._contexts import END, START, Contexts
from jfail.crf._distribution import VariableOrderCRF
from jfail.crf._saving import contexts_arrays, load, save, stored_contexts
from jfail.crf._schemes import OUTSIDE, Role, bans_of, bio_bans, span_roles
from jfail.crf._tables import Ngram

__all__ = ["END", "START", "Contexts", "VariableOrderCRF", "bio_bans", "load", "save"]
