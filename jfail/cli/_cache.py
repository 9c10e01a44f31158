"""Keeps compiled code between runs of the commands. Whatever goes wrong here costs only time."""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Iterator

from jfail._base.cache import MOST_BYTES, cache_folder

_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry")


@contextlib.contextmanager
def compilation_cache(enabled: bool) -> Iterator[None]:
    """Turns JAX's persistent cache on inside the block, unless the user has already set it up.

    Call it inside `warnings.catch_warnings`, once `warnings.showwarning` is set.
    """
    import jax

    is_wanted = enabled and not jax.config.values["jax_compilation_cache_dir"]
    if not is_wanted or not (folder := cache_folder()):
        yield
        return
    show = warnings.showwarning

    def unless_about_cache(message: Warning | str, *rest: object, **options: object) -> None:
        if not _COMPLAINT.match(str(message)):
            show(message, *rest, **options)  # type: ignore[arg-type]
            return
        with contextlib.suppress(OSError):  # JAX never overwrites an entry, so a damaged one would stay for good.
            for entry in (*folder.glob("*-cache"), *folder.glob("*-atime")):
                entry.unlink()

    warnings.filterwarnings("always", _COMPLAINT.pattern)
    warnings.showwarning = unless_about_cache
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": MOST_BYTES,
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    before = {name: jax.config.values[name] for name in settings}
    _apply(settings)
    try:
        yield
    finally:
        _apply(before)


def _apply(settings: dict[str, object]) -> None:
    import jax

    for name, value in settings.items():
        jax.config.update(name, value)
    with contextlib.suppress(ImportError):  # It matters only to a process that has compiled before.
        from jax.experimental.compilation_cache.compilation_cache import reset_cache

        reset_cache()
