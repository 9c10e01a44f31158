"""`Scorer` and `phrases`, against plain Python, the intersection and KenLM."""

import dataclasses
import functools
import gzip
import io
import itertools
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import ALGEBRAS, Spec, assert_close, total_of

import jfail
from jfail.semirings import Counting, Real, matrices

TINY = Path(__file__).parents[2] / "examples/tiny.arpa"
# A bigram model as arpa2fst writes it. Costs are natural logs, and label 0 backs off.
MARKED = "0 1 <s> 0.25\n1 2 <eps> 0.5\n1 3 a 1\n2 3 a 2\n2 2 b 4\n2 4 </s> 8\n3 2 <eps> 16\n3 2 b 32\n4 64\n"


def marked_model():
    return jfail.read_fst(io.BytesIO(MARKED.encode()), acceptor=True, failure_label=0)


def deterministic(seed, algebra="Log", states=6, failing=0.8, reach=3):
    """One or several failure trees, shuffled, in which some labels cannot be read."""
    rng, algebra = np.random.default_rng(seed), ALGEBRAS[algebra]
    name, density = rng.permutation(states).tolist(), min(0.5, 4 / states)
    arcs = [
        (name[q], label, int(rng.integers(states)), algebra.draw(rng))
        for q in range(states)
        for label in "abcd"
        if rng.random() < (0.8 if q == states - 1 else density)
    ]
    failures = [
        (name[q], name[rng.integers(q + 1, min(q + 1 + reach, states))], algebra.draw(rng))
        for q in range(states - 1)
        if rng.random() < failing
    ]
    final = {q: algebra.draw(rng) for q in range(states) if rng.random() < 0.9}
    return Spec(
        [arcs[i] for i in rng.permutation(len(arcs))], failures, {name[0]: algebra.draw(rng)}, final, algebra, states
    )


def factors(spec, words):
    """The weight of each word and of the end, as far as the first word that cannot be read."""
    (state,), result = spec.initial, []
    for word in words:
        found = [(detour, arc) for detour, arc in spec.moves(state) if spec.arcs[arc][1] == word]
        if not found:
            return [*result, spec.algebra.zero]
        ((detour, arc),) = found
        result.append(functools.reduce(spec.algebra.times, [*(spec.failures[i][2] for i in detour), spec.arcs[arc][3]]))
        state = spec.arcs[arc][2]
    return [*result, spec.final.get(state, spec.algebra.zero)]


def column(values):
    return jax.tree.map(lambda *x: np.array(x), *values)


def check_scores(spec, tolerance=2e-4):
    fsa = spec.build()
    scorer, sentences = (
        jfail.Scorer.from_automaton(fsa),
        [x for n in range(4) for x in itertools.product(fsa.symbols, repeat=n)],
    )
    expected = [functools.reduce(spec.algebra.times, [*spec.initial.values(), *factors(spec, x)]) for x in sentences]
    assert_close(scorer.score(fsa.weights, scorer.encode(sentences)), column(expected), tolerance, spec.algebra)

    states = scorer.advance(scorer.start(len(fsa.symbols)), np.arange(len(fsa.symbols)))
    found = scorer.next_scores(fsa.weights, states)
    for row, word in enumerate(fsa.symbols):
        if any(spec.arcs[arc][1] == word for _, arc in spec.moves(*spec.initial)):
            expected = [*(factors(spec, [word, x])[1] for x in fsa.symbols), factors(spec, [word])[1]]
            assert_close(jax.tree.map(lambda x, row=row: x[row], found), column(expected), tolerance, spec.algebra)


@pytest.mark.quick_cases("^(Log|Boolean|matrices)")
@pytest.mark.parametrize("algebra", ALGEBRAS)
def test_scores_in_every_semiring(algebra):
    check_scores(deterministic(1, algebra, failing=1))


@pytest.mark.quick_cases("float32-.*(0.5|40)")
@pytest.mark.parametrize(
    "shape",
    [
        {"failing": 1},
        {"failing": 0.5},
        {"failing": 0},
        {"states": 40, "failing": 1, "reach": 1},
        {"states": 40, "failing": 0.95, "reach": 1},
    ],
    ids=str,
)
def test_scores_at_any_depth_and_with_any_number_of_roots(shape, tolerance):
    check_scores(deterministic(2, **shape), tolerance)


