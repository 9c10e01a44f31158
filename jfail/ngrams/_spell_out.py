"""`spell_out`: from a model of words to a model of the letters that spell them.

Each of the model's states, a *history*, gets a trie of the words that it lists. A node of that trie is the state
(history, prefix). It falls back to the nearest shorter history whose trie has the same prefix, with the backoff weights
between the two. So a word is finished in the first history that lists it, as backing off requires, and there its
probability goes on the separator.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, arange, chain_ends, find, frozen, pair_keys, ranges, read_only, where
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._base.values import on_device
from jfail.automaton import Automaton, fallback_table, require_automaton, trusted, with_starts
from jfail.ngrams._marks import Marks
from jfail.ngrams._spellings import GivenSpellings, Level, Spellings, by_characters, by_lexicon, vocabulary_of
from jfail.ngrams._spelt import Moves, Origin, Spelt, spelt_weights
from jfail.ngrams._unknown import UnknownWord, checked_penalty, require_unknown_word
from jfail.ngrams._words import Words, listed
from jfail.scorer import Tables

_TOO_LARGE = "The spelt model needs at least {} arcs", "Decode with `ctc.BeamDecoder`, prune the model"


class HomophoneError(JfailError):
    """Two words with one spelling, which no deterministic automaton can tell apart."""

    words: list[Hashable]


def spell_out(
    model: Automaton,
    spellings: GivenSpellings | None = None,
    separator: Hashable = "|",
    *,
    unknown_penalty: float = math.inf,
) -> Spelt:
    """Turns a model of words into a deterministic automaton with failure arcs over the tokens that spell them.

    It gives `t h e | c a t` the model's weight of `the cat`, with its end. A separator before the first word, after
    the last or doubled weighs one. It has a state for each prefix of each word that a history lists, and is built in
    time nearly linear in those. `Scorer`, `Chain` and `ctc.Topology` take it.

    Args:
        model: one that a `Scorer` takes, such as any n-gram model.
        spellings: each word's tokens, as a dict or as (word, tokens) pairs. A word may have several spellings, each of
            which has its whole weight, or none, which leaves it out. By default they are a word's characters.
        separator: the token between words.
        unknown_penalty: if it is finite, any other string of the tokens is a word too. It weighs as the unigram `<unk>`
            does, or else the rarest word, with this much off its natural log for each token.

    Raises:
        JfailError: if two words have one spelling, or a spelling holds the separator.
        LimitError: if the result would pass the limit `expansion`, before it is allocated.

    Examples:
        >>> import jfail
        >>> spelt = spell_out(jfail.phrases({"to be": 2.0, "be": 0.5}))
        >>> scorer = jfail.Scorer.from_automaton(spelt)
        >>> scorer.score(spelt.weights, scorer.encode([list("to|be"), list("|be|"), list("bet")])).tolist()
        [2.5, 0.5, -inf]
    """
    vocabulary = vocabulary_of(require_automaton(model))
    if separator is None or not isinstance(separator, Hashable):
        raise JfailError(
            f"`separator` is {separator!r}. Give the token between words. Word pieces have none: decode them with "
            "`ctc.BeamDecoder`."
        )
    pairs = by_characters(vocabulary) if spellings is None else by_lexicon(vocabulary, spellings, separator)
    if not pairs:
        raise JfailError(
            f"None of the model's words, which are {listed([*vocabulary]) or 'none'}, has a spelling. "
            "Check that `spellings` writes them as the model does."
        )
    alphabet = dict.fromkeys(letter for _, spelling in pairs for letter in spelling)
    numbered = Spellings.of(pairs, {letter: number for number, letter in enumerate(alphabet)})
    return spelt_automaton(model, numbered, separator, checked_penalty(unknown_penalty))


def spelt_automaton(model: Automaton, spellings: Spellings, separator: Hashable, unknown_penalty: float) -> Spelt:
    """Does `spell_out`. The labels are the spellings' alphabet, and then the separator."""
    entries = _Entries.of(model, spellings)
    _require_one_reading(model, spellings, separator)
    remedy = "Spelling out needs a model with one path for each text, as an n-gram model has"
    tables = Tables.of(model, Marks.of(model, Words(model.symbols)), remedy)
    check_limit("ngram_order", tables.deepest, "A state backs off {} times")
    builder = _Builder(model, tables, _Tries.of(model, spellings, entries), len(spellings.alphabet))
    if unknown_penalty < math.inf:
        unknown = UnknownWord.of(model, spellings.words)
        builder.add_unknown_words(require_unknown_word(unknown, "Leave `unknown_penalty` out"))
    return builder.automaton((*spellings.alphabet, separator), unknown_penalty)


