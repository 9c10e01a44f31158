"""Reads binary data as it arrives, so that nothing is allocated on a count's word."""

from __future__ import annotations

import struct
from typing import Any

from jfail._base.errors import FormatError
from jfail._files.io.source import Source


class Cursor:
    """Little-endian numbers and OpenFst's strings, from the start of a source."""

    def __init__(self, source: Source) -> None:
        self.source, self._chunks = source, source.chunks()
        self._data, self._at, self._dropped = bytearray(), 0, 0

    @property
    def position(self) -> int:
        return self._dropped + self._at

    def damaged(self, cause: str = "the file is cut short or damaged") -> FormatError:
        return self.source.error(f"{cause} at byte {self.position:,}. Copy or write it again.")

    def peek(self, size: int) -> bytearray:
        """Returns the next bytes, or as many as are left."""
        while len(self._data) - self._at < size and (chunk := next(self._chunks, None)):
            del self._data[: self._at]
            self._dropped, self._at = self.position, 0
            self._data += chunk
        return self._data[self._at : self._at + size]

    def take(self, size: int) -> bytearray:
        if size < 0 or (self._at + size > len(self._data) and len(self.peek(size)) < size):
            raise self.damaged()
        self._at += size
        return self._data[self._at - size : self._at]

    def numbers(self, codes: str) -> tuple[Any, ...]:
        return struct.unpack(codes := "<" + codes, self.take(struct.calcsize(codes)))

    def string(self) -> str:
        return self.text(self.take(self.numbers("i")[0]))

    def text(self, data: bytearray) -> str:
        try:
            return str(data, self.source.byte_encoding)
        except (UnicodeError, LookupError):
            raise self.source.error(
                f"a name before byte {self.position:,} is not {self.source.byte_encoding}. "
                "Give the `encoding` option (--encoding)."
            ) from None

    def require_end(self) -> None:
        if self.peek(1):
            raise self.damaged("the header is damaged, for data follows the end")
