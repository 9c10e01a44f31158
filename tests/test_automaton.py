"""Semirings, automata and the Fenwick aggregator."""

import copy
import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import ALGEBRAS, assert_close, random_spec, total_of

import jfail
from jfail import Automaton, JfailError
from jfail.fenwick import Aggregator
from jfail.semirings import Boolean, Counting, Log, Real, Semiring, matrices


@pytest.mark.parametrize("name", ALGEBRAS)
def test_every_semiring_obeys_its_axioms(name, tolerance):
    rng, algebra = np.random.default_rng(0), ALGEBRAS[name]
    assert algebra.semiring.check_axioms([algebra.draw(rng) for _ in range(4)], tolerance=tolerance) is None


@pytest.mark.parametrize(
    ("changes", "law"),
    [
        ({"times": jnp.maximum}, "a ⊗ 1 = a"),
        ({"plus": jnp.subtract}, "a ⊕ b = b ⊕ a"),
        ({"idempotent": True}, "a ⊕ a = a"),
        ({"negate": jnp.abs}, "negate"),
        ({"invert": jnp.negative}, "invert"),
    ],
)
def test_the_checker_names_the_broken_law(changes, law):
    with pytest.raises(JfailError, match=law):
        dataclasses.replace(Real, **changes).check_axioms([0.5, 2.0])


def test_matrices_do_not_commute():
    with pytest.raises(JfailError, match="a ⊗ b = b ⊗ a"):
        dataclasses.replace(matrices(2), commutative=True).check_axioms([np.triu(np.ones((2, 2))), np.diag([1.0, 2.0])])


@pytest.mark.parametrize("algorithm", ["auto", "general"])
def test_a_users_semiring_may_sort(algorithm):
    def best_two(x):
        return -jnp.sort(-x, axis=-1)[..., :2]

    two_best = Semiring(
        "TwoBest",
        zero=np.full(2, -np.inf),
        one=np.array([0, -np.inf]),
        plus=lambda a, b: best_two(jnp.concatenate(jnp.broadcast_arrays(a, b), axis=-1)),
        times=lambda a, b: best_two(jnp.concatenate([a + b[..., :1], a + b[..., 1:]], axis=-1)),
    )
    spec = random_spec(3, zeros=0)
    fsa = spec.build()
    lifted = jax.tree.map(lambda x: np.stack([x, np.full(len(x), -np.inf)], -1), fsa.weights).replace(semiring=two_best)
    expected = sorted(path[0] for path in spec.paths())[:-3:-1]
    assert_close(jfail.pathsum(jfail.schedule(fsa, algorithm), lifted), np.array(expected))


def doubling(length):
    arcs = [(at, label, at + 1) for at in range(length) for label in "ab"]
    return Automaton.from_arcs(arcs, initial={0: 1}, final={length: 1}, semiring=Counting)


def test_a_count_never_wraps():
    assert total_of(doubling(30)) == 2**30
    fsa = doubling(33)
    with pytest.raises(JfailError, match=r"overflows int32.*Log"):
        total_of(fsa)
    assert jax.jit(jfail.pathsum)(jfail.schedule(fsa), fsa.weights) == np.iinfo(np.int32).min
    with jax.enable_x64():
        assert total_of(doubling(33)) == 2**33


