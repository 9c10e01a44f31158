"""The one door through which every file is written.

What a run writes goes to a temporary file that has no name, so nothing is left of it however the process ends. Only
when the whole run has succeeded does each part take the place of its target.
"""

from __future__ import annotations

import bz2
import contextlib
import contextvars
import filecmp
import functools
import gzip
import io
import lzma
import os
import secrets
import signal
import stat
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, NamedTuple

from jfail._base.errors import JfailError
from jfail._files.io.kinds import kinds_of
from jfail._files.io.source import PathOrFile, files_read, identity, open_source

COMPRESSORS: dict[str, Callable[[Any], Any]] = {
    ".gz": lambda stream: gzip.GzipFile("", "wb", 6, stream, mtime=0),
    ".bz2": lambda stream: bz2.BZ2File(stream, "wb"),
    ".xz": functools.partial(lzma.LZMAFile, mode="wb", preset=1),
}
_BLOCK = 1 << 22


class _Draft(NamedTuple):
    """An output's name as it was given, the file that this leads to, and where its bytes lie in the temporary file."""

    name: str
    target: str
    start: int
    end: int


class Outputs:
    """The files of one run.

    Attributes:
        inputs: the `identity` of each file that it has read, or will.
        in_place: those that may be replaced all the same, since the result stands for all that they hold.
        only_if_unchanged: those of old files that may be no earlier output, unless they turn out to equal the new.
        kept: the outputs that were left as they were for the next reason.
        keeps_old_files: set if only a part of the run has succeeded. Its outputs are then written where none exists.
    """

    def __init__(self) -> None:
        self.inputs, self.in_place = set[tuple[int, int]](), set[tuple[int, int]]()
        self.only_if_unchanged = set[tuple[int, int]]()
        self.keeps_old_files = False
        self.kept = list[str]()
        self._drafts = list[_Draft]()
        self._store: IO[bytes] | None = None

    def protect(self, paths: Iterable[str]) -> None:
        """Names inputs before they are read, so that an output that is one of them is refused at once."""
        self.inputs.update(identity(os.stat(path)) for path in paths if os.path.isfile(path))

    @contextlib.contextmanager
    def _open(self, name: str, kind: str) -> Iterator[IO[bytes]]:
        target = os.path.realpath(name)
        if target in (draft.target for draft in self._drafts[-1:]):
            raise JfailError(f"{name} is named for two outputs. Give two files.")
        self._require_no_input(name)
        _require_kind(name, kind)
        with _reported_as(name):
            store = self._store = self._store or tempfile.TemporaryFile(dir=os.path.dirname(target))  # noqa: SIM115
        start = store.tell()
        yield store
        self._drafts.append(_Draft(name, target, start, store.tell()))

    def _require_no_input(self, name: str) -> None:
        if os.path.exists(name) and identity(os.stat(name)) in self.inputs - self.in_place:
            raise JfailError(f"Writing {name} would replace an input. Name another output.")

    def _commit(self) -> None:
        """Copies every draft to a file beside its target, and only then renames them all."""
        self.kept = [draft.name for draft in self._drafts if self.keeps_old_files and os.path.exists(draft.target)]
        drafts = [draft for draft in self._drafts if not (self.keeps_old_files and os.path.exists(draft.target))]
        copies = [os.path.join(os.path.dirname(draft.target), f".jfail-{secrets.token_hex(8)}.tmp") for draft in drafts]
        with _stops_held_back() as stops:
            try:
                for draft, copy in zip(drafts, copies):
                    self._copy(draft, copy)
                    self._require_replaceable(draft, copy)
                for draft, copy in [] if stops else zip(drafts, copies):
                    os.replace(copy, draft.target)
            finally:
                for copy in copies:
                    with contextlib.suppress(OSError):
                        os.unlink(copy)

    def _require_replaceable(self, draft: _Draft, copy: str) -> None:
        self._require_no_input(draft.name)
        is_doubted = os.path.exists(draft.target) and identity(os.stat(draft.target)) in self.only_if_unchanged
        if is_doubted and not filecmp.cmp(copy, draft.target, shallow=False):
            raise not_own_output(draft.name)

    def _copy(self, draft: _Draft, path: str) -> None:
        assert self._store
        old = os.stat(draft.target) if os.path.exists(draft.target) else None
        mode = 0o666 if old is None else old.st_mode & 0o600
        with _reported_as(draft.name), open(path, "xb", opener=lambda x, flags: os.open(x, flags, mode)) as stream:
            self._store.seek(draft.start)
            for done in range(draft.start, draft.end, _BLOCK):
                stream.write(self._store.read(min(_BLOCK, draft.end - done)))
            stream.flush()
            os.fsync(stream.fileno())
        if old is not None:
            _give_permissions(path, old)


