"""Reads `word/TAG word/TAG ...`, with a sentence on each line, as NLTK writes it."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from jfail._base.errors import JfailError
from jfail._files.io.source import Source, shown
from jfail.tagger._tagged.content import NO_TAG
from jfail.tagger._tagged.fields import BY_SPACES
from jfail.tagger._tagged.text import SAMPLE_LINES, ColumnChoice, Tagged, Token, in_sentences


def is_slashed(lines: list[str], known_tags: Collection[str]) -> bool:
    """Says whether nearly every field has a tag. For a tagger, some must be its own, since and/or is plain text."""
    fields = [field for line in lines[:1000] for field in BY_SPACES.findall(line[:SAMPLE_LINES])]
    fields = [field for field in fields if "://" not in field]  # A URL has slashes with or without a tag.
    tags = [tag for word, _, tag in (field.rpartition("/") for field in fields) if word and tag]
    are_plausible = not known_tags or len(tags) > 3 or any(tag in known_tags for tag in tags)
    return bool(tags) and 5 * len(tags) >= 4 * len(fields) and are_plausible


class Slashed(Tagged):
    def _written(self, token: Token, tag: str) -> str:
        if "/" in tag or " " in tag:
            raise JfailError(f"the tag {shown(tag)} could not be read back from word/TAG. Give the words in columns.")
        return tag


def parse(source: Source, lines: list[str], wanted: ColumnChoice) -> Slashed:
    if not wanted.are_hints and (wanted.tags, wanted.words) != (None, None):
        raise JfailError("this is read as word/TAG, which has no columns. Name none, or give the format.")
    return Slashed(lines, in_sentences(source, _tokens(source, lines)))


def _tokens(source: Source, lines: list[str]) -> Iterator[tuple[bool, Token]]:
    """A word may hold slashes too. If no line has two words, blank lines end the sentences."""
    has_one_a_line, opens = not any(len(line.split(None, 1)) > 1 for line in lines), True
    for at, line in enumerate(lines):
        opens |= not has_one_a_line or not line.strip(" \t")
        for found in BY_SPACES.finditer(line):
            word, _, tag = found[0].rpartition("/")
            if not word or not tag:
                raise source.error(f"{shown(found[0])} is not a word/TAG. Give it a tag, or _ for none.", at + 1)
            yield opens, Token(word, None if tag in NO_TAG else tag, at, (found.end() - len(tag), found.end()))
            opens = False
