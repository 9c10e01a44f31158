"""N-gram models as automata with failure arcs.

_trie.py         from n-grams to an automaton, which _scored.py weighs; _histories.py is the way back
_estimating/     the public `estimate`, from text
_words.py, _marks.py    the words that mean something to a model, such as `<unk>` and `<s>`
_old_scores.py   a warning for lattices that already hold a model's scores
_backoff.py      the public `Backoff`, which normalises a model
_phrases.py      the public `phrases`
_spell_out.py    the public `spell_out`; _spelt.py is its result, and _spellings.py what it spells by
_unknown.py      how a spelt word outside the vocabulary is scored
"""

from typing import TYPE_CHECKING

from jfail._base.exports import imported_on_use

if TYPE_CHECKING:
    from jfail.ngrams._backoff import Backoff
    from jfail.ngrams._estimating.estimate import estimate
    from jfail.ngrams._histories import histories
    from jfail.ngrams._phrases import phrases
    from jfail.ngrams._spell_out import spell_out
    from jfail.ngrams._spelt import Spelt

__all__ = ["Backoff", "Spelt", "estimate", "histories", "phrases", "spell_out"]

# Reading a model needs only the light modules here, and `Backoff` would bring in the scheduler and SciPy.
__getattr__ = imported_on_use(
    __name__,
    {
        "Backoff": "_backoff",
        "Spelt": "_spelt",
        "estimate": "_estimating.estimate",
        "histories": "_histories",
        "phrases": "_phrases",
        "spell_out": "_spell_out",
    },
)
