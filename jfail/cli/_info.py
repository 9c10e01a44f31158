"""`jfail info`: an automaton's sizes, and whether a model's probabilities sum to 1."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses

import numpy as np

import jfail
from jfail._base.errors import JfailError
from jfail._base.progress import printable, progress
from jfail._files.files import Item
from jfail.automaton import Automaton
from jfail.cli._console import Record, show, show_json
from jfail.cli._inputs import automaton_of, each_item, reading_of
from jfail.ngrams import Histories

_WORST = 5


def info(options: argparse.Namespace) -> bool:
    def one(item: Item) -> None:
        fsa = automaton_of(item, options, is_model=options.check_sums)
        with progress(f"measuring {item.name}"):
            stats, checked = jfail.stats(fsa), {"sums": _sums(fsa)} if options.check_sums else {}
        if options.json:
            show_json({"name": item.name, "format": item.format, **dataclasses.asdict(stats), **checked})
            return
        show(f"{printable(item.name)} ({item.format}, {fsa.semiring} weights)\n{stats}")
        for sums in checked.values():
            show(f"{sums['off']:,} of {sums['histories']:,} histories have probabilities that miss 1 by over 1%")
            for worst in sums["worst"]:
                name = f"state {worst['state']}" if worst["history"] is None else worst["history"] or "(the unigrams)"
                show(f"{worst['sum']:12.6g}  {printable(name)}")

    return each_item([options.file], reading_of(options, used=options.used), one)


def _sums(model: Automaton) -> Record:
    """Counts the histories that do not sum to 1, and lists the furthest off, so any that diverge come first."""
    logs = np.asarray(jfail.Backoff.from_automaton(model).sums(model.weights))
    with np.errstate(over="ignore"):
        sums = np.exp(logs)
    off = np.flatnonzero(~(np.abs(sums - 1) <= 0.01))
    worst, names = off[np.argsort(-np.abs(sums[off] - 1), kind="stable")[:_WORST]].tolist(), {}
    with contextlib.suppress(JfailError):  # Any other automaton has only numbers for its states.
        found = map(Histories.of(model).history, worst) if worst else ()
        names = {state: " ".join(map(str, words)) for state, words in zip(worst, found) if words is not None}
    listed = [{"state": state, "history": names.get(state), "sum": float(sums[state])} for state in worst]
    return {"histories": len(sums), "off": len(off), "worst": listed}
