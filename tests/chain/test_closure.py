"""Sums over paths of every length, against a dense linear solve of the expanded automaton."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from peak import run_with_peak
from reference import Spec, assert_close, random_spec

import jfail
from jfail.semirings import Boolean, Counting, Expectation, Log, MaxPlus, Real, SignedLog, Tropical, matrices


def closure(fsa, weights=None):
    return jfail.Chain.from_automaton(fsa).closure(fsa.weights if weights is None else weights)


def automaton(arcs, final, semiring=Real, failures=()):
    """From real weights, which `Log` gets as logarithms."""
    fsa = jfail.Automaton.from_arcs(arcs, failures=failures, initial={0: 1}, final=final, semiring=Real)
    return fsa if semiring is Real else fsa.with_weights(logs(fsa.weights, semiring))


def logs(weights, semiring=Log):
    with np.errstate(divide="ignore"):
        return jax.tree.map(lambda x: np.log(np.asarray(x)), weights).replace(semiring=semiring)


def matrix(spec, weights, xp=np):
    """The expanded automaton's transition matrix, in plain numbers."""
    cells = [[0.0] * spec.num_states for _ in range(spec.num_states)]
    for state in range(spec.num_states):
        for detour, arc in spec.moves(state):
            cells[state][spec.arcs[arc][2]] += math.prod(weights.failures[i] for i in detour) * weights.arcs[arc]
    return xp.array(cells)


def solved(spec, weights):
    weights = jax.tree.map(np.asarray, weights)
    return weights.initial @ np.linalg.solve(np.eye(spec.num_states) - matrix(spec, weights), weights.final)


def slopes(spec, weights):
    """The gradient of `solved`, by complex steps."""
    leaves, structure = jax.tree.flatten(jax.tree.map(lambda x: np.asarray(x, complex), weights))

    def slope(leaf, at):
        stepped = [x + 1e-30j * (np.arange(len(x)) == at) * (index == leaf) for index, x in enumerate(leaves)]
        return solved(spec, structure.unflatten(stepped)).imag * 1e30

    return structure.unflatten(np.array([slope(leaf, at) for at in range(len(x))]) for leaf, x in enumerate(leaves))


def cyclic(seed, radius, **options):
    """A random automaton, and float64 weights under which its paths shrink at this rate."""
    spec = random_spec(seed, "Real", cyclic=True, **options)
    weights = jax.tree.map(lambda x: np.asarray(x, float), spec.build().weights)
    for _ in range(60):
        weights = weights.replace(
            arcs=weights.arcs * (radius / abs(np.linalg.eigvals(matrix(spec, weights))).max()) ** 0.5
        )
    return spec, jfail.Chain.from_automaton(spec.build()), weights


def check_against_a_dense_solve(seed, semiring, tolerance):
    spec, chain, _ = cyclic(seed, 0.5)
    both = jax.jit(jax.value_and_grad(chain.closure))
    for radius in (0.3, 0.9, 0.99):
        weights = cyclic(seed, radius)[2]
        total, gradient = solved(spec, weights), slopes(spec, weights)
        assert total > 0
        if semiring is Log:
            gradient = jax.tree.map(lambda g, w, total=total: g * w / total, gradient, weights)
            weights, total = logs(weights), np.log(total)
        assert_close(both(weights), (total, gradient), 30 * tolerance if tolerance < 1e-8 else tolerance)


@pytest.mark.newest
@pytest.mark.quick_cases("float32-semiring0")
@pytest.mark.parametrize("semiring", [Log, Real])
def test_the_sum_and_its_gradient_equal_a_dense_solve(semiring, tolerance):
    check_against_a_dense_solve(3, semiring, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 4, 5, 7])
def test_more_random_automata(seed, x64):
    check_against_a_dense_solve(seed, [Log, Real][seed % 2], 1e-9)


@pytest.mark.slow
def test_the_accelerators_lowering(as_for_accelerators):
    check_against_a_dense_solve(3, Log, 2e-4)


