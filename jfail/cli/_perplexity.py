"""`jfail perplexity`: of a text with one sentence a line, as KenLM's `query` counts it."""

from __future__ import annotations

import argparse
import collections
from collections.abc import Iterator

import numpy as np

from jfail._base.errors import JfailError
from jfail.cli._console import show, show_json
from jfail.cli._inputs import opened_with_progress, read_model, require_one_standard_input, warn_of_unused
from jfail.cli._sentences import score_sentences, sentences_of, unknown_word, warn_of_lacking
from jfail.ngrams._words import BEGIN, END, UNKNOWN_WORDS
from jfail.scorer._scorer import Scorer


def perplexity(options: argparse.Namespace) -> bool:
    paths = options.files or ["-"]
    require_one_standard_input([options.model, *paths])
    model = read_model(options.model, options)
    stand_in, failures = unknown_word(options, model), list[Exception]()
    warn_of_unused(options)
    scorer, sums = Scorer.from_automaton(model), collections.defaultdict[str, float](float)
    marks, unknown_ids = (
        [x for x in map(scorer._words.number, words) if x is not None]
        for words in ((BEGIN, END), UNKNOWN_WORDS if stand_in is True else (stand_in,))
    )
    for sentences in _blocks(paths, options, failures):
        scored = score_sentences(sentences, scorer, model, stand_in)
        if scored.lacking and not sums["unknown"]:
            warn_of_lacking(scored, scorer, stand_in, are_all=False)
        unknown = np.isin(scored.ids, unknown_ids)
        unknown[scored.lacking] = True
        sums["sentences"] += len(sentences)
        sums["words"] += np.count_nonzero((scored.ids >= 0) & ~np.isin(scored.ids, marks))
        sums["unknown"] += np.count_nonzero(unknown)
        sums["known score"] += scored.scores[~unknown].sum() + scored.ends.sum()
        sums["unknown score"] += scored.scores[unknown].sum()
    if not sums["sentences"]:
        raise JfailError("The text has no sentences. Give files, or standard input, with one sentence a line.")
    count, record = (
        sums["words"] + sums["sentences"],
        {name: int(sums[name]) for name in ("sentences", "words", "unknown")},
    )
    with np.errstate(over="ignore"):
        every = float(np.exp(-(sums["known score"] + sums["unknown score"]) / count))
        known = float(np.exp(-sums["known score"] / (count - sums["unknown"])))
    if options.json:
        show_json({**record, "perplexity": every, "perplexity_known": known})
    else:
        rows = {name: f"{value:,}" for name, value in record.items()}
        rows |= {"perplexity": _figure(every), "without the unknown words": _figure(known)}
        show("\n".join(f"{name:<26}{value:>16}" for name, value in rows.items()))
    return not failures


def _figure(value: float) -> str:
    return format(value, ",.4f" if value < 1e9 else ".6g")


def _blocks(paths: list[str], options: argparse.Namespace, failures: list[Exception]) -> Iterator[list[list[str]]]:
    for path in paths:
        with opened_with_progress("scoring", path, options.encoding) as source:
            yield from sentences_of(source, options.keep_empty, failures)
