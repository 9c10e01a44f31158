"""What a training loop needs: bans outside the parameters, safe scaling, and other libraries' variables."""

import functools
import io
import itertools
import pickle
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import assert_close, random_spec
from scipy import special

import jfail
from jfail import crf, ctc
from jfail.chain.fast import passes
from jfail.semirings import Counting, Log, Real, Tropical, matrices, product

BIO = ["O", "B-x", "I-x", "B-y", "I-y"]


@pytest.mark.quick_cases("names[02]")
@pytest.mark.parametrize(
    ("names", "grammar"),
    [
        (BIO, r"(O |B-(x|y) (I-\2 )*)*"),
        (["I", "<pad>", "B", "O"], r"(O |<pad> |B (I )*)*"),
        (["O", "B-x", "I-x", "E-x", "S-x", "B-y", "E-y"], r"(O |S-x |B-(x|y) (I-\2 )*E-\2 )*"),
        (["U_a-b", "L_a-b", "I_a-b", "B_a-b", "O"], r"(O |U_a-b |B_a-b (I_a-b )*L_a-b )*"),
        (["B", "M", "E", "S"], r"(S |B (M )*E )*"),
    ],
)
def test_bio_bans_leave_exactly_the_well_formed_sequences(names, grammar):
    contexts = crf.Contexts.from_ngrams([], len(names)).ban(crf.bio_bans(names))
    sequences = list(itertools.product(range(len(names)), repeat=3))
    well_formed = np.array([bool(re.fullmatch(grammar, "".join(f"{names[t]} " for t in tags))) for tags in sequences])
    found = crf.VariableOrderCRF(contexts, np.zeros(0), np.zeros((3, len(names)))).log_prob(np.array(sequences))
    assert_close(found, np.where(well_formed, -np.log(well_formed.sum()), -np.inf))


def test_a_dict_of_names_is_read_by_its_numbers():
    numbers = {"B-x": 1, "I-x": 2, "O": 0}
    assert crf.bio_bans(numbers) == ((crf.START, 2), (0, 2))
    ends = {"initial": {0: 0}, "final": {0: 0}}
    assert jfail.Automaton.from_arrays([0], [1], [0], symbols=numbers, **ends).spell([0]) == ["B-x"]
    assert jfail.Automaton.from_arcs([(0, "I-x", 0)], symbols=numbers, **ends).labels.tolist() == [2]
    assert jfail.phrases({"O": 1.0}, symbols=numbers).symbols == ("O", "B-x", "I-x")


def test_bio_bans_name_their_mistakes():
    for tags, message in (
        (range(3), "names in order"),
        ("BIO", "names in order"),
        ({"O", "B-x"}, "names in order"),
        ({"O": 0, "B-x": 2}, "names in order"),
        (["NOUN", "PER-B"], "No tag's name"),
    ):
        with pytest.raises(jfail.JfailError, match=message):
            crf.bio_bans(tags)
    with pytest.raises(jfail.JfailError, match=r"I-x has no B- tag.*IOB1"):
        crf.bio_bans(["O", "I-x"])
    with pytest.raises(jfail.JfailError, match="not an n-gram"):
        crf.Contexts.full(2).ban(crf.bio_bans(BIO))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (2, 3)], ids=["shared", "by position"])
@pytest.mark.quick_cases("shared")
def test_a_ban_in_the_contexts_is_a_weight_of_minus_infinity(shape):
    listed, bans = crf.Contexts.full(3), [(0, 1), (crf.START, 2), (1, 1, 1), (2, crf.END)]
    rng = np.random.default_rng(0)
    weights, emissions = rng.normal(size=(*shape, len(listed))), rng.normal(size=(2, 3, 3))
    written = np.concatenate([weights, np.full((*shape, 3), -np.inf)], axis=-1)
    written[..., listed.ngrams.index((0, 1))] = -np.inf
    ours = crf.VariableOrderCRF(listed.ban(bans[:2]).ban(bans), weights, emissions)
    theirs = crf.VariableOrderCRF(crf.Contexts.from_ngrams([*listed.ngrams, *bans[1:]], 3), written, emissions)
    free, tags = crf.VariableOrderCRF(listed, weights, emissions), np.array([[1, 1, 1], [1, 2, 0]])

    def answers(dist):
        return dist.log_prob(tags), dist.ngram_marginals()[..., : len(listed)], dist.top_k(3), dist.kl_divergence(free)

    assert_close(answers(ours), answers(theirs))
    assert (free.kl_divergence(ours) == np.inf).all()
    assert (len(ours.contexts), ours.contexts.order) == (len(listed), 2)
    assert pickle.loads(pickle.dumps(ours.contexts)) == ours.contexts != listed


