"""`jfail pathsum`: the sum over all paths, in a chosen semiring."""

from __future__ import annotations

import argparse
import math
from typing import Any

import jax
import numpy as np

import jfail
from jfail import semirings
from jfail._base.errors import CycleError, JfailError, RangeError
from jfail._files.files import Item
from jfail._files.openfst.reader import convert_weights
from jfail.automaton import Automaton
from jfail.cli._console import printable, progress, show, show_json
from jfail.cli._inputs import automaton_of, each_item, reading_of, require_meant_epsilons
from jfail.expansion import without_epsilons

_SEMIRINGS = {
    "log": (semirings.Log, "natural log of the total; higher is likelier"),
    "maxplus": (semirings.MaxPlus, "natural log of the best path; higher is likelier"),
    "tropical": (semirings.Tropical, "cost (-ln) of the best path, OpenFst's sign; lower is likelier"),
    "real": (semirings.Real, "total as a plain number, not a logarithm"),
    "boolean": (semirings.Boolean, "whether there is an accepting path"),
    "counting": (semirings.Counting, "number of accepting paths"),
}


def pathsum(options: argparse.Namespace) -> bool:
    semiring, meaning = _SEMIRINGS[options.semiring]

    def one(item: Item) -> None:
        fsa = automaton_of(item, options)
        with progress(f"summing {item.name}"):
            require_meant_epsilons(item, fsa, options)
            try:
                value = _total(_converted(fsa, semiring), options.algorithm)
            except RangeError:
                if semiring is not semirings.Real:
                    raise
                value = math.inf
            out_of_range = semiring is semirings.Real and not 0 < abs(value) < math.inf
            if out_of_range and math.isfinite(total := _total(convert_weights(fsa, semirings.Log), "auto")):
                raise JfailError(f"the total is e^{total:.4f}, which the real sum misses. Use --semiring log.")
        if options.json:
            show_json({"name": item.name, "semiring": options.semiring, "pathsum": value, "meaning": meaning})
        else:
            text = (
                format(value, ".10g" if semiring is semirings.Real else "z.4f") if isinstance(value, float) else value
            )
            show(f"{text}\t{meaning}" + (f"\t{printable(item.name)}" if item.is_keyed else ""))

    return each_item([options.file], reading_of(options, used=options.used), one)


def _total(fsa: Automaton, algorithm: str) -> Any:
    try:
        return jfail.pathsum(jfail.schedule(fsa, algorithm), fsa.weights).item()
    except CycleError:
        if algorithm != "auto":
            raise
    fsa = without_epsilons(fsa)
    return jfail.Chain.from_automaton(fsa).closure(fsa.weights).item()


def _converted(fsa: Automaton, semiring: semirings.Semiring) -> Automaton:
    if semiring is semirings.Counting and fsa.semiring is not semiring:
        present = convert_weights(fsa, semirings.Boolean).weights
        return fsa.with_weights(jax.tree.map(lambda x: np.asarray(x, int), present).replace(semiring=semiring))
    return convert_weights(fsa, semiring)
