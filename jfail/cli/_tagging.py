"""`jfail train` and `jfail tag`."""

from __future__ import annotations

import argparse
import codecs
import sys
from collections.abc import Sequence
from typing import Any

from jfail._base.errors import JfailError
from jfail._base.progress import printable, progress
from jfail._files.io.kinds import saved as saved_kind
from jfail._files.io.output import open_output
from jfail._files.io.source import Source, split_fields
from jfail.cli._console import Record, report, reported, show, show_json
from jfail.cli._inputs import opened, require_one_standard_input
from jfail.tagger import (
    ColumnChoice,
    JsonLines,
    Model,
    Saved,
    Settings,
    Slashed,
    Splitter,
    Table,
    Tag,
    Tagged,
    Token,
    accuracy,
    are_span_tags,
    entity_scores,
    features,
    format_of,
    load,
    looks_like_columns,
    parse_plain,
    parse_tagged,
    require_few_tags,
    save,
    train as train_model,
)

_WORDS_SHOWN = 8


def train(options: argparse.Namespace) -> bool:
    require_one_standard_input([*options.files, *options.dev])
    given = {name: getattr(options, name) for name in Settings._fields if getattr(options, name, None) is not None}
    settings = Settings(**given).checked()
    if options.model == "-" and sys.stdout.isatty():
        raise JfailError("The saved form is binary. Name a file, or redirect the output.")
    options.outputs.protect([*options.files, *options.dev])
    with open_output(sys.stdout if options.model == "-" else options.model, saved_kind("tagger")) as stream:
        *data, kind = _examples(options.files, options)
        dev = _examples(options.dev, options)[:2] if options.dev else None
        model, scores = train_model(data[0], data[1], dev, settings)
        columns = (column and f"{kind}:{column}" for column in (options.column, options.word_column))
        save(stream, Saved(model, settings, scores, *columns))
    measure = "entity F1" if are_span_tags(model.tags) else "accuracy"
    on_dev = (
        f"; dev {measure} {max(scores):.2%} after pass {len(scores) - scores[::-1].index(max(scores))}"
        if scores
        else ""
    )
    counts = {"sentence": len(data[1]), "tag": len(model.tags), "feature": len(model.names)}
    report("trained on {}: {}, {}".format(*(f"{n:,} {name}{'s' * (n != 1)}" for name, n in counts.items())) + on_dev)
    return True


def _examples(paths: Sequence[str], options: argparse.Namespace) -> tuple[Any, Any, Any]:
    """Reads the features, the tags, and the last file's format."""
    sentences = []
    for path in paths:
        with opened(path, options.encoding) as source:
            lines = [line for _, line in source.lines()]
            kind = options.format or format_of(lines)
            text = parse_tagged(source, lines, ColumnChoice(options.column, options.word_column), kind)
            _check_examples(source, text)
            sentences += text.sentences
    tags = [[token.tag for token in tokens] for tokens in sentences]
    require_few_tags(len({tag for row in tags for tag in row} - {None}))
    return map(_features, sentences), tags, kind


