"""`intersect_batch` against enumeration and single intersections, and the rule for unknown words."""

import dataclasses
import functools
import pickle
import subprocess
import sys
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from reference import ALGEBRAS, assert_close, random_spec, total_of

import jfail

TINY = Path(__file__).parents[2] / "examples/tiny.arpa"


def specs(algebra):
    """Lattices with epsilons and failure arcs, among them one with no path, and a cyclic model with both."""
    lattices = [random_spec(seed, algebra, states=4 + seed % 3, labels="abc", epsilons=0.2) for seed in range(7)]
    model = random_spec(3, algebra, states=4, labels="abc", cyclic=True, zeros=0, epsilons=0.15)
    return [*lattices, dataclasses.replace(lattices[0], final={})], model


def by_strings(lattice, model):
    ours, algebra = lattice.strings(), lattice.algebra
    theirs = model.strings(max(map(len, ours), default=0))
    return lattice.total(algebra.times(weight, theirs.get(string, algebra.zero)) for string, weight in ours.items())


@pytest.mark.quick_cases("float32")
@pytest.mark.parametrize("algebra", ["Log", "Real", "Tropical", "Counting", "Expectation"])
def test_totals_equal_enumeration(algebra, tolerance):
    lattices, model = specs(algebra)
    products = jfail.intersect_batch([spec.build() for spec in lattices], model.build(), unknown=None)
    expected = jax.tree.map(lambda *x: np.array(x), *(by_strings(lattice, model) for lattice in lattices))
    assert_close(products.pathsum(model.build().weights), expected, tolerance)


def check_gradients_and_paths():
    lattices, spec = specs("Log")
    automata, model = [lattice.build() for lattice in lattices], spec.build()
    products = jfail.intersect_batch(automata, model)

    @jax.jit
    def step(products, weights):
        return jax.jacrev(products.pathsum, (0, 1))(weights, products.lattice_weights), products.best_path(weights)

    (theirs, ours), paths = jax.device_get(step(products, model.weights))
    for row, (fsa, lattice) in enumerate(zip(automata, lattices)):
        product = jfail.intersect(fsa, model)
        schedule = jfail.schedule(product)
        weights, pullback = jax.vjp(product.combine, fsa.weights, model.weights)
        expected = pullback(jfail.marginals(schedule, weights))
        own = jax.tree.map(lambda x, like, row=row: x[row, row, : len(like)], ours, fsa.weights)
        assert_close((own, jax.tree.map(lambda x, row=row: x[row], theirs)), expected)
        assert_close(ours.arcs[row].sum(), expected[0].arcs.sum())
        best = by_strings(*(dataclasses.replace(x, algebra=ALGEBRAS["MaxPlus"]) for x in (lattice, spec)))
        assert_close(paths.weight[row], best)
        taken = paths.start[row], tuple(paths.arcs[row][paths.arcs[row] >= 0])
        assert taken in [path[1:] for path in lattice.paths()] if best > -np.inf else taken == (-1, ())
        assert fsa.spell(paths.arcs[row]) == product.spell(jfail.best_path(schedule, product.weights))


@pytest.mark.slow
def test_gradients_and_best_paths_equal_those_of_single_intersections():
    check_gradients_and_paths()


@pytest.mark.slow
def test_the_same_on_accelerators(as_for_accelerators):
    check_gradients_and_paths()


def sausage(rng, words):
    length = rng.integers(3, 40)
    arcs = [(at, word, at + 1, rng.normal()) for at in range(length) for word in rng.choice(words, 3).tolist()]
    return jfail.Automaton.from_arcs(arcs, initial={0: 0.0}, final={length: 0.0})


def test_one_compilation_serves_batch_after_batch():
    model, rng = jfail.read_arpa(TINY), np.random.default_rng(0)

    @jax.jit
    @chex.assert_max_traces(n=2)
    def step(products, weights):
        return products.pathsum(weights)

    for _ in range(30):
        lattices = [sausage(rng, model.symbols) for _ in range(4)]
        totals = step(jfail.intersect_batch(lattices, model), model.weights)
    assert_close(totals, np.array([total_of(jfail.intersect(lattice, model)) for lattice in lattices]))


@pytest.mark.slow
def test_a_worker_builds_a_batch_without_compiling_and_sends_none_of_the_model():
    code = """
import pickle, sys, jax, jfail
model = jfail.phrases({"a b": 2.0}, symbols=["a", "b", *range(200_000)])
lattices, compiled = [jfail.sentence(["a", "b", "a", "b"]), jfail.sentence(["b", 7])], []
jax.monitoring.register_event_duration_secs_listener(lambda *x, **_: compiled.append(x))
products = jfail.intersect_batch(lattices, model)
assert not compiled and not any(isinstance(x, jax.Array) for x in jax.tree.leaves(products))
pickle.dump(products, sys.stdout.buffer)
"""
    sent = subprocess.check_output([sys.executable, "-c", code])
    assert len(sent) < 200_000
    model = jfail.phrases({"a b": 2.0}, symbols=["a", "b", *range(200_000)])
    assert pickle.loads(sent).pathsum(model.weights).tolist() == [4, 0]


