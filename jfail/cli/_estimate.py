"""`jfail estimate`: a Kneser-Ney model of a text with one sentence a line."""

from __future__ import annotations

import argparse
import os
import re
import sys
from collections.abc import Collection, Hashable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from jfail._base.errors import JfailError, warn
from jfail._files.arpa.text import write_ngrams
from jfail._files.io.kinds import ARPA, SLF, kinds_of, saved
from jfail._files.io.output import COMPRESSORS, open_compressed
from jfail._files.io.source import split_fields
from jfail._files.saved import save
from jfail.cli._console import progress, report
from jfail.cli._inputs import opened, opened_with_progress, require_one_standard_input
from jfail.ctc._token_lists import read_vocabulary
from jfail.ngrams._case import folded, is_bracketed
from jfail.ngrams._estimating.corpus import Corpus
from jfail.ngrams._estimating.estimate import checked_thresholds, estimated_ngrams
from jfail.ngrams._scored import ScoredNgrams
from jfail.ngrams._words import BEGIN, END, UNKNOWN_WORDS, listed
from jfail.ngrams._writing import SPACES, Writing, is_blank, is_special

_SEPARATOR = "|"
_DECIMALS = 7  # Of log10. KenLM reads them as float32, which holds no more.


def estimate(options: argparse.Namespace) -> bool:
    paths = options.texts or ["-"]
    require_one_standard_input([options.tokens, *paths])
    thresholds, is_saving = checked_thresholds(options.order, options.prune), _is_saving(options)
    options.used.add("to")
    kind = saved("automaton") if is_saving else ARPA
    with open_compressed(
        sys.stdout if options.output == "-" else options.output, kind
    ) as stream:  # A bad path fails now.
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


def _write(stream: IO[Any], ngrams: ScoredNgrams, name: str, is_saving: bool) -> None:
    if is_saving:
        with progress(f"writing {name}"):
            save(stream, ngrams.automaton())
        return
    for figures in (ngrams.scores, ngrams.backoffs):
        figures.round(_DECIMALS, out=figures)
    with progress(f"writing {name}", len(ngrams.scores) - 1, unit=" n-grams") as bar:
        write_ngrams(stream, ngrams, bar.update)


class _Tokens(NamedTuple):
    """A network's tokens that are text, as the model's words.

    Attributes:
        separator: the one between words, or "" if there is none.
        are_characters: as in `Writing`.
    """

    words: list[str]
    separator: str
    are_characters: bool


def _read_corpus(paths: list[str], options: argparse.Namespace) -> Corpus:
    tokens = _Tokens([], _SEPARATOR, are_characters=False) if options.tokens is None else _read_tokens(options)
    corpus, units = Corpus(options.order, tokens.words), options.units
    corpus.ignore_case_of_given_words()
    unspelt = {BEGIN, END, *map(folded, (*UNKNOWN_WORDS, *filter(is_bracketed, tokens.words)))}
    for sentences in _blocks(paths, options):
        units = units or ("characters" if tokens.are_characters and not _are_cut(sentences, tokens) else "words")
        if units == "characters":
            sentences = [_characters(words, tokens.separator, unspelt) for words in sentences]
        corpus.add(sentences)
    if options.tokens is not None:
        _check_against_tokens(corpus)
    return corpus


def _blocks(paths: list[str], options: argparse.Namespace) -> Iterator[list[list[str]]]:
    for path in paths:
        with opened_with_progress("reading", path, options.encoding) as source:
            if (found := kinds_of(source)[:1]) in ([ARPA], [SLF], [saved("automaton")]):
                raise JfailError(f"this is {found[0]}, and not a text. Name the model to write, and then the texts.")
            for _, block in source.blocks():
                lines = block.replace("\f", " ").replace("\v", " ").split("\n")[:-1]  # No ARPA word can hold those.
                if sentences := [words for words in map(split_fields, lines) if words or options.keep_empty]:
                    yield sentences


def _read_tokens(options: argparse.Namespace) -> _Tokens:
    with opened(options.tokens, options.encoding) as source:
        given = [token for token in read_vocabulary(source, options.language) if not is_blank(token)]
        if spaced := [token for token in given if token != " " and re.search(r"[ \t-\r\0]", token)]:
            source.warn(f"the tokens {listed(spaced)} hold white space, which no model's word can. They are left out.")
    writing = Writing.of(["", *given], blank=0)
    # An ARPA word cannot be a space, so that takes another of its names, which `decode` knows too.
    renamed = {" ": next(name for name in SPACES[1:] if name not in given)} if " " in given else {}
    words = [renamed.get(token, token) for token in given if not is_special(token) and token not in spaced]
    separator = str(writing.separator or "")
    return _Tokens(words, renamed.get(separator, separator), writing.is_by_characters)


def _are_cut(sentences: list[list[str]], tokens: _Tokens) -> bool:
    """Says whether the text already has spaces between its characters."""
    has_no_words = all(len(word) == 1 or is_bracketed(word) for words in sentences for word in words)
    return has_no_words and (not tokens.separator or any(tokens.separator in words for words in sentences))


def _characters(words: list[str], separator: str, unspelt: Collection[Hashable]) -> list[str]:
    """Spells the words, with the separator between them. Where the text has that already, it stands for a space."""
    result: list[str] = []
    for word in split_fields(" ".join(words).replace(separator, " ")) if separator else words:
        if separator and result and result[-1] not in (BEGIN, END) and word not in (BEGIN, END):
            result.append(separator)
        result += [word] if word.lower() in unspelt else word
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
