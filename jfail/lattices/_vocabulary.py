"""What a model makes of a lattice's words."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from jfail._base.errors import JfailError, warn
from jfail._files.lattices.lattice import Lattice
from jfail.automaton import ANY, EPSILON, Automaton
from jfail.ngrams import SENTENCE_MARKS, UNLISTED, listed
from jfail.products import NOTHING, SILENT, ModelIndex

_MOST_WARNINGS = 10
_PAUSE = re.compile(r"(?i)[-<\[!+{%].*|sil|sp")


class Vocabulary:
    """A model's words, with the one that stands for all others, and the fillers, which it does not see.

    Attributes:
        stand_in: that word, or None.
        marks: the sentence marks that the model lacks.
    """

    def __init__(self, model: Automaton, name: str, unknown: Hashable, fillers: frozenset[Hashable]) -> None:
        self._index, self._name, self.fillers = ModelIndex.of(model), name, fillers
        self._number, self._reported, self._warnings = self._index.words.number, set[Hashable](), 0
        self.stand_in = self._index.words.unknown_word(unknown)
        self.marks = {mark for mark in SENTENCE_MARKS if self._number(mark) is None}
        begin = self._index.marks.begin
        self._read_anyway = {self._index.marks.end, int(model.labels[begin]) if begin >= 0 else -1}

    def lacking(self, lattice: Lattice) -> list[Hashable]:
        """Lists the lattice's words that the model lacks. Each is warned of once."""
        used = np.unique(lattice._links.labels)
        words = [lattice._symbols[label] for label in used[used != EPSILON].tolist()]
        words = [word for word in words if word is not ANY and word not in self.fillers and word not in self.marks]
        lacking, symbols = [word for word in words if self._number(word) is None], self._index.words.symbols
        if words and lacking == words and len(symbols) and isinstance(words[0], int) != isinstance(symbols[0], int):
            raise JfailError(
                f"one of the lattice and the {self._name} has numbers for words. Give --symbols words.txt, or "
                "--labels names if the digits are words."
            )
        cased = [word for word in lacking if self._in_other_case(word) is not None]
        if len(cased) > 1 and 2 * len(cased) > len(words):
            raise JfailError(
                f"it has words such as {cased[0]!r}, and the {self._name} has {self._in_other_case(cased[0])!r}. Give "
                "the two the same letter case."
            )
        if (new := [word for word in lacking if word not in self._reported]) and self._warnings < _MOST_WARNINGS:
            self._reported.update(new)
            self._warnings += 1
            more = " Further unknown words get no warning." * (self._warnings == _MOST_WARNINGS)
            fact = f"The {self._name} lacks {listed(new)}, in the lattice {lattice.key!r}, so each {self._fate()}."
            warn(fact + self._hints(new) + more)
        return lacking

    def _in_other_case(self, word: Hashable) -> str | None:
        others = (word.lower(), word.upper()) if isinstance(word, str) else ()
        return next((other for other in others if self._number(other) is not None), None)

    def _fate(self) -> str:
        if self.stand_in is None:
            return "has probability zero"
        return "is scored at log10 probability -100" if self.stand_in == UNLISTED else f"is scored as {self.stand_in!r}"

    def _hints(self, words: Iterable[Hashable]) -> str:
        texts, hints = [word for word in words if isinstance(word, str)], ""
        if cased := [*filter(None, map(self._in_other_case, texts))]:
            hints += f" It has {cased[0]!r}: give the lattice and the model the same case."
        if pauses := [word for word in texts if _PAUSE.fullmatch(word)]:
            hints += f" If {pauses[0]!r} is a pause or a noise, name it among the `fillers` (--filler)."
        return hints

    def reads(self, symbols: Sequence[Hashable]) -> list[int]:
        """Returns the model's label for each word, or SILENT or NOTHING, as `with_model` takes them."""

        def label_of(word: Hashable) -> int:
            if word in self.fillers or word in self.marks:
                return SILENT
            if (label := self._number(word)) is not None:
                return SILENT if label in self._read_anyway else label
            label = None if self.stand_in is None else self._number(self.stand_in)
            return NOTHING if label is None else label

        return [label_of(word) for word in symbols]
