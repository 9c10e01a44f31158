"""Scores any number of sentences of any lengths through one compiled function."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jfail._base.arrays import Floats, Ints, offsets
from jfail.automaton import Automaton
from jfail.ngrams import LISTED, labels_of
from jfail.scorer._scorer import Scorer, word_ids
from jfail.scorer._tables import Tables
from jfail.scorer._walk import walk
from jfail.scorer._weighing import opening_weight, step_weights
from jfail.weights import Weights

_BATCH_SIZE, _LENGTH = 256, 64


class Scored(NamedTuple):
    """Consecutive sentences' words, with natural-log scores.

    Attributes:
        labels: each word as the model would spell it.
        ids: each word's; -1 for a sentence mark that the model lacks.
        lacking: the places of the other words that it lacks.
        bounds: where each sentence's words start, and where the last ones end.
        scores: each word's.
        ends: that of each sentence's end.
    """

    labels: Sequence[Hashable]
    ids: Ints
    lacking: list[int]
    bounds: Ints
    scores: Floats
    ends: Floats

    @property
    def totals(self) -> Floats:
        sentence = np.repeat(np.arange(len(self.ends)), np.diff(self.bounds))
        return np.bincount(sentence, self.scores, len(self.ends)) + self.ends


def score_sentences(
    sentences: Sequence[Sequence[Hashable]], scorer: Scorer, model: Automaton, unknown: Hashable
) -> Scored:
    labels = labels_of([*itertools.chain.from_iterable(sentences)], model.symbols)
    (ids, lacking), lengths = word_ids(scorer, labels, unknown), np.array([*map(len, sentences)], np.int32)
    return Scored(labels, ids, lacking, offsets(lengths), *_stream_scores(scorer._tables, model.weights, ids, lengths))


def warn_of_lacking(scored: Scored, scorer: Scorer, unknown: Hashable, *, are_all: bool = True) -> None:
    """Unless these `are_all` the sentences, the words are not counted, since the count would be too low."""
    words = [*dict.fromkeys(scored.labels[at] for at in scored.lacking)][: None if are_all else LISTED]
    scorer._words.warn_of_lacking(words, unknown, none_found=len(scored.lacking) == (scored.ids >= 0).sum())


@jax.jit
def _chunk(tables: Tables, weights: Weights, states: jax.Array, ids: jax.Array) -> tuple[jax.Array, ...]:
    states, steps = walk(tables, states, ids)
    return states, step_weights(tables, weights, steps, ids), opening_weight(tables, weights)


def _stream_scores(tables: Tables, weights: Weights, ids: Ints, lengths: Ints) -> tuple[Floats, Floats]:
    """Returns the `Log` scores of the ids of consecutive sentences, and of each one's end.

    A sentence's first score includes the initial weight. The sentences are joined, with their ends between them, into
    a batch of streams of about equal length, so there is little padding.
    """
    if not len(lengths):
        return np.zeros(0), np.zeros(0)
    bounds = offsets(lengths + 1)
    is_end = np.zeros(bounds[-1], bool)
    is_end[bounds[1:] - 1] = True
    tokens = np.full(bounds[-1] + 1, tables.num_labels, np.int32)
    tokens[:-1][~is_end] = ids
    tokens[-1] = -1  # So the index -1 reads padding.

    stream_bounds = bounds[np.searchsorted(bounds, np.arange(_BATCH_SIZE + 1) * int(bounds[-1]) // _BATCH_SIZE)]
    states, scores = np.full(_BATCH_SIZE, tables.start, np.int32), np.zeros(len(tokens))
    for done in range(0, np.diff(stream_bounds).max(), _LENGTH):
        at = stream_bounds[None, :-1] + np.arange(done, done + _LENGTH)[:, None]
        at[at >= stream_bounds[None, 1:]] = -1
        states, scores[at], opening = jax.device_get(_chunk(tables, weights, states, tokens[at]))
    scores[bounds[:-1]] += opening
    return scores[:-1][~is_end], scores[:-1][is_end]
