"""Reads the list of a network's tokens, as text or JSON."""

from __future__ import annotations

import json
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from jfail._base.errors import JfailError
from jfail._files.io.source import PathOrFile, Source, is_integer, is_number, open_source, split_fields
from jfail.ngrams import SPACES, listed

_LISTS = "tokenizer.json", "vocab.json", "vocab.txt", "tokens.txt"
_COLUMN = re.compile(r"[0-9]{1,9}(\.0)?")


def read_tokens(path: PathOrFile | Source, *, language: str | None = None, encoding: str | None = None) -> list[str]:
    """Reads a network's tokens in the order of their columns, from text or JSON as its toolkit wrote them.

    The path may be a Hugging Face model's folder. `language` picks one of a multilingual network's lists.
    """
    if isinstance(path, str | os.PathLike) and Path(path).is_dir():
        found = [Path(path, name) for name in _LISTS if Path(path, name).exists()]
        if not found:
            raise JfailError(f"The folder {path} has none of {listed(_LISTS)}. Name the file that lists the tokens.")
        path = found[0]
    with open_source(path, encoding) as source:
        folder = Path(path).parent if isinstance(path, str | os.PathLike) and Path(path).name in _LISTS else None
        return _parse(source, language, _Settings.beside(folder))


class _Settings(NamedTuple):
    """What Hugging Face keeps beside a vocabulary: further tokens with their columns, and the one between words."""

    added: dict[str, int]
    delimiter: object

    @classmethod
    def beside(cls, folder: Path | None) -> _Settings:
        added, config = (_object_in(folder, name) for name in ("added_tokens.json", "tokenizer_config.json"))
        listed_there = config.get("added_tokens_decoder")
        for column, each in listed_there.items() if isinstance(listed_there, dict) else ():
            added[str(_content(each))] = column
        columns = {token: int(column) for token, column in added.items() if is_integer(str(column))}
        return cls(columns, _content(config.get("word_delimiter_token")))

    def applied_to(self, tokens: list[str]) -> list[str]:
        names = {column: token for token, column in self.added.items()}
        while len(tokens) in names:
            tokens.append(names[len(tokens)])
        return [" " if token == self.delimiter and token not in SPACES else token for token in tokens]


def _object_in(folder: Path | None, name: str) -> dict[str, Any]:
    if folder is None or not (folder / name).exists():
        return {}
    with open_source(folder / name) as source:
        value = _json_of(source, [line for _, line in source.lines()])
    return value if isinstance(value, dict) else {}


def _content(token: object) -> object:
    return token.get("content") if isinstance(token, dict) else token


def _json_of(source: Source, lines: list[str]) -> object:
    """Returns None for a text that is not meant as JSON."""
    try:
        return json.loads(text := "\n".join(lines))
    except (ValueError, RecursionError) as error:
        if re.match(r'\s*[\[{]\s*"[^\n]*"', text):  # A list in text may well start with a bracket, as [PAD] does.
            raise source.error(f"the JSON is damaged ({error!s:.80}). Correct it.") from None
        if re.match(r'\s*(```|//|#)[^\n]*\s+[\[{]\s*"[^\n]*"', text):
            raise source.error("a code fence or a comment stands before the JSON. Delete it.", 1) from None
        return None


def _parse(source: Source, language: str | None, settings: _Settings) -> list[str]:
    lines = [line for _, line in source.lines()]
    value = _of_language(source, _of_tokenizer(_json_of(source, lines)), language)
    tokens = _from_json(source, value) if isinstance(value, str | list | dict) else _from_text(source, lines)
    if not tokens:
        raise source.error("the file lists no tokens. Give one a line, or a JSON list.")
    return settings.applied_to(tokens)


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
        for pairs in ([*value.items()], [(token, column) for column, token in value.items()]):
            if all(isinstance(token, str) and _COLUMN.fullmatch(str(column)) for token, column in pairs):
                return _by_column(source, [(token, int(float(column))) for token, column in pairs])
        value = value.get("labels", value.get("vocabulary"))
    if isinstance(value, str | list) and all(isinstance(token, str) for token in value):
        return list(value)
    raise source.error('the JSON is not a list of tokens. Give ["a", "b"], {"a": 0, "b": 1} or {"labels": ["a", "b"]}.')


def _from_text(source: Source, lines: list[str]) -> list[str]:
    """Parses one token a line. A second field on every line is the token's column, or else a count or a score."""
    while lines and not lines[-1]:
        lines.pop()
    lines = _without_comments(lines)
    rows = [split_fields(line.removesuffix(" #fairseq:overwrite")) for line in lines]
    if all(len(row) < 2 for row in rows):
        return [row[0] if row else line[:1] for row, line in zip(rows, lines)]
    pairs = []
    for number, (row, line) in enumerate(zip(rows, lines), 1):
        row = [" ", *row] if len(row) == 1 and line[0] == " " else row
        if row and (len(row) != 2 or not is_number(row[1])):
            raise source.error("give one token a line, alone or followed by its column, on every line alike.", number)
        pairs += [row] * bool(row)
    columns = [int(column) for _, column in pairs if is_integer(column)]
    # Counts and scores never rise from line to line, or else they are far too large for columns.
    if (
        len(columns) == len(pairs)
        and max(columns) <= 2 * len(pairs) + 1
        and (columns != sorted(columns, reverse=True) or columns[0] == len(pairs) - 1 > columns[-1] == 0)
    ):
        return _by_column(source, [(token, column) for (token, _), column in zip(pairs, columns)])
    return [token for token, _ in pairs]


def _without_comments(lines: list[str]) -> list[str]:
    """In a file with comments, as DeepSpeech's has, the token # is written with a backslash."""
    rows = map(split_fields, lines)
    if not any(row[0] == "#" and not is_number(row[1]) for row in rows if len(row) > 1):
        return lines
    return ["#" if line == "\\#" else line for line in lines if split_fields(line)[:1] != ["#"]]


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
