"""`Chain` against enumeration of its paths, on ordinary weights and on those that underflow."""

import dataclasses
import functools
import pickle
from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import ALGEBRAS, Spec, assert_close, chain_paths, random_spec
from scipy import special, stats

import jfail
from jfail.chain.fast.arithmetic import Logarithms
from jfail.semirings import MaxPlus, Real, Tropical

MASKS = np.array([[1, 1, 1], [0, 1, 1], [1, 0, 1], [1, 0, 0], [0, 0, 0]])


def backoff_spec():
    """One root, a relay past state 1, an arc into a dead end, and a state that no label leads to."""
    arcs = [(0, "a", 1), (0, "b", 0), (0, "c", 3), (1, "a", 2), (2, "b", 1), (2, "c", 4), (3, "c", 0), (5, "a", 3)]
    failures = [(1, 0), (2, 1), (3, 0), (5, 2)]
    rng = np.random.default_rng(0)
    arcs, failures = ([(*item, rng.normal()) for item in items] for items in (arcs, failures))
    return Spec(arcs, failures, {5: 0.3, 0: -0.2}, {0: 0.1, 2: -0.5, 3: 0.4}, num_states=6)


def with_parallel_arcs(spec):
    return dataclasses.replace(spec, arcs=[*spec.arcs, (0, "b", 0, -0.7), (1, "a", 3, 0.2)])


SPECS = {
    "table": backoff_spec(),
    "circuit": with_parallel_arcs(backoff_spec()),
    "epsilons": random_spec(4, states=5, cyclic=True, epsilons=0.25),
}


@functools.cache
def chain_of(name):
    return jfail.Chain.from_automaton(SPECS[name].build())


def reweighted(spec, draw):
    arcs, failures = ([(*item[:-1], draw()) for item in items] for items in (spec.arcs, spec.failures))
    ends = ({state: draw() for state in given} for given in (spec.initial, spec.final))
    return Spec(arcs, failures, *ends, num_states=spec.num_states)


def enumerated(spec, symbols, scores, mask):
    """log Z, its gradients to the weights, the labels' log marginals, and the paths."""
    paths = [path for path in chain_paths(spec, symbols, scores[mask == 1]) if path.weight > -np.inf]
    total = special.logsumexp([-np.inf, *(path.weight for path in paths)])
    counts = [np.zeros(size) for size in (len(spec.arcs), len(spec.failures), spec.num_states, spec.num_states)]
    logs = np.full(scores.shape, -np.inf)
    for path in paths:
        for count, used in zip(counts, (path.arcs, path.failures, [path.start], [path.end])):
            np.add.at(count, list(used), np.exp(path.weight - total))
        at = np.flatnonzero(mask), list(path.labels)
        logs[at] = np.logaddexp(logs[at], path.weight - total)
    return total, counts, logs, paths


@jax.jit
def sums(chain, weights, scores, masks):
    def each(scores, mask):
        return jax.value_and_grad(chain.pathsum, (0, 1))(weights, scores, mask)

    return chain.pathsum(weights, scores, masks), jax.vmap(each)(scores, masks)


def check_sums(name, spec, scores, masks, tolerance):
    fsa = spec.build()
    totals, counts, logs, _ = zip(*(enumerated(spec, fsa.symbols, *row) for row in zip(scores, masks)))
    alone, (values, (by_weight, by_score)) = sums(chain_of(name), fsa.weights, scores, masks)
    assert_close((alone, values), (np.array(totals),) * 2, tolerance)
    assert_close((by_weight, by_score), ([np.array(x) for x in zip(*counts)], np.exp(logs)), tolerance)
    assert not np.asarray(by_score)[np.array(logs) == -np.inf].any()


@pytest.mark.quick_cases("0.25-matrices")
@pytest.mark.parametrize("algebra", ["Log", "MaxPlus", "matrices"])
@pytest.mark.parametrize("epsilons", [0, 0.25])
def test_a_chain_and_its_unrolling_equal_enumeration(algebra, epsilons):
    for seed in (3, 4):
        spec, rng = random_spec(seed, algebra, states=5, cyclic=True, epsilons=epsilons), np.random.default_rng(seed)
        fsa = spec.build()
        scores = np.array([[[spec.algebra.draw(rng) for _ in fsa.symbols] for _ in mask] for mask in MASKS])
        paths = [chain_paths(spec, fsa.symbols, x[mask == 1]) for x, mask in zip(scores, MASKS)]
        expected = [spec.total(path.weight for path in each) for each in paths]
        chain = jfail.Chain.from_automaton(fsa)
        assert_close(jax.jit(jfail.Chain.pathsum)(chain, fsa.weights, scores, MASKS), np.array(expected))
        for row in (0, 4):
            unrolled = jfail.unroll(fsa, scores[row][MASKS[row] == 1])
            for algorithm in ("auto", "general"):
                assert_close(jfail.pathsum(jfail.schedule(unrolled, algorithm), unrolled.weights), expected[row])