def _require_one_reading(model: Automaton, spellings: Spellings, separator: Hashable) -> None:
    """Refuses spellings under which a string of letters could be read as words in two ways."""
    if separator in spellings.alphabet:
        place = where(spellings.letters == spellings.alphabet.index(separator))[0]
        word = model.symbols[spellings.words[np.searchsorted(spellings.bounds, place, "right") - 1]]
        raise JfailError(
            f"The spelling of {word!r} holds the separator {separator!r}, and could be read as other words. "
            "Choose another `separator`, or give `spellings` without that word."
        )
    count = len(spellings.words)
    for level in spellings.trie_levels(np.zeros(count, np.int32), arange(count), 1):
        nodes, uses = np.unique(level.completed_at, return_counts=True)
        for node in nodes[uses > 1][:1]:
            words = [model.symbols[x] for x in spellings.words[level.completed[level.completed_at == node]]]
            error = HomophoneError(
                f"The words {listed(words)} have the same spelling, and lead to different histories, which no "
                "deterministic automaton can follow. Keep one of them, or decode with `ctc.BeamDecoder`."
            )
            error.words = words
            raise error


class _Entries(NamedTuple):
    """Each arc of the model, once for each spelling of its word."""

    arcs: Ints
    spellings: Ints

    @classmethod
    def of(cls, model: Automaton, spellings: Spellings) -> _Entries:
        first, end = (np.searchsorted(spellings.words, model.labels, side) for side in ("left", "right"))
        check_limit("expansion", int((end - first).sum()), *_TOO_LARGE)
        return cls(*ranges(first, end - first))


class _Tries(NamedTuple):
    """The nodes of every history's trie. The roots come first, and are numbered as the model numbers its states.

    Attributes:
        parents: [nodes] -1 for a root.
        letters: [nodes] what leads from the parent.
        histories: [nodes] each one's root.
        lengths: [nodes] of its prefix.
        fallbacks: [nodes] the same prefix under a shorter history, or -1.
        word_arcs: [nodes] the model's arc whose word the prefix is, if this history lists it; else -1.
    """

    parents: Ints
    letters: Ints
    histories: Ints
    lengths: Ints
    fallbacks: Ints
    word_arcs: Ints

    @classmethod
    def of(cls, model: Automaton, spellings: Spellings, entries: _Entries) -> _Tries:
        def levels() -> Iterator[Level]:
            return spellings.trie_levels(model.sources[entries.arcs], entries.spellings, model.num_states)

        count = model.num_states
        for level in levels():  # A first pass only counts.
            count += len(level.parents)
            check_limit("expansion", count + len(entries.arcs), *_TOO_LARGE)

        tries, roots = cls(*np.full((len(cls._fields), count), -1, np.int32)), arange(model.num_states)
        tries.histories[roots], tries.lengths[roots], tries.fallbacks[roots] = roots, 0, fallback_table(model)[0]
        for length, level in enumerate(levels(), 1):
            nodes = slice(level.first, level.first + len(level.parents))
            tries.parents[nodes], tries.letters[nodes], tries.lengths[nodes] = level.parents, level.letters, length
            tries.histories[nodes] = tries.histories[level.parents]
            tries.fallbacks[nodes] = _fallbacks_of(level, tries.fallbacks, len(spellings.alphabet))
            tries.word_arcs[level.completed_at] = entries.arcs[level.completed]
        return tries


def _fallbacks_of(level: Level, fallbacks: Ints, num_letters: int) -> Ints:
    """Finds each node's fallback: the child, on its letter, of the first of its parent's fallbacks that has one."""
    keys = pair_keys(level.parents, level.letters, num_letters)
    result, pending, tried = np.full(len(keys), -1, np.int32), arange(len(keys)), level.parents
    while len(pending):
        has_fallback = fallbacks[tried] >= 0
        pending, tried = pending[has_fallback], fallbacks[tried[has_fallback]]
        found = find(keys, pair_keys(tried, level.letters[pending], num_letters))
        result[pending[found >= 0]] = level.first + found[found >= 0]
        pending, tried = pending[found < 0], tried[found < 0]
    return result


class _Rows(NamedTuple):
    """Arcs, failure arcs or final weights, with the fields of their `Moves`. A number stands for a constant column.

    The target of a final weight is the history in which the sentence ends.
    """

    sources: Ints
    targets: Ints | int
    labels: Ints | int = -1
    histories: Ints | int = 0
    hops: Ints | int = 0
    arcs: Ints | int = -1
    unknown_letters: Ints | int = 0


