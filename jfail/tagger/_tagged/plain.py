"""Reads text without tags, with a sentence on each line. It is written back in columns."""

from __future__ import annotations

import re
from collections.abc import Callable

from jfail._files.io.source import Source, split_fields
from jfail.tagger._labels import require_short_sentence
from jfail.tagger._tagged.tables import Table
from jfail.tagger._tagged.text import Token

_PUNCTUATED = re.compile(r"([(\[\"“„«¿¡]*)(.*?)([)\]\"”“».,;:!?…]*)", re.DOTALL)


def parse_plain(source: Source, lines: list[str], is_known: Callable[[str], bool]) -> Table:
    """Splits at spaces, and splits punctuation from the ends of a word unless the tagger knows the word with it."""
    rows, sentences = list[str](), list[list[Token]]()
    for at, line in enumerate(lines, 1):
        fields, words = split_fields(line), list[str]()
        require_short_sentence(len(fields), f"{source.name}, line {at}: the sentence")
        for word in fields:
            found = None if is_known(word) or len(word) > 1000 else _PUNCTUATED.fullmatch(word)
            words += [*found[1], found[2], *found[3]] if found and found[2] else [word]
        if words:
            sentences.append([Token(word, None, row, (len(word),) * 2) for row, word in enumerate(words, len(rows))])
            rows += [*words, ""]
    return Table(rows, sentences, delimiter=None, headers=[], adds_column=True)
