"""The trie of the words' spellings, with an arc for each token that can continue a prefix."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.arrays import Floats, Ints, arange, find, offsets, pair_keys, ranges, sort_order, where
from jfail._base.limits import check_limit
from jfail._base.values import Array, gather
from jfail.automaton import Automaton
from jfail.ngrams import Level, Marks, Match, Spellings
from jfail.scorer import Tables, step

ROOT = 0
"""The node between two words."""
NO_WORD, UNKNOWN = -1, -2
"""In the place of a word's label: none, and one that is spelt outside the vocabulary."""


class Trie(NamedTuple):
    """The spellings' trie on the host, with an arc for each letter.

    Attributes:
        levels: the nodes below the root.
        parents: [nodes] -1 for the root.
        letters: [nodes] what leads from the parent.
        lengths: [nodes] of each one's prefix.
        ends: [spellings] the node of each.
    """

    levels: list[Level]
    parents: Ints
    letters: Ints
    lengths: Ints
    ends: Ints

    @classmethod
    def of(cls, spellings: Spellings) -> Trie:
        ends = np.zeros(len(spellings.words), np.int32)
        levels = [*spellings.trie_levels(np.full_like(ends, ROOT), arange(len(ends)), 1)]
        for level in levels:
            ends[level.completed] = level.completed_at
        return cls(
            levels=levels,
            parents=np.concatenate([[-1], *(level.parents for level in levels)], dtype=np.int32),
            letters=np.concatenate([[-1], *(level.letters for level in levels)], dtype=np.int32),
            lengths=np.repeat(arange(len(levels) + 1), [1, *(len(level.parents) for level in levels)]),
            ends=ends,
        )

    def greatest_below(self, values: Floats) -> Floats:
        """Takes a value for each spelling, and returns for each node the greatest of those that begin with it."""
        result = np.full(len(self.parents), -np.inf, np.float32)
        np.maximum.at(result, self.ends, values)
        for level in reversed(self.levels):
            np.maximum.at(result, level.parents, result[level.first : level.first + len(level.parents)])
        return result


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Lexicon:
    """The trie on the device. One more node, the last, stands for every prefix that no word has.

    Attributes:
        children: the arcs on the tokens that continue a word.
        first_nodes: [columns] where each token leads from the root.
        words: [nodes, homophones] the labels that each prefix spells, padded with NO_WORD. One that is no word has
            UNKNOWN, and the root has NO_WORD alone.
        lengths: [nodes] the letters of each prefix that are not yet paid for, if it should leave the vocabulary.
        token_lengths: [columns] the letters that each token adds.
        starting: the columns that end one word and start the next.
        continuing: those that add to a word. Where a word may end anywhere, most columns are both.
        after: [columns] what each token says of the next, or None if none says anything.
    """

    children: Tables
    first_nodes: Array
    words: Array
    lengths: Array
    token_lengths: Array
    starting: Array
    continuing: Array
    after: Array | None

    @classmethod
    def of(cls, trie: Trie, match: Match) -> Lexicon:
        is_text = np.array([letters is not None for letters in match.letters])
        starts_word, outside = np.array(match.starts_word), len(trie.parents)
        sources, columns, targets = _token_arcs(trie, match)
        first_nodes = np.array([ROOT if letters == () else outside for letters in match.letters], np.int32)
        first_nodes[columns[sources == ROOT]] = targets[sources == ROOT]
        kept, after = ~starts_word[columns], np.array(match.writing.after, np.int32)
        children = Automaton.from_arrays(
            sources[kept],
            columns[kept],
            targets[kept],
            initial={ROOT: 0},
            final={},
            num_states=outside + 1,
            symbols=range(len(is_text)),
        )
        return cls(
            children=Tables.of(children, Marks(-1, -1), ""),
            first_nodes=first_nodes,
            words=_words_by_node(trie, match.spellings),
            lengths=np.append(trie.lengths, np.int32(0)),
            token_lengths=np.array([len(letters or ()) for letters in match.letters], np.int32),
            starting=where(is_text & (starts_word | match.ends_anywhere | after.any())),
            continuing=where(is_text & ~starts_word),
            after=after if after.any() else None,
        )

    @property
    def outside(self) -> int:
        """The node of every prefix that no word has."""
        return len(self.lengths) - 1

    def can_end_at(self, nodes: jax.Array) -> jax.Array:
        """Flags the root, and the nodes that spell a word of the vocabulary."""
        return gather(self.words, nodes)[:, 0] != UNKNOWN

    def child(self, nodes: jax.Array, columns: jax.Array) -> jax.Array:
        """Follows a token that continues a word from each node."""
        children, steps = step(self.children, nodes, columns)
        return jnp.where(steps.places == self.children.nowhere, self.outside, children)

    def unknown_letters(self, nodes: jax.Array, columns: jax.Array, children: jax.Array) -> jax.Array:
        """Counts the letters that a token makes due: none inside the trie, and on leaving it the whole prefix."""
        return jnp.where(children == self.outside, gather(self.lengths, nodes) + gather(self.token_lengths, columns), 0)


def _token_arcs(trie: Trie, match: Match) -> tuple[Ints, Ints, Ints]:
    """Lists the sources, columns and targets of the ways to read a token's letters in the trie.

    It walks up from every node, and at the same time down a trie of the tokens written backwards.
    """
    num_letters = len(match.spellings.alphabet)
    backwards = [(column, letters[::-1]) for column, letters in enumerate(match.letters) if letters]
    tokens = Spellings.of(backwards, {letter: letter for letter in range(num_letters)})
    targets = sources = arange(1, len(trie.parents))
    token_nodes, arcs = np.zeros_like(targets), list[tuple[Ints, Ints, Ints]]()
    for level in tokens.trie_levels(np.zeros_like(tokens.words), arange(len(tokens.words)), 1):
        keys = pair_keys(level.parents, level.letters, num_letters)
        found = find(keys, pair_keys(token_nodes, trie.letters[sources], num_letters))
        goes_on = (found >= 0) & (sources != ROOT)
        targets, sources, token_nodes = targets[goes_on], trie.parents[sources[goes_on]], level.first + found[goes_on]

        # Several columns may have the same letters, as "a" and "▁a" do.
        order = sort_order(level.completed_at)
        low, high = (np.searchsorted(level.completed_at[order], token_nodes, side) for side in ("left", "right"))
        owners, places = ranges(low, high - low)
        arcs.append((sources[owners], tokens.words[level.completed[order[places]]], targets[owners]))
    all_sources, columns, all_targets = map(np.concatenate, zip(*arcs))
    return all_sources, columns, all_targets


def _words_by_node(trie: Trie, spellings: Spellings) -> Ints:
    order, counts = sort_order(trie.ends), np.bincount(trie.ends, minlength=len(trie.parents) + 1)
    check_limit(
        "expansion",
        len(counts) * int(counts.max()),
        "The table of words by spelling needs {} entries",
        f"Drop some of the {counts.max():,} words that share one spelling",
    )
    words = np.full((len(counts), counts.max()), NO_WORD, np.int32)
    words[ROOT + 1 :, 0] = UNKNOWN
    nodes = trie.ends[order]
    words[nodes, arange(len(order)) - offsets(counts)[nodes]] = spellings.words[order]
    return words
