"""Runs each workload beside its peer, in a process of its own, and checks that their answers agree."""

from __future__ import annotations

import argparse
import compileall
import json
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

import jax

from benchmarks import (
    chain_rows,
    crf_rows,
    ctc_rows,
    cuda_rows,
    editing_rows,
    estimate_rows,
    generated,
    growth_rows,
    host_rows,
    loop_rows,
    model_rows,
    ocr_rows,
    price_rows,
    speech_rows,
    stream_rows,
    tagger_rows,
    torch_rows,
)
from benchmarks.measure import ROWS, Skipped, note, peak_gib
from benchmarks.processes import ROOT
from benchmarks.sweep import sweep

WORKLOADS = {
    workload.__name__: workload
    for workload in (
        *(host_rows.batches, host_rows.calls, host_rows.planning, host_rows.queries, host_rows.starting),
        *(crf_rows.czech, crf_rows.compiling, crf_rows.unrolled, crf_rows.small),
        *(chain_rows.weights, chain_rows.chains, chain_rows.bio),
        *(loop_rows.first, loop_rows.epoch, loop_rows.padding, loop_rows.hard, loop_rows.devices),
        *(torch_rows.pytorch, torch_rows.ctc_loss),
        *(cuda_rows.programs, cuda_rows.kernels),
        *(price_rows.prices, price_rows.cuda_prices),
        *(ctc_rows.alignments, ctc_rows.plain, ocr_rows.ocr),
        *(speech_rows.speech, speech_rows.spelt, speech_rows.hour, speech_rows.defaults),
        *(model_rows.loading, model_rows.blanks, model_rows.whole, model_rows.lattices),
        *(estimate_rows.estimating, editing_rows.editing, editing_rows.pruning),
        *(stream_rows.sentences, stream_rows.commands, stream_rows.training),
        *(growth_rows.growth, growth_rows.algorithms),
        *(tagger_rows.tagger, tagger_rows.little, tagger_rows.english, tagger_rows.entities, tagger_rows.million),
        sweep,
    )
}


def run_one(name: str, data: Path, record: Path | None) -> None:
    print(f"{name}: {WORKLOADS[name].__doc__}", flush=True)
    try:
        WORKLOADS[name](data)
    except Skipped as missing:
        note(f"SKIPPED the comparison, for lack of {missing}")
    note(f"peak memory of the whole workload, peers included: {peak_gib():.2f} GiB\n")
    if record:
        with record.open("a") as file:
            file.writelines(json.dumps({"workload": name, **row}) + "\n" for row in ROWS)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"default: all of {', '.join(WORKLOADS)}")
    parser.add_argument("--data", type=Path, help="the folder of real data; default: generated data of the same shape")
    parser.add_argument("--record", type=Path, help="a file of JSON lines to which each pair of times is appended")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"there is no workload {unknown.pop()}")
    if options.data and not (options.data / "expected.json").exists():
        parser.error(f"{options.data} has no expected.json; docs/performance.md describes the folder")
    if options.workloads == ["programs"] or (options.data and len(options.workloads) == 1):  # That one reads no data.
        run_one(options.workloads[0], options.data, options.record)
        return 0
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, JAX {jax.__version__}")
    compileall.compile_dir(ROOT / "jfail", quiet=1)  # As pip does when it installs.
    with tempfile.TemporaryDirectory() as folder:
        if not options.data:
            print("No --data was given, so the data is generated.", flush=True)
            generated.generate(Path(folder))
        command = [sys.executable, "-m", "benchmarks", "--data", str(options.data or folder)]
        command += ["--record", str(options.record)] if options.record else []
        failed = [name for name in options.workloads or WORKLOADS if subprocess.run([*command, name]).returncode]
    if failed:
        print(f"FAILED: {', '.join(failed)}")
    return bool(failed)


sys.exit(main())
