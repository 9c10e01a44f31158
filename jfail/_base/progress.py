"""Shows a long job's progress on a terminal, and passes on notes about what was decided for the user."""

from __future__ import annotations

import contextlib
import logging
import re
import threading
from collections.abc import Iterator
from typing import Any

_QUIET_SECONDS = 0.7
# Control characters, and those that break a line or turn its direction.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")

notes = logging.getLogger("jfail")
"""Its `info` says what jfail chose by itself. The commands print that."""


def printable(text: object) -> str:
    """Escapes all in a file's text that a terminal would obey and not show."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


@contextlib.contextmanager
def progress(description: str, size: int | None = None, unit: str = "B") -> Iterator[Any]:
    """Shows a bar of `size` units, or else a stage and a clock, on a terminal and once work has taken a while."""
    from tqdm import tqdm

    style = {"unit": unit, "unit_scale": True} if size else {"bar_format": "{desc} [{elapsed}]"}
    done = threading.Event()
    with tqdm(
        desc=printable(description), total=size, leave=False, disable=None, delay=_QUIET_SECONDS, miniters=0, **style
    ) as bar:

        def tick() -> None:
            while not done.wait(0.25):
                bar.update(0)

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield bar
        finally:
            done.set()
            ticker.join()
