"""`jfail rescore`: lattices under another language model."""

from __future__ import annotations

import argparse
import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

from jfail._base.errors import JfailError
from jfail._base.progress import printable, progress
from jfail._files.files import Item, items
from jfail._files.io.output import holds_something, looking_at_old_file, not_own_output
from jfail._files.io.source import open_source
from jfail._files.lattices.writers import as_field
from jfail._files.reading import Reading
from jfail.cli._console import Record, reported, show, show_json, summary_lines
from jfail.cli._inputs import each_item, read_model, reading_of, require_one_standard_input, split_name
from jfail.cli._sentences import unknown_word
from jfail.lattices import BATCH_SIZE, FOR_LATTICES, Lattice, Rescored, Rescorer, lattice_of, output_format, writer
from jfail.ngrams import SENTENCE_MARKS

_LEAST_SHOWN = 0.001


def rescore(options: argparse.Namespace) -> bool:
    paths = [split_name(name)[0] for name in (options.model, options.old_model, *options.lattices) if name]
    require_one_standard_input(paths)
    options.outputs.protect(paths)
    table = "lattice_symbols" if options.lattice_symbols else "symbols"
    reading = reading_of(options, table, failure_label=None, **FOR_LATTICES)
    waiting, failures, written = list[tuple[Item, Lattice]](), list[Exception](), set[str]()
    with _output(options, reading, written) as put:
        rescorer = _rescorer(options)

        def flush() -> None:
            group, waiting[:] = waiting[:], []
            with progress("rescoring"):
                for (item, _), outcome in zip(group, rescorer._outcomes(lattice for _, lattice in group)):
                    with reported(failures, item.subject):
                        if not isinstance(outcome, Rescored):
                            raise outcome[1]
                        if put:
                            put(outcome.lattice())
                            written.add(as_field(outcome.key))
                        if not options.quiet:
                            _show(item, outcome, options)

        def one(item: Item) -> None:
            with progress(f"reading {item.name}"):
                waiting.append((item, lattice_of(item)))
            if item.format != "slf":
                options.used.update(
                    ("old_model", "old_scores") if options.old_model or options.old_scores == "keep" else ()
                )
            if len(waiting) == BATCH_SIZE:
                flush()

        succeeded = each_item(options.lattices, reading, one, flush) and not failures
        if put and not written and not succeeded:
            raise JfailError("No lattice could be written, so the output is left as it was.")
    options.used.update({table if name == "symbols" else name for name in reading.used - {"failure_label"}})
    return succeeded


def _rescorer(options: argparse.Namespace) -> Rescorer:
    model = read_model(options.model, options, side=None)
    # As in Kaldi, an old model's backoff arcs are epsilons on its output side, whatever its input labels are.
    old_side = "output" if options.failure_label is None else "input"
    old_model = read_model(options.old_model, options, side=old_side, is_old=True) if options.old_model else None
    names = "old_scores", "acoustic_scale", "lm_scale", "word_penalty", "pronunciation_scale"
    fillers = {*options.filler, *(int(word) for word in options.filler if word.isascii() and word.isdecimal())}
    settings = {name: getattr(options, name) for name in names}
    return Rescorer(model, old_model=old_model, fillers=fillers, unknown=unknown_word(options, model), **settings)


@contextlib.contextmanager
def _output(
    options: argparse.Namespace, reading: Reading, written: set[str]
) -> Iterator[Callable[[Lattice], None] | None]:
    if options.write is None:
        yield None
        return
    if options.write.lower().endswith(".ctm"):
        raise JfailError(f"--write is for lattices. For a CTM, give `--ctm > {options.write}`.")
    path, to, is_folder = output_format("ark:-" if options.write == "-" else options.write, options.to)
    options.quiet = path is sys.stdout
    if options.quiet and (sys.stdout.isatty() or options.json or options.text or options.ctm):
        raise JfailError("With --write -, standard output holds only the lattices. Redirect it, or name a file.")
    options.used.update(("to",) if to == "slf" else ("to", "frame_seconds", "symbols", "lattice_symbols"))
    with writer(path, to, reading.symbols, options.frame_seconds) as put:
        yield put
    if not is_folder and holds_something(path) and written.isdisjoint(keys := _keys_of(path, to)) and keys:
        raise not_own_output(path)  # It holds other utterances, as after `--write *.slf`.


def _keys_of(path: str, to: str) -> set[str]:
    with looking_at_old_file(), open_source(path) as source, warnings.catch_warnings(action="ignore"):
        found = items(source, Reading(), () if to == "slf" else ["ark"])
        return {as_field(item.name if item.is_keyed else lattice_of(item).key) for item in found}


def _show(item: Item, result: Rescored, options: argparse.Namespace) -> None:
    key = printable(as_field(result.key))
    if options.json:
        show_json(_record(item, result, options))
    elif options.text:
        show(" ".join([key, *(printable(as_field(word)) for word in result.words if word not in SENTENCE_MARKS)]))
    elif options.ctm:
        for word, start, duration, confidence in result.timed_words():
            show(f"{key} 1 {_seconds(start)} {_seconds(duration)} {printable(as_field(word))} {confidence:.4f}")
    else:
        show(_table(_record(item, result, options)))
    if (options.text or options.ctm) and not result.best > -float("inf"):
        raise JfailError("no path is possible under the model, so there are no words. Check the unknown words.")


def _seconds(time: float) -> str:
    return f"{time:.2f}" if round(time, 2) == time else f"{time:.3f}"


def _record(item: Item, result: Rescored, options: argparse.Namespace) -> Record:
    record: Record = {"name": item.name, "total": result.total, "best": result.best}
    record |= {"words": " ".join(map(str, result.words)), "unknown": [*map(str, result.unknown)]}
    if options.nbest:
        record["nbest"] = [{"best": x, "words": " ".join(map(str, words))} for x, words in result.nbest(options.nbest)]
    if options.posteriors:
        record["posteriors"] = {str(word): count for word, count in result.posteriors().items()}
    if options.ctm:
        record["ctm"] = [timed._asdict() | {"word": str(timed.word)} for timed in result.timed_words()]
    return record


def _table(record: Record) -> str:
    lines = [record["name"], *summary_lines(record)]
    lines += [
        f"  {rank:<5} {entry['best']:11.4f}  {entry['words']}" for rank, entry in enumerate(record.get("nbest", ()), 1)
    ]
    if "posteriors" in record:
        lines.append(f"  posterior count, word (those from {_LEAST_SHOWN})")
        lines += [
            f"        {count:11.4f}  {word}" for word, count in record["posteriors"].items() if count >= _LEAST_SHOWN
        ]
    if record["unknown"]:
        lines.append(f"  not in the model: {' '.join(record['unknown'])}")
    return "\n".join(map(printable, lines))