_current: contextvars.ContextVar[Outputs | None] = contextvars.ContextVar("outputs", default=None)


@contextlib.contextmanager
def all_or_nothing(*, guards_inputs: bool = False) -> Iterator[Outputs]:
    """Holds back every file that is written inside the block until it ends without an error.

    With `guards_inputs`, no file that is read inside the block may be replaced.
    """
    if outer := _current.get():
        yield outer
        return
    outputs = Outputs()
    token, other_token = _current.set(outputs), files_read.set(outputs.inputs if guards_inputs else None)
    try:
        yield outputs
        outputs._commit()
    finally:
        _current.reset(token)
        files_read.reset(other_token)
        if outputs._store:
            with contextlib.suppress(OSError):
                outputs._store.close()


@contextlib.contextmanager
def open_output(file: PathOrFile, kind: str) -> Iterator[IO[Any]]:
    """Opens a binary stream for a file of one of the `kinds`. It replaces no file of another. Open one at a time."""
    if not isinstance(file, str | os.PathLike):
        if not hasattr(file, "write") or isinstance(file, io.StringIO):
            raise JfailError(f"Cannot write to a {type(file).__name__}. Give a path or a file open for binary writing.")
        yield getattr(file, "buffer", file)
    elif os.path.exists(file) and not os.path.isfile(file):  # A pipe or a device cannot be replaced.
        with open(file, "wb") as stream:
            yield stream
    else:
        with all_or_nothing() as outputs, outputs._open(os.fspath(file), kind) as draft:
            yield draft


@contextlib.contextmanager
def open_compressed(file: PathOrFile, kind: str) -> Iterator[IO[Any]]:
    """Does `open_output`, through the compressor that the end of a path names, if any."""
    suffix = os.path.splitext(file)[1].lower() if isinstance(file, str | os.PathLike) else ""
    with open_output(file, kind) as stream, COMPRESSORS.get(suffix, contextlib.nullcontext)(stream) as compressed:
        yield compressed


def not_own_output(name: str) -> JfailError:
    return JfailError(
        f"{name} is no earlier output of this command, so it is not replaced. Check the arguments, as for a pattern "
        "that matches several files; name another output, or delete this one first."
    )


def holds_something(file: PathOrFile) -> bool:
    return isinstance(file, str | os.PathLike) and os.path.isfile(file) and os.path.getsize(file) > 0


@contextlib.contextmanager
def looking_at_old_file() -> Iterator[None]:
    """Lets an output's old contents be read, without that making it an input."""
    token = files_read.set(None)
    try:
        yield
    finally:
        files_read.reset(token)


def _require_kind(name: str, kind: str) -> None:
    if not holds_something(name):
        return
    if not os.access(name, os.W_OK):
        raise JfailError(f"{name} is read-only, so it is not replaced. Name another output, or delete it first.")
    with looking_at_old_file(), open_source(name) as source:
        found = kinds_of(source) if source.head(1) else [kind]
    if kind not in found:
        fault = f"holds {found[0]} and not {kind}" if found else f"does not hold {kind}"
        raise JfailError(
            f"{name} {fault}, so it is not replaced. Check the order of the arguments; name another output, or delete "
            "this one first."
        )


def _give_permissions(path: str, old: os.stat_result) -> None:
    """Gives a file the owner and the mode of the one that it replaces. Another group would get no access."""
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        for owner in (-1, old.st_uid):
            with contextlib.suppress(OSError):
                os.chown(path, owner, old.st_gid)
    os.chmod(path, mode if os.stat(path).st_gid == old.st_gid else mode & ~0o070)


@contextlib.contextmanager
def _stops_held_back() -> Iterator[list[int]]:
    """Lists the signals that would end the process inside the block, and obeys them only once it has cleared up."""
    names = ("SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    held, stops = [x for x in signal.Signals if x.name in names and signal.getsignal(x) is signal.SIG_DFL], list[int]()
    for number in held:
        signal.signal(number, lambda number, _: stops.append(number))
    try:
        yield stops
    finally:
        for number in held:
            signal.signal(number, signal.SIG_DFL)
        for stop in stops:
            signal.raise_signal(stop)


@contextlib.contextmanager
def _reported_as(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        error.filename = name
        raise
