"""Which columns of a table hold the words and the tags.

It takes what the caller or the file declares; else the only possible reading; else it is an error that shows the
candidates. docs/files.md states the rule.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from jfail._base.errors import JfailError
from jfail.ngrams import listed
from jfail.tagger._tagged.content import Column
from jfail.tagger._tagged.text import ColumnChoice

# What headers call their columns, in letters alone and without a plural's s. Earlier names are preferred.
_WORD_NAMES = ("word", "token", "form", "wordform", "char", "character", "term", "text")
_TAG_NAMES = ("tag", "label", "nertag", "ner", "entity", "bio", "iob", "biotag", "iobtag", "class", "target", "gold")
_SYNTAX_NAMES = ("upos", "pos", "postag", "partofspeech", "xpos", "chunk", "chunktag")
_OTHER_NAMES = ("id", "lemma", "head", "score", "confidence", "note", "comment", "annotator", "start", "end", "misc")
_SENTENCE_NAME = re.compile(r"(sentence|sent)(id|idx|index|no|nr|num|number)?")
_DOCUMENT_NAME = re.compile(r"(doc|document|tweet|paragraph|par)(id|idx|index|no|nr|num|number)?")


def _plain(name: str) -> str:
    letters = re.sub("[^a-z]", "", name.lower())
    return letters if letters in (*_TAG_NAMES, *_SYNTAX_NAMES) else letters.removesuffix("s")


def has_known_names(row: Sequence[str]) -> bool:
    """Says whether a row names the words, and another column too."""
    names = [*map(_plain, row)]
    others = (name in (*_TAG_NAMES, *_SYNTAX_NAMES, *_OTHER_NAMES) or _SENTENCE_NAME.fullmatch(name) for name in names)
    return any(name in _WORD_NAMES for name in names) and any(others)


def is_header(row: Sequence[str], columns: Sequence[Column], wanted: ColumnChoice) -> bool:
    """A header has a name that the caller has given, a cell unlike those below it, or a name for the words."""
    given = {str(x).lower() for x in (wanted.tags, wanted.words) if x is not None and not str(x).isdecimal()}
    if given.intersection(map(str.lower, row)) or any(map(Column.is_unlike, columns, row)):
        return True
    others = [(cell, column) for cell, column in zip(row, columns) if _plain(cell) not in _WORD_NAMES]
    are_new = [cell not in column.kinds for cell, column in others]
    if has_known_names(row):
        return any(are_new)
    # In `Text NE`, the capitals show a tag.
    are_words = all(cell != cell.upper() and cell not in wanted.known_tags for cell, _ in others)
    return 0 < len(others) < len(row) and all(are_new) and are_words and len(columns[0].values) > 3


class Choice(NamedTuple):
    """Columns counted from 0.

    Attributes:
        words: theirs.
        tags: theirs. One past the last is a place for new tags.
        ids: those in which a new value starts a sentence.
        marks_sentences: whether one of them is known to mark every sentence.
        counter: one that numbers the words, or None.
        skips_ranges: whether it has `Column.has_ranges`.
    """

    words: int
    tags: int
    ids: list[int]
    marks_sentences: bool
    counter: int | None
    skips_ranges: bool


class Chooser:
    """Chooses among the columns of one table. `names` is its header, if it has one."""

    def __init__(self, names: Sequence[str] | None, columns: Sequence[Column], wanted: ColumnChoice) -> None:
        self._names, self._columns, self._wanted = names, columns, wanted
        self._plain = [*map(_plain, names or [""] * len(columns))]

    def choice(self) -> Choice:
        columns, names, wanted = self._columns, self._plain, self._wanted
        tags, words = self._given(wanted.tags, spare=1), self._given(wanted.words, spare=0)
        hinted, tags = (tags, None) if wanted.are_hints else (None, tags)
        if words is None or (wanted.are_hints and not self._may_be_words(words)):
            words = self._words(tags)
        if words == tags:
            raise JfailError(f"column {self._shown(words)} cannot hold both the words and the tags. Give another.")

        others = [at for at in range(len(columns)) if at not in (words, tags)]
        of_sentences = [at for at in others if _SENTENCE_NAME.fullmatch(names[at])]
        of_documents = [at for at in others if _DOCUMENT_NAME.fullmatch(names[at])]
        ids = [at for at in others if at in of_sentences + of_documents or self._has_ids(at, words)]
        marks_sentences = bool(of_sentences) or any("" in columns[at].values for at in ids if at not in of_documents)
        counter = next((at for at in others if at < words and at not in ids and columns[at].counts_tokens), None)
        free = [at for at in others if at not in (counter, *ids) and names[at] not in _OTHER_NAMES]
        if tags is None:
            tags = self._own_tags(free, hinted) if wanted.known_tags else self._tags(words, free)
        return Choice(words, tags, ids, marks_sentences, counter, counter is not None and columns[counter].has_ranges)

    def _given(self, column: str | int | None, spare: int) -> int | None:
        """Finds a column that the caller has named. Its number may be `spare` past the last."""
        if column is None:
            return None
        names, count = [name.lower() for name in self._names or ()], len(self._columns)
        if re.fullmatch("[0-9]{1,6}", str(column)) and 1 <= int(column) <= count + spare:
            return int(column) - 1
        if str(column).lower() in names:
            return names.index(str(column).lower())
        if self._wanted.are_hints:
            return None
        by_name = f", or one of {listed(self._names)}" if self._names else "; the file has no header that names them"
        raise JfailError(f"the column is {column!r}, and the file has {count}. Give a number from 1 to that{by_name}.")

    def _named(self, names: Sequence[str], among: Sequence[int]) -> list[int]:
        return [at for name in names for at in among if self._plain[at] == name]

    def _has_ids(self, at: int, words: int) -> bool:
        """After the words, numbers may be tags, unless a known kind of tags stands beside them."""
        column, is_named = self._columns[at], self._plain[at] in (*_TAG_NAMES, *_SYNTAX_NAMES, *_OTHER_NAMES[1:])
        may_be_ids = at < words or (len(self._columns) > 2 and (len(column.kinds) > 1 or bool(self._names)))
        return column.names_sentences and may_be_ids and not (is_named or column.has_scheme or "." in column.values[0])

    def _may_be_words(self, at: int) -> bool:
        column, name = self._columns[at], self._plain[at]
        is_tags = name in (*_TAG_NAMES, *_SYNTAX_NAMES) or column.has_scheme or column.is_of(self._wanted.known_tags)
        return not (column.is_bookkeeping or is_tags or _SENTENCE_NAME.fullmatch(name))

    def _words(self, tags: int | None) -> int:
        """Takes the column that is named so, or else the first that can hold words."""
        columns, free = self._columns, [at for at in range(len(self._columns)) if at != tags]
        if named := self._named(_WORD_NAMES, free):
            return named[0]
        possible = [at for at in free if self._may_be_words(at)]
        # Numbers that only tags follow are the words, as in a corpus of digits.
        if (
            len(columns) == 2
            and 1 < len(columns[1].kinds) <= len(columns[0].kinds) // 2
            and 0 in free
            and not columns[0].names_sentences
        ):
            return 0
        if not possible:
            if self._names or not free or columns[free[0]].names_sentences:
                raise self._doubt("no column holds words", free, "word_column")
            return free[0]
        first, richest = possible[0], max(possible, key=lambda at: len(columns[at].kinds))
        has_few = len(columns[first].values) > 10 and 2 * len(columns[first].kinds) <= len(columns[richest].kinds)
        if has_few and tags is None:
            raise self._doubt("the words could be in more than one column", [first, richest], "word_column")
        return first

    def _tags(self, words: int, free: list[int]) -> int:
        columns = self._columns
        filled, named = [at for at in free if columns[at].kinds], self._named((*_TAG_NAMES, *_SYNTAX_NAMES), free)
        possible = [at for at in filled if at in named or not columns[at].is_bookkeeping or len(columns) == 2]
        possible = [at for at in possible if at in named or not columns[at].is_note_on(columns[words])] or possible
        if any(columns[at].has_scheme for at in possible):  # Then numbers are heads, or counts.
            possible = [at for at in possible if at in named or not columns[at].is_numbers]
        entities = [at for at in possible if columns[at].is_entities]
        possible = self._named(_TAG_NAMES, possible) or entities or self._named(_SYNTAX_NAMES, possible)[:1] or possible
        if len(possible) > 1 and (len(entities) > 1 or not columns[possible[-1]].has_scheme):
            raise self._doubt("the tags could be in more than one column", possible, "column")
        return possible[-1] if possible else len(columns)

    def _own_tags(self, free: list[int], hinted: int | None) -> int:
        """Finds where a tagger's tags go: over its own, or in an empty place for tags, and never over anything else."""
        columns, names = self._columns, (*_TAG_NAMES, *_SYNTAX_NAMES)
        own = [at for at in free if columns[at].is_of(self._wanted.known_tags)]
        empty = [at for at in free if not columns[at].kinds and (not self._names or self._plain[at] in (*names, ""))]
        own = [at for at in own if columns[at].kinds != {"O"}] or ([] if empty else own[:1])
        if hinted in own or (hinted in empty and not own):
            return hinted
        if len(own := self._named(_TAG_NAMES, own) or own) > 1:
            raise self._doubt("the tagger's tags are in more than one column", own, "column")
        return [*own, *self._named(names, empty), *empty, len(columns)][0]

    def _doubt(self, cause: str, candidates: Sequence[int], option: str) -> JfailError:
        shown = " or ".join(map(self._shown, sorted(candidates)[:6]))
        return JfailError(f"{cause}: {shown}. Say which by `{option}` (--{option.replace('_', '-')}).")

    def _shown(self, at: int) -> str:
        """Gives a column's number, with its name or else its first values."""
        if self._names:
            return f"{at + 1} ({self._names[at]!r:.40})"
        return f"{at + 1} ({', '.join(f'{x!r:.20}' for x in [*dict.fromkeys(self._columns[at].values)][:3])} ...)"