def test_bans_are_saved_and_only_they_need_format_version_2():
    for contexts, version in ((crf.Contexts.full(5), 1), (crf.Contexts.full(5).ban(crf.bio_bans(BIO)), 2)):
        crf.save(file := io.BytesIO(), contexts, np.zeros(len(contexts)))
        assert file.getvalue()[8] == version
        assert crf.load(io.BytesIO(file.getvalue()))[0] == contexts


def trained(loss, parameters):
    optimiser = optax.adamw(0.1, weight_decay=0.1)

    @jax.jit
    def step(parameters, state):
        value, gradient = jax.value_and_grad(loss)(parameters)
        updates, state = optimiser.update(gradient, state, parameters)
        return value, optax.apply_updates(parameters, updates), state

    state, losses = optimiser.init(parameters), []
    for _ in range(30):
        value, parameters, state = step(parameters, state)
        losses.append(value)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(parameters))
    assert losses[-1] < losses[0] / 2
    return parameters


def test_a_crf_with_bans_trains_under_adamw():
    contexts, tags = crf.Contexts.full(5).ban(crf.bio_bans(BIO)), np.array([1, 2, 0, 3])
    weights = trained(lambda w: -crf.VariableOrderCRF(contexts, w, np.zeros((4, 5))).log_prob(tags), jnp.zeros(30))
    assert crf.VariableOrderCRF(contexts, weights, np.tile([0, 0, 99.0, 0, 0], (2, 1))).argmax().tolist() == [1, 2]


@pytest.mark.slow
def test_a_models_weights_and_scale_train_under_adamw():
    fsa = random_spec(4, states=5, cyclic=True, epsilons=0).build()
    chain, scores = jfail.Chain.from_automaton(fsa), np.zeros((3, len(fsa.symbols)))
    labels = chain.top_k(fsa.weights, scores, 2)[0][1]
    only = np.where(labels[:, None] == np.arange(len(fsa.symbols))[None], 0, -np.inf)

    def loss(parameters):
        weights = fsa.weights.shifted(parameters["offsets"]).scaled(parameters["scale"])
        return chain.pathsum(weights, scores) - chain.pathsum(weights, only)

    assert np.isinf(fsa.weights.initial).any()
    trained(loss, {"offsets": jax.tree.map(jnp.zeros_like, fsa.weights), "scale": jnp.ones(())})


@pytest.mark.parametrize(("semiring", "of_log"), [(Log, lambda x: x), (Real, np.exp), (Tropical, np.negative)])
@pytest.mark.parametrize("factor", [0, 0.5, -2])
def test_scaling_and_shifting_leave_zero_as_it_is(semiring, of_log, factor):
    def weights(log):
        return jfail.Weights(*[of_log(np.array([log, -np.inf]))] * 4, semiring)

    assert_close(weights(1.5).scaled(factor), weights(1.5 * factor))
    assert_close(weights(1.5).shifted(jfail.Weights(*[np.full(2, factor)] * 4, semiring)), weights(1.5 + factor))


def test_the_derivative_by_the_scale_is_the_expected_score():
    spec = random_spec(3)
    fsa, scores = spec.build(), np.array([path[0] for path in spec.paths() if path[0] > -np.inf])
    schedule = jfail.schedule(fsa)
    for scale in (0.0, 0.7):
        slope = jax.grad(lambda x: jfail.pathsum(schedule, fsa.weights.scaled(x)))(scale)
        assert_close(slope, special.softmax(scale * scores) @ scores)


