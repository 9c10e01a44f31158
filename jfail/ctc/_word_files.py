"""Reads the text files that go with decoding under a word model: lexicons, and phrases to boost."""

from __future__ import annotations

import itertools
import math
import re

from jfail._files.io.source import Source, is_number, shown, split_fields
from jfail.ngrams import SPACES

DEFAULT_BOOST = 10.0


def read_lexicon(source: Source) -> list[tuple[str, list[str]]]:
    """Reads a word and then its tokens on each line. A separator at the end is dropped, as is the (2) of `word(2)`."""
    spellings = []
    for line, (word, *tokens) in source.rows():
        if word.startswith(";;;") or (word.startswith("#") and _is_heading(word, tokens)):
            continue
        if "#" not in word:  # Then it starts a comment, or is one of Kaldi's marks for homophones.
            tokens = [*itertools.takewhile(lambda token: not re.match("#(?!#)", token), tokens)]
        if not tokens:
            raise source.error(
                f"{shown(word)} has no spelling. Give a word and then its tokens, such as `cat c a t`.", line
            )
        if re.fullmatch(r"[01]\.[0-9]+", tokens[0]):
            raise source.error(f"{shown(tokens[0])} looks like a probability. Give the lexicon without those.", line)
        if tokens := tokens[:-1] if tokens[-1] in SPACES else tokens:
            spellings.append((re.sub(r"(?<=.)\([0-9]+\)$", "", word), tokens))
    if not spellings:
        raise source.error("the lexicon is empty. Give a word and then its tokens on each line.")
    return spellings


def _is_heading(word: str, tokens: list[str]) -> bool:
    """Tells a comment from a word such as #HASH-MARK, or from # spelt by itself."""
    return not word.strip("#") and tokens[:1] != ["#"]


def read_phrases(source: Source) -> dict[tuple[str, ...], float]:
    """Reads a phrase on each line, and perhaps after a tab its boost."""
    boosts: dict[tuple[str, ...], float] = {}
    for line, content in source.lines():
        phrase, has_boost, number = content.strip(" \t").partition("\t")
        if not (words := tuple(split_fields(phrase))):
            continue
        boost = DEFAULT_BOOST
        if has_boost:
            boost = float(number.replace(",", ".")) if is_number(number.strip(" \t")) else math.nan
        if not boost < math.inf:
            raise source.error(
                f"the boost is {shown(number)}. Give a phrase, and after a tab a number such as 5.", line
            )
        if boosts.setdefault(words, boost) != boost:
            raise source.error(f"{shown(phrase)} is listed twice, with different boosts. Drop one.", line)
    if not boosts:
        raise source.error("the file lists no phrases. Give one a line.")
    return boosts
