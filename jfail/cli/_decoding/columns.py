"""What `decode` makes of a network's columns: which is the blank, how the model spells them, and how they print."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Floats
from jfail._base.errors import JfailError, warn
from jfail._files.io.source import is_integer
from jfail.automaton import Automaton
from jfail.cli._sentences import labels_of

_BLANKS = ("<blank>", "<blk>", "<ctc_blank>", "<b>", "[blank]", "<pad>", "[pad]", "<eps>", "")
_SPACES = (" ", "|", "<space>", "▁", "<sp>")


class Columns(NamedTuple):
    """Each column's token, and the blank's column."""

    tokens: tuple[str, ...]
    blank: int

    @classmethod
    def of(cls, listed: list[str], count: int, blank: str | None) -> Columns:
        """Fits a token list to `count` columns.

        The list may leave the blank out, or end in Kaldi's #0, #1 and so on.
        """
        tokens = listed[:count] if all(re.fullmatch("#[0-9]+", token) for token in listed[count:]) else listed
        names, unlisted = [token.lower() for token in tokens], len(tokens) == count - 1
        unlisted &= not set(names) & set(_BLANKS[:5])  # With a blank of its own, the list is short of something else.
        if len(tokens) != count and not unlisted:
            raise JfailError(
                f"the emissions have {count:,} columns, and --tokens lists {len(listed):,}. Give [frames, columns] "
                "arrays, and the list that the network was trained with."
            )
        if blank is not None and is_integer(blank) and -count <= int(blank) < count:
            column = int(blank) % count
        elif unlisted:
            raise JfailError("--tokens lists all columns but one. If that is the blank, give --blank 0 or --blank -1.")
        elif blank in tokens:
            column = tokens.index(blank)
        elif blank is None and (found := [names.index(name) for name in _BLANKS if name in names]):
            column = found[0]
        else:
            cause = "no token is named as a blank" if blank is None else f"there is no column {blank!r}"
            raise JfailError(f"{cause}. Give --blank with its token, or its column from 0 to {count - 1}.")
        return cls((*tokens[:column], "", *tokens[column:]) if unlisted else tuple(tokens), column)

    def words(self, model: Automaton) -> Sequence[Hashable]:
        """Spells the tokens as the model does. The two may differ in their name for the space."""
        known = set(_SPACES).intersection(model.symbols) if not isinstance(model.symbols, range) else set()
        space = next((name for name in _SPACES if name in known and name not in self.tokens), None)
        return labels_of([space if space and x in _SPACES and x not in known else x for x in self.tokens], model)

    def text(self, labels: Sequence[int]) -> str:
        """Characters and pieces are joined. Tokens that can spell no space, such as phones, are kept apart."""
        pieces, others = (
            [self.tokens[label] for label in labels],
            self.tokens[: self.blank] + self.tokens[self.blank + 1 :],
        )
        if any(token[:1] == "▁" for token in others):
            return "".join(pieces).replace("▁", " ").strip(" ")
        if any(token.startswith("##") and len(token) > 2 for token in others):
            return " ".join(pieces).replace(" ##", "")
        if space := next((name for name in _SPACES if name in others), None):
            return "".join(" " if piece == space else piece for piece in pieces).strip(" ")
        are_characters = all(len(token) == 1 or token[:1] in "<[" for token in others)
        return ("" if are_characters else " ").join(pieces)

    def warn_of_other_blank(self, name: str, emissions: Floats) -> None:
        wins = np.bincount(emissions.argmax(axis=-1), minlength=len(self.tokens))
        if len(emissions) >= 20 and 3 * wins.max() > len(emissions) and wins.max() > 3 * wins[self.blank]:
            warn(
                f"{name}: column {wins.argmax()} is the likeliest in {wins.max():,} of {len(emissions):,} frames, and "
                f"the blank, column {self.blank}, in {wins[self.blank]:,}. If the network's blank is column "
                f"{wins.argmax()}, give --blank {wins.argmax()}."
            )
