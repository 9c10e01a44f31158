"""The public `BeamDecoder`."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from jfail._base.checks import require_count
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._base.logs import log_sum_exp
from jfail._base.padding import Padding
from jfail._base.pytrees import static
from jfail._base.sharding import auto_sharded, leading_axes
from jfail._base.values import is_traced, on_device, with_dtype
from jfail._built import Built
from jfail.automaton import Automaton, require_automaton
from jfail.chain import with_mask
from jfail.ctc._arguments import checked_emissions, checked_model_weights, checked_number
from jfail.ctc._beam.boosts import Boosts, GivenPhrases, Phrases
from jfail.ctc._beam.lexicon import NO_WORD, UNKNOWN, Lexicon, Trie
from jfail.ctc._beam.results import Decoded, decoded_of
from jfail.ctc._beam.search import search
from jfail.ctc._beam.words import Vocabulary, WordScores, best_unigrams
from jfail.ctc._defaults import WordDefaults, word_defaults
from jfail.ctc._tokens import checked_tokens
from jfail.ngrams import (
    GivenSpellings,
    Marks,
    Match,
    UnknownWord,
    Words,
    Writing,
    checked_penalty,
    is_bracketed,
    listed,
    require_unknown_word,
    vocabulary_of,
)
from jfail.scorer import Tables, has_one_start
from jfail.weights import Weights, as_array

_GROUP_SIZE = 4
_REMEDY = "The beam needs a model with one path for each text, as an n-gram model has"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BeamDecoder(Built):
    """Decodes a network that spells under a model of words, as a pytree. Build it with `BeamDecoder.from_model`.

    It is **not exact**: it keeps only the best hypotheses after each frame, and may miss the best alignment. The
    scores of those that it keeps are exact, backoff included. Time follows the frames and the beam, and not the model.

    Attributes:
        blank: the blank's column.
        defaults: the `lm_scale`, `word_bonus` and `unknown_penalty` that suit the model, as `ctc.decode` has them.

    Examples:
        >>> import jfail
        >>> model = jfail.phrases({"to be": 0.0, "bet": 0.0})
        >>> decoder = BeamDecoder.from_model(model, "-|beot", blank=0)
        >>> emissions = jax.nn.log_softmax(9 * jax.nn.one_hot(jnp.array([5, 4, 4, 1, 2, 0, 3]), 6))
        >>> decoded = decoder.decode(model.weights, emissions)
        >>> decoder.spell(decoded), decoded.starts[:2].tolist(), decoded.ends[:2].tolist()
        (['to', 'be'], [0, 4], [3, 7])
    """

    _builder = "from_model"

    _vocabulary: Vocabulary
    _words: Words = static()
    _writing: Writing = static()
    blank: int = static()
    defaults: WordDefaults = static()

    @classmethod
    def from_model(
        cls,
        model: Automaton,
        tokens: Sequence[Hashable],
        blank: int,
        *,
        spellings: GivenSpellings | None = None,
        phrases: GivenPhrases | None = None,
    ) -> BeamDecoder:
        """Builds the trie of the model's words, on the host. A word that the tokens cannot spell is left out.

        Args:
            model: one that a `Scorer` takes, such as any n-gram model.
            tokens: each column's. They are characters with a separator, such as `|` or a space, or pieces with marks
                such as `▁`, `##` or `@@`. Chinese and the like need neither. Those such as `<s>` and `<unk>` count as
                the blank. A difference of letter case or of Unicode's form between them and the model is bridged.
            blank: the blank's column; -1 is the last.
            spellings: each word's tokens, as `spell_out` takes them, if not its characters. Words may share one.
            phrases: each phrase with the natural log that it adds to a score, as `jfail.phrases` takes them. A word of
                theirs that the model lacks weighs as an unknown word does, with no penalty.
        """
        tokens, blank = checked_tokens(tokens, blank)
        writing = Writing.of(tokens, blank)
        vocabulary = vocabulary_of(require_automaton(model))
        if (
            not writing.has_pieces
            and any(map(writing.is_boundary, vocabulary))
            and all(len(str(word)) == 1 or is_bracketed(str(word)) for word in vocabulary)
        ):
            raise JfailError("The model is one of characters, and not of words. Use `ctc.decode`, or `Topology`.")
        boosted = Phrases.of(phrases, vocabulary, len(model.symbols))
        match = Match.of(writing, vocabulary | boosted.new_words, spellings)
        match.require_spellings(vocabulary)
        return beam_decoder(
            model, blank, match, boosted, word_defaults(model, match, has_lexicon=spellings is not None)
        )

    @property
    def symbols(self) -> Sequence[Hashable]:
        """The model's symbols, and after them the words that only a phrase has."""
        return self._words.symbols

    def decode(
        self,
        weights: Weights,
        emissions: ArrayLike,
        mask: ArrayLike | None = None,
        beam: int = 50,
        lm_scale: ArrayLike | None = None,
        word_bonus: ArrayLike | None = None,
        unknown_penalty: ArrayLike | None = None,
    ) -> Decoded:
        """Searches for each sequence's best alignment. It works under `jit` and `vmap`, and has no gradient.

        An alignment scores its emissions, plus `lm_scale` × the model's log probability of its words with their end,
        plus `word_bonus` for each word, plus the boost of each phrase in it. Only `beam` changes what is compiled.

        Args:
            weights: the model's.
            emissions: [*batch, frames, len(tokens)] natural logs, which are used as given.
            mask: [*batch, frames]. Frames with 0 are left out.
            beam: how many hypotheses to keep. Each tries the frame's likeliest `beam // 4` tokens, or at least 4.
            lm_scale: a number. By default it is that of `defaults`, as the next two are.
            word_bonus: a number.
            unknown_penalty: as in `spell_out`, for each letter. With inf, only the vocabulary's words are spelt.
        """
        lm_scale = self.defaults.lm_scale if lm_scale is None else lm_scale
        word_bonus = self.defaults.word_bonus if word_bonus is None else word_bonus
        unknown_penalty = self.defaults.unknown_penalty if unknown_penalty is None else unknown_penalty
        vocabulary, width = self._vocabulary, require_count("beam", beam)
        scores = checked_emissions(emissions, len(self._writing.tokens))
        scores, present = with_mask(scores, mask, scores.shape[:-1])
        weights = checked_model_weights(weights, vocabulary.model)
        dtype = jnp.result_type(weights.arcs, scores)
        penalty = as_array(unknown_penalty, "unknown_penalty")
        if (penalty.ndim or not is_traced(penalty)) and checked_penalty(unknown_penalty) < math.inf:
            require_unknown_word(vocabulary.unknown, "Leave `unknown_penalty` out")
        words = WordScores(
            vocabulary,
            weights,
            checked_number(lm_scale, "lm_scale", dtype),
            checked_number(word_bonus, "word_bonus", dtype),
            with_dtype(penalty, dtype),
        )
        check_limit("decoding", 3 * width * present.shape[-1], "The beam would keep {} numbers", "Lower `beam`")
        padding = Padding.of(present, scores, scores.shape[-1] + width, skips_padding=True)
        blanks = self.blank, *(at for at, text in enumerate(self._writing.texts) if text is None and at != self.blank)
        decoded = _decode(words, *padding.added((with_dtype(scores, dtype), present)), blanks, width)
        return padding.removed(decoded)

    def spell(self, decoded: Decoded) -> list[Any]:
        """Lists the words that `decode` found, on the host. A batch gives a list for each sequence."""
        if not isinstance(decoded, Decoded) or is_traced(decoded):
            raise JfailError("`spell` makes Python strings. Give it what `decode` returns, outside jit.")
        decoded = jax.tree.map(np.asarray, decoded)
        if decoded.score.ndim:
            return [self.spell(Decoded(*sequence)) for sequence in zip(*decoded)]
        words = []
        for word, start, end in zip(*(x[decoded.words != NO_WORD].tolist() for x in decoded[:3])):
            columns = (column for column, _ in itertools.groupby(x for x in decoded.alignment[start:end] if x >= 0))
            words.append(self._writing.text(columns) if word == UNKNOWN else self.symbols[word])
        return words

    def __repr__(self) -> str:
        return f"BeamDecoder({len(self._writing.tokens):,} columns, {len(self.symbols):,} words)"


