"""`jfail decode`: the best text for a CTC network's outputs under a model. Its parts are in `_decoding/`."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable

from jfail._base.arrays import Floats
from jfail._base.errors import JfailError
from jfail._base.workers import Workers
from jfail.cli._console import Record, printable, report, reported, show, show_json
from jfail.cli._inputs import opened, read_model
from jfail.ctc._decoding.batches import Batches, Job
from jfail.ctc._decoding.choice import Chooser, fitted_model
from jfail.ctc._decoding.columns import Columns
from jfail.ctc._decoding.references import best_settings, differ_in_case, errors_of, read_references
from jfail.ctc._decoding.searches import Model, Settings, Text
from jfail.ctc._decoding.sequences import Cleaner, split_batch
from jfail.ctc._emissions import arrays_of
from jfail.ctc._error_rates import Errors
from jfail.ctc._token_lists import read_vocabulary


def decode(options: argparse.Namespace) -> bool:
    paths = [options.model, options.tokens, options.lexicon, options.boost, options.references, *options.emissions]
    if paths.count("-") > 1:
        raise JfailError("Only one file can come from standard input. Name the others.")
    options.used.add("frame_seconds")
    with Workers() as workers:
        command = _Command(options, workers)
        if options.references is None:
            command.decode_as_read()
        else:
            command.decode_and_compare()
    return not command.failures


class _Command:
    """One run. The model is fitted to the tokens when the first sequence shows how many columns there are.

    Attributes:
        failures: the errors that were reported.
    """

    def __init__(self, options: argparse.Namespace, workers: Workers) -> None:
        self.failures = list[Exception]()
        self._options, self._workers, self._cleaner = options, workers, Cleaner()
        with opened(options.tokens, options.encoding) as source:
            self._tokens = read_vocabulary(source, options.language)
        self._automaton = read_model(options.model, options)
        self._fitted: tuple[Model, Chooser] | None = None
        self._num_columns: int | None = None

    def decode_as_read(self) -> None:
        batches = Batches(self._workers, self._show, needs_confidence=True)
        self._read(batches.add, batches.flush)
        batches.flush()

    def decode_and_compare(self) -> None:
        """Reads every sequence first, so that references which do not fit are refused before any work is done."""
        jobs = list[Job]()
        self._read(jobs.append, lambda: None)
        if not jobs:
            return
        with opened(self._options.references, self._options.encoding) as source:
            references = read_references(source, [job.sequence.name for job in jobs])
            if not any(references):
                raise source.error("every text is empty, so there are no error rates. Check the file.")
        settings = self._settings()
        if self._options.tune:
            settings = best_settings(lambda tried: errors_of(self._texts(jobs, tried, shown=False), references))
        texts = self._texts(jobs, settings, shown=True)
        if differ_in_case(texts, references):
            report("note: the texts and the references differ in case, which counts as no error.")
        self._show_errors(errors_of(texts, references), settings)

    def _read(self, on_job: Callable[[Job], None], flush: Callable[[], None]) -> None:
        """Passes on each sequence of each file. A bad one is reported, after a `flush`, and the rest go on."""
        for path in self._options.emissions:
            with reported(self.failures, before=flush), opened(path, None) as source:
                for key, read in arrays_of(source):
                    with reported(self.failures, source.name + f", {key}" * (key is not None), flush):
                        for name, array in split_batch(source.name if key is None else key, read()):
                            with reported(self.failures, name, flush):
                                on_job(self._job(name, array))
                            if self._num_columns and not self._fitted:
                                return  # The model and the tokens do not go together, so nothing else can succeed.

    def _job(self, name: str, array: Floats) -> Job:
        if self._num_columns not in (None, array.shape[1]):
            raise JfailError(f"it has {array.shape[1]} columns, unlike the arrays before it. Decode it by itself.")
        sequence = self._cleaner.emissions(name, array)
        if not self._fitted:
            columns = Columns.of(self._tokens, array.shape[1], self._options.blank)
            columns.check_blank(name, sequence.logs, was_given=self._options.blank is not None)
            self._num_columns = array.shape[1]
            model = fitted_model(self._automaton, columns, self._options)
            model.require_fit(model.on_own_columns(sequence))
            self._fitted = model, Chooser(model, self._options)
        model, chooser = self._fitted
        return Job(model.on_own_columns(sequence), chooser.search_for(sequence), self._settings())

    @property
    def _model(self) -> Model:
        assert self._fitted
        return self._fitted[0]

    def _settings(self) -> Settings:
        options = self._options
        given = options.lm_scale, options.word_bonus if self._model.unit == "word" else options.token_bonus
        return Settings(*(default if value is None else value for value, default in zip(given, self._model.defaults)))

    def _texts(self, jobs: list[Job], settings: Settings, *, shown: bool) -> list[str]:
        """Decodes them all. A sequence with no alignment has the empty text."""
        texts = list[str]()

        def on_result(job: Job, text: Text | None) -> None:
            texts.append("" if text is None else text.text)
            if shown:
                self._show(job, text)

        batches = Batches(self._workers, on_result, needs_confidence=shown)
        for job in jobs:
            batches.add(job._replace(settings=settings))
        batches.flush()
        return texts

    def _show(self, job: Job, text: Text | None) -> None:
        options, (name, _, frames) = self._options, job.sequence
        if text is None:
            cause = (
                "the beam found no alignment. Widen it, or check"
                if job.search.beam
                else "no alignment is possible. Check"
            )
            self.failures.append(JfailError(f"{name}: {cause} for -inf in it or the model."))
            report(self.failures[-1])
            return
        confidence, units = None if text.log_prob is None else math.exp(text.log_prob), [x.name for x in text.spans]
        record: Record = {"name": name, "text": text.text, "confidence": confidence, "log_prob": text.log_prob}
        record[f"{self._model.unit}s"] = units
        if job.search.beam:
            record["beam"] = job.search.beam
        if options.times or options.frame_seconds:
            bounds = ((int(frames[span.start]), int(frames[span.end - 1]) + 1) for span in text.spans)
            record["times"] = [[round(frame * (options.frame_seconds or 1), 6) for frame in pair] for pair in bounds]
        if options.json:
            show_json(record)
            return
        show(f"{printable(name)}\t{'-' if confidence is None else f'{confidence:.4g}'}\t{printable(text.text)}")
        for unit, (start, end) in zip(units, record.get("times", ())):
            show(f"  {start:>8} {end:>8}  {unit!r}")

    def _show_errors(self, errors: Errors, settings: Settings) -> None:
        word_rate, character_rate = errors.word_errors / errors.words, errors.character_errors / errors.characters
        if self._options.json:
            rates = {"word_error_rate": word_rate, "character_error_rate": character_rate}
            counts = {"reference_words": errors.words, "reference_characters": errors.characters}
            show_json(rates | counts | {"lm_scale": settings.lm_scale, f"{self._model.unit}_bonus": settings.bonus})
            return
        if self._options.tune:
            flags = f"--lm-scale {settings.lm_scale:g} --{self._model.unit}-bonus {settings.bonus:g}"
            show(f"chosen on these references: {flags}")
        show(f"word error rate {word_rate:.2%} ({errors.word_errors:,} of {errors.words:,})")
        show(f"character error rate {character_rate:.2%} ({errors.character_errors:,} of {errors.characters:,})")
