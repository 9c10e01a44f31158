"""Reads sentences, and scores those without blanks, for `score` and `perplexity`."""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Floats, Ints, offsets
from jfail._base.errors import JfailError
from jfail._files.io.source import Source, is_integer, split_fields
from jfail.automaton import Automaton
from jfail.cli._console import reported
from jfail.ngrams._words import LISTED
from jfail.scorer._scorer import Scorer, word_ids
from jfail.scorer._stream import stream_scores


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


def labels_of(words: list[str], model: Automaton) -> Sequence[Hashable]:
    """Turns words into the model's symbols, which are numbers if it is an OpenFst model without a symbol table."""
    if not (len(model.symbols) and isinstance(model.symbols[0], int)):
        return words
    return [int(word) if word.isdecimal() and is_integer(word) else word for word in words]


def unknown_word(options: argparse.Namespace, model: Automaton) -> Hashable:
    """Turns the options into the library's `unknown` argument."""
    if options.unknown is None:
        return True
    if (word := labels_of([options.unknown], model)[0]) not in model.symbols:
        raise JfailError(f"--unknown is {word!r}, which the model lacks. Give its own word for unknown ones.")
    return word


def sentences_of(source: Source, keep_empty: bool, failures: list[Exception]) -> Iterator[list[list[str]]]:
    """Yields the sentences that have arrived, whenever there are any. A line that is not text is reported in turn."""
    for first, block in source.blocks(lenient=True):
        lines, start = block.split("\n")[:-1], 0
        for end in (
            [*(at for at, line in enumerate(lines) if "\0" in line), len(lines)] if "\0" in block else [len(lines)]
        ):
            if sentences := [words for words in map(split_fields, lines[start:end]) if words or keep_empty]:
                yield sentences
            with reported(failures):
                source.require_text("".join(lines[end : end + 1]), first + end)
            start = end + 1


def score_sentences(sentences: list[list[str]], scorer: Scorer, model: Automaton, unknown: Hashable) -> Scored:
    labels = labels_of([*itertools.chain.from_iterable(sentences)], model)
    (ids, lacking), lengths = word_ids(scorer, labels, unknown), np.array([*map(len, sentences)], np.int32)
    return Scored(labels, ids, lacking, offsets(lengths), *stream_scores(scorer._tables, model.weights, ids, lengths))


def warn_of_lacking(scored: Scored, scorer: Scorer, unknown: Hashable, *, are_all: bool = True) -> None:
    """Unless these `are_all` the sentences, the words are not counted, since the count would be too low."""
    words = [*dict.fromkeys(scored.labels[at] for at in scored.lacking)][: None if are_all else LISTED]
    scorer._words.warn_of_lacking(words, unknown, none_found=len(scored.lacking) == (scored.ids >= 0).sum())