def beam_decoder(model: Automaton, blank: int, match: Match, phrases: Phrases, defaults: WordDefaults) -> BeamDecoder:
    """Builds a decoder once the words are spelt."""
    symbols, spellings = (*model.symbols, *phrases.new_words) if phrases.new_words else model.symbols, match.spellings
    tables = Tables.of(model, Marks.of(model, Words(model.symbols)), _REMEDY)
    unknown, trie = UnknownWord.of(model, spellings.words), Trie.of(spellings)
    if phrases.new_words:
        require_unknown_word(unknown, f"Drop the phrases with {listed([*phrases.new_words])}")
    vocabulary = Vocabulary(
        lexicon=Lexicon.of(trie, match),
        model=tables,
        boosts=Boosts.of(phrases, symbols, spellings, trie) if phrases.boosts else None,
        best_unigrams=best_unigrams(model, unknown, spellings, trie),
        unknown=unknown,
    )
    return BeamDecoder(on_device(vocabulary), Words(symbols), match.writing, blank, defaults)


@functools.partial(jax.jit, static_argnums=(3, 4))
@auto_sharded(lambda _, emissions, *__: leading_axes(emissions, emissions.ndim - 2))
def _decode(words: WordScores, emissions: jax.Array, mask: jax.Array, blanks: tuple[int, ...], width: int) -> Decoded:
    """`blanks` is the blank's column, and then those that count as it."""
    (words, emissions), blank = lax.stop_gradient((words, emissions)), blanks[0]
    if len(blanks) > 1:
        emissions = emissions.at[..., blank].set(log_sum_exp(emissions[..., np.array(blanks)], -1))
    batch = mask.shape[:-1]
    is_valid = ((emissions < jnp.inf).all(axis=-1) | ~mask).all(axis=-1)
    is_valid &= has_one_start(words.vocabulary.model, words.weights)

    def of_sequence(emissions: jax.Array, mask: jax.Array, is_valid: jax.Array, length: jax.Array) -> Decoded:
        best = search(words, blank, width, emissions, mask, length)
        return decoded_of(best._replace(score=jnp.where(is_valid, best.score, jnp.nan)), words.vocabulary.lexicon)

    def side_by_side(emissions: jax.Array, mask: jax.Array, is_valid: jax.Array, lengths: jax.Array) -> Decoded:
        return jax.vmap(of_sequence, (0, 0, 0, None))(emissions, mask, is_valid, lengths.max(initial=0))

    def in_groups(*sequences: jax.Array) -> Decoded:
        """A CPU takes a few sequences at a time, up to their last frame, so that padding costs it little."""
        count = sequences[0].shape[0]
        size = math.gcd(count, _GROUP_SIZE) if isinstance(count, int) else 1
        groups = [x.reshape(count // size, size, *x.shape[1:]) for x in sequences]
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), lax.map(lambda group: side_by_side(*group), groups))

    lengths = jnp.where(mask, lax.broadcasted_iota(jnp.int32, mask.shape, len(batch)) + 1, 0).max(axis=-1)
    flat = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in (emissions, mask, is_valid, lengths)]
    decoded = lax.platform_dependent(*flat, cpu=in_groups, default=side_by_side)
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), decoded)
