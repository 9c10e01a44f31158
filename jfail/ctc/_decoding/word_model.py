"""Decoding under a model of the words that the network's tokens spell."""

from __future__ import annotations

import collections
import functools
import itertools
from collections.abc import Hashable, Sequence

import jax
import numpy as np

from jfail._base.arrays import Ints
from jfail._base.errors import JfailError, LimitError, warn
from jfail._base.limits import limit, limits
from jfail._base.progress import notes
from jfail.automaton import Automaton
from jfail.ctc import BackoffCTC, BeamDecoder, Topology
from jfail.ctc._beam.boosts import Phrases
from jfail.ctc._beam.decoder import beam_decoder
from jfail.ctc._decoding.columns import Columns
from jfail.ctc._decoding.options import Options
from jfail.ctc._decoding.searches import Batch, Model, NoExactSearch, Search, Settings, Span, Text, lacks_most, runs
from jfail.ctc._decoding.sequences import Emissions
from jfail.ctc._defaults import word_defaults
from jfail.ctc._text_sums import log_sum_of_words
from jfail.ngrams import (
    Case,
    HomophoneError,
    Match,
    Spelt,
    are_turkic,
    composed,
    folded,
    in_any_case,
    labels_of,
    listed,
    spelt_automaton,
    vocabulary_of,
)
from jfail.scorer import Scorer
from jfail.weights import Weights

_AFFORDABLE_ARCS = 250_000  # Of the spelt model. Near it, the exact search takes about half the speech's own time.
_SEPARATOR = ("separator",)  # The spelt model's, which no letter can be.


class WordModel(Model):
    """A model of words, which are spelt by their characters or by a lexicon."""

    unit = "word"

    def __init__(self, model: Automaton, columns: Columns, options: Options) -> None:
        super().__init__(model, columns)
        self._vocabulary = vocabulary_of(model)
        self._phrases = Phrases.of(options.boost, self._vocabulary, len(model.symbols))
        words = self._vocabulary | self._phrases.new_words
        self._match = Match.of(self.columns.writing, words, _lexicon_of(options, model, words, self.columns))
        self._match.require_spellings(self._vocabulary)
        if self._match.writing.case != Case.MIXED:
            notes.info("the tokens and the model differ in case, which is ignored. Words are printed in the model's.")

        self._defaults = word_defaults(model, self._match, has_lexicon=bool(options.lexicon))
        given = options.unknown_penalty
        self._unknown_penalty = self._defaults.unknown_penalty if given is None else given

    def settings(self, options: Options) -> Settings:
        given = options.lm_scale, options.word_bonus
        return Settings(*(default if value is None else value for value, default in zip(given, self._defaults)))

    def require_fit(self, first: Emissions) -> None:
        match = self._match
        in_words = set(match.spellings.letters.tolist())
        is_lacking = np.array([not in_words.issuperset(letters or ()) for letters in match.letters])
        has_letters, written = np.array([*map(bool, match.letters)]), self.likeliest_columns(first)
        if lacks_most(is_lacking[has_letters], is_lacking[written[has_letters[written]]]):
            lacking = list(itertools.compress(self.columns.tokens, is_lacking))
            raise JfailError(
                f"no word of the model has most of the tokens: {listed(lacking)}. Check that they go together."
            )

    def exact_search(self, *, at_any_cost: bool) -> Search:
        match = self._match
        if self._phrases.boosts:
            raise NoExactSearch("phrases are boosted")
        if match.ends_anywhere:
            raise NoExactSearch("the script has no spaces between words")
        if not match.is_letter_by_letter:
            raise NoExactSearch("the tokens are word pieces")
        try:
            with limits(expansion=limit("expansion") if at_any_cost else min(limit("expansion"), _AFFORDABLE_ARCS)):
                spelt = spelt_automaton(self._model, match.spellings, _SEPARATOR, self._unknown_penalty)
        except HomophoneError as error:
            raise NoExactSearch(f"the words {listed(error.words)} have the same spelling") from None
        except LimitError:
            if at_any_cost:
                raise
            raise NoExactSearch("the model is too large to search exactly in good time") from None
        exact = _ExactSearch(spelt, match, self._model, self.columns.blank)
        return Search(exact.decode, exact.topology._position.sizes.states)

    def beam_search(self, width: int) -> Search:
        decoder = beam_decoder(self._model, self.columns.blank, self._match, self._phrases, self._defaults)
        numbers = 3 * width + len(self.columns.tokens)
        return Search(functools.partial(self._decode_by_beam, decoder, width), numbers, width)

    def _decode_by_beam(self, decoder: BeamDecoder, width: int, batch: Batch) -> list[Text | None]:
        settings = *batch.settings, self._unknown_penalty
        decoded = jax.device_get(decoder.decode(self._model.weights, batch.emissions, batch.mask, width, *settings))
        texts = list[Text | None]()
        for row, words in enumerate(decoder.spell(decoded)[: batch.num_real]):
            spans = [*map(Span, map(str, words), decoded.starts[row].tolist(), decoded.ends[row].tolist())]
            text = Text(self._joined(spans, decoded.alignment[row]), spans)
            texts.append(text if decoded.score[row] > -np.inf else None)
        return texts

    def _joined(self, spans: list[Span], alignment: Ints) -> str:
        """In a script without spaces, there is one only where the network has written it."""
        if not self._match.ends_anywhere:
            return _text_of(spans).text
        writing, text = self._match.writing, "".join(span.name for span in spans[:1])
        for before, span in itertools.pairwise(spans):
            between = [column for column, _, _ in runs(alignment[before.end - 1 : span.start + 1], self.columns.blank)]
            text += " " * writing.parts_words(between) + span.name
        return composed(text)


