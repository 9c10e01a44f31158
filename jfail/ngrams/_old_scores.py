"""Notices a lattice that would be scored by two language models at once."""

from __future__ import annotations

from jfail._base.errors import warn
from jfail.automaton import Automaton
from jfail.ngrams._marks import unlabelled_of


def with_old_scores(lattice: Automaton) -> Automaton:
    """Notes that the weights hold a file's language scores, which no caller has asked for."""
    lattice._cache["old_scores"] = True
    return lattice


def warn_of_old_scores(lattice: Automaton, model: Automaton) -> None:
    """Warns if a lattice's own language scores meet an ARPA model. Any other model may be meant to add to them."""
    if "old_scores" in lattice._cache and unlabelled_of(model) is not None:
        warn(
            "The lattice was read with its own language scores, and the model's are added to them. Read it with "
            "`lm_scale=0` to replace them, or with any other `lm_scale` to keep them. `lattices.Rescorer` can "
            "subtract a Kaldi lattice's old model."
        )
