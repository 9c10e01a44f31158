"""Which of a model's words each column of a network stands for."""

from __future__ import annotations

import numbers
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from jfail._base.arrays import Ints
from jfail._base.errors import JfailError, warn
from jfail.ngrams import (
    SENTENCE_MARKS,
    SPACES,
    UNLISTED,
    Case,
    Words,
    are_turkic,
    composed,
    in_any_case,
    is_special,
    listed,
)
from jfail.scorer import LACKING


def checked_tokens(tokens: Iterable[Hashable], blank: int) -> tuple[tuple[Hashable, ...], int]:
    """Returns the tokens, and the blank's column counted from the first."""
    if isinstance(tokens, os.PathLike) or (isinstance(tokens, str) and os.path.exists(tokens)):
        raise JfailError(
            f"`tokens` is the path {os.fspath(tokens)!r}. Give the list that `ctc.read_tokens` reads there."
        )
    if isinstance(tokens, Mapping | set | frozenset) or not isinstance(tokens, Iterable):
        raise JfailError(
            f"`tokens` is a {type(tokens).__name__}. List the word of each column in order, the blank's too: "
            "`range(count)` if they have no names, or `sorted(vocabulary, key=vocabulary.get)`."
        )
    tokens = tuple(tokens.tolist() if hasattr(tokens, "tolist") else tokens)
    if wrong := [token for token in tokens if not isinstance(token, Hashable)]:
        raise JfailError(f"The token {wrong[0]!r} cannot be a word. Give a flat list, with one word for each column.")
    if len(tokens) < 2:
        raise JfailError(f"`tokens` has {len(tokens)} entries. List every column: the blank and at least one more.")
    if (
        isinstance(blank, bool)
        or not isinstance(blank, numbers.Integral)
        or not -len(tokens) <= int(blank) < len(tokens)
    ):
        raise JfailError(
            f"`blank` is {blank!r}. Give its column, from 0 to {len(tokens) - 1}; `tokens` must have an entry for it."
        )
    return tokens, int(blank) % len(tokens)


def in_model_spelling(words: Words, tokens: Sequence[Hashable], blank: int) -> list[list[Hashable]]:
    """Lists the model's words for each token. One that it lacks in any spelling stays as it is.

    The model may have another name for the space, another normal form, or, if the network has one case, the other. Only
    Σ has two words, since it has two small letters.
    """
    lacking = {token for at, token in enumerate(tokens) if at != blank and words.number(token) is None}
    if not lacking or words.numbers is None:
        return [[token] for token in tokens]
    ordinary = [word for word in words.symbols if isinstance(word, str) and not is_special(word)]
    variants_of = in_any_case(ordinary, are_turkic({*"".join(map(str, tokens))}, {*"".join(ordinary)}))
    keeps_case = Case.of(tokens) == Case.MIXED
    spaces = [name for name in SPACES if name in words.numbers and name not in tokens]

    def spellings_of(token: Hashable) -> list[Hashable]:
        variants = spaces if token in SPACES else variants_of(token)
        if token in SPACES or not keeps_case:
            return [x for x in variants if str(x).islower()] if "Σ" in str(token) else [*variants[:1]]
        return [x for x in variants if composed(str(x)) == composed(str(token))][:1]

    return [(token in lacking and spellings_of(token)) or [token] for token in tokens]


def column_ids(words: Words, marks: tuple[int, int], tokens: Sequence[Hashable], blank: int, unknown: Hashable) -> Ints:
    """Returns each column's label in the model.

    The blank's is -1, and that of a token which no arc reads is LACKING. So is that of the labels `marks`, which
    are read before the first frame and after the last.
    """
    names = [min(each, key=lambda x: str(x).count("ς")) for each in in_model_spelling(words, tokens, blank)]
    found = {column: words.number(name) for column, name in enumerate(names) if column != blank}
    found = {column: None if label in marks else label for column, label in found.items()}
    other = words.unknown_word(unknown)
    _check_fit(words, {tokens[column]: label for column, label in found.items()}, other, unknown)
    ids, other_id = np.full(len(tokens), -1, np.int32), LACKING if other is None else words.number(other)
    ids[list(found)] = np.array([other_id if label is None else label for label in found.values()])
    return ids


def _check_fit(words: Words, labels: dict[Hashable, int | None], other: Hashable, unknown: Hashable) -> None:
    # A sentence mark needs no warning, and nor does another token that is no text if it can never be emitted.
    labels = {token: label for token, label in labels.items() if token not in SENTENCE_MARKS}
    labels = {token: label for token, label in labels.items() if other is not None or not is_special(token)}
    lacking = [token for token, label in labels.items() if label is None]

    def report_misfit(message: str) -> None:
        if unknown is True:
            raise JfailError(f"{message} If they are meant so, say what stands for those that it lacks: `unknown=`.")
        warn(message)

    if _has_longer_words(words, list(labels)):
        report_misfit(
            f"The tokens, such as {listed(list(labels))}, do not look like the model's words, most of which are "
            "longer. For a model of whole words, pass `jfail.spell_out(model)`, or use `ctc.BeamDecoder`."
        )
    if not lacking:
        return
    if 2 * len(lacking) > len(labels):
        cause = f"The tokens do not look like the model's words, such as {listed(words.symbols[:6])}: it lacks"
    elif unknown is True:
        cause = "The model lacks"
    else:
        return
    fates: dict[Hashable, str] = {
        None: "can never be emitted",
        UNLISTED: "is scored as a unigram of log10 probability -100",
    }
    (report_misfit if 2 * len(lacking) > len(labels) else warn)(
        f"{cause} {listed(lacking)}, so each {fates.get(other, f'is scored as {other!r}')}. "
        "Check the tokens' spelling and case, and the blank's column."
    )


def _has_longer_words(words: Words, tokens: list[Hashable]) -> bool:
    if words.numbers is None or not all(isinstance(token, str) for token in tokens):
        return False
    # Special tokens, such as <pad> and [UNK], say nothing about how long the ordinary ones are.
    longest = max((len(text) for text in map(str, tokens) if text[:1] + text[-1:] not in ("<>", "[]")), default=0)
    ordinary = [text for text in map(str, words.symbols) if text not in SENTENCE_MARKS and text[:1] != "<"]
    return 2 * sum(len(text) > longest for text in ordinary) > len(ordinary)
