"""CTC under a model, against enumeration of its alignments, Optax and expected.json."""

import collections
import itertools
import json
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from peak import run_with_peak
from reference import Spec, assert_close
from scipy import special, stats
from scorer.test_scorer import TINY, deterministic, marked_model

import jfail
from jfail import ctc
from jfail.semirings import Real

MASKS = np.array([[1, 1, 1, 1], [1, 0, 1, 1], [0, 1, 0, 0], [0, 0, 0, 0], [1, 1, 1, 1]])
Alignment = collections.namedtuple("Alignment", "score columns text lm arcs failures end")


def alignments(spec, words, blank, emissions, mask, scale, bonus):
    """Every possible alignment. `words` is the model's word for each column."""
    result, frames = [], np.flatnonzero(mask)
    for columns in itertools.product(range(len(words)), repeat=len(frames)):
        text = tuple(column for column, _ in itertools.groupby(columns) if column != blank)
        ((state, lm),), arcs, failures = spec.initial.items(), [], []
        for column in text:
            found = [move for move in spec.moves(state) if spec.arcs[move[1]][1] == words[column]]
            for detour, arc in found:
                arcs, failures, state = [*arcs, arc], failures + detour, spec.arcs[arc][2]
                lm += spec.arcs[arc][3] + sum(spec.failures[index][2] for index in detour)
            lm += 0 if found else -np.inf
        lm, read = lm + spec.final.get(state, -np.inf), sum(emissions[frames, list(columns)]) if columns else 0
        if lm + read > -np.inf:
            result.append(Alignment(read + scale * lm + bonus * len(text), columns, text, lm, arcs, failures, state))
    return result


def expectations(spec, paths, shape, mask, scale):
    """The log of the paths' sum, and its gradient to the weights, the emissions, the scale and the bonus."""
    total = special.logsumexp([-np.inf, *(path.score for path in paths)])
    sizes = len(spec.arcs), len(spec.failures), spec.num_states, spec.num_states, shape, (), ()
    arcs, failures, initial, final, emissions, by_scale, by_bonus = gradient = [np.zeros(size) for size in sizes]
    for path in paths:
        share = np.exp(path.score - total)
        for array, used in zip(gradient, (path.arcs, path.failures, list(spec.initial), [path.end])):
            np.add.at(array, used, share * scale)
        emissions[np.flatnonzero(mask), list(path.columns)] += share
        by_scale += share * path.lm
        by_bonus += share * len(path.text)
    return total, [arcs, failures, initial, final, emissions, by_scale, by_bonus]


def padded(texts, length=4):
    return np.array([[*text, *[-1] * (length - len(text))] for text in texts])


@jax.jit
def queries(topology, weights, emissions, mask, scale, bonus, labels):
    def each(emissions, mask, labels):
        def both(weights, emissions, scale, bonus):
            dist = ctc.BackoffCTC(topology, weights, emissions, mask, scale, bonus)
            return jnp.stack([dist.log_partition(), dist.log_prob(labels)])

        return jax.jacrev(both, (0, 1, 2, 3))(weights, emissions, scale, bonus)

    dist = ctc.BackoffCTC(topology, weights, emissions, mask, scale, bonus)
    values = dist.log_partition(), dist.log_prob(labels), dist.marginals(), dist.argmax(), dist.align(labels)
    return *values, jax.vmap(each)(emissions, mask, labels)


def check(spec, tokens, words, blank, tolerance, settings=((1, 0.7, 0.4), (30, 0, -2), (300, 2, 100)), **options):
    model, rng = spec.build(), np.random.default_rng(0)
    topology = ctc.Topology.from_model(model, tokens, blank, **options)
    for spread, scale, bonus in settings:
        emissions = np.round(8 * spread * rng.normal(size=(*MASKS.shape, len(tokens)))) / 8
        emissions[rng.random(emissions.shape) < 0.1], emissions[MASKS == 0] = -np.inf, np.nan
        emissions[-1, 2] = -np.inf if spread == 30 else emissions[-1, 2]
        paths = [alignments(spec, words, blank, *row, scale, bonus) for row in zip(emissions, MASKS)]
        other = (blank + 1) % len(tokens)
        texts = [each[rng.integers(len(each))].text if each else () for each in paths]
        texts[2] = (other, other) if spread == 1 else texts[2]  # It does not fit.
        found = queries(topology, model.weights, emissions, MASKS, float(scale), float(bonus), padded(texts))
        for row, (every, text, mask) in enumerate(zip(paths, texts, MASKS)):
            total, log_prob, marginals, best, forced, gradients = jax.tree.map(lambda x, row=row: x[row], found)
            spelling = [path for path in every if path.text == text]
            (all_total, all_slopes), (own_total, own_slopes) = (
                expectations(spec, each, emissions[row].shape, mask, scale) for each in (every, spelling)
            )
            slopes = [np.stack([x, (y - x) * bool(spelling)]) for x, y in zip(all_slopes, own_slopes)]
            expected = all_total, own_total - all_total if spelling else -np.inf, all_slopes[4], slopes
            assert_close((total, log_prob, marginals, gradients), expected, tolerance * max(1, spread / 30))
            for columns, among in ((best, every), (forced, spelling)):
                scores = {path.columns: path.score for path in among}
                assert (columns[mask == 0] == -1).all()
                if among:
                    assert scores[tuple(columns[mask == 1].tolist())] == pytest.approx(max(scores.values()), abs=1e-3)
                else:
                    assert (columns == -1).all()