@pytest.mark.quick_cases("float32-semiring0")
@pytest.mark.parametrize("semiring", [Log, Real])
def test_slow_loops_are_right_and_divergent_ones_are_errors(semiring, tolerance):
    """One topology, whose weights make it a loop, a cycle of period 3, or loops in a row."""
    arcs = [(0, "a", 0), (0, "b", 1), (1, "a", 1), (1, "b", 2), (2, "a", 0)]
    chain = jfail.Chain.from_automaton(automaton(arcs, {0: 1}))

    def weights(arcs, final):
        real = jfail.Weights(np.array(arcs, float), np.zeros(0), np.eye(3)[0], np.eye(3)[final], Real)
        return real if semiring is Real else logs(real)

    sums = [
        ([0.999, 0, 0, 0, 0], 0, 1000),
        ([0, 0.999, 0, 1, 1], 0, 1000),
        ([0.999, 1, 0.5, 0, 0], 1, 2000),
        ([0.5, 1, 0.999, 0, 0], 1, 2000),
        ([0.999, 1, 0.999, 0, 0], 1, 1e6),
        ([0.5, 0, 7, 0, 0], 0, 2),  # No path enters the heavy loop,
        ([0.5, 1, 7, 0, 0], 0, 2),  # or leaves it.
    ]
    for arcs, final, total in sums:
        found = float(chain.closure(weights(arcs, final)))
        assert (found if semiring is Real else math.exp(found)) == pytest.approx(total, rel=min(tolerance, 1e-4))
    diverging = [[1, 0, 0, 0, 0], [1.001, 0, 0, 0, 0], [0, 1, 0, 1, 1], [0, 0.1, 0, 10, 1], [1, 1e-30, 0.5, 0, 0]]
    for arcs in diverging:
        with pytest.raises(jfail.CycleError, match="diverges: the cycles weigh 1 or more"):
            chain.closure(weights(arcs, int(arcs[2] > 0)))
    batch = jax.tree.map(lambda *x: np.stack(x), weights(diverging[0], 0), weights(sums[0][0], 0))
    assert np.isnan(jax.vmap(chain.closure)(batch)).tolist() == [True, False]
    with jfail.limits(rounds=100), pytest.raises(jfail.LimitError, match=r"101 rounds.*limits.rounds=N"):
        chain.closure(weights(*sums[2][:2]))
    assert np.isnan(chain.closure(weights([np.nan, 0, 0, 0, 0], 0)))


@pytest.mark.slow
@pytest.mark.parametrize("semiring", [Log, Real])
def test_a_gradient_is_nan_only_if_the_accepting_paths_diverge(semiring):
    fsa = automaton(
        [(0, "a", 0, 0.5), (0, "b", 1, 1), (1, "a", 1, 1), (2, "a", 2, 3), (2, "b", 0, 1)], {0: 1}, semiring
    )
    gradient = jax.jit(jax.grad(jfail.Chain.from_automaton(fsa).closure))
    assert_close(gradient(fsa.weights).arcs, np.array([4 if semiring is Real else 1, 0, 0, 0, 0]))
    assert np.isnan(gradient(fsa.weights.replace(arcs=fsa.weights.arcs + 1)).arcs[0])


def test_large_weights_and_bans(tolerance):
    arcs = [(0, "a", 1, -5000), (1, "a", 1, math.log(0.999)), (1, "b", 2, 0), (2, "a", 2, -0.1), (2, "b", 1, -1e30)]
    fsa = jfail.Automaton.from_arcs(arcs, initial={0: 800}, final={1: 0, 2: -1e30})
    assert closure(fsa) == pytest.approx(-4200 + math.log(1000), rel=tolerance / 1000)
    assert closure(fsa, fsa.weights.replace(final=np.full(3, -np.inf))) == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("semiring", [Log, MaxPlus])
