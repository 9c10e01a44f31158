"""The true probability of each history: how often it is the end of what a normalised model has written so far.

The toolkits multiply the lower orders' probabilities instead, which Kneser-Ney smoothing distorts. This is the gradient
of `Chain.closure`, as a test checks. But it starts a new sentence after each end, and so settles in a few rounds
however long the sentences are.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from jfail._base.arrays import Floats, arange
from jfail.ngrams._scored import ScoredNgrams
from jfail.ngrams._words import BEGIN, END

_TOLERANCE, _MOST_ROUNDS = 1e-6, 500
_KEPT = 0.1  # The share that stays in place in a round, without which sentences of one length would never settle.


def history_probabilities(ngrams: ScoredNgrams, listed: Floats, lower: Floats) -> Floats:
    """Takes each node's probability, and that of its word where its history backs off to. Returns [nodes]."""
    trie, weights = ngrams.trie, 10**ngrams.backoffs
    nodes, longer = arange(1, len(listed)), arange(trie.bounds[2], len(listed))
    topology = trie.topology(nodes[:0], is_state=trie.has_children() | (arange(len(listed)) == 0))
    state_of, states = topology.state_of, topology.nodes
    start = state_of[1 + ngrams.words.index(BEGIN)]
    after = np.where(trie.symbol == ngrams.words.index(END), start, state_of)

    # Whatever reaches a history also backs off, and reads every word there. So what that gives a word which the history
    # lists itself is taken away again.
    terms = np.append(listed[nodes], -weights[trie.parent[longer]] * lower[longer])
    targets, sources = after[np.append(nodes, trie.link[longer])], state_of[trie.parent[np.append(nodes, longer)]]
    step = csr_array((terms, (targets, sources)), shape=(len(states),) * 2)
    fallback, bounds = np.append(0, topology.failures[1]), np.searchsorted(states, trie.bounds)
    levels = [slice(low, high) for low, high in zip(bounds[-2:0:-1], bounds[:0:-1])]

    def with_suffixes(shares: Floats, factors: Floats) -> Floats:
        shares = shares.copy()
        for level in levels:
            shares[: level.start] += np.bincount(fallback[level], shares[level] * factors[level], level.start)
        return shares

    shares, backoffs = (arange(len(states)) == start).astype(float), weights[states]
    for _ in range(_MOST_ROUNDS):
        change = (step @ with_suffixes(shares, backoffs)).clip(min=0) - shares
        shares += (1 - _KEPT) * change
        if np.abs(change).sum() < _TOLERANCE:
            break
    result = np.zeros(len(listed))
    result[states] = with_suffixes(shares, np.ones(len(states)))
    return result