def test_blanks_and_unknown_words_are_as_in_intersect():
    model = jfail.read_arpa(TINY)
    lattices = [jfail.sentence(text.split(), blank="_") for text in ("<s> the _ sat </s>", "the zebra", "")]
    for unknown in (True, None, "cat"):
        expected = [total_of(jfail.intersect(lattice, model, unknown=unknown)) for lattice in lattices]
        assert_close(jfail.intersect_batch(lattices, model, unknown=unknown).pathsum(model.weights), np.array(expected))


def test_the_unknown_word_can_be_named_or_turned_off():
    arcs = [(0, "the", 1, -1.0), (1, "cat", 2, -2.0), (1, "<unk>", 2, -4.0)]
    lattice = jfail.Automaton.from_arcs(arcs, initial={0: 0.0}, final={2: 0.0})
    under = functools.partial(jfail.intersect, jfail.sentence(["the", "dog"]), lattice)
    assert [total_of(under(unknown=x)) for x in (True, "cat", None, False)] == [-5, -3, -np.inf, -np.inf]
    with pytest.raises(jfail.JfailError, match=r"'\[unk\]', which the model lacks"):
        under(unknown="[unk]")


def test_labels_of_another_kind_than_the_models_are_refused():
    model = jfail.read_arpa(TINY)
    with pytest.raises(jfail.JfailError, match="No label can match: the input has labels like 3"):
        jfail.intersect(jfail.sentence([3, 4]), model)
    with pytest.raises(jfail.JfailError, match="No label can match: the input has labels like 'a'"):
        jfail.intersect_batch([jfail.sentence(["a"])], jfail.sentence([0]), unknown=None)


def test_a_lattices_own_language_scores_are_not_added_to_a_models_in_silence(tmp_path):
    (path := tmp_path / "l.slf").write_text("J=0 S=0 E=1 W=the a=-1 l=-2\nJ=1 S=1 E=2 W=cat a=-1 l=-5\n")
    model, (lattice,) = jfail.read_arpa(TINY), jfail.lattices.read(path)
    for call in (
        lambda: jfail.intersect(jfail.read_slf(path), model),
        lambda: jfail.intersect_batch([lattice.automaton()], model),
    ):
        with pytest.raises(jfail.JfailError, match="lm_scale=0"):
            call()
    chosen = [jfail.read_slf(path, lm_scale=0), lattice.automaton(lm_scale=1), jfail.sentence(["the", "cat"])]
    totals = jfail.intersect_batch(chosen, model).pathsum(model.weights)
    assert_close(totals[:2] - totals[2], np.array([-2, -9]))
    assert jfail.intersect(jfail.read_slf(path), jfail.phrases({"cat": 1.0})).num_arcs
    with pytest.raises(jfail.JfailError, match=r"lattice.automaton\(\)"):
        jfail.intersect_batch([lattice], model)


def test_mistakes_are_named():
    model, lattice = jfail.read_arpa(TINY), jfail.sentence(["the", "cat"])
    products = jfail.intersect_batch([lattice, lattice], model)
    initial = products.lattice_weights.initial.copy()
    initial[1, 1] = 0
    moved = products.lattice_weights.replace(initial=initial)
    loop = jfail.Automaton.from_arcs([(0, "a", 1), (1, "the", 1)], initial={0: 0.0}, final={1: 0.0})
    for call, message in (
        (lambda: jfail.intersect_batch([], model), "one or more"),
        (lambda: jfail.intersect_batch(lattice, model), r"\[lattice\]"),
        (lambda: jfail.intersect_batch([lattice, loop], model), "cycle in lattice 1 of the batch, at its state 1"),
        (lambda: products.pathsum(lattice.weights), "weights.arcs has the shape"),
        (lambda: products.pathsum(model.weights, lattice.weights), "as in `products.lattice_weights`"),
        (lambda: products.pathsum(model.weights, moved), "has become initial"),
        (lambda: products.best_path(model.weights.replace(initial=np.zeros(model.num_states))), "has become initial"),
    ):
        with pytest.raises(jfail.JfailError, match=message):
            call()
    assert np.isnan(jax.jit(products.pathsum)(model.weights, moved)).tolist() == [False, True]
