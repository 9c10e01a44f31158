"""Normalising, tied ends and written ARPA files, against the backoff rule in plain Python and against KenLM."""

import bz2
import gzip
import io
import itertools
import json
import math
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from files.test_arpa import BASE, TINY, arpa, by_the_rule, log10, read
from reference import assert_close

import jfail
from jfail.semirings import Real

SENTENCES = ["the", "the cat sat on the mat", "mat the on", "a zebra sat", ""]


def parsed(text):
    """Each n-gram's log10 probability and backoff."""
    entries, order = {}, 0
    for line in text.split("\\data\\")[-1].split("\\end\\")[0].splitlines():
        if line.strip().endswith("-grams:"):
            order = int(line.strip()[1:-7])
        elif order and (fields := line.split()):
            entries[" ".join(fields[1 : 1 + order])] = float(fields[0]), float([*fields, 0][1 + order])
    return entries


def written(model):
    jfail.write_arpa(stream := io.BytesIO(), model)
    return stream.getvalue().decode()


def total(entries, history):
    def score(history, word):
        if (ngram := " ".join([*history, word])) in entries:
            return entries[ngram][0]
        return (*entries.get(" ".join(history), (0,)), 0)[1] + score(history[1:], word)

    return sum(10 ** score(history, word) for word in entries if " " not in word and word != "<s>")


def pruned(seed):
    """Unnormalised, with prefixes and suffixes missing, and with n-grams that no sentence can use."""
    rng = np.random.default_rng(seed)
    entries = {word: (-2 * rng.random(), -rng.random()) for word in ("<s>", "</s>", "a", "b", "c")}
    for _ in range(25):
        words = [*["<s>"] * (rng.random() < 0.2), *rng.choice(["a", "b", "c"], rng.integers(1, 4))]
        entries[" ".join(words + ["</s>"] * (rng.random() < 0.3))] = (-rng.random(), -rng.random())[
            : rng.integers(1, 3)
        ]
    entries |= {"</s> <s>": (-0.5, -0.25), "</s> <s> a": (-0.125,), "a b c a b": (-1,)}
    return entries


def test_sums_and_normalised_weights_follow_the_backoff_rule(tolerance):
    entries = pruned(0)
    model = read(arpa(entries))
    backoff, histories = jfail.Backoff.from_automaton(model), jfail.histories(model)
    assert_close(np.exp(backoff.sums(model.weights)), np.array([total(entries, x) for x in histories]), tolerance)
    weights = backoff.normalised(model.weights)
    before, after = parsed(written(model)), parsed(written(model.with_weights(weights)))
    assert after.keys() == before.keys()
    assert_close(np.array([total(after, x) for x in histories]), np.ones(len(histories)), tolerance)
    assert_close(backoff.normalised(weights), weights, 10 * tolerance)

    def listed(history):
        return [x for x in before if x.split()[:-1] == list(history) and not x.endswith("<s>")]

    with_room = [x for x in histories if len(listed(x)) < 4 and sum(10 ** before[y][0] for y in listed(x)) < 1]
    assert 5 < len(with_room) < len(histories) - 2
    for ngram in itertools.chain.from_iterable(map(listed, with_room)):
        assert after[ngram][0] == pytest.approx(before[ngram][0], abs=tolerance)


@pytest.mark.slow
def test_normalising_is_differentiable_with_bans_and_in_real(x64):
    model = read(arpa(pruned(1) | {"a b": ("-inf",), "c c": (-1, "-inf")}))
    backoff = pickle.loads(pickle.dumps(jfail.Backoff.from_automaton(model)))
    rng = np.random.default_rng(0)
    direction, probe = (jax.tree.map(lambda x: rng.normal(size=x.shape), model.weights) for _ in range(2))

    def value(step, backoff):
        weights = backoff.normalised(model.weights.shifted(jax.tree.map(lambda x: step * x, direction)))
        return sum(jnp.exp(x) @ y for x, y in zip(jax.tree.leaves(weights), jax.tree.leaves(probe)))

    both = jax.jit(jax.vmap(jax.value_and_grad(value), (0, None)))
    values, slopes = both(np.array([-1e-6, 0, 1e-6]), backoff)
    assert_close(slopes[1], (values[2] - values[0]) / 2e-6, 1e-6)
    real = jax.tree.map(np.exp, model.weights).replace(semiring=Real)
    assert_close(backoff.normalised(real), jax.tree.map(np.exp, backoff.normalised(model.weights)), 1e-9)


