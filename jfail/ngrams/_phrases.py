"""`phrases`: Aho and Corasick's automaton, with weights."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jfail._base.arrays import arange, where
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._base.values import rows, rows_or
from jfail.automaton import Automaton, checked_symbols, listed_values
from jfail.ngrams._trie import Trie
from jfail.ngrams._words import SENTENCE_MARKS, UNKNOWN_WORDS, Words
from jfail.semirings import Log, Semiring
from jfail.weights import require_semiring


def phrases(
    weighted: Mapping[Any, Any] | Iterable[tuple[Any, Any]],
    *,
    symbols: Sequence[Hashable] | None = None,
    semiring: Semiring = Log,
) -> Automaton:
    """The automaton that gives any string the ⊗ of a phrase's weight for each occurrence, overlapping ones too.

    It is deterministic, so it serves in a `Scorer` and a `Chain` as well as in `intersect`. Needs a commutative ⊗. Its
    size is that of the phrases plus the symbols. Aho and Corasick, 1975.

    Args:
        weighted: each phrase with its weight; the semiring's zero bans it. A phrase is a sequence of words, or a string
            that is split at spaces.
        symbols: all the words that a string may have, such as `model.symbols`, whose numbering it then shares. By
            default they are the phrases' words and `<unk>`, which stands for any other.
        semiring: what the weights are.

    >>> import jfail
    >>> boost = phrases({"a a": 1.0, "a b": 10.0})
    >>> product = jfail.intersect(jfail.sentence("a a a b c".split()), boost)
    >>> float(jfail.pathsum(jfail.schedule(product), product.weights))
    12.0
    """
    if not require_semiring(semiring).commutative:
        raise JfailError(f"Phrases may end together, so they need a commutative ⊗, which {semiring} lacks.")
    listed = _listed(weighted)
    if symbols is None:
        symbols = [*dict.fromkeys([*(word for phrase in listed for word in phrase), UNKNOWN_WORDS[0]])]
    words, lengths = Words(checked_symbols(symbols)), np.array([*map(len, listed)], np.int32)
    check_limit("arcs", len(words.symbols) + int(lengths.sum()), "The phrases' automaton has up to {} arcs")
    numbered = [[words.number(word) for word in phrase] for phrase in listed]
    for phrase, numbers in zip(listed, numbered):
        if None in numbers:
            word = phrase[numbers.index(None)]
            remedy = "Leave out the sentence mark" if word in SENTENCE_MARKS else "Check its spelling"
            raise JfailError(
                f"The phrase {phrase} has the word {word!r}, which is not in `symbols`, so it could never occur. "
                f"{remedy}, or drop the phrase."
            )
    if not len(words.symbols):
        raise JfailError("`symbols` is empty. Give the words that a string may have, or leave it out.")

    by_length = [where(lengths == length) for length in range(1, int(lengths.max(initial=1)) + 1)]
    tables = [
        np.array([numbered[i] for i in chosen], np.int32).reshape(-1, n).T for n, chosen in enumerate(by_length, 1)
    ]
    trie, nodes = Trie.of(tables, len(words.symbols))
    own = np.full(len(trie.parent), -1, np.int32)
    own[np.concatenate(nodes)] = np.concatenate(by_length)
    # An arc has the weight of each phrase that ends with it. Those lie down the suffix links, which doubling covers.
    weights, link = rows_or(listed_values(semiring, listed.values(), "weighted"), own, semiring.one), trie.link.clip(0)
    while link.any():
        weights, link = semiring.times(weights, rows(weights, link)), link[link]
    (states, state_of), arcs = trie.states(trie.has_children()), arange(1, len(own))
    return Automaton.from_arrays(
        state_of[trie.parent[arcs]],
        trie.symbol[arcs],
        state_of[arcs],
        rows(weights, arcs),
        failures=(arange(1, len(states)), state_of[trie.link[states[1:]]], None),
        initial={0: semiring.one},
        final=dict.fromkeys(range(len(states)), semiring.one),
        semiring=semiring,
        symbols=words.symbols,
    )


def _listed(weighted: Any) -> dict[tuple[Hashable, ...], Any]:
    result: dict[tuple[Hashable, ...], Any] = {}
    for item in weighted.items() if isinstance(weighted, Mapping) else weighted:
        if (
            isinstance(item, str)
            or not isinstance(item, Sequence)
            or len(item) != 2
            or not isinstance(item[0], Iterable)
        ):
            raise JfailError(f"{item!r} is not a phrase with its weight. Give pairs such as ('new york', 2.0).")
        given = item[0].tolist() if hasattr(item[0], "tolist") else item[0]
        phrase = tuple(filter(None, given.split(" ")) if isinstance(given, str) else given)
        if not phrase or phrase in result:
            raise JfailError(f"The phrase {item[0]!r} is {'listed twice' if phrase else 'empty'}. Drop it.")
        check_limit("ngram_order", len(phrase), "A phrase has {} words")
        result[phrase] = item[1]
    return result
