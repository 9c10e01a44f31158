"""Tells a model of words from one of tokens, and chooses each sequence's search."""

from __future__ import annotations

from jfail._base.defaults import DEFAULT_BEAM
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit, limit
from jfail._base.progress import notes, progress
from jfail.automaton import Automaton
from jfail.ctc._decoding.batches import MOST_NUMBERS, padded_length
from jfail.ctc._decoding.columns import Columns
from jfail.ctc._decoding.options import Options
from jfail.ctc._decoding.searches import Model, NoExactSearch, Search
from jfail.ctc._decoding.sequences import Emissions
from jfail.ctc._decoding.token_model import TokenModel
from jfail.ctc._decoding.word_model import WordModel
from jfail.ngrams import NO_TEXT, are_turkic, are_unspaced, composed, decomposed, folded, vocabulary_of

_FEW = 0.25  # A model of characters may have so many other words for each of them, such as SIL.


def fitted_model(model: Automaton, columns: Columns, options: Options) -> Model:
    is_of_words = options.units == "words" if options.units else options.lexicon or _is_word_model(model, columns)
    return (WordModel if is_of_words else TokenModel)(model, columns, options)


def _is_word_model(model: Automaton, columns: Columns) -> bool:
    """Says whether the model's words are mostly spelt by the tokens, and not the tokens themselves."""
    writing = columns.writing
    vocabulary = [word for word in vocabulary_of(model) if isinstance(word, str) and word not in NO_TEXT]
    marks_words, is_turkic = writing.marks_words, are_turkic(columns.tokens, vocabulary)
    if not marks_words and not writing.is_by_characters and not are_unspaced(vocabulary):
        return False  # The tokens are phones, or whole words.

    def plain(text: str) -> str:
        return decomposed(str(folded(text, is_turkic)))

    words = {plain(word): word for word in vocabulary}
    tokens = {plain(token) for token, text in zip(columns.tokens, writing.texts) if text is not None}
    letters = set("".join(plain(text) for text in writing.texts if text and (writing.has_pieces or len(text) == 1)))
    other_words = [x for x, word in words.items() if x not in tokens and not writing.is_boundary(word)]
    # A character that one side writes in parts is no sign of a word.
    other_words = [x for x in other_words if len(composed(x)) > 1 or writing.has_pieces]
    num_tokens, num_spelt = len(words) - len(other_words), sum(map(letters.issuperset, other_words))
    num_spelt = len(other_words) if writing.has_bytes else num_spelt
    if num_spelt > num_tokens:
        return True
    if are_unspaced(vocabulary) and not any(map(writing.is_boundary, vocabulary)):
        return num_spelt >= max(_FEW * num_tokens, 1)
    if not marks_words or any(map(writing.is_boundary, vocabulary)):
        return False

    # A model of these tokens would mark words as they do. But it may just lack the space, or a stray piece.
    if writing.has_pieces:
        return num_spelt > 0 or 2 * num_tokens <= len(tokens)
    return num_spelt >= max(_FEW * num_tokens, 1)


class Chooser:
    """Gives a sequence the exact search where that is affordable, unless the options say otherwise."""

    def __init__(self, model: Model, options: Options) -> None:
        self.model, self._options = model, options
        self._exact: Search | None = None
        self._beam: Search | None = None
        if options.beam is not None:
            self._beam_search(None)
            return
        try:
            with progress("scheduling a frame"):
                self._exact = model.exact_search(at_any_cost=options.exact)
        except NoExactSearch as reason:
            if options.exact:
                raise JfailError(
                    f"there is no exact search, because {reason}. Drop `exact` (--exact) to use a beam."
                ) from None
            self._beam_search(str(reason))

    def search_for(self, sequence: Emissions) -> Search:
        if self._exact is None:
            return self._beam_search(None)
        size = len(sequence.logs) * self._exact.numbers_per_frame
        affordable = padded_length(len(sequence.logs)) * self._exact.numbers_per_frame <= MOST_NUMBERS
        if (size > limit("decoding") or not affordable) and not self._options.exact:
            return self._beam_search(f"{sequence.name}, and any sequence as long, is too long to search exactly")
        check_limit(
            "decoding", size, "Frames times states come to {}", "Cut the sequence in parts, drop `exact` (--exact)"
        )
        return self._exact

    def _beam_search(self, reason: str | None) -> Search:
        """Builds the beam when it is first needed, and says why if the user did not ask for it."""
        if self._beam is None:
            width = self._options.beam or DEFAULT_BEAM
            with progress("spelling the words"):
                self._beam = self.model.beam_search(width)
            if reason:
                notes.info(
                    "%s, so a beam of %d is used. It may miss the best text, and gives no confidence.", reason, width
                )
        return self._beam
