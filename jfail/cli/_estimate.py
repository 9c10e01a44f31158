"""`jfail estimate`: a Kneser-Ney model of a text with one sentence a line."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from jfail._base.errors import JfailError, warn
from jfail._files.arpa.reader import DATA_LINE
from jfail._files.arpa.text import write_ngrams
from jfail._files.io.container import is_saved
from jfail._files.io.output import COMPRESSORS, open_compressed
from jfail._files.io.source import split_fields
from jfail._files.saved import save
from jfail.cli._console import progress, report
from jfail.cli._inputs import opened, opened_with_progress
from jfail.ctc._token_lists import read_vocabulary
from jfail.ctc._writing import SPACES, is_blank, is_special
from jfail.ngrams._estimating.corpus import Corpus
from jfail.ngrams._estimating.estimate import checked_thresholds, estimated_ngrams
from jfail.ngrams._scored import ScoredNgrams
from jfail.ngrams._words import BEGIN, END, UNKNOWN_WORDS, listed

_SEPARATOR = "|"
_NEVER_SPELT = frozenset({BEGIN, END, *UNKNOWN_WORDS})
_DECIMALS = 7  # Of log10. KenLM reads them as float32, which holds no more.


def estimate(options: argparse.Namespace) -> bool:
    paths = options.texts or ["-"]
    if [options.tokens, *paths].count("-") > 1:
        raise JfailError("Only one file can come from standard input. Name the others.")
    thresholds, is_saving = checked_thresholds(options.order, options.prune), _is_saving(options)
    _refuse_to_replace(options.output)
    options.used.add("to")
    with open_compressed(sys.stdout if options.output == "-" else options.output) as stream:  # A bad path fails now.
        corpus = _read_corpus(paths, options)
        with progress("counting"):
            ngrams = estimated_ngrams(corpus, thresholds)
        del corpus
        _write(stream, ngrams, options.output, is_saving)
    counts = ", ".join(f"{count:,} {order}-grams" for order, count in enumerate(np.diff(ngrams.trie.bounds[1:]), 1))
    report(f"estimated {counts}")
    return True


def _is_saving(options: argparse.Namespace) -> bool:
    stem, suffix = os.path.splitext(options.output.lower())
    name = stem if suffix in COMPRESSORS else stem + suffix
    is_saving = options.to == "jfail" if options.to else name.endswith(".jfail")
    if options.output == "-" and sys.stdout.isatty():
        raise JfailError("A model is not written to a terminal. Name a file, or redirect the output.")
    return is_saving


def _refuse_to_replace(path: str) -> None:
    """Guards a text that was named first by mistake."""
    if os.path.isfile(path) and os.path.getsize(path):
        with opened(path, None) as source:
            if not is_saved(source) and not DATA_LINE.search(source.text_head()):
                raise JfailError("this is not a model, so it is not replaced. Name the model to write first.")


def _write(stream: IO[Any], ngrams: ScoredNgrams, name: str, is_saving: bool) -> None:
    if is_saving:
        with progress(f"writing {name}"):
            save(stream, ngrams.automaton())
        return
    for figures in (ngrams.scores, ngrams.backoffs):
        figures.round(_DECIMALS, out=figures)
    with progress(f"writing {name}", len(ngrams.scores) - 1, unit=" n-grams") as bar:
        write_ngrams(stream, ngrams, bar.update)


def _read_corpus(paths: list[str], options: argparse.Namespace) -> Corpus:
    tokens = _text_tokens(options)
    corpus = Corpus(options.order, tokens or ())
    for token in tokens or ():
        for other_case in (token.lower(), token.upper()):
            corpus.read_as(other_case, token)
    separator = _SEPARATOR if tokens is None else next((name for name in SPACES if name in tokens), "")

    units = options.units
    for sentences in _blocks(paths, options):
        units = units or _units_for(tokens, separator, sentences)
        corpus.add([_characters(words, separator) for words in sentences] if units == "characters" else sentences)
    if tokens is not None:
        _check_against_tokens(corpus)
    return corpus


def _blocks(paths: list[str], options: argparse.Namespace) -> Iterator[list[list[str]]]:
    for path in paths:
        with opened_with_progress("reading", path, options.encoding) as source:
            for _, block in source.blocks():
                lines = block.replace("\f", " ").replace("\v", " ").split("\n")[:-1]  # No ARPA word can hold those.
                if sentences := [words for words in map(split_fields, lines) if words or options.keep_empty]:
                    yield sentences


def _text_tokens(options: argparse.Namespace) -> list[str] | None:
    """Reads the network's tokens that are text. A space becomes the separator, since an ARPA word cannot be one."""
    if options.tokens is None:
        return None
    with opened(options.tokens, options.encoding) as source:
        tokens = [_SEPARATOR if token == " " else token for token in read_vocabulary(source, options.language)]
        if spaced := [token for token in tokens if any(space in token for space in " \t\n\r\f\v\0")]:
            source.warn(f"the tokens {listed(spaced)} hold white space, which no model's word can. They are left out.")
    return [token for token in tokens if not is_special(token) and not is_blank(token) and token not in spaced]


def _units_for(tokens: list[str] | None, separator: str, sentences: list[list[str]]) -> str:
    """Chooses characters if the network's tokens are such, and the text is not yet cut into them."""
    if tokens is None or any(len(token) > 1 and token[0] not in "<[" for token in tokens):
        return "words"
    is_cut = all(len(word) == 1 or word[0] in "<[" for words in sentences for word in words)
    return "words" if is_cut and (not separator or any(separator in words for words in sentences)) else "characters"


def _characters(words: list[str], separator: str) -> list[str]:
    """Spells the words, with the separator between them. Where the text has that already, it stands for a space."""
    result: list[str] = []
    for word in split_fields(" ".join(words).replace(separator, " ")) if separator else words:
        if separator and result and result[-1] not in (BEGIN, END) and word not in (BEGIN, END):
            result.append(separator)
        result += [word] if word in _NEVER_SPELT else word
    return result


def _check_against_tokens(corpus: Corpus) -> None:
    counts = np.bincount(corpus.tokens(), minlength=len(corpus.words))
    others = [corpus.words[corpus.num_given + at] for at in np.argsort(-counts[corpus.num_given :], kind="stable")]
    if counts[corpus.num_given :].sum() > counts[3 : corpus.num_given].sum():
        raise JfailError(
            f"Most of the text is not made of the tokens: it has {listed(others)}. Cut it into those with the "
            "network's tokenizer, with spaces between. For a model of words, drop --tokens."
        )
    if others:
        warn(
            f"The text has {listed(others)}, which are no tokens and are counted all the same. Clean it to fit better."
        )
