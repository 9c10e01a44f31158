"""Lets a package list its public names without importing them until they are used."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping


def imported_on_use(package: str, modules: Mapping[str, str]) -> Callable[[str], object]:
    """Returns a `__getattr__` for the package, given the module within it that defines each name."""

    def get(name: str) -> object:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{package}.{modules[name]}"), name)

    return get
