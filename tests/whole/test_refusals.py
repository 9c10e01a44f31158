"""What does not belong together, or does not fit its floats, gives an error, or NaN under `jit`: never a number."""

import collections
import itertools
import math
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import assert_close

import jfail
from jfail import crf, ctc
from jfail.semirings import Counting, Expectation, Log, Real, SignedLog

MODEL = Path(__file__).parents[2] / "examples/tiny.arpa"


def path_of(weights, semiring=Real):
    arcs = [(at, "a", at + 1, weight) for at, weight in enumerate(weights)]
    return jfail.Automaton.from_arcs(
        arcs, initial={0: semiring.one}, final={len(arcs): semiring.one}, semiring=semiring
    )


def assert_refused(cause, function, *arguments):
    with pytest.raises(jfail.JfailError, match=cause):
        function(*arguments)
    assert all(np.isnan(leaf).any() for leaf in jax.tree.leaves(jax.jit(function)(*arguments)))


def test_padded_weights_must_be_the_schedules_own():
    short, long = (path_of([-1.0] * count, Log) for count in (3, 5))
    (schedule, own), (other_schedule, other) = (jfail.pad(jfail.schedule(x), x.weights) for x in (short, long))
    assert_refused("larger automaton", jfail.pathsum, schedule, other)
    once = jax.jit(chex.assert_max_traces(jfail.pathsum, 1))
    assert [once(schedule, own), once(other_schedule, other)] == [-3, -5]
    schedules, swapped = jfail.batch([short, long])[0], jfail.batch([long, short])[1]
    assert_refused("automaton 0 of the batch", jax.vmap(jfail.pathsum), schedules, swapped)


@pytest.mark.quick_cases("^auto-(small|large)")
@pytest.mark.parametrize(
    "weights", [[1e-3] * 20, [1e30] * 2, [1e30, 1e30, 1e-30, 1e-30]], ids=["small", "large", "small inside"]
)
@pytest.mark.parametrize("algorithm", ["auto", "general"])
def test_a_real_sum_out_of_range_is_refused(algorithm, weights):
    fsa = path_of(weights)
    schedule = jfail.schedule(fsa, algorithm)
    assert_refused("underflows or overflows", jfail.pathsum, schedule, fsa.weights)
    with jax.enable_x64():
        assert_close(jfail.pathsum(schedule, path_of(weights).weights) / math.prod(weights), 1, 1e-9)


def test_underflow_that_does_no_harm_is_let_be():
    arcs = [(0, "a", 1, 1e-30), (1, "a", 2, 1e-30), (0, "b", 2, 0.5), (0, "c", 3, 1e-30)]
    fsa = jfail.Automaton.from_arcs(arcs, initial={0: 1}, final={2: 1}, semiring=Real)
    assert jfail.pathsum(jfail.schedule(fsa), fsa.weights) == 0.5
    dead = path_of([1e-30, 0.0, 1e-30])
    assert jfail.pathsum(jfail.schedule(dead), dead.weights) == 0


@pytest.mark.slow
def test_every_kind_of_sum_notices_underflow():
    arcs = [(0, "a", 0, 1e-3)]
    loop, long = jfail.Automaton.from_arcs(arcs, initial={0: 1}, final={0: 1}, semiring=Real), path_of([1e-3] * 20)
    scorer, pairs = jfail.Scorer.from_automaton(loop), path_of([(1e-3, 1e-3)] * 20, Expectation)
    for function, *arguments in (
        (jfail.Chain.from_automaton(loop).pathsum, loop.weights, jnp.ones((20, 1))),
        (jfail.Chain.from_automaton(long).closure, long.weights),
        (scorer.score, loop.weights, scorer.encode([["a"] * 20])),
        (jfail.backward_values, jfail.schedule(long), long.weights),
        (jfail.pathsum, jfail.schedule(pairs), pairs.weights),
    ):
        assert_refused("underflows", function, *arguments)
    best = jfail.best_path(jfail.schedule(long), long.weights)
    assert (np.isnan(best.weight), long.spell(best)) == (True, ["a"] * 20)


def test_a_count_that_overflows_leaves_its_mark_in_any_sum():
    arcs = [(at, label, at + 1, 1) for at in range(40) for label in "ab"] + [(0, "c", 40, 7)]
    fsa = jfail.Automaton.from_arcs(arcs, initial={0: 3}, final={40: 1}, semiring=Counting)
    with pytest.raises(jfail.JfailError, match="overflows int32"):
        jax.vmap(jfail.pathsum)(*jfail.batch([fsa]))
    assert jax.jit(jfail.pathsum)(jfail.schedule(fsa), fsa.weights) == -(2**31)


@pytest.mark.quick_cases("^Real-ring")
@pytest.mark.parametrize("algorithm", ["ring", "subtraction", "division"])
@pytest.mark.parametrize("semiring", [Real, SignedLog], ids=str)
def test_a_sum_that_cancels_is_refused(semiring, algorithm):
    def overriding(large):
        def value(x):
            return x if semiring is Real else (1.0, math.log(x))

        arcs = [(0, "a", 2, value(1.0)), (1, "a", 2, value(large)), (1, "b", 2, value(1.0))]
        ends = {"initial": {0: semiring.one}, "final": {2: semiring.one}}
        return jfail.Automaton.from_arcs(arcs, failures=[(0, 1)], semiring=semiring, **ends)

    options = {"algorithm": "ring"} if algorithm == "ring" else {"algorithm": "general", "aggregator": algorithm}
    schedule = jfail.schedule(overriding(3.0), **options)
    assert_close(semiring.to_log(jfail.pathsum(schedule, overriding(3.0).weights)), math.log(2), 1e-5)
    with pytest.raises(jfail.JfailError, match="cancelled"):
        jfail.pathsum(schedule, overriding(1e9).weights)
    assert np.isnan(semiring.to_log(jax.jit(jfail.pathsum)(schedule, overriding(1e9).weights)))