@pytest.mark.slow
def test_a_deep_chain_keeps_the_order_of_its_weights_on_accelerators_too(as_for_accelerators):
    check_scores(deterministic(2, "matrices", states=20, failing=1, reach=1))


@pytest.mark.quick_cases("arpa")
@pytest.mark.parametrize(
    "build",
    [lambda: jfail.read_arpa(TINY), marked_model, deterministic(3, states=30, failing=1, reach=1).build],
    ids=["arpa", "marks", "deep"],
)
@pytest.mark.slow
def test_scores_and_gradients_equal_the_intersections(build):
    model, rng = build(), np.random.default_rng(0)
    scorer, words = jfail.Scorer.from_automaton(model), [x for x in model.symbols if x[0] != "<"]
    sentences = [rng.choice(words, size).tolist() for size in (0, 1, 2, 5, 9)]
    sentences.append(["<s>", *sentences[2], "</s>"])
    each = jax.jit(jax.vmap(jax.value_and_grad(scorer.score), (None, 0)))(model.weights, scorer.encode(sentences))
    assert np.isfinite(each[0]).sum() > 3
    for row, words in enumerate(sentences):
        sentence = jfail.sentence(words)
        product = jfail.intersect(sentence, model)
        total, pullback = jax.vjp(functools.partial(product.combine, sentence.weights), model.weights)
        schedule = jfail.schedule(product)
        expected = jfail.pathsum(schedule, total), *pullback(jfail.marginals(schedule, total))
        assert_close(jax.tree.map(lambda x, row=row: x[row], each), expected)


def test_a_model_with_marks_as_arcs_reads_them_for_a_sentence():
    model = marked_model()
    scorer, sentences = jfail.Scorer.from_automaton(model), [["a"], ["<s>", "a"], ["a", "</s>"], ["b", "a", "b"], []]
    expected = -0.25 - 64 - 8 - np.array([17, 17, 17, 38.5, 0.5])
    assert_close(scorer.score(model.weights, scorer.encode(sentences)), expected, 1e-6)
    assert_close(np.array([total_of(jfail.intersect(jfail.sentence(x), model)) for x in sentences]), expected, 1e-6)
    assert_close(jfail.intersect_batch(map(jfail.sentence, sentences), model).pathsum(model.weights), expected, 1e-6)
    assert scorer.next_scores(model.weights, scorer.start())[-1] == -72.5
    assert (scorer.score(model.weights, scorer.encode([["<s>", "<s>", "a"], ["a", "<s>"]])) == -np.inf).all()


def test_an_impossible_sentence_has_no_gradient():
    model = jfail.phrases({"a b": -np.inf, "a": 1.0})
    total, gradient = jax.value_and_grad(jfail.Scorer.from_automaton(model).score)(model.weights, np.array([0, 1]))
    assert total == -np.inf
    assert not any(x.any() for x in jax.tree.leaves(gradient))


def test_a_second_initial_state_is_an_error_or_nan():
    model = jfail.read_arpa(TINY)
    scorer = jfail.Scorer.from_automaton(model)
    for state in (0, model.num_states - 1):
        weights = model.weights.replace(initial=model.weights.initial.at[state].set(0))
        with pytest.raises(jfail.JfailError, match="may have an initial weight"):
            scorer.score(weights, [0])
        assert np.isnan(jax.jit(scorer.score)(weights, np.array([0])))


def test_padding_may_stand_anywhere_and_a_decoding_loop_agrees():
    model = jfail.read_arpa(TINY)
    scorer = pickle.loads(pickle.dumps(jfail.Scorer.from_automaton(model)))
    (ids,) = scorer.encode([["the", "zebra", "sat"]])
    assert ids.tolist() == [*map(model.symbols.index, ["the", "<unk>", "sat"]), *[-1] * 5]
    gappy = np.array([[[-7, ids[0], -1, ids[1], ids[2], -100]]])
    tokens = scorer.token_scores(model.weights, gappy)
    assert tokens.shape == (1, 1, 7)
    assert not tokens[0, 0, np.array([0, 2, 5])].any()
    assert_close(tokens.sum(), total_of(jfail.intersect(jfail.sentence(["the", "zebra", "sat"]), model)))

    @jax.jit
    def greedy(scorer, weights):
        def step(states, _):
            scores = scorer.next_scores(weights, states)
            word = scores[..., :-1].argmax(-1)
            return scorer.advance(states, word), (
                word,
                scores.max(-1, where=jnp.arange(scores.shape[-1]) == word, initial=-99),
                jax.nn.logsumexp(scores),
            )

        return jax.lax.scan(step, scorer.start(()), length=4)[1]

    words, scores, totals = greedy(scorer, model.weights)
    assert_close(scorer.token_scores(model.weights, words)[:-1], scores)
    assert_close(totals, np.zeros(4), 0.02)