@pytest.mark.quick_cases("float32-circuit")
@pytest.mark.parametrize("name", SPECS)
def test_sums_and_gradients_equal_enumeration_at_every_scale(name, tolerance):
    """The scales lie on both sides of where each precision underflows, and a fifth of all weights are bans."""
    rng, num_labels = np.random.default_rng(0), len(SPECS[name].build().symbols)
    for scale in np.repeat([1, 10, 20, 40, 100, 300, 1000], 8):

        def draw(scale=scale):  # Eighths add up exactly, so that float32 can be held to the same tolerance.
            return -np.inf if rng.random() < 0.2 * (scale % 20 == 0) else np.round(8 * scale * rng.normal()) / 8

        scores = np.array([draw() for _ in range(3 * num_labels)]).reshape(1, 3, -1)
        mask = MASKS[rng.integers(3)][None]
        check_sums(name, reweighted(SPECS[name], draw), scores, mask, tolerance * max(1, scale / 200))


@pytest.mark.newest
@pytest.mark.quick_cases("circuit")
@pytest.mark.parametrize("name", ["table", "circuit"])
@pytest.mark.parametrize("gap", [50, 80, 100, 300, 700, 800, 5000])
def test_a_path_far_down_that_is_later_the_only_one_left(name, gap):
    """Two branches never meet. One is `gap` down at one end of the sequence, and the other dies at the other end."""
    arcs = [(0, "a", 0, 0.0), (1, "b", 1, 0.0), (2, "a", 2, 0.0), *[(2, "a", 2, 0.0)] * (name == "circuit")]
    fsa = Spec(arcs, [(3, 1, -1.0)], {0: 0.0, 3: 0.0}, {0: 0.0, 1: 0.0}).build()
    chain, scores = jfail.Chain.from_automaton(fsa), np.zeros((4, 20, 2))
    scores[:2, 0, 1], scores[:2, -1, 0] = -gap, [-np.inf, -gap]  # In the second, the two end up close.
    scores[2:] = scores[:2, ::-1]
    share = np.array([1, 1 / (1 + np.e)] * 2)
    for row in range(4):  # Alone, so that no other sentence sends it on to the next attempt.
        alone, (value, (weights, marginals)) = sums(chain, fsa.weights, scores[row][None], np.ones((1, 20)))
        assert_close((alone[0], value[0]), (-gap - 1 - np.log(share[row]),) * 2, 1e-6)
        assert_close(marginals[0], np.tile([1 - share[row], share[row]], (20, 1)), 1e-3)
        assert_close(weights.failures[0], share[row, None], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["table", "circuit"])
def test_a_backoff_weight_of_ten_to_the_hundred(name):
    for backoff, arc in ((230.0, -230.0), (32.0, -95.0), (-230.0, 230.0)):
        spec = SPECS[name]
        arcs = [(*item[:3], item[3] + arc * (item[0] == 0)) for item in spec.arcs]
        spec = dataclasses.replace(
            spec, arcs=arcs, failures=[(a, b, w + backoff * (b == 0)) for a, b, w in spec.failures]
        )
        check_sums(name, spec, np.random.default_rng(0).normal(size=(5, 3, 3)), MASKS, 2e-4)