def test_a_vast_weight_hides_neither_a_path_nor_a_cycle(semiring):
    arcs = [(0, "a", 1), (1, "a", 2), (2, "a", 3), (3, "a", 3)]
    fsa = jfail.Automaton.from_arcs(arcs, initial={0: 0}, final={3: -1e30}, semiring=semiring)
    chain, weights = jfail.Chain.from_automaton(fsa), fsa.weights
    assert chain.closure(weights.replace(arcs=np.array([0, 0, 0, -1]))) == np.float32(-1e30)
    with pytest.raises(jfail.CycleError):
        chain.closure(weights.replace(arcs=np.array([0, 0, 0, 0.5]), final=weights.final.at[0].set(0)))
    assert not chain.closure(weights.replace(arcs=-np.ones(4), initial=weights.initial.at[1].set(np.inf))) < np.inf


@pytest.mark.slow
def test_counts_are_right_when_every_path_has_a_large_weight_or_else_nan():
    fsa = jfail.Automaton.from_arcs([(0, "a", 1), (1, "a", 1)], initial={0: 0}, final={1: 0})
    gradient = jax.jit(jax.grad(jfail.Chain.from_automaton(fsa).closure))
    for weight, count in ((-1e4, 1), (-1e7, 1), (-1e9, 1), (-1e30, np.nan)):
        assert_close(gradient(fsa.weights.replace(arcs=np.array([weight, math.log(0.5)]))).arcs[1], count, 1e-5)


@pytest.mark.slow
def test_vmap_and_second_derivatives(x64):
    spec, chain, weights = cyclic(3, 0.8)
    start, direction = logs(weights), np.random.default_rng(0).normal(size=len(weights.arcs))

    def total(step):
        return chain.closure(start.replace(arcs=start.arcs + step * direction))

    def expected(step):
        return np.log(solved(spec, weights.replace(arcs=weights.arcs * np.exp(step * direction))))

    steps = np.array([-0.02, 0, 0.01])
    first = np.array([(expected(x + 1e-30j)).imag * 1e30 for x in steps])
    second = np.array([(expected(x + 1e-6 + 1e-30j) - expected(x - 1e-6 + 1e-30j)).imag * 1e30 / 2e-6 for x in steps])
    assert_close(jax.jit(jax.vmap(lambda x: jax.jvp(jax.grad(total), [x], [1.0])))(steps), (first, second), 1e-6)


@pytest.mark.slow
def test_the_gradient_of_a_batch_and_of_a_gradient_in_memory_that_the_rounds_do_not_change():
    fsa = automaton([(0, "a", 0, 0.5)], {0: 1})
    chain = jfail.Chain.from_automaton(fsa)

    def total(loop):
        return chain.closure(fsa.weights.replace(arcs=loop[None]))

    assert_close(jax.grad(lambda x: jax.vmap(total)(x).sum())(np.array([0.5, 0.9])), np.array([4, 100]))
    assert jax.grad(jax.grad(total))(jnp.float32(0.5)) == pytest.approx(16)
    with jfail.limits(rounds=2**30):
        assert jax.jit(jax.grad(total)).lower(jnp.float32(0.5)).compile().memory_analysis().temp_size_in_bytes < 2**16


@pytest.mark.quick_cases("float32-semiring0")
@pytest.mark.parametrize("semiring", [MaxPlus, Tropical])
def test_the_best_path_is_exact_among_cycles_of_weight_zero(semiring, tolerance):
    spec, sign = random_spec(3, "MaxPlus", cyclic=True), 1 if semiring is MaxPlus else -1
    fsa, rng = spec.build(), np.random.default_rng(0)
    both = jax.jit(jax.value_and_grad(jfail.Chain.from_automaton(fsa).closure))
    for _ in range(10):
        arcs, failures = ([(*x[:-1], -float(rng.integers(3))) for x in each] for each in (spec.arcs, spec.failures))
        ends = [{state: float(rng.integers(-4, 4)) for state in each} for each in (spec.initial, spec.final)]
        spec = Spec(arcs, failures, *ends, spec.algebra, spec.num_states)
        values = [spec.final.get(state, -math.inf) for state in range(7)]
        for state in [*range(7)] * 7:
            for detour, arc in spec.moves(state):
                values[state] = max(
                    values[state], sum(failures[i][2] for i in detour) + arcs[arc][3] + values[arcs[arc][2]]
                )
        weights = jax.tree.map(lambda x: sign * x, spec.build().weights).replace(semiring=semiring)
        total, counts = both(weights)
        assert total == sign * max(weight + values[state] for state, weight in spec.initial.items())
        assert total == sum(x[n > 0] @ n[n > 0] for x, n in zip(jax.tree.leaves(weights), jax.tree.leaves(counts)))
        assert counts.initial.sum() == counts.final.sum() == 1