def test_a_history_whose_words_are_all_banned_is_normalised_too():
    model = unigrams([(0, "a", 0, -1e30), (0, "b", 0, -1e30)], initial={0: -1e30}, final={0: -1e30})
    weights = jfail.Backoff.from_automaton(model).normalised(model.weights)
    assert_close((weights.arcs, weights.final, weights.initial), (-math.log(3), -math.log(3), 0))


def test_an_added_prefix_that_ends_in_the_opening_mark_is_impossible():
    assert parsed(written(read(arpa(BASE | {"<s>": (-99, 0.2), "<s> <s> a": (-0.3,)}))))["<s> <s>"] == (-99, 0)


def test_a_normalised_model_sums_to_one():
    model = read(arpa(pruned(2)))
    weights = jfail.Backoff.from_automaton(model).normalised(model.weights.replace(initial=model.weights.initial + 3))
    assert jfail.Chain.from_automaton(model).closure(weights) == pytest.approx(0, abs=1e-5)


def test_a_tied_end_trains_the_backoffs_that_it_takes():
    model = jfail.read_arpa(TINY)
    backoff, scorer = jfail.Backoff.from_automaton(model), jfail.Scorer.from_automaton(model)
    assert_close(backoff.tied(model.weights), model.weights, 1e-6)
    gradient = jax.grad(lambda x: scorer.score(backoff.tied(x), scorer.encode([["the"]]))[0])(model.weights)
    histories = jfail.histories(model)
    assert {histories[x] for x in model.failure_sources[np.asarray(gradient.failures) == 1]} == {
        ("<s>", "the"),
        ("the",),
    }
    assert (gradient.failures.sum(), gradient.final[histories.index(())], gradient.final.sum()) == (2, 1, 1)


def test_a_model_is_trained_normalised_and_written_and_scores_the_same_in_kenlm(tmp_path):
    kenlm, model = pytest.importorskip("kenlm"), jfail.read_arpa(TINY)
    backoff, scorer = jfail.Backoff.from_automaton(model), jfail.Scorer.from_automaton(model)
    ids, offsets = scorer.encode([x.split() for x in SENTENCES]), jax.tree.map(jnp.zeros_like, model.weights)
    gradient = jax.jit(jax.grad(lambda x: scorer.score(backoff.tied(model.weights.shifted(x)), ids).sum()))
    for _ in range(4):
        offsets = jax.tree.map(lambda x, slope: x + 0.1 * slope, offsets, gradient(offsets))
    with pytest.raises(jfail.JfailError, match=r"above 0.*normalised"):
        written(model.with_weights(model.weights.shifted(offsets)))
    trained = model.with_weights(backoff.normalised(model.weights.shifted(offsets)))
    jfail.write_arpa(tmp_path / "new.arpa", trained)
    assert parsed((tmp_path / "new.arpa").read_text()).keys() == parsed(TINY.read_text()).keys()
    theirs = np.array([*map(kenlm.Model(str(tmp_path / "new.arpa")).score, SENTENCES)]) * math.log(10)
    assert_close(scorer.score(trained.weights, ids), theirs, 1e-5)
    assert abs(theirs - scorer.score(model.weights, ids)).min() > 0.1


def test_reading_and_writing_keeps_the_ngrams_and_their_figures(tolerance):
    tied_by_chance = BASE | {"a </s>": (-1.25,), "<s>": (0, -0.5)}
    for text in (TINY.read_text(), arpa(tied_by_chance)):
        jfail.save(saved := io.BytesIO(), read(text))
        for model in (read(text), jfail.load(io.BytesIO(saved.getvalue())), pickle.loads(pickle.dumps(read(text)))):
            assert parsed(written(model)) == parsed(text)


def test_pruned_models_gain_their_prefixes_and_load_in_kenlm(tmp_path):
    kenlm = pytest.importorskip("kenlm")
    for seed in range(10):
        entries = pruned(seed)
        jfail.write_arpa(tmp_path / "model.arpa", read(arpa(entries)))
        found, theirs = parsed((tmp_path / "model.arpa").read_text()), kenlm.Model(str(tmp_path / "model.arpa"))
        assert found.keys() >= {" ".join(x.split()[:end]) for x in entries for end in range(1, 6)}
        for words in itertools.product("abc", repeat=4):
            assert by_the_rule(found, words) == pytest.approx(by_the_rule(entries, words), abs=1e-5)
            assert theirs.score(" ".join(words)) == pytest.approx(by_the_rule(entries, words), abs=1e-4)


