"""Spreads work over the machine's cores, with threads: compiled code and large NumPy operations release the GIL.

Callers cut their work in the same way on any machine, so results do not depend on the number of cores.
"""

from __future__ import annotations

import collections
import contextlib
import contextvars
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self, TypeVar

import jax
import numpy as np

from jfail._base.arrays import Ints

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_most_jobs: contextvars.ContextVar[int | None] = contextvars.ContextVar("jobs", default=None)
_given_up: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("given_up", default=None)

# Items smaller than this, in arcs and states, hold the GIL for most of their time, so threads would only take turns.
_LEAST_SIZE_FOR_THREADS = 2500
_PART_SIZE = 1 << 17


@contextlib.contextmanager
def at_most_jobs(count: int | None) -> Iterator[None]:
    """Limits the `Workers` that are made inside the block. None allows one for each core."""
    token = _most_jobs.set(count)
    try:
        yield
    finally:
        _most_jobs.reset(token)


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """A pool of threads, for a `with` block. With one job there are none, and work is done as it is submitted."""

    def __init__(self) -> None:
        self.count = _most_jobs.get() or _usable_cores()
        self._pool = ThreadPoolExecutor(self.count, "jfail") if self.count > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def submit(self, function: Callable[[_Item], _Result], item: _Item) -> Future[_Result]:
        """Starts `function(item)` under the caller's limits, precision and default device."""
        if not self._pool:
            done = Future[_Result]()
            done.set_result(function(item))
            return done
        x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

        def run() -> _Result:
            with jax.enable_x64(x64), jax.default_device(device):
                return function(item)

        return self._pool.submit(contextvars.copy_context().run, run)

    def map(self, function: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
        """Yields the results in order, and takes only a few items ahead."""
        pending = collections.deque[Future[_Result]]()
        for item in items:
            pending.append(self.submit(function, item))
            if len(pending) > self.count:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def on_every_core(function: Callable[[int], _Result], sizes: Sequence[int]) -> list[_Result]:
    """Lists `function(i)` for each item i of these sizes. Of several errors, the earliest item's is raised."""
    if len(sizes) < 2 or sum(sizes) < _LEAST_SIZE_FOR_THREADS * len(sizes):
        return [function(item) for item in range(len(sizes))]
    largest_first = sorted(range(len(sizes)), key=lambda item: -sizes[item])
    return _in_threads(function, largest_first, min(_most_jobs.get() or _usable_cores(), len(sizes)))


def in_parts(function: Callable[[slice], _Result], whole: slice, keeping_runs_of: Ints | None = None) -> list[_Result]:
    """Lists `function(part)` for parts of a range that fit a core's cache. A sorted array's runs stay whole."""
    cuts = np.arange(whole.start, whole.stop, _PART_SIZE)
    if keeping_runs_of is not None:
        cuts = np.unique(whole.start + np.searchsorted(keeping_runs_of[whole], keeping_runs_of[cuts]))
    parts = [*itertools.starmap(slice, itertools.pairwise([*cuts.tolist(), whole.stop]))]
    return on_every_core(lambda at: function(parts[at]), [part.stop - part.start for part in parts])


def interruptibly(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Calls compiled code that releases the GIL, such that Ctrl-C ends the wait at once. Its result is then dropped."""
    if (given_up := _given_up.get()) is None:
        return _in_threads(lambda _: function(*arguments), [0], 1)[0]
    if given_up.is_set():  # This thread is already beside the one that waits.
        raise KeyboardInterrupt
    return function(*arguments)


def _in_threads(function: Callable[[int], _Result], items: Sequence[int], num_threads: int) -> list[_Result]:
    """Begins the items 0, 1, 2 ... in the given order, under the caller's limits.

    The threads are daemons. An interrupted process would wait for those of a `ThreadPoolExecutor` before it ended.
    """
    results, errors, given_up, to_do = dict[int, _Result](), dict[int, BaseException](), threading.Event(), iter(items)

    def work() -> None:
        _given_up.set(given_up)
        for item in to_do:
            if not given_up.is_set() and item < min([*errors], default=len(items)):
                try:
                    results[item] = function(item)
                except BaseException as error:
                    errors[item] = error

    threads = [
        threading.Thread(target=contextvars.copy_context().run, args=(work,), name="jfail", daemon=True)
        for _ in range(num_threads)
    ]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    finally:
        given_up.set()
    if errors:
        raise errors[min(errors)]
    return [results[item] for item in range(len(items))]
