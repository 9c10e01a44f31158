"""N-gram models as automata with failure arcs.

_trie.py         from n-grams to an automaton, which _scored.py weighs; _histories.py is the way back
_listed.py       fills in what a list of n-grams lacks; _listing.py makes that list from an automaton
_editing/        the public `table`, `interpolate` and `prune`
_counts.py       the public `expected_counts`
_estimating/     the public `estimate`, from text
_words.py, _marks.py    the words that mean something to a model, such as `<unk>` and `<s>`
_old_scores.py   refuses lattices that already hold a model's scores
_perplexity.py   the public `perplexity`, of the _sentences.py of a text
_writing.py      how a network's tokens write words; _match.py spells a model's words by them
_case.py, _scripts.py   letter case, normal forms, and scripts without spaces
_backoff.py      the public `Backoff`, which normalises a model
_phrases.py      the public `phrases`
_spell_out.py    the public `spell_out`; _spelt.py is its result, and _spellings.py what it spells by
_unknown.py      how a spelt word outside the vocabulary is scored
"""

import lazy_loader

# __init__.pyi lists what other packages may use. It is imported on use, since reading a model needs little of it.
__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [
    "Perplexity",
    "expected_counts",
    "from_table",
    "interpolate",
    "mixture_weights",
    "perplexity",
    "prune",
    "table",
]
