"""A backoff model as an ARPA file holds it, and its automaton.

p(w | h) is the listed value, or else backoff(h) × p(w | h shortened).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Floats, frozen, where
from jfail._base.workers import in_parts
from jfail.automaton import Automaton, checked_symbols, require_few, trusted, with_starts
from jfail.ngrams._marks import Unlabelled, with_unlabelled
from jfail.ngrams._trie import Trie
from jfail.ngrams._words import BEGIN, END
from jfail.semirings import Log
from jfail.weights import Weights, as_values


class ScoredNgrams(NamedTuple):
    """N-grams with their figures.

    Attributes:
        trie: the n-grams.
        scores: [nodes] log10 probabilities; NaN for an n-gram that is not listed.
        backoffs: [nodes] log10 backoff weights.
        words: each symbol's name. `<s>` and `</s>` are among them.
    """

    trie: Trie
    scores: Floats
    backoffs: Floats
    words: Sequence[Hashable]

    def automaton(self, listed_scores: Floats | None = None) -> Automaton:
        """Builds the model. A state is a history that an n-gram extends, or that has a backoff weight.

        Every n-gram needs a score. If some were filled in, `listed_scores` are the scores from before that.
        """
        trie, ln10 = self.trie, math.log(10)
        begin, end = self.words.index(BEGIN), self.words.index(END)
        is_word = np.ones(len(self.words), bool)
        is_word[[begin, end]] = False
        is_arc = is_word[trie.symbol[1:]]
        arc_nodes = 1 + where(is_arc)
        topology = trie.topology(arc_nodes, is_state=trie.has_children() | (self.backoffs != 0))
        (sources, symbols, targets), start = topology.arcs, topology.state_of[1 + begin]
        require_few(num_states := len(topology.nodes), len(sources))
        labels = (np.cumsum(is_word, dtype=np.int32) - 1)[symbols]
        initial = np.full(num_states, -np.inf)
        initial[start] = 0
        final = self._end_scores(end)[topology.nodes]
        columns = self.scores[arc_nodes], self.backoffs[topology.nodes[1:]], initial, final
        arcs, failures, initial, final = (as_values(Log, np.multiply(x, ln10, out=x), "weights") for x in columns)
        weights = Weights(arcs, failures, initial, final, Log)
        indices = map(frozen, (sources, labels, targets, *topology.failures))
        words = checked_symbols([*itertools.compress(self.words, is_word.tolist())])
        model = with_starts(trusted(Automaton, num_states, *indices, words, weights), np.array([start], np.int32))

        # The n-grams that end in a sentence mark become no arcs. They are noted for writing the model again.
        marked = 1 + where(~is_arc)
        is_end = trie.symbol[marked] == end
        of_begin = np.where(is_end, np.nan, (self.scores if listed_scores is None else listed_scores)[marked])
        sources, targets = topology.state_of[trie.parent[marked]], topology.state_of[marked]
        return with_unlabelled(model, Unlabelled(sources, targets, is_end, of_begin))

    def _end_scores(self, end: int) -> Floats:
        """Returns the score of the word `end` after each node: the listed one, or else by backing off."""
        trie, result = self.trie, np.full(len(self.scores), np.nan)
        endings = 1 + where(trie.symbol[1:] == end)
        result[trie.parent[endings]] = self.scores[endings]

        def inherit(nodes: slice) -> None:
            inherited = self.backoffs[nodes] + result.take(trie.link[nodes])
            result[nodes] = np.where(np.isnan(result[nodes]), inherited, result[nodes])

        for level in trie.levels():
            in_parts(inherit, level)
        return result
