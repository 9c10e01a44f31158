"""The paper's claims as operation counts, and what schedules promise about cycles and compilation."""

import itertools
import math
import re

import chex
import jax
import numpy as np
import pytest
from reference import assert_close, deep_chain, random_spec, shoelaces, total_of

import jfail
from jfail import crf
from jfail._scans import fusion
from jfail.scheduling._general.splitting import static_split
from jfail.scheduling._schedules import Step, StepKind
from jfail.semirings import Real


def count(schedule, operation):
    return sum(line.startswith(operation) for line in str(schedule).splitlines())


def crf_lattice(length=6):
    contexts = crf.Contexts.from_sequences(np.random.default_rng(0).integers(6, size=(8, 9)), 6, order=3)
    return crf.VariableOrderCRF(contexts, np.zeros(len(contexts)), np.zeros((length, 6))).unroll()


def test_a_schedule_prints_its_visits_and_leaves():
    arcs = [(1, "a", 0), (2, "a", 0), (3, "b", 0)]
    fsa = jfail.Automaton.from_arcs(arcs, failures=[(2, 1), (3, 1)], initial={2: 0}, final={0: 0})
    schedule = jfail.schedule(fsa, "general", split="none")
    assert str(schedule).splitlines() == [
        f"Schedule(general, {schedule.operations} operations)",
        "Visit 0",
        "New aggregator 0 for 1",
        "Visit 1 on aggregator 0",
        "Visit 3 on aggregator 0",
        "Leave 3 on aggregator 0",
        "Visit 2 on aggregator 0",
    ]
    assert jfail.schedule(fsa).algorithm in ("wavefront", "memo", "expand")


@pytest.mark.parametrize("split", ["none", "dynamic"])
def test_one_visit_a_state_on_a_crf_lattice(split):
    fsa = crf_lattice()
    assert count(jfail.schedule(fsa, "general", split=split), "Visit") == fsa.num_states
    assert jfail.stats(fsa).compatible is True


def test_only_as_many_aggregators_are_alive_as_the_order_needs():
    schedule = jfail.schedule(crf_lattice(40), "general", split="none")
    assert count(schedule, "New") == 40
    assert set(re.findall(r"aggregator (\d+)", str(schedule))) == {"0"}


def test_aggregators_are_sized_by_the_labels_of_their_tree():
    arcs = [(0, 5, 2), (1, 999_999, 2)]
    fsa = jfail.Automaton.from_arcs(arcs, failures=[(0, 1)], initial={0: 0}, final={2: 0})
    assert jfail.schedule(fsa, "general").operations == 3  # One step clears the tree, and there is one for each arc.