@pytest.mark.quick_cases("float32-1-")
@pytest.mark.parametrize(("seed", "states", "blank"), [(0, 2, 0), (1, 9, 2), (2, 14, 4)])
def test_everything_equals_enumeration(seed, states, blank, tolerance):
    """The smallest runs as a table. The model's word d has no column, and the token x is impossible."""
    tokens = [*"abcx"[:blank], "-", *"abcx"[blank:]]
    check(deterministic(seed, states=states), tokens, tokens, blank, tolerance, unknown=None)


@pytest.mark.slow
def test_tokens_that_the_model_lacks_share_its_unknown_word():
    spec = deterministic(5, states=8)
    spec.arcs = [(source, "<unk>" if label == "d" else label, *rest) for source, label, *rest in spec.arcs]
    with pytest.warns(jfail.JfailWarning, match="lacks 'x', ' ', so each is scored as '<unk>'"):
        check(spec, ["a", "x", "-", "b", " "], ["a", "<unk>", "-", "b", "<unk>"], 2, 2e-4)


@pytest.mark.slow
def test_the_lowering_for_accelerators(as_for_accelerators):
    check(deterministic(1, states=9), "abc-", "abc-", 3, 2e-4)


@pytest.mark.slow
def test_a_model_with_sentence_marks_as_arcs():
    arcs = [(1, "a", 3, -1), (2, "a", 3, -2), (2, "b", 2, -4), (3, "b", 2, -32)]
    spec = Spec(arcs, [(1, 2, -0.5), (3, 2, -16)], {1: -0.25}, {1: -72.5, 2: -72, 3: -88})
    model, emissions = marked_model(), np.random.default_rng(0).normal(size=(4, 3))
    dist = ctc.BackoffCTC(ctc.Topology.from_model(model, "-ab", 0), model.weights, emissions, None, 0.1)
    paths = alignments(spec, "-ab", 0, emissions, MASKS[0], 0.1, 0)
    total, own = (special.logsumexp([x.score for x in paths if text in (None, x.text)]) for text in (None, (1, 2)))
    assert_close((dist.log_partition(), dist.log_prob([1, 2])), (total, own - total))


@pytest.mark.slow
def test_samples_follow_the_distribution():
    spec, emissions = deterministic(1, states=9), np.random.default_rng(0).normal(size=(4, 3))
    model, paths = spec.build(), alignments(spec, "a-b", 1, emissions, MASKS[1], 0.5, 0.3)
    dist = ctc.BackoffCTC(ctc.Topology.from_model(model, "a-b", 1), model.weights, emissions, MASKS[1], 0.5, 0.3)
    drawn = collections.Counter(
        map(tuple, np.asarray(dist.sample(jax.random.key(0), 20000))[:, MASKS[1] == 1].tolist())
    )
    assert len(paths) > 5
    expected = 20000 * special.softmax([path.score for path in paths])
    assert stats.chisquare([drawn[path.columns] for path in paths], expected).pvalue > 1e-3
    assert dist.sample(jax.random.key(0)).shape == (4,)


@pytest.mark.quick_cases("float32-0")
@pytest.mark.parametrize("blank", [0, 3, -1])
@pytest.mark.slow
def test_with_no_model_it_is_optax(blank, tolerance):
    rng, topology = np.random.default_rng(0), ctc.Topology.from_model(None, range(7), blank)
    logits, mask = rng.normal(size=(4, 30, 7)), np.arange(30) < np.array([[30], [20], [9], [1]])
    labels = np.delete(np.arange(7), blank)[rng.integers(3, size=(4, 8))]
    absent = np.arange(8) >= np.array([[8], [5], [0], [1]])

    def ours(logits, bonus):
        dist = ctc.BackoffCTC(topology, None, jax.nn.log_softmax(logits), mask, token_bonus=bonus)
        return -dist.log_prob(np.where(absent, -7, labels)).sum()

    expected = jax.value_and_grad(
        lambda x: optax.ctc_loss(x, ~mask * 1.0, labels, absent * 1.0, blank_id=blank % 7).sum()
    )
    for bonus in (0.0, jnp.zeros(())):  # An array takes the way of a bonus that is trained.
        assert_close(jax.value_and_grad(ours)(logits, bonus), expected(logits), tolerance)


