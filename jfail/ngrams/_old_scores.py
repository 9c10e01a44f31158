"""Refuses a lattice that would be scored by two language models at once."""

from __future__ import annotations

from jfail._base.errors import JfailError
from jfail.automaton import Automaton
from jfail.ngrams._marks import unlabelled_of


def with_old_scores(lattice: Automaton) -> Automaton:
    """Notes that the weights hold a file's language scores, which no caller has asked for."""
    lattice._cache["old_scores"] = True
    return lattice


def has_old_scores(lattice: Automaton) -> bool:
    return "old_scores" in lattice._cache


def as_language_model(model: Automaton) -> Automaton:
    """Notes that an automaton is a file's backoff model."""
    model._cache["language_model"] = True
    return model


def is_language_model(model: Automaton) -> bool:
    return "language_model" in model._cache or unlabelled_of(model) is not None


def refuse_second_language_model(lattice: Automaton, model: Automaton) -> None:
    """Refuses a language model for a lattice that has one's scores. Any other model may be meant to add to them."""
    if (has_old_scores(lattice) and is_language_model(model)) or (has_old_scores(model) and is_language_model(lattice)):
        raise JfailError(
            "The lattice was read with its own language scores, and the model's would be added to them. Read it with "
            "`lm_scale=0` to replace them, or with any other `lm_scale` to keep them. `lattices.Rescorer` can "
            "subtract a Kaldi lattice's old model."
        )