def test_scaling_and_shifting_name_their_mistakes():
    weights = random_spec(3).build().weights
    for call, message in (
        (lambda: weights.scaled(np.ones(2)), "Give one number"),
        (lambda: weights.shifted(np.ones(2)), "zeros_like"),
        (lambda: weights.shifted(weights.replace(arcs=np.ones(1))), r"offsets.arcs has the shape \(1,\)"),
        (lambda: jfail.sentence(["a"], semiring=Counting).weights.scaled(2), "no log scores"),
    ):
        with pytest.raises(jfail.JfailError, match=message):
            call()


class Variable:
    """As in Keras: no pytree, and convertible both by JAX and by NumPy."""

    def __init__(self, value):
        self.value = value

    def __jax_array__(self):
        return self.value

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.value, dtype)


@pytest.mark.slow
def test_variables_of_other_libraries_are_taken_wherever_an_array_is():
    fsa, contexts = jfail.sentence(["a", "b"]), crf.Contexts.full(2)
    schedule, chain = jfail.schedule(fsa), jfail.Chain.from_automaton(fsa)

    def loss(x, mask, tags, wrap):
        weights = fsa.weights.replace(arcs=wrap(x[:2])).scaled(wrap(x[0]))
        scores = wrap(x[:4].reshape(2, 2))
        dist = crf.VariableOrderCRF(contexts, wrap(x), scores, wrap(mask))
        listed = jfail.pathsum(schedule, fsa.weights.replace(arcs=[wrap(x[0]), wrap(x[1])]))
        return dist.log_prob(wrap(tags)) + jfail.pathsum(schedule, weights) + chain.pathsum(weights, scores) + listed

    gradient, inputs = jax.jit(jax.value_and_grad(loss), static_argnums=3), (np.arange(6.0), np.ones(2), np.arange(2))
    assert_close(gradient(*inputs, Variable), gradient(*inputs, jnp.asarray))


@pytest.mark.slow
def test_made_semirings_reach_a_worker_process():
    semiring = product(Log, product(matrices(2), Counting))
    assert pickle.loads(pickle.dumps(semiring)) is semiring
    code = """
import pickle, sys, jfail
fsa = pickle.load(sys.stdin.buffer)
print(fsa.semiring is jfail.semirings.product(jfail.semirings.Log, jfail.semirings.Counting))
print(jfail.pathsum(jfail.schedule(fsa), fsa.weights)[1])
"""
    spec = random_spec(3, "product")
    output = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(spec.build()))
    assert output.split() == [b"True", b"%d" % spec.pathsum()[1]]


@pytest.mark.quick_cases("table")
@pytest.mark.parametrize(("kind", "spread"), [("ctc", 1), ("ctc", 3000), ("table", 1), ("by position", 1)])
@pytest.mark.slow
def test_segments_change_no_gradient(kind, spread, monkeypatch):
    rng, model = np.random.default_rng(0), jfail.phrases({"a b": 2.0, "b a c": -1.0, "c": 0.5, "a a b b": 1.0})
    mask, emissions = rng.random((2, 11)) < 0.8, np.round(spread * rng.normal(size=(2, 11, 4)))
    if kind == "ctc":
        weights, build = model.weights, functools.partial(ctc.BackoffCTC, ctc.Topology.from_model(model, "abc-", 3))
    else:
        build = functools.partial(crf.VariableOrderCRF, contexts := crf.Contexts.full(4))
        weights = rng.normal(size=(2, 11, len(contexts)) if kind == "by position" else len(contexts))
    gradient = jax.value_and_grad(lambda *x: build(*x, mask).log_partition().sum(), (0, 1))
    expected = gradient(weights, emissions)
    for name in ("MOST_SAVED", "LEAST_SAVED"):
        monkeypatch.setattr(passes, name, 1)
    jax.clear_caches()
    assert_close(gradient(weights, emissions), expected, 1e-5 * spread**0.5)
    jax.clear_caches()
