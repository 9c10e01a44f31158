"""The `jfail` command. JAX is imported only once the arguments are known to need it."""

from __future__ import annotations

import contextlib
import gc
import importlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

from jfail._base.errors import JfailError, JfailWarning
from jfail._base.limits import limits
from jfail.cli._arguments import parse
from jfail.cli._cache import compilation_cache
from jfail.cli._console import notes_reported, report

__all__ = ["main"]

# Any other command has the module of its name.
_MODULES = {"train": "tagging", "tag": "tagging", "mix": "editing", "prune": "editing"}
_IN_FLOAT32 = "decode", "train", "tag"


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command. The exit status is 0, 1 if any input failed, 2 for wrong usage and 130 if interrupted."""
    options = parse(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if jobs := getattr(options, "jobs", None):
        os.environ["PJRT_NPROC"] = str(jobs)  # The size of XLA's own pool of threads, if it has not yet started.
    try:
        gc.disable()  # Searching JAX's modules for garbage would take a tenth of a short command's time.
        import jax

        if options.command not in _IN_FLOAT32 and not jax.config.values["jax_platforms"]:
            jax.config.update("jax_platforms", "cpu")  # Most GPUs are slow at float64.

        from jfail._base.workers import at_most_jobs
        from jfail._files.io.output import all_or_nothing
        from jfail.cli._inputs import warn_of_unused

        # Each returns whether all its input succeeded. Only the one that is run is imported.
        module = _MODULES.get(options.command, options.command)
        command = getattr(importlib.import_module(f"jfail.cli._{module}"), options.command)
        if argv is None:  # The process is the command's own, so what it has imported stays to the end.
            gc.freeze()
            gc.set_threshold(100_000)
        gc.enable()

        # Totals are printed to four decimals, which float32 does not have for a long utterance.
        with warnings.catch_warnings(), limits(**dict(options.limit)), jax.enable_x64():
            warnings.simplefilter("always", JfailWarning)
            warnings.showwarning = lambda message, *_, **__: report(f"warning: {message}")
            with all_or_nothing(guards_inputs=True) as options.outputs:
                with compilation_cache(not options.no_cache), at_most_jobs(jobs), notes_reported():
                    succeeded = command(options)
                options.outputs.keeps_old_files = not succeeded
            if kept := options.outputs.kept:
                others = f" and {len(kept) - 1:,} more" * (len(kept) > 1)
                report(f"{kept[0]}{others}: left as it was, since not all the input succeeded.")
            if succeeded:
                warn_of_unused(options)
            sys.stdout.flush()
            return 0 if succeeded else 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or Python complains again as it exits.
        return 141
    except (JfailError, OSError, MemoryError) as error:
        report(error)
        return 1
    except KeyboardInterrupt:
        return 130