def test_the_shoelaces_need_quadratic_visits_unless_they_are_split():
    for size in (100, 200):
        fsa = shoelaces(size).build()
        visits = {x: count(jfail.schedule(fsa, "general", split=x), "Visit") for x in ("none", "dynamic", "static")}
        assert visits["none"] == 1 + sum((state + 1) // 2 for state in range(1, size))
        assert max(visits["dynamic"], visits["static"]) <= 3 * size
        assert jfail.stats(fsa).compatible is False


def nodes_touched(fsa, **options):
    """A step of `general` may update a whole path of a tree, so this is the fair count to set beside memo's terms."""
    program = jfail.schedule(fsa, "general", **options)._program
    step = Step(*np.asarray(program.steps)[: program.length].T)
    rebuilding, single = [StepKind.PUSH_DOWN, StepKind.SUM_UP], [StepKind.ADD_ARC, StepKind.SET_LEAF]
    cases = [step.kind == StepKind.COPY, np.isin(step.kind, rebuilding), np.isin(step.kind, single)]
    return np.select(cases, [step.num_copied, 3 * step.num_parents, 1], step.height).sum()


def dense_shoelaces(width, count=100):
    """Each state has half of the labels, a different half from its fallback's."""
    states, labels = np.repeat(np.arange(1, count), width), np.tile(np.arange(width), count - 1)
    failures = np.arange(1, count), np.arange(-1, count - 2).clip(0), None
    ends = {"initial": {count - 1: 0}, "final": {0: 0}}
    return jfail.Automaton.from_arrays(states, labels + states // 2 % 2 * width, states - 1, failures=failures, **ends)


@pytest.mark.quick_cases("fsa[0-3]")
@pytest.mark.parametrize("fsa", [*(shoelaces(300, x).build() for x in (1, 4, 16)), *map(dense_shoelaces, (63, 2047))])
def test_dynamic_splitting_costs_at_most_twice_copying_at_every_state(fsa):
    """That is the memoization algorithm. A copy is linear: three touches for each leaf of a tree, at any height."""
    copying = fsa.num_states * 3 * 2 ** len(fsa.symbols).bit_length() + fsa.num_arcs
    assert nodes_touched(fsa, split="dynamic") <= 2 * copying < nodes_touched(fsa, split="none")


def test_a_split_costs_the_same_for_each_label_however_many_there_are():
    ratios = [
        nodes_touched(fsa, split="static") / jfail.schedule(fsa, "memo").operations
        for fsa in map(dense_shoelaces, (63, 511, 4095))
    ]
    assert max(ratios) < 2
    assert ratios[-1] < 1.05 * ratios[0]


def test_the_cost_model_charges_the_root():
    arcs = [(0, 0, 2), *((1, label, 2) for label in range(1000))]
    fsa = jfail.Automaton.from_arcs(arcs, failures=[(0, 1)], initial={0: 0}, final={2: 0})
    assert 3000 < nodes_touched(fsa) < 4000 < jfail.stats(fsa).costs["general"] < 5000


def test_ring_pays_for_each_state_between_a_label_and_the_one_that_it_overrides():
    arcs = [(state, label, 401) for state in (0, 400) for label in range(400)]
    failures = [(state, state + 1) for state in range(400)]
    fsa = jfail.Automaton.from_arcs(arcs, failures=failures, initial={0: 1}, final={401: 1}, semiring=Real)
    assert 400 * 400 < jfail.schedule(fsa, "ring").operations < 400 * 410
    assert jfail.schedule(fsa).operations < 10_000


def test_the_static_split_is_the_best_of_all_subsets():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        fallback = np.array([-1, *(rng.integers(max(0, state - 1 - seed % 4), state) for state in range(1, 9))])
        update, copy, depth = rng.integers(1, 5, 9), np.full(9, rng.integers(1, 40)), np.zeros(9, int)
        for state in range(1, 9):
            depth[state] = depth[fallback[state]] + 1

        def worst_cost(split, fallback=fallback, update=update, copy=copy):
            total = sum(copy[state] + update[state] for state in range(9) if split[state])
            for state in range(9):
                while state and not split[state]:
                    total, state = total + 2 * update[state], fallback[state]
            return total

        best = min(worst_cost([False, *subset]) for subset in itertools.product([False, True], repeat=8))
        assert worst_cost(static_split(fallback, depth, update, copy + update)) == best


@pytest.mark.parametrize(
    "spec",
    [lambda n: shoelaces(n, 4), deep_chain, lambda n: deep_chain(n, recurring=True)],
    ids=["shoelaces", "distinct labels", "overridden labels"],
)
def test_wavefront_stays_within_its_bound(spec):
    for size in (250, 4000):
        fsa = spec(size).build()
        bound = 2 * fsa.num_states + fsa.num_arcs * (1 + 3 * math.log2(len(fsa.symbols)))
        assert jfail.schedule(fsa, "wavefront").operations <= bound


def test_stats_equal_counts_by_definition():
    for seed in range(20):
        spec = random_spec(seed, states=14, failing=0.95)
        fsa, states = spec.build(), range(14)
        stats, fallback = jfail.stats(fsa), {source: target for source, target, _ in spec.failures}
        chains = [list(itertools.takewhile(lambda q: q is not None, _chain(fallback, state))) for state in states]
        cells = 14 * len({arc[1] for arc in spec.arcs} - {None})
        moves = [(state, spec.arcs[arc][1]) for state in states for _, arc in spec.moves(state)]
        assert (stats.states, stats.arcs, stats.failures) == (14, len(spec.arcs), len(spec.failures))
        assert stats.sparsity == len({arc[:2] for arc in spec.arcs if arc[1]}) / cells
        assert stats.expanded_sparsity == len({move for move in moves if move[1]}) / cells
        assert stats.expanded_arcs == len(moves) == jfail.expand(fsa).num_arcs
        assert stats.longest_failure_path == max(map(len, chains))
        assert stats.largest_tree == np.bincount([chain[-1] for chain in chains]).max()
        assert stats.compatible == (count(jfail.schedule(fsa, "general", split="none"), "Visit") == 14)


def _chain(fallback, state):
    while True:
        yield state
        state = fallback.get(state)


def test_predicted_costs_are_near_the_operations():
    fsa = crf_lattice()
    fsa = fsa.with_weights(jax.tree.map(np.exp, fsa.weights).replace(semiring=Real))
    for algorithm, cost in jfail.stats(fsa).costs.items():
        operations = nodes_touched(fsa) if algorithm == "general" else jfail.schedule(fsa, algorithm).operations
        assert 0.5 < cost / operations < 2


@pytest.mark.parametrize("algebra", ["Log", "matrices", "Expectation"])
def test_expand_keeps_the_pathsum(algebra):
    for seed in range(10):
        spec = random_spec(seed, algebra)
        expanded = jfail.expand(spec.build())
        assert expanded.num_failures == 0
        assert_close(jfail.pathsum(jfail.schedule(expanded), expanded.weights), spec.pathsum())


def test_expand_is_differentiable():
    fsa = random_spec(3).build()
    schedule = jfail.schedule(jfail.expand(fsa))
    gradient = jax.jit(jax.grad(lambda w: jfail.pathsum(schedule, jfail.expand(fsa.with_weights(w)).weights)))
    assert_close(gradient(fsa.weights), jfail.marginals(jfail.schedule(fsa), fsa.weights))


def test_auto_does_not_subtract():
    arcs = [(0, "a", 2, 1.0), (1, "a", 2, 1e9), (1, "b", 2, 1.0)]
    fsa = jfail.Automaton.from_arcs(arcs, failures=[(0, 1)], initial={0: 1}, final={2: 1}, semiring=Real)
    assert total_of(fsa, "auto") == 2


@pytest.mark.parametrize("algorithm", ["auto", "wavefront", "general", "ring", "memo", "expand"])
@pytest.mark.parametrize("size", [1, 3, 20_000])
def test_a_cycle_is_refused_with_its_states(algorithm, size):
    states = np.arange(size + 2)
    targets = np.where(states == size + 1, 2, states + 1)
    fsa = jfail.Automaton.from_arrays(states, states % 2, targets, initial={0: 1}, final={2: 1}, semiring=Real)
    cycle = {1: "2 → 2", 3: "2 → 3 → 4 → 2"}.get(size, r"2 → 3 → .* → \.\.\. → 2")
    with pytest.raises(jfail.CycleError, match=f"{cycle}.*Intersect"):
        jfail.schedule(fsa, algorithm)
    assert jfail.stats(fsa).compatible is None


def test_a_cycle_through_an_inherited_arc_is_refused():
    fsa = jfail.Automaton.from_arcs([(1, "a", 0)], failures=[(0, 1)], initial={0: 0}, final={0: 0})
    with pytest.raises(jfail.CycleError, match="0 → 0"):
        jfail.schedule(fsa)


def test_a_wide_circuit_with_a_cycle_is_refused():
    states = np.arange(400_000)
    fsa = jfail.Automaton.from_arrays(
        states, states * 0, np.r_[1, 0, states[2:] + 400_000], initial={0: 0}, final={0: 0}
    )
    with pytest.raises(jfail.CycleError, match="0 → 1 → 0"):
        jfail.schedule(fsa)


@pytest.mark.quick_cases("auto")
@pytest.mark.parametrize("algorithm", ["auto", "general"])
def test_equal_automata_share_a_compilation_and_a_stream_needs_few(algorithm):
    once = jax.jit(chex.assert_max_traces(lambda *x: jfail.pathsum(*x), n=1))
    for fsa in (random_spec(0).build(), random_spec(0).build()):
        once(jfail.schedule(fsa, algorithm), fsa.weights)
    total = jax.jit(chex.assert_max_traces(lambda schedule, weights: jfail.pathsum(schedule, weights), n=5))
    for seed in range(40):
        fsa = random_spec(seed, states=5 + 7 * seed).build()
        schedule = jfail.schedule(fsa, algorithm)
        assert total(*jfail.pad(schedule, fsa.weights)) == pytest.approx(jfail.pathsum(schedule, fsa.weights))


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["wavefront", "general"])
def test_the_gradient_does_not_copy_its_carry(algorithm):
    """A copy inside the loop would make it quadratic. The schedule is closed over, as a constant."""
    fsa = crf_lattice(30)
    schedule = jfail.schedule(fsa, algorithm)
    compiled = jax.jit(jax.grad(lambda w: jfail.pathsum(schedule, w))).lower(fsa.weights).compile()
    computations = {text.split()[0]: text for text in compiled.as_text().split("\n\n") if text.strip()}
    bodies = [computations[name] for name in re.findall(r"body=(%[\w.-]+)", compiled.as_text())]
    assert bodies
    assert not [size for body in bodies for size in re.findall(r"f32\[(\d+)\S* copy\(", body) if int(size) > 2000]
    assert_close(compiled(fsa.weights).arcs.sum(), 30)


@pytest.mark.newest
@pytest.mark.skipif(not fusion._ENABLED, reason="this version of JAX runs the plain loops")
@pytest.mark.parametrize("algorithm", ["wavefront", "general"])
@pytest.mark.parametrize("algebra", ["Log", "Real", "MaxPlus"])
def test_the_value_and_gradient_loops_are_each_one_kernel(algorithm, algebra):
    """An operation that the kernel emitter lacks would make them ten times slower, and change no result."""
    fsa = random_spec(3, algebra).build()
    lowered = jax.jit(jax.grad(jfail.pathsum, argnums=1)).lower(jfail.schedule(fsa, algorithm), fsa.weights)
    found, loops = lowered.as_text().count("xla_cpu_small_call"), 2 + (algebra == "Real")  # It checks for underflow.
    # From JAX 0.12, each loop's body is a kernel too.
    assert found >= 2 * loops if jax.__version_info__[:2] >= (0, 12) else found == loops
