"""Tokens' features, in python-crfsuite's forms, as a sparse matrix."""

from __future__ import annotations

import array
import functools
import itertools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jfail._base.arrays import Ints, offsets
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail.tagger._labels import require_short_sentence

_LISTS = list | tuple | set | frozenset | np.ndarray


class Corpus(NamedTuple):
    """A [tokens, features] CSR matrix, and where each sentence's tokens start and the last ones end."""

    matrix: scipy.sparse.csr_array
    bounds: Ints

    @property
    def lengths(self) -> Ints:
        return np.diff(self.bounds)


def features(words: Sequence[str]) -> list[list[str]]:
    """Makes good default features for each word of a sentence: it, its neighbours, its affixes and its shape.

    Later releases may add to them, and never change one, so that a saved tagger keeps its meaning.
    """
    if isinstance(words, str) or not all(isinstance(word, str) for word in words):
        raise JfailError(f"`words` is {words!r:.60}. Give a list of strings, such as `text.split()`.")
    parts = [_BEGIN, *map(_parts_of, words), _END]
    return [
        [
            *("bias", own.word, before.before, after.after, *own.spelling),
            *(f"shapes={before.shape} {own.shape}", after.shape_after, before.suffix_before, after.suffix_after),
        ]
        for before, own, after in zip(parts, parts[1:], parts[2:])
    ]


class _Parts(NamedTuple):
    """The features that a word gives itself and its neighbours."""

    shape: str
    word: str
    spelling: list[str]
    before: str
    suffix_before: str
    after: str
    shape_after: str
    suffix_after: str

    @classmethod
    def of(cls, word: str, shape: str) -> _Parts:
        lower = word.lower()
        spelling = [f"suffix{size}={lower[-size:]}" for size in range(1, 5)]
        spelling += ["capital"] * word[:1].isupper() + ["digit"] * any(map(str.isdigit, word))
        spelling += [f"prefix1={lower[:1]}", f"prefix3={lower[:3]}", f"shape={shape}"]
        before = f"before={lower}", f"suffix before={lower[-2:]}"
        after = f"after={lower}", f"shape after={shape}", f"suffix after={lower[-2:]}"
        return cls(shape, f"word={lower}", spelling, *before, *after)


_BEGIN, _END = _Parts.of("<s>", "<s>"), _Parts.of("</s>", "</s>")


@functools.lru_cache(maxsize=1 << 14)
def _parts_of(word: str) -> _Parts:
    return _Parts.of(word, _shape(word))


def _shape(word: str) -> str:
    kinds = ("X" if x.isupper() else "x" if x.isalpha() else "9" if x.isdigit() else x for x in word)
    return "".join(kind for kind, _ in itertools.groupby(kinds))[:5]


def flattened(token: object, prefix: str = "") -> list[tuple[str, float]]:
    """Lists a token's features with their values.

    A string value is part of the name, and nested names join with colons.
    """
    if isinstance(token, _LISTS):  # A set is sorted, since its order differs from run to run.
        names = [*map(_text, token)]
        return [(prefix + name, 1.0) for name in (sorted(names) if isinstance(token, set | frozenset) else names)]
    if not isinstance(token, Mapping):
        raise JfailError(f"it is {token!r:.60}. Give each token a list of strings or a dict, as `features` does")
    result: list[tuple[str, float]] = []
    for key, value in token.items():
        name = prefix + (key if type(key) is str else _text(key))
        if isinstance(value, str | bytes):
            result.append((f"{name}:{_text(value)}", 1.0))
        elif isinstance(value, bool | int | float | np.bool_ | numbers.Real):
            result.append((name, float(value)))
        elif isinstance(value, _LISTS | Mapping):
            result += flattened(value, f"{name}:")
        else:
            raise JfailError(f"{name!r} is {value!r:.60}. Give a string, a number, a list of strings or a dict")
    return result


def _text(name: object) -> str:
    if not isinstance(name, str | bytes):
        raise JfailError(f"{name!r:.60} is no feature's name. Give strings; for a vector, give a dict of its numbers")
    return name.decode(errors="surrogateescape") if isinstance(name, bytes) else str(name)


def encode(sentences: Iterable[object], numbering: dict[str, int], *, growing: bool) -> Corpus:
    """Makes the matrix of features. With `growing`, new ones are added to the numbering, and otherwise dropped."""
    if isinstance(sentences, str | Mapping) or not isinstance(sentences, Iterable):
        raise JfailError(f"`X` is a {type(sentences).__name__}. Give a list of sentences, each a list of tokens.")
    ids, values, counts, lengths = array.array("i"), array.array("f"), array.array("i"), list[int]()
    for at, sentence in enumerate(sentences):
        names, own_values, own_counts = _features_of(sentence, at)
        if growing:
            found: Iterable[int] = [numbering.setdefault(name, len(numbering)) for name in names]
        else:
            found = map(numbering.get, names, itertools.repeat(-1))
        ids.frombytes(np.fromiter(found, np.int32, len(names)).tobytes())
        values.extend(own_values)
        counts.extend(own_counts)
        lengths.append(len(own_counts))
        check_limit("arcs", len(ids) + len(counts), "The sentences have at least {} tokens and features")
    columns, data = np.frombuffer(ids, np.int32), np.frombuffer(values, np.float32)
    starts, bounds = offsets(np.frombuffer(counts, np.int32)), offsets(np.array(lengths, np.int32))
    if not np.isfinite(data).all():
        token = np.searchsorted(starts, np.isfinite(data).argmin(), side="right") - 1
        at = int(np.searchsorted(bounds, token, side="right")) - 1
        raise JfailError(
            f"X[{at}][{token - bounds[at]}] has a value that is NaN or infinite in float32. Give numbers within ±3e38."
        )
    if len(counts) > 1 and len(columns) and columns.max() < 0:
        raise JfailError(
            "The tagger knows none of these features. Make them in the same way as those that it was trained on. If a "
            'whole input may be new, give every token one more feature, such as "bias", and train again.'
        )
    kept = (columns >= 0) & (data != 0)
    matrix = scipy.sparse.csr_array((data[kept], columns[kept], offsets(kept)[starts]), (len(counts), len(numbering)))
    if growing:
        matrix.sum_duplicates()
    return Corpus(matrix, bounds)


def _features_of(sentence: Any, at: int) -> tuple[list[str], array.array[float], list[int]]:
    """Lists the names and the values of all the features of `X[at]`, and how many each token has."""
    if type(sentence).__name__ == "ItemSequence":  # python-crfsuite's own.
        sentence = sentence.items()
    if isinstance(sentence, str | Mapping) or not isinstance(sentence, Iterable):
        raise JfailError(f"X[{at}] is {sentence!r:.60}. Give a list of sentences, each a list of tokens.")
    tokens = list(sentence)
    require_short_sentence(len(tokens), f"X[{at}]")
    if set(map(type, tokens)) <= {list}:
        names = list(itertools.chain.from_iterable(tokens))
        if set(map(type, names)) <= {str}:
            return names, array.array("f", [1.0]) * len(names), list(map(len, tokens))
    pairs, counts = list[tuple[str, float]](), list[int]()
    for position, token in enumerate(tokens):
        try:
            own = flattened(token)
        except (JfailError, RecursionError, OverflowError) as error:
            hint = "; one sentence goes in a list, or to `predict_single`" * isinstance(token, str)
            raise JfailError(f"X[{at}][{position}]: {error}{hint}.") from None
        pairs += own
        counts.append(len(own))
    return [name for name, _ in pairs], array.array("f", [value for _, value in pairs]), counts
