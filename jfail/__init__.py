"""Exact, differentiable pathsums of weighted automata with failure arcs.

The public names are those in `__all__` here and in its modules `semirings`, `crf`, `ctc`, `lattices`, `tagger`,
`torch` and `fenwick`. They are imported on first use, so that the commands can answer `--help` without loading JAX.
"""

from __future__ import annotations

import importlib
import importlib.util
import typing

__version__ = "1.2.0"

if typing.TYPE_CHECKING:
    from jfail._public import *  # noqa: F403
    from jfail._public import __all__ as __all__
else:

    def __getattr__(name: str) -> typing.Any:
        if name.isidentifier() and importlib.util.find_spec(f"jfail.{name}"):
            return importlib.import_module(f"jfail.{name}")
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module("jfail._public")
            globals().update({each: getattr(public, each) for each in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'jfail' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return list(__getattr__("__all__"))
