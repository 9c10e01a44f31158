"""Reads JSON Lines, or one JSON array, of sentences.

A sentence is an object with a list of words and one of tags, as Hugging Face's data sets have. Or it is a list of
words, each of which is an object, as Stanza writes, or a list, as NLTK does.
"""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jfail._base.errors import FormatError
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
    start = "".join(line.strip()[:200] for line in lines[:20] if not line.startswith(("```", "//")))
    return bool(re.match(r'(\[\s*){0,2}\{\s*"[^"]*"\s*:|(\[\s*){2,3}"[^"]*"\s*,', start))


@dataclasses.dataclass(frozen=True)
class JsonLines(Tagged):
    """All the tokens of a sentence have the span of its list of tags, which is empty where that is yet to be added.

    Attributes:
        key: that list's.
        has_numbers: whether the file's own tags are integers.
    """

    key: str
    has_numbers: bool

    def _edits(self, tags: Sequence[Sequence[Tag]]) -> Iterator[Edit]:
        for (first, *_), own in zip(self.sentences, tags):
            text = json.dumps(self._values(own), ensure_ascii=self.lines[first.line].isascii())
            is_new = first.span[0] == first.span[1]
            yield Edit(first.line, first.span, f", {json.dumps(self.key)}: " * is_new + text)

    def _values(self, tags: Sequence[Tag]) -> list[Tag]:
        return [int(tag) if self.has_numbers and is_integer(str(tag)) else tag for tag in tags]


@dataclasses.dataclass(frozen=True)
class JsonValues(JsonLines):
    """Any other JSON, which is written anew.

    Attributes:
        whole: the value of the whole file, or None if each line has one.
        values: every sentence's, with or without words. Writing puts the tags into them.
    """

    whole: Any
    values: list[Any]

    def with_tags(self, tags: Sequence[Sequence[Tag]]) -> list[str]:
        for tokens, own in zip(self.sentences, tags):
            if isinstance(sentence := self.values[tokens[0].line], dict):
                sentence[self.key] = self._values(own)
                continue
            for word, tag in zip(_words_in(sentence), self._values(own)):
                if isinstance(word, dict):
                    word[self.key] = tag
                else:
                    word[int(self.key) : int(self.key) + 1] = [tag]
        escapes = all(map(str.isascii, self.lines))
        if self.whole is None:
            return [json.dumps(value, ensure_ascii=escapes) for value in self.values]
        indent = re.match(r"\s*", self.lines[1]) if len(self.lines) > 2 else None
        return json.dumps(self.whole, ensure_ascii=escapes, indent=indent and indent[0]).split("\n")


def _end_of(line: str) -> tuple[int, int]:
    return (len(line[: line.rindex("}")].rstrip(" \t")),) * 2


class _Object(NamedTuple):
    """A sentence's lists by their keys, and its line, or its place among the sentences."""

    line: int
    values: dict[str, Any]


def parse(source: Source, lines: list[str], wanted: ColumnChoice) -> JsonLines:
    whole, values = _values_of(source, lines)
    is_kept = whole is None and all(isinstance(value, dict) for value in values.values())
    objects = [
        _Object(at, _lists_of(source, x)) for at, x in (values.items() if is_kept else enumerate(values.values()))
    ]
    if not (keys := _keys_of_lists(objects[:SAMPLE_LINES])):
        raise source.error(f"no object has a list of words. {_REMEDY}.")
    are_places = all(map(str.isdecimal, keys))
    choice = Chooser(None if are_places else keys, _columns(objects, keys), wanted).choice()
    word_key, tag_key = keys[choice.words], keys[choice.tags] if choice.tags < len(keys) else None
    if tag_key is None:
        tag_key = str(len(keys)) if are_places else _NEW_KEYS[any(_NEW_KEYS[0] in each.values for each in objects)]
    found = (_tokens(source, lines[each.line] if is_kept else None, each, word_key, tag_key) for each in objects)
    sentences = [tokens for tokens in found if tokens]
    has_numbers = any(isinstance(token.tag, int) for tokens in sentences for token in tokens)
    if is_kept:
        return JsonLines(lines, sentences, tag_key, has_numbers)
    return JsonValues(lines, sentences, tag_key, has_numbers, whole, [*values.values()])


