"""A backoff model as an ARPA file holds it, and its automaton.

p(w | h) is the listed value, or else backoff(h) × p(w | h shortened).
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Floats, where
from jfail.automaton import Automaton
from jfail.ngrams._marks import Unlabelled, with_unlabelled
from jfail.ngrams._trie import Trie
from jfail.ngrams._words import BEGIN, END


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
        sources, symbols, targets = topology.arcs
        model = Automaton.from_arrays(
            sources,
            (np.cumsum(is_word, dtype=np.int32) - 1)[symbols],
            targets,
            self.scores[arc_nodes] * ln10,
            failures=(*topology.failures, self.backoffs[topology.nodes[1:]] * ln10),
            initial={int(topology.state_of[1 + begin]): 0.0},
            final=self._end_scores(end)[topology.nodes] * ln10,
            symbols=[word for word, is_kept in zip(self.words, is_word) if is_kept],
        )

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
        for level in trie.levels():
            inherited = self.backoffs[level] + result[trie.link[level]]
            result[level] = np.where(np.isnan(result[level]), inherited, result[level])
        return result