def test_a_missing_suffix_that_kenlm_has_room_for_is_not_added(tmp_path):
    entries = BASE | {"<s> b": (-1,), "a a": (-1,), "a b": (-1,), "a b c": (-1,)}
    jfail.write_arpa(tmp_path / "model.arpa", read(arpa(entries)))
    assert parsed((tmp_path / "model.arpa").read_text()).keys() == entries.keys()
    assert pytest.importorskip("kenlm").Model(str(tmp_path / "model.arpa")).order == 3


def unigrams(arcs, **more):
    return jfail.Automaton.from_arcs(arcs, **{"initial": {0: 0}, "final": {0: -1}} | more)


def test_unusual_models_keep_their_scores_in_kenlm(tmp_path):
    kenlm, base = pytest.importorskip("kenlm"), read(arpa(BASE))
    untied = jax.tree.map(lambda x: x - np.random.default_rng(0).random(x.shape, np.float32), base.weights)
    marked = [
        (3, "<s>", 1, -0.1),
        (1, "a", 2, -0.2),
        (0, "a", 2, -1),
        (0, "b", 0, -2),
        (0, "</s>", 4, -3),
        (2, "</s>", 4, -0.5),
    ]
    models = [
        unigrams([(0, "a", 0, -1), (0, "b", 0, -2)]),
        unigrams([(0, "a", 1, -1), (0, "b", 0, -2)], failures=[(1, 0, -0.5)], final={0: -1, 1: -1.5}),
        unigrams([(0, "a", 1, -1), (1, "b", 0, -2)], failures=[(1, 0, -0.5)]),
        unigrams(marked, failures=[(1, 0, -0.3), (2, 0, -0.7)], initial={3: 0}, final={4: -0.25}),
        base.with_weights(untied),
    ]
    for model in models:
        jfail.write_arpa(tmp_path / "model.arpa", model)
        theirs, again = kenlm.Model(str(tmp_path / "model.arpa")), jfail.read_arpa(tmp_path / "model.arpa")
        for text in ("", "a", "b", "a b", "b a a"):
            assert_close([theirs.score(text), log10(again, text)], [log10(model, text)] * 2, 1e-5)
    assert "<unk>" in parsed(written(models[-1]))
    with pytest.warns(jfail.JfailWarning, match="backoff weight of zero"):
        assert parsed(written(read(arpa(BASE | {"a": (-1, "-inf"), "a b": (-1,)}))))["a"] == (-1, -99)


@pytest.mark.parametrize(
    ("arcs", "more", "reason"),
    [
        ([(0, None, 1)], {}, "epsilon arcs.*failure_label=0"),
        ([(0, "a", 1)], {"initial": {0: 0, 1: 0}}, "2 initial states"),
        ([(0, "a", 0), (0, "a", 0)], {}, "several arcs for 'a'"),
        ([(0, "a", 1), (1, "b", 0)], {}, "'a' has no failure arc"),
        ([(0, "a", 1), (0, "b", 1)], {"failures": [(1, 0)]}, "'b' leads to the same state as 'a'"),
        (
            [(0, "a", 1), (0, "b", 2)],
            {"failures": [(1, 2), (2, 0)]},
            "'a' falls back to 'b', where .* the empty history",
        ),
        ([(0, "a", 1), (1, "a", 0)], {"failures": [(1, 0)]}, "'a a' leads to the same state as the empty"),
        ([(0, "</s>", 0)], {}, "reads </s> as an ordinary word"),
        ([(0, "new york", 0)], {}, "'new york' cannot be a word"),
        ([(0, "1", 0), (0, 1, 0)], {}, "spelt like another"),
        ([(0, "a", 0, np.nan)], {}, r"arcs\[0\], at the empty history, is NaN"),
    ],
)
def test_what_is_no_ngram_model_is_refused_and_the_old_file_is_kept(arcs, more, reason, tmp_path):
    (tmp_path / "old.arpa").write_text("old")
    with pytest.raises(jfail.JfailError, match=reason):
        jfail.write_arpa(tmp_path / "old.arpa", unigrams(arcs, **more))
    assert (tmp_path / "old.arpa").read_text() == "old"


def test_slips_name_the_right_call():
    model = unigrams([(0, "a", 0)])
    for message, call in {
        "Chain.from_automaton": lambda: jfail.Chain(model),
        "Backoff.from_automaton": lambda: jfail.Backoff(model),
        "Scorer.from_automaton": lambda: jfail.Scorer(model=model),
        "Topology.from_model": lambda: jfail.ctc.Topology(model, "-a", 0),
        "with_weights": lambda: jfail.write_arpa("x.arpa", model.weights),
        "order of the arguments": lambda: jfail.write_arpa(model, "x.arpa"),
        "Chain.closure": lambda: jfail.entropy(jfail.Chain.from_automaton(model), model.weights),
        "sentence mark": lambda: jfail.phrases({"<s> a": 1.0}, symbols=model.symbols),
    }.items():
        with pytest.raises(jfail.JfailError, match=message):
            call()