@pytest.mark.slow
def test_with_no_model_every_query_equals_enumeration():
    spec = Spec([(0, word, 0, 0.0) for word in "ab"], [], {0: 0.0}, {0: 0.0}, num_states=1)
    emissions, topology = np.random.default_rng(0).normal(size=(2, 4, 3)), ctc.Topology.from_model(None, "ab-", -1)
    emissions[1, 2] = -np.inf
    for bonus in (0, 0.8):
        dist, paths = (
            ctc.BackoffCTC(topology, None, emissions, None, 1, bonus),
            alignments(spec, "ab-", 2, emissions[0], MASKS[0], 1, bonus),
        )
        total, slopes = expectations(spec, paths, (4, 3), MASKS[0], 1)
        gradient = jax.grad(
            lambda x, bonus=bonus: ctc.BackoffCTC(topology, None, x, None, 1, bonus).log_partition().sum()
        )
        assert_close(
            (dist.log_partition(), dist.marginals()), (np.array([total, -np.inf]), np.stack([slopes[4], 0 * slopes[4]]))
        )
        assert_close(gradient(emissions), dist.marginals())
        assert dist.argmax().tolist() == [list(max(paths).columns), [-1] * 4]
        assert dist.log_prob([[0], [0]])[1] == -np.inf


def test_collapse_and_spans():
    rows = np.array(list(itertools.product([-1, 0, 1, 2], repeat=5)))
    labels, (starts, ends) = jax.jit(ctc.collapse)(rows, 1), ctc.spans(rows, 1)
    for row, *found in zip(rows, *map(np.asarray, (labels, starts, ends))):
        runs = [
            (label, list(run))
            for label, run in itertools.groupby(np.flatnonzero(row >= 0), lambda at, row=row: row[at])
        ]
        expected = [(label, run[0], run[-1] + 1) for label, run in runs if label != 1]
        assert list(zip(*found)) == expected + [(-1, -1, -1)] * (5 - len(expected))
    assert ctc.collapse(np.zeros((2, 0), int), 0).shape == (2, 0)


@pytest.fixture(scope="module")
def tiny():
    model = jfail.read_arpa(TINY)
    topology = ctc.Topology.from_model(model, ["", "the", "cat", "sat"], 0)
    return topology, model.weights, np.random.default_rng(0).normal(size=(2, 6, 4)).astype(np.float32)


@pytest.mark.slow
def test_shapes_of_input(tiny):
    topology, weights, emissions = tiny
    dist, labels = ctc.BackoffCTC(*tiny), np.array([[1, 2, -1], [3, 3, -1]])
    expected = dist.log_prob(labels)
    assert_close(dist.log_prob([[-5, 1, 2], [3, -1, 3]]), expected)
    assert_close(dist.log_prob(np.stack([labels] * 3).astype(np.int8)), np.stack([expected] * 3))
    assert_close(jax.jit(lambda x: x.log_prob(labels))(pickle.loads(pickle.dumps(dist))), expected)
    real = jax.tree.map(jnp.exp, weights).replace(semiring=Real)
    assert_close(ctc.BackoffCTC(topology, real, emissions).log_prob(labels), expected)
    for dtype in (jnp.float16, jnp.bfloat16):
        half = jnp.asarray(emissions, dtype)
        value, gradient = jax.value_and_grad(lambda x: ctc.BackoffCTC(topology, weights, x).log_prob(labels).sum())(
            half
        )
        assert (value.dtype, gradient.dtype) == (jnp.float32, dtype)
        assert_close(value, ctc.BackoffCTC(topology, weights, half.astype(jnp.float32)).log_prob(labels).sum())
    assert_close(ctc.BackoffCTC(topology, weights, np.round(emissions) + 2**20).log_prob(labels),
                 ctc.BackoffCTC(topology, weights, np.round(emissions)).log_prob(labels))  # fmt: skip

    empty = ctc.BackoffCTC(topology, weights, emissions[:, :0])
    assert empty.log_prob([[-1], [1]]).tolist() == [0, -np.inf]
    assert empty.log_prob([[], []]).tolist() == [0, 0]
    assert empty.argmax().shape == empty.align([[], []]).shape == empty.marginals().shape[:2] == (2, 0)
    assert ctc.BackoffCTC(topology, weights, emissions[:0]).log_prob(labels[:0]).shape == (0,)