def test_rounding_does_not_make_a_cycle_gain_but_a_gain_is_an_error(x64):
    fsa = jfail.Automaton.from_arcs(
        [(0, "a", 1), (1, "a", 0), (0, "b", 2), (2, "a", 2)], initial={0: 0}, final={2: 0}, semiring=MaxPlus
    )
    chain = jfail.Chain.from_automaton(fsa)
    for there, out in np.random.default_rng(0).normal(size=(50, 2)) * [100, 1]:
        assert chain.closure(fsa.weights.replace(arcs=np.array([there, -there, out, -1]))) == out
    with pytest.raises(jfail.CycleError, match="a cycle improves a path"):
        chain.closure(fsa.weights.replace(arcs=np.array([1, -0.999, 0, -1])))
    assert chain.closure(fsa.weights.replace(arcs=np.array([1, 1, -np.inf, -1]))) == -np.inf


def test_booleans_and_counts():
    arcs = [(0, "a", 1, 2), (1, "a", 2, 3), (2, "a", 2, 0), (3, "a", 3, 1), (3, "b", 2, 5)]
    fsa = jfail.Automaton.from_arcs(arcs, failures=[(0, 3, 7)], initial={0: 1}, final={2: 1}, semiring=Counting)
    assert closure(fsa) == 2 * 3 + 7 * 5
    with pytest.raises(jfail.CycleError, match="infinitely many"):
        closure(fsa, fsa.weights.replace(arcs=np.ones(5, int)))
    present = jax.tree.map(lambda x: x > 0, fsa.weights).replace(semiring=Boolean)
    assert closure(fsa, present)
    assert not closure(fsa, present.replace(arcs=np.array([0, 1, 1, 1, 0], bool)))


@pytest.mark.slow
def test_other_semirings_and_negative_weights():
    spec, chain, weights = cyclic(3, 0.9)
    signed = weights.replace(arcs=weights.arcs * np.random.default_rng(0).choice([-1, 1], len(weights.arcs)))
    assert_close(jax.value_and_grad(chain.closure)(signed), (solved(spec, signed), slopes(spec, signed)))
    with np.errstate(divide="ignore"):
        pairs = jax.tree.map(lambda x: (np.where(x < 0, -1.0, 1.0), np.log(abs(x))), signed)
    sign, magnitude = chain.closure(pairs.replace(semiring=SignedLog))
    assert_close(sign * np.exp(magnitude), solved(spec, signed))

    counting = jax.tree.map(lambda x: (x, 0 * x), weights).replace(arcs=(weights.arcs,) * 2, semiring=Expectation)
    expected = slopes(spec, weights)
    assert_close(chain.closure(counting), (solved(spec, weights), expected.arcs @ weights.arcs))
    assert_close(jax.grad(lambda w: chain.closure(w)[1])(counting).failures[1], expected.failures)
    with pytest.raises(jfail.CycleError, match="diverges"):
        chain.closure(jax.tree.map(lambda x: 3 * x, counting))


def test_the_order_of_a_product_is_kept():
    a, b, c, d = np.random.default_rng(0).normal(size=(4, 2, 2)) / 2
    fsa = jfail.Automaton.from_arcs(
        [(1, "a", 0, a)], failures=[(0, 1, b)], initial={0: c}, final={0: d}, semiring=matrices(2)
    )
    assert_close(closure(fsa), c @ np.linalg.inv(np.eye(2) - b @ a) @ d)


def test_scheduling_a_cycle_points_here():
    with pytest.raises(jfail.CycleError, match=r"closure\(fsa.weights\)"):
        jfail.schedule(automaton([(0, "a", 0)], {0: 1}))


