"""Finds which columns of a table hold the words, the tags, and the marks of its sentences."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jfail._base.errors import JfailError
from jfail._files.io.source import Source, is_number
from jfail.ngrams._words import listed
from jfail.tagger._metrics import are_span_tags
from jfail.tagger._tagged.text import Wanted

# What headers call their columns, in letters alone and without a plural's s. Of the tags', the first are preferred.
_WORD_NAMES = ("word", "token", "form", "wordform", "text")
_TAG_NAMES = (
    *("tag", "label", "nertag", "ner", "ne", "entity", "bio", "iob", "biotag", "iobtag", "class", "target"),
    *("upos", "pos", "postag", "xpos", "chunk", "chunktag"),
)
_SENTENCE_NAME = re.compile(r"(sentence|sent)(id|idx|index|no|nr|num|number)?")

# Universal Dependencies' parts of speech, and the Penn Treebank's.
_PARTS_OF_SPEECH = re.compile(
    r"AD[JPV]|AUX|[CS]?CONJ|DET|INTJ|NOUN|NUM|PART|PRON|PROPN|PRT|PUNCT|SYM|VERB|X|"
    r"C[CD]|[PW]?DT|EX|FW|IN|JJ[RS]?|LS|MD|NNP?S?|POS|(PRP|WP)\$?|W?RB[RS]?|RP|TO|UH|VB[DGNPZ]?|-[LR]RB-|HYPH|\W{1,2}"
)
NO_TAG = ("", "_")


def _plain(name: str) -> str:
    letters = re.sub("[^a-z]", "", name.lower())
    return letters if letters in _TAG_NAMES else letters.removesuffix("s")


def has_known_names(row: Sequence[str]) -> bool:
    """Says whether a row is surely a header: it names the words, and the tags, the sentences or an id too."""
    names = [*map(_plain, row)]
    others = (name in (*_TAG_NAMES, "id") or _SENTENCE_NAME.fullmatch(name) for name in names)
    return any(name in _WORD_NAMES for name in names) and any(others)


@dataclasses.dataclass(frozen=True)
class Column:
    """The first values of a column.

    Attributes:
        values: one for each word.
        known_tags: those of the tagger that the file is for.
    """

    values: Sequence[str]
    known_tags: Collection[str]

    @functools.cached_property
    def kinds(self) -> set[str]:
        return set(self.values).difference(NO_TAG)

    @functools.cached_property
    def counts_tokens(self) -> bool:
        """Whether it goes 1, 2, 3 ..., or as WebAnno's does, 1-1, 1-2 ... It may start again with each sentence."""
        if not all(re.fullmatch("([0-9]{1,9}[-.])?[0-9]{1,9}", value) for value in self.values):
            return False
        numbers = [number_in_sentence(value) for value in self.values]
        steps = [after - before for before, after in itertools.pairwise(numbers) if after > 1]
        return 10 * steps.count(1) > 9 * len(steps) > 0

    @functools.cached_property
    def names_sentences(self) -> bool:
        """Whether it has ids, which hold a digit and stay the same, or are left empty, for a run of words."""
        runs = [value for value, _ in itertools.groupby(filter(None, self.values))]
        are_ids = self.values[0] != "" and all(re.search("[0-9]", value) for value in runs)
        return are_ids and len(set(runs)) == len(runs) and 2 * max(len(runs), 2) <= len(self.values)

    @functools.cached_property
    def is_surely_tags(self) -> bool:
        if self.known_tags and 2 * sum(value in self.known_tags for value in self.values) > len(self.values):
            return not all(map(is_number, self.kinds)) or not self.counts_tokens
        are_parts_of_speech = all(map(_PARTS_OF_SPEECH.fullmatch, self.kinds)) and any(map(str.isalpha, self.kinds))
        return len(self.kinds) > 1 and (are_span_tags(self.kinds) or are_parts_of_speech)

    def may_be_tags_of(self, words: Column) -> bool:
        """Tags are far fewer than words. A column with one value tells nothing, unless that is the tag O."""
        has_few = 1 < len(self.kinds) <= len(words.kinds) // 2 and not self.counts_tokens
        return self.is_surely_tags or has_few or self.kinds == {"O"}

    def is_note_on(self, words: Column) -> bool:
        """Says whether it is beyond doubt no tags: a filler, lemmas that begin as the words do, or offsets."""
        is_filler = len(self.kinds) == 1 and self.kinds != {"O"} and (len(self.values) > 20 or self.kinds == {"-"})
        num_alike = sum(ours[:2].lower() == theirs[:2].lower() for ours, theirs in zip(self.values, words.values))
        is_varied = len(self.kinds) > max(len(words.kinds), 200)
        return not self.is_surely_tags and (is_filler or 2 * num_alike > len(self.values) > 10 or is_varied)


