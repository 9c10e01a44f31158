"""Reads JSON Lines with a list of words and a list of tags in each object, as Hugging Face's data sets have."""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jfail._files.io.source import Source, is_integer, shown
from jfail.tagger._labels import Tag, require_short_sentence
from jfail.tagger._tagged.choice import Chooser
from jfail.tagger._tagged.content import NO_TAG, Column
from jfail.tagger._tagged.text import SAMPLE_LINES, ColumnChoice, Edit, Tagged, Token

_DECODER = json.JSONDecoder()
_PUNCTUATION = re.compile(r"[ \t]*[{:,]?[ \t]*")
_NEW_KEYS = ("tags", "predicted_tags")
_REMEDY = 'Give an object a line, such as {"tokens": ["Ada", "ran"], "tags": ["B-PER", "O"]}'


def is_json(lines: list[str]) -> bool:
    start = "".join(line[:200] for line in lines[:5])
    return bool(re.match(r'[ \t]*(\[[ \t]*)?\{[ \t]*"[^"]*"[ \t]*:', start))


@dataclasses.dataclass(frozen=True)
class JsonLines(Tagged):
    """All the tokens of a sentence have the span of its list of tags, which is empty where that is yet to be added.

    Attributes:
        key: that list's.
        has_numbers: whether the file's own tags are integers.
    """

    key: str
    has_numbers: bool

    def with_new_column(self) -> JsonLines:
        sentences = [[x._replace(tag=None, span=_end_of(self.lines[x.line])) for x in own] for own in self.sentences]
        return dataclasses.replace(self, sentences=sentences, key=_NEW_KEYS[1], has_numbers=False)

    def _edits(self, tags: Sequence[Sequence[Tag]]) -> Iterator[Edit]:
        for (first, *_), own in zip(self.sentences, tags):
            values = [int(tag) if self.has_numbers and is_integer(str(tag)) else tag for tag in own]
            text = json.dumps(values, ensure_ascii=self.lines[first.line].isascii())
            is_new = first.span[0] == first.span[1]
            yield Edit(first.line, first.span, f", {json.dumps(self.key)}: " * is_new + text)


def _end_of(line: str) -> tuple[int, int]:
    return (len(line[: line.rindex("}")].rstrip(" \t")),) * 2


class _Object(NamedTuple):
    line: int
    values: dict[str, Any]


def parse(source: Source, lines: list[str], wanted: ColumnChoice) -> JsonLines:
    objects = [_Object(at, _parsed(source, line, at)) for at, line in enumerate(lines) if line.strip(" \t")]
    if not (keys := _keys_of_lists(objects[:SAMPLE_LINES])):
        raise source.error(f"no object has a list of words. {_REMEDY}.")
    chooser = Chooser(source, keys, _columns(objects, keys, wanted), wanted)
    chooser.warn_unless_named((choice := chooser.choice()).words)
    word_key, tag_key = keys[choice.words], keys[choice.tags] if choice.tags < len(keys) else None
    if tag_key is None:
        tag_key = _NEW_KEYS[any(_NEW_KEYS[0] in each.values for each in objects)]
    sentences = [_tokens(source, lines[each.line], each, word_key, tag_key) for each in objects]
    has_numbers = any(isinstance(token.tag, int) for tokens in sentences for token in tokens)
    return JsonLines(lines, [tokens for tokens in sentences if tokens], tag_key, has_numbers)


def _parsed(source: Source, line: str, at: int) -> dict[str, Any]:
    try:
        value = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise source.error(f"the line is no whole JSON object ({error!s:.60}). {_REMEDY}.", at + 1) from None
    if not isinstance(value, dict):
        raise source.error(f"the line is a JSON {type(value).__name__}, and no object. {_REMEDY}.", at + 1)
    return value


def _is_flat_list(value: object) -> bool:
    return isinstance(value, list) and not any(isinstance(item, list | dict | bool) for item in value)


def _keys_of_lists(objects: list[_Object]) -> list[str]:
    """Lists the keys that could be columns, in the order in which they first come."""
    return [
        *dict.fromkeys(key for each in objects for key, value in each.values.items() if value and _is_flat_list(value))
    ]


def _columns(objects: list[_Object], keys: list[str], wanted: ColumnChoice) -> list[Column]:
    def column(key: str) -> Column:
        lists = (each.values.get(key) for each in objects[:SAMPLE_LINES])
        values = ["" if item is None else str(item) for own in lists if isinstance(own, list) for item in own]
        return Column(values[:SAMPLE_LINES], wanted.known_tags)

    return [*map(column, keys)]


def _tokens(source: Source, line: str, each: _Object, word_key: str, tag_key: str) -> list[Token]:
    words, tags = each.values.get(word_key), each.values.get(tag_key)
    if not isinstance(words, list) or not all(isinstance(word, str) for word in words):
        raise source.error(f"{shown(word_key)} is not a list of strings. {_REMEDY}.", each.line + 1)
    require_short_sentence(len(words), f"{source.name}, line {each.line + 1}: the sentence")
    tags = [None] * len(words) if tags in (None, []) else tags
    if not isinstance(tags, list) or len(tags) != len(words):
        found = f"has {len(tags)} tags" if isinstance(tags, list) else "is no list"
        raise source.error(f"{shown(tag_key)} {found}, for {len(words)} words. Give one for each.", each.line + 1)
    span = _span_of(line, tag_key) if tag_key in each.values else _end_of(line)
    return [Token(word, _tag(source, tag, each.line), each.line, span) for word, tag in zip(words, tags)]


def _tag(source: Source, value: object, line: int) -> Tag | None:
    """A negative number, such as -100, is no tag."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if value is None or value in NO_TAG or (type(value) is int and value < 0):
        return None
    if not isinstance(value, str | int) or isinstance(value, bool):
        raise source.error(f"a tag is {shown(value)}. Give strings or integers, or null for none.", line + 1)
    return value


def _span_of(line: str, key: str) -> tuple[int, int]:
    """Finds where the last value of a key stands in a valid object, so that the rest can stay as it is written."""

    def next_value(after: int) -> tuple[Any, int, int]:
        found = _PUNCTUATION.match(line, after)
        assert found
        value, end = _DECODER.raw_decode(line, found.end())
        return value, found.end(), end

    span, end, last_end = (0, 0), 0, _end_of(line)[0]
    while end < last_end:
        name, _, end = next_value(end)
        _, start, end = next_value(end)
        span = (start, end) if name == key else span
    return span
