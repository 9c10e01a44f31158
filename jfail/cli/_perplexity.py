"""`jfail perplexity`: of a text with one sentence a line, as KenLM's `query` counts it."""

from __future__ import annotations

import argparse
from collections.abc import Iterator

from jfail import ngrams
from jfail.cli._console import show, show_json
from jfail.cli._inputs import opened_with_progress, read_model, require_one_standard_input, warn_of_unused
from jfail.cli._sentences import sentences_of, unknown_word


def perplexity(options: argparse.Namespace) -> bool:
    paths = options.files or ["-"]
    require_one_standard_input([options.model, *paths])
    model = read_model(options.model, options)
    stand_in, failures = unknown_word(options, model), list[Exception]()
    warn_of_unused(options)
    result = ngrams.perplexity(model, _sentences(paths, options, failures), unknown=stand_in)
    if options.json:
        show_json(result._asdict())
    else:
        rows = {name: f"{getattr(result, name):,}" for name in ("sentences", "words", "unknown")}
        rows |= {
            "perplexity": figure(result.perplexity),
            "without the unknown words": figure(result.perplexity_known),
        }
        show("\n".join(f"{name:<26}{value:>16}" for name, value in rows.items()))
    return not failures


def figure(value: float) -> str:
    return format(value, ",.4f" if value < 1e9 else ".6g")


def _sentences(paths: list[str], options: argparse.Namespace, failures: list[Exception]) -> Iterator[list[str]]:
    for path in paths:
        with opened_with_progress("scoring", path, options.encoding) as source:
            for block in sentences_of(source, options.keep_empty, failures):
                yield from block
