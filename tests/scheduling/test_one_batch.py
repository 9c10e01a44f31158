"""One kind of batch: every query takes it by `vmap`, whether `batch` or `intersect_batch` has made it."""

import dataclasses
import io
import multiprocessing
import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close, random_spec, total_of

import jfail

MODEL = jfail.read_arpa(Path(__file__).parents[2] / "examples/tiny.arpa")
SPECS = [random_spec(seed, states=4 + seed, zeros=0) for seed in (3, 4, 5)]
totals = jax.vmap(jfail.pathsum)


def line(length):
    return jfail.sentence(["the"] * length)


def rescored(spec, scores):
    return dataclasses.replace(spec, arcs=[(*arc[:3], score) for arc, score in zip(spec.arcs, scores)])


@pytest.mark.quick_cases("auto")
@pytest.mark.parametrize("algorithm", ["auto", "general"])
@pytest.mark.parametrize("spare", [0, 300])
def test_weights_of_any_width_that_holds_the_arcs(algorithm, spare):
    schedules, weights = jfail.batch([spec.build() for spec in SPECS], algorithm)
    scores = np.random.default_rng(0).normal(size=(3, max(len(spec.arcs) for spec in SPECS) + spare))
    for row, spec in zip(scores, SPECS):
        row[len(spec.arcs) :] = np.nan
    expected = np.array([rescored(*pair).pathsum() for pair in zip(SPECS, scores)])
    is_padding = np.arange(weights.final.shape[1]) >= np.array([[spec.num_states] for spec in SPECS])
    ours = weights.replace(
        arcs=scores, **{x: np.where(is_padding, 1.0, getattr(weights, x)) for x in ("initial", "final")}
    )
    assert_close(totals(schedules, ours), expected)
    gradient = jax.jit(jax.grad(lambda x: totals(schedules, ours.replace(arcs=x)).sum()))(scores)
    assert gradient.shape == scores.shape
    assert not gradient[np.isnan(scores)].any()
    assert_close(jax.vmap(jfail.marginals)(schedules, ours).arcs, gradient)


def test_weights_that_are_too_narrow_are_an_error_or_nan():
    schedules, weights = jfail.batch([line(2), line(5), line(3)])
    narrow = weights.replace(arcs=jnp.zeros((3, 3)))
    for call in (totals, jax.grad(lambda *x: totals(*x).sum(), 1)):
        with pytest.raises(jfail.JfailError, match="width of 3, but automaton 1 of the batch needs 5"):
            call(schedules, narrow)
    assert np.isnan(jax.jit(totals)(schedules, narrow)).tolist() == [False, True, False]


def test_small_batches_get_little_padding():
    assert [jfail.batch([line(size)])[1].arcs.shape for size in (9, 400)] == [(1, 128), (1, 512)]


@pytest.mark.quick_cases("auto")
@pytest.mark.parametrize("algorithm", ["auto", "general"])
def test_batches_like_an_earlier_one_compile_once(algorithm):
    earlier = jfail.batch([random_spec(0, states=150).build()] * 2, algorithm)
    step = jax.jit(chex.assert_max_traces(lambda *x: totals(*x), n=1))
    step(*earlier)
    for spec, like in zip(SPECS, (earlier, earlier[0], earlier)):
        assert_close(step(*jfail.batch([spec.build(), line(2)], like=like)), np.array([spec.pathsum(), 0]))
    with pytest.raises(jfail.JfailError, match=r"Automaton 1 of the batch, .*3,000 arcs.* too large"):
        jfail.batch([line(2), line(3000)], like=earlier)


