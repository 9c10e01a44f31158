"""Counts the n-grams of a text."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, arange, offsets, pair_keys, run_starts, sort_order
from jfail._base.workers import in_parts, on_every_core
from jfail.ngrams._estimating.corpus import END_ID
from jfail.ngrams._trie import Trie


class _Occurrences(NamedTuple):
    """Where some n-grams of one length start in the text, and the node of each. They are sorted by node."""

    starts: Ints
    nodes: Ints


class _Nodes(NamedTuple):
    """Fields of a `Trie`, and how often each node occurs."""

    parent: Ints
    symbol: Ints
    link: Ints
    counts: Ints


def count_ngrams(tokens: Ints, num_words: int, order: int) -> tuple[Trie, Ints]:
    """Returns the trie of every n-gram within a sentence, and how often each node occurs.

    Each round extends every occurrence by one word. The occurrences are cut into parts by their first word, so the
    parts are sorted by themselves, on every core.
    """
    root_or_word = np.minimum(arange(-1, num_words), 0)
    counts = np.append([0], np.bincount(tokens, minlength=num_words)).astype(np.int32)
    found, bounds = [_Nodes(root_or_word, arange(-1, num_words), root_or_word, counts)], [0, 1, 1 + num_words]
    node_at, by_word = tokens + 1, sort_order(tokens)
    nodes = node_at[by_word]
    parts = in_parts(lambda part: _Occurrences(by_word[part], nodes[part]), slice(0, len(nodes)), keeping_runs_of=nodes)
    for length in range(1, order):
        new = _add_word(parts, tokens, length, num_words, node_at, bounds[-1])
        bounds.append(bounds[-1] + sum(len(part.parent) for part in new))
        found += new
    *fields, counts = map(np.concatenate, zip(*found))
    return Trie(fields[0], fields[1], fields[2], bounds), counts


def _add_word(
    parts: list[_Occurrences], tokens: Ints, length: int, num_words: int, node_at: Ints, first_node: int
) -> list[_Nodes]:
    """Makes the nodes that are one word longer than `length`, and brings `parts` and `node_at` up to date.

    `node_at` has the node of the occurrence at each start. The occurrence that starts one token later is a longer one's
    suffix, so the suffix links need no search.
    """

    def extend(at: int) -> _Nodes:
        starts, prefixes = parts[at]
        goes_on = tokens.take(starts + (length - 1)) != END_ID
        starts, prefixes = starts[goes_on], prefixes[goes_on]
        words = tokens.take(starts + length)
        order = sort_order(keys := pair_keys(prefixes - prefixes[:1], words, num_words))
        starts, is_first = starts.take(order), run_starts(keys.take(order))
        parts[at], first = _Occurrences(starts, np.cumsum(is_first, dtype=np.int32) - 1), np.flatnonzero(is_first)
        counts = np.diff(first, append=len(starts)).astype(np.int32)
        return _Nodes(prefixes[first], words.take(order[first]), node_at.take(starts[first] + 1), counts)

    def number(at: int) -> None:
        starts, nodes = parts[at]
        nodes += firsts[at]
        node_at.put(starts, nodes)

    sizes = [len(part.starts) for part in parts]
    new = on_every_core(extend, sizes)
    firsts = first_node + offsets(np.array([len(part.parent) for part in new]))
    on_every_core(number, sizes)
    return new
