"""How a model's words are spelt, and the tries of those spellings."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jfail._base.arrays import Ints, arange, distinct, offsets, pair_keys, where
from jfail._base.errors import JfailError
from jfail.automaton import Automaton
from jfail.ngrams._words import EPSILON_NAMES, SENTENCE_MARKS, UNKNOWN_WORDS

Spelling: TypeAlias = Sequence[Hashable]
GivenSpellings: TypeAlias = Mapping[Hashable, Spelling | Sequence[Spelling]] | Iterable[tuple[Hashable, Spelling]]

NO_TEXT = frozenset({*SENTENCE_MARKS, *UNKNOWN_WORDS, *EPSILON_NAMES})
"""A model's symbols that are not spelt by their characters."""


class Level(NamedTuple):
    """The nodes of one depth in some tries, sorted by parent and then by letter.

    Attributes:
        first: the number of the first of these nodes. The others follow it.
        parents: [nodes].
        letters: [nodes] what leads from each one's parent to it.
        completed: the entries whose spellings end at this depth,
        completed_at: and the nodes where they do.
    """

    first: int
    parents: Ints
    letters: Ints
    completed: Ints
    completed_at: Ints


@dataclasses.dataclass(frozen=True, eq=False)
class Spellings:
    """Spellings of words, sorted by word. A *letter* is what they are made of: a character, or a lexicon's token.

    Attributes:
        alphabet: each letter's name.
        words: [spellings] the label that each one spells.
        letters: all their letters in a row, as indices into `alphabet`.
        bounds: [spellings + 1] where each one's letters start.
    """

    alphabet: tuple[Hashable, ...]
    words: Ints
    letters: Ints
    bounds: Ints

    @classmethod
    def of(cls, pairs: Iterable[tuple[int, Spelling]], numbers: Mapping[Hashable, int]) -> Spellings:
        """Takes (label, spelling) pairs, and the number of each letter. Those of one number are the same letter."""
        numbered = sorted({(label, tuple(map(numbers.__getitem__, spelling))) for label, spelling in pairs})
        names = {number: name for name, number in reversed([*numbers.items()])}
        return cls(
            alphabet=tuple(names[number] for number in range(len(names))),
            words=np.array([label for label, _ in numbered], np.int32),
            letters=np.array([*itertools.chain.from_iterable(letters for _, letters in numbered)], np.int32),
            bounds=offsets(np.array([len(letters) for _, letters in numbered], np.int32)),
        )

    def trie_levels(self, roots: Ints, spellings: Ints, num_roots: int) -> Iterator[Level]:
        """Builds a trie under each root, one depth at a time. The roots are the first nodes.

        Args:
            roots: [entries] the trie that each entry goes into.
            spellings: [entries] the index of its spelling.
            num_roots: how many tries there are.
        """
        entries, nodes, places, first = arange(len(roots)), roots, self.bounds[spellings], num_roots
        while len(entries):
            letters = self.letters[places]
            new, rank = distinct(pair_keys(nodes, letters, len(self.alphabet)))
            goes_on = places + 1 < self.bounds[spellings[entries] + 1]
            yield Level(first, nodes[new], letters[new], entries[~goes_on], first + rank[~goes_on])
            entries, nodes, places = entries[goes_on], first + rank[goes_on], places[goes_on] + 1
            first += len(new)


def vocabulary_of(model: Automaton) -> dict[Hashable, int]:
    """Returns the label of each word that some arc reads."""
    labels = np.unique(model.labels)
    return {model.symbols[label]: label for label in labels[where(labels >= 0)].tolist()}


def by_characters(vocabulary: Mapping[Hashable, int]) -> list[tuple[int, Spelling]]:
    """Spells each word by its characters. `<unk>` and the sentence marks are no text, and are left out."""
    if others := [word for word in vocabulary if not isinstance(word, str)]:
        raise JfailError(
            f"The model has words such as {others[0]!r}, which are no strings and so have no characters. "
            "Read it with its symbol table, or give `spellings`."
        )
    return [(label, str(word)) for word, label in vocabulary.items() if word and word not in NO_TEXT]


def by_lexicon(
    vocabulary: Mapping[Hashable, int], given: GivenSpellings, separator: Hashable
) -> list[tuple[int, Spelling]]:
    """Checks a user's spellings, and lists those of the model's words, without a separator at either end."""
    pairs = list[tuple[int, Spelling]]()
    for word, spelling in each_spelling(given):
        if word not in vocabulary:
            continue
        letters = _letters_of(word, spelling)
        letters = letters[1:] if letters[:1] == (separator,) else letters
        letters = letters[:-1] if letters[-1:] == (separator,) else letters
        if not letters:
            raise JfailError(f"The spelling of {word!r} is empty. Give it a token, or leave the word out.")
        pairs.append((vocabulary[word], letters))
    return pairs


def each_spelling(given: GivenSpellings) -> Iterator[tuple[Hashable, object]]:
    remedy = "Give a dict such as {'cat': ['k', 'ae', 't']}, or a list of such (word, tokens) pairs"
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise JfailError(f"`spellings` is a {type(given).__name__}. {remedy}.")
    for item in given.items() if isinstance(given, Mapping) else given:
        if not isinstance(item, list | tuple) or len(item) != 2 or not isinstance(item[0], Hashable):
            raise JfailError(f"{item!r} is not a word with its spelling. {remedy}.")
        word, spelling = item
        has_several = isinstance(spelling, list | tuple) and spelling and isinstance(spelling[0], list | tuple)
        yield from ((word, each) for each in (spelling if has_several else [spelling]))


def _letters_of(word: Hashable, spelling: object) -> tuple[Hashable, ...]:
    """Reads a string as tokens between spaces, or if it has no space as characters."""
    if isinstance(spelling, str):
        return tuple(filter(None, spelling.split(" ")) if " " in spelling else spelling)
    spelling = spelling.tolist() if hasattr(spelling, "tolist") else spelling
    if isinstance(spelling, Sequence) and all(map(_is_one_token, spelling)):
        return tuple(spelling)
    raise JfailError(
        f"The spelling of {word!r} is {spelling!r}. Give a list of tokens, or a list of such lists if it has several."
    )


def _is_one_token(token: object) -> bool:
    return " " not in token.strip(" ") if isinstance(token, str) else isinstance(token, Hashable)
