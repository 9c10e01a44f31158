"""Spreads work over the machine's cores, with threads: compiled JAX code and large NumPy operations release the GIL.

Callers cut their work in the same way on any machine, so results do not depend on the number of cores.
"""

from __future__ import annotations

import collections
import contextlib
import contextvars
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self, TypeVar

import jax

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_most_jobs: contextvars.ContextVar[int | None] = contextvars.ContextVar("jobs", default=None)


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
