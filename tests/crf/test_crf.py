"""The CRF against enumeration of tag sequences, and what users of other CRF layers trip over."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close, total_of
from scipy import special, stats

import jfail
from jfail.crf import END, START, Contexts, VariableOrderCRF


def occurrences(contexts, tags):
    """(n-gram, position) of each occurrence; the marks count as standing at the nearest position."""
    marked = (START, *tags, END)
    return [
        (index, min(max(end - 2, 0), max(len(tags) - 1, 0)))
        for index, ngram in enumerate(contexts.ngrams)
        for end in range(len(ngram), len(marked) + 1)
        if marked[end - len(ngram) : end] == ngram
    ]


def enumerate_scores(contexts, weights, emissions):
    weights, emissions = np.asarray(weights, float), np.asarray(emissions, float)
    sequences = list(itertools.product(range(contexts.num_tags), repeat=len(emissions)))
    scores = [
        sum(emissions[at, tag] for at, tag in enumerate(tags))
        + sum(weights[index] if weights.ndim == 1 else weights[at, index] for index, at in occurrences(contexts, tags))
        for tags in sequences
    ]
    return np.array(sequences, int).reshape(len(sequences), -1), np.array(scores, float)


def random_contexts(seed, num_tags=3, count=14):
    """Not closed under prefixes or suffixes, and with marks."""
    rng, ngrams = np.random.default_rng(seed), {}
    while len(ngrams) < count:
        tags = rng.integers(num_tags, size=rng.integers(0, 4)).tolist()
        ngrams[(*[START] * (rng.random() < 0.2), *tags, *[END] * (rng.random() < 0.2)) or (0,)] = None
    return Contexts.from_ngrams(ngrams, num_tags)


SMALL = random_contexts(0)
# Enough contexts for the circuit to be used in place of a matrix.
SPARSE = Contexts.from_ngrams([*np.unique(np.random.default_rng(0).integers(9, size=(70, 3)), axis=0), (3, END)], 9)


def draw(contexts, shape, seed=0, scale=1.0, by_position=False):
    rng = np.random.default_rng(seed)
    weights = rng.normal(size=(*shape, len(contexts)) if by_position else len(contexts)) * scale
    return weights, rng.normal(size=(*shape, contexts.num_tags)) * scale


def check_against_enumeration(contexts, weights, emissions, tolerance):
    dist = VariableOrderCRF(contexts, weights, emissions)
    sequences, scores = enumerate_scores(contexts, weights, emissions)
    total = special.logsumexp(scores)
    mass, order = np.exp(scores - total), np.argsort(-scores)
    assert_close(dist.log_partition(), total, tolerance)
    assert_close(dist.log_prob(sequences), scores - total, tolerance)
    assert_close(dist.marginals(), np.einsum("s,stk->tk", mass, np.eye(contexts.num_tags)[sequences]), tolerance)
    own = [[scores[sequences[:, at] == tag] for tag in range(contexts.num_tags)] for at in range(len(emissions))]
    assert_close(dist.log_marginals(), special.logsumexp(own, axis=-1) - total, tolerance)
    counts = np.zeros(np.shape(weights))
    for share, tags in zip(mass, sequences.tolist()):
        for index, at in occurrences(contexts, tags):
            counts[index if counts.ndim == 1 else (at, index)] += share
    assert_close(dist.ngram_marginals(), counts, tolerance)
    assert dist.argmax().tolist() == sequences[order[0]].tolist()
    tags, best = dist.top_k(5)
    assert_close(best, scores[order[:5]], tolerance)
    possible = np.isfinite(best)
    assert tags[possible].tolist() == sequences[order[:5]][possible].tolist()
    assert_close(dist.entropy(), special.entr(mass).sum(), tolerance * max(1, abs(total) / 10))


@pytest.mark.quick_cases("float32-True")
@pytest.mark.parametrize("by_position", [False, True])
def test_every_method_equals_enumeration(by_position, tolerance):
    for seed in range(3):
        check_against_enumeration(SMALL, *draw(SMALL, (4,), seed, by_position=by_position), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "contexts",
    [SPARSE, random_contexts(1), Contexts.full(3, order=2, boundaries=True), Contexts.from_ngrams([], 3)],
    ids=["sparse", "unclosed", "full", "empty"],
)
def test_ordinary_extreme_and_banned_scores_equal_enumeration(contexts):
    weights, emissions = draw(contexts, (3,))
    check_against_enumeration(contexts, weights, emissions, 2e-4)
    for scale in (3, 30, 200, 1000):  # In float32, in float64, and on logarithms.
        check_against_enumeration(contexts, weights * scale, emissions * 200, 1e-3)
    emissions[1, 0] = -np.inf
    check_against_enumeration(contexts, weights, emissions, 2e-4)
    long = np.array([len(ngram) > 2 and ngram[1] == 1 for ngram in contexts.ngrams], bool)
    check_against_enumeration(contexts, np.where(long, -np.inf, weights), emissions, 2e-4)


@pytest.mark.slow
def test_many_random_sets_of_ngrams():
    for seed in range(2, 10):
        contexts = random_contexts(seed, count=3 * seed)
        weights, emissions = draw(contexts, (4,), seed)
        dist, scores = VariableOrderCRF(contexts, weights, emissions), enumerate_scores(contexts, weights, emissions)[1]
        assert_close(total_of(dist.unroll()), special.logsumexp(scores))


@pytest.mark.slow
def test_a_tag_hundreds_of_nats_down_wins_when_the_others_are_penalised_more():
    contexts = Contexts.full(2)
    weights = np.array([0, 0, -900.0, -900.0, -900.0, 0])
    dist = VariableOrderCRF(contexts, weights, np.array([[0, -300.0], [0, -300.0]]))
    assert dist.log_partition() == -600
    assert dist.marginals().tolist() == [[0, 1], [0, 1]]
    assert dist.log_marginals().tolist() == [[-300, 0], [-300, 0]]


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 30, 1000])
def test_a_table_large_enough_to_be_tried_in_float32(scale):
    contexts, size = Contexts.full(70), 70
    weights, emissions = (np.round(x * 8) / 8 for x in draw(contexts, (2,), scale=scale))
    scores = (
        (emissions + weights[:size])[0, :, None] + weights[size:].reshape(size, size) + (emissions + weights[:size])[1]
    )
    mass, dist = special.softmax(scores), VariableOrderCRF(contexts, weights, emissions)
    assert_close(dist.log_partition(), special.logsumexp(scores), 1e-6)
    assert_close(dist.ngram_marginals(), np.r_[mass.sum(0) + mass.sum(1), mass.ravel()])


@pytest.mark.slow
def test_bans_so_large_that_they_swallow_the_scores_still_give_a_distribution():
    weights, emissions = draw(SPARSE, (30,))
    for ban in (-1e9, np.finfo(np.float32).min / 100):
        dist = VariableOrderCRF(SPARSE, weights * 0 + ban, np.where(np.arange(9) == 3, emissions, ban))
        assert_close(dist.marginals().sum(-1), np.ones(30))
        assert np.isfinite(dist.ngram_marginals()).all()


@pytest.mark.quick_cases("float32")
def test_kl_divergence_equals_enumeration(tolerance):
    other = random_contexts(1)
    (weights, emissions), (theirs, their_emissions) = draw(SMALL, (3,)), draw(other, (3,), 1, by_position=True)
    emissions[0, 0] = their_emissions[0, 0] = emissions[2, 1] = -np.inf
    p, q = VariableOrderCRF(SMALL, weights, emissions), VariableOrderCRF(other, theirs, their_emissions)
    masses = [special.softmax(enumerate_scores(d.contexts, d.weights, d.emissions)[1]) for d in (p, q)]
    assert_close(p.kl_divergence(q), special.rel_entr(*masses).sum(), tolerance)
    emissions[2, 1], their_emissions[2, 1] = -500, -np.inf  # Possible under p, though too unlikely for a float32.
    assert (
        VariableOrderCRF(SMALL, weights, emissions).kl_divergence(VariableOrderCRF(other, theirs, their_emissions))
        == np.inf
    )


def test_samples_fit_the_distribution():
    weights, emissions = draw(SMALL, (2, 3), scale=0.5)
    emissions[1, 1, 2] = -np.inf
    samples = np.asarray(VariableOrderCRF(SMALL, weights, emissions).sample(jax.random.key(0), 6000))
    for row in range(2):
        mass = special.softmax(enumerate_scores(SMALL, weights, emissions[row])[1])
        seen = np.bincount(samples[:, row] @ [9, 3, 1], minlength=27)
        assert not seen[mass == 0].any()
        assert stats.chisquare(seen[mass > 0], 6000 * mass[mass > 0]).pvalue > 0.01


MASKS = np.array([[0, 1, 1, 0], [1, 0, 0, 1], [0, 0, 0, 0], [0, 0, 1, 0], [1, 1, 1, 1], [1, 1, 1, 1]])


def methods(dist, tags):
    return {
        "log_partition": dist.log_partition(),
        "log_prob": dist.log_prob(tags),
        "marginals": dist.marginals(),
        "log_marginals": dist.log_marginals(),
        "ngram_marginals": dist.ngram_marginals(),
        "argmax": dist.argmax(),
        "top_k": jax.tree.map(lambda x: jnp.moveaxis(x, 0, dist.mask.ndim - 1), dist.top_k(4)),
        "entropy": dist.entropy(),
        "kl": dist.kl_divergence(VariableOrderCRF(dist.contexts, dist.weights / 2, dist.emissions * 2, dist.mask)),
    }


@pytest.mark.slow
@pytest.mark.parametrize("by_position", [False, True])
@pytest.mark.quick_cases("False")
def test_masked_batches_equal_compacted_sentences_and_vmap(by_position):
    weights, emissions = draw(SMALL, MASKS.shape, by_position=by_position)
    emissions[MASKS == 0], emissions[5, 2] = np.nan, -np.inf  # The last sentence is impossible.
    tags = np.where(MASKS, np.random.default_rng(0).integers(3, size=MASKS.shape), -100)
    dist = VariableOrderCRF(SMALL, weights, emissions, MASKS)
    batched = methods(dist, tags)
    one = lambda w, e, m, t: methods(VariableOrderCRF(SMALL, w, e, m), t)  # noqa: E731
    assert_close(jax.vmap(one, (0 if by_position else None, 0, 0, 0))(weights, emissions, MASKS, tags), batched)

    for row, mask in enumerate(MASKS[:5] == 1):
        own = weights if not by_position else weights[row, mask] if mask.any() else np.zeros(len(SMALL))
        sequences, scores = enumerate_scores(SMALL, own, emissions[row, mask])
        mass, other = special.softmax(scores), enumerate_scores(SMALL, own / 2, emissions[row, mask] * 2)[1]
        result = jax.tree.map(lambda x, row=row: np.asarray(x[row]), batched)
        assert_close(result["log_partition"], special.logsumexp(scores))
        assert_close(result["log_prob"], np.log(mass[sequences.tolist().index(tags[row, mask].tolist())]))
        assert_close(result["marginals"][mask], np.einsum("s,stk->tk", mass, np.eye(3)[sequences]))
        assert_close(result["top_k"][1], np.sort(np.append(scores, [-np.inf] * 4))[::-1][:4])
        assert_close(
            (result["entropy"], result["kl"]), (stats.entropy(mass), stats.entropy(mass, special.softmax(other)))
        )
        assert result["argmax"][mask].tolist() == sequences[scores.argmax()].tolist()
        assert (result["argmax"][~mask] == -1).all()
        assert not result["marginals"][~mask].any()

    impossible = jax.tree.map(lambda x: np.asarray(x[5]), batched)
    assert impossible["log_partition"] == impossible["log_prob"] == -np.inf
    assert (impossible["argmax"] == -1).all()
    assert not any(impossible[name].any() for name in ("marginals", "ngram_marginals", "entropy", "kl"))
    sampled = dist.sample(jax.random.key(0))
    assert ((sampled[:5] >= 0) == MASKS[:5]).all()
    assert (sampled[5] == -1).all()
    gradients = jax.grad(lambda w, e: VariableOrderCRF(SMALL, w, e, MASKS).log_prob(tags).sum(), (0, 1))(
        weights, emissions
    )
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    assert not gradients[1][5].any()


@pytest.mark.slow
def test_sentences_of_no_positions_and_two_batch_axes():
    weights, emissions = draw(SMALL, (2, 3, 2))
    dist = VariableOrderCRF(SMALL, weights, emissions)
    sequences, scores = enumerate_scores(SMALL, weights, emissions[1, 2])
    assert dist.argmax()[1, 2].tolist() == sequences[scores.argmax()].tolist()
    assert_close(dist.log_prob(dist.argmax())[1, 2], special.log_softmax(scores).max())
    empty = VariableOrderCRF(SMALL, weights, np.zeros((2, 0, 3)))
    assert_close(empty.log_partition(), enumerate_scores(SMALL, weights, np.zeros((0, 3)))[1].repeat(2))
    assert_close(empty.log_prob(np.zeros((2, 0), int)), np.zeros(2))
    assert empty.argmax().shape == (2, 0)


@pytest.mark.parametrize("contexts", [pytest.param(SMALL, marks=pytest.mark.slow), SPARSE], ids=["dense", "sparse"])
def test_first_and_second_derivatives_equal_finite_differences(contexts, x64):
    tags = np.array([[0, 1, 2], [2, 2, 0]])

    @jax.jit
    def loss(parameters):
        return VariableOrderCRF(contexts, *parameters, np.array([[1, 1, 1], [1, 0, 1]])).log_prob(tags).sum()

    gradient, direction = jax.jit(jax.grad(loss)), draw(contexts, (2, 3), 1)
    forward = jax.jit(lambda x: jax.jvp(gradient, [x], [direction])[1])
    reverse = jax.jit(jax.grad(lambda x: sum(map(jnp.vdot, gradient(x), direction))))
    for ban in (False, True):
        point = draw(contexts, (2, 3))
        point[0][next(i for i, ngram in enumerate(contexts.ngrams) if len(ngram) > 2 and 1 in ngram[-2:])] -= 1e3 * ban
        ahead, behind = (tuple(x + step * d for x, d in zip(point, direction)) for step in (1e-5, -1e-5))
        assert_close(sum(map(np.vdot, gradient(point), direction)), (loss(ahead) - loss(behind)) / 2e-5, 1e-6)
        expected = jax.tree.map(lambda a, b: (a - b) / 2e-5, gradient(ahead), gradient(behind))
        assert_close((forward(point), reverse(point)), (expected, expected), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["entropy", "kl_divergence", "marginals", "top_k"])
def test_the_other_real_valued_methods_differentiate_twice(method, x64):
    weights, emissions = draw(SMALL, (2,))
    emissions[0, 0] = -np.inf

    def value(step):
        dist = VariableOrderCRF(SMALL, weights * step, emissions + step * np.arange(3)[None])
        arguments = {"kl_divergence": [VariableOrderCRF(SMALL, -weights, emissions)], "top_k": [2]}.get(method, [])
        return jnp.sum(jax.tree.leaves(getattr(dist, method)(*arguments))[-1] ** 2)

    slope = jax.jit(jax.value_and_grad(value))
    ahead, behind = slope(1 + 1e-5), slope(1 - 1e-5)
    expected = [(a - b) / 2e-5 for a, b in zip(ahead, behind)]
    assert_close([slope(1.0)[1], jax.jit(jax.grad(jax.grad(value)))(1.0)], expected, 1e-6)


def test_a_tag_out_of_range_is_an_error_or_nan():
    dist = VariableOrderCRF(SMALL, *draw(SMALL, (2, 2)))
    for tag in (3, -1, -100, 2**32):
        with pytest.raises(jfail.JfailError, match=rf"tags\[1, 0\] is {tag}.*from 0 to 2"):
            dist.log_prob([[0, 1], [tag, 1]])
    assert np.isnan(jax.jit(dist.log_prob)(jnp.array([[0, 1], [3, 1]]))).tolist() == [False, True]


@pytest.mark.slow
def test_bio_constraints_and_partly_known_labels():
    outside, begin, inside = range(3)
    contexts = Contexts.from_ngrams([(outside, inside), (START, inside)], 3)
    bans, emissions = np.full(2, -np.inf), np.tile([0.5, 0.0, 3.0], (3, 1))
    dist = VariableOrderCRF(contexts, bans, emissions)
    assert dist.argmax().tolist() == [begin, inside, inside]
    assert dist.log_prob([outside, inside, inside]) == -np.inf
    known = np.where([[1, 1, 1], [1, 0, 0], [1, 1, 1]], 0, -np.inf)
    partial = lambda e: (  # noqa: E731
        VariableOrderCRF(contexts, bans, e + known).log_partition()
        - VariableOrderCRF(contexts, bans, e).log_partition()
    )
    assert_close(np.exp(partial(emissions)), dist.marginals()[1, outside])
    assert np.isfinite(jax.grad(partial)(emissions)).all()


@pytest.mark.slow
def test_a_dictionary_that_leaves_five_tags_of_a_thousand():
    rng = np.random.default_rng(0)
    allowed = rng.choice(1000, size=(3, 5), replace=False)
    sequences = list(itertools.product(*allowed))
    contexts = Contexts.from_sequences(sequences[::3], 1000, order=2)
    weights, free = draw(contexts, (3,))
    emissions = np.full((3, 1000), -np.inf)
    np.put_along_axis(emissions, allowed, np.take_along_axis(free, allowed, 1), 1)
    scores = [
        free[range(3), tags].sum() + sum(weights[i] for i, _ in occurrences(contexts, tags)) for tags in sequences
    ]
    value, gradient = jax.value_and_grad(lambda w: VariableOrderCRF(contexts, w, emissions).log_partition())(weights)
    assert_close(value, special.logsumexp(scores))
    assert_close(gradient[:1000].sum(), 3)


@pytest.mark.quick_cases("bool-bfloat16")
@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
@pytest.mark.parametrize("mask_dtype", [bool, np.int8, np.uint8, np.int64])
def test_half_precision_emissions_and_any_mask(dtype, mask_dtype):
    weights, emissions = draw(SMALL, (3,))
    half = jnp.asarray(emissions, dtype)
    dist = VariableOrderCRF(SMALL, weights, half, np.array([1, 0, 1], mask_dtype))
    assert dist.log_partition().dtype == jnp.float32
    assert_close(
        dist.log_partition(), special.logsumexp(enumerate_scores(SMALL, weights, np.asarray(half, float)[::2])[1])
    )


def test_k_beyond_the_number_of_sequences_and_ties():
    dist = VariableOrderCRF(Contexts.full(2), np.zeros(6), np.zeros((2, 2)))
    tags, scores = dist.top_k(7)
    assert sorted(tags.tolist()) == [[-1, -1]] * 3 + [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert scores.tolist() == [0] * 4 + [-np.inf] * 3
    assert dist.argmax().tolist() == tags[0].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 30])
def test_ten_thousand_tokens_in_float32(scale):
    weights, emissions = draw(SPARSE, (10_000,))
    dist = VariableOrderCRF(SPARSE, weights * scale, emissions * 50)
    assert np.abs(dist.marginals().sum(-1) - 1).max() < 1e-3
    with jax.enable_x64():
        exact = VariableOrderCRF(SPARSE, np.asarray(dist.weights, float), np.asarray(dist.emissions, float))
        best = np.asarray(exact.argmax())
        expected = float(exact.log_prob(best))
    assert dist.log_prob(best) <= 0
    assert_close(dist.log_prob(best), expected, 1e-3)


@pytest.mark.slow
def test_nan_spoils_only_its_own_sentence():
    weights, emissions = draw(SMALL, (2, 3))
    emissions[0, 1, 1] = np.nan
    dist = VariableOrderCRF(SMALL, weights, emissions)
    for result in (dist.log_partition(), dist.log_prob(np.zeros((2, 3), int)), dist.entropy(), dist.top_k(1)[1][0]):
        assert np.isnan(result).tolist() == [True, False]


@pytest.mark.slow
def test_memory_does_not_hold_batch_by_length_by_contexts_by_tags():
    contexts = Contexts.from_sequences(np.random.default_rng(0).integers(300, size=(50, 20)), 300, order=2)
    gradient = jax.jit(jax.grad(lambda w, e: VariableOrderCRF(contexts, w, e).log_partition().sum(), (0, 1)))
    used = gradient.lower(*draw(contexts, (8, 200))).compile().memory_analysis().temp_size_in_bytes
    assert used < 10 * 4 * 8 * 200 * contexts.num_contexts


def test_contexts_from_sequences_and_in_full():
    sequences = [[0, 1, 0, 1], [0, 1, 2], []]
    singles = ((0,), (1,), (2,), (3,))
    assert Contexts.from_sequences(sequences, num_tags=4, order=2, min_count=2).ngrams == (*singles, (0, 1))
    marked = Contexts.from_sequences(sequences, num_tags=4, order=2, min_count=2, boundaries=True)
    assert marked.ngrams == (*singles, (START, 0), (0, 1), (START, 0, 1))
    assert Contexts.from_sequences(sequences, num_tags=4, order=0, boundaries=True).ngrams == singles
    assert len(Contexts.full(3, order=2)) == 3 + 9 + 27
    assert Contexts.full(1, boundaries=True).ngrams == ((0,), (0, 0), (START, 0), (0, END), (START, END))
    assert {Contexts.full(2): 1}[Contexts.full(2)] == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Contexts.from_ngrams([(0, 3)], 3), "not an n-gram"),
        (lambda: Contexts.from_ngrams([(-1, 0)], 3), "not an n-gram"),
        (lambda: Contexts.from_ngrams([(0, START)], 3), "not an n-gram"),
        (lambda: Contexts([(0, 5)], 3), "from_ngrams"),
        (lambda: VariableOrderCRF(SMALL, np.zeros(14), np.zeros((2, 2, 3))).log_prob([[0], [0, 1]]), "ragged"),
        (lambda: Contexts.from_ngrams([()], 3), "not an n-gram"),
        (lambda: Contexts.from_ngrams([(0,), [0]], 3), "listed twice"),
        (lambda: Contexts.from_sequences([[0, -100]], 3), "without padding"),
        (lambda: Contexts.from_sequences([0, 1], 3), "list of sequences"),
        (lambda: Contexts.full(1000, order=3), "from_sequences"),
        (lambda: VariableOrderCRF(SMALL, np.zeros(3), np.zeros((2, 3))), r"`weights` has the shape \(3,\)"),
        (lambda: VariableOrderCRF(SMALL, np.zeros(14), np.zeros((2, 4))), r"`emissions` has the shape \(2, 4\)"),
        (lambda: VariableOrderCRF(SMALL, np.zeros(14), np.zeros((2, 3)), [1]), r"`mask` has the shape \(1,\)"),
        (lambda: VariableOrderCRF(SMALL, np.zeros(14), np.zeros((2, 3))).log_prob([0.0, 1.0]), "Give integers"),
        (lambda: VariableOrderCRF(SMALL, np.zeros(14), np.zeros((2, 3))).top_k(0), "`k` is 0"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(jfail.JfailError, match=message):
        call()


def test_kl_divergence_sees_a_ban_on_one_sequence_in_very_many():
    contexts = Contexts.from_ngrams([(1, 0), (2, 0)], 3)
    bans, emissions = np.full(2, -np.inf), np.tile([20.0, 0, 0], (200, 1))
    p, banned = VariableOrderCRF(contexts, bans, emissions), emissions.copy()
    banned[-1, 0] = -np.inf
    assert p.kl_divergence(VariableOrderCRF(contexts, bans, banned)) == np.inf
    assert p.kl_divergence(p) == 0


def test_a_huge_offset_on_a_position_changes_no_probability():
    weights, emissions = draw(SMALL, (4,))
    emissions[1] = 0
    dist, shifted = (VariableOrderCRF(SMALL, weights, emissions - x * np.eye(4)[1][:, None]) for x in (0, 1e9))
    assert_close([shifted.log_prob([0, 1, 2, 0]), shifted.marginals()], [dist.log_prob([0, 1, 2, 0]), dist.marginals()])


@pytest.mark.slow
def test_an_empty_batch():
    dist = VariableOrderCRF(SMALL, *draw(SMALL, (0, 2)))
    assert (dist.log_partition().shape, dist.argmax().shape, dist.top_k(2)[0].shape) == ((0,), (0, 2), (2, 0, 2))


def test_a_crf_returned_from_vmap_is_not_mistaken_for_one_with_weights_by_position():
    contexts = Contexts.from_ngrams([(0, 0)], 2)
    stacked = jax.vmap(lambda *x: VariableOrderCRF(contexts, *x))(jnp.array([[0.0], [5.0]]), jnp.zeros((2, 2, 2)))
    assert_close(jax.vmap(VariableOrderCRF.log_partition)(stacked), np.log([4, 3 + np.exp(5)]))
    for method in (stacked.log_partition, stacked.marginals, stacked.ngram_marginals, stacked.entropy, stacked.argmax):
        with pytest.raises(jfail.JfailError, match=r"returned from jax\.vmap"):
            method()


@pytest.mark.slow
def test_weights_that_fit_the_batch_and_the_length_alike_are_refused():
    weights, emissions = draw(SMALL, (2, 2), by_position=True)
    with pytest.raises(jfail.JfailError, match=r"\(1, 2, 14\) for weights by position, or to \(2, 1, 14\)"):
        VariableOrderCRF(SMALL, weights[0], emissions)
    by_sentence = VariableOrderCRF(SMALL, weights[0][:, None], emissions).log_partition()
    assert_close(
        by_sentence, [special.logsumexp(enumerate_scores(SMALL, *x)[1]) for x in zip(weights[0], emissions)] @ np.eye(2)
    )
    VariableOrderCRF(SMALL, weights[0], emissions[:1])
    VariableOrderCRF(SMALL, weights[0, :1], emissions)
