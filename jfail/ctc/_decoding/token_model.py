"""Decoding under a model whose words are the network's tokens."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Hashable

import jax
import numpy as np

from jfail._base.arrays import Ints
from jfail._base.errors import JfailError
from jfail._base.progress import notes
from jfail.automaton import Automaton
from jfail.ctc import BackoffCTC, BeamDecoder, Topology
from jfail.ctc._beam.boosts import Phrases
from jfail.ctc._beam.decoder import beam_decoder
from jfail.ctc._decoding.columns import Columns
from jfail.ctc._decoding.options import Options
from jfail.ctc._decoding.searches import Batch, Model, Search, Settings, Span, Text, lacks_most, runs
from jfail.ctc._decoding.sequences import Emissions
from jfail.ctc._defaults import TOKEN_SCALE, WordDefaults, token_entropy
from jfail.ctc._frames import text_scores
from jfail.ctc._text_sums import log_sum_of_words
from jfail.ctc._tokens import column_ids, in_model_spelling
from jfail.ngrams import (
    SENTENCE_MARKS,
    SPACES,
    After,
    Marks,
    Match,
    Spellings,
    Words,
    are_unspaced,
    composed,
    decomposed,
    folded,
    in_letters,
    is_special,
    labels_of,
    listed,
)
from jfail.scorer import LACKING


class TokenModel(Model):
    """A model of characters, pieces, phones or any other units that are columns."""

    unit = "token"

    def __init__(self, model: Automaton, columns: Columns, options: Options) -> None:
        self._words, self._unknown = Words(model.symbols), options.unknown
        # Among phones or whole words, the model's own <unk> is one more of them.
        known = {token for token in columns.tokens if token not in SENTENCE_MARKS and self._has(token)}
        super().__init__(model, columns, special_words=() if columns.are_joined else known)
        tokens, blank = self.columns
        # A token that stands for two of the model's words gets a column for each.
        names = in_model_spelling(self._words, tokens, blank)
        sources = [column for column, each in enumerate(names) for _ in each]
        words = [str(name) for each in names for name in each]
        printed = [tokens[column] if tokens[column] in SPACES else word for column, word in zip(sources, words)]
        self._kept, self.columns = self._kept[sources], Columns(tuple(printed), sources.index(blank))
        self._model_words = labels_of(words, model.symbols)
        changes = [(tokens[at], word) for at, word in zip(sources, printed) if composed(tokens[at]) != composed(word)]
        for change in changes[:1]:
            notes.info("the tokens and the model differ in case, so %r is read as %r.", *change)

    def _has(self, word: Hashable) -> bool:
        return self._words.number(word) is not None

    def settings(self, options: Options) -> Settings:
        scale = TOKEN_SCALE if options.lm_scale is None else options.lm_scale
        bonus = round(scale * token_entropy(self._model), 2) if options.token_bonus is None else options.token_bonus
        return Settings(scale, bonus)

    def require_fit(self, first: Emissions) -> None:
        self._require_same_units()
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
        if self._unknown is True and 2 * of_tokens.sum() > len(of_tokens):  # The network seldom writes those.
            self._unknown = self._words.unknown_word(True)

    def _require_same_units(self) -> None:
        """Refuses a model of characters that cuts text otherwise than the network does."""
        writing, words = self.columns.writing, [word for word in self._words.numbers or () if not is_special(word)]
        remedy = "Make the model by `jfail estimate --tokens`, which cuts a text as the network does."
        if not writing.marks_words and are_unspaced(words) and (spaces := [x for x in words if x in SPACES]):
            raise JfailError(f"the model has the separator {spaces[0]!r} between words, and the network none. {remedy}")
        ours, theirs = ({str(folded(x)) for x in side} for side in (self.columns.tokens, words))
        for whole, apart, side in ((ours, theirs, "model"), (theirs, ours, "network")):
            parts = {x: in_letters(x, apart) for x in whole - apart if len(x) == 1 != len(decomposed(x))}
            if split := sorted(x for x, each in parts.items() if len(each) > 1):
                raise JfailError(f"only the {side} writes {listed(split)} in parts, as Unicode's NFD does. {remedy}")

    def exact_search(self, *, at_any_cost: bool) -> Search:
        topology = Topology.from_model(self._model, self._model_words, self.columns.blank, unknown=self._unknown)
        return Search(functools.partial(self._decode_exactly, topology), topology._position.sizes.states)

    def _decode_exactly(self, topology: Topology, batch: Batch) -> list[Text | None]:
        dist = BackoffCTC(topology, self._model.weights, batch.emissions, batch.mask, *batch.settings)
        alignments, blank = np.asarray(dist.argmax())[: batch.num_real], self.columns.blank
        if not batch.needs_confidence:
            return [self._text(alignment) for alignment in alignments]
        found, labels = [runs(alignment, blank) for alignment in alignments], np.full(batch.mask.shape, -1, np.int32)
        for row, own in zip(labels, found):
            row[: len(own)] = [column for column, _, _ in own]
        model_scores, totals = jax.device_get((text_scores(dist._frames(), labels), dist.log_partition()))
        columns, texts = {at: [at] for at in range(len(self.columns.tokens))}, list[Text | None]()
        for row, own in enumerate(found):
            tokens, starts = [[[column]] for column, _, _ in own], [start for _, start, _ in own]
            score = log_sum_of_words(batch.emissions[row, batch.mask[row]], tokens, starts, columns, None, blank)
            log_prob = min(score + float(model_scores[row]) - float(totals[row]), 0)
            texts.append(self._text(alignments[row], log_prob) if totals[row] > -np.inf else None)
        return texts

    def beam_search(self, width: int) -> Search:
        """To the beam, each token is a word of one letter."""
        model, blank, words = self._model, self.columns.blank, self._words
        ids = column_ids(words, Marks.of(model, words).labels(model), self._model_words, blank, self._unknown)
        spellings = [(label, (column,)) for column, label in enumerate(ids.tolist()) if label not in (-1, LACKING)]
        match = Match(
            writing=dataclasses.replace(self.columns.writing, after=(After.NOTHING,) * len(ids)),
            spellings=Spellings.of(spellings, {column: column for column in range(len(ids))}),
            letters=tuple(None if column == blank else (column,) for column in range(len(ids))),
            starts_word=(True,) * len(ids),
        )
        decoder = beam_decoder(model, blank, match, Phrases({}, {}), WordDefaults(TOKEN_SCALE, 0.0, math.inf))
        return Search(functools.partial(self._decode_by_beam, decoder, width), 3 * width + len(ids), width)

    def _decode_by_beam(self, decoder: BeamDecoder, width: int, batch: Batch) -> list[Text | None]:
        decoded = decoder.decode(self._model.weights, batch.emissions, batch.mask, width, *batch.settings)
        rows = zip(np.asarray(decoded.alignment)[: batch.num_real], np.asarray(decoded.score))
        return [self._text(alignment) if score > -np.inf else None for alignment, score in rows]

    def _text(self, alignment: Ints, log_prob: float | None = None) -> Text:
        found = runs(alignment, self.columns.blank)
        spans = [Span(self.columns.tokens[column], start, end) for column, start, end in found]
        return Text(self.columns.text([column for column, _, _ in found]), spans, log_prob)
