"""Writes files atomically."""

from __future__ import annotations

import bz2
import contextlib
import functools
import gzip
import io
import lzma
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from typing import IO, Any

from jfail._base.errors import JfailError
from jfail._files.io.source import PathOrFile

COMPRESSORS: dict[str, Callable[[Any], Any]] = {
    ".gz": lambda stream: gzip.GzipFile("", "wb", 6, stream, mtime=0),
    ".bz2": lambda stream: bz2.BZ2File(stream, "wb"),
    ".xz": functools.partial(lzma.LZMAFile, mode="wb", preset=1),
}


@contextlib.contextmanager
def open_output(file: PathOrFile) -> Iterator[IO[Any]]:
    """Opens a binary stream. A regular file takes its new contents only once they are complete and on disk."""
    if not isinstance(file, str | os.PathLike):
        if not hasattr(file, "write") or isinstance(file, io.StringIO):
            raise JfailError(f"Cannot write to a {type(file).__name__}. Give a path or a file open for binary writing.")
        yield getattr(file, "buffer", file)
        return
    if os.path.exists(file) and not os.path.isfile(file):  # A pipe or a device cannot be replaced.
        with open(file, "wb") as stream:
            yield stream
        return
    target = os.path.realpath(file)
    draft = os.path.join(os.path.dirname(target), f".jfail-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if os.path.exists(target):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        if error.filename == draft:
            error.filename = os.fspath(file)
        raise
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)


@contextlib.contextmanager
def open_compressed(file: PathOrFile) -> Iterator[IO[Any]]:
    """Does `open_output`, through the compressor that the end of a path names, if any."""
    suffix = os.path.splitext(file)[1].lower() if isinstance(file, str | os.PathLike) else ""
    with open_output(file) as stream, COMPRESSORS.get(suffix, contextlib.nullcontext)(stream) as compressed:
        yield compressed