@pytest.mark.slow
def test_failure_weights_whose_product_overflows_keep_their_gradient():
    arcs, backoffs = [(0, "a", 6, -70.0), (0, "b", 0, 0.0), (3, "b", 3, 40.0)], [0.0, 0.0, 0.0, 60.0, 40.0, 70.0]
    short = Spec(
        arcs, [(q + 1, q, w) for q, w in enumerate(backoffs)], {6: 0.0}, dict.fromkeys(range(7), 0.0), num_states=7
    )
    cases, rng = [(short, np.array([[70.0, 80], [0, -90]]))], np.random.default_rng(0)
    arcs = [(q, "ab"[rng.integers(2)], int(rng.integers(60)), 0.0) for q in range(0, 60, 7)]
    deep = Spec(arcs, [(q + 1, q, 0.0) for q in range(59)], {59: 0.0}, dict.fromkeys(range(60), 0.0), num_states=60)
    cases += [(reweighted(deep, lambda: rng.normal(1.5, 6)), rng.normal(size=(3, 2))) for _ in range(60)]
    cases += [(reweighted(short, lambda: rng.normal(10, 20)), rng.normal(0, 40, (2, 2))) for _ in range(300)]
    both = jax.jit(lambda *x: (jfail.Chain.pathsum(*x), *jax.value_and_grad(jfail.Chain.pathsum, 1)(*x)))
    for spec, scores in cases:
        fsa = spec.build()
        total, counts, _, _ = enumerated(spec, fsa.symbols, scores, np.ones(len(scores)))
        assert_close(both(jfail.Chain.from_automaton(fsa), fsa.weights, scores), (total, total, counts), 1e-3)


@pytest.mark.slow
@pytest.mark.fast_kernel
@pytest.mark.parametrize("name", SPECS)
def test_bans_and_large_weights_do_not_need_logarithms(name, monkeypatch):
    monkeypatch.setattr(Logarithms, "from_log", lambda _, values: values * np.nan)
    jax.clear_caches()
    spec, scores = SPECS[name], np.random.default_rng(0).normal(size=(3, 3, len(SPECS[name].build().symbols)))
    banned = dataclasses.replace(spec, arcs=[(*spec.arcs[0][:3], -np.inf), (*spec.arcs[1][:3], -1e4), *spec.arcs[2:]])
    try:
        check_sums(name, banned, scores * 20, MASKS[:3], 2e-4)
        assert np.isnan(chain_of(name).pathsum(spec.build().weights, scores - np.inf)).all()  # The trap is set.
    finally:
        jax.clear_caches()


def queries(chain, weights, scores, masks):
    return {
        "marginals": chain.marginals(weights, scores, masks),
        "log_marginals": chain.log_marginals(weights, scores, masks),
        "argmax": chain.argmax(weights, scores, masks),
        "top_k": jax.tree.map(lambda x: jnp.moveaxis(x, 0, masks.ndim - 1), chain.top_k(weights, scores, 12, masks)),
        "entropy": chain.entropy(weights, scores, masks),
    }


def check_queries(name, tolerance, scale=1):
    spec, fsa = SPECS[name], SPECS[name].build()
    scores = np.random.default_rng(1).normal(size=(*MASKS.shape, len(fsa.symbols))) * scale
    scores[MASKS == 0], scores[3, 0] = np.nan, -np.inf
    found = jax.device_get(queries(chain_of(name), fsa.weights, scores, MASKS))
    for row, mask in enumerate(MASKS):
        total, _, logs, paths = enumerated(spec, fsa.symbols, scores[row], mask)
        paths, ours = sorted(paths, key=lambda path: -path.weight), jax.tree.map(lambda x, row=row: x[row], found)
        labels, weights = np.full((12, 3), -1), np.full(12, -np.inf)
        for rank, path in enumerate(paths[:12]):
            labels[rank, mask == 1], weights[rank] = path.labels, path.weight
        assert_close(
            (ours["marginals"], ours["log_marginals"], ours["top_k"][1]), (np.exp(logs), logs, weights), tolerance
        )
        assert ours["argmax"].tolist() == labels[0].tolist()
        assert sorted(ours["top_k"][0].tolist()) == sorted(labels.tolist())
        assert_close(
            ours["entropy"], special.entr(np.exp([path.weight - total for path in paths])).sum(), tolerance * scale
        )
    return scores, found


@pytest.mark.quick_cases("float32-epsilons")
@pytest.mark.parametrize("name", SPECS)
def test_every_query_equals_enumeration(name, tolerance):
    check_queries(name, tolerance)
    logs = check_queries(name, tolerance, scale=100)[1]["log_marginals"]
    assert logs[np.isfinite(logs)].min() < -100


@pytest.mark.slow
@pytest.mark.parametrize("name", SPECS)
def test_the_lowering_for_accelerators_gives_the_same_answers(name, as_for_accelerators):
    check_queries(name, 2e-4)
    for scale in (1, 300):
        scores = np.random.default_rng(0).normal(size=(*MASKS.shape, len(SPECS[name].build().symbols))) * scale
        check_sums(name, SPECS[name], scores, MASKS, 2e-4)


