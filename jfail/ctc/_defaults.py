"""The settings that decoding takes from the model, unless the user gives others.

A model only ever lowers a text's score, so by itself it favours short texts, and one that lacks many words favours the
wrong ones. These rules were chosen on print and on speech, under models from 50 sentences up.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import entr, softmax

from jfail.automaton import Automaton, fallback_table
from jfail.ngrams import Match, Scores, UnknownWord

TOKEN_SCALE = 0.2


def token_entropy(model: Automaton) -> float:
    """Returns the entropy of the model's unigrams. Times the scale, that is the bonus for a token."""
    is_root = fallback_table(model)[0] < 0
    root = np.bincount(model.sources, is_root[model.sources], minlength=1).argmax()
    scores = Scores.of(model).arcs[model.sources == root].astype(np.float64)
    return float(entr(softmax(scores)).sum()) if np.isfinite(scores.max(initial=-np.inf)) else 0.0


class WordDefaults(NamedTuple):
    """The settings under a model of words."""

    lm_scale: float
    word_bonus: float
    unknown_penalty: float


def word_defaults(model: Automaton, match: Match, *, has_lexicon: bool) -> WordDefaults:
    """The scale grows with the vocabulary, and the penalty with the alphabet, which in Chinese is large."""
    spellings = match.spellings
    scale = min(max(0.1 * math.log10(len(np.unique(spellings.words))), 0.25), 0.5)
    entropy = float(entr(np.bincount(spellings.letters) / len(spellings.letters)).sum())
    allows_unknown = not has_lexicon and UnknownWord.of(model, spellings.words) is not None
    return WordDefaults(round(scale, 2), 1.0, round(max(entropy - 1, 2.0), 1) if allows_unknown else math.inf)
