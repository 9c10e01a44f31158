"""jfail's own file format, which holds a JSON header and raw arrays. docs/files.md describes it."""

from __future__ import annotations

import contextlib
import json
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jfail._base.errors import FormatError, JfailError, LimitError, RangeError
from jfail._files.io.kinds import saved
from jfail._files.io.output import open_output
from jfail._files.io.source import SAVED_MAGIC, PathOrFile, Source

VERSION = 2  # It adds a CRF's bans, and taggers. A file is written in the oldest version that can hold it.

_PREFIX = struct.Struct("<8sIQ")  # Magic, version, the header's length.
_CHECKSUM = struct.Struct("<I")
_ALIGNMENT = 64
_INTEGERS = [f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)]
_FLOATS = ["bfloat16", "float16", "float32", "float64", "complex64", "complex128"]
_DTYPES = {name: np.dtype(getattr(jnp, name)) for name in ("bool", *_INTEGERS, *_FLOATS)}
_LOADERS = {"automaton": "jfail.load", "crf": "jfail.crf.load", "tagger": "jfail.tagger.Tagger.load"}


def write_container(
    path: PathOrFile, kind: str, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], version: int = 1
) -> None:
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    for name, array in arrays.items():
        if array.dtype not in _DTYPES.values():
            raise JfailError(f"Cannot save {name!r}, whose dtype is {array.dtype}. Give an array of numbers.")
    listing = [{"name": name, "dtype": array.dtype.name, "shape": array.shape} for name, array in arrays.items()]
    text = json.dumps({"kind": kind, "arrays": listing, **header}).encode()
    parts: list[Any] = [
        _PREFIX.pack(SAVED_MAGIC, version, len(text)) + text,
        *(np.ravel(x).view(np.uint8).data for x in arrays.values()),
    ]
    checksum = 0
    with open_output(path, saved(kind)) as stream:
        for part in parts:
            for piece in (part, bytes(-len(part) % _ALIGNMENT)):
                stream.write(piece)
                checksum = zlib.crc32(piece, checksum)
        stream.write(_CHECKSUM.pack(checksum))


def is_saved(source: Source) -> bool:
    return source.head(len(SAVED_MAGIC)) == SAVED_MAGIC


def read_container(source: Source, *kinds: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Returns the header, and the arrays as views of the file's bytes."""
    if not is_saved(source):
        raise source.error("this is not a file that jfail saved. Use the reader of its format.")
    data = source.content()
    _, version, length = _PREFIX.unpack_from(data)
    if version > VERSION:
        raise source.error(
            f"the file has format version {version}, and this jfail reads up to {VERSION}. Upgrade jfail."
        )
    body = memoryview(data)[: -_CHECKSUM.size]
    if zlib.crc32(body) != _CHECKSUM.unpack_from(data, len(body))[0]:
        raise ValueError("its checksum is wrong")
    end = _PREFIX.size + length
    header, arrays = json.loads(data[_PREFIX.size : end]), {}
    if header["kind"] not in kinds:
        raise source.error(f"the file holds a saved {header['kind']}. Open it with {_LOADERS[header['kind']]}.")
    for entry in header["arrays"]:
        start, shape = end + -end % _ALIGNMENT, [int(size) for size in entry["shape"]]
        array = arrays[entry["name"]] = np.frombuffer(body, _DTYPES[entry["dtype"]], math.prod(shape), start).reshape(
            shape
        )
        end = start + array.nbytes
    return header, arrays


@contextlib.contextmanager
def damage_reported(source: Source) -> Iterator[None]:
    """Turns whatever a malformed container trips over into one error."""
    try:
        yield
    except (FormatError, LimitError):
        raise
    except RangeError as error:  # The file is whole.
        raise source.error(str(error)) from None
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError, struct.error) as error:
        raise source.error(f"the saved file is cut short or damaged ({error}). Save or copy it again.") from error