def test_products_like_earlier_ones_compile_once():
    falling_back = jfail.Automaton.from_arcs([(1, "the", 2)], failures=[(0, 1)], initial={0: 0}, final={2: 0})
    earlier = jfail.intersect_batch([line(600), falling_back], MODEL)
    step = jax.jit(chex.assert_max_traces(lambda products: products.pathsum(MODEL.weights), n=1))
    step(earlier)
    expected = np.array([total_of(jfail.intersect(line(size), MODEL)) for size in (1, 9)])
    assert_close(step(jfail.intersect_batch([line(1), line(9)], MODEL, like=earlier)), expected)
    small = jfail.intersect_batch([line(1)], MODEL)
    for lattice, fault in ((line(600), "too large"), (line(400), "too large"), (falling_back, "failure arcs")):
        with pytest.raises(jfail.JfailError, match=f"Automaton 1 of the batch.* {fault}"):
            jfail.intersect_batch([line(1), lattice], MODEL, like=small)


def test_mistakes_are_named():
    loop = jfail.Automaton.from_arcs([(0, "a", 1), (1, "a", 0)], initial={0: 0}, final={})
    for call, message in (
        (lambda: jfail.batch([line(1), loop]), "Automaton 1 of the batch: .* 0 → 1 → 0"),
        (lambda: jfail.batch(line(1)), r"\[fsa\]"),
        (lambda: jfail.batch([line(1)], like=line(1)), "earlier result of `jfail.batch`"),
        (lambda: jfail.batch([line(1)], "general", like=jfail.batch([line(1)])), 'has the algorithm "wavefront"'),
        (lambda: jfail.intersect_batch([line(1)], MODEL, like=jfail.batch([line(1)])), "earlier result"),
    ):
        with pytest.raises(jfail.JfailError, match=message):
            call()


@pytest.mark.quick_cases("float32")
def test_every_query_on_products_equals_enumeration(tolerance):
    lattices = [random_spec(seed, states=5, labels="abc", zeros=0, epsilons=0.2) for seed in (3, 5)]
    spec = random_spec(3, states=4, labels="abc", cyclic=True, zeros=0, epsilons=0)
    model, automata = spec.build(), [lattice.build() for lattice in lattices]
    products = jfail.intersect_batch(automata, model, unknown=None)
    both = products.schedules, products.combine(model.weights)
    best = products.in_lattices(jax.vmap(lambda *x: jfail.top_k(*x, 2))(*both))
    drawn = products.in_lattices(jax.vmap(jfail.sample)(*both, jax.random.split(jax.random.key(0))))
    entropies, values = jax.vmap(jfail.entropy)(*both), jax.vmap(jfail.backward_values)(*both)
    by_arc = products.marginals(model.weights)

    def labels(automaton, arcs):
        return [label for arc in arcs if (label := automaton.arcs[arc][1]) is not None]

    for row, lattice in enumerate(lattices):
        pairs = [(x, y) for x in lattice.paths() for y in spec.paths(4) if labels(lattice, x[2]) == labels(spec, y[2])]
        scores = np.array([x[0] + y[0] for x, y in pairs])
        shares = np.exp(scores - np.logaddexp.reduce(scores))
        assert_close(entropies[row], -shares @ np.log(shares), tolerance)
        assert_close(best.weight[row], np.sort(scores)[:-3:-1], tolerance)
        assert_close(np.logaddexp.reduce(both[1].initial[row] + values[row]), np.logaddexp.reduce(scores), tolerance)
        uses = np.array([np.bincount(x[2], minlength=by_arc.arcs.shape[1]) for x, _ in pairs])
        assert_close(by_arc.arcs[row], shares @ uses, tolerance)
        taken = [
            (start, tuple(arcs[arcs >= 0].tolist()))
            for start, arcs in ((best.start[row, 0], best.arcs[row, 0]), (drawn.start[row], drawn.arcs[row]))
        ]
        assert taken[0] == pairs[scores.argmax()][0][1:]
        assert taken[1] in [x[1:] for x, _ in pairs]


