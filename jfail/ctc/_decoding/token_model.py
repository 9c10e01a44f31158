"""Decoding under a model whose words are the network's tokens."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable

import numpy as np

from jfail._base.arrays import Ints
from jfail._base.errors import JfailError
from jfail._base.padding import power_of_two
from jfail._base.progress import notes
from jfail.automaton import Automaton
from jfail.ctc import BackoffCTC, BeamDecoder, Topology
from jfail.ctc._beam.boosts import Phrases
from jfail.ctc._beam.decoder import beam_decoder
from jfail.ctc._decoding.columns import Columns
from jfail.ctc._decoding.options import Options
from jfail.ctc._decoding.searches import Batch, Model, Search, Settings, Span, Text, lacks_most, runs
from jfail.ctc._decoding.sequences import Emissions
from jfail.ctc._tokens import column_ids
from jfail.ngrams import (
    SENTENCE_MARKS,
    SPACES,
    Case,
    Marks,
    Match,
    Spellings,
    Words,
    in_any_case,
    is_special,
    labels_of,
    listed,
)
from jfail.scorer import LACKING


class TokenModel(Model):
    """A model of characters, pieces, phones or any other units that are columns."""

    unit = "token"
    defaults = Settings(lm_scale=1.0, bonus=0.0)

    def __init__(self, model: Automaton, columns: Columns, options: Options) -> None:
        self._words, self._unknown = Words(model.symbols), options.unknown
        # Among phones or whole words, the model's own <unk> is one more of them.
        known = {token for token in columns.tokens if token not in SENTENCE_MARKS and self._has(token)}
        super().__init__(model, columns, special_words=() if columns.are_joined else known)
        self.columns = self._columns_in_model_case()
        self._model_words = labels_of(self._with_model_space(list(self.columns.tokens)), model.symbols)

    def _has(self, word: Hashable) -> bool:
        return self._words.number(word) is not None

    def _columns_in_model_case(self) -> Columns:
        """Respells the tokens that the model has only in another case, and says so, if the network has one case."""
        tokens, blank = self.columns
        if Case.of(tokens) == Case.MIXED:
            return self.columns
        variants_of = in_any_case(word for word in self._words.numbers or () if not is_special(word))
        lacking = [token for column, token in enumerate(tokens) if column != blank and not self._has(token)]
        changes = {token: str(variants_of(token)[0]) for token in lacking if variants_of(token)}
        for token, new in itertools.islice(changes.items(), 1):
            notes.info("the tokens and the model differ in case, so %r is read as %r.", token, new)
        return Columns(tuple(changes.get(token, token) for token in tokens), blank)

    def _with_model_space(self, tokens: list[str]) -> list[str]:
        space = next((name for name in SPACES if self._has(name) and name not in tokens), None)
        return [space if space and token in SPACES and not self._has(token) else token for token in tokens]

    def require_fit(self, first: Emissions) -> None:
        is_lacking = np.array([not self._has(word) for word in self._model_words])
        is_lacking[self.columns.blank] = False
        of_tokens = np.delete(is_lacking, self.columns.blank)
        if self._unknown is True and lacks_most(of_tokens, is_lacking[self.likeliest_columns(first)]):
            lacking = [token for token, flag in zip(self.columns.tokens, is_lacking) if flag]
            raise JfailError(
                f"the model lacks most of the tokens: {listed(lacking)}. Its own words are "
                f"{listed(self._words.symbols)}. Check that the two go together, or give `unknown` (--unknown), the "
                "model's word for the tokens that it lacks."
            )

    def exact_search(self, *, at_any_cost: bool) -> Search:
        topology = Topology.from_model(self._model, self._model_words, self.columns.blank, unknown=self._unknown)
        return Search(functools.partial(self._decode_exactly, topology), topology._position.sizes.states)

    def _decode_exactly(self, topology: Topology, batch: Batch) -> list[Text | None]:
        dist = BackoffCTC(topology, self._model.weights, batch.emissions, batch.mask, *batch.settings)
        alignments = np.asarray(dist.argmax())[: batch.num_real]
        if not batch.needs_confidence:
            return [self._text(alignment) for alignment in alignments]
        texts = [[column for column, _, _ in runs(alignment, self.columns.blank)] for alignment in alignments]
        size, num_frames = batch.mask.shape
        labels = np.full((size, max(power_of_two(max(map(len, texts))), num_frames // 2)), -1, np.int32)
        for row, text in zip(labels, texts):
            row[: len(text)] = text
        log_probs = np.asarray(dist.log_prob(labels)).tolist()
        return [self._text(x, log_prob) if log_prob > -np.inf else None for x, log_prob in zip(alignments, log_probs)]

    def beam_search(self, width: int) -> Search:
        """To the beam, each token is a word of one letter."""
        model, blank, words = self._model, self.columns.blank, self._words
        ids = column_ids(words, Marks.of(model, words).labels(model), self._model_words, blank, self._unknown)
        spellings = [(label, (column,)) for column, label in enumerate(ids.tolist()) if label not in (-1, LACKING)]
        match = Match(
            writing=self.columns.writing,
            spellings=Spellings.of(spellings, {column: column for column in range(len(ids))}),
            letters=tuple(None if column == blank else (column,) for column in range(len(ids))),
            starts_word=(True,) * len(ids),
        )
        decoder = beam_decoder(model, blank, match, Phrases({}, {}))
        return Search(functools.partial(self._decode_by_beam, decoder, width), 3 * width + len(ids), width)

    def _decode_by_beam(self, decoder: BeamDecoder, width: int, batch: Batch) -> list[Text | None]:
        decoded = decoder.decode(self._model.weights, batch.emissions, batch.mask, width, *batch.settings)
        rows = zip(np.asarray(decoded.alignment)[: batch.num_real], np.asarray(decoded.score))
        return [self._text(alignment) if score > -np.inf else None for alignment, score in rows]

    def _text(self, alignment: Ints, log_prob: float | None = None) -> Text:
        found = runs(alignment, self.columns.blank)
        spans = [Span(self.columns.tokens[column], start, end) for column, start, end in found]
        return Text(self.columns.text([column for column, _, _ in found]), spans, log_prob)