def number_in_sentence(value: str) -> int:
    return int(re.split("[-.]", value)[-1])


def is_header(first: Sequence[str], columns: Sequence[Column], wanted: Wanted) -> bool:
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
    return any(
        name not in NO_TAG
        and "O" in column.kinds
        and are_span_tags(column.kinds)
        and not are_span_tags({name, *column.kinds})
        for name, column in zip(first, columns)
    )


class Choice(NamedTuple):
    """Columns counted from 0.

    Attributes:
        words: theirs.
        tags: theirs. One past the last is a place for new tags.
        sentences: one whose value changes with each sentence, or None.
        counter: one that numbers the words, or None.
    """

    words: int
    tags: int
    sentences: int | None
    counter: int | None


class Chooser:
    """Chooses among the columns of one table, and warns wherever another choice could be meant."""

    def __init__(self, source: Source, names: Sequence[str] | None, columns: Sequence[Column], wanted: Wanted) -> None:
        self._source, self._names, self._columns, self._wanted = source, names, columns, wanted

    def choice(self) -> Choice:
        tags, words = self._given(self._wanted.tags, spare=1), self._given(self._wanted.words, spare=0)
        if words is None:
            words = self._words(tags)
        if words == tags:
            raise JfailError(f"column {self._shown(words)} cannot hold both the words and the tags. Give another.")
        by_name = (at for at, name in enumerate(self._names or ()) if _SENTENCE_NAME.fullmatch(_plain(name)))
        leading = [at for at in range(words) if at != tags]
        ids = [at for at in leading if self._columns[at].names_sentences]
        sentences = next(by_name, max(ids, key=lambda at: len(self._columns[at].kinds), default=None))
        sentences = None if sentences in (words, tags) else sentences
        counter = next((at for at in leading if at != sentences and self._columns[at].counts_tokens), None)
        if tags is None:
            tags = self._tags(words, {words, sentences, counter, *ids})
        return Choice(words, tags, sentences, counter)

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

        def is_bookkeeping(at: int) -> bool:
            return columns[at].counts_tokens or columns[at].names_sentences or not columns[at].kinds

        # Numbers that only tags follow are the words, as in a corpus of digits.
        wordlike = [at for at in free if not is_bookkeeping(at) and not columns[at].is_surely_tags]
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
        named = [at for at in self._named(_TAG_NAMES) if at in free]
        possible = named or [at for at in free if columns[at].may_be_tags_of(columns[words])]
        if not named and words == 0 and last in free and not (possible and columns[last].is_note_on(columns[words])):
            return last  # The usual layout, whose other columns are features.
        if not possible:
            return free[-1] if free and free[-1] > words else len(columns)

        def rank(at: int) -> tuple[bool, bool, bool]:
            is_known = not columns[at].kinds.isdisjoint(self._wanted.known_tags) and columns[at].is_surely_tags
            return is_known, bool(named) or columns[at].is_surely_tags, bool(named) or len(columns[at].kinds) > 1

        chosen = max(possible, key=rank)
        others = [at for at in possible if at != chosen] or [last] * (words == 0 and not named)
        if others and not (rank(chosen)[0] and not any(rank(at)[0] for at in others)):
            self._source.warn(
                f"the words are read from column {self._shown(words)} and the tags from {self._shown(chosen)}. They "
                f"could also be in {' or '.join(map(self._shown, others))}; --column (`column`) says which."
            )
        return chosen

    def _shown(self, at: int) -> str:
        """Gives a column's number, with its name or else its first values."""
        if self._names:
            return f"{at + 1} ({self._names[at]!r})"
        return f"{at + 1} ({', '.join(map(repr, [*dict.fromkeys(self._columns[at].values)][:2]))} ...)"
