"""How a word is scored that is spelt and is not in the model's vocabulary.

The model backs off to its unigrams and reads `<unk>` there, or its rarest word if it has no `<unk>`. Each letter costs
a penalty besides. Longer n-grams that end in `<unk>` are not used, because a spelling is known to be no word only after
it has failed in the unigrams' trie.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, arange, chain_ends, where
from jfail._base.errors import JfailError
from jfail._base.values import is_traced
from jfail.automaton import Automaton, fallback_table, starts_of
from jfail.ngrams._histories import Scores
from jfail.ngrams._marks import Marks
from jfail.ngrams._words import UNLISTED, Words


class UnknownWord(NamedTuple):
    """The step that the model takes for such a word.

    Attributes:
        root: the state of the unigrams.
        arc: the arc from there whose weight the word has.
        target: the state after the word.
    """

    root: int
    arc: int
    target: int

    @classmethod
    def of(cls, model: Automaton, spelt_labels: Ints) -> UnknownWord | None:
        """Returns None unless the model has unigrams: a state that lists every word, to which all fall back."""
        fallback, words = fallback_table(model)[0], Words(model.symbols)
        roots = chain_ends(np.where(fallback < 0, arange(model.num_states), fallback))
        if len(starts := starts_of(model)) != 1:
            return None
        begin = Marks.of(model, words).begin
        root, is_spelt = (
            int(roots[starts[0] if begin < 0 else model.targets[begin]]),
            np.isin(model.labels, spelt_labels),
        )
        unigrams, in_use = where(model.sources == root), np.append(model.sources[is_spelt], model.targets[is_spelt])
        if not np.isin(model.labels[is_spelt], model.labels[unigrams]).all() or (roots[in_use] != root).any():
            return None

        if (name := words.unknown_word(True)) not in (None, UNLISTED):
            for arc in unigrams[model.labels[unigrams] == words.number(name)]:
                return cls(root, int(arc), int(model.targets[arc]))
        scores = Scores.of(model).arcs[unigrams]
        is_ordinary = scores > -50 * math.log(10)  # Toolkits write log10 -99 for a word that cannot occur.
        return cls(root, int(unigrams[np.where(is_ordinary, scores, np.inf).argmin()]), root)


def require_unknown_word(unknown: UnknownWord | None, remedy: str) -> UnknownWord:
    if unknown is None:
        raise JfailError(
            "A word outside the vocabulary is scored at the unigrams, and this model has no state that lists every "
            f"word and that all others fall back to. {remedy}."
        )
    return unknown


def checked_penalty(penalty: object) -> float:
    value = None if is_traced(penalty) else np.asarray(penalty)
    if value is None or value.ndim or value.dtype.kind not in "iuf" or not (0 <= value < 1e30 or value == math.inf):
        raise JfailError(
            f"`unknown_penalty` is {penalty!r}. Give what each letter costs as a number from 0 to 1e30, such as 2, "
            "or math.inf to allow only the model's words."
        )
    return float(value)
