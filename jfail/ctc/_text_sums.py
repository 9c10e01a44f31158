"""The sum over all the alignments of a decoded text, however it is spelt and separated. It runs on the host.

`BackoffCTC.log_prob` takes one string of tokens. Words have many: a separator may come first, last or twice, a word may
have several spellings, and several columns may be the same letter. It also costs frames times tokens, where this is
linear in a long sequence.
"""

from __future__ import annotations

import collections
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Floats, Ints, run_starts, where

REACH = 1000
"""Alignments that have a word more than about so many frames from its place in the best one are left out."""

_BLOCK = 100  # Frames that look at the same words.


class _Arc(NamedTuple):
    source: int
    column: int
    target: int


def log_sum_of_words(
    emissions: Floats,
    words: Sequence[Sequence[Sequence[int]]],
    starts: Sequence[int],
    columns: Mapping[int, Sequence[int]],
    separator: int | None,
    blank: int,
) -> float:
    """Returns the log of the summed exponentiated emissions of the words' alignments.

    Args:
        emissions: [frames, columns] natural logs.
        words: each word's different spellings, as letters.
        starts: each one's first frame in the best alignment.
        columns: those that write each letter.
        separator: the letter between words, or None if each word is one letter and nothing parts them.
        blank: the blank's column.
    """
    arcs, word_of_state, final_states = _automaton(words, columns, separator)
    # After a frame, an alignment has emitted the blank in a state, or the token of an arc. Those are its *nodes*.
    num_states, arriving = len(word_of_state), collections.defaultdict(list)
    for node, arc in enumerate(arcs, num_states):
        arriving[arc.target].append(node)
    emitted = [*[blank] * num_states, *(arc.column for arc in arcs)]
    moves = [(state, before) for state in range(num_states) for before in (state, *arriving[state])]
    for node, arc in enumerate(arcs, num_states):
        other_tokens = (before for before in arriving[arc.source] if emitted[before] != arc.column)
        moves += [(node, before) for before in (node, arc.source, *other_tokens)]

    word_of_node = np.array([*word_of_state, *(word_of_state[arc.source] for arc in arcs)])
    values = _forward(emissions, np.array(moves), np.array(emitted), word_of_node, starts)
    return float(np.logaddexp.reduce([values[at] for state in final_states for at in (state, *arriving[state])]))


def _forward(emissions: Floats, moves: Ints, emitted: Ints, word_of_node: Ints, starts: Sequence[int]) -> Floats:
    """Returns each node's value after the last frame. `moves` is (node, node before) pairs, sorted by the first."""
    nodes, befores = moves[np.argsort(word_of_node[moves[:, 0]], kind="stable")].T
    word_of_move, first_frames = word_of_node[nodes], np.array(starts)
    values, low = np.where(np.arange(len(emitted)) == 0, 0, -np.inf), 0
    for first in range(0, len(emissions), _BLOCK):
        first_word, last_word = np.searchsorted(first_frames, [first - REACH, first + _BLOCK + REACH])
        previous, (low, high) = low, np.searchsorted(word_of_move, [first_word - 1, last_word + 1])
        values[nodes[previous:low]] = -np.inf
        firsts = where(run_starts(nodes[low:high]))
        active, sources = nodes[low:high][firsts], befores[low:high]
        for frame in emissions[first : first + _BLOCK, emitted[active]]:
            values[active] = np.logaddexp.reduceat(values[sources], firsts) + frame
    return values


def _automaton(
    words: Sequence[Sequence[Sequence[int]]], columns: Mapping[int, Sequence[int]], separator: int | None
) -> tuple[list[_Arc], list[int], list[int]]:
    """Returns the arcs, the word that each state is in, and the final states. State i is the gap before word i."""
    arcs, word_of_state, word_ends = list[_Arc](), [*range(len(words) + 1)], list[int]()

    def add(source: int, letter: int, target: int) -> None:
        arcs.extend(_Arc(source, column, target) for column in columns[letter])

    if separator is None:
        for gap, ((letter,),) in enumerate(words):
            add(gap, letter, gap + 1)
        return arcs, word_of_state, [len(words)]
    for gap in range(len(words) + 1):
        add(gap, separator, gap)
    for gap, spellings in enumerate(words):
        word_ends = []
        for spelling in spellings:
            state = gap
            for letter in spelling:
                add(state, letter, len(word_of_state))
                state = len(word_of_state)
                word_of_state.append(gap)
            add(state, separator, gap + 1)
            word_ends.append(state)
    return arcs, word_of_state, [len(words), *word_ends]
