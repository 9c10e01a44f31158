"""Path queries and chains, against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close, deep_chain, random_spec
from scipy import special, stats

import jfail
from jfail.semirings import Counting, MaxPlus

ALGORITHMS = ["wavefront", "memo", "expand", "general"]


def keys(paths):
    return [
        (start, tuple(arc for arc in arcs if arc >= 0))
        for start, arcs in zip(paths.start.tolist(), paths.arcs.tolist())
    ]


@pytest.mark.quick_cases("float32-[wme]")
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_top_k_equals_enumeration(algorithm, tolerance):
    for spec in [*(random_spec(seed, states=2 + seed % 8) for seed in range(25)), deep_chain(24, "Log", True)]:
        fsa = spec.build()
        found = jfail.top_k(jfail.schedule(fsa, algorithm), fsa.weights, 6)
        expected = sorted((path for path in spec.paths() if path[0] > -np.inf), reverse=True)[:6]
        expected += [(-np.inf, -1, ())] * (6 - len(expected))
        assert keys(found) == [path[1:] for path in expected]
        assert_close(found.weight, np.array([path[0] for path in expected]), tolerance)


@pytest.mark.parametrize("count", [1, 4, 30])
def test_best_strings_equal_enumeration(count):
    for seed in range(30):
        spec, best = random_spec(seed, states=9, labels="abc", epsilons=0.2), {}
        for weight, _, arcs in sorted(path for path in spec.paths() if path[0] > -np.inf):
            best[tuple(spec.arcs[arc][1] for arc in arcs if spec.arcs[arc][1] is not None)] = weight
        expected = sorted(best.items(), key=lambda item: -item[1])[:count]
        found = jfail.best_strings(spec.build(), count)
        assert [tuple(words) for _, words in found] == [words for words, _ in expected]
        np.testing.assert_allclose([score for score, _ in found], [score for _, score in expected], atol=1e-5)


@pytest.mark.parametrize("algebra", ["Real", "MaxPlus", "Tropical"])
def test_best_path_in_each_ranked_semiring_under_vmap(algebra):
    specs = [random_spec(seed, algebra, zeros=0) for seed in (3, 4, 5)]
    found = jax.jit(jax.vmap(jfail.best_path))(*jfail.batch([spec.build() for spec in specs]))
    expected = [(min if algebra == "Tropical" else max)(spec.paths()) for spec in specs]
    assert keys(found) == [path[1:] for path in expected]
    assert_close(found.weight, np.array([path[0] for path in expected]))


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["wavefront", "general"])
def test_exactly_one_path_wins_a_tie(algorithm):
    arcs = [(at, label, at + 1) for at in range(3) for label in "abcdefg"] + [(4, "h", 1)]
    fsa = jfail.Automaton.from_arcs(arcs, failures=[(0, 4)], initial={0: 0}, final={3: 0}, semiring=MaxPlus)
    schedule = jfail.schedule(fsa, algorithm)
    path, used = jfail.best_path(schedule, fsa.weights), jfail.marginals(schedule, fsa.weights).arcs
    assert sorted(used.tolist()) == [0] * 19 + [1] * 3
    assert sorted(path.arcs[:3].tolist()) == np.flatnonzero(used).tolist()
    assert fsa.spell(path.arcs) == [arcs[arc][1] for arc in path.arcs[:3]]
    assert len(set(keys(jfail.top_k(schedule, fsa.weights, 50)))) == 50
    assert_close(jax.grad(lambda w: jfail.best_path(schedule, w).weight)(fsa.weights).arcs, used)


@pytest.mark.quick_cases("wavefront")
@pytest.mark.parametrize("algorithm", ["wavefront", "general"])
@pytest.mark.slow
def test_samples_and_entropy_fit_the_distribution(algorithm):
    spec = random_spec(3, states=6)
    fsa, paths = spec.build(), [path for path in spec.paths() if path[0] > -np.inf]
    schedule, mass = jfail.schedule(fsa, algorithm), special.softmax([path[0] / 3 for path in paths])
    weights = jax.tree.map(lambda x: x / 3, fsa.weights)
    drawn = keys(jfail.sample(schedule, weights, jax.random.key(0), 5000))
    seen = [drawn.count(path[1:]) for path in paths]
    assert len(paths) > 4
    assert sum(seen) == 5000
    assert stats.chisquare(seen, 5000 * mass).pvalue > 0.01
    assert_close(jfail.entropy(schedule, weights), stats.entropy(mass))
    assert np.isfinite(jax.grad(jfail.entropy, argnums=1)(schedule, weights).arcs).all()
    dead = weights.replace(final=jnp.full(6, -jnp.inf))
    assert (jfail.entropy(schedule, dead), jfail.sample(schedule, dead, jax.random.key(0)).start) == (0, -1)


def test_path_queries_name_what_they_lack():
    fsa = random_spec(3, "Real").build()
    with pytest.raises(jfail.JfailError, match="subtracts"):
        jfail.best_path(jfail.schedule(fsa, "ring"), fsa.weights)
    counting = jfail.sentence(["a"], semiring=Counting)
    with pytest.raises(jfail.JfailError, match="Counting weights cannot be ranked"):
        jfail.best_path(jfail.schedule(counting), counting.weights)