@pytest.mark.newest
@pytest.mark.slow
def test_next_scores_have_the_gradient_of_token_scores():
    model = jfail.read_arpa(TINY)
    scorer = jfail.Scorer.from_automaton(model)
    state, count = scorer.advance(scorer.start(), 1), len(model.symbols)
    ids = np.stack([np.ones(count, int), np.arange(count)], axis=1)
    ours = jax.jacrev(lambda weights: scorer.next_scores(weights, state)[:-1])(model.weights)
    assert_close(ours, jax.jacfwd(lambda weights: scorer.token_scores(weights, ids)[:, 1])(model.weights))


def test_ids_and_states_out_of_range_are_errors_or_nan():
    model = jfail.read_arpa(TINY)
    scorer, count = jfail.Scorer.from_automaton(model), len(model.symbols)
    for wrong in (count, count + 1, 2**31 - 1, 2**32):
        with pytest.raises(jfail.JfailError, match=rf"ids\[1, 0\] is {wrong}.*from 0 to {count - 1}"):
            scorer.score(model.weights, [[0, 1], [wrong, 1]])
    ids = jnp.array([[0, 1], [count, 1], [0, count + 9]])
    assert np.isnan(jax.jit(scorer.score)(model.weights, ids)).tolist() == [False, True, True]
    assert np.isnan(jax.jit(jax.grad(scorer.score))(model.weights, ids[1]).final).any()
    states = jax.jit(scorer.advance)(scorer.start(3), ids[:, 0])
    states = jax.jit(scorer.advance)(states, ids[:, 1])
    assert np.isnan(jax.jit(scorer.next_scores)(model.weights, states)).all(axis=1).tolist() == [False, True, True]
    with pytest.raises(jfail.JfailError, match=r"states\[1\] is -1"):
        scorer.next_scores(model.weights, states)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": {0: 0.0, 1: 0.0}}, "2 initial states.*jfail.intersect"),
        ({"arcs": [(0, None, 1, 0.0)]}, "epsilon arcs.*failure_label=0"),
        ({"arcs": [(0, "a", 1, 0.0), (0, "a", 0, 0.0)]}, "several arcs on 'a' from state 0"),
    ],
)
def test_an_automaton_with_several_paths_is_refused(changes, message):
    with pytest.raises(jfail.JfailError, match=message):
        jfail.Scorer.from_automaton(dataclasses.replace(Spec([], [], {0: 0.0}, {1: 0.0}), **changes).build())


def test_mistakes_in_sentences_are_named():
    model = jfail.read_arpa(TINY)
    scorer = jfail.Scorer.from_automaton(model)
    for call, message in (
        (lambda: scorer.encode(["the cat"]), "not a list of words"),
        (lambda: scorer.encode([b"the cat"]), "not a list of words"),
        (lambda: scorer.encode([[jfail.ANY]]), "A blank"),
        (lambda: scorer.encode([[["the"]]]), "itself a list"),
        (lambda: scorer.encode([["a"]], unknown="[unk]"), "which the model lacks"),
        (lambda: scorer.score(model.weights, [["the"]]), "Give integers"),
        (lambda: scorer.score(model.weights, [["the"], ["the", "cat"]]), "as `encode` makes"),
        (lambda: scorer.advance(scorer.start(2), [0]), "one for each"),
    ):
        with pytest.raises(jfail.JfailError, match=message):
            call()
    with pytest.raises(jfail.JfailError, match="No label can match"):
        scorer.encode([[1, 2]])
    assert scorer.score(model.weights, scorer.encode([["zebra"]], unknown=None)) == -np.inf
    assert scorer.encode([["zebra"]], unknown="cat").tolist() == scorer.encode([["cat"]]).tolist()
    assert scorer.encode([[None]]).max() == -1
    assert scorer.score(model.weights, scorer.encode([])).shape == (0,)
    closed = marked_model()
    with pytest.warns(jfail.JfailWarning, match="lacks 'zebra'.*probability zero"):
        ids = jfail.Scorer.from_automaton(closed).encode([["a", "zebra"]])
    assert jfail.Scorer.from_automaton(closed).score(closed.weights, ids) == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("name", ["en-us.arpa.gz", "earnest5.arpa.gz", "char5.arpa.gz"])
