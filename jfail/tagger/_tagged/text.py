"""Tagged text that remembers where its tags stand, so that others can be put there."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from jfail._base.limits import limit
from jfail._files.io.source import Source
from jfail.tagger._labels import Tag, require_short_sentence

SAMPLE_LINES = 20_000
"""How many lines a file's layout is judged by."""


class ColumnChoice(NamedTuple):
    """What the caller knows of a file.

    Attributes:
        tags: the tags' column, by its number from 1 or its name.
        words: that of the words.
        known_tags: those of the tagger that the file is for.
        are_hints: whether the columns were only those of training, and so need not be in this file.
    """

    tags: str | int | None = None
    words: str | int | None = None
    known_tags: Collection[str] = frozenset()
    are_hints: bool = False


class Token(NamedTuple):
    """A word, its tag if it has one, its line's index, and where on that line a tag goes."""

    word: str
    tag: Tag | None
    line: int
    span: tuple[int, int]


class Edit(NamedTuple):
    """New text for a span of a line."""

    line: int
    span: tuple[int, int]
    text: str


@dataclasses.dataclass(frozen=True)
class Tagged:
    """A file's lines without their ends, and its sentences. A subclass says how its format writes a tag."""

    lines: list[str]
    sentences: list[list[Token]]

    def with_tags(self, tags: Sequence[Sequence[Tag]]) -> list[str]:
        """Returns the lines with these tags in the place of their own."""
        lines, pieces = list(self.lines), dict[int, list[Edit]]()
        for edit in self._edits(tags):
            pieces.setdefault(edit.line, []).append(edit)
        for at, edits in pieces.items():
            parts, end = list[str](), 0
            for edit in edits:
                parts += [lines[at][end : edit.span[0]], edit.text]
                end = edit.span[1]
            lines[at] = "".join(parts) + lines[at][end:]
        return lines

    def _edits(self, tags: Sequence[Sequence[Tag]]) -> Iterator[Edit]:
        """Yields the changes, from left to right within a line."""
        for tokens, own in zip(self.sentences, tags):
            for token, tag in zip(tokens, own):
                yield Edit(token.line, token.span, self._written(token, str(tag)))

    def _written(self, token: Token, tag: str) -> str:
        return tag


def in_sentences(source: Source, tokens: Iterable[tuple[bool, Token]]) -> list[list[Token]]:
    """Groups tokens, each of which comes with whether it opens a sentence."""
    sentences, longest = list[list[Token]](), limit("sentence_length")
    for opens, token in tokens:
        if opens or not sentences:
            sentences.append([])
        sentences[-1].append(token)
        if len(sentences[-1]) > longest:
            require_short_sentence(len(sentences[-1]), f"{source.name}, line {sentences[-1][0].line + 1}: the sentence")
    return sentences
