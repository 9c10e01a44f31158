"""`jfail score`: plain sentences by the scorer, and those with blanks by intersection."""

from __future__ import annotations

import argparse
import functools
import itertools
import math
import os
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from jfail._base.errors import JfailError, warn
from jfail._base.progress import printable, progress
from jfail._files.io.source import Source, shown, split_fields
from jfail.automaton import Automaton
from jfail.cli._console import Record, as_json, reported, show, summary_lines
from jfail.cli._inputs import read_model, standard_input, warn_of_unused
from jfail.cli._sentences import sentences_of, unknown_word
from jfail.ngrams import END, labels_of
from jfail.scorer import Scorer, score_sentences, warn_of_lacking


def score(options: argparse.Namespace) -> bool:
    if options.model == "-" and not options.sentences:
        raise JfailError(
            "The model and the sentences cannot both come from standard input. Give sentences as arguments."
        )
    model, failures = read_model(options.model, options), list[Exception]()
    blank = ("" if "_" in model.symbols else "_") if options.blank is None else options.blank
    unknown = unknown_word(options, model)
    for text in options.sentences:
        if os.path.isfile(text) and not all(word in model.symbols for word in split_fields(text)):
            raise JfailError(f"{shown(text)} is a file, and not a sentence. For its lines, give it as standard input.")
    warn_of_unused(options)

    @functools.cache
    def scorer() -> Scorer | None:
        try:
            return Scorer.from_automaton(model)
        except JfailError:
            if options.per_word:
                raise
            return None

    def text_of(record: Record) -> str:
        record = _in_log10(record) if options.log10 else record
        return as_json(record) if options.json else _table(record)

    def is_followed(words: list[str]) -> bool:
        return blank not in words and scorer() is not None

    for block in _blocks(options, failures):
        records = _plain_records([*filter(is_followed, block)], scorer, model, unknown, options.per_word)
        for is_plain, run in itertools.groupby(block, is_followed):
            if is_plain:
                show("\n".join(text_of(next(records)) for _ in run))
                continue
            for words in run:
                with reported(failures, shown(" ".join(words))):
                    show(text_of(_summed_record(words, model, blank, unknown, options)))
    return not failures


def _blocks(options: argparse.Namespace, failures: list[Exception]) -> Iterator[list[list[str]]]:
    if not options.sentences:
        source = Source(standard_input(), "standard input", options.encoding, live=True)
        yield from sentences_of(source, options.keep_empty, failures)
        return
    yield [*map(split_fields, options.sentences)]


def _plain_records(
    sentences: list[list[str]], get_scorer: Callable[[], Any], model: Automaton, stand_in: Hashable, per_word: bool
) -> Iterator[Record]:
    scored = score_sentences(sentences, scorer := get_scorer(), model, stand_in)
    warn_of_lacking(scored, scorer, stand_in)
    bounds, is_read = scored.bounds.tolist(), (scored.ids >= 0).tolist()
    firsts = np.searchsorted(scored.lacking, bounds).tolist()
    for at, (words, total) in enumerate(zip(sentences, scored.totals.tolist())):
        own, text = slice(bounds[at], bounds[at + 1]), " ".join(words)
        spelt = text if all(is_read[own]) else " ".join(itertools.compress(words, is_read[own]))
        unknown = [str(scored.labels[position]) for position in scored.lacking[firsts[at] : firsts[at + 1]]]
        record = {
            "sentence": text,
            "total": total,
            "best": total,
            "words": spelt * (total > -math.inf),
            "unknown": unknown,
            "blanks": [],
        }
        if per_word:
            pairs = [
                *itertools.compress(zip(words, scored.scores[own].tolist()), is_read[own]),
                (END, float(scored.ends[at])),
            ]
            record["scores"] = [{"word": word, "score": value} for word, value in pairs]
        yield record


def _summed_record(
    words: list[str], model: Automaton, blank: str, unknown: Hashable, options: argparse.Namespace
) -> Record:
    # Imported here, since plain sentences need none of it.
    from jfail.products import fill_blanks

    if options.per_word:
        warn(f"{shown(' '.join(words))} has a blank, so its words have no scores of their own.")
    labels = [word if word == blank else label for word, label in zip(words, labels_of(words, model.symbols))]
    with progress("summing over the fillings"):
        filled = fill_blanks(labels, model, blank=blank, top=options.top, unknown=unknown)
    blanks = [
        {"position": at + 1, "probabilities": {str(word): x for word, x in found.items()}}
        for at, found in filled.blanks.items()
    ]
    record = {"sentence": " ".join(words), "total": filled.total, "best": filled.best}
    return record | {
        "words": " ".join(map(str, filled.words)),
        "unknown": [*map(str, filled.unknown)],
        "blanks": blanks,
    }


def _in_log10(record: Record) -> Record:
    changed = record | {"total": record["total"] / math.log(10), "best": record["best"] / math.log(10), "base": 10}
    if "scores" in record:
        changed["scores"] = [entry | {"score": entry["score"] / math.log(10)} for entry in record["scores"]]
    return changed


def _table(record: Record) -> str:
    lines = [record["sentence"], *summary_lines(record)]
    if "scores" in record:
        lines += [f"        {entry['score']:11.4f}  {entry['word']}" for entry in record["scores"]]
    if record["unknown"]:
        lines.append(f"  not in the model: {' '.join(record['unknown'])}")
    for blank in record["blanks"]:
        lines.append(f"  blank at word {blank['position']}: probability, word")
        lines += [f"        {probability:11.4f}  {word}" for word, probability in blank["probabilities"].items()]
    return "\n".join(map(printable, lines) if not "".join(lines).isprintable() else lines)
