"""Recognises the layout of tagged text, and reads it. The readers themselves are in `_tagged/`."""

from __future__ import annotations

from collections.abc import Collection

from jfail._files.io.source import PathOrFile, Source, open_source
from jfail._files.reading import require_choice
from jfail.tagger._labels import Tag, require_few_tags
from jfail.tagger._tagged import conllu, json_text, slashed, tables
from jfail.tagger._tagged.text import ColumnChoice, Tagged

FORMATS = ("conllu", "columns", "csv", "slashed", "jsonl")


def read_tagged(
    path: PathOrFile,
    *,
    column: str | int | None = None,
    format: str | None = None,
    encoding: str | None = None,
    word_column: str | int | None = None,
) -> tuple[list[list[str]], list[list[Tag | None]]]:
    """Reads the words and the tags of each sentence of a file, which may be compressed.

    It takes the columns that the file declares, or else the only possible ones. A doubt is an error.

    Args:
        path: a path or an open file.
        column: the tags', by its number from 1 or its name: a header's, a JSON key, or CoNLL-U's, such as "xpos".
        format: "conllu", "columns", "csv", "slashed" for word/TAG, or "jsonl" for JSON, if the content does not tell.
        encoding: if it is not UTF-8 and has no byte-order mark.
        word_column: the words', likewise.
    """
    require_choice("format", format, FORMATS)
    with open_source(path, encoding) as source:
        lines = [line for _, line in source.lines()]
        sentences = parse_tagged(source, lines, ColumnChoice(column, word_column), format or format_of(lines)).sentences
        if not sentences:
            raise source.error("there are no sentences. Check the file.")
    return [[token.word for token in x] for x in sentences], [[token.tag for token in x] for x in sentences]


def format_of(lines: list[str], known_tags: Collection[str] = ()) -> str:
    """Returns one of `FORMATS`. Whatever is none of the others is taken for columns."""
    if json_text.is_json(lines):
        return "jsonl"
    if tables.declared_columns(lines) or conllu.is_conllu(lines):
        return "conllu"
    if slashed.is_slashed(lines, known_tags):
        return "slashed"
    return "csv" if tables.delimiter_of(lines) else "columns"


def parse_tagged(source: Source, lines: list[str], wanted: ColumnChoice, format: str) -> Tagged:
    if format in ("columns", "csv") or (format == "conllu" and tables.declared_columns(lines)):
        delimiter = (tables.delimiter_of(lines) or ",") if format == "csv" else None
        text: Tagged = tables.parse(source, lines, wanted, delimiter)
    else:
        text = {"conllu": conllu.parse, "slashed": slashed.parse, "jsonl": json_text.parse}[format](
            source, lines, wanted
        )
    if not wanted.known_tags:  # A tagger has no use for the file's own, however many they are.
        require_few_tags(len({token.tag for tokens in text.sentences for token in tokens} - {None}))
    return text