@pytest.mark.slow
def test_the_gradient_of_a_query_reaches_the_model_and_lattice_weights_of_any_width(x64):
    arcs = [(0, "the", 1), (0, "a", 1), (1, "cat", 2), (1, "dog", 2)]
    lattice = jfail.Automaton.from_arcs(arcs, initial={0: 0.0}, final={2: 0.0})
    products = jfail.intersect_batch([lattice, line(1)], MODEL)

    @jax.jit
    def entropy(scale, scores):
        weights = products.combine(MODEL.weights.scaled(scale), products.lattice_weights.replace(arcs=scores))
        return jax.vmap(jfail.entropy)(products.schedules, weights).sum()

    scores = np.random.default_rng(0).normal(size=(2, 4))
    by_scale, by_scores = jax.grad(entropy, (0, 1))(1.0, scores)
    assert_close(by_scale, (entropy(1.01, scores) - entropy(0.99, scores)) / 0.02, 1e-3)
    assert_close(np.vdot(by_scores, scores), (entropy(1.0, 1.01 * scores) - entropy(1.0, 0.99 * scores)) / 0.02, 1e-3)
    with pytest.raises(jfail.JfailError, match="automaton 0 of the batch needs 4"):
        products.pathsum(MODEL.weights, products.lattice_weights.replace(arcs=scores[:, :3]))


@pytest.mark.slow
def test_spawned_workers_build_batches():
    automata = [spec.build() for spec in SPECS]
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        batch, products = (
            pool.apply_async(jfail.batch, [automata]),
            pool.apply_async(jfail.intersect_batch, [[line(9000)], MODEL]),
        )
        assert_close(totals(*batch.get(200)), np.array([spec.pathsum() for spec in SPECS]))
        assert_close(products.get(200).pathsum(MODEL.weights)[0], total_of(jfail.intersect(line(9000), MODEL)))


def test_a_pickled_model_leaves_its_index_behind():
    model = jfail.phrases({"a b": 2.0})
    size = len(pickle.dumps(model))
    assert total_of(jfail.intersect(jfail.sentence(["a", "b"]), model)) == 2
    assert len(pickle.dumps(model)) == size


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_weights_in_the_models_and_checkpoints_of_flax_and_equinox(tmp_path):
    flax, equinox, orbax = map(pytest.importorskip, ("flax", "equinox", "orbax.checkpoint"))
    from flax import linen, nnx

    fsa = jfail.Automaton.from_arcs([(0, "a", 1, 1.0), (1, "b", 2, 2.0)], initial={0: 0.0}, final={2: 0.0})
    schedule, blank = jfail.schedule(fsa), jax.tree.map(jnp.zeros_like, fsa.weights)

    class Linen(linen.Module):
        @linen.compact
        def __call__(self):
            return jfail.pathsum(schedule, self.param("weights", lambda _: fsa.weights))

    class Nnx(nnx.Module):
        def __init__(self, offsets):
            self.fixed, self.offsets, self.whole = (
                fsa.weights,
                nnx.Param(offsets),
                nnx.Param(fsa.weights.replace(failures=None)),
            )

        def __call__(self):
            return jfail.pathsum(schedule, self.fixed.shifted(self.offsets)) + jfail.pathsum(schedule, self.whole)

    class Equinox(equinox.Module):
        weights: jfail.Weights

    saved = flax.serialization.to_bytes(Linen().init(jax.random.key(0)))
    restored = flax.serialization.from_bytes({"params": {"weights": blank}}, saved)
    assert Linen().apply(restored) == 3
    assert jax.grad(Linen().apply)(restored)["params"]["weights"].arcs.tolist() == [1, 1]

    trained = Nnx(blank.replace(arcs=jnp.ones(2), failures=None))
    assert nnx.grad(Nnx.__call__)(trained).offsets.get_value().arcs.tolist() == [1, 1]
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "nnx", nnx.state(trained, nnx.Param))
        checkpointer.wait_until_finished()
        fresh = Nnx(blank.replace(failures=None))
        nnx.update(fresh, checkpointer.restore(tmp_path / "nnx", nnx.state(fresh, nnx.Param)))
    assert nnx.jit(Nnx.__call__)(fresh) == 5 + 3

    equinox.tree_serialise_leaves(stream := io.BytesIO(), Equinox(fsa.weights))
    loaded = equinox.tree_deserialise_leaves(io.BytesIO(stream.getvalue()), Equinox(blank))
    assert jfail.pathsum(schedule, loaded.weights) == 3