def _joined(parts: list[_Rows]) -> tuple[Ints, Ints, Ints, Moves]:
    """Returns the sources, labels, targets and moves of all the rows."""
    columns = zip(*(np.broadcast_arrays(*part) for part in parts))
    sources, targets, labels, *moves = (frozen(np.concatenate(column, dtype=np.int32)) for column in columns)
    return sources, labels, targets, Moves(*moves)


class _Builder:
    """Lists the arcs, failure arcs and final weights of the spelt model."""

    def __init__(self, model: Automaton, tables: Tables, tries: _Tries, num_letters: int) -> None:
        self._model, self._tables, self._tries, self._separator = model, tables, tries, num_letters
        self._num_states = len(tries.parents)
        roots, children = arange(model.num_states), arange(model.num_states, self._num_states)

        words = where(tries.word_arcs >= 0)
        self._arcs = [
            _Rows(tries.parents[children], children, tries.letters[children]),
            _Rows(words, model.targets[tries.word_arcs[words]], self._separator, arcs=tries.word_arcs[words]),
            _Rows(roots, roots, self._separator),
        ]

        failing = where(tries.fallbacks >= 0)
        fallbacks = tries.fallbacks[failing]
        hops = self._hops(failing, fallbacks)
        self._failures = [_Rows(failing, fallbacks, histories=tries.histories[failing], hops=hops)]

        # Final weights are not inherited, so each state gets what a separator would find down its failure arcs.
        stops = (tries.word_arcs >= 0) | (tries.fallbacks < 0)
        listing = chain_ends(np.where(stops, arange(self._num_states), tries.fallbacks))[children]
        is_word = tries.word_arcs[listing] >= 0
        words, listing, self._mere_prefixes = children[is_word], listing[is_word], children[~is_word]
        arcs, hops = tries.word_arcs[listing], self._hops(words, listing)
        self._final = [
            _Rows(roots, roots),
            _Rows(words, model.targets[arcs], histories=tries.histories[words], hops=hops, arcs=arcs),
        ]

    def _hops(self, nodes: Ints, fallbacks: Ints) -> Ints:
        depths, histories = np.asarray(self._tables.depths), self._tries.histories
        return depths[histories[nodes]] - depths[histories[fallbacks]]

    def add_unknown_words(self, unknown: UnknownWord) -> None:
        """Adds one state that reads any letters. The unigrams' trie falls back to it, and pays for the prefix."""
        tries, state, letters = self._tries, self._num_states, arange(self._separator)
        self._num_states += 1
        self._arcs.append(_Rows(np.full_like(letters, state), state, letters, unknown_letters=1))
        self._arcs.append(_Rows(np.array([state]), unknown.target, self._separator, arcs=unknown.arc))

        unigram_nodes = where(tries.histories == unknown.root)
        self._failures.append(_Rows(unigram_nodes, state, unknown_letters=tries.lengths[unigram_nodes]))

        nodes, histories = self._mere_prefixes, tries.histories[self._mere_prefixes]
        hops, lengths = np.asarray(self._tables.depths)[histories], tries.lengths[nodes]
        self._final.append(
            _Rows(nodes, unknown.target, histories=histories, hops=hops, arcs=unknown.arc, unknown_letters=lengths)
        )
        self._final.append(_Rows(np.array([state]), unknown.target, arcs=unknown.arc))

    def automaton(self, symbols: tuple[Hashable, ...], unknown_penalty: float) -> Spelt:
        sources, labels, targets, arc_moves = _joined(self._arcs)
        failure_sources, _, fallbacks, failure_moves = _joined(self._failures)

        # One more row, the last, is for the states in which no sentence ends.
        ending, _, ends_in, moves = _joined([*self._final, _Rows(np.array([-1]), -1)])
        row_of_state = np.full(self._num_states, -1, np.int32)
        row_of_state[ending[:-1]] = arange(len(ending) - 1)
        final_moves = Moves(*(column[row_of_state] for column in vars(moves).values()))

        origin = Origin(self._tables, arc_moves, failure_moves, final_moves, ends_in[row_of_state], unknown_penalty)
        origin = on_device(origin)
        weights = spelt_weights(origin, self._model.weights)
        topology = map(read_only, (sources, labels, targets, failure_sources, fallbacks))
        spelt = trusted(Spelt, int(self._num_states), *topology, symbols, weights, origin)
        return with_starts(spelt, np.array([self._tables.opened], np.int32))