@pytest.mark.slow
def test_the_command_sums_cyclic_files(run):
    files = {"loop": "0 0 a a 1\n0 1 b b\n1 1 <eps> <eps> 2\n2 1 c c\n2 1 <phi> <phi>\n1\n", "heavy": "0 0 a a -1\n0\n"}
    options = "loop", "--failure-label", "<phi>", "--semiring"
    total = 1 / (1 - math.exp(-1)) / (1 - math.exp(-2))
    assert float(run("pathsum", *options, "real", **files)[1].split()[0]) == pytest.approx(total, rel=1e-9)
    assert run("pathsum", *options, "tropical")[1].startswith("0.0000")
    status, output, messages = run("pathsum", "heavy")
    assert (status, output) == (1, "") and "diverges" in messages
    assert "--algorithm auto" in run("pathsum", "heavy", "--algorithm", "memo")[2]


def test_the_command_doubts_epsilons_that_look_like_backoff(run):
    model = "0 1 <eps> <eps> 1\n0 0 a a 2\n1 0 a a 1\n0 1\n1 1\n"
    assert "--failure-label=0" in run("pathsum", "model", model=model)[2]
    assert run("pathsum", "model", "--failure-label", 0)[2] == ""
    assert run("pathsum", "line", line="0 1 <eps> <eps>\n1 2 <eps> <eps>\n2\n")[2] == ""


def test_the_command_does_not_let_an_epsilon_be_inherited(run):
    text = "0 1 <phi> <phi>\n0 0 a a 1\n1 1 <eps> <eps> 1\n1 2 <eps> <eps>\n1 2 b b\n2\n"
    total = run("pathsum", "loop", "--failure-label", "<phi>", "--semiring", "real", loop=text)[1].split()[0]
    assert float(total) == pytest.approx(1 / (1 - math.exp(-1)))


@pytest.mark.slow
def test_a_character_model_equals_a_dense_solve(data, tolerance):
    model = jfail.read_arpa(data / "lm/char3.arpa.gz")
    weights, count = jax.tree.map(lambda x: np.exp(np.asarray(x, float)), model.weights), model.num_states
    own = {(q, a): arc for arc, (q, a) in enumerate(zip(model.sources.tolist(), model.labels.tolist()))}
    failure = dict(zip(model.failure_sources.tolist(), range(model.num_failures)))
    moves, dense = [], np.zeros((count, count))
    for state, label in np.ndindex(count, len(model.symbols)):
        at, detour = state, []
        while (at, label) not in own:
            detour.append(failure[at])
            at = model.fallbacks[detour[-1]]
        arc = own[at, label]
        moves.append((state, detour, arc, weights.arcs[arc] * weights.failures[detour].prod()))
        dense[state, model.targets[arc]] += moves[-1][-1]
    after, before = (
        np.linalg.solve(np.eye(count) - dense, weights.final),
        np.linalg.solve(np.eye(count) - dense.T, weights.initial),
    )
    total, arcs, failures = weights.initial @ after, np.zeros(model.num_arcs), np.zeros(model.num_failures)
    for state, detour, arc, weight in moves:
        share = before[state] * weight * after[model.targets[arc]] / total
        arcs[arc] += share
        failures[detour] += share
    found, counts = jax.value_and_grad(jfail.Chain.from_automaton(model).closure)(model.weights)
    assert_close(
        (found, counts.arcs, counts.failures, counts.final),
        (np.log(total), arcs, failures, before * weights.final / total),
        tolerance,
    )


@pytest.mark.slow
@pytest.mark.grid
def test_the_large_model_within_6_gib(data):
    code = """
import sys, jax, jfail
model = jfail.read_arpa(sys.argv[1])
total, counts = jax.value_and_grad(jfail.Chain.from_automaton(model).closure)(model.weights)
print([float(total), float(counts.final.sum())])
"""
    ((total, ends),), peak = run_with_peak(code, data / "lm/en-us.arpa.gz")
    assert abs(total) < 0.05
    assert ends == pytest.approx(1, abs=1e-4)
    assert peak < 6
