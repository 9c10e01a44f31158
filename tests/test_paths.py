"""Path queries and chains, against enumeration."""

import functools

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


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_top_k_equals_enumeration(algorithm, tolerance):
    for spec in [*(random_spec(seed, states=2 + seed % 8) for seed in range(25)), deep_chain(24, "Log", True)]:
        fsa = spec.build()
        found = jfail.top_k(jfail.schedule(fsa, algorithm), fsa.weights, 6)
        expected = sorted((path for path in spec.paths() if path[0] > -np.inf), reverse=True)[:6]
        expected += [(-np.inf, -1, ())] * (6 - len(expected))
        assert keys(found) == [path[1:] for path in expected]
        assert_close(found.weight, np.array([path[0] for path in expected]), tolerance)


@pytest.mark.parametrize("algebra", ["Real", "MaxPlus", "Tropical"])
def test_best_path_in_each_ranked_semiring_under_vmap(algebra):
    specs = [random_spec(seed, algebra, zeros=0) for seed in (3, 4, 5)]
    found = jax.jit(jax.vmap(jfail.best_path))(*jfail.batch([spec.build() for spec in specs]))
    expected = [(min if algebra == "Tropical" else max)(spec.paths()) for spec in specs]
    assert keys(found) == [path[1:] for path in expected]
    assert_close(found.weight, np.array([path[0] for path in expected]))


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


@pytest.mark.parametrize("algorithm", ["wavefront", "general"])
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


def chain_paths(spec, symbols, scores):
    """(weight, labels) of each path that reads every position; scores[t][label] follows each arc's weight."""
    times = spec.algebra.times

    def onwards(state, at):
        if at == len(scores) and state in spec.final:
            yield spec.final[state], ()
        for detour, arc in spec.moves(state):
            _, label, target, weight = spec.arcs[arc]
            if label is None or at < len(scores):
                read = () if label is None else (symbols.index(label),)
                factors = [*(spec.failures[i][2] for i in detour), weight, *(scores[at][x] for x in read)]
                for rest, labels in onwards(target, at + len(read)):
                    yield functools.reduce(times, [*factors, rest]), read + labels

    return [(times(initial, w), labels) for state, initial in spec.initial.items() for w, labels in onwards(state, 0)]


@pytest.mark.parametrize("algebra", ["Log", "MaxPlus", "matrices"])
@pytest.mark.parametrize("epsilons", [0, 0.25])
def test_a_chain_and_its_unrolling_equal_enumeration(algebra, epsilons):
    masks = np.array([[1, 1, 1], [0, 1, 1], [1, 0, 0], [0, 0, 0]])
    for seed in (3, 4):
        spec, rng = random_spec(seed, algebra, states=5, cyclic=True, epsilons=epsilons), np.random.default_rng(seed)
        fsa = spec.build()
        scores = np.array([[[spec.algebra.draw(rng) for _ in fsa.symbols] for _ in mask] for mask in masks])
        expected = [spec.total(w for w, _ in chain_paths(spec, fsa.symbols, x[m == 1])) for x, m in zip(scores, masks)]
        assert_close(
            jax.jit(jfail.Chain.pathsum)(jfail.Chain.from_automaton(fsa), fsa.weights, scores, masks),
            np.array(expected),
        )
        for row in (0, 3):
            unrolled = jfail.unroll(fsa, scores[row][masks[row] == 1])
            for algorithm in ("auto", "general"):
                assert_close(jfail.pathsum(jfail.schedule(unrolled, algorithm), unrolled.weights), expected[row])


def test_a_chain_decodes_and_differentiates_like_its_unrolling(x64):
    spec = random_spec(4, states=5, cyclic=True, epsilons=0.2)
    fsa = spec.build()
    chain, scores = jfail.Chain.from_automaton(fsa), np.random.default_rng(0).normal(size=(3, len(fsa.symbols)))
    assert tuple(chain.argmax(fsa.weights, scores).tolist()) == max(chain_paths(spec, fsa.symbols, scores))[1]
    assert chain.argmax(fsa.weights, scores * np.nan).tolist() == [-1] * 3
    schedule = jfail.schedule(jfail.unroll(fsa, scores))

    def unrolled(weights, scores):
        return jfail.pathsum(schedule, jfail.unroll(fsa.with_weights(weights), scores).weights)

    for transform in (functools.partial(jax.grad, argnums=(0, 1)), functools.partial(jax.hessian, argnums=1)):
        ours, expected = (jax.jit(transform(f))(fsa.weights, scores) for f in (chain.pathsum, unrolled))
        assert_close(ours, expected, 1e-9)


def test_a_chain_names_its_mistakes():
    fsa = jfail.Automaton.from_arcs([(0, "a", 0), (0, None, 1), (1, None, 0)], initial={0: 0}, final={0: 0})
    with pytest.raises(jfail.CycleError, match="0 → 1 → 0"):
        jfail.Chain.from_automaton(fsa)
    with pytest.raises(jfail.JfailError, match=r"\[\*batch, length, 1\]"):
        jfail.unroll(fsa, np.zeros((3, 2)))