def _values_of(source: Source, lines: list[str]) -> tuple[Any, dict[int, Any]]:
    """Returns the whole file's value if it has but one, and each sentence's by its line or its place."""
    filled = {at: line for at, line in enumerate(lines) if line.strip(" \t")}
    try:
        whole, end = _DECODER.raw_decode(text := "\n".join(lines).strip())
    except (ValueError, RecursionError) as error:
        raise source.error(
            f"the JSON is damaged ({error!s:.80}). Correct it, and delete any fence or comment."
        ) from None
    if end < len(text):
        return None, {at: _parsed(source, line, at) for at, line in filled.items()}
    arrays = [x for x in (whole.values() if isinstance(whole, dict) else [whole]) if _are_sentences(x)]
    if len(arrays) > 1:
        raise source.error("the JSON has several lists of sentences. Give each a file of its own.")
    if arrays:
        return whole, dict(enumerate(arrays[0]))
    return (None, {min(filled): whole}) if len(filled) == 1 else (whole, {0: whole})


def _are_sentences(value: object) -> bool:
    def is_sentence(item: object) -> bool:
        if isinstance(item, dict):
            return any(_is_flat_list(each) and each and isinstance(each[0], str) for each in item.values())
        return _are_rows(item) or (isinstance(item, list) and any(isinstance(word, dict) for word in item[:1]))

    return isinstance(value, list) and any(map(is_sentence, value[:100]))


def _are_rows(value: object) -> bool:
    return isinstance(value, list) and any(isinstance(row, list) and row and isinstance(row[0], str) for row in value)


def _parsed(source: Source, line: str, at: int) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError) as error:
        raise source.error(f"the line is no whole JSON object ({error!s:.60}). {_REMEDY}.", at + 1) from None


def _words_in(sentence: list[Any]) -> list[Any]:
    """Leaves out what Stanza writes for a range of words."""
    return [x for x in sentence if not (isinstance(x, dict) and isinstance(x.get("id"), list) and len(x["id"]) > 1)]


def _lists_of(source: Source, sentence: object) -> dict[str, Any]:
    if isinstance(sentence, dict):
        return sentence
    if not isinstance(sentence, list) or not all(isinstance(word, dict | list) for word in sentence):
        raise source.error(f"a sentence is {shown(sentence)}. {_REMEDY}.")
    words = [x if isinstance(x, dict) else {str(at): y for at, y in enumerate(x)} for x in _words_in(sentence)]
    return {key: [word.get(key) for word in words] for key in dict.fromkeys(key for word in words for key in word)}


def _is_flat_list(value: object) -> bool:
    return isinstance(value, list) and not any(isinstance(item, list | dict | bool) for item in value)


def _keys_of_lists(objects: list[_Object]) -> list[str]:
    """Lists the keys that could be columns, in the order in which they first come."""
    return [
        *dict.fromkeys(key for each in objects for key, value in each.values.items() if value and _is_flat_list(value))
    ]


def _columns(objects: list[_Object], keys: list[str]) -> list[Column]:
    def column(key: str) -> Column:
        lists = (each.values.get(key) for each in objects[:SAMPLE_LINES])
        values = ["" if item is None else str(item) for own in lists if isinstance(own, list) for item in own]
        return Column(values[:SAMPLE_LINES])

    return [*map(column, keys)]


def _tokens(source: Source, line: str | None, each: _Object, word_key: str, tag_key: str) -> list[Token]:
    """`line` is the sentence's own, if it is to be kept as it is written."""
    words, tags = each.values.get(word_key, None if each.values else []), each.values.get(tag_key)
    place = f"{source.name}, {'sentence' if line is None else 'line'} {each.line + 1}"
    if not isinstance(words, list) or not all(isinstance(word, str) for word in words):
        raise FormatError(f"{place}: {shown(word_key)} is not a list of strings. {_REMEDY}.")
    require_short_sentence(len(words), f"{place}: the sentence")
    tags = [None] * len(words) if tags in (None, []) else tags
    if not isinstance(tags, list) or len(tags) != len(words):
        found = f"has {len(tags)} tags" if isinstance(tags, list) else "is no list"
        raise FormatError(f"{place}: {shown(tag_key)} {found}, for {len(words)} words. Give one for each.")
    span = (0, 0) if line is None else _span_of(line, tag_key) if tag_key in each.values else _end_of(line)
    return [Token(word, _tag(tag, place), each.line, span) for word, tag in zip(words, tags)]


def _tag(value: object, place: str) -> Tag | None:
    """A negative number, such as -100, is no tag."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if value is None or value in NO_TAG or (type(value) is int and value < 0):
        return None
    if not isinstance(value, str | int) or isinstance(value, bool):
        raise FormatError(f"{place}: a tag is {shown(value)}. Give strings or integers, or null for none.")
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
