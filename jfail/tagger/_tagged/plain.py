"""Reads text without tags, with a sentence on each line. It is written back in columns."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterator

from jfail._files.io.source import Source, split_fields
from jfail.ngrams import UNSPACED, is_unspaced
from jfail.tagger._labels import require_short_sentence
from jfail.tagger._tagged.tables import Table
from jfail.tagger._tagged.text import Token

_PUNCTUATED = re.compile(r"([(\[\"“„«¿¡]*)(.*?)([)\]\"”“».,;:!?…]*)", re.DOTALL)
_BY_SCRIPT = re.compile(f"[{UNSPACED}]+|[^{UNSPACED}]+")
_LONGEST_WORD = 16  # Of a script without spaces.


class Splitter:
    """Cuts a line into tokens like those that a tagger knows, which are given in lower case."""

    def __init__(self, known: Collection[str]) -> None:
        self._known = known
        self._is_by_characters = 10 * sum(len(word) > 1 for word in known) < len(known)
        self._knows_unspaced = any(map(is_unspaced, known))

    def words_of(self, line: str) -> list[str]:
        fields = split_fields(line)
        if self._is_by_characters:
            return [*(" " * (" " in self._known)).join(fields)]
        # Spaces all through a script that needs none are a segmenter's.
        if self._knows_unspaced and any(map(self.is_unsegmented, fields)) and 4 * len(fields) < len(line):
            fields = [word for field in fields for run in _BY_SCRIPT.findall(field) for word in self._segmented(run)]
        return [word for field in fields for word in self._without_punctuation(field)]

    def is_unsegmented(self, field: str) -> bool:
        """Says whether a field must hold several tokens, though it has no space."""
        is_cut = self._is_by_characters or (self._knows_unspaced and is_unspaced(field))
        return is_cut and len(field) > (1 if self._is_by_characters else 3) and field.lower() not in self._known

    def _segmented(self, run: str) -> Iterator[str]:
        """Takes the longest known word at each place, and else a character with its marks."""
        start = 0
        while start < len(run):
            ends = range(min(start + _LONGEST_WORD, len(run)), start, -1) if is_unspaced(run[0]) else [len(run)]
            end = next((end for end in ends if run[start:end] in self._known), ends[-1])
            while end < len(run) and unicodedata.category(run[end]) == "Mn":
                end += 1
            yield run[start:end]
            start = end

    def _without_punctuation(self, word: str) -> list[str]:
        found = None if word.lower() in self._known or len(word) > 1000 else _PUNCTUATED.fullmatch(word)
        return [*found[1], found[2], *found[3]] if found and found[2] else [word]


def parse_plain(source: Source, lines: list[str], splitter: Splitter) -> Table:
    rows, sentences = list[str](), list[list[Token]]()
    for at, line in enumerate(lines, 1):
        require_short_sentence(len(split_fields(line)), f"{source.name}, line {at}: the sentence")
        if words := splitter.words_of(line):
            sentences.append([Token(word, None, row, (len(word),) * 2) for row, word in enumerate(words, len(rows))])
            rows += [*words, ""]
    return Table(rows, sentences, delimiter=None, headers=[], adds_column=True)