def _check_examples(source: Source, text: Tagged) -> None:
    """Shows how the file begins, so that a misreading is seen at once, and warns of the usual ones."""
    tokens = [token for sentence in text.sentences for token in sentence]
    if not (tags := {token.tag for token in tokens} - {None}):
        raise source.error("no word has a tag. Give a word and its tag on each line, or another --column.")
    first = "  ".join(
        f"{token.word:.30}/{'_' if token.tag is None else token.tag!s:.30}" for token in tokens[:_WORDS_SHOWN]
    )
    report(f"{source.name} begins, as word/tag:  {first}")
    if len(text.sentences) == 1 and isinstance(text, Table):
        source.warn(
            "this is read as one sentence, with a word and its tag on each line. If a line is meant as a "
            "sentence, put each word on a line of its own, and a blank line between sentences."
        )
    if len(tags) > max(100, len(tokens) // 2):
        source.warn(f"its {len(tokens):,} words have {len(tags):,} different tags. Check --column and --word-column.")


def _features(tokens: list[Token]) -> list[list[str]]:
    return features([token.word for token in tokens])


def tag(options: argparse.Namespace) -> bool:
    paths, failures = options.files or ["-"], list[Exception]()
    require_one_standard_input([options.model, *paths])
    with opened(options.model, None) as source:
        saved = load(source)
    model = saved.model
    if "bias" not in model.names or not any(name.startswith("word=") for name in model.names):
        raise JfailError("This tagger has features of its own, which only Python can give it. Use `Tagger.load`.")
    for at, path in enumerate(paths, 1):
        with reported(failures), opened(path, options.encoding) as source:
            head, lines = source.head(1 << 12), [line for _, line in source.lines()]
            text = _parsed(source, lines, saved, options)
            with progress(f"tagging {source.name}"):
                predicted = model.best(model.encode(map(_features, text.sentences)))
            record = _scores(source.name, model, predicted, [[token.tag for token in x] for x in text.sentences])
            if options.json:
                show_json(record)
                continue
            has_blank_lines = not isinstance(text, JsonLines | Slashed)  # Then the next file needs one before it.
            is_open = has_blank_lines and at < len(paths) and bool("".join(text.lines[-1:]).strip())
            _write(text.with_tags(predicted) + [""] * is_open, head, source)
            if "accuracy" in record:
                spans = ", entity F1 {f1:.2%} (precision {precision:.2%}, recall {recall:.2%})" * ("f1" in record)
                report(f"{source.name}: " + ("accuracy {accuracy:.2%} on {tagged:,} words" + spans).format(**record))
    return not failures


def _parsed(source: Source, lines: list[str], saved: Saved, options: argparse.Namespace) -> Tagged:
    known = frozenset(map(str, saved.model.tags))
    guess = format_of(lines, known)
    splitter = Splitter({name.removeprefix("word=") for name in saved.model.names if name.startswith("word=")})
    sample = [line for line in lines[:1000] if line.strip()]
    is_raw = 2 * sum(len(x.split()) == 1 and splitter.is_unsegmented(x.strip()) for x in sample) > len(sample)
    if guess == "columns" and (is_raw or not looks_like_columns(lines, known)):
        guess = "text"
    if (kind := options.format or guess) == "text":
        return _plain_text(source, lines, splitter, options)

    wanted = ColumnChoice(options.column, options.word_column, known)
    if not options.column and not options.word_column:
        trained = ((x or "").partition(":") for x in (saved.column, saved.word_column))
        tags, words = (column if trained_kind == kind else None for trained_kind, _, column in trained)
        wanted = ColumnChoice(tags, words, known, are_hints=True)
    return parse_tagged(source, lines, wanted, kind)


def _plain_text(source: Source, lines: list[str], splitter: Splitter, options: argparse.Namespace) -> Tagged:
    if options.column or options.word_column:
        raise JfailError("this is read as plain text, which has no columns. Drop --column, or give --format.")
    widths = [len(fields) for fields in map(split_fields, lines) if fields and fields[0] != "-DOCSTART-"]
    if not options.format and len(widths) > 2 and len(set(widths)) == 1 < widths[0]:
        source.warn(f"each line has {widths[0]} words, and is read as a sentence. Give --format columns, or text.")
    return parse_plain(source, lines, splitter)


def _scores(name: str, model: Model, predicted: list[list[Any]], gold: list[list[Tag | None]]) -> Record:
    predicted = [[*map(str, row)] for row in predicted]
    gold = [[None if tag is None else str(tag) for tag in row] for row in gold]
    record: Record = {"name": name, "sentences": len(gold), "words": sum(map(len, gold))}
    record["tagged"] = sum(tag is not None for row in gold for tag in row)
    if record["tagged"]:
        record["accuracy"] = accuracy(predicted, gold)
        record |= entity_scores(predicted, gold) if are_span_tags(model.tags) else {}
    return record


def _write(lines: list[str], head: bytes, source: Source) -> None:
    """Writes in the input's own encoding and with its line ends, unless to a terminal."""
    if sys.stdout.isatty():
        show("\n".join("\t".join(map(printable, line.split("\t"))) for line in lines))
        return
    start = codecs.getincrementaldecoder(source.codec)("replace").decode(head)
    end = "\r\n" if "\r\n" in start else "\n"
    text = "\ufeff" * start.startswith("\ufeff") + "".join(line + end for line in lines)
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode(source.codec, "backslashreplace"))
    sys.stdout.buffer.flush()
