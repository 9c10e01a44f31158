"""What `decode` makes of a network's columns: which is the blank, which are text, and how they print."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Floats
from jfail._base.errors import JfailError, warn
from jfail._files.io.source import is_integer
from jfail.ngrams import BLANKS, Writing, is_blank, listed

_BLANKS = (*BLANKS, "<pad>", "[pad]", "<eps>", "")


class Columns(NamedTuple):
    """Each column's token, and the blank's column."""

    tokens: tuple[str, ...]
    blank: int

    @classmethod
    def of(cls, given: list[str], count: int, blank: int | str | None) -> Columns:
        """Fits a token list to `count` columns. The list may leave the blank out, or go on past the last column."""
        tokens = _without_extra_tokens(given, count)
        names, unlisted = [token.lower() for token in tokens], len(tokens) == count - 1
        unlisted &= not any(map(is_blank, tokens))  # With a blank of its own, the list is short of something else.
        if len(tokens) != count and not unlisted:
            extra = f", which leaves {listed(given[count:])} over" if len(given) > count else ""
            raise JfailError(
                f"the emissions have {count:,} columns, and there are {len(given):,} tokens{extra}. Give "
                "[frames, columns] arrays, and the list that the network was trained with."
            )
        if blank is not None and is_integer(str(blank)) and -count <= int(blank) < count:
            column = int(blank) % count
        elif unlisted:
            raise JfailError("the tokens are one too few. If that is the blank, give `blank`: --blank 0 or --blank -1.")
        elif blank in tokens:
            column = tokens.index(str(blank))
        elif blank is None and (found := [names.index(name) for name in _BLANKS if name in names]):
            column = found[0]
        else:
            cause = "no token is named as a blank" if blank is None else f"there is no column {blank!r}"
            raise JfailError(f"{cause}. Give `blank` (--blank) with its token, or its column from 0 to {count - 1}.")
        return cls((*tokens[:column], "", *tokens[column:]) if unlisted else tuple(tokens), column)

    @property
    def writing(self) -> Writing:
        return Writing.of(self.tokens, self.blank)

    @property
    def are_joined(self) -> bool:
        """Whether the tokens are characters or pieces. Others, such as phones, are printed with spaces between."""
        return any(self.writing.starts_word) or self.writing.is_by_characters

    def text(self, labels: Sequence[int]) -> str:
        return self.writing.text(labels) if self.are_joined else " ".join(self.tokens[label] for label in labels)

    def check_blank(self, name: str, emissions: Floats, *, was_given: bool) -> None:
        """Refuses a blank that was chosen by its name, if the network seems to have another."""
        wins = np.bincount(emissions.argmax(axis=-1), minlength=len(self.tokens))
        if len(emissions) >= 20 and 3 * wins.max() > len(emissions) and wins.max() > 3 * wins[self.blank]:
            message = (
                f"column {wins.argmax()} is the likeliest in {wins.max():,} of {len(emissions):,} frames, and "
                f"the blank, column {self.blank}, in {wins[self.blank]:,}. If the network's blank is column "
                f"{wins.argmax()}, give --blank {wins.argmax()}."
            )
            if not was_given:
                raise JfailError(f"{message} If not, give --blank {self.blank}.")
            warn(f"{name}: {message}")


def _without_extra_tokens(given: list[str], count: int) -> list[str]:
    """Drops what follows the last column, if it is only Kaldi's #0, #1 and so on, or tokens that a tokenizer adds."""
    extra = [token for token in given[count:] if not re.fullmatch("#[0-9]+", token)]
    if not all(re.fullmatch(r"<.+>|\[.+\]", token) and not is_blank(token) for token in extra):
        return given
    if extra:
        warn(f"The tokens have {listed(extra)} after the last of the {count:,} columns. They are left out.")
    return given[:count]