@pytest.mark.newest
@pytest.mark.slow
def test_different_transcripts_share_a_compilation_and_export(tiny):
    topology, weights, emissions = tiny

    @jax.jit
    @chex.assert_max_traces(n=1)
    def gradient(emissions, labels):
        return jax.grad(lambda x: ctc.BackoffCTC(topology, weights, x).log_prob(labels).sum())(emissions)

    first, second = (gradient(emissions, np.array(x, np.int32)) for x in ([[1, 2], [3, -1]], [[2, 2], [-1, -1]]))
    assert not np.allclose(first, second)
    chex.clear_trace_counter()
    shapes = jax.export.symbolic_args_specs((emissions, np.zeros((2, 2), np.int32)), ("b, t, 4", "b, n"))
    assert_close(jax.export.export(gradient)(*shapes).call(emissions, np.array([[1, 2], [3, -1]], np.int32)), first)


@pytest.mark.slow
def test_second_derivatives(tiny, x64):
    topology, weights, emissions = tiny
    gradient = jax.jit(
        jax.grad(
            lambda x: (
                ctc.BackoffCTC(topology, weights, emissions.astype(float), None, x).log_prob([[1, 2], [3, 3]]).sum()
            )
        )
    )
    assert_close(jax.grad(gradient)(0.5), (gradient(0.5 + 1e-5) - gradient(0.5 - 1e-5)) / 2e-5, 1e-6)


def test_bad_input(tiny):
    topology, weights, emissions = tiny
    dist, model = ctc.BackoffCTC(*tiny), jfail.read_arpa(TINY)
    forked = Spec([(0, "a", 0, 0.0), (0, "a", 1, 0.0)], [], {0: 0.0}, {0: 0.0}).build()
    for message, call in {
        r"labels\[0, 1\] is 0, which is the blank": lambda: dist.log_prob([[1, 0], [1, 2]]),
        "past the last column": lambda: dist.align([[1], [4]]),
        r"shaped \[2, length\]": lambda: dist.log_prob([1, 2]),
        r"frames, 4\]": lambda: ctc.BackoffCTC(topology, weights, emissions[..., :3]),
        "Pass `model.weights`": lambda: ctc.BackoffCTC(topology, None, emissions),
        "Pass None": lambda: ctc.BackoffCTC(ctc.Topology.from_model(None, "-abc", 0), weights, emissions),
        "one finite number": lambda: ctc.BackoffCTC(*tiny, None, np.inf),
        "Only state": lambda: ctc.BackoffCTC(topology, weights.replace(initial=weights.final), emissions),
        "from 0 to 1": lambda: ctc.Topology.from_model(model, ["", "the"], 2),
        "vocabulary.get": lambda: ctc.Topology.from_model(model, {"": 0, "the": 1}, 0),
        "several arcs on 'a'.*CTC needs": lambda: ctc.Topology.from_model(forked, "-a", 0),
        "random key": lambda: dist.sample(None),
        "topology.blank": lambda: ctc.collapse([1], -1),
    }.items():
        with pytest.raises(jfail.JfailError, match=message):
            call()
    with pytest.warns(jfail.JfailWarning) as caught, pytest.raises(jfail.JfailError, match="none of the tokens"):
        ctc.Topology.from_model(model, "-xyz", 0, unknown=None)
    assert "spell_out" in str(caught[0].message)
    assert np.isnan(jax.jit(dist.log_prob)(np.array([[1, 0], [1, 2]]))).tolist() == [True, False]
    spoiled = ctc.BackoffCTC(topology, weights, jnp.asarray(emissions).at[0, 0, 3].set(jnp.nan))
    assert np.isnan(spoiled.log_prob([[1], [1]])).tolist() == [True, False]


@pytest.mark.slow
def test_five_thousand_tokens_are_not_quadratic():
    rng, size = np.random.default_rng(0), 5000
    words, (first, second) = np.arange(size), np.unique(rng.integers(size, size=(2, 4 * size)), axis=1)
    unigrams, backoffs, bigrams = rng.normal(size=size), rng.normal(size=size), rng.normal(size=len(first))
    model = jfail.Automaton.from_arrays(
        np.r_[np.full(size, size), first], np.r_[words, second], np.r_[words, second], np.r_[unigrams, bigrams],
        failures=(words, np.full(size, size), backoffs), initial={size: 0.0}, final=np.zeros(size + 1),
    )  # fmt: skip
    topology, emissions = ctc.Topology.from_model(model, range(size + 1), size), rng.normal(size=(2, size + 1))
    assert sum(leaf.size for leaf in jax.tree.leaves(topology)) < 100 * model.num_arcs
    table = np.exp(backoffs)[:, None] * np.exp(unigrams)
    table[first, second], table[words, words] = np.exp(bigrams), 1  # A repeat is one token.
    (start, after), unigrams = np.exp(emissions), np.exp(unigrams)
    total = (start[:-1] * unigrams) @ (table @ after[:-1] + after[-1]) + start[-1] * (unigrams @ after[:-1] + after[-1])
    assert_close(ctc.BackoffCTC(topology, model.weights, emissions).log_partition(), np.log(total), 1e-5)


