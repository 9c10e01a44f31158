"""Ragged batches: groups of sentences, masks of every kind, one hard sentence, and calls outside jit."""

import contextlib
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close
from scipy import special

import jfail
from jfail import crf, ctc
from jfail.chain.fast import passes
from jfail.chain.fast.arithmetic import Logarithms

PAIRS = np.random.default_rng(0).permutation(list(itertools.product(range(40), repeat=2)))[:90].tolist()
CONTEXTS = {"table": crf.Contexts.full(5), "circuit": crf.Contexts.from_ngrams([(0, 1), *PAIRS], 40)}


def dense(contexts, weights, emissions):
    """One unmasked sentence's log Z, n-gram counts, marginals and best tags, by the textbook's algorithms."""
    count, length = contexts.num_tags, len(emissions)
    if not length:
        return 0.0, np.zeros(len(contexts)), emissions, np.zeros(0, int)
    singles, pairs = np.zeros(count), np.zeros((count, count))
    for ngram, weight in zip(contexts.ngrams, weights):
        (singles, pairs)[len(ngram) - 1][ngram] = weight
    scores, before, after, best = emissions + singles, *np.zeros((3, length, count))
    before[0] = scores[0]
    for at in range(1, length):
        before[at] = special.logsumexp(before[at - 1][:, None] + pairs, axis=0) + scores[at]
        after[-1 - at] = special.logsumexp(pairs + scores[-at] + after[-at], axis=1)
        best[-1 - at] = (pairs + scores[-at] + best[-at]).max(axis=1)
    total, tags = special.logsumexp(before[-1]), [np.argmax(scores[0] + best[0])]
    for at in range(1, length):
        tags.append(np.argmax(pairs[tags[-1]] + scores[at] + best[at]))
    marginals = np.exp(before + after - total)
    counts = marginals.sum(axis=0), np.exp(before[:-1, :, None] + pairs + (scores + after)[1:, None] - total).sum(0)
    return total, np.array([counts[len(ngram) - 1][ngram] for ngram in contexts.ngrams]), marginals, np.array(tags)


def ragged(contexts, size=37, length=20):
    """Sentences padded on the right or the left, with holes, and with no token. The padding holds NaN."""
    rng = np.random.default_rng(0)
    mask = np.arange(length) < rng.integers(0, length + 1, (size, 1))
    mask[1::4], mask[2::4], mask[3::12] = mask[1::4, ::-1], rng.random(mask[2::4].shape) < 0.5, False
    mask[0] = np.arange(length) < 9
    emissions = np.where(mask[..., None], rng.normal(size=(size, length, contexts.num_tags)), np.nan)
    return rng.normal(size=len(contexts)), emissions, mask


def with_a_hard_sentence(contexts, weights, emissions):
    """The first sentence's two likeliest tags may not follow each other, and every other pair underflows."""
    weights, emissions = weights.copy(), emissions.copy()
    weights[contexts.ngrams.index((0, 1))] = -np.inf
    emissions[0, 4, 0], emissions[0, 5, 1] = 1024, 1023
    return weights, emissions


@functools.partial(jax.jit, static_argnums=0)
def answers(contexts, weights, emissions, mask):
    def total(weights, emissions):
        return crf.VariableOrderCRF(contexts, weights, emissions, mask).log_partition()

    counts, marginals = jax.grad(lambda *x: total(*x).sum(), (0, 1))(weights, emissions)
    return (
        total(weights, emissions),
        counts,
        marginals,
        crf.VariableOrderCRF(contexts, weights, emissions, mask).argmax(),
    )


def check(contexts, weights, emissions, mask, tolerance):
    totals, counts, *by_token = zip(*(dense(contexts, weights, x[own]) for x, own in zip(emissions, mask)))
    marginals, tags = np.zeros(emissions.shape), np.full(mask.shape, -1)
    marginals[mask], tags[mask] = map(np.concatenate, by_token)
    assert_close(
        answers(contexts, weights, emissions, mask), (np.array(totals), sum(counts), marginals, tags), tolerance
    )


