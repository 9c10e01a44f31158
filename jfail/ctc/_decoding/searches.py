"""What `decode` asks of a model, whether its words are the network's tokens or are spelt by them."""

from __future__ import annotations

import abc
import itertools
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import numpy as np

from jfail._base.arrays import Flags, Floats, Ints, where
from jfail._base.errors import JfailError
from jfail.automaton import Automaton
from jfail.ctc._decoding.columns import Columns
from jfail.ctc._decoding.options import Options
from jfail.ctc._decoding.sequences import Emissions
from jfail.ngrams import is_special


class Settings(NamedTuple):
    """The model's weight, and what each of its tokens or words adds."""

    lm_scale: float
    bonus: float


class Batch(NamedTuple):
    """[batch, frames, columns] emissions and their [batch, frames] mask. Only the first `num_real` rows count."""

    emissions: Floats
    mask: Flags
    num_real: int
    settings: Settings
    needs_confidence: bool


class Span(NamedTuple):
    """A token or a word, its first frame, and the frame after its last."""

    name: str
    start: int
    end: int


class Text(NamedTuple):
    """What a search found for a sequence. `log_prob` is None if it was not computed."""

    text: str
    spans: list[Span]
    log_prob: float | None = None


class Search(NamedTuple):
    """One way to decode.

    Attributes:
        decode: returns each real row's text, or None if it has none.
        numbers_per_frame: about how many it keeps for each frame of each sequence.
        beam: its width, or None if it is exact.
    """

    decode: Callable[[Batch], list[Text | None]]
    numbers_per_frame: int
    beam: int | None = None


class NoExactSearch(JfailError):
    """Says why a model cannot be searched exactly, as a clause."""


class Model(abc.ABC):
    """A model that has been fitted to a network's columns.

    Attributes:
        columns: the blank and the tokens that are text.
        unit: what the model's words are, as the output names them.
    """

    unit: str

    def __init__(self, model: Automaton, columns: Columns, special_words: Collection[str] = ()) -> None:
        """`special_words` are the tokens, such as `<unk>`, that count as text though a tokenizer has added them."""
        self._model = model.with_weights(jax.tree.map(lambda x: x.astype(np.float32), model.weights))
        is_kept = np.array([not is_special(token) or token in special_words for token in columns.tokens])
        is_kept[columns.blank] = True
        self._kept, self._dropped = where(is_kept), where(~is_kept)
        self.columns = Columns(tuple(itertools.compress(columns.tokens, is_kept)), int(is_kept[: columns.blank].sum()))

    def on_own_columns(self, sequence: Emissions) -> Emissions:
        """Counts the columns that are no text as the blank."""
        logs, blank = sequence.logs[:, self._kept], self.columns.blank
        logs[:, blank] = np.logaddexp.reduce([logs[:, blank], *sequence.logs[:, self._dropped].T])
        return sequence._replace(logs=logs)

    def likeliest_columns(self, sequence: Emissions) -> Ints:
        """Lists the tokens that the network would write by itself."""
        return np.array([column for column, _, _ in runs(sequence.logs.argmax(axis=-1), self.columns.blank)], int)

    @abc.abstractmethod
    def settings(self, options: Options) -> Settings:
        """Returns the user's, and for the rest those that suit the model."""

    @abc.abstractmethod
    def require_fit(self, first: Emissions) -> None:
        """Refuses a model that lacks most of the tokens, and most of what the network writes in its first sequence."""

    @abc.abstractmethod
    def exact_search(self, *, at_any_cost: bool) -> Search:
        """Builds the exact search, or raises `NoExactSearch`."""

    @abc.abstractmethod
    def beam_search(self, width: int) -> Search:
        """Builds the search with a beam."""


def runs(alignment: Ints, blank: int) -> list[tuple[int, int, int]]:
    """Lists the column, the first frame and the end of each token of an alignment that is masked only at its end."""
    starts = np.flatnonzero(np.diff(alignment, prepend=-1, append=-2)).tolist()
    found = ((int(alignment[start]), start, end) for start, end in itertools.pairwise(starts))
    return [run for run in found if run[0] not in (blank, -1)]


def lacks_most(is_lacking: Flags, written: Flags) -> bool:
    """Judges flags for the tokens, and for those that were written. A vast vocabulary may be little used."""
    return bool(2 * is_lacking.sum() > len(is_lacking) and 2 * written.sum() >= len(written))
