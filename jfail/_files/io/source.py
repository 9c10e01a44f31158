"""The one place where files are opened, decompressed, decoded and cut into lines."""

from __future__ import annotations

import bz2
import codecs
import contextlib
import contextvars
import functools
import gzip
import lzma
import math
import os
import re
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from jfail._base.errors import FormatError, JfailError, LimitError, warn
from jfail._base.limits import check_limit, limit

PathOrFile = str | os.PathLike[str] | IO[Any]

LARGEST_SCORE = 1e36
"""Toolkits write the largest float32 for infinity, and sums of scores below this still fit one."""

SAVED_MAGIC = b"\x89JFAIL\r\n"

files_read: contextvars.ContextVar[set[tuple[int, int]] | None] = contextvars.ContextVar("files_read", default=None)
"""Collects the `identity` of every file that is read, while a run guards its inputs."""

_BLOCK = 1 << 20
_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_FOREIGN = {
    SAVED_MAGIC: "a file in jfail's saved form. Open it with `jfail.load`, `crf.load` or `Tagger.load`",
    rb"mmap lm ": "a KenLM binary model, which cannot be turned back into text. Use the ARPA file it was built from",
    rb"Trie Language Model|(?s:.{4})Darpa Trigram LM": (
        "a Sphinx binary model. Convert it: `sphinx_lm_convert -i IN -o OUT -ofmt arpa`"
    ),
    rb"Q?blmtI? ": "an IRSTLM binary model. Convert it: `compile-lm --text=yes IN OUT`",
    rb"[!-~]+ (\x00B|\xd6\xfd\xb2\x7e)": "a binary Kaldi archive. Read it with `jfail.lattices.read`",
    rb"PK\x03\x04": "a zip archive. Unpack it first; gzip, bzip2 and xz are read directly",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it first; gzip, bzip2 and xz are read directly",
}
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_FIELD = re.compile(r"[^ \t]+")
_OTHER_SPACES = {*filter(str.isspace, map(chr, range(0x3001)))} - {*" \t\n"}  # Where `str.split` would cut too.
_NUMBER = re.compile(r"[-+]?(([0-9]+([.,][0-9]*)?|[.,][0-9]+)(e[-+]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
_INTEGER = re.compile(r"-?[0-9]{1,18}")
_AS_NUL = "jfail.nul"
codecs.register_error(_AS_NUL, lambda error: ("\0", getattr(error, "end", 0)))


class _Peekable:
    """A stream whose first bytes can be looked at, even if it is a pipe."""

    def __init__(self, stream: Any, live: bool = False) -> None:
        self._read = stream.read1 if live else stream.read
        self._live, self._ahead, self._ended = live, b"", False

    def _fetch(self, size: int) -> bytes:
        data = b"" if self._ended else self._read(size)
        self._ended = not data
        return data.encode(errors="surrogateescape") if isinstance(data, str) else data

    def peek(self, size: int) -> bytes:
        while len(self._ahead) < (1 if self._live else size) and not self._ended:
            self._ahead += self._fetch(max(size - len(self._ahead), 512))
        return self._ahead[:size]

    def read(self, size: int) -> bytes:
        data, self._ahead = self._ahead[:size], self._ahead[size:]
        return data or self._fetch(size)


class Source:
    """One input, read once from start to end. Its errors carry its name.

    A `live` one is typed or fed line by line, so it passes on what has arrived without waiting for more.
    """

    def __init__(self, stream: IO[Any], name: str, encoding: str | None, *, live: bool = False) -> None:
        self.name, self._encoding, self._stream = name, encoding, _Peekable(stream, live)
        self.is_compressed = False
        if (inputs := files_read.get()) is not None:
            with contextlib.suppress(AttributeError, OSError):  # Not every stream is a file.
                inputs.add(identity(os.fstat(stream.fileno())))
        for magic, unpack in _COMPRESSIONS.items():
            if re.match(magic, self.head(16)):
                self._stream, self.is_compressed = _Peekable(unpack(self._stream)), True
                break

    @property
    def byte_encoding(self) -> str:
        """The encoding of bytes that the text spells out as escapes."""
        return self._encoding or "utf-8"

    def error(self, message: str, line: int | None = None) -> FormatError:
        return FormatError(self._located(message, line))

    def warn(self, message: str, line: int | None = None) -> None:
        warn(self._located(message, line))

    def _located(self, message: str, line: int | None) -> str:
        return f"{self.name}{'' if line is None else f', line {line}'}: {message}"

    @contextlib.contextmanager
    def _unpacking(self) -> Iterator[None]:
        try:
            yield
        except EOFError as error:
            raise self.error("the compressed file is cut short. Copy or download it again.") from error
        except (zlib.error, lzma.LZMAError, OSError) as error:
            if getattr(error, "errno", None):
                raise
            raise self.error(f"the compressed data is damaged ({error}). Copy or download it again.") from error

    def head(self, size: int) -> bytes:
        """Returns the first bytes, which are not consumed."""
        with self._unpacking():
            return self._stream.peek(size)

    def text_head(self) -> str:
        """Returns the start of the text, decoded leniently, for recognising its format."""
        self._refuse_foreign()
        return self.head(1 << 16).decode(self.codec, "replace").lstrip("\ufeff")

    def chunks(self) -> Iterator[bytes]:
        total = 0
        while True:
            with self._unpacking():
                chunk = self._stream.read(_BLOCK)
            if not chunk:
                return
            total += len(chunk)
            check_limit("file_bytes", total, f"{self.name} holds at least {{}} bytes")
            yield chunk

    def content(self) -> bytearray:
        data = bytearray()
        for chunk in self.chunks():
            data += chunk
        return data

    def _refuse_foreign(self) -> None:
        for magic, description in _FOREIGN.items():
            if re.match(magic, self.head(512)):
                raise self.error(f"this is {description}.")

    @functools.cached_property
    def codec(self) -> str:
        """The text's encoding: that of its byte-order mark, or else the user's, or else UTF-8."""
        if marked := [codec for mark, codec in _MARKS.items() if self.head(4).startswith(mark)]:
            return marked[0]
        try:
            b"\0\0\0\0".decode(self.byte_encoding, "replace")
        except (LookupError, UnicodeError):
            raise JfailError(f"There is no text encoding {self._encoding!r}. Try 'latin-1' or 'cp1252'.") from None
        return self.byte_encoding

    def require_text(self, text: str, line: int) -> None:
        """Refuses a line that a lenient reading let through."""
        if "\0" in text:
            raise self._not_text(line)

    def _not_text(self, line: int) -> FormatError:
        return self.error(
            f"the text is not valid {self.codec}, or is binary data. Name its encoding with the `encoding` option "
            "(--encoding), such as latin-1 or utf-16-le.",
            line,
        )

    def blocks(self, *, lenient: bool = False) -> Iterator[tuple[int, str]]:
        """Runs of whole lines, each ending in a bare newline, with the number of the first.

        Where lines stand by themselves, `lenient` lets a bad one through, with NUL for what could not be decoded.
        """
        self._refuse_foreign()
        codec, line, rest = self.codec, 1, ""
        decoder, chunks = codecs.getincrementaldecoder(codec)(_AS_NUL if lenient else "strict"), self.chunks()
        while True:
            chunk = next(chunks, b"")
            try:
                text = rest + decoder.decode(chunk, final=not chunk)
            except UnicodeError as error:
                before = getattr(error, "object", b"")[: getattr(error, "start", 0)].decode(codec, "replace")
                raise self._not_text(line + before.count("\n")) from None
            held = "\r" if chunk and text.endswith("\r") else ""  # It may be the first half of CRLF.
            text = text[: len(text) - len(held)]
            if "\r" in text:
                text = re.sub(r"\r\r?\n|\r", "\n", text)
            if "\ufeff" in text:
                text = re.sub("(?m)^\ufeff+", "", text)
            if "\0" in text and not lenient:
                raise self._not_text(line + text.count("\n", 0, text.index("\0")))
            self._check_line_lengths(text, line)
            end = text.rfind("\n") + 1 if chunk else len(text)
            block, rest = text[:end], text[end:] + held
            if block:
                yield line, block if block.endswith("\n") else block + "\n"
                line += block.count("\n")
            if not chunk:
                return

    def _check_line_lengths(self, text: str, line: int) -> None:
        if len(text) > limit("line_length"):
            for number, length in enumerate(map(len, text.split("\n")), line):
                if length > limit("line_length"):
                    check_limit("line_length", length, self._located("the line has at least {} characters", number))

    def lines(self, *, lenient: bool = False) -> Iterator[tuple[int, str]]:
        for first, block in self.blocks(lenient=lenient):
            yield from enumerate(block[:-1].split("\n"), first)

    def rows(self, *, lenient: bool = False) -> Iterator[tuple[int, list[str]]]:
        """Yields the fields of each line that has any."""
        for first, block in self.blocks(lenient=lenient):
            yield from ((number, fields) for number, fields in enumerate(split_lines(block), first) if fields)

    def number(self, text: str, what: str, line: int) -> float:
        """Parses a float, which may have a decimal comma or be infinite."""
        if not is_number(text):
            raise self.error(
                f"{what} is {shown(text)}, which is not a number. "
                "Correct it; if this is the last line, the file may be cut short.",
                line,
            )
        return float(text.replace(",", "."))

    def log_weight(self, text: str, what: str, line: int, sign: int = 1) -> float:
        """Parses a number, and returns `sign` times it as a log score.

        One beyond `LARGEST_SCORE` counts as infinite.
        """
        value = sign * self.number(text, what, line)
        if value > LARGEST_SCORE:
            raise self.error(f"{what} is {shown(text)}, an infinite probability. Correct its sign.", line)
        return value if value > -LARGEST_SCORE else -math.inf

    def index(self, text: str, what: str, line: int | None) -> int:
        if not is_integer(text) or text.startswith("-"):
            raise self.error(f"{what} is {shown(text)}. Give a whole number, 0 or more, of at most 18 digits.", line)
        return int(text)


@contextlib.contextmanager
def open_source(file: PathOrFile | Source, encoding: str | None = None) -> Iterator[Source]:
    """Opens a path, or wraps an open file. Any other error of the library's that arises inside gets its name."""
    with contextlib.ExitStack() as stack:
        if isinstance(file, Source):
            source = file
        elif isinstance(file, str | os.PathLike):
            source = Source(stack.enter_context(open(file, "rb")), os.fspath(file), encoding)
        elif hasattr(file, "read"):
            source = Source(getattr(file, "buffer", file), str(getattr(file, "name", "<input>")), encoding)
        else:
            raise JfailError(f"Cannot read from a {type(file).__name__}. Give a path or an open file.")
        try:
            yield source
        except JfailError as error:
            if isinstance(error, FormatError | LimitError):
                raise
            raise source.error(str(error)) from error


def identity(status: os.stat_result) -> tuple[int, int]:
    """Tells a file from all others, by whatever path or link it is reached."""
    return status.st_dev, status.st_ino


def split_fields(line: str) -> list[str]:
    """Splits on ASCII space and tab only: a word may hold a no-break space."""
    return _FIELD.findall(line)


def split_lines(block: str) -> list[list[str]]:
    """Lists the fields of each line of a block, which ends in a newline."""
    split = split_fields if any(space in block for space in _OTHER_SPACES) else str.split
    return [*map(split, block.split("\n")[:-1])]


def is_number(text: str) -> bool:
    return text.isascii() and _NUMBER.fullmatch(text) is not None


def is_integer(text: str) -> bool:
    return _INTEGER.fullmatch(text) is not None


def shown(text: object) -> str:
    """Quotes a piece of a file, cut short enough for a message."""
    return repr(text[:57] + "..." if isinstance(text, str) and len(text) > 60 else text)
