"""Exact, differentiable pathsums of weighted automata with failure arcs.

Names are imported on first use, so that the command line can answer `--help` without loading JAX.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

_HOMES = {
    "_errors": ["CycleError", "FormatError", "JfailError", "JfailWarning", "LimitError"],
    "_limits": ["limits"],
    "_programs": ["Schedule"],
    "_weights": ["Weights"],
    "automaton": ["ANY", "Automaton"],
    "backward": ["backward_values", "marginals", "pathsum"],
    "chain": ["Chain", "unroll"],
    "drawing": ["draw"],
    "expansion": ["expand"],
    "formats.arpa": ["read_arpa"],
    "formats.fst": ["read_fst"],
    "formats.fst_writer": ["write_fst"],
    "formats.kaldi": ["read_kaldi"],
    "formats.saved": ["load", "save"],
    "formats.slf": ["read_slf"],
    "intersection.api": ["Intersection", "intersect", "sentence"],
    "paths": ["Path", "best_path", "entropy", "sample", "top_k"],
    "scheduling.api": ["batch", "pad", "schedule"],
    "scheduling.costs": ["Stats", "stats"],
}
_MODULES = ["crf", "fenwick", "semirings"]
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted([*_HOME_OF, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jfail.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jfail' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"jfail.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