def test_real_models_agree_with_kenlm(data, name):
    kenlm = pytest.importorskip("kenlm")
    model, peer = jfail.read_arpa(data / "lm" / name), kenlm.Model(str(data / "lm" / name))
    lines = gzip.decompress((data / "lm/ewt-test.txt.gz").read_bytes()).decode().splitlines()[:300]
    sentences = [list(line.replace(" ", "|")) if "char" in name else line.split() for line in lines]
    scorer = jfail.Scorer.from_automaton(model)
    ids = scorer.encode(sentences, unknown=next(x for x in ("<unk>", "<UNK>", "<unlisted>") if x in model.symbols))
    ours = np.asarray(scorer.token_scores(model.weights, ids))
    for row, words in zip(ours, sentences):
        expected = [score * np.log(10) for score, _, _ in peer.full_scores(" ".join(words))]
        assert_close(np.r_[row[: len(words)], row[-1]], np.array(expected), 1e-4)
    state = scorer.advance(scorer.start(), ids[0, 0])
    after = [
        peer.score(f"{sentences[0][0]} {word}", eos=False) - peer.score(sentences[0][0], eos=False)
        for word in model.symbols
    ]
    assert_close(scorer.next_scores(model.weights, state)[:-1], np.array(after) * np.log(10), 1e-4)


PHRASES = {"a": 0.5, "a a": 1.0, "a b a": 2.0, "b a": 4.0, "a a a b": 8.0, "c b": -np.inf, "b a a a b a": 16.0}


def occurrences(text):
    return sum(
        weight
        for phrase, weight in PHRASES.items()
        for at in range(len(text))
        if text[at:].startswith(phrase.replace(" ", ""))
    )


def test_every_occurrence_of_a_phrase_counts_in_a_scorer_a_chain_and_an_intersection():
    fsa = jfail.phrases(PHRASES, symbols="abcd")
    texts = ["".join(letters) for letters in itertools.product("abcd", repeat=6)]
    scorer, expected = jfail.Scorer.from_automaton(fsa), np.array([*map(occurrences, texts)], float)
    assert_close(scorer.score(fsa.weights, scorer.encode(map(list, texts))), expected)
    total = np.logaddexp.reduce(expected)
    assert_close(jfail.Chain.from_automaton(fsa).pathsum(fsa.weights, np.zeros((6, 4))), total)
    assert_close(total_of(jfail.intersect(jfail.sentence([jfail.ANY] * 6), fsa)), total)
    product = jfail.intersect(jfail.sentence([*"aab", "zebra", *"aba"]), jfail.phrases(PHRASES))
    assert total_of(product) == occurrences("aab-aba")
    assert "zebra" in product.symbols


def test_phrases_in_other_semirings_and_under_grad():
    counted = jfail.phrases([((1, 1), 2), (np.array([1]), 3)], symbols=range(2), semiring=Counting)
    assert jfail.Scorer.from_automaton(counted).score(counted.weights, [1, 1, 1, 0]) == 2**2 * 3**3
    scorer = jfail.Scorer.from_automaton(jfail.phrases({"a a": 1.0, "a": 1.0}, semiring=Real))
    slope = jax.grad(lambda x: scorer.score(jfail.phrases({"a a": x, "a": 2.0}, semiring=Real).weights, [0, 0, 0]))
    assert slope(3.0) == 2 * 3 * 2**3
    assert jfail.phrases({}).num_states == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jfail.phrases(["ab"]), "not a phrase with its weight"),
        (lambda: jfail.phrases({"": 1.0}), "empty"),
        (lambda: jfail.phrases([("a b", 1.0), (["a", "b"], 2.0)]), "listed twice"),
        (lambda: jfail.phrases({"a z": 1.0}, symbols=["a"]), "'z', which is not in `symbols`"),
        (lambda: jfail.phrases({"a " * 40: 1.0}), "ngram_order"),
        (lambda: jfail.phrases({}, semiring=matrices(2)), "commutative"),
    ],
)
def test_mistakes_in_phrases_are_named(call, message):
    with pytest.raises(jfail.JfailError, match=message):
        call()
