"""Counts the n-grams of a text."""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import Ints, arange, distinct, pair_keys
from jfail.ngrams._estimating.corpus import END_ID
from jfail.ngrams._trie import Trie


def count_ngrams(tokens: Ints, num_words: int, order: int) -> tuple[Trie, Ints]:
    """Returns the trie of every n-gram within a sentence, and how often each node occurs. It sorts once an order.

    Each round extends every occurrence by one word. The occurrence that starts one token later is its suffix, so the
    suffix links need no search.
    """
    parents, symbols = [np.full(1, -1, np.int32), np.zeros(num_words, np.int32)], [arange(-1, 0), arange(num_words)]
    links, counts = [*parents], [np.zeros(1, np.int64), np.bincount(tokens, minlength=num_words)]
    bounds = [0, 1, 1 + num_words]
    starts, node_at = arange(len(tokens)), tokens + 1  # The occurrences, and the node of the one at each start.
    for length in range(1, order):
        starts = starts[tokens[starts + (length - 1)] != END_ID]
        prefixes, words = node_at[starts], tokens[starts + length]
        first, rank = distinct(pair_keys(prefixes - bounds[-2], words, num_words))
        parents.append(prefixes[first])
        symbols.append(words[first])
        links.append(node_at[starts[first] + 1])
        counts.append(np.bincount(rank, minlength=len(first)))
        node_at[starts] = rank + bounds[-1]
        bounds.append(bounds[-1] + len(first))
    return Trie(np.concatenate(parents), np.concatenate(symbols), np.concatenate(links), bounds), np.concatenate(counts)
