"""Decodes sequences as they come."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jfail._base.arrays import Floats
from jfail._base.errors import JfailError
from jfail._base.workers import Workers
from jfail.automaton import Automaton
from jfail.ctc._decoding.batches import Batches, Job
from jfail.ctc._decoding.choice import Chooser, fitted_model
from jfail.ctc._decoding.columns import Columns
from jfail.ctc._decoding.options import Options
from jfail.ctc._decoding.searches import Model, Settings, Span, Text
from jfail.ctc._decoding.sequences import Cleaner
from jfail.ctc._decoding.tuning import best_settings
from jfail.ctc._error_rates import error_rates


class Transcription(NamedTuple):
    """What `decode` found for one sequence.

    Attributes:
        text: the words, or the tokens joined into words.
        confidence: the probability of that text, over all its alignments and spellings. None after a beam.
        log_prob: its natural log, likewise.
        spans: each word's `name`, `start` frame and the `end` after it; under a model of tokens, each token's.
        beam: the width of the beam that found it, or None if the search was exact.
    """

    text: str
    confidence: float | None
    log_prob: float | None
    spans: list[Span]
    beam: int | None


OnResult = Callable[[str, Transcription | JfailError], None]
"""Takes a sequence's name, and its text or the reason that it has none."""


class Decoder:
    """Fits the model to the tokens when the first sequence shows how many columns there are.

    Attributes:
        cannot_fit: whether that has failed, so that no other sequence can succeed either.
    """

    def __init__(self, model: Automaton, tokens: list[str], options: Options, workers: Workers) -> None:
        self.cannot_fit = False
        self._automaton, self._tokens, self._options, self._workers = model, tokens, options.checked(), workers
        self._cleaner, self._num_columns, self._is_blank_seen = Cleaner(), 0, False
        self._chooser: Chooser | None = None

    def job(self, name: str, array: Floats) -> Job:
        """Checks one sequence's [frames, columns] array, and chooses its search."""
        if self._num_columns not in (0, array.shape[1]):
            raise JfailError(f"it has {array.shape[1]} columns, unlike the arrays before it. Decode it by itself.")
        sequence = self._cleaner.emissions(name, array)
        if not self._chooser:
            self._columns = Columns.of(self._tokens, sequence.logs, self._options.blank)
        if not self._is_blank_seen:
            self._is_blank_seen = self._columns.shows_blank(sequence.logs, was_given=self._options.blank is not None)
        if not self._chooser:
            self._num_columns, self.cannot_fit = array.shape[1], True
            model = fitted_model(self._automaton, self._columns, self._options)
            model.require_fit(model.on_own_columns(sequence))
            self._chooser, self.cannot_fit = Chooser(model, self._options), False
        return Job(self._model.on_own_columns(sequence), self._chooser.search_for(sequence), self.settings)

    @property
    def _model(self) -> Model:
        assert self._chooser
        return self._chooser.model

    @property
    def unit(self) -> str:
        """Says whether the model is one of each "word" or "token". It is known once there is a job."""
        return self._model.unit

    @functools.cached_property
    def settings(self) -> Settings:
        return self._model.settings(self._options)

    def batches(self, on_result: OnResult, *, needs_confidence: bool = True) -> Batches:
        """Makes the queue that jobs are added to."""

        def on_text(job: Job, text: Text | None) -> None:
            on_result(job.sequence.name, _failure(job) if text is None else _transcription(job, text))

        return Batches(self._workers, on_text, needs_confidence=needs_confidence)

    def texts(self, jobs: Sequence[Job], settings: Settings, on_result: OnResult | None = None) -> list[str]:
        """Decodes them all. A sequence with no alignment has the empty text."""
        texts = list[str]()

        def collect(name: str, result: Transcription | JfailError) -> None:
            texts.append(result.text if isinstance(result, Transcription) else "")
            if on_result:
                on_result(name, result)

        batches = self.batches(collect, needs_confidence=on_result is not None)
        for job in jobs:
            batches.add(job._replace(settings=settings))
        batches.flush()
        return texts

    def tuned(self, jobs: Sequence[Job], references: Sequence[str]) -> Settings:
        return best_settings(lambda settings: error_rates(self.texts(jobs, settings), references))

    def keywords(self, settings: Settings) -> dict[str, float]:
        """Names the settings as `decode` does."""
        return {"lm_scale": settings.lm_scale, f"{self.unit}_bonus": settings.bonus}


def _transcription(job: Job, text: Text) -> Transcription:
    frames, confidence = job.sequence.frames, None if text.log_prob is None else math.exp(text.log_prob)
    spans = [Span(name, int(frames[start]), int(frames[end - 1]) + 1) for name, start, end in text.spans]
    return Transcription(text.text, confidence, text.log_prob, spans, job.search.beam)


def _failure(job: Job) -> JfailError:
    cause = "the beam found no alignment. Widen it, or check" if job.search.beam else "no alignment is possible. Check"
    return JfailError(f"{job.sequence.name}: {cause} for -inf in it or the model.")
