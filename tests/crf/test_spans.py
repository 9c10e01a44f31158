"""The probability of a span, against enumeration. The tagger's sentences are model-written and model-labelled."""

import itertools

import jax
import numpy as np
import pytest
from reference import assert_close

import jfail
from jfail import crf
from jfail.tagger import Tagger, features

NAMES = ["O", "B-X", "I-X"]
CONTEXTS = crf.Contexts.full(3)
RNG = np.random.default_rng(0)
WEIGHTS, EMISSIONS = RNG.normal(size=len(CONTEXTS)), RNG.normal(size=(2, 5, 3))
MASK, TAGS = np.array([[1, 1, 1, 1, 1], [1, 1, 0, 1, 0]], bool), np.array([[0, 1, 2, 0, 2], [0, 1, -100, 0, -100]])
STARTS, ENDS = np.array([[1, 4, 0], [1, 0, 3]]), np.array([[3, 5, 0], [2, 5, 4]])


def enumerated(row, start, end, is_entity):
    places, weight_of = np.flatnonzero(MASK[row]), dict(zip(CONTEXTS.ngrams, WEIGHTS))
    inside, part, total = [at for at, place in enumerate(places) if start <= place < end], 0, 0
    for tags in itertools.product(range(3), repeat=len(places)):
        ngrams = [*zip(tags), *itertools.pairwise(tags)]
        weight = np.exp(EMISSIONS[row, places, tags].sum() + sum(weight_of.get(ngram, 0) for ngram in ngrams))
        edges = [at for at in (inside[0], inside[-1] + 1) if 0 < at < len(tags)] if inside and is_entity else []
        is_longer = any(tags[at - 1] != 0 and tags[at] == 2 for at in edges)
        part += weight * (all(tags[at] == TAGS[row, places[at]] for at in inside) and not is_longer)
        total += weight
    return np.log(part / total)


def expected(is_entity):
    return np.array([[enumerated(row, *span, is_entity) for span in zip(STARTS[row], ENDS[row])] for row in range(2)])


def test_spans_and_entities_equal_enumeration(tolerance):
    dist = crf.VariableOrderCRF(CONTEXTS, WEIGHTS, EMISSIONS, MASK)
    for names in (None, NAMES):
        assert_close(dist.span_log_prob(TAGS, STARTS, ENDS, names), expected(bool(names)), tolerance)
    for arguments, message in (
        ((STARTS[0], ENDS[0]), r"\[2, spans\]"),
        ((ENDS, STARTS), "ends before it starts"),
        ((STARTS, ENDS, NAMES[:2]), "names of the 3 tags"),
    ):
        with pytest.raises(jfail.JfailError, match=message):
            dist.span_log_prob(TAGS, *arguments)


@pytest.mark.slow
def test_a_whole_sentence_has_the_gradient_of_its_log_prob():
    def gradient(query):
        return jax.jit(jax.grad(lambda x: query(crf.VariableOrderCRF(CONTEXTS, x, EMISSIONS, MASK)).sum()))(WEIGHTS)

    whole = gradient(lambda dist: dist.span_log_prob(TAGS, [[0], [0]], [[5], [5]]))
    assert_close(whole, gradient(lambda dist: dist.log_prob(TAGS)), 2e-4)


@pytest.mark.slow
def test_the_pytorch_layer():
    torch = pytest.importorskip("torch")
    from jfail.torch import CRF

    layer, dist = CRF(3, contexts=CONTEXTS), crf.VariableOrderCRF(CONTEXTS, WEIGHTS, EMISSIONS, MASK)
    layer.weights.data = torch.tensor(WEIGHTS).float()
    emissions, tags, mask = (torch.tensor(x).transpose(0, 1) for x in (EMISSIONS.astype("f4"), TAGS, MASK))
    found = layer.span_log_prob(emissions, tags, STARTS, ENDS, mask, NAMES)
    assert_close(found.detach().numpy(), expected(True), 2e-4)
    log_z = layer.log_partition(emissions.requires_grad_(), mask)
    log_z.sum().backward()
    assert_close(log_z.detach().numpy(), dist.log_partition(), 2e-4)
    assert_close(emissions.grad.transpose(0, 1).numpy(), dist.marginals(), 2e-4)


@pytest.mark.slow
def test_a_taggers_entities_have_the_sum_of_the_taggings_that_hold_them():
    X = [features(text.split()) for text in ("Ida Berg sang", "we met Ida", "nobody came", "")]
    tagger = Tagger(max_iterations=3).fit(X[:3], [["B-X", "I-X", "O"], ["O", "O", "B-X"], ["O", "O"]])
    (first,), (second,), *others = tagger.predict_entities(X)
    taggings = tagger.predict_nbest(X[:1], 27)[0]
    assert (first[:3], second[:3], others) == ((0, 2, "X"), (2, 3, "X"), [[], []])
    assert_close(first.probability, sum(p for x, p in taggings if x[:2] == ["B-X", "I-X"] and x[2] != "I-X"), 1e-4)
    alone = sum(p for x, p in taggings if x[0] == "B-X" and x[1] != "I-X")
    assert_close(tagger.span_probability(X[0], 0, ["B-X"]), alone, 1e-4)
    with pytest.raises(jfail.JfailError, match="do not fit"):
        tagger.span_probability(X[0], 2, ["B-X", "I-X"])
