"""`jfail decode`: reads the files for `jfail.ctc.decode`, and prints each text as it is found."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from jfail import ctc
from jfail._base.errors import JfailError
from jfail._base.progress import printable
from jfail._base.workers import Workers
from jfail._files.io.source import Source
from jfail.cli._console import Record, report, reported, show, show_json
from jfail.cli._inputs import network_tokens, opened, read_model, require_one_standard_input
from jfail.cli._sentences import unknown_word


def decode(options: argparse.Namespace) -> bool:
    require_one_standard_input(
        [options.model, options.tokens, options.lexicon, options.boost, options.references, *options.emissions]
    )
    with Workers() as workers:
        command = _Command(options, workers)
        if options.references is None:
            command.decode_as_read()
        else:
            command.decode_and_compare()
    return not command.failures


class _Command:
    """One run. `failures` are the errors that were reported."""

    def __init__(self, options: argparse.Namespace, workers: Workers) -> None:
        self.failures, self._options = list[Exception](), options
        tokens, model = network_tokens(options), read_model(options.model, options)
        given: dict[str, Any] = {name: getattr(options, name) for name in ctc.Options._fields} | {
            "unknown": unknown_word(options, model),
            "lexicon": self._parsed(options.lexicon, ctc.read_lexicon),
            "boost": self._parsed(options.boost, ctc.read_phrases),
        }
        self._decoder = ctc.Decoder(model, tokens, ctc.Options(**given), workers)

    def _parsed(self, path: str | None, read: Callable[[Source], Any]) -> Any:
        if path is None:
            return None
        with opened(path, self._options.encoding) as source:
            return read(source)

    def decode_as_read(self) -> None:
        batches = self._decoder.batches(self._show)
        self._read(batches.add, batches.flush)
        batches.flush()

    def decode_and_compare(self) -> None:
        """Reads every sequence first, so that references which do not fit are refused before any work is done."""
        jobs, decoder, options = list[ctc.Job](), self._decoder, self._options
        self._read(jobs.append, lambda: None)
        if not jobs:
            return
        references = self._parsed(options.references, lambda x: ctc.read_references(x, [y.sequence.name for y in jobs]))
        settings = decoder.tuned(jobs, references) if options.tune else decoder.settings
        texts = decoder.texts(jobs, settings, self._show)
        if ctc.case_of(texts) != ctc.case_of(references):
            report("note: the texts and the references differ in case, which counts as no error.")
        self._show_errors(ctc.error_rates(texts, references), decoder.keywords(settings))

    def _read(self, on_job: Callable[[ctc.Job], None], flush: Callable[[], None]) -> None:
        """Passes on each sequence of each file. A bad one is reported, after a `flush`, and the rest go on."""
        for path in self._options.emissions:
            with reported(self.failures, before=flush), opened(path, None) as source:
                for key, read in ctc.arrays_of(source):
                    with reported(self.failures, source.name + f", {key}" * (key is not None), flush):
                        sequences = ctc.split_batch(
                            source.name if key is None else key, read(), self._options.time_first
                        )
                        for name, array in sequences:
                            with reported(self.failures, name, flush):
                                on_job(self._decoder.job(name, array))
                            if self._decoder.cannot_fit:
                                return

    def _show(self, name: str, result: ctc.Transcription | JfailError) -> None:
        if isinstance(result, JfailError):
            self.failures.append(result)
            report(result)
            return
        options, unit, confidence = self._options, self._decoder.unit, result.confidence
        options.used.update(("frame_seconds", *ctc.OPTIONS_BY_UNIT[unit]))
        record: Record = {"name": name, "text": result.text, "confidence": confidence, "log_prob": result.log_prob}
        record[f"{unit}s"] = [span.name for span in result.spans]
        if result.beam:
            record["beam"] = result.beam
        if options.times or options.frame_seconds:
            record["times"] = [[round(x * (options.frame_seconds or 1), 6) for x in span[1:]] for span in result.spans]
        if options.json:
            show_json(record)
            return
        show(f"{printable(name)}\t{'-' if confidence is None else f'{confidence:.4g}'}\t{printable(result.text)}")
        for span, (start, end) in zip(result.spans, record.get("times", ())):
            show(f"  {start:>8} {end:>8}  {span.name!r}")

    def _show_errors(self, errors: ctc.ErrorRates, settings: dict[str, float]) -> None:
        if self._options.json:
            names = "word_error_rate", "character_error_rate", "reference_words", "reference_characters"
            show_json({name: getattr(errors, name) for name in names} | settings)
            return
        if self._options.tune:
            flags = " ".join(f"--{name.replace('_', '-')} {value:g}" for name, value in settings.items())
            show(f"chosen on these references: {flags}")
        show(f"word error rate {errors.word_error_rate:.2%} ({errors.word_errors:,} of {errors.reference_words:,})")
        wrong, total = errors.character_errors, errors.reference_characters
        show(f"character error rate {errors.character_error_rate:.2%} ({wrong:,} of {total:,})")
