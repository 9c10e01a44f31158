"""Reads a network's outputs from NumPy's .npy and .npz files. Nothing is ever unpickled."""

from __future__ import annotations

import contextlib
import functools
import io
import lzma
import math
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator

import numpy as np

from jfail._base.arrays import Floats
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail._files.io.source import Source

_NPY, _ZIP = b"\x93NUMPY", b"PK"
_DAMAGE = (ValueError, EOFError, OSError, RuntimeError, SyntaxError, TypeError, OverflowError)
_HEADERS = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}


def arrays_of(source: Source) -> Iterator[tuple[str | None, Callable[[], Floats]]]:
    """Yields each array's key, which is None in a .npy file, and a function that reads it and may fail by itself."""
    if source.head(len(_NPY)) == _NPY:
        yield None, lambda: _array(source, source.content(), "the array")
        return
    if source.head(len(_ZIP)) != _ZIP:
        raise source.error("this is not a .npy or .npz file. Write the emissions with numpy.save or numpy.savez.")
    with _damage_reported(source, "the archive"):
        archive = zipfile.ZipFile(io.BytesIO(source.content()))
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise source.error("the archive holds no NumPy array. Write the emissions with numpy.savez, not torch.save.")

    def read(member: zipfile.ZipInfo) -> Floats:
        check_limit("file_bytes", member.file_size, f"{source.name} holds an array of {{}} bytes")
        with _damage_reported(source, what := f"the array {member.filename[:-4]!r}"):
            return _array(source, archive.read(member), what)

    for member in members:
        yield member.filename[:-4], functools.partial(read, member)


def _array(source: Source, data: bytes | bytearray, what: str) -> Floats:
    """Views the bytes as an array, so that nothing is allocated on the header's word."""
    with _damage_reported(source, what), warnings.catch_warnings(action="ignore"):
        stream = io.BytesIO(data[: 1 << 16])
        shape, by_column, dtype = _HEADERS[min(max(np.lib.format.read_magic(stream)[0], 1), 2)](stream)
        if dtype.kind != "f":
            kind = "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
            raise source.error(f"{what} holds {kind}. Save each sequence as an array of float16, float32 or float64.")
        if min(shape, default=0) < 0:
            raise ValueError(f"its shape is {shape}")
        return np.frombuffer(data, dtype, math.prod(shape), stream.tell()).reshape(
            shape, order="F" if by_column else "C"
        )


@contextlib.contextmanager
def _damage_reported(source: Source, what: str) -> Iterator[None]:
    try:
        yield
    except JfailError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error, lzma.LZMAError, tokenize.TokenError) as error:
        raise source.error(f"{what} is cut short or damaged ({error!s:.80}). Save or copy it again.") from error