@pytest.mark.quick_cases("float32")
@pytest.mark.parametrize("kind", CONTEXTS)
def test_every_sentence_of_a_ragged_batch_is_right(kind, tolerance):
    contexts = CONTEXTS[kind]
    weights, emissions, mask = ragged(contexts)
    assert (contexts._tables.position.table is None) == (kind == "circuit")
    check(contexts, weights, emissions, mask, tolerance)
    check(contexts, *with_a_hard_sentence(contexts, weights, emissions), mask, tolerance)
    check(contexts, weights, emissions, np.zeros_like(mask), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("lowering", ["cpu", "accelerator"])
def test_a_ragged_batch_is_right_in_segments(lowering, monkeypatch, request):
    for name in ("MOST_SAVED", "LEAST_SAVED"):
        monkeypatch.setattr(passes, name, 1)
    if lowering == "accelerator":
        request.getfixturevalue("as_for_accelerators")
    contexts = CONTEXTS["circuit"]
    weights, emissions, mask = ragged(contexts, size=21, length=23)  # No other test compiles this shape.
    check(contexts, weights, emissions, mask, 2e-4)
    check(contexts, *with_a_hard_sentence(contexts, weights, emissions), mask, 2e-4)


@pytest.mark.slow
@pytest.mark.fast_kernel
def test_only_the_hard_sentence_is_summed_on_logarithms(monkeypatch):
    monkeypatch.setattr(Logarithms, "from_log", lambda _, values: values * np.nan)
    contexts = CONTEXTS["circuit"]
    weights, emissions, mask = ragged(contexts, size=19)  # No other test compiles this shape.
    total = jax.jit(lambda *inputs: crf.VariableOrderCRF(contexts, *inputs, mask).log_partition())
    found = total(*with_a_hard_sentence(contexts, weights, emissions))
    assert np.flatnonzero(np.isnan(found)).tolist() == [0]


@contextlib.contextmanager
def compilations():
    names = []

    def listen(event, _, fun_name="", **__):
        names.extend([fun_name] if event.endswith("backend_compile_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def crf_loss(weights, emissions):
    return crf.VariableOrderCRF(CONTEXTS["table"], weights, emissions).log_prob(np.zeros(emissions.shape[:2], int))


def ctc_loss(bonus, emissions, topology=ctc.Topology.from_model(None, range(5), 0)):  # noqa: B008
    return ctc.BackoffCTC(topology, None, emissions, token_bonus=bonus[0]).log_prob(np.ones((len(emissions), 1), int))


def chain_total(arcs, emissions, fsa=jfail.phrases({"a b c d": 1.0})):  # noqa: B008
    return jfail.Chain.from_automaton(fsa).pathsum(fsa.weights.replace(arcs=arcs[: fsa.num_arcs]), emissions)


@pytest.mark.quick_cases("crf")
@pytest.mark.parametrize("function", [crf_loss, ctc_loss, chain_total])
def test_calls_outside_jit_share_their_compilations(function):
    rng = np.random.default_rng(0)
    weights = jnp.asarray(rng.normal(size=30), jnp.float32)

    def step(emissions):
        values, pull_back = jax.vjp(function, weights, emissions)
        return function(weights, emissions), values, pull_back(jax.device_put(np.ones(len(emissions), np.float32)))

    emissions = rng.normal(size=(31, 64, 5)).astype(np.float32)
    step(emissions[:9, :9])
    with compilations() as compiled:
        found = [step(emissions[:size, :length]) for size, length in ((2, 3), (31, 64), (7, 40))]
    assert not compiled
    total, pull_back = jax.vjp(jax.jit(function), weights, emissions[:2, :3])
    assert_close(found[0], (total, total, pull_back(jnp.ones(2))))


def test_nothing_is_padded_under_jit_whatever_else_transforms_the_call():
    def total(emissions):
        return crf.VariableOrderCRF(CONTEXTS["table"], np.zeros(30), emissions).log_partition()

    def unrolled(emissions):
        return crf.VariableOrderCRF(CONTEXTS["table"], np.zeros(30), emissions, np.ones(3)).unroll().weights

    for function in (total, jax.grad(total), unrolled):
        assert "resize" not in str(jax.make_jaxpr(jax.vmap(function))(np.zeros((2, 3, 5)))).replace(
            "resize[fill=0 shape=(0,)]", ""
        )
