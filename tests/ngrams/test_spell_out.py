"""`spell_out`, against the backoff rule in plain Python, enumeration and KenLM."""

import functools
import gzip
import itertools
import math
import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close
from scipy import special
from scorer.test_scorer import column, deterministic, factors, marked_model
from word_models import every_alignment, log_prob, model_of, random_entries

import jfail
from jfail import ctc

STRINGS = ["".join(letters) for length in range(7) for letters in itertools.product("ab|", repeat=length)]


def scores(spelt, strings, weights=None):
    scorer = jfail.Scorer.from_automaton(spelt)
    return scorer.score(spelt.weights if weights is None else weights, scorer.encode([*map(list, strings)]))


@pytest.mark.quick_cases("float32-0|float64-1")
@pytest.mark.parametrize(
    ("seed", "has_unk", "penalty"), [(0, False, math.inf), (1, True, 0.75), (2, False, 2), (3, True, math.inf)]
)
def test_every_string_has_the_weight_of_its_words(tolerance, seed, has_unk, penalty):
    entries = random_entries(seed, unknown=has_unk)
    expected = [log_prob(entries, text.replace("|", " ").split(), penalty) for text in STRINGS]
    assert_close(
        scores(jfail.spell_out(model_of(entries), unknown_penalty=penalty), STRINGS), np.array(expected), tolerance
    )


@pytest.mark.quick_cases("matrices")
@pytest.mark.parametrize("algebra", ["matrices", "Real", "Counting", "Expectation", "Tropical"])
def test_any_deterministic_automaton_in_any_semiring_with_a_lexicon(algebra):
    """It has several failure trees, words that some states cannot read, and a word with two spellings."""
    spec = deterministic(1, algebra)
    spellings = {"a": [[1], [2, 1]], "b": [1, 2, 0], "c": (2, 1, 1), "d": np.array([2]), "unused": [1]}
    word_of = {"1": "a", "21": "a", "12": "b", "211": "c", "2": "d"}
    strings = [x for length in range(6) for x in itertools.product(range(3), repeat=length)]
    expected = []
    for string in strings:
        words = [word_of.get(x) for x in "".join(map(str, string)).split("0") if x]
        expected.append(functools.reduce(spec.algebra.times, [*spec.initial.values(), *factors(spec, words)]))
    assert_close(scores(jfail.spell_out(spec.build(), spellings, 0), strings), column(expected), 2e-4, spec.algebra)


def test_sentence_marks_that_are_arcs_are_read_and_not_spelt():
    spelt = jfail.spell_out(marked_model(), separator=" ", unknown_penalty=0.125)
    assert spelt.symbols == ("a", "b", " ")
    assert_close(scores(spelt, ["a b", "", "ab"]), -np.array([105.25, 72.75, 0.25 + 0.5 + 8 + 0.25 + 8 + 64]))


@pytest.mark.quick_cases("float32")
@pytest.mark.slow
def test_the_exact_loss_and_its_gradient_to_the_word_model(tolerance):
    entries, tokens = random_entries(4), ["-", "|", "a", "b"]
    model, emissions = model_of(entries), np.random.default_rng(0).normal(size=(5, 4))
    spelt = pickle.loads(pickle.dumps(jfail.spell_out(model)))
    topology = ctc.Topology.from_model(spelt, tokens, 0)

    @jax.jit
    @functools.partial(jax.value_and_grad, argnums=(1, 2))
    def log_partition(spelt, weights, bonus):
        weights = spelt.with_word_bonus(spelt.combine(weights).scaled(0.5), bonus)
        return ctc.BackoffCTC(topology, weights, emissions).log_partition()

    paths = [x for x in every_alignment(tokens, emissions) if set(x[2]) <= set(entries)]
    path_scores = [read + 0.5 * log_prob(entries, words) + 0.25 * len(words) for _, read, words in paths]
    shares, scorer = special.softmax(path_scores), jfail.Scorer.from_automaton(model)
    ids = scorer.encode([words for _, _, words in paths])
    by_weights = jax.grad(lambda weights: 0.5 * jnp.dot(scorer.score(weights, ids), shares))(model.weights)
    expected = special.logsumexp(path_scores), (by_weights, shares @ [len(words) for _, _, words in paths])
    assert_close(log_partition(spelt, model.weights, 0.25), expected, tolerance)


def test_refusals_name_their_cause():
    model = jfail.phrases({"two too a|b": 0.0})
    for message, call in {
        "'two', 'too' have the same spelling": lambda: jfail.spell_out(model, {"two": "t u", "too": ["t", "u", "|"]}),
        r"'a\|b' holds the separator": lambda: jfail.spell_out(model),
        "Word pieces have none": lambda: jfail.spell_out(model, separator=None),
        "None of the model's words": lambda: jfail.spell_out(model, {"TWO": "tu"}),
        "spelling of 'two' is empty": lambda: jfail.spell_out(model, {"two": "|"}),
        "a list of such lists": lambda: jfail.spell_out(model, {"two": ["t u", "t o"]}),
        "not a word with its spelling": lambda: jfail.spell_out(model, ["two"]),
        "no strings": lambda: jfail.spell_out(jfail.sentence([1, 2])),
        "from 0 to 1e30": lambda: jfail.spell_out(model, separator=" ", unknown_penalty=-10),
        "no state that lists every word": lambda: jfail.spell_out(jfail.sentence(["a", "b"]), unknown_penalty=1),
        "several arcs on 'a'": lambda: jfail.spell_out(
            jfail.Automaton.from_arcs([(0, "a", 0), (0, "a", 1)], initial={0: 0}, final={1: 0})
        ),
    }.items():
        with pytest.raises(jfail.JfailError, match=message):
            call()


def test_a_result_past_the_limit_is_refused_before_it_is_allocated():
    """A thousand histories list one word of a thousand letters, which makes a million states."""
    states = np.arange(1000)
    model = jfail.Automaton.from_arrays(states, 0 * states, states, initial={0: 0}, final={0: 0}, symbols=["x" * 1000])
    tracemalloc.start()
    with jfail.limits(expansion=990_000), pytest.raises(jfail.LimitError, match=r"at least 991,000 arcs.*BeamDecoder"):
        jfail.spell_out(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000


@pytest.mark.slow
@pytest.mark.parametrize("name", ["earnest5.arpa.gz", "lmplz/words3.arpa.gz"])
def test_real_models_agree_with_kenlm(data, name):
    kenlm = pytest.importorskip("kenlm")
    model, peer = jfail.read_arpa(data / "lm" / name), kenlm.Model(str(data / "lm" / name))
    lines = gzip.decompress((data / "lm/ewt-test.txt.gz").read_bytes()).decode().splitlines()[:500]
    lines = [line.upper() for line in lines] if "THE" in peer else lines
    has_unk = "<unk>" in model.symbols
    sentences = [[word for word in line.split() if word in peer] + ["zzq"] * has_unk for line in lines]
    spelt = jfail.spell_out(model, separator=" ", unknown_penalty=0.0 if has_unk else math.inf)
    expected = [peer.score(" ".join(words)) * math.log(10) for words in sentences]
    assert sum(map(len, sentences)) > 3000
    assert_close(scores(spelt, map(" ".join, sentences)), np.array(expected), 1e-5)
