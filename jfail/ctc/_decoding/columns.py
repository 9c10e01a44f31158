"""What `decode` makes of a network's columns: which is the blank, which are text, and how they print."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Floats, Ints
from jfail._base.errors import JfailError, warn
from jfail._files.io.source import is_integer
from jfail.ngrams import BLANKS, SPACES, Writing, is_blank, is_special, listed

_BLANKS = (*BLANKS, "<pad>", "[pad]", "<eps>", "")
_FAIRSEQ = "<s>", "<pad>", "</s>", "<unk>"  # Its dictionaries leave these out. The first is its blank.


class Columns(NamedTuple):
    """Each column's token, and the blank's column."""

    tokens: tuple[str, ...]
    blank: int

    @classmethod
    def of(cls, given: list[str], emissions: Floats, blank: int | str | None) -> Columns:
        """Fits a token list to the columns. The list may leave the blank out, or go on past the last column."""
        count = emissions.shape[1]
        tokens = _without_extra_tokens(given, count)
        if len(tokens) == count - len(_FAIRSEQ) and not any(is_special(x) or is_blank(x) for x in tokens):
            tokens, blank = [*_FAIRSEQ, *tokens], 0 if blank is None else blank
        names, unlisted = [token.lower() for token in tokens], len(tokens) == count - 1
        unlisted &= not any(map(is_blank, tokens))  # With a blank of its own, the list is short of something else.
        if len(tokens) != count and not unlisted:
            extra = f", which leaves {listed(given[count:])} over" if len(given) > count else ""
            raise JfailError(
                f"the emissions have {count:,} columns, and there are {len(given):,} tokens{extra}. Give "
                "[frames, columns] arrays, and the list that the network was trained with."
            )
        if unlisted:
            column = _unlisted_blank(tokens, _wins(emissions), blank)
        elif blank is not None and is_integer(str(blank)) and -count <= int(blank) < count:
            column = int(blank) % count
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
        return _writing(self)

    @property
    def are_joined(self) -> bool:
        """Whether the tokens are characters or pieces. Others, such as phones, are printed with spaces between."""
        return self.writing.marks_words or self.writing.is_by_characters

    def text(self, labels: Sequence[int]) -> str:
        return self.writing.text(labels) if self.are_joined else " ".join(self.tokens[label] for label in labels)

    def shows_blank(self, emissions: Floats, *, was_given: bool) -> bool:
        """Says whether a sequence bears the blank out, and refuses it if the network plainly has another."""
        wins, is_text = _wins(emissions), np.array([text is not None for text in self.writing.texts])
        # The separator can fill a silence, and in a few frames any letter can be the likeliest of most.
        is_rival = [bool(text) and (len(emissions) >= 20 or not str(text).isalnum()) for text in self.writing.texts]
        own, rival = wins[~is_text].sum(), int((wins * is_rival).argmax())
        is_trusted = was_given and (is_blank(self.tokens[self.blank]) or is_special(self.tokens[self.blank]))
        if is_rival[rival] and wins[rival] > max(len(emissions) / 3, 3 * own, 2) and not is_trusted:
            otherwise = "name that one <blank> among the tokens" if was_given else f"give --blank {self.blank}"
            raise JfailError(
                f"column {rival} is the likeliest in {wins[rival]:,} of {len(emissions):,} frames, and the blank, "
                f"column {self.blank}, in {own:,}. If the network's blank is column {rival}, give `blank`: "
                f"--blank {rival}. If it is {self.blank}, {otherwise}."
            )
        return bool(own >= max(wins.max(), 5))


@functools.lru_cache(maxsize=4)
def _writing(columns: Columns) -> Writing:
    return Writing.of(columns.tokens, columns.blank)


def _wins(emissions: Floats) -> Ints:
    """Counts the frames in which each column is the likeliest."""
    return np.bincount(emissions.argmax(axis=-1), minlength=emissions.shape[1])


def _unlisted_blank(tokens: list[str], wins: Ints, blank: int | str | None) -> int:
    """A blank that is not listed comes first or last. It gets more frames than any token, except perhaps the space."""
    count, best = len(wins), int(wins.argmax())
    # A token that is not the space would have to be the likeliest of all, if the other end were the blank.
    is_plain = best in (0, count - 1) and wins[best] >= 3 and tokens[-bool(best)] not in SPACES
    if blank is None and is_plain:
        return best
    if blank is None and best in (0, count - 1) and wins[best] >= max(3, 3 * wins[count - 1 - best]):
        return best
    if blank is None or not is_integer(str(blank)) or not -count <= int(blank) < count:
        raise JfailError("the tokens are one too few. If that is the blank, give `blank`: --blank 0 or --blank -1.")
    column = int(blank) % count
    if is_plain and column != best and 3 * wins[best] > wins.sum() >= 20:
        raise JfailError(
            f"the {'last' if best else 'first'} column is the likeliest in {wins[best]:,} of {wins.sum():,} frames, "
            f"and column {column} in {wins[column]:,}. Give --blank {-bool(best)}, or list <blank> among the tokens."
        )
    return column


def _without_extra_tokens(given: list[str], count: int) -> list[str]:
    """Drops what follows the last column, if it is a stray space, Kaldi's #0 and so on, or what a tokenizer adds."""
    extra = [token for token in given[count:] if not re.fullmatch("#[0-9]+|[ \t]", token)]
    if not all(re.fullmatch(r"<.+>|\[.+\]", token) and not is_blank(token) for token in extra):
        return given
    if extra := [token for token in extra if not is_special(token)]:
        warn(f"The tokens have {listed(extra)} after the last of the {count:,} columns. They are left out.")
    return given[:count]
