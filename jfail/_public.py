"""The top level's public names."""

from jfail import crf, ctc, fenwick, lattices, semirings
from jfail._base.errors import CycleError, FormatError, JfailError, JfailWarning, LimitError
from jfail._base.limits import limits
from jfail._files.arpa.reader import read_arpa
from jfail._files.arpa.writer import write_arpa
from jfail._files.lattices.kaldi import read_kaldi
from jfail._files.lattices.slf import read_slf
from jfail._files.openfst.reader import read_fst
from jfail._files.openfst.writer import write_fst
from jfail._files.saved import load, save
from jfail.automaton import ANY, Automaton
from jfail.backward import backward_values, marginals, pathsum
from jfail.chain import Chain, unroll
from jfail.drawing import draw
from jfail.expansion import expand
from jfail.ngrams import Backoff, Spelt, estimate, histories, phrases, spell_out
from jfail.paths import Path, best_path, entropy, sample, top_k
from jfail.products import (
    Filled,
    Intersection,
    Products,
    best_strings,
    fill_blanks,
    intersect,
    intersect_batch,
    sentence,
)
from jfail.scheduling import Schedule, Stats, batch, pad, schedule, stats
from jfail.scorer import Scorer
from jfail.weights import Weights

__all__ = [
    "ANY",
    "Automaton",
    "Backoff",
    "Chain",
    "CycleError",
    "Filled",
    "FormatError",
    "Intersection",
    "JfailError",
    "JfailWarning",
    "LimitError",
    "Path",
    "Products",
    "Schedule",
    "Scorer",
    "Spelt",
    "Stats",
    "Weights",
    "backward_values",
    "batch",
    "best_path",
    "best_strings",
    "crf",
    "ctc",
    "draw",
    "entropy",
    "estimate",
    "expand",
    "fenwick",
    "fill_blanks",
    "histories",
    "intersect",
    "intersect_batch",
    "lattices",
    "limits",
    "load",
    "marginals",
    "pad",
    "pathsum",
    "phrases",
    "read_arpa",
    "read_fst",
    "read_kaldi",
    "read_slf",
    "sample",
    "save",
    "schedule",
    "semirings",
    "sentence",
    "spell_out",
    "stats",
    "top_k",
    "unroll",
    "write_arpa",
    "write_fst",
]