@pytest.mark.slow
@pytest.mark.grid
def test_real_outputs(data):
    expected, index = (json.loads((data / name).read_text()) for name in ("expected.json", "ctc/index.json"))
    lines, speech = np.load(data / "ctc/ocr_lines.npz"), np.load(data / "ctc/librispeech.npy")
    letters = index["ocr_lines.npz"]["labels"]
    inputs = {f"line_{at:03}": (lines[f"line_{at:03}"], index["ocr_lines.npz"]["references"][at]) for at in range(3)}
    inputs["librispeech"] = speech, index["librispeech.npy"]["references"][0]
    lines.close()
    emissions = np.stack([np.pad(x, [(0, len(speech) - len(x)), (0, 0)]) for x, _ in inputs.values()])
    mask = np.arange(len(speech)) < np.array([[len(x)] for x, _ in inputs.values()])
    labels = padded([[*map(letters.index, text)] for _, text in inputs.values()], 128)
    for name, answers in expected["ctc"].items():
        model = jfail.read_arpa(data / name)
        topology = ctc.Topology.from_model(model, [*letters.replace(" ", "|"), ""], 28)
        dist = ctc.BackoffCTC(topology, model.weights, emissions, mask, 0.5, 1)
        only_best = np.where(np.asarray(dist.argmax())[..., None] == np.arange(29), emissions, -np.inf)
        best = ctc.BackoffCTC(topology, model.weights, only_best, mask, 0.5, 1).log_partition()
        for key, *found in zip(inputs, dist.log_partition(), best, dist.log_prob(labels)):
            assert dict(zip(("total", "best", "log_prob"), found)) == pytest.approx(answers[key], abs=1e-3)
    for name, answer in expected["ctc_without_model"].items():
        letters, (text,) = index[name]["labels"], index[name]["references"]
        topology = ctc.Topology.from_model(None, range(len(letters) + 1), index[name]["blank"])
        found = ctc.BackoffCTC(topology, None, np.load(data / "ctc" / name)).log_prob([*map(letters.index, text)])
        assert found == pytest.approx(answer, abs=1e-3)


@pytest.mark.slow
@pytest.mark.grid
def test_a_gradient_over_2000_frames_fits_in_2_gib(data):
    code = """
import sys, jax, numpy as np, jfail
model = jfail.read_arpa(sys.argv[1])
topology = jfail.ctc.Topology.from_model(model, "-|'abcdefghijklmnopqrstuvwxyz", 0)
rng = np.random.default_rng(0)
emissions, labels = jax.nn.log_softmax(3 * rng.normal(size=(2, 2000, 29))), rng.integers(1, 29, (2, 400))
loss = lambda w, x: -jfail.ctc.BackoffCTC(topology, w, x).log_prob(labels).sum()
weights, frames = jax.grad(loss, (0, 1))(model.weights, emissions)
print(max(abs(frames.sum(-1)).max(), abs(weights.final.sum())))
"""
    (error,), peak = run_with_peak(code, data / "lm/char5.arpa.gz")
    assert error < 1e-3  # Both terms of the loss spread one unit over each frame, and over the ends.
    assert peak < 2


def test_a_vocabulary_file_is_named_as_such_and_its_marks_need_no_warning(tmp_path):
    (path := tmp_path / "vocab.json").write_text('{"<pad>": 0, "<s>": 1, "</s>": 2, "<unk>": 3, "|": 4, "a": 5}')
    with pytest.warns(jfail.JfailWarning, match="discounts"):
        model = jfail.estimate([["a", "aa"]], tokens=ctc.read_tokens(path))
    for build in (ctc.Topology.from_model, ctc.BeamDecoder.from_model):
        for given in (path, str(path)):
            with pytest.raises(jfail.JfailError, match="read_tokens"):
                build(model, given, 0)
    assert repr(ctc.Topology.from_model(model, ctc.read_tokens(path), 0)).startswith("Topology(6 columns")
