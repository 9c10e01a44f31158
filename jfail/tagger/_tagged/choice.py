"""Finds which columns of a table hold the words, the tags, and the marks of its sentences."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jfail._base.errors import JfailError
from jfail._files.io.source import Source
from jfail.ngrams import listed
from jfail.tagger._metrics import are_span_tags
from jfail.tagger._tagged.content import NO_TAG, Column
from jfail.tagger._tagged.text import ColumnChoice

# What headers call their columns, in letters alone and without a plural's s. Earlier names are preferred.
_WORD_NAMES = ("word", "token", "form", "wordform", "text")
_TAG_NAMES = ("tag", "label", "nertag", "ner", "entity", "bio", "iob", "biotag", "iobtag", "class", "target")
_SYNTAX_NAMES = ("upos", "pos", "postag", "xpos", "chunk", "chunktag")
_SENTENCE_NAME = re.compile(r"(sentence|sent)(id|idx|index|no|nr|num|number)?")
_DOCUMENT_NAME = re.compile(r"(doc|document|tweet|paragraph|par)(id|idx|index|no|nr|num|number)?")


def _plain(name: str) -> str:
    letters = re.sub("[^a-z]", "", name.lower())
    return letters if letters in (*_TAG_NAMES, *_SYNTAX_NAMES) else letters.removesuffix("s")


def has_known_names(row: Sequence[str]) -> bool:
    """Says whether a row is surely a header: it names the words, and the tags, the sentences or an id too."""
    names = [*map(_plain, row)]
    others = (name in (*_TAG_NAMES, *_SYNTAX_NAMES, "id") or _SENTENCE_NAME.fullmatch(name) for name in names)
    return any(name in _WORD_NAMES for name in names) and any(others)


def is_header(source: Source, first: Sequence[str], columns: Sequence[Column], wanted: ColumnChoice) -> bool:
    """Judges the first row by its names, or by how it differs from the columns below it."""
    given = {str(x).lower() for x in (wanted.tags, wanted.words) if x is not None and not str(x).isdecimal()}
    if given.intersection(map(str.lower, first)):
        return True
    if not columns[0].values:
        return False
    if has_known_names(first):
        return any(name not in column.kinds for name, column in zip(first, columns) if _plain(name) not in _WORD_NAMES)
    if len(columns) > 1 and (columns[0].counts_tokens or columns[0].names_sentences) and len(columns[0].values) > 3:
        return not re.search("[0-9]", first[0])
    for name, column in zip(first, columns):
        has_spans = "O" in column.kinds and are_span_tags(column.kinds)
        if has_spans and name not in NO_TAG and not are_span_tags({name, *column.kinds}):
            source.warn(
                f"the first row is read as a header, since {name!r} is unlike the tags below it. If it is a word, "
                "correct its tag; if it is a header, call the columns word and tag."
            )
            return True
    return False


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
    """Chooses among the columns of one table, and warns wherever another choice could be meant."""

    def __init__(
        self, source: Source, names: Sequence[str] | None, columns: Sequence[Column], wanted: ColumnChoice
    ) -> None:
        self._source, self._names, self._columns, self._wanted = source, names, columns, wanted

    def choice(self) -> Choice:
        columns, names = self._columns, [*map(_plain, self._names or ())]
        tags, words = self._given(self._wanted.tags, spare=1), self._given(self._wanted.words, spare=0)
        if self._wanted.are_hints and not self._fits(tags, words):
            tags = words = None
        if words is None:
            words = self._words(tags)
        if words == tags:
            raise JfailError(f"column {self._shown(words)} cannot hold both the words and the tags. Give another.")

        others = [at for at in range(len(columns)) if at not in (words, tags)]
        of_sentences = [at for at in others if names and _SENTENCE_NAME.fullmatch(names[at])]
        of_documents = [at for at in others if names and _DOCUMENT_NAME.fullmatch(names[at])]
        ids = [at for at in others if at in of_sentences + of_documents or (at < words and columns[at].names_sentences)]
        marks_sentences = bool(of_sentences) or any("" in columns[at].values for at in ids if at not in of_documents)
        counter = next((at for at in others if at < words and at not in ids and columns[at].counts_tokens), None)
        if tags is None:
            tags = self._tags(words, {words, counter, *ids})
        return Choice(words, tags, ids, marks_sentences, counter, counter is not None and columns[counter].has_ranges)

    def _fits(self, tags: int | None, words: int | None) -> bool:
        """Says whether the columns that a tagger was trained on can be those of this table too."""
        named = self._named(_WORD_NAMES)
        if words is not None:
            is_named_otherwise = named and words not in named and str(self._wanted.words).isdecimal()
            return not (is_named_otherwise or self._columns[words].is_surely_tags or not self._columns[words].kinds)
        first_text = next(
            (at for at, x in enumerate(self._columns) if not x.is_bookkeeping and not x.is_surely_tags), 0
        )
        return self._wanted.words is None and tags not in (named or [first_text])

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

    def _named(self, names: Sequence[str]) -> list[int]:
        own = [*map(_plain, self._names or ())]
        return [at for name in names for at, other in enumerate(own) if other == name]

    def _words(self, tags: int | None) -> int:
        """Takes the first column that holds neither numbers nor ids nor, beyond doubt, tags."""
        if named := [at for at in self._named(_WORD_NAMES) if at != tags]:
            return named[0]
        columns, free = self._columns, [at for at in range(len(self._columns)) if at != tags]

        # Numbers that only tags follow are the words, as in a corpus of digits.
        wordlike = [at for at in free if not columns[at].is_bookkeeping and not columns[at].is_surely_tags]
        if not wordlike or (len(columns) == 2 and columns[1].may_be_tags_of(columns[0])):
            return free[0] if free else 0
        first, richest = wordlike[0], max(wordlike, key=lambda at: len(columns[at].kinds))
        if tags is None and len(columns[first].values) > 10 and columns[first].may_be_tags_of(columns[richest]):
            self._source.warn(
                f"column {self._shown(first)} is read as the words, though it has far fewer values than column "
                f"{self._shown(richest)}. If that one has the words, give --word-column {richest + 1} (`word_column`)."
            )
        return first

    def _tags(self, words: int, taken: Collection[int | None]) -> int:
        columns, last = self._columns, len(self._columns) - 1
        free = [at for at in range(len(columns)) if at not in taken]
        named, syntax = ([at for at in self._named(names) if at in free] for names in (_TAG_NAMES, _SYNTAX_NAMES))
        is_named = bool(named or syntax)
        unnamed = [at for at in free if at not in named + syntax and columns[at].may_be_tags_of(columns[words])]
        possible = [*named, *(at for at in unnamed if not is_named or columns[at].is_surely_tags), *syntax]
        if not is_named and words == 0 and last in free and not (possible and columns[last].is_note_on(columns[words])):
            return last  # The usual layout, whose other columns are features.
        if not possible:
            places = [at for at in free if not columns[at].kinds] or [at for at in free[-1:] if at > words]
            return places[0] if places else len(columns)

        def rank(at: int) -> tuple[bool, bool, bool]:
            is_known = not columns[at].kinds.isdisjoint(self._wanted.known_tags) and columns[at].is_surely_tags
            return is_known, is_named or columns[at].is_surely_tags, is_named or len(columns[at].kinds) > 1

        chosen = max(possible, key=rank)
        others = [at for at in possible if at != chosen] or [last] * (words == 0 and not is_named)
        if others and not (rank(chosen)[0] and not any(rank(at)[0] for at in others)):
            self._source.warn(
                f"the words are read from column {self._shown(words)} and the tags from {self._shown(chosen)}. They "
                f"could also be in {' or '.join(map(self._shown, others))}; --column (`column`) says which."
            )
        return chosen

    def warn_unless_named(self, words: int) -> None:
        """For formats whose other lists need be nothing like columns."""
        if self._wanted.words is None and words not in self._named(_WORD_NAMES):
            self._source.warn(
                f"the words are read from {self._shown(words)}. --word-column (`word_column`) names others."
            )

    def _shown(self, at: int) -> str:
        """Gives a column's number, with its name or else its first values."""
        if self._names:
            return f"{at + 1} ({self._names[at]!r})"
        return f"{at + 1} ({', '.join(map(repr, [*dict.fromkeys(self._columns[at].values)][:2]))} ...)"
