"""What a hypothesis scores for its words, and what it can expect of the one that it has begun."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.arrays import arange
from jfail._base.pytrees import static
from jfail._base.values import Array, gather
from jfail.automaton import Automaton
from jfail.ctc._beam.boosts import Boosts
from jfail.ctc._beam.lexicon import NO_WORD, ROOT, UNKNOWN, Lexicon, Trie
from jfail.ngrams import Scores, Spellings, UnknownWord
from jfail.scorer import LACKING, Tables, ending_weights, failure_products, opening_weight, step, step_weights
from jfail.weights import Weights


class Context(NamedTuple):
    """All that matters of a hypothesis's finished words: its state in the model, and in the phrases' automaton."""

    history: jax.Array
    phrase: jax.Array


class Finished(NamedTuple):
    """The ways to end the word that each hypothesis has begun. Each field is [beam, homophones].

    Attributes:
        words: the label, UNKNOWN, or NO_WORD if none was begun.
        context: after the word.
        scores: what it adds; -inf for padding.
    """

    words: jax.Array
    context: Context
    scores: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Vocabulary:
    """The tables of a decoder. Labels past the model's own are words that only a phrase has.

    Attributes:
        lexicon: the words' trie.
        model: the model's arcs.
        boosts: None with no phrases.
        best_unigrams: [nodes] the greatest unigram log probability of a word with each prefix.
        unknown: the step for a word that the model lacks, or None if it has no unigrams.
    """

    lexicon: Lexicon
    model: Tables
    boosts: Boosts | None
    best_unigrams: Array
    unknown: UnknownWord | None = static()


def best_unigrams(model: Automaton, unknown: UnknownWord | None, spellings: Spellings, trie: Trie) -> Array:
    """Computes `Vocabulary.best_unigrams`. It is 0 between words, and throughout if the model has no unigrams."""
    if unknown is None:
        return np.zeros(len(trie.parents) + 1, np.float32)
    scores, arcs = Scores.of(model).arcs, arange(model.num_arcs)[model.sources == unknown.root]
    by_label = np.full(max(len(model.symbols), spellings.words.max() + 1), scores[unknown.arc])
    by_label[model.labels[arcs]] = scores[arcs]
    result = np.append(trie.greatest_below(by_label[spellings.words]), scores[unknown.arc])
    result[ROOT] = 0
    # A word with no unigram probability may still have some after a history.
    return np.where(np.isfinite(result), result, 0).astype(np.float32)


class WordScores(NamedTuple):
    """A vocabulary under a call's weights and settings.

    Attributes:
        vocabulary: the decoder's.
        weights: the model's, as logs.
        lm_scale: what they are multiplied by.
        word_bonus: what each word adds.
        unknown_penalty: what a letter costs outside the vocabulary, before scaling. It may be infinite.
    """

    vocabulary: Vocabulary
    weights: Weights
    lm_scale: jax.Array
    word_bonus: jax.Array
    unknown_penalty: jax.Array

    def start(self) -> tuple[Context, jax.Array]:
        """Returns the context and the score before the first word."""
        model, boosts = self.vocabulary.model, self.vocabulary.boosts
        context = Context(jnp.int32(model.opened), jnp.int32(0 if boosts is None else boosts.tables.start))
        return context, self._scaled(opening_weight(model, self.weights))

    def finish(self, context: Context, nodes: jax.Array) -> Finished:
        """Ends the word at each of [beam] nodes."""
        lexicon, boosts = self.vocabulary.lexicon, self.vocabulary.boosts
        words = gather(lexicon.words, nodes)
        before = Context(*(jnp.broadcast_to(states[:, None], words.shape) for states in context))
        history, scores = self._read(before.history, words)
        scores += self.word_bonus
        scores += self.letters_outside(jnp.where(words == UNKNOWN, gather(lexicon.lengths, nodes)[:, None], 0))
        phrase = before.phrase
        if boosts is not None:
            phrase, boost = boosts.read(before.phrase, words)
            scores += boost.astype(scores.dtype)

        # Between words there is one way to go on, which changes nothing.
        is_between_words = (nodes == ROOT)[:, None] & (jnp.arange(words.shape[1]) == 0)[None]
        after = jax.tree.map(lambda old, new: jnp.where(words == NO_WORD, old, new), before, Context(history, phrase))
        return Finished(words, after, jnp.where(is_between_words, 0, jnp.where(words == NO_WORD, -jnp.inf, scores)))

    def end(self, context: Context) -> jax.Array:
        """Scores the end of the sentence."""
        return self._scaled(ending_weights(self.vocabulary.model, self.weights, context.history))

    def letters_outside(self, counts: jax.Array) -> jax.Array:
        """Scores so many letters of a word outside the vocabulary."""
        return jnp.where(counts > 0, self._scaled(-self.unknown_penalty) * counts.astype(self.lm_scale.dtype), 0)

    def lookahead(self, context: Context, nodes: jax.Array) -> jax.Array:
        """Guesses what the unfinished word will score, so that hypotheses inside and between words compare fairly."""
        guess = self.lm_scale * gather(self.vocabulary.best_unigrams, nodes).astype(self.lm_scale.dtype)
        guess += jnp.where(nodes == ROOT, 0, self.word_bonus)
        if (boosts := self.vocabulary.boosts) is not None:
            credit = gather(boosts.state_credits, context.phrase) + gather(boosts.node_credits, nodes)
            guess += credit.astype(guess.dtype)
        return guess

    def _read(self, histories: jax.Array, words: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns the model's state after each word, and the word's scaled log probability."""
        model, unknown = self.vocabulary.model, self.vocabulary.unknown
        is_lacking = (words < 0) | (words >= model.num_labels)
        labels = jnp.where(is_lacking, LACKING, words)
        after, steps = step(model, histories, labels)
        scores = step_weights(model, self.weights, steps, labels)
        if unknown is not None:  # The step has backed off to the unigrams.
            backoffs = failure_products(model, self.weights, histories, steps.hops)
            scores = jnp.where(is_lacking, backoffs + gather(self.weights.arcs, unknown.arc), scores)
            after = jnp.where(is_lacking, unknown.target, after)
        return after, self._scaled(scores)

    def _scaled(self, scores: jax.Array) -> jax.Array:
        """Multiplies by the scale, and keeps what is impossible so."""
        return jnp.where(scores == -jnp.inf, -jnp.inf, self.lm_scale * scores.astype(self.lm_scale.dtype))