def test_the_commands_check_normalise_and_convert(run, tmp_path):
    entries = pruned(0)
    sums = json.loads(run("info", "model", "--check-sums", "--json", model=arpa(entries))[1])["sums"]
    totals = {" ".join(x): total(entries, x) for x in jfail.histories(read(arpa(entries)))}
    worst = max(totals, key=lambda x: abs(totals[x] - 1))
    assert (sums["histories"], sums["off"]) == (len(totals), sum(abs(x - 1) > 0.01 for x in totals.values()))
    assert (sums["worst"][0]["history"], sums["worst"][0]["sum"]) == (worst, pytest.approx(totals[worst]))
    assert f"{totals[worst]:12.6g}  {worst}\n" in run("info", "model", "--check-sums")[1]
    assert run("convert", "model", "new.arpa.gz", "--normalise") == (0, "", "")
    # Rounding decides the count: a history with no n-gram of its own is dropped if its backoff comes to exactly 0.
    count = len(jfail.histories(jfail.read_arpa(tmp_path / "new.arpa.gz")))
    assert run("info", "new.arpa.gz", "--check-sums")[1].endswith(
        f"\n0 of {count} histories have probabilities that miss 1 by over 1%\n"
    )
    assert (
        run("convert", "new.arpa.gz", "-", "--to", "arpa")[1]
        == gzip.decompress((tmp_path / "new.arpa.gz").read_bytes()).decode()
    )
    assert "state 1" in run("info", "other", "--check-sums", other="0 1 a a\n1 0 a a 5\n0 9\n")[1]


@pytest.mark.slow
def test_the_phone_model_is_off_until_it_is_normalised(data):
    model = jfail.read_arpa(data / "lm/en-us-phone.arpa")
    entries, backoff = parsed((data / "lm/en-us-phone.arpa").read_text()), jfail.Backoff.from_automaton(model)
    expected = np.array([total(entries, history) for history in jfail.histories(model)])
    assert_close(np.exp(backoff.sums(model.weights)), expected)
    assert (len(expected), (abs(expected - 1) > 0.01).sum()) == (1552, 185)
    assert abs(backoff.sums(backoff.normalised(model.weights))).max() < 1e-5


@pytest.mark.slow
def test_real_models_are_written_as_they_were_read(data, tmp_path):
    kenlm = pytest.importorskip("kenlm")
    names = "lm/en-us-phone.arpa", "lm/earnest5.arpa.gz", "lm/char5.arpa.gz", "lm/pieces3.arpa.gz"
    for path in [*(data / name for name in names), *(data / "formats/arpa").iterdir()]:
        text = {".gz": gzip.decompress, ".bz2": bz2.decompress}.get(path.suffix, bytes)(path.read_bytes()).decode()
        with warnings.catch_warnings(action="ignore"):
            jfail.write_arpa(tmp_path / "model.arpa", jfail.read_arpa(path))
        before, after = parsed(text), parsed((tmp_path / "model.arpa").read_text())
        assert not [x for x in after.keys() - before.keys() - {"<s>"} if not any(f" {x} " in f" {y} " for y in before)]
        assert after.keys() == before.keys() or path.parent.name != "lm"
        order = kenlm.Model(str(tmp_path / "model.arpa")).order
        expected = [(score, backoff * (len(x.split()) < order)) for x, (score, backoff) in before.items()]
        np.testing.assert_allclose([after[x] for x in before], expected, rtol=2e-7, atol=1e-4, err_msg=str(path))


@pytest.mark.slow
def test_opengrms_and_kaldis_models_are_written(data):
    folder = data / "formats"
    models = [
        jfail.read_fst(folder / "kaldi/yesno/G.fst", symbols=folder / "kaldi/yesno/words.txt", failure_label="#0"),
        jfail.read_fst(
            folder / "openfst/opengrm_earnest-seymore.pru.txt",
            symbols=folder / "openfst/opengrm_earnest-seymore.pru.sym",
            failure_label=0,
        ),
    ]
    for model, text in zip(models, ("YES NO NO", "I AM NOT IN THE COUNTRY")):
        assert by_the_rule(parsed(written(model)), text.split()) == pytest.approx(log10(model, text), abs=1e-4)
