"""Properties that hold for every automaton, searched with Hypothesis."""

import dataclasses
import io
import math
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from reference import Spec, assert_close, random_spec, total_of

import jfail
from jfail.semirings import Real, matrices

scores = st.one_of(st.integers(-8, 8).map(lambda n: n / 4), st.just(-math.inf))


@st.composite
def specs(draw, labels="abc", cyclic=False, failing=True):
    size = draw(st.integers(1, 6))
    states, pairs = st.integers(0, size - 1), [(a, b) for a in range(size) for b in range(a + 1, size)]
    arcs = draw(st.lists(st.tuples(states, st.sampled_from([*labels, None]), states, scores), max_size=12))
    arcs = [
        (a, x, b, w) if cyclic and x else (min(a, b), x, max(a, b), w)
        for a, x, b, w in arcs
        if a != b or (cyclic and x)
    ]
    links = draw(st.lists(st.sampled_from(pairs), unique_by=lambda pair: pair[0])) if pairs and failing else []
    ends = [draw(st.dictionaries(states, scores, min_size=1, max_size=3)) for _ in range(2)]
    return Spec(arcs, [(*link, draw(scores)) for link in links], {0: 0.0} | ends[0], ends[1], num_states=size)


@given(specs())
def test_all_algorithms_agree(both_ways, spec):
    fsa = spec.build()
    for algorithm in ("auto", "wavefront", "general", "memo", "expand"):
        assert_close(total_of(fsa, algorithm), spec.pathsum())
    real = fsa.with_weights(jax.tree.map(np.exp, fsa.weights).replace(semiring=Real))
    assert_close(total_of(real, "ring"), np.exp(spec.pathsum()), 1e-2)


@given(specs(), st.randoms(use_true_random=False))
def test_padding_arc_order_and_state_names_change_nothing(spec, random):
    name = random.sample(range(300), spec.num_states)
    changed = dataclasses.replace(
        spec,
        arcs=[(name[a], x, name[b], w) for a, x, b, w in random.sample(spec.arcs, len(spec.arcs))],
        failures=[(name[a], name[b], w) for a, b, w in reversed(spec.failures)],
        initial={name[state]: w for state, w in spec.initial.items()},
        final={name[state]: w for state, w in spec.final.items()},
        num_states=300,
    )
    totals = jax.vmap(jfail.pathsum)(*jfail.batch([spec.build(), changed.build()]))
    assert_close(totals, np.full(2, spec.pathsum()))


@given(specs())
def test_writing_then_reading_keeps_the_pathsum(spec):
    fsa, text, saved = spec.build(), io.BytesIO(), io.BytesIO()
    jfail.write_fst(text, fsa)
    jfail.save(saved, fsa)
    read = jfail.read_fst(io.BytesIO(text.getvalue()), failure_label="<phi>" if fsa.num_failures else None)
    assert_close(total_of(read), spec.pathsum())
    assert total_of(jfail.load(io.BytesIO(saved.getvalue()))) == total_of(fsa)


def intersection_by_strings(lattice, model):
    ours = lattice.strings()
    theirs = model.strings(max(map(len, ours), default=0))
    return lattice.total(weight + theirs.get(string, -math.inf) for string, weight in ours.items())


def quiet_intersect(lattice, model):
    with warnings.catch_warnings(action="ignore", category=jfail.JfailWarning):
        return jfail.intersect(lattice.build(), model.build())


@given(specs(), specs(cyclic=True))
def test_intersection_agrees_with_scoring_each_string(both_ways, lattice, model):
    assert_close(total_of(quiet_intersect(lattice, model)), intersection_by_strings(lattice, model))


@pytest.mark.parametrize("failing", [0, 0.6])
@pytest.mark.parametrize("epsilons", [0, 0.25])
def test_intersection_of_seeded_automata_with_and_without_failures_and_epsilons(failing, epsilons):
    possible = 0
    for seed in range(40):
        lattice = random_spec(seed, states=5, labels="abc", failing=failing, epsilons=0.25)
        model = random_spec(100 + seed, states=4, labels="abc", failing=0.9, epsilons=epsilons, cyclic=True)
        expected = intersection_by_strings(lattice, model)
        possible += expected > -math.inf
        for algorithm in ("auto", "general"):
            assert_close(total_of(quiet_intersect(lattice, model), algorithm), expected)
    assert possible > 20


def test_a_wildcard_equals_one_arc_for_each_word(both_ways):
    for seed in range(40):
        lattice = random_spec(seed, states=5, labels=["a", "b", jfail.ANY], failing=0.5)
        model = random_spec(100 + seed, states=4, labels="abc", failing=0.9, cyclic=True)
        spelled = [(a, word, b, w) for a, x, b, w in lattice.arcs for word in ("abc" if x is jfail.ANY else [x])]
        expected = intersection_by_strings(dataclasses.replace(lattice, arcs=spelled), model)
        assert_close(total_of(quiet_intersect(lattice, model)), expected)


def test_gradients_reach_both_operands(x64):
    specs = random_spec(7, states=5, labels="ab", zeros=0), random_spec(3, states=4, labels="ab", zeros=0, cyclic=True)
    lattice, model = (spec.build() for spec in specs)
    product = jfail.intersect(lattice, model)
    schedule = jfail.schedule(product)
    kept = jax.jit(jax.grad(lambda *both: jfail.pathsum(schedule, product.combine(*both)), (0, 1)))
    gradients = kept(lattice.weights, model.weights)
    for spec, gradient in zip(specs, gradients):
        assert gradient.arcs.any()
        for name in ("arcs", "failures"):
            items = getattr(spec, name)
            for index, item in enumerate(items):
                before, items[index] = intersection_by_strings(*specs), (*item[:-1], item[-1] + 1e-6)
                assert_close(getattr(gradient, name)[index], (intersection_by_strings(*specs) - before) / 1e-6, 1e-4)
                items[index] = item

    def rebuilt(ours, theirs):
        product = jfail.intersect(lattice.with_weights(ours), model.with_weights(theirs))
        return jfail.pathsum(jfail.schedule(product), product.weights)

    assert_close(jax.jit(jax.grad(rebuilt, (0, 1)))(lattice.weights, model.weights), gradients, 1e-9)


def test_intersection_never_drops_weight_in_silence():
    words = jfail.sentence(["a"])
    product, moved = jfail.intersect(words, words), words.weights.replace(initial=np.zeros(2))
    with pytest.raises(jfail.JfailError, match="become initial"):
        product.combine(moved, words.weights)
    assert np.isnan(jax.jit(product.combine)(moved, words.weights).initial).all()
    with pytest.warns(jfail.JfailWarning, match="lacks 'b'.*probability zero"):
        assert total_of(jfail.intersect(jfail.sentence(["b"]), words)) == -np.inf
    with pytest.raises(jfail.JfailError, match="same semiring"):
        jfail.intersect(words, jfail.sentence(["a"], semiring=Real))
    with pytest.raises(jfail.JfailError, match="commutative"):
        jfail.intersect(*[jfail.sentence(["a"], semiring=matrices(2))] * 2)
    with pytest.raises(jfail.JfailError, match=r"text\.split"):
        jfail.sentence("a b")