class _ExactSearch:
    """Finds the best alignment under the spelt model, and reads its words off it."""

    def __init__(self, spelt: Spelt, match: Match, model: Automaton, blank: int) -> None:
        self._spelt, self._scorer, self._writing, self._blank = (
            spelt,
            Scorer.from_automaton(spelt),
            match.writing,
            blank,
        )
        self._separator = len(spelt.symbols) - 1
        self._letters = [letters[0] if letters else self._separator for letters in match.letters]
        self._columns: dict[int, list[int]] = collections.defaultdict(list)
        for column, letter in enumerate(self._letters):
            if column != blank:
                self._columns[letter].append(column)
        self.topology = Topology.from_model(spelt, [spelt.symbols[x] for x in self._letters], blank)

        spellings = match.spellings
        letters = np.split(spellings.letters, spellings.bounds[1:-1])
        self._word_of = {tuple(x.tolist()): model.symbols[word] for x, word in zip(letters, spellings.words)}
        self._spellings_of: dict[Hashable, list[tuple[int, ...]]] = collections.defaultdict(list)
        for spelling, word in self._word_of.items():
            self._spellings_of[word].append(spelling)

    def decode(self, batch: Batch) -> list[Text | None]:
        weights = _weights_under(self._spelt, *batch.settings)
        dist = BackoffCTC(self.topology, weights, batch.emissions, batch.mask)
        alignments = np.asarray(dist.argmax())[: batch.num_real]
        found = [self._words_of(alignment) for alignment in alignments]
        if not batch.needs_confidence:
            return [_text_of(spans) for spans, _ in found]

        letters = np.full(batch.mask.shape, -1, np.int32)
        for row, alignment in zip(letters, alignments):
            for column, start, _ in runs(alignment, self._blank):
                row[start] = self._letters[column]
        model_scores, totals = jax.device_get((self._scorer.score(weights, letters), dist.log_partition()))
        texts = list[Text | None]()
        for row, (spans, spellings) in enumerate(found):
            emissions, starts = batch.emissions[row, batch.mask[row]], [span.start for span in spans]
            score = log_sum_of_words(emissions, spellings, starts, self._columns, self._separator, self._blank)
            score += float(model_scores[row])
            texts.append(_text_of(spans, min(score - float(totals[row]), 0)) if totals[row] > -np.inf else None)
        return texts

    def _words_of(self, alignment: Ints) -> tuple[list[Span], list[list[tuple[int, ...]]]]:
        """Returns the words, and all the spellings of each."""
        spans, spellings = [], []
        found = runs(alignment, self._blank)
        for is_word, group in itertools.groupby(found, lambda run: self._letters[run[0]] != self._separator):
            if not is_word:
                continue
            columns, starts, ends = zip(*group)
            spelling = tuple(self._letters[column] for column in columns)
            word = self._word_of.get(spelling)
            spans.append(Span(self._writing.text(columns) if word is None else str(word), starts[0], ends[-1]))
            spellings.append([spelling] if word is None else self._spellings_of[word])
        return spans, spellings


@jax.jit
def _weights_under(spelt: Spelt, lm_scale: float, word_bonus: float) -> Weights:
    return spelt.with_word_bonus(spelt.weights.scaled(lm_scale), word_bonus)


def _text_of(spans: list[Span], log_prob: float | None = None) -> Text:
    return Text(composed(" ".join(span.name for span in spans)), spans, log_prob)


def _lexicon_of(
    options: Options, model: Automaton, vocabulary: dict[Hashable, int], columns: Columns
) -> list[tuple[Hashable, Sequence[str]]] | None:
    """Fits the lexicon, whose spellings serve a word in every case, unless it and the model both tell two apart."""
    if options.lexicon is None:
        return None
    words, spellings = [word for word, _ in options.lexicon], [tokens for _, tokens in options.lexicon]
    known, used = set(map(folded, columns.tokens)), dict.fromkeys(itertools.chain.from_iterable(spellings))
    if others := [token for token in used if folded(token) not in known]:
        warn(f"The network has no token {listed(others)}, so the lexicon's spellings that have one are left out.")
    labels, variants_of = labels_of(list(words), model.symbols), in_any_case(vocabulary, are_turkic(words, vocabulary))
    exact = vocabulary.keys() & labels

    def words_for(word: Hashable) -> list[Hashable]:
        return [other for other in variants_of(word) if other == word or word not in exact or other not in exact]

    return [(other, tokens) for word, tokens in zip(labels, spellings) for other in words_for(word)]
