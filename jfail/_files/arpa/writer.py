"""Writes backoff n-gram models in ARPA format."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from typing import IO, Any

import numpy as np

from jfail._base.arrays import Floats, where
from jfail._base.errors import JfailError, warn
from jfail._files.arpa.text import write_ngrams
from jfail._files.io.kinds import ARPA
from jfail._files.io.output import open_compressed
from jfail._files.io.source import PathOrFile
from jfail.automaton import ANY, Automaton
from jfail.ngrams import (
    IMPOSSIBLE,
    LN10,
    UNKNOWN_WORDS,
    UNLISTED,
    Ngrams,
    ScoredNgrams,
    Scores,
    Trie,
    by_node,
    listed_ngrams,
    score_missing,
    tables_of,
)

_ROUNDING = 1e-4  # A certainty's log10 probability may be this much above 0.
_DECIMALS = 7  # Of log10. KenLM reads them as float32, which holds no more.
_NAME = re.compile(r"[^ \t-\r\0\ud800-\udfff]+")


def write_arpa(path: PathOrFile, model: Automaton) -> None:
    """Writes an n-gram model atomically, with the same score for every sentence. KenLM can load the file.

    A model from `read_arpa` keeps its n-grams. A final weight becomes one more unless it is what backing off gives, so
    train with `Backoff.tied`. A name that ends in .gz, .bz2 or .xz is compressed.

    Raises:
        JfailError: with the reason, if the automaton is no n-gram model or has a probability above 1.
    """
    (tables, words), dtype = listed_ngrams(model), Scores.of(model).arcs.dtype
    tables = [Ngrams(x.words, _log10(x.scores, dtype), _log10(x.backoffs, dtype)) for x in tables]
    _require_names(words)
    for table in tables:
        if table.scores.max(initial=0) > _ROUNDING:
            ngram = " ".join(str(words[word]) for word in table.words[:, table.scores.argmax()])
            raise JfailError(
                f"The n-gram {ngram!r} has the log10 probability {table.scores.max():.4g}, above 0, which ARPA files "
                "cannot have. Use `Backoff.normalised` first, or `jfail convert --normalise`."
            )
        table.scores.clip(max=0, out=table.scores)
    if any((table.backoffs == -np.inf).any() for table in tables):
        warn(f"KenLM refuses a backoff weight of zero, so each is written as log10 {IMPOSSIBLE:g}.")
        tables = [x._replace(backoffs=np.where(x.backoffs == -np.inf, IMPOSSIBLE, x.backoffs)) for x in tables]
    trie, nodes = Trie.of([table.words for table in tables], len(words))
    with open_compressed(path, ARPA) as stream:
        write_ngrams(stream, _for_kenlm(ScoredNgrams(trie, *by_node(trie, nodes, tables), words)))


def write_made(stream: IO[Any], ngrams: ScoredNgrams, on_lines: Callable[[int], object]) -> None:
    """Writes a normalised model that jfail has made, without building its automaton. It rounds the figures in place."""
    _require_names(ngrams.words)
    if UNLISTED in ngrams.words:
        ngrams.scores[1 + ngrams.words.index(UNLISTED)] = np.nan
    ngrams = _for_kenlm(ngrams)
    for figures in (ngrams.scores, ngrams.backoffs):
        figures.round(_DECIMALS, out=figures)
    write_ngrams(stream, ngrams, on_lines)


def _require_names(words: Sequence[Hashable]) -> None:
    seen = set[str]()
    for word in words:
        if (name := str(word)) in seen or word is ANY or not _NAME.fullmatch(name):
            raise JfailError(
                f"The label {word!r} cannot be a word of an ARPA file: it is empty, holds a space, is a "
                "blank, or is spelt like another. Rename it, or use `jfail.save`."
            )
        seen.add(name)
    if seen >= set(UNKNOWN_WORDS[:2]):
        warn("The model has both <unk> and <UNK>, which KenLM takes for one word. Rename one if it is to read this.")


def _log10(values: Floats, dtype: np.dtype) -> Floats:
    """Converts to log10 with the fewest digits that read back as the same weights, so a file's own figures return."""
    values = values.astype(float)
    result = values / LN10 + 0.0
    if dtype == np.float32:
        pending = where((np.abs(result) > 1e-30) & (np.abs(result) < 1e30))
        for digits in range(5, 10):
            scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(result[pending]))))
            rounded = np.round(result[pending] * scale) / scale
            same = ((rounded * LN10).astype(dtype) == values[pending].astype(dtype)) | (digits == 9)
            result[pending[same]], pending = rounded[same], pending[~same]
    return result


def _for_kenlm(ngrams: ScoredNgrams) -> ScoredNgrams:
    """KenLM adds the suffixes that a pruned model lacks, and fails if they fill its hash tables.

    Those have room for half as many again. Only then are the suffixes listed here, with the scores that backing off
    gives them.
    """
    trie, num_words = ngrams.trie, len(ngrams.words)
    if not any((trie.link[level] < start).any() for level, start in zip(trie.levels(), trie.bounds)):
        return ngrams
    tables = tables_of(ngrams)
    suffixes = [np.hstack([x.words[-order:] for x in tables[order - 1 :]]) for order in range(1, len(tables) + 1)]
    whole, whole_nodes = Trie.of(suffixes, num_words)
    listed, needed = np.diff(trie.bounds[2:]), np.diff(whole.bounds[2:])
    if (needed < np.maximum(listed + 1, listed * 3 // 2)).all():
        return ngrams
    score, backoff = by_node(whole, whole_nodes, tables)
    unused = 1 + where(np.isnan(score[1 : 1 + num_words]))
    score[unused] = 0
    score_missing(whole, score, backoff)
    score[unused] = np.nan
    return ngrams if (score > _ROUNDING).any() else ScoredNgrams(whole, score.clip(max=0), backoff, ngrams.words)