@pytest.mark.slow
def test_queries_under_vmap_over_weights_and_over_chains():
    fsa = SPECS["circuit"].build()
    scores, found = check_queries("circuit", 2e-4)
    chain, doubled = chain_of("circuit"), jax.tree.map(lambda x: 2 * x, fsa.weights)
    both = jax.tree.map(lambda *x: jnp.stack(x), (chain, fsa.weights), (chain, doubled))
    expected = jax.tree.map(lambda *x: np.stack(x), found, queries(chain, doubled, scores, MASKS))
    assert_close(jax.vmap(queries, (None, 0, None, None))(chain, both[1], scores, MASKS), expected)
    mapped = jax.vmap(lambda c, w: jax.grad(lambda x: c.pathsum(w, x, MASKS).sum())(scores))(*both)
    assert_close(mapped, expected["marginals"])


@pytest.mark.quick_cases("epsilons")
@pytest.mark.parametrize("name", ["circuit", "epsilons"])
def test_samples_fit_the_distribution(name):
    spec, fsa, mask = SPECS[name], SPECS[name].build(), MASKS[2]
    scores = np.random.default_rng(0).normal(size=(3, len(fsa.symbols))) / 2
    total, _, _, paths = enumerated(spec, fsa.symbols, scores, mask)
    mass = defaultdict(float)
    for path in paths:
        mass[path.labels] += np.exp(path.weight - total)
    drawn = np.asarray(chain_of(name).sample(fsa.weights, scores, jax.random.key(0), 6000, mask))
    seen = [(drawn[:, mask == 1] == labels).all(axis=1).sum() for labels in mass]
    assert (drawn[:, 1] == -1).all()
    assert sum(seen) == 6000
    assert stats.chisquare(seen, 6000 * np.array([*mass.values()])).pvalue > 0.01


@pytest.mark.slow
def test_queries_in_other_semirings():
    fsa, chain = SPECS["circuit"].build(), chain_of("circuit")
    scores, expected = check_queries("circuit", 2e-4)
    real = queries(chain, jax.tree.map(np.exp, fsa.weights).replace(semiring=Real), np.exp(scores), MASKS)
    assert_close(real, expected | {"top_k": (expected["top_k"][0], np.exp(expected["top_k"][1]))})
    best = expected["argmax"][..., None] == np.arange(3)
    for semiring, sign in ((MaxPlus, 1), (Tropical, -1)):
        weights = jax.tree.map(lambda x, sign=sign: sign * x, fsa.weights).replace(semiring=semiring)
        assert_close(chain.marginals(weights, sign * scores, MASKS), best)
        assert_close(chain.top_k(weights, sign * scores, 1, MASKS)[1][0], sign * expected["top_k"][1][:, 0])


@pytest.mark.slow
def test_a_deep_failure_chain_and_a_long_run_of_epsilons():
    rng, depth = np.random.default_rng(0), 70
    arcs = [(q, int(rng.integers(4)), int(rng.integers(depth)), rng.normal()) for q in range(depth)]
    arcs += [(q, None, q + 1, rng.normal()) for q in range(5, 11)]
    spec = Spec(
        arcs, [(q, q + 1, rng.normal()) for q in range(depth - 1)], {0: 0.0, 5: 0.0}, dict.fromkeys(range(depth), 0.0)
    )
    fsa, scores = spec.build(), rng.normal(size=(2, 4))
    total, counts, _, paths = enumerated(dataclasses.replace(spec, num_states=depth), fsa.symbols, scores, np.ones(2))
    chain = jfail.Chain.from_automaton(fsa)
    assert_close(jax.value_and_grad(chain.pathsum)(fsa.weights, scores), (total, counts))
    assert_close(chain.top_k(fsa.weights, scores, 9)[1], np.sort([path.weight for path in paths])[::-1][:9])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["table", "epsilons"])
