"""Which of a model's words each of a lattice's labels stands for, and the index that finds the arcs on a word."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Ints, chain_sums, offsets, order_of_pairs, read_only
from jfail._base.loops import inner
from jfail.automaton import ANY, EPSILON, Automaton, fallback_table
from jfail.ngrams import BEGIN, END, SENTENCE_MARKS, UNKNOWN_WORDS, Marks, Words

# What a lattice's arc reads, if it is not one of the model's labels.
SILENT = EPSILON
MARK = -2  # A sentence mark that the model lacks. It reads no word, but keeps its label, and so is inherited as one.
WILDCARD = -3  # A blank, which reads any word.
NOTHING = -4  # A word that the model lacks, and has no stand-in for.


class ArcIndex(NamedTuple):
    """An automaton's arcs, sorted by state and then by the word that they read. A position in that order is a *place*.

    Attributes:
        bounds: [states + 1] each state's first place.
        words: [places] a label of the model, or one of the negative numbers above.
        arcs: [places] the arc.
        targets: [places] its target.
        fallback: [states] or -1.
        failure: [states] the index of the failure arc, or -1.
    """

    bounds: Ints
    words: Ints
    arcs: Ints
    targets: Ints
    fallback: Ints
    failure: Ints


def index_arcs(fsa: Automaton, words: Ints, num_words: int) -> ArcIndex:
    arcs = order_of_pairs(fsa.sources, words, num_words - NOTHING)
    bounds = offsets(np.bincount(fsa.sources, minlength=fsa.num_states))
    return ArcIndex(bounds, words.take(arcs), arcs, fsa.targets.take(arcs), *fallback_table(fsa))


@inner
def find_word(words: Ints, low: int, high: int, word: int) -> tuple[int, int]:
    """Finds the range of places from `low` to `high` that read a word. If it is empty, it is where that would be."""
    if low == high or words[low] > word:
        return low, low
    # A model's root has every word once, so that a word's place follows from its number.
    first, count = int(low) + int(word) - int(words[low]), high - low
    if first >= high or words[first] != word or (first > low and words[first - 1] == word):
        first = int(low)
        while count > 1:  # A binary search, with no branch to mispredict.
            first += (count >> 1) * int(words[first + (count >> 1)] < word)
            count -= count >> 1
        first += 1
    end = first
    while end < high and words[end] == word:
        end += 1
    return first, end


@inner
def find_inherited(index: ArcIndex, state: int, word: int) -> tuple[int, int]:
    """Finds the range of places that a state has or inherits for a word."""
    first = end = 0
    while first == end and state >= 0:
        first, end = find_word(index.words, index.bounds[state], index.bounds[state + 1], word)
        state = index.fallback[state]
    return first, end


@dataclasses.dataclass(frozen=True, eq=False)
class ModelIndex:
    """What every intersection with one model needs. It is built once, and kept with the model's topology.

    Attributes:
        reserved: the labels that a wildcard does not match.
    """

    arcs: ArcIndex
    sources: Ints
    targets: Ints
    words: Words
    marks: Marks
    reserved: Ints

    @classmethod
    def of(cls, model: Automaton) -> ModelIndex:
        if "index" not in model._cache:
            words, arcs = Words(model.symbols), index_arcs(model, model.labels, len(model.symbols))
            reserved = [x for x in map(words.number, (*UNKNOWN_WORDS, BEGIN, END)) if x is not None]
            marks = Marks.of(model, words)
            model._cache["index"] = cls(
                arcs, read_only(model.sources), model.targets, words, marks, np.array(reserved, np.int32)
            )
        return model._cache["index"]

    @functools.cached_property
    def deepest(self) -> int:
        """The most failure arcs in a row."""
        return int(chain_sums(self.arcs.fallback, self.arcs.fallback >= 0).max(initial=0))


class Matched(NamedTuple):
    """For each arc of a lattice, the word that it reads and its label in the product; and those labels' names."""

    words: Ints
    labels: Ints
    symbols: Sequence[Hashable]
    num_wildcards: int


def match_labels(lattices: Sequence[Automaton], model: ModelIndex, unknown: Hashable) -> list[Matched]:
    """Matches the labels of each lattice by name. It warns once of the words that the model lacks."""
    stand_in = model.words.unknown_word(unknown)
    unknown_label = None if stand_in is None else model.words.number(stand_in)
    matched, missing, none_found = list[Matched](), dict[Hashable, None](), True
    for lattice in lattices:
        used, places = _used_labels(lattice)
        names = [*map(lattice.symbols.__getitem__, used)]
        numbers = model.words.numbers_of(names)
        none_found = none_found and numbers.count(None) == len(numbers)
        words, labels, symbols = list[int](), used, lattice.symbols
        for name, number in zip(names, numbers):
            if name is ANY:
                number = WILDCARD
            elif number is None and name in SENTENCE_MARKS:
                number = MARK if lattice.num_failures else SILENT
            elif number is None:
                missing[name] = None
                number = NOTHING if unknown_label is None else unknown_label
            words.append(number)
        if has_wildcards := WILDCARD in words:
            labels, symbols = _models_labels(names, numbers, model.words.symbols)
        if SILENT in words:
            labels = [EPSILON if word == SILENT else label for word, label in zip(words, labels)]
        table = np.array([*words, SILENT, *labels, EPSILON], np.int32).reshape(2, -1).take(places, axis=1)
        words_of_arcs, labels_of_arcs = table[0], table[1]
        num_wildcards = np.count_nonzero(words_of_arcs == WILDCARD) if has_wildcards else 0
        matched.append(Matched(words_of_arcs, labels_of_arcs, symbols, int(num_wildcards)))
    model.words.warn_of_lacking([*missing], unknown, none_found=none_found)
    return matched


def _used_labels(lattice: Automaton) -> tuple[list[int], Ints]:
    """Lists the labels that are on some arc, and returns each arc's place in that list; an epsilon's is -1."""
    labels, num_symbols = lattice.labels, len(lattice.symbols)
    if num_symbols <= len(labels) and np.count_nonzero(np.bincount(labels + 1)[1:]) == num_symbols:
        return [*range(num_symbols)], labels
    used = sorted({*labels.tolist()} - {EPSILON})
    return used, np.searchsorted(used, labels, side="right") - 1


def _models_labels(
    names: list[Hashable], numbers: list[int | None], symbols: Sequence[Hashable]
) -> tuple[list[int], Sequence[Hashable]]:
    """A product with wildcards has the model's labels, and after them those that only the lattice has."""
    lacking = [name for name, number in zip(names, numbers) if number is None and name is not ANY]
    added = {name: label for label, name in enumerate(lacking, len(symbols))}
    labels = [added.get(name, 0) if number is None else number for name, number in zip(names, numbers)]
    return labels, (*symbols, *lacking) if lacking else symbols
