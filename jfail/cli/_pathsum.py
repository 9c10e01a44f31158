"""`jfail pathsum`: the sum over all paths, in a chosen semiring."""

from __future__ import annotations

import argparse

import numpy as np

import jfail
from jfail import semirings
from jfail._base.progress import printable, progress
from jfail._files.files import Item
from jfail.cli._console import show, show_json
from jfail.cli._inputs import automaton_of, each_item, reading_of, require_meant_epsilons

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
            value = np.asarray(jfail.total(fsa, semiring, options.algorithm)).item()
        if options.json:
            show_json({"name": item.name, "semiring": options.semiring, "pathsum": value, "meaning": meaning})
        else:
            text = format(value, ".10g" if semiring.holds_reals else "z.4f") if isinstance(value, float) else value
            show(f"{text}\t{meaning}" + (f"\t{printable(item.name)}" if item.is_keyed else ""))

    return each_item([options.file], reading_of(options, used=options.used), one)
