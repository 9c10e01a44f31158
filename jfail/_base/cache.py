"""The folder in which compiled code is kept between processes."""

from __future__ import annotations

import os
from pathlib import Path

MOST_BYTES = 1 << 28


def cache_folder() -> Path | None:
    """Finds or makes it. It is None under JFAIL_NO_CACHE, if it cannot be made, or if others could put code in it."""
    import platformdirs

    if os.environ.get("JFAIL_NO_CACHE"):
        return None
    try:
        (folder := platformdirs.user_cache_path("jfail", appauthor=False)).mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    return None if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022) else folder
