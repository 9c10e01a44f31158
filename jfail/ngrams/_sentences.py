"""Takes a user's sentences, a block at a time."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Hashable, Iterable, Iterator, Sequence

from jfail._base.errors import JfailError

_SENTENCES_AT_ONCE = 10_000


def in_blocks(sentences: Iterable[Sequence[Hashable]]) -> Iterator[list[Sequence[Hashable]]]:
    """Yields lists of the sentences, each of which is checked to be a list of words."""
    if isinstance(sentences, str | bytes) or not isinstance(sentences, Iterable):
        raise JfailError(
            f"`sentences` is a {type(sentences).__name__}. Give lists of words, such as `map(str.split, lines)`; "
            "the commands `jfail estimate` and `jfail perplexity` read files."
        )
    remaining = map(checked_sentence, sentences)
    while block := [*itertools.islice(remaining, _SENTENCES_AT_ONCE)]:
        yield block


def checked_sentence(sentence: Sequence[Hashable]) -> Sequence[Hashable]:
    if type(sentence) is list:  # The usual case, which a million sentences must pass quickly.
        return sentence
    words = sentence.tolist() if hasattr(sentence, "tolist") else sentence
    if isinstance(words, str | bytes) or not isinstance(words, Sequence):
        raise JfailError(f"The sentence {words!r:.60} is not a list of words. Give `text.split()`.")
    if len(words) == 2 and isinstance(words[0], tuple) and isinstance(words[1], numbers.Real):
        raise JfailError(f"{words!r:.60} is a sentence with its count. Give the `Counter` itself, and not its items.")
    return words
