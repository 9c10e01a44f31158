"""One property suite for every algorithm and option, against enumeration."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import ALGEBRAS, Spec, assert_close, deep_chain, random_spec, shoelaces

import jfail
from jfail.scheduling._schedules import StepKind
from jfail.semirings import Log, Real

VARIANTS = {
    **{name: {"algorithm": name} for name in ("auto", "wavefront", "memo", "expand", "ring")},
    **{f"general-{split}": {"algorithm": "general", "split": split} for split in ("none", "dynamic", "static")},
    **{f"general-{name}": {"algorithm": "general", "aggregator": name} for name in ("subtraction", "division")},
}


def supports(variant, algebra):
    semiring = ALGEBRAS[algebra].semiring
    if variant == "general-division":
        return semiring.has_subtraction and semiring.has_division
    return semiring.has_subtraction or variant not in ("ring", "general-subtraction")


def cases(algebras, variants=VARIANTS):
    pairs = [(variant, algebra) for algebra in algebras for variant in variants if supports(variant, algebra)]
    return pytest.mark.parametrize(("variant", "algebra"), pairs)


# The other variants are other schedules for the same scans.
SCANS = ["wavefront", "ring", "general-dynamic", "general-subtraction", "general-division"]


def planned(spec, variant):
    fsa = spec.build()
    return jfail.schedule(fsa, **VARIANTS[variant]), fsa.weights


@pytest.mark.quick_cases("float32-(auto|memo|expand|ring)|float32-.*-(Real|Log|matrices)$|float64-auto-Log")
@cases(ALGEBRAS)
def test_pathsum_equals_enumeration(variant, algebra, tolerance):
    specs = [random_spec(seed, algebra, states=1 + seed % 9) for seed in range(25)]
    depth = 12 if variant.startswith("general") else 24
    specs += [shoelaces(9, 1, algebra), deep_chain(12, algebra), deep_chain(depth, algebra, recurring=True)]
    for spec in specs:
        if algebra == "Counting" and spec.pathsum() > 2**30:
            continue
        assert_close(jfail.pathsum(*planned(spec, variant)), spec.pathsum(), tolerance, spec.algebra)


@pytest.mark.quick_cases("Real")
@cases(["Real", "matrices"])
def test_backward_values_equal_enumeration(variant, algebra):
    for seed in range(8):
        spec = random_spec(seed, algebra)
        assert_close(jfail.backward_values(*planned(spec, variant)), np.array(spec.backward_values()))


@pytest.mark.quick_cases("wavefront")
@pytest.mark.parametrize("variant", VARIANTS)
def test_larger_automata_equal_a_dynamic_program_over_expanded_arcs(variant, x64, both_ways):
    """Many labels and deep trees reach the tall sum trees, the path-copying trees and the copied aggregators."""
    for seed, (reach, degree) in enumerate([(1, 3), (2, 4), (3, 40), (60, 6), (60, 60), (2, 1)]):
        rng, count = np.random.default_rng(seed), 70
        arcs = [
            (q, int(rng.integers(90)), int(rng.integers(q + 1, count)), rng.uniform(0, 0.05))
            for q in range(count - 1)
            for _ in range(rng.integers(degree + 1) if q < count - 2 else 150)
        ]
        failures = [
            (q, min(q + int(rng.integers(reach)) + 1, count - 2), rng.uniform(0.8, 1.1)) for q in range(count - 2)
        ]
        spec, beta = Spec(arcs, failures, {0: 1.0}, {count - 1: 1.0}, ALGEBRAS["Real"]), {count - 1: 1.0}
        for q in reversed(range(count - 1)):
            beta[q] = sum(
                math.prod(failures[i][2] for i in detour) * arcs[arc][3] * beta[arcs[arc][2]]
                for detour, arc in spec.moves(q)
            )
        assert_close(jfail.backward_values(*planned(spec, variant)), np.array([beta[q] for q in range(count)]), 1e-9)


@pytest.mark.quick_cases("matrices")
@pytest.mark.parametrize("split", ["dynamic", "static"])
@pytest.mark.parametrize(("algebra", "labels"), [("matrices", 30), ("Log", 60)])
def test_rebuilt_aggregators_equal_enumeration(algebra, labels, split):
    """Dense states are copied and rebuilt, from aggregators in which sparse ones have left multipliers owing."""
    rng, draw = np.random.default_rng(0), ALGEBRAS[algebra].draw
    degrees = {0: 2, 1: labels - 2, 2: 1, 3: labels - 3, 4: 2, 5: labels - 1}
    arcs = [(q, int(x), 6, draw(rng)) for q, size in degrees.items() for x in rng.permutation(labels)[:size]]
    spec = Spec(arcs, [(q, q + 1, draw(rng)) for q in range(5)], {0: draw(rng)}, {6: draw(rng)}, ALGEBRAS[algebra], 7)
    schedule, weights = planned(spec, f"general-{split}")
    assert StepKind.PUSH_DOWN in schedule._program.steps[:, 0]
    assert_close(jfail.backward_values(schedule, weights), np.array(spec.backward_values()))
    if algebra == "Log" and split == "dynamic":
        plain = planned(spec, "wavefront")
        assert_close(jfail.marginals(schedule, weights), jfail.marginals(*plain))
        assert_close(jfail.top_k(schedule, weights, 9).weight, np.sort([path[0] for path in spec.paths()])[:-10:-1])


def _unit(arcs, failures, initial, final):
    weighted = [[(*arc, 1.0) for arc in items] for items in (arcs, failures)]
    return Spec(*weighted, dict.fromkeys(initial, 1.0), dict.fromkeys(final, 1.0), ALGEBRAS["Real"])


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_papers_figures(variant):
    tree = _unit([(2, "a", 3), (4, "a", 6), (4, "b", 5), (7, "b", 8)], [(1, 2), (2, 4), (7, 4)], [1], [3, 5, 6, 8])
    assert jfail.backward_values(*planned(tree, variant)).tolist() == [0, 2, 2, 1, 2, 1, 1, 2, 1]
    arcs = [(0, "a", 2, 2.0), (0, "a", 3, 3.0), (0, "b", 3, 5.0), (1, "c", 4, 7.0), (1, "b", 5, 11.0)]
    fragment = Spec(arcs, [(0, 1, 1.0)], {0: 1.0}, {1: 100.0, 2: 1.0, 3: 1.0, 4: 1.0, 5: 1.0}, ALGEBRAS["Real"])
    assert jfail.pathsum(*planned(fragment, variant)) == 2 + 3 + 5 + 7  # The fallback's final weight is not inherited.


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_last_figure_is_cyclic_only_with_its_failure_arcs(variant):
    spec = _unit([(1, "a", 2), (1, "b", 3), (2, "a", 3)], [(2, 1)], [1], [3])
    if variant == "ring" or variant.startswith("general"):
        with pytest.raises(jfail.CycleError, match=r'1 → 2 → 1.*algorithm="auto"'):
            planned(spec, variant)
    else:
        assert jfail.pathsum(*planned(spec, variant)) == 3


@pytest.mark.parametrize("variant", VARIANTS)
def test_zero_arcs_and_dead_ends_block_but_epsilons_do_not(variant):
    arcs = [(0, "a", 2, 0.0), (0, "b", 3, 1.0), (0, None, 2, 2.0), (1, None, 2, 64.0)]
    arcs += [(1, "a", 2, 4.0), (1, "b", 2, 8.0), (1, "c", 2, 16.0)]
    assert jfail.pathsum(*planned(Spec(arcs, [(0, 1, 1.0)], {0: 1.0}, {2: 1.0}, ALGEBRAS["Real"]), variant)) == 18


@pytest.mark.parametrize("variant", VARIANTS)
def test_an_automaton_without_states_or_arcs(variant):
    assert jfail.pathsum(*planned(_unit([], [], [], []), variant)) == 0
    assert jfail.pathsum(*planned(_unit([], [], [0], [0]), variant)) == 1
    assert jfail.pathsum(*planned(_unit([], [(0, 1)], [0], [1]), variant)) == 0


def _scalar(value):
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(value) if jnp.issubdtype(leaf.dtype, jnp.floating))


def _shifted(weights, direction, step):
    return jax.tree.map(lambda w, d: w + step * d, weights, direction)


def _dot(a, b):
    return sum(np.vdot(x, y) for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b)))


def _direction(weights, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda w: jnp.asarray(rng.normal(size=w.shape)), weights)


@pytest.mark.quick_cases("wavefront-(Log|MaxPlus)|dynamic-Log")
@cases(["Real", "Log", "MaxPlus", "Expectation", "matrices"], SCANS)
def test_first_derivatives_equal_finite_differences(variant, algebra, x64):
    def value(schedule, weights):
        return _scalar(jfail.pathsum(schedule, weights))

    gradient = jax.jit(jax.grad(value, argnums=1))
    tangent = jax.jit(lambda schedule, w, d: jax.jvp(lambda w: value(schedule, w), [w], [d])[1])
    depth = 20 if variant == "wavefront" else 12  # Enough for path copying; a taller Fenwick tree would compile anew.
    for spec in [*(random_spec(seed, algebra, zeros=0.2) for seed in range(8)), deep_chain(depth, algebra, True)]:
        schedule, weights = jfail.pad(*planned(spec, variant))
        if value(schedule, weights) == -np.inf:
            continue
        direction = _direction(weights, 0)
        expected = (
            value(schedule, _shifted(weights, direction, 1e-5)) - value(schedule, _shifted(weights, direction, -1e-5))
        ) / 2e-5
        assert_close(_dot(gradient(schedule, weights), direction), expected, 1e-5)
        assert_close(tangent(schedule, weights, direction), expected, 1e-5)


@pytest.mark.quick_cases("wavefront-Log")
@cases(["Real", "Log"], ["wavefront", "general-dynamic", "general-division"])
def test_second_derivatives_in_every_mode(variant, algebra, x64):
    schedule, weights = planned(random_spec(3, algebra, zeros=0.2), variant)
    direction = _direction(weights, 1)

    def value(w):
        return jfail.pathsum(schedule, w)

    def slope(w):
        return jax.jvp(value, [w], [direction])[1]

    gradient = jax.jit(jax.grad(value))
    ahead, behind = (gradient(_shifted(weights, direction, step)) for step in (1e-5, -1e-5))
    expected = jax.tree.map(lambda a, b: (a - b) / 2e-5, ahead, behind)
    assert np.abs(expected.arcs).max() > 1e-3
    along = lambda w: _scalar(jax.tree.map(jnp.multiply, gradient(w), direction))  # noqa: E731
    assert_close(jax.jit(lambda w: jax.jvp(gradient, [w], [direction])[1])(weights), expected, 1e-6)
    assert_close(jax.jit(jax.grad(along))(weights), expected, 1e-6)
    assert_close(jax.jit(jax.grad(slope))(weights), expected, 1e-6)
    hessian = jax.jit(jax.hessian(lambda arcs: value(weights.replace(arcs=arcs))))(weights.arcs)
    assert_close(hessian, hessian.T, 1e-9)


@pytest.mark.quick_cases("wavefront-Log")
@cases(["Real", "Log"], SCANS)
def test_vmap_over_weights_and_over_automata(variant, algebra):
    specs = [random_spec(seed, algebra, states=2 + 2 * seed) for seed in range(4)]
    both = jax.value_and_grad(jfail.pathsum, argnums=1)
    schedules, weights = jfail.batch([spec.build() for spec in specs], **VARIANTS[variant])
    totals, gradients = jax.jit(jax.vmap(both))(schedules, weights)
    summed = jax.jit(jax.grad(lambda w: jax.vmap(jfail.pathsum)(schedules, w).sum()))(weights)
    assert_close(totals, np.array([spec.pathsum() for spec in specs]))
    assert_close(summed, gradients)
    one = jax.jit(both)
    for row, spec in enumerate(specs):
        assert_close(gradients.arcs[row], one(*jfail.pad(*planned(spec, variant)))[1].arcs)

    schedule, weights = jfail.pad(*planned(specs[-1], variant))
    arcs = jnp.stack([weights.arcs * scale for scale in np.linspace(0.5, 1.5, 12)]).reshape(2, 6, -1)
    totals, gradients = jax.jit(jax.vmap(jax.vmap(lambda a: both(schedule, weights.replace(arcs=a)))))(arcs)
    expected = one(schedule, weights.replace(arcs=arcs[1, 3]))
    assert_close((totals[1, 3], gradients.failures[1, 3]), (expected[0], expected[1].failures))


@pytest.mark.quick_cases("wavefront")
@pytest.mark.parametrize("variant", ["wavefront", "general-dynamic"])
def test_a_product_with_integers_has_a_gradient_for_its_floats(variant):
    spec = random_spec(3, "product")
    schedule, weights = planned(spec, variant)
    gradient = jax.grad(lambda x: jfail.pathsum(schedule, weights.replace(arcs=(x, weights.arcs[1])))[0])
    alone = jfail.Weights(weights.arcs[0], weights.failures[0], weights.initial[0], weights.final[0], Log)
    assert_close(gradient(weights.arcs[0]), jfail.marginals(schedule, alone).arcs)


@pytest.mark.quick_cases("wavefront")
@cases(["Log", "MaxPlus", "Tropical", "Real"], ["wavefront", "general-dynamic"])
def test_no_path_gives_zero_with_zero_marginals_and_nan_gives_nan(variant, algebra):
    spec = random_spec(3, algebra, zeros=0)
    schedule, weights = planned(spec, variant)
    dead = weights.replace(final=jnp.full_like(weights.final, spec.algebra.zero))
    assert jfail.pathsum(schedule, dead) == spec.algebra.zero
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(jfail.marginals(schedule, dead)))
    for arc in {arc for _, _, arcs in spec.paths() for arc in arcs}:
        spoiled = weights.replace(arcs=weights.arcs.at[arc].set(np.nan))
        assert np.isnan(jfail.pathsum(schedule, spoiled))
        assert np.isnan(jfail.marginals(schedule, spoiled).arcs).all()


@pytest.mark.parametrize("weight", [1e-30, 1e30])
def test_real_marginals_survive_a_total_out_of_range(weight):
    spec = Spec([(0, "a", 1, weight), (1, "a", 2, weight)], [], {0: 1.0}, {2: 1.0}, ALGEBRAS["Real"])
    assert jfail.marginals(*planned(spec, "auto")).arcs.tolist() == [1, 1]


@pytest.mark.quick_cases("auto|memo|dynamic-Log")
@cases(["Log", "Real"], ["auto", "memo", "ring", "general-dynamic"])
def test_marginals_equal_enumeration(variant, algebra):
    for seed in (3, 4, 5):
        spec = random_spec(seed, algebra)
        paths = spec.paths()
        mass = np.array([path[0] for path in paths])
        mass = np.exp(mass) if algebra == "Log" else mass
        expected = [np.zeros(len(x)) for x in (spec.arcs, spec.failures, range(7), range(7))]
        for share, (_, state, arcs) in zip(mass / mass.sum(), paths):
            expected[2][state] += share
            for arc in arcs:
                expected[0][arc] += share
                expected[1][next(detour for detour, index in spec.moves(state) if index == arc)] += share
                state = spec.arcs[arc][2]
            expected[3][state] += share
        assert_close(jfail.marginals(*planned(spec, variant)), expected)


@pytest.mark.newest
def test_the_example_of_the_design():
    arcs = [(0, "a", 1, 2.0), (2, "a", 1, 3.0), (2, "b", 1, 5.0)]
    fsa = jfail.Automaton.from_arcs(arcs, failures=[(0, 2, 0.5)], initial={0: 1.0}, final={1: 1.0}, semiring=Real)
    schedule = jfail.schedule(fsa, algorithm="auto")
    assert jax.jit(jfail.pathsum)(schedule, fsa.weights) == 4.5
    assert jax.grad(jfail.pathsum, argnums=1)(schedule, fsa.weights).arcs.tolist() == [1, 0, 0.5]
    with jax.disable_jit():
        assert jfail.pathsum(schedule, fsa.weights) == 4.5
