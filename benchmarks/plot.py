"""Plots the headline comparisons of a run that was made with --record."""

from __future__ import annotations

import argparse
import json
from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.measure import seconds

# Each bar's label, and the workload and the name of the recorded row that it shows.
HEADLINES = {
    "CRF in PyTorch, first epoch, vs pytorch-crf": ("pytorch", "the epoch's first pass"),
    "later epochs": ("pytorch", "the second pass"),
    "CRF under jit, first epoch, vs pytorch-crf": ("epoch", "first pass under jit, padded to one length"),
    "later epochs under jit": ("epoch", "the second pass"),
    "order-2 CRF with 853 tags, gradient, vs the dense model": ("czech", "value and gradient, vs the dense scan"),
    "training a tagger with 382 tags, vs CRFsuite": ("tagger", "training, vs CRFsuite"),
    "with 17 tags": ("english", "fit, with compiling"),
    "exact CTC decoding, vs flashlight's beam of 200": ("ocr", "exact argmax, vs a beam of 200, with no bonus"),
    "beam search under words, vs the faster peer": ("speech", "an utterance with a beam of 50, vs the faster peer"),
    "estimating a 5-gram, vs lmplz": ("estimating", "to ARPA"),
    "scoring every next word, vs KenLM": ("sentences", "next_scores at 32 histories, vs KenLM's BaseScore"),
    "jfail score, vs KenLM": ("commands", "jfail score, vs KenLM from Python with its loading"),
    "new weights on kept lattices, vs OpenFst": ("lattices", "new operand weights on the kept batch, vs OpenFst"),
    "new lattices": ("lattices", "intersection, scheduling and total, vs OpenFst"),
}
WIN, LOSS = "#1f5fbf", "#b35900"


def read_times(record: Path) -> dict[tuple[str, str], tuple[float, float]]:
    """Our seconds and the peer's, by workload and name. Of rows that share both, the last stands."""
    rows = map(json.loads, record.read_text().splitlines())
    return {(row["workload"], row["name"]): (row["ours"], row["peer"]) for row in rows}


def plot(bars: dict[str, tuple[float, float]], output: Path) -> None:
    """Draws each speed-up as a bar from 1, on a logarithmic axis."""
    figure, axes = plt.subplots(figsize=(10, 1 + 0.33 * len(bars)), layout="constrained")
    for at, (ours, peer) in enumerate(bars.values()):
        speedup = peer / ours
        ratio = max(speedup, 1 / speedup)
        verdict = f"{ratio:,.{1 if ratio < 10 else 0}f}× {'faster' if speedup > 1 else 'slower'}"
        axes.barh(at, speedup - 1, left=1, color=WIN if speedup > 1 else LOSS)
        axes.text(1.1 * max(speedup, 1), at, f"{verdict} ({seconds(ours)} vs {seconds(peer)})", va="center", size=9)
    axes.set(xscale="log", xlim=(0.1, 300_000), xlabel="the peer's time ÷ jfail's, on two CPU cores")
    axes.set_xticks([0.1, 1, 10, 100, 1000], ["0.1", "1", "10", "100", "1,000"])
    axes.minorticks_off()
    axes.set_yticks(range(len(bars)), list(bars))
    axes.invert_yaxis()
    axes.axvline(1, color="black", linewidth=0.8)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(output, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.plot", description=__doc__)
    parser.add_argument("record", type=Path, help="the file that --record wrote")
    parser.add_argument("output", type=Path, help="the picture to write")
    options = parser.parse_args()
    times = read_times(options.record)
    if missing := sorted({row[0] for row in HEADLINES.values() if row not in times}):
        parser.error(f"{options.record} lacks rows of {', '.join(missing)}. Run those workloads with their peers.")
    plot({label: times[row] for label, row in HEADLINES.items()}, options.output)


if __name__ == "__main__":
    main()