def test_arrays_and_lists_give_the_same_automaton():
    weights = np.array([2.0, 3.0, 5.0], np.float32)
    fsa = Automaton.from_arrays(
        [0, 2, 2],
        [0, 0, 1],
        [1, 1, 1],
        weights,
        failures=([0], [2], [0.5]),
        initial=[1, 0, 0],
        final={1: 1},
        semiring=Real,
    )
    weights[:] = 0
    assert total_of(fsa) == 4.5
    with pytest.raises(ValueError, match="read-only"):
        fsa.sources[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        fsa.weights.arcs = weights
    for clone in (copy.deepcopy(fsa), pickle.loads(pickle.dumps(fsa))):
        assert clone.semiring is Real
        assert total_of(clone) == 4.5


def test_labels_are_numbered_predictably():
    build = functools.partial(Automaton.from_arcs, initial={0: 0}, final={1: 0})
    assert build([(0, 2, 1), (0, None, 1), (0, 0, 1)]).labels.tolist() == [2, -1, 0]
    assert build([(0, "b", 1), (0, "a", 1)]).symbols == ("b", "a")
    assert build([(0, "b", 1), (0, "a", 1)], symbols="abc").labels.tolist() == [1, 0]
    assert total_of(build([(0, 2_000_000_000, 1), (2, 5, 1)], failures=[(0, 2)])) == pytest.approx(np.log(2))


def test_half_precision_weights_are_summed_in_float32():
    fsa = random_spec(3).build()
    half = jax.tree.map(lambda x: x.astype(jnp.bfloat16), fsa.weights)
    total = jfail.pathsum(jfail.schedule(fsa), half)
    assert total.dtype == jnp.float32
    assert total == jfail.pathsum(jfail.schedule(fsa), jax.tree.map(lambda x: x.astype(jnp.float32), half))


def arcs(items=((0, "a", 1),), **options):
    return Automaton.from_arcs(items, **{"initial": {0: 0}, "final": {1: 0}} | options)


def run(fsa, **changes):
    return jax.jit(jfail.pathsum)(jfail.schedule(fsa), fsa.weights.replace(**changes))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: arcs(failures=[(0, 1), (0, 2)]), "State 0 has more than one failure arc"),
        (lambda: arcs(failures=[(3, 1), (1, 2), (2, 1)]), "cycle through the states 1 → 2 → 1"),
        (lambda: arcs(failures=[(1, 1)]), "cycle through the states 1 → 1"),
        (lambda: arcs(num_states=1), r"targets\[0\] is 1, which is out of range"),
        (lambda: arcs([(-1, "a", 1)]), r"sources\[0\] is -1"),
        (lambda: arcs([(0.5, "a", 1)]), "integers"),
        (lambda: arcs([(0, 1, "a", 0.5)]), r"'a' is given as a state.*\(source, label, target, weight\)"),
        (lambda: arcs(initial={"start": 0}), "'start' is given as a state"),
        (lambda: Automaton.from_arrays([0], [0], [1], initial=[0], final=[1]), "mapping from state to weight"),
        (lambda: jfail.intersect(["a"], arcs()), "jfail.sentence"),
        (lambda: jfail.draw(arcs([(0, "a", 1), (1, "a", 0)]), best_path=True), "Draw it without them"),
        (lambda: arcs([(0, "a")]), r"arcs\[0\].*source, label, target, weight"),
        (lambda: arcs([(0, "a", 1, "heavy")]), "array of numbers"),
        (lambda: arcs([(0, "a", 1, [1, 2])]), "not a Log value|has the shape"),
        (lambda: arcs([(0, "a", 1, 0.5)], semiring=Counting), "Counting cannot"),
        (lambda: arcs([(0, "a", 1, 2)], semiring=Boolean), "Boolean cannot"),
        (lambda: arcs([(0, "a", 1, 1e99)], semiring=Real), "too large for float32"),
        (lambda: arcs(initial=[0]), "map states to weights"),
        (lambda: arcs(semiring="log"), "jfail.semirings"),
        (lambda: arcs(symbols=["b"]), "'a' is not in `symbols`"),
        (lambda: arcs([(0, 2**40, 1)]), r"labels\[0\].*out of range"),
        (lambda: Automaton.from_arrays([0], [0, 1], [1], initial={}, final={}), "differ in length"),
        (lambda: Automaton.from_arrays([0], [-2], [1], initial={}, final={}), r"labels\[0\] is -2"),
        (lambda: Automaton.from_arrays([0], [0], [1], [0, 0], initial={}, final={}), r"arcs has the shape \(2,\)"),
        (lambda: run(arcs(), arcs=jnp.zeros(2)), r"arcs has the shape \(2,\).*needs \(1,\)"),
        (lambda: run(arcs(), final=jnp.zeros((3, 2))), r"final has the shape \(3, 2\).*vmap"),
        (lambda: jfail.pathsum(arcs(), arcs().weights), "jfail.schedule"),
        (lambda: jfail.pathsum(jfail.schedule(arcs()), arcs()), "fsa.weights"),
        (lambda: jfail.pathsum(jfail.pad(jfail.schedule(arcs()), arcs().weights), arcs().weights), "pass both"),
        (lambda: jfail.pathsum(*jfail.batch([arcs()])), "vmap"),
        (lambda: jfail.batch([arcs(), arcs(semiring=Real)]), "one semiring"),
        (lambda: jfail.batch([]), "at least one"),
        (lambda: jfail.schedule(arcs(), "fast"), "no algorithm 'fast'.*wavefront"),
        (lambda: jfail.schedule(arcs(), split="static"), "apply to"),
        (lambda: jfail.schedule(arcs(), "ring"), "needs subtraction, which Log lacks"),
        (lambda: jfail.schedule(doubling(1), "general", aggregator="division"), "needs division, which Counting lacks"),
        (lambda: jfail.pathsum(jfail.schedule(arcs(semiring=Real), "ring"), arcs().weights), "needs subtraction"),
        (lambda: jfail.marginals(jfail.schedule(doubling(1)), doubling(1).weights), "Marginals need"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(JfailError, match=message):
        call()


@pytest.mark.parametrize(("old", "new"), [("Log", "Real"), ("Real", "Log"), ("Log", "Tropical"), ("Counting", "Log")])
def test_a_new_semiring_on_unconverted_values_is_refused(old, new):
    old, new = getattr(jfail.semirings, old), getattr(jfail.semirings, new)
    fsa = arcs(initial={0: old.one}, final={1: old.one}, semiring=old)
    with pytest.raises(jfail.JfailError, match=f"labelled {new}, but still hold {old}'s zero"):
        fsa.weights.replace(semiring=new)


def test_a_new_semiring_on_converted_values_gets_none():
    fsa = arcs([(0, "a", 1, np.log(3))])
    real = jax.tree.map(jnp.exp, fsa.weights).replace(semiring=Real)
    assert total_of(fsa.with_weights(real)) == pytest.approx(3)
    logs = jax.tree.map(jnp.log, real).replace(semiring=jfail.semirings.Log)
    assert total_of(fsa.with_weights(logs.replace(semiring=jfail.semirings.MaxPlus))) == pytest.approx(np.log(3))


@pytest.mark.parametrize("name", ["Log", "MaxPlus", "matrices", "Expectation"])
def test_the_aggregator_equals_a_list(name):
    rng, algebra = np.random.default_rng(0), ALGEBRAS[name]
    aggregator, history = Aggregator.empty(5, algebra.semiring), [[algebra.zero] * 5]
    put, scale, undo, get = map(jax.jit, (Aggregator.set, Aggregator.mult, Aggregator.undo, Aggregator.get))
    for _ in range(60):
        action, key, value = rng.random(), int(rng.integers(5)), algebra.draw(rng)
        if action < 0.5:
            aggregator = put(aggregator, key, value)
            history.append([value if at == key else old for at, old in enumerate(history[-1])])
        elif action < 0.8:
            value = algebra.zero if action < 0.53 else value
            aggregator = scale(aggregator, value)
            history.append([algebra.times(value, old) for old in history[-1]])
        else:
            count = min(key, len(history) - 1)
            aggregator, history = undo(aggregator, count), history[: len(history) - count]
        assert_close(aggregator.value(), functools.reduce(algebra.plus, history[-1]))
        assert_close([get(aggregator, at) for at in range(5)], history[-1])


def test_the_aggregator_refuses_what_it_cannot_do():
    aggregator = Aggregator.empty(3, Log, history=2).set(0, 1.0).set(1, 2.0).set(2, 3.0)
    assert aggregator.undo(2).value() == 1
    with pytest.raises(JfailError, match="2 are remembered"):
        aggregator.undo(3)
    with pytest.raises(JfailError, match="key 3 is out of range"):
        aggregator.set(3, 0.0)
    assert np.isnan(jax.jit(lambda key: aggregator.set(key, 0.0).value())(3))
