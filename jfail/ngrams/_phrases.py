"""`phrases`: Aho and Corasick's automaton, with weights."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jfail._base.arrays import arange
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._base.values import Value, rows, rows_or
from jfail.automaton import Automaton, checked_symbols, listed_values
from jfail.ngrams._trie import Trie
from jfail.ngrams._words import SENTENCE_MARKS, UNKNOWN_WORDS, Words
from jfail.semirings import Log, Semiring
from jfail.weights import require_semiring


def phrases(
    weighted: Mapping[Any, Value] | Iterable[tuple[Sequence[Hashable], Value]],
    *,
    symbols: Sequence[Hashable] | None = None,
    semiring: Semiring = Log,
    required: bool = False,
) -> Automaton:
    """Builds the automaton that gives a string the ⊗ of a phrase's weight for each occurrence, overlapping or not.

    It is deterministic, so it serves in a `Scorer` and a `Chain` as well as in `intersect`. Needs a commutative ⊗. Its
    size is that of the phrases plus the symbols. Aho and Corasick, 1975.

    Args:
        weighted: each phrase with its weight; the semiring's zero bans it. A phrase is a sequence of words, or a string
            that is split at spaces.
        symbols: all the words that a string may have, such as `model.symbols`, whose numbering it then shares. By
            default they are the phrases' words and `<unk>`, which stands for any other.
        semiring: what the weights are.
        required: whether to rule out the strings that hold none of the phrases. That doubles the size.

    Examples:
        >>> import jfail
        >>> boost = phrases({"a a": 1.0, "a b": 10.0})
        >>> product = jfail.intersect(jfail.sentence("a a a b c".split()), boost)
        >>> float(jfail.pathsum(jfail.schedule(product), product.weights))
        12.0
    """
    if not require_semiring(semiring).commutative:
        raise JfailError(f"Phrases may end together, so they need a commutative ⊗, which {semiring} lacks.")
    listed = listed_phrases(weighted)
    if symbols is None:
        symbols = [*dict.fromkeys([*(word for phrase in listed for word in phrase), UNKNOWN_WORDS[0]])]
    words = Words(checked_symbols(symbols))
    check_limit("arcs", len(words.symbols) + sum(map(len, listed)), "The phrases' automaton has up to {} arcs")
    numbered = [_numbered(phrase, words) for phrase in listed]
    if not len(words.symbols):
        raise JfailError("`symbols` is empty. Give the words that a string may have, or leave it out.")

    trie, phrase_of_node = Trie.of_lists(numbered, len(words.symbols))
    weights = rows_or(listed_values(semiring, listed.values(), "weighted"), phrase_of_node, semiring.one)
    # An arc has the weight of each phrase that ends with it. Those lie down the suffix links, which doubling covers.
    link, ends_phrase = trie.link.clip(0), phrase_of_node >= 0
    while link.any():
        weights, ends_phrase, link = (
            semiring.times(weights, rows(weights, link)),
            ends_phrase | ends_phrase[link],
            link[link],
        )
    arc_nodes = arange(1, len(trie.parent))
    topology = trie.topology(arc_nodes)
    (sources, labels, targets), failures, count = topology.arcs, topology.failures, len(topology.nodes)
    if required:  # The first phrase leads to a copy of the states, and only that copy is final.
        sources, labels = np.append(sources, sources + count), np.tile(labels, 2)
        targets = np.append(targets + count * ends_phrase[arc_nodes], targets + count)
        failures = np.append(failures[0], failures[0] + count), np.append(failures[1], failures[1] + count)
        arc_nodes = np.tile(arc_nodes, 2)
    return Automaton.from_arrays(
        sources,
        labels,
        targets,
        rows(weights, arc_nodes),
        failures=(*failures, None),
        initial={0: semiring.one},
        final=dict.fromkeys(range(count, 2 * count) if required else range(count), semiring.one),
        semiring=semiring,
        symbols=words.symbols,
    )


def _numbered(phrase: tuple[Hashable, ...], words: Words) -> list[int]:
    numbers = []
    for word in phrase:
        if (number := words.number(word)) is None:
            remedy = "Leave out the sentence mark" if word in SENTENCE_MARKS else "Check its spelling"
            raise JfailError(
                f"The phrase {phrase} has the word {word!r}, which is not in `symbols`, so it could never occur. "
                f"{remedy}, or drop the phrase."
            )
        numbers.append(number)
    return numbers


def listed_phrases(weighted: Iterable[object]) -> dict[tuple[Hashable, ...], Value]:
    """Checks the phrases, and returns each as a tuple of words, with its weight."""
    result: dict[tuple[Hashable, ...], Value] = {}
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
