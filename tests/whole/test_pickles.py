"""Objects that earlier releases pickled. Those of format version 1 are from 219bce8, and of version 2 from 14f0c70."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close

import jfail
from jfail import ctc, lattices

ROOT = Path(__file__).parents[2]
MODEL = jfail.read_arpa(ROOT / "examples/tiny.arpa")
WORDS = ["the", "cat", "sat"]


def stored(version):
    return pickle.loads(gzip.decompress((ROOT / f"tests/stored/objects-v{version}.pickle.gz").read_bytes()))


def total(fsa):
    return jfail.pathsum(jfail.schedule(fsa), fsa.weights)


@pytest.mark.parametrize("version", [1, 2])
def test_the_papers_objects(version):
    old, sentence = stored(version), total(jfail.intersect(jfail.sentence(WORDS), MODEL))
    assert_close(total(old["automaton"]), 2 + 0.5 * 5)
    for name in ("circuit", "machine"):
        assert_close(jfail.pathsum(old[name], old["automaton"].weights), 2 + 0.5 * 5)
    assert_close(total(old["intersection"]), sentence)
    assert_close(total(jfail.intersect(jfail.sentence(WORDS), old["model"])), sentence)
    assert_close(old["path"].weight, sentence)
    assert_close(old["aggregator"].value(), 2 + 5.0)
    assert_close(old["crf"].log_partition(), np.log(5 + 1 + 1 + 1))
    assert (old["stats"].states, type(old["error"])) == (3, jfail.CycleError)


@pytest.mark.slow
def test_what_the_host_has_built():
    old, scores = stored(2), np.zeros((3, len(MODEL.symbols)))
    sentence, chain = total(old["intersection"]), jfail.Chain.from_automaton(MODEL)
    assert_close(old["scorer"].score(MODEL.weights, old["scorer"].encode([WORDS])), sentence[None])
    assert_close(old["products"].pathsum(MODEL.weights), sentence[None])
    assert_close(old["backoff"].sums(MODEL.weights), jfail.Backoff.from_automaton(MODEL).sums(MODEL.weights))
    for query in (jfail.Chain.pathsum, jfail.Chain.marginals, jfail.Chain.argmax):
        assert_close(query(old["chain"], MODEL.weights, scores), query(chain, MODEL.weights, scores))
    dist = ctc.BackoffCTC(ctc.Topology.from_model(MODEL, ["", "the", "cat"], 0), MODEL.weights, np.zeros((3, 3)))
    assert_close(old["ctc"].log_prob([1, 2]), dist.log_prob([1, 2]))
    (found,), (expected,) = (each.rescore([old["lattice"]]) for each in (old["rescorer"], lattices.Rescorer(MODEL)))
    assert (found.words, found.total) == (expected.words, pytest.approx(expected.total))
