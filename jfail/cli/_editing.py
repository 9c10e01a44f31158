"""`jfail mix` and `jfail prune`."""

from __future__ import annotations

import argparse
import sys

from jfail import ngrams
from jfail._base.errors import JfailError
from jfail._base.progress import printable
from jfail._files.arpa.reader import read_ngrams
from jfail._files.detect import detect_format
from jfail._files.io.kinds import kinds_of
from jfail.automaton import Automaton
from jfail.cli._console import report, show
from jfail.cli._inputs import model_in, opened_with_progress, require_one_standard_input, split_name
from jfail.cli._made_models import model_output
from jfail.cli._perplexity import figure
from jfail.cli._sentences import sentences_of


def mix(options: argparse.Namespace) -> bool:
    require_one_standard_input([*options.models, options.tune])
    options.outputs.protect([*options.models, *filter(None, [options.tune])])
    weights = ngrams.checked_weights(options.weights, len(options.models))
    with model_output(options) as write:
        sentences = None if options.tune is None else _sentences(options.tune, options)
        parts = [_read(path, options) for path in options.models]
        if sentences is None:
            result = ngrams.mixed(parts, weights)
        else:
            models = [part.automaton() for part in parts]
            weights = ngrams.checked_weights(ngrams.mixture_weights(models, sentences), len(models))
            result = ngrams.mixed(parts, weights)
            names, shares = [*options.models, "the mixture"], [*weights, 1]
            _show_perplexities(names, shares, [*models, result.automaton()], sentences, options)
        counts = write(result)
    report(f"mixed {counts}")
    return True


def prune(options: argparse.Namespace) -> bool:
    options.outputs.protect([options.model])
    ngrams.require_size_or_threshold(options.size, options.threshold)
    with model_output(options) as write:
        counts = write(ngrams.pruned(_read(options.model, options), options.size, options.threshold))
    report(f"kept {counts}")
    return True


def _read(path: str, options: argparse.Namespace) -> ngrams.ScoredNgrams:
    """An ARPA file's n-grams are taken as they are, with no automaton between."""
    with opened_with_progress("reading", split_name(path)[0], options.encoding) as source:
        if source.head(1) and detect_format(source) == "arpa":
            return read_ngrams(source)[0]
        return ngrams.scored_ngrams(model_in(source, options))


def _sentences(path: str, options: argparse.Namespace) -> list[list[str]]:
    failures = list[Exception]()
    with opened_with_progress("reading", path, options.encoding) as source:
        if any("model" in str(kind) for kind in kinds_of(source)[:1]):
            raise JfailError("this is a model, and --tune takes a text. Give held-out sentences, one a line.")
        sentences = [words for block in sentences_of(source, False, failures) for words in block]
        if failures:
            raise JfailError("some lines are no text, so nothing is tuned. Correct them.")
    return sentences


def _show_perplexities(
    names: list[str],
    weights: list[float],
    models: list[Automaton],
    sentences: list[list[str]],
    options: argparse.Namespace,
) -> None:
    lines = [f"{'weight':>8}{'perplexity':>16}{'unknown':>9}"]
    for name, weight, model in zip(names, weights, models):
        found = ngrams.perplexity(model, sentences)
        lines.append(f"{weight:>8.4f}{figure(found.perplexity):>16}{found.unknown:>9,}  {printable(name)}")
    if options.output == "-":
        print(*lines, sep="\n", file=sys.stderr)
    else:
        show("\n".join(lines))