@pytest.mark.slow
def test_a_model_survives_weight_decay():
    model, optimiser = jfail.read_arpa(MODEL), optax.adamw(1e-3)
    scorer, sentence = jfail.Scorer.from_automaton(model), jfail.sentence(["the", "cat"])
    product, ids = jfail.intersect(sentence, model), scorer.encode([["the", "cat"]])
    schedule = jfail.schedule(product)
    for score in (
        lambda weights: scorer.score(weights, ids)[0],
        lambda weights: jfail.pathsum(schedule, product.combine(sentence.weights, weights)),
    ):
        before, slopes = jax.value_and_grad(score)(model.weights)
        updates, _ = optimiser.update(jax.tree.map(jnp.negative, slopes), optimiser.init(model.weights), model.weights)
        stepped = optax.apply_updates(model.weights, updates)
        assert_close([score(stepped), jax.jit(score)(stepped)], [before + 4e-3] * 2, 1e-4)


def test_a_crf_names_what_it_cannot_mean():
    contexts, emissions = crf.Contexts.from_ngrams([(0, 1)], num_tags=2), jnp.zeros((2, 2, 2))
    with pytest.raises(jfail.JfailError, match="weights hold NaN"):
        crf.VariableOrderCRF(contexts, jnp.array([np.nan]), emissions).argmax()
    with pytest.raises(jfail.JfailError, match="scores hold NaN"):
        crf.VariableOrderCRF(contexts, jnp.zeros(1), emissions.at[1, 1, 1].set(np.nan)).argmax()
    with pytest.raises(jfail.JfailError, match="Say which is meant"):
        crf.VariableOrderCRF(contexts, jnp.zeros((2, 1)), emissions)
    for additive in (-np.inf, -1e4):
        assert_refused(
            "additive mask",
            lambda mask: crf.VariableOrderCRF(contexts, jnp.zeros(1), emissions, mask=mask).log_partition(),
            jnp.array([[0, 0], [0, additive]]),
        )
    with pytest.raises(jfail.JfailError, match="no B- tag"):
        crf.bio_bans(["O", "I-PER"])


def test_probabilities_are_not_taken_for_their_logs():
    topology = ctc.Topology.from_model(None, ["-", "a", "b"], blank=0)
    probabilities = jax.nn.softmax(jax.random.normal(jax.random.key(0), (2, 6, 3)))

    def log_prob(emissions):
        return ctc.BackoffCTC(topology, None, emissions).log_prob(jnp.array([[1], [2]]))

    assert_refused("probabilities", log_prob, probabilities)
    with pytest.raises(jfail.JfailError, match="probabilities"):
        jax.grad(lambda x: log_prob(x).sum())(probabilities.astype(jnp.bfloat16))


def test_a_dict_of_symbols_keeps_its_numbers():
    def first_word(symbols):
        fsa = jfail.Automaton.from_arrays([0], [1], [1], initial={0: 0}, final={1: 0}, symbols=symbols)
        return fsa.symbols[fsa.labels[0]]

    assert first_word({"hot": 1, "tea": 0}) == first_word({1: "hot", 0: "tea"}) == "hot"
    for symbols in ({"hot": 1, "tea": 2}, {1: "hot", 2: "tea"}):
        with pytest.raises(jfail.JfailError, match="not 0, 1, 2"):
            first_word(symbols)
    with pytest.raises(jfail.JfailError, match="No label can match"):
        jfail.intersect(jfail.sentence([3, 4]), jfail.read_arpa(MODEL))


@pytest.mark.filterwarnings("ignore:The counts give no")
def test_estimate_takes_a_counter_of_sentences():
    counts = collections.Counter({("hot", "tea"): 9, ("iced", "tea"): 2})
    chex.assert_trees_all_equal(*(jfail.estimate(x, order=2).weights for x in (counts, [*counts.elements()])))
    with pytest.raises(jfail.JfailError, match="not its items"):
        jfail.estimate(counts.most_common(), order=2)


def test_required_phrases_rule_out_the_strings_without_one():
    wanted = jfail.phrases({"a b a": 1.0, "b": 10.0, "c c": 0.0}, symbols=[*"abc"], required=True)
    strings = ["".join(x) for length in range(5) for x in itertools.product("abc", repeat=length)]
    scorer = jfail.Scorer.from_automaton(wanted)
    expected = [
        sum(x[at:].startswith("aba") for at in range(4)) + 10 * x.count("b") if "b" in x or "cc" in x else -np.inf
        for x in strings
    ]
    assert scorer.score(wanted.weights, scorer.encode([[*x] for x in strings])).tolist() == expected


@pytest.mark.slow
def test_the_share_of_a_rare_phrase_keeps_its_digits():
    """Under unigrams a, b and the end, n a's in a row come with the probability pⁿ(1 - p) / (end + q pⁿ)."""
    p, q, end, n = 0.1, 0.5, 0.4, 12
    arcs = [(0, "a", 0, math.log(p)), (0, "b", 0, math.log(q))]
    model = jfail.Automaton.from_arcs(arcs, initial={0: 0}, final={0: math.log(end)})
    product = jfail.intersect(jfail.phrases({("a",) * n: 0.0}, symbols=model.symbols, required=True), model)
    share = jnp.exp(jfail.Chain.from_automaton(product).closure(product.weights))
    assert_close(share / (p**n * (1 - p) / (end + q * p**n)), 1, 1e-4)
