"""Phrases whose score a user raises, and the credit that keeps them in the beam until they are complete."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.errors import JfailError
from jfail._base.values import Array, gather
from jfail.ctc._beam.lexicon import Trie
from jfail.ngrams import Case, Marks, Spellings, are_turkic, histories, in_any_case, listed_phrases, phrases
from jfail.scorer import Tables, step, step_weights
from jfail.weights import Weights

GivenPhrases: TypeAlias = Mapping[Any, float] | Iterable[tuple[Sequence[Hashable], float]]

_OTHER = -1  # The phrases' symbol for every word that none of them has.


class Phrases(NamedTuple):
    """A user's phrases, in numbers.

    Attributes:
        boosts: that of each phrase, which is a tuple of labels.
        new_words: the label of each of their words that the model lacks. Those follow the model's own.
    """

    boosts: dict[tuple[int, ...], float]
    new_words: dict[Hashable, int]

    @classmethod
    def of(cls, given: GivenPhrases | None, vocabulary: Mapping[Hashable, int], num_labels: int) -> Phrases:
        """Checks and numbers the phrases. Their words take the model's case, where that differs."""
        listed: dict[tuple[Hashable, ...], Any] = listed_phrases(given or ())
        if not listed:
            return cls({}, {})
        result, case, is_turkic = cls({}, {}), Case.of(vocabulary), are_turkic(vocabulary)
        variants_of = in_any_case(vocabulary, is_turkic)

        def label_of(word: Hashable) -> int:
            if variants := variants_of(word):
                return vocabulary[word if word in variants else variants[0]]
            word = case.applied_to(word, is_turkic) if isinstance(word, str) else word
            return result.new_words.setdefault(word, num_labels + len(result.new_words))

        for phrase, boost in listed.items():
            if not isinstance(boost, numbers.Real) or not boost < math.inf:
                raise JfailError(f"The phrase {phrase} has the boost {boost!r}. Give a natural log, such as 5.0.")
            if (labels := tuple(map(label_of, phrase))) in result.boosts:
                raise JfailError(f"The phrase {phrase} is listed twice, in different cases. Drop one.")
            result.boosts[labels] = float(boost)
        return result


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Boosts:
    """The automaton of the phrases, which reads the finished words beside the model.

    A phrase's boost comes with its last word. Until then a hypothesis is *credited* with a share of it, which counts in
    choosing the beam and never in a score.

    Attributes:
        tables: the automaton's.
        weights: likewise.
        labels: [words + 1] its label for each word, and last for any that it lacks.
        state_credits: [states] for the words of a phrase that have been read.
        node_credits: [nodes of the lexicon] for the letters of a phrase's word that have been read.
    """

    tables: Tables
    weights: Weights
    labels: Array
    state_credits: Array
    node_credits: Array

    @classmethod
    def of(cls, listed: Phrases, symbols: Sequence[Hashable], spellings: Spellings, trie: Trie) -> Boosts:
        boosts = listed.boosts
        words = [*dict.fromkeys(word for phrase in boosts for word in phrase)]
        for word in np.setdiff1d(words, spellings.words)[:1]:
            raise JfailError(
                f"The tokens cannot spell {symbols[word]!r}, so its phrase could never occur. Write it with the "
                "network's characters, or give it a spelling."
            )
        automaton = phrases(boosts, symbols=[*words, _OTHER])
        labels = np.full(spellings.words.max() + 2, len(words), np.int32)
        labels[words] = range(len(words))

        word_shares, prefix_shares = np.zeros(len(labels)), dict[Hashable, float]()
        for phrase, boost in boosts.items():
            share = max(boost, 0) / len(phrase)
            word_shares[list(phrase)] = np.maximum(word_shares[list(phrase)], share)
            for length in range(1, len(phrase)):
                prefix_shares[phrase[:length]] = max(prefix_shares.get(phrase[:length], 0), share * length)
        per_letter = trie.greatest_below(word_shares[spellings.words] / np.diff(spellings.bounds))
        return cls(
            tables=Tables.of(automaton, Marks(-1, -1), ""),
            weights=automaton.weights,
            labels=labels,
            state_credits=np.array([prefix_shares.get(read, 0) for read in histories(automaton)], np.float32),
            node_credits=np.append(per_letter * trie.lengths, [0]).astype(np.float32),
        )

    def read(self, states: jax.Array, words: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Reads a word in each state; a negative one is in no phrase. Returns the states after it, and its boost."""
        labels = gather(self.labels, jnp.where(words < 0, len(self.labels) - 1, words))
        after, steps = step(self.tables, states, labels)
        return after, step_weights(self.tables, self.weights, steps, labels)
