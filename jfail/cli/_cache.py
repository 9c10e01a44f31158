"""Keeps compiled code between runs of the commands. Whatever goes wrong here costs only time."""

from __future__ import annotations

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

_MOST_BYTES = 1 << 28
_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry(?: for '([^']*)')?")


def _folder() -> Path | None:
    """Finds or makes the user's cache folder. It is None if it cannot be made, or if others could put code in it."""
    try:
        usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA", "")}.get(
            sys.platform, "~/.cache"
        )
        base = Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser()
        if not base.is_absolute():
            return None
        (folder := base / "jfail").mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    return None if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022) else folder


def _entries(folder: Path) -> list[Path]:
    return [*folder.glob("*-cache")]


def _trim(folder: Path) -> None:
    """Drops the oldest entries beyond the size allowed."""
    total = 0
    for status, entry in sorted(((x.stat(), x) for x in _entries(folder)), key=lambda pair: -pair[0].st_mtime):
        if (total := total + status.st_size) > _MOST_BYTES:
            entry.unlink()


@contextlib.contextmanager
def compilation_cache(enabled: bool) -> Iterator[None]:
    """Turns JAX's persistent cache on inside the block, unless the user has already set it up.

    Call it inside `warnings.catch_warnings`, once `warnings.showwarning` is set.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache as cache

    if (
        not enabled
        or os.environ.get("JFAIL_NO_CACHE")
        or jax.config.values["jax_compilation_cache_dir"]
        or not (folder := _folder())
    ):
        yield
        return
    show = warnings.showwarning

    def unless_about_cache(message: Warning | str, *rest: object, **options: object) -> None:
        if not (found := _COMPLAINT.match(str(message))):
            show(message, *rest, **options)  # type: ignore[arg-type]
        elif found[1] == "reading":  # JAX never overwrites an entry, so a damaged one would be missed for good.
            with contextlib.suppress(OSError):
                for entry in _entries(folder):
                    if entry.name.startswith(f"{found[2]}-"):
                        entry.unlink()

    warnings.filterwarnings("always", _COMPLAINT.pattern)
    warnings.showwarning = unless_about_cache
    settings = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.0}
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        cache.reset_cache()
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        cache.reset_cache()
        with contextlib.suppress(OSError):
            _trim(folder)
