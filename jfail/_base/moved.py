"""Keeps working the import paths and the pickles of earlier releases, whose code has since moved or been renamed."""

from __future__ import annotations

import importlib
import importlib.abc
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TypeVar

from jfail._base.errors import JfailError

_Class = TypeVar("_Class", bound=type)

# For each module today, the released ones whose public names or pickled classes it holds. All are under `jfail`.
_EARLIER_MODULES = {
    "_base.errors": ["_errors"],
    "_base.limits": ["_limits"],
    "weights": ["_weights"],
    "scheduling._api": ["scheduling.api", "_scheduling.api"],
    "scheduling._costs": ["scheduling.costs", "_scheduling.costs"],
    "scheduling._schedules": ["_programs", "_programs.schedules"],
    "scheduling._trees": ["scheduling.trees", "_scheduling.trees"],
    "chain._position": ["_programs.positions"],
    "lattices._determinised": ["lattices._histories"],
    "ngrams._backoff": ["backoff"],
    "ngrams._histories": ["_ngrams.histories"],
    "ngrams._marks": ["_ngrams.marks"],
    "ngrams._phrases": ["_ngrams.phrases"],
    "ngrams._words": ["_ngrams.words"],
    "scorer._tables": ["_scoring.tables"],
    "products._factors": ["_intersection.factors"],
    "products._intersect": ["intersection.api", "_intersection.api"],
    "products._matching": ["intersection.matching", "_intersection.matching"],
    "products._strings": ["strings"],
    "_files.arpa.reader": ["formats.arpa", "_formats.arpa.reader"],
    "_files.arpa.writer": ["_formats.arpa.writer"],
    "_files.io.source": ["formats.source", "_io.source"],
    "_files.lattices.kaldi": ["formats.kaldi", "_formats.lattices.kaldi"],
    "_files.lattices.lattice": ["_formats.lattices.lattice"],
    "_files.lattices.slf": ["formats.slf", "_formats.lattices.slf"],
    "_files.openfst.reader": ["formats.fst", "_formats.openfst.reader"],
    "_files.openfst.writer": ["formats.fst_writer", "_formats.openfst.writer"],
    "_files.saved": ["formats.saved", "_formats.saved"],
    "cli._decoding.columns": ["cli._columns"],
    "tagger._features": ["_tagging.features"],
    "tagger._tagged_files": ["_formats.tagged"],
}
_RENAMED_CLASSES = {
    "Groups": "ArcGroups",
    "Histories": "DeterminisedModel",
    "Linear": "LinearCircuit",
    "Machine": "Traversal",
}

_MOVED = {f"jfail.{old}": f"jfail.{new}" for new, earlier in _EARLIER_MODULES.items() for old in earlier}
_EMPTIED_PACKAGES = {old.rsplit(".", up)[0] for old in _MOVED for up in (1, 2)} - {
    "jfail",
    "jfail.cli",
    "jfail.lattices",
    "jfail.scheduling",
}


class MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Answers an import of an old path with a module that forwards to the new one, so that no class exists twice."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        is_package = name in _EMPTIED_PACKAGES
        return ModuleSpec(name, self, is_package=is_package) if is_package or name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ not in _MOVED:
            return
        new = importlib.import_module(_MOVED[module.__name__])

        def forward(name: str) -> object:
            if (module.__name__, name) == ("jfail._programs", "Position"):
                raise JfailError("This pickle holds a Chain of jfail 1.0. Build it again with `Chain.from_automaton`.")
            if name == "__path__":
                raise AttributeError(name)
            return getattr(new, name if hasattr(new, name) else _RENAMED_CLASSES.get(name, name))

        vars(module)["__getattr__"] = forward


def renamed_fields(**new_names: str) -> Callable[[_Class], _Class]:
    """Lets a class load pickles that have its attributes under earlier names, given as `earlier="new"`."""

    def set_state(self: object, state: dict[str, object]) -> None:
        vars(self).update({new_names.get(name, name): value for name, value in state.items()})

    def decorate(cls: _Class) -> _Class:
        cls.__setstate__ = set_state  # type: ignore[attr-defined]
        return cls

    return decorate
