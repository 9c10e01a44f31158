"""`jfail estimate` beside KenLM's `lmplz`, as whole processes."""

from __future__ import annotations

import gzip
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jfail
from benchmarks.generated import zipf
from benchmarks.measure import Skipped, agree, note, row, seconds

DICTIONARY = Path("/usr/share/dictd/gcide.dict.dz")


class Run(NamedTuple):
    seconds: float
    gib: float


def run(*command: object) -> Run:
    start = time.perf_counter()
    with subprocess.Popen([*map(str, command)], stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert not status, command
    return Run(time.perf_counter() - start, usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20))


def in_turn(*commands: list[object]) -> list[Run]:
    """The medians of three runs of each."""
    rounds = [[run(*command) for command in commands] for _ in range(3)]
    return [Run(*map(statistics.median, zip(*runs))) for runs in zip(*rounds)]


def write_text(path: Path) -> None:
    """Debian's dict-gcide in lower case, cut to letters and apostrophes; or else as many random words."""
    if DICTIONARY.exists():
        with gzip.open(DICTIONARY, "rt", errors="replace") as stream, path.open("w") as text:
            text.writelines(" ".join(words) + "\n" for line in stream if (words := re.findall("[a-z']+", line.lower())))
        return
    note(f"{DICTIONARY} is absent (apt install dict-gcide), so the text is random")
    lines = zipf(np.random.default_rng(0), 200_000, 5_400_000).reshape(-1, 6)
    path.write_text("".join("w{} w{} w{} w{} w{} w{}\n".format(*line) for line in lines))


def estimating(_: Path) -> None:
    """A 5-gram of 5.4 million words."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_text(text := folder / "text")
        with text.open() as lines, (folder / "quarter").open("w") as quarter:
            quarter.writelines(line for at, line in enumerate(lines) if at % 4 == 0)

        def ours(output: str, source: str = "text") -> list[object]:
            return [sys.executable, "-m", "jfail", "estimate", folder / output, folder / source, "--order", 5]

        lmplz = ["lmplz", "-o", 5, "-S", "4G", "-T", folder, "--text", text, "--arpa", folder / "theirs.arpa"]
        peers = [[*lmplz, "--discount_fallback"]] if shutil.which("lmplz") else []
        saved, arpa, small, *theirs = in_turn(ours("m.jfail"), ours("m.arpa"), ours("q.jfail", "quarter"), *peers)
        note(f"the saved form peaks at {saved.gib:.2f} GiB, and ARPA at {arpa.gib:.2f}")
        note(f"a quarter of the text takes {seconds(small.seconds)} and {small.gib:.2f} GiB, to the saved form")
        if not theirs:
            raise Skipped("KenLM's lmplz on the PATH")

        model = jfail.read_arpa(folder / "theirs.arpa")
        for other in (jfail.load(folder / "m.jfail"), jfail.read_arpa(folder / "m.arpa")):
            assert other.symbols == model.symbols
            assert np.array_equal(other.targets, model.targets)
            agree(other.weights, model.weights, 1e-4)
        note(f"{model}; lmplz peaks at {theirs[0].gib:.2f} GiB; the target is 1.25× that")
        row("to the saved form, vs lmplz", saved.seconds, theirs[0].seconds, within=0.75)
        row("to ARPA", arpa.seconds, theirs[0].seconds, within=0.75)
