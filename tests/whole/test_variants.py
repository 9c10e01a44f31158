"""Each use once, called plainly and under jit, with arguments from the host and on the device."""

import math

import chex
import jax
import numpy as np
import pytest
from reference import assert_close

import jfail
from jfail import crf, ctc

pytestmark = pytest.mark.newest
every_way = chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)

# State 1 reads `a` with 0.5, and backs off with 0.4 to read `b` with 0.4 × 0.3.
ARCS = [(0, "a", 1, math.log(0.2)), (0, "b", 0, math.log(0.3)), (1, "a", 1, math.log(0.5))]
ENDS = {"initial": {0: 0}, "final": {0: math.log(0.5), 1: math.log(0.38)}}
MODEL = jfail.Automaton.from_arcs(ARCS, failures=[(1, 0, math.log(0.4))], **ENDS)
AB = math.log(0.2 * 0.4 * 0.3 * 0.5)


class TestEachUse(chex.TestCase):
    @every_way
    def test_pathsum(self):
        product = jfail.intersect(jfail.sentence(["a", "b"]), MODEL)
        assert_close(self.variant(jfail.pathsum)(jfail.schedule(product), product.weights), AB)

    @every_way
    def test_scorer(self):
        scorer = jfail.Scorer.from_automaton(MODEL)
        assert_close(self.variant(jfail.Scorer.score)(scorer, MODEL.weights, scorer.encode([["a", "b"]])), AB)

    @every_way
    def test_products(self):
        products = jfail.intersect_batch([jfail.sentence(["a", "b"])], MODEL)
        assert_close(self.variant(jfail.Products.pathsum)(products, MODEL.weights), AB)

    @every_way
    def test_chain(self):
        scores = np.where(np.eye(2), 0, -np.inf).astype(np.float32)
        assert_close(self.variant(jfail.Chain.pathsum)(jfail.Chain.from_automaton(MODEL), MODEL.weights, scores), AB)

    @every_way
    def test_closure(self):
        assert_close(self.variant(jfail.Chain.closure)(jfail.Chain.from_automaton(MODEL), MODEL.weights), 0)

    @every_way
    def test_backoff(self):
        assert_close(self.variant(jfail.Backoff.sums)(jfail.Backoff.from_automaton(MODEL), MODEL.weights), np.zeros(2))

    @every_way
    def test_ctc(self):
        emissions = np.where(np.eye(3)[[1, 1, 0, 2]], 0, -np.inf).astype(np.float32)
        dist = ctc.BackoffCTC(ctc.Topology.from_model(MODEL, "-ab", 0), MODEL.weights, emissions)
        assert_close(self.variant(ctc.BackoffCTC.log_partition)(dist), AB)

    @every_way
    def test_crf(self):
        dist = crf.VariableOrderCRF(crf.Contexts.from_ngrams([(0, 1)], 2), np.log([5.0]), np.zeros((2, 2)))
        total, gradient = self.variant(jax.value_and_grad(lambda x: x.log_partition(), allow_int=True))(dist)
        assert_close((total, gradient.weights), (math.log(8), 5 / 8))