def test_derivatives_equal_those_of_the_unrolling(name, x64):
    fsa, chain = SPECS[name].build(), chain_of(name)
    scores = np.random.default_rng(0).normal(size=(3, len(fsa.symbols)))
    schedule = jfail.schedule(jfail.unroll(fsa, scores))

    def unrolled(query, weights, scores):
        return query(schedule, jfail.unroll(fsa.with_weights(weights), scores).weights)

    def second(function):
        return jax.jit(jax.hessian(function, (0, 1)))(fsa.weights, scores)

    def first(function):
        return jax.jit(jax.grad(function, (0, 1)))(fsa.weights, scores)

    assert_close(second(chain.pathsum), second(functools.partial(unrolled, jfail.pathsum)), 1e-9)
    assert_close(first(chain.entropy), first(functools.partial(unrolled, jfail.entropy)), 1e-9)
    runner_up = functools.partial(unrolled, lambda *x: jfail.top_k(*x, 2).weight[1])
    assert_close(first(lambda *x: chain.top_k(*x, 2)[1][1]), first(runner_up), 1e-9)
    at = np.unravel_index(np.argmax(chain.marginals(fsa.weights, scores) % 0.9), scores.shape)
    assert_close(
        first(lambda *x: chain.log_marginals(*x)[at]), first(lambda *x: jnp.log(chain.marginals(*x)[at])), 1e-9
    )


entropy_slope = jax.jit(jax.grad(lambda *x: jfail.Chain.entropy(*x).sum(), 2))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 8, 12, 16, 100])
def test_second_derivatives_in_float32_near_underflow(scale):
    fsa, chain = SPECS["table"].build(), chain_of("table")
    scores = np.random.default_rng(scale).normal(size=(20, 1, 3, 3)).astype(np.float32) * scale
    found = [entropy_slope(chain, fsa.weights, x) for x in scores]
    for ours, (x,) in zip(found, scores):
        total, _, _, paths = enumerated(SPECS["table"], fsa.symbols, x.astype(float), np.ones(3))
        mass, expected = np.exp([path.weight - total for path in paths]), np.zeros((3, 3))
        for share, path in zip(mass, paths):
            expected[range(3), path.labels] -= share * (path.weight - mass @ [each.weight for each in paths])
        assert_close(ours[0], expected, 2e-5 * scale)


@pytest.mark.slow
def test_no_positions_no_sentences_and_nan():
    spec, fsa, chain = SPECS["circuit"], SPECS["circuit"].build(), chain_of("circuit")
    empty = queries(chain, fsa.weights, np.zeros((2, 0, 3)), np.ones((2, 0)))
    assert_close(chain.pathsum(fsa.weights, np.zeros((2, 0, 3))), np.full(2, spec.initial[0] + spec.final[0]))
    assert (empty["argmax"].shape, empty["marginals"].shape) == ((2, 0), (2, 0, 3))
    assert chain.marginals(fsa.weights, np.zeros((0, 2, 3))).shape == (0, 2, 3)
    scores = np.zeros((*MASKS.shape, 3))
    scores[0, 1, 1] = np.nan
    found = jax.jit(queries)(chain, fsa.weights, scores, MASKS)
    assert found["argmax"][0].tolist() == [-1] * 3
    for result in (found["entropy"], found["top_k"][1][:, 0], found["marginals"][:, 0, 0]):
        assert np.isnan(result).tolist() == [True] + [False] * 4


def test_a_chain_survives_pickling():
    fsa, scores = SPECS["epsilons"].build(), np.zeros((2, len(SPECS["epsilons"].build().symbols)))
    copy = pickle.loads(pickle.dumps(chain_of("epsilons")))
    assert_close(copy.pathsum(fsa.weights, scores), enumerated(SPECS["epsilons"], fsa.symbols, scores, np.ones(2))[0])


def test_a_chain_names_its_mistakes():
    fsa = jfail.Automaton.from_arcs([(0, "a", 0), (0, None, 1), (1, None, 0)], initial={0: 0}, final={0: 0})
    with pytest.raises(jfail.CycleError, match="0 → 1 → 0"):
        jfail.Chain.from_automaton(fsa)
    with pytest.raises(jfail.JfailError, match=r"\[\*batch, length, 1\]"):
        jfail.unroll(fsa, np.zeros((3, 2)))
    counting = Spec([(0, "a", 0, 1)], [], {0: 1}, {0: 1}, ALGEBRAS["Counting"]).build()
    chain, scores = jfail.Chain.from_automaton(counting), np.ones((2, 1), int)
    with pytest.raises(jfail.JfailError, match="cannot be ranked"):
        chain.argmax(counting.weights, scores)
    with pytest.raises(jfail.JfailError, match="Marginals need"):
        chain.marginals(counting.weights, scores)
    with pytest.raises(jfail.JfailError, match="`k` is 0"):
        chain.top_k(counting.weights, scores, 0)
