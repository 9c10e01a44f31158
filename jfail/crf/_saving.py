"""Saves contexts with their weights."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jfail._base.errors import JfailError
from jfail._base.narrowing import fits
from jfail._base.values import Array, Value, on_device
from jfail._files.io.container import damage_reported, read_container, write_container
from jfail._files.io.source import PathOrFile, open_source
from jfail.crf._contexts import Contexts
from jfail.crf._tables import END, START, Ngram
from jfail.weights import as_array

_CODES: dict[int | str, int] = {START: -1, END: -2}


def save(path: PathOrFile, contexts: Contexts, weights: Value) -> None:
    """Writes a versioned file without pickle. An interrupted write leaves any old file whole.

    `weights` is the n-grams' array, or a flat dict of a whole model's arrays and lists of strings, such as tag names.
    """
    if not isinstance(contexts, Contexts):
        raise JfailError(f"`contexts` is a {type(contexts).__name__}. Call `crf.save(path, contexts, weights)`.")
    named = isinstance(weights, Mapping)
    if not named and np.shape(weights)[-1:] != (len(contexts),):
        raise JfailError(f"`weights` has the shape {np.shape(weights)}. Give one for each of {len(contexts)} n-grams.")
    entries = dict(weights) if named else {"": weights}
    if not all(isinstance(name, str) for name in entries):
        raise JfailError("`weights` has a key that is not a string. Name each entry with one.")
    if nested := [name for name, x in entries.items() if isinstance(x, Mapping)]:
        raise JfailError(
            f"`weights[{nested[0]!r}]` is a dict. Flatten it, as Flax's `flatten_dict(weights, sep='/')` does."
        )
    texts = {
        name: list(x)
        for name, x in entries.items()
        if isinstance(x, list | tuple) and all(isinstance(y, str) for y in x)
    }
    arrays = {f"weights/{name}": _as_saved(x, name) for name, x in entries.items() if name not in texts}
    arrays = contexts_arrays(contexts) | arrays
    header = {"num_tags": contexts.num_tags, "names": list(entries) if named else None, "texts": texts}
    write_container(path, "crf", header, arrays, version=2 if contexts.banned else 1)


def _as_saved(given: Any, name: str) -> np.ndarray:
    """Makes an array. NumPy would round a list's integers if a float stood beside them."""
    array = np.asarray(as_array(given, f"weights[{name!r}]"))
    if isinstance(given, list | tuple) and array.dtype.kind in "fc":
        numbers = np.array(given, object).ravel().tolist()
        if any(isinstance(x, int) and x != y for x, y in zip(numbers, array.ravel().tolist())):
            raise JfailError(
                f"`weights[{name!r}]` has integers that no one dtype holds with its other numbers. Split it."
            )
    return array


def contexts_arrays(contexts: Contexts) -> dict[str, np.ndarray]:
    return _coded(contexts.ngrams, "") | (_coded(contexts.banned, "banned/") if contexts.banned else {})


def stored_contexts(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Contexts:
    contexts = Contexts.from_ngrams(_decoded(arrays, ""), header["num_tags"])
    return contexts.ban(_decoded(arrays, "banned/")) if "banned/tags" in arrays else contexts


def _coded(ngrams: Sequence[Ngram], prefix: str) -> dict[str, np.ndarray]:
    return {
        f"{prefix}lengths": np.array([len(ngram) for ngram in ngrams], np.int32),
        f"{prefix}tags": np.array([_CODES.get(tag, tag) for ngram in ngrams for tag in ngram], np.int32),
    }


def _decoded(arrays: Mapping[str, np.ndarray], prefix: str) -> list[list[int | str]]:
    names = {code: name for name, code in _CODES.items()}
    tags = [names.get(tag, tag) for tag in arrays[f"{prefix}tags"].tolist()]
    return [tags[start:end] for start, end in itertools.pairwise([0, *np.cumsum(arrays[f"{prefix}lengths"]).tolist()])]


def load(path: PathOrFile) -> tuple[Contexts, Value]:
    """Reads what `save` wrote: the contexts and the weights.

    Without `jax_enable_x64`, arrays of 64 bits come back in 32. One that would change by more than rounding stays
    whole, as a NumPy array.
    """
    with open_source(path) as source, damage_reported(source):
        header, arrays = read_container(source, "crf")
        contexts = stored_contexts(header, arrays)
        if header["names"] is None:
            return contexts, _restored(arrays["weights/"])
        texts = header["texts"]
        return contexts, {
            name: texts[name] if name in texts else _restored(arrays[f"weights/{name}"]) for name in header["names"]
        }


def _restored(array: np.ndarray) -> Array:
    return on_device(array) if fits(array, jax.dtypes.canonicalize_dtype(array.dtype)) else array.copy()
