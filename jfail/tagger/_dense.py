"""Viterbi decoding in NumPy, for a tagger so small that compiling or even calling JAX would take longer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Floats, Ints, offsets, ranges
from jfail.crf import Contexts

# The most states times tags; and the most of those times tokens, which take about as long as one compilation.
_MOST_ARCS, _MOST_WORK = 1 << 16, 1 << 31
_MOST_VALUES = 1 << 26  # States times tokens, in one sentence.
_ARCS_PER_STEP = 1 << 17  # Over the sentences that are decoded together. So many stay in the cache.
_STEPS_PER_RESCALING = 64


def suits(contexts: Contexts, lengths: Ints) -> bool:
    """Says whether sentences of these lengths are decoded sooner here than by the CRF."""
    states = contexts.num_contexts
    arcs = states * contexts.num_tags
    is_quick = arcs <= _MOST_ARCS and arcs * int(lengths.sum()) <= _MOST_WORK
    return is_quick and states * int(lengths.max(initial=0)) <= _MOST_VALUES


class DenseChain(NamedTuple):
    """A CRF's automaton with its failure arcs expanded. A continuation is a tag with the state that it leads to.

    Attributes:
        weights: [tags, states] each arc's.
        continuations: [tags, states] each arc's.
        tags: [continuations].
        targets: [continuations].
        final: [states, 1].
        start: the initial state.
    """

    weights: Floats
    continuations: Ints
    tags: Ints
    targets: Ints
    final: Floats
    start: int

    @classmethod
    def of(cls, contexts: Contexts, ngram_weights: Floats) -> DenseChain:
        tables, fsa = contexts._tables, contexts._tables.automaton
        ngrams = np.zeros(len(contexts._all_ngrams) + 1, np.float32)
        ngrams[: len(ngram_weights)] = ngram_weights
        ngrams[:-1][contexts._is_banned] = -np.inf

        arcs = np.full((contexts.num_tags, fsa.num_states), -1)
        arcs[fsa.labels, fsa.sources] = np.arange(fsa.num_arcs)
        for _ in range(tables.longest):  # Each round inherits through one more failure arc.
            own = arcs[:, fsa.failure_sources]
            arcs[:, fsa.failure_sources] = np.where(own < 0, arcs[:, fsa.fallbacks], own)
        (tags, targets), continuations = np.unique([fsa.labels, fsa.targets], axis=1, return_inverse=True)
        weights, final = ngrams[tables.arcs].sum(axis=0), ngrams[tables.finals].sum(axis=0)
        tags, targets = tags.astype(np.intp), targets.astype(np.intp)
        return cls(weights[arcs], continuations[arcs], tags, targets, final[:, None], tables.start)

    def best(self, scores: Floats, lengths: Ints) -> Ints:
        """Finds each token's tag from [tokens, tags] scores. A sentence with no tagging begins with -1."""
        if len(lengths) == 1:
            return self._best_together(scores[:, :, None], np.zeros(1, np.int32))[:, 0]
        tags, bounds, order = np.empty(len(scores), np.intp), offsets(lengths), np.argsort(lengths, kind="stable")
        size = max(_ARCS_PER_STEP // self.continuations.size, 1)
        for group in np.split(order, range(size, len(order), size)) if len(order) else ():
            longest = lengths[group[-1]]
            sentences, tokens = ranges(bounds[group], lengths[group])
            positions = tokens - bounds[group + 1][sentences] + longest
            padded = np.zeros((longest, scores.shape[1], len(group)), np.float32)
            padded[positions, :, sentences] = scores[tokens]
            tags[tokens] = self._best_together(padded, longest - lengths[group])[positions, sentences]
        return tags

    def _best_together(self, scores: Floats, firsts: Ints) -> Ints:
        """Finds [length, sentences] tags from [length, tags, sentences] scores, padded before each one's `firsts`."""
        length, _, count = scores.shape
        # Each continuation's score at each position, to which the backward value of its state is added.
        futures, values = scores.take(self.tags, axis=1), self.final
        weights = self.weights[..., None].repeat(count, axis=2)
        terms = np.empty_like(weights)
        for position in reversed(range(length)):
            future = futures[position]
            future += values.take(self.targets, axis=0)
            future.take(self.continuations, axis=0, out=terms, mode="clip")  # Other modes would copy.
            terms += weights
            values = np.maximum.reduce(terms)
            if (length - position) % _STEPS_PER_RESCALING == 0:  # Large values would round coarsely.
                values -= values.max(axis=0, initial=np.finfo(np.float32).min)
        return self._follow_one(futures[..., 0])[:, None] if count == 1 else self._follow_many(futures, firsts)

    def _follow_one(self, futures: Floats) -> Ints:
        """Follows the best arcs from the start. `_follow_many` would take three times as long for one sentence."""
        tags, state = np.empty(len(futures), np.intp), self.start
        for position, future in enumerate(futures):
            options = self.continuations[:, state]
            terms = future.take(options) + self.weights[:, state]
            tags[position] = tag = terms.argmax()
            if terms[tag] == -np.inf:
                return np.full_like(tags, -1)
            state = self.targets[options[tag]]
        return tags

    def _follow_many(self, futures: Floats, firsts: Ints) -> Ints:
        sentences = np.arange(len(firsts))
        tags, states = np.empty((len(futures), len(sentences)), np.intp), np.zeros(len(sentences), np.intp)
        for position, future in enumerate(futures):
            states[firsts == position] = self.start
            options = self.continuations.take(states, axis=1)
            terms = future[options, sentences] + self.weights.take(states, axis=1)
            best = terms.argmax(axis=0)
            tags[position] = np.where(terms[best, sentences] > -np.inf, best, -1)
            states = self.targets[options[best, sentences]]
        return tags
