"""The sum over all the alignments of some words, however they are spelt and separated. It runs on the host.

`BackoffCTC.log_prob` takes one string of tokens. Words have many: a separator may come first, last or twice, a word may
have several spellings, and several columns may be the same letter.
"""

from __future__ import annotations

import collections
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jfail._base.arrays import Floats, run_starts, where


class _Arc(NamedTuple):
    source: int
    column: int
    target: int


def log_sum_of_words(
    emissions: Floats,
    words: Sequence[Sequence[Sequence[int]]],
    columns: Mapping[int, Sequence[int]],
    separator: int,
    blank: int,
) -> float:
    """Returns the log of the summed exponentiated emissions of the words' alignments.

    Args:
        emissions: [frames, columns] natural logs.
        words: each word's different spellings, as letters.
        columns: those that write each letter.
        separator: the letter between words.
        blank: the blank's column.
    """
    arcs, final_states, num_states = _automaton(words, columns, separator)
    # After a frame, an alignment has emitted the blank in a state, or the token of an arc. Those are its *nodes*.
    arriving = collections.defaultdict(list)
    for node, arc in enumerate(arcs, num_states):
        arriving[arc.target].append(node)
    emitted = [*[blank] * num_states, *(arc.column for arc in arcs)]
    moves = [(state, before) for state in range(num_states) for before in (state, *arriving[state])]
    for node, arc in enumerate(arcs, num_states):
        other_tokens = (before for before in arriving[arc.source] if emitted[before] != arc.column)
        moves += [(node, before) for before in (node, arc.source, *other_tokens)]

    nodes, befores = np.array(moves).T
    firsts, values = where(run_starts(nodes)), np.where(np.arange(len(emitted)) == 0, 0, -np.inf)
    for frame in emissions:
        values = np.logaddexp.reduceat(values[befores], firsts) + frame[emitted]
    return float(np.logaddexp.reduce([values[at] for state in final_states for at in (state, *arriving[state])]))


def _automaton(
    words: Sequence[Sequence[Sequence[int]]], columns: Mapping[int, Sequence[int]], separator: int
) -> tuple[list[_Arc], list[int], int]:
    """Returns the arcs, the final states and the number of states. State i is the gap before word i."""
    arcs, num_states, word_ends = list[_Arc](), len(words) + 1, list[int]()

    def add(source: int, letter: int, target: int) -> None:
        arcs.extend(_Arc(source, column, target) for column in columns[letter])

    for gap in range(len(words) + 1):
        add(gap, separator, gap)
    for gap, spellings in enumerate(words):
        word_ends = []
        for spelling in spellings:
            state = gap
            for letter in spelling:
                add(state, letter, num_states)
                state, num_states = num_states, num_states + 1
            add(state, separator, gap + 1)
            word_ends.append(state)
    return arcs, [len(words), *word_ends], num_states
