"""Reads the list of a network's tokens, as text or JSON."""

from __future__ import annotations

import json
import re

from jfail._files.io.source import PathOrFile, Source, is_integer, is_number, open_source, split_fields
from jfail.ngrams import listed


def read_tokens(path: PathOrFile | Source, *, language: str | None = None, encoding: str | None = None) -> list[str]:
    """Reads a network's tokens in the order of their columns, from text or JSON as its toolkit wrote them.

    `language` picks one of a multilingual network's lists.
    """
    with open_source(path, encoding) as source:
        return _parse(source, language)


def _parse(source: Source, language: str | None) -> list[str]:
    lines = [line for _, line in source.lines()]
    try:
        value = json.loads(text := "\n".join(lines))
    except (ValueError, RecursionError) as error:
        if re.match(r'\s*[\[{]\s*"[^\n]*"', text):  # A list in text may well start with a bracket, as [PAD] does.
            raise source.error(f"the JSON is damaged ({error!s:.80}). Correct it.") from None
        value = None
    value = _of_language(source, _of_tokenizer(value), language)
    tokens = _from_json(source, value) if isinstance(value, str | list | dict) else _from_text(source, lines)
    if not tokens:
        raise source.error("the file lists no tokens. Give one a line, or a JSON list.")
    return tokens


def _of_tokenizer(value: object) -> object:
    """Takes the vocabulary out of a Hugging Face tokenizer.json, with the tokens that were added to it."""
    if not isinstance(value, dict):
        return value
    match value:
        case {"model": {"vocab": dict(columns)}}:
            pass
        case {"model": {"vocab": list(scored)}} if all(type(x) is list and x and type(x[0]) is str for x in scored):
            columns = {token: column for column, (token, *_) in enumerate(scored)}
        case _:
            return value
    added = value.get("added_tokens")
    for each in added if isinstance(added, list) else ():
        match each:
            case {"content": str(token), "id": int(column)}:
                columns[token] = column
    return columns


def _of_language(source: Source, value: object, language: str | None) -> object:
    if not (isinstance(value, dict) and value and all(isinstance(each, dict) for each in value.values())):
        if language is not None:
            raise source.error("the tokens are not listed by language. Drop `language` (--language).")
        return value
    if language is None and len(value) == 1:
        return next(iter(value.values()))
    if language not in value:
        cause = "the tokens are listed by language" if language is None else f"there is no language {language!r}"
        raise source.error(f"{cause}. Give `language` (--language) with one of {listed(list(value))}.")
    return value[language]


def _from_json(source: Source, value: object) -> list[str]:
    if isinstance(value, dict):
        if all(type(column) is int for column in value.values()):
            return _by_column(source, list(value.items()))
        value = value.get("labels")
    if isinstance(value, str | list) and all(isinstance(token, str) for token in value):
        return list(value)
    raise source.error('the JSON is not a list of tokens. Give ["a", "b"], {"a": 0, "b": 1} or {"labels": ["a", "b"]}.')


def _from_text(source: Source, lines: list[str]) -> list[str]:
    """Parses one token a line. A second field on every line is the token's column, or else a count or a score."""
    while lines and not lines[-1]:
        lines.pop()
    rows = [split_fields(line) for line in lines]
    if all(len(row) < 2 for row in rows):
        return [row[0] if row else line[:1] for row, line in zip(rows, lines)]
    pairs = []
    for number, (row, line) in enumerate(zip(rows, lines), 1):
        row = [" ", *row] if len(row) == 1 and line[0] == " " else row
        if row and (len(row) != 2 or not is_number(row[1])):
            raise source.error("give one token a line, alone or followed by its column, on every line alike.", number)
        pairs += [row] * bool(row)
    columns = [int(column) for _, column in pairs if is_integer(column)]
    # Counts and scores never rise from line to line.
    if len(columns) == len(pairs) and (
        columns != sorted(columns, reverse=True) or columns[0] == len(pairs) - 1 > columns[-1] == 0
    ):
        return _by_column(source, [(token, column) for (token, _), column in zip(pairs, columns)])
    return [token for token, _ in pairs]


def _by_column(source: Source, pairs: list[tuple[str, int]]) -> list[str]:
    """Columns that start at 1 leave the first to a blank that has no name."""
    pairs = sorted(pairs, key=lambda pair: pair[1])
    pairs = [("", 0), *pairs] if pairs and pairs[0][1] == 1 else pairs
    for expected, (token, column) in enumerate(pairs):
        if column != expected:
            raise source.error(
                f"{token!r} has the column {column}, where {expected} is due. Give each column one token."
            )
    return [token for token, _ in pairs]
