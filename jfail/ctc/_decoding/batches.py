"""Collects sequences into batches of a few shapes, hands those to workers, and passes the results on in order."""

from __future__ import annotations

import collections
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from jfail._base.padding import power_of_two
from jfail._base.progress import progress
from jfail._base.workers import Workers
from jfail.ctc._decoding.searches import Batch, Search, Settings, Text
from jfail.ctc._decoding.sequences import Emissions

_FULL_BATCH, _SHORTEST = 16, 32

MOST_NUMBERS = 3 << 26
"""What a search should keep at most: 0.75 GiB. Sequences that would make a batch keep more are decoded one by one."""


class Job(NamedTuple):
    """A sequence, and how it is to be decoded."""

    sequence: Emissions
    search: Search
    settings: Settings


class Batches:
    """Calls `on_result` with each job and its text, in the order in which they were added. All have one `settings`."""

    def __init__(
        self, workers: Workers, on_result: Callable[[Job, Text | None], None], *, needs_confidence: bool
    ) -> None:
        self._workers, self._on_result, self._needs_confidence = workers, on_result, needs_confidence
        self._waiting, self._num_done = list[Job](), 0
        self._running = collections.deque[tuple[list[Job], Future[list[Text | None]]]]()

    def add(self, job: Job) -> None:
        if self._waiting and not self._has_room_for(job):
            self._start_batch()
            self._wait_until(self._workers.count - 1)
        self._waiting.append(job)

    def flush(self) -> None:
        """Passes on the result of every job so far."""
        self._start_batch()
        self._wait_until(0)

    def _has_room_for(self, job: Job) -> bool:
        numbers = _FULL_BATCH * _padded_length([*self._waiting, job]) * job.search.numbers_per_frame
        return job.search is self._waiting[0].search and len(self._waiting) < _FULL_BATCH and numbers <= MOST_NUMBERS

    def _start_batch(self) -> None:
        jobs, self._waiting = self._waiting, []
        if jobs:
            with progress(self._stage(jobs)):
                self._running.append((jobs, self._workers.submit(self._decode, jobs)))

    def _wait_until(self, num_running: int) -> None:
        while len(self._running) > num_running:
            jobs, future = self._running.popleft()
            with progress(self._stage(jobs)):
                texts = future.result()
            self._num_done += len(jobs)
            for job, text in zip(jobs, texts, strict=True):
                self._on_result(job, text)

    def _stage(self, jobs: list[Job]) -> str:
        num_frames = sum(len(job.sequence.logs) for job in jobs)
        return f"{self._num_done:,} decoded; now {num_frames:,} frames from {jobs[0].sequence.name} on"

    def _decode(self, jobs: list[Job]) -> list[Text | None]:
        shape = 1 if len(jobs) == 1 else _FULL_BATCH, _padded_length(jobs)
        emissions, mask = np.zeros((*shape, jobs[0].sequence.logs.shape[1]), np.float32), np.zeros(shape, bool)
        for row, job in enumerate(jobs):
            logs = job.sequence.logs
            emissions[row, : len(logs)], mask[row, : len(logs)] = logs, True
        return jobs[0].search.decode(Batch(emissions, mask, len(jobs), jobs[0].settings, self._needs_confidence))


def _padded_length(jobs: list[Job]) -> int:
    return padded_length(max(len(job.sequence.logs) for job in jobs))


def padded_length(num_frames: int) -> int:
    return max(_SHORTEST, power_of_two(num_frames))
