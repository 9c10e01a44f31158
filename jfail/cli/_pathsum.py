"""`jfail pathsum`: the sum over all paths, in a chosen semiring."""

from __future__ import annotations

import argparse
import math
from typing import Any

import jax
import numpy as np

import jfail
from jfail import semirings
from jfail._base.errors import CycleError, JfailError, warn
from jfail._files.files import Item
from jfail._files.openfst.reader import convert_weights
from jfail.automaton import EPSILON, Automaton
from jfail.cli._console import printable, progress, show, show_json
from jfail.cli._inputs import automaton_of, each_item, reading_of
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
            if options.algorithm == "ring" and semiring is semirings.Real:
                warn("--algorithm ring subtracts, which can lose every digit. Compare with --algorithm auto.")
            if item.format in ("fst", "far") and options.failure_label is None and _backs_off_by_epsilons(fsa):
                warn(
                    f"{item.name} has an epsilon arc at each state but one, as a backoff model does, and they are "
                    "summed as epsilons. If they are backoff arcs, pass --failure-label=0."
                )
            value = _total(_converted(fsa, semiring), options.algorithm)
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


def _backs_off_by_epsilons(fsa: Automaton) -> bool:
    """Says whether the epsilons are a tree's arcs, and a word leads back from its root."""
    epsilons = fsa.labels == EPSILON
    counts = np.bincount(fsa.sources[epsilons], minlength=fsa.num_states)
    return counts.max(initial=0) == 1 == (counts == 0).sum() and bool((counts[fsa.sources] == 0).any())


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
