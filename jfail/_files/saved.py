"""The saved form of an automaton."""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jfail import semirings
from jfail._base.errors import JfailError
from jfail._base.narrowing import fits, overflows
from jfail._base.values import flatten
from jfail._files.io.container import damage_reported, read_container, write_container
from jfail._files.io.source import PathOrFile, Source, open_source
from jfail.automaton import ANY, Automaton, require_automaton
from jfail.ngrams import (
    Unlabelled,
    as_language_model,
    has_old_scores,
    is_language_model,
    unlabelled_of,
    with_old_scores,
    with_unlabelled,
)
from jfail.semirings import Semiring
from jfail.weights import FIELDS, fields

_TOPOLOGY = ("sources", "labels", "targets", "failure_sources", "fallbacks")
_UNLABELLED = tuple(f"unlabelled_{name}" for name in Unlabelled._fields)  # Optional, and ignored by jfail 1.0.


def save(path: PathOrFile, fsa: Automaton) -> None:
    """Writes any automaton in a versioned format without pickle. An interrupted write leaves any old file whole.

    Symbols may be strings, numbers, `ANY`, or tuples of these.
    """
    arrays = {name: getattr(require_automaton(fsa), name) for name in _TOPOLOGY}
    for name, values in zip(FIELDS, fields(fsa.weights)):
        arrays |= {f"{name}/{index}": leaf for index, leaf in enumerate(jax.tree.leaves(values))}
    arrays |= dict(zip(_UNLABELLED, unlabelled_of(fsa) or ()))
    symbols = fsa.symbols
    header = {
        "semiring": fsa.semiring.name,
        "built_in": _built_in(fsa.semiring.name) is fsa.semiring,
        "symbols": [symbols.start, symbols.stop, symbols.step]
        if isinstance(symbols, range)
        else [*map(_encoded, symbols)],
        "symbols_are_range": isinstance(symbols, range),
    }
    notes = {
        "has_old_scores": has_old_scores(fsa),
        "is_language_model": is_language_model(fsa) and not unlabelled_of(fsa),
    }
    header |= {name: True for name, holds in notes.items() if holds}
    write_container(path, "automaton", header, arrays)


def load(path: PathOrFile | Source, *, semiring: Semiring | None = None) -> Automaton:
    """Reads what `save` wrote. `semiring` is needed only if it was one of your own.

    Without `jax_enable_x64`, float64 weights are rounded to float32. One that is beyond its range is an error, or
    gets a warning if it becomes the semiring's zero.
    """
    with open_source(path) as source, damage_reported(source):
        header, arrays = read_container(source, "automaton")
        semiring = semiring or (_built_in(header["semiring"]) if header["built_in"] else None)
        if semiring is None or semiring.name != header["semiring"]:
            raise source.error(f"the weights are in the semiring {header['semiring']}. Pass that one as `semiring`.")
        _, structure = flatten(semiring.zero)
        arcs, failures, initial, final = (
            structure.unflatten(arrays[f"{name}/{index}"] for index in range(structure.num_leaves)) for name in FIELDS
        )
        casts = [(x, jax.dtypes.canonicalize_dtype(x.dtype)) for name, x in arrays.items() if "/" in name]
        if not all(fits(x, dtype) for x, dtype in casts if x.dtype.kind in "iu"):
            raise source.error("the weights need 64-bit integers. Enable jax_enable_x64.")
        symbols = header["symbols"]
        fsa = Automaton.from_arrays(
            arrays["sources"],
            arrays["labels"],
            arrays["targets"],
            arcs,
            failures=(arrays["failure_sources"], arrays["fallbacks"], failures),
            initial=initial,
            final=final,
            semiring=semiring,
            symbols=range(*symbols) if header["symbols_are_range"] else [*map(_decoded, symbols)],
        )
        if any(overflows(x, dtype) for x, dtype in casts):  # To the semiring's zero, or building would have failed.
            source.warn("a weight is beyond float32's range of ±3.4e38, and counts as impossible. Use jax_enable_x64.")
        for name, note in (("has_old_scores", with_old_scores), ("is_language_model", as_language_model)):
            if header.get(name):
                note(fsa)
        return with_unlabelled(fsa, _unlabelled(arrays, fsa.num_states)) if _UNLABELLED[0] in arrays else fsa


def _unlabelled(arrays: dict[str, np.ndarray], num_states: int) -> Unlabelled:
    ngrams = Unlabelled(*(arrays[name].copy() for name in _UNLABELLED))
    fit = [x.dtype.kind for x in ngrams] == list("iibf") and {x.shape for x in ngrams} == {(len(ngrams.ends),)}
    if not fit or not all(((x >= 0) & (x < num_states)).all() for x in ngrams[:2]):
        raise ValueError("its n-grams with sentence marks do not fit its states")
    return ngrams


def _built_in(name: str) -> Semiring | None:
    """Finds the library's semiring of this name."""
    if size := re.fullmatch(r"matrices\(([0-9]{1,3})\)", name):
        return semirings.matrices(int(size[1]))
    if name.startswith("product("):
        inner = name[len("product(") : -1]
        for comma in re.finditer(", ", inner):
            left, right = inner[: comma.start()], inner[comma.end() :]
            if left.count("(") == left.count(")"):
                first, second = _built_in(left), _built_in(right)
                return first and second and semirings.product(first, second)
    found = getattr(semirings, name, None)
    return found if isinstance(found, Semiring) else None


def _encoded(symbol: Hashable) -> object:
    if isinstance(symbol, str | float | bool):
        return symbol
    if isinstance(symbol, numbers.Integral):
        return int(symbol)
    if isinstance(symbol, tuple):
        return [*map(_encoded, symbol)]
    if symbol is ANY:
        return None
    raise JfailError(f"Cannot save the symbol {symbol!r}. Use strings, numbers or tuples of them.")


def _decoded(symbol: Any) -> Hashable:
    return ANY if symbol is None else tuple(map(_decoded, symbol)) if isinstance(symbol, list) else symbol
