"""The tagger, against enumeration under its own weights, python-crfsuite's conventions and scikit-learn's."""

import io
import itertools
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from cli.test_cli import EXAMPLES, records
from scipy import optimize, special
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_predict

import jfail
from jfail import crf
from jfail.crf._schemes import span_roles
from jfail.tagger import Tagger, _dense as dense, _learner as learner, _training as training, features
from jfail.tagger._features import flattened
from jfail.tagger._metrics import entities, entity_scores
from jfail.tagger._settings import Settings

STORED = Path(__file__).parents[1] / "stored"
TAGS = ["O", "B-x", "I-x"]


def spans(seed, count=60):
    """Each token tells whether it is in a span, and only its neighbour tells B from I."""
    rng = np.random.default_rng(seed)
    inside = [rng.random(length) < 0.5 for length in rng.integers(0, 7, count)]
    tags = [["I-x" if x and at and row[at - 1] else "B-x" if x else "O" for at, x in enumerate(row)] for row in inside]
    return [
        [{"in": x, "noise": {"id": str(rng.integers(40)), "size": 1e4 * rng.random()}} for x in row] for row in inside
    ], tags


X, Y = spans(0)
TEST = spans(1, 20)


@pytest.fixture(scope="module")
def tagger():
    return Tagger().fit(X, Y)


def taggings(tagger, sentence, allowed=None):
    """Each well-formed tagging's probability, likeliest first, from the weights that the tagger shows."""
    state, ngrams, found = tagger.state_features_, tagger.ngram_features_, {}
    for tags in itertools.product(*(x or TAGS for x in allowed or [None] * len(sentence))):
        marked = (crf.START, *tags, crf.END)
        if not any(b == "I-x" and a in (crf.START, "O") for a, b in itertools.pairwise(marked)):
            found[tags] = sum(ngrams.get(marked[a:b], 0) for a, b in itertools.combinations(range(len(marked) + 1), 2))
            found[tags] += sum(
                x * state.get((name, tag), 0) for own, tag in zip(sentence, tags) for name, x in flattened(own)
            )
    return sorted(zip(map(list, found), special.softmax([*found.values()])), key=lambda pair: -pair[1])


def check(tagger, sentences, allowed=None):
    found = tagger.predict(sentences, allowed), tagger.predict_marginals(sentences, allowed)
    for at, (best, marginals, nbest) in enumerate(
        zip(*found, tagger.predict_nbest(sentences, 3, allowed), strict=True)
    ):
        expected = taggings(tagger, sentences[at], allowed and allowed[at])
        assert best == expected[0][0]
        assert nbest == [(tags, pytest.approx(x, abs=1e-4)) for tags, x in expected[:3]]
        shares = [
            {tag: sum(x for tags, x in expected if tags[place] == tag) for tag in TAGS} for place in range(len(best))
        ]
        assert marginals == [pytest.approx(own, abs=1e-4) for own in shares]


def test_it_learns_and_its_answers_equal_enumeration(tagger):
    assert tagger.score(*TEST) == 1
    assert [] in TEST[0]
    check(tagger, [*TEST[0], [["never seen"], {}, []]])
    check(tagger, [TEST[0][1], [{}] * 3], [None, [["O", "I-x"], None, ["I-x"]]])
    assert tagger.predict_single(TEST[0][1] * 30)[: len(TEST[1][1])] == TEST[1][1]
    assert tagger.score([[{"in": 0}] * 2], [["new", None]]) == 0
    assert tagger.predict([]) == []


@pytest.mark.quick_cases("True")
@pytest.mark.parametrize("bio", [True, False])
@pytest.mark.slow
def test_the_host_and_the_device_find_the_same_tags(bio, monkeypatch):
    rng = np.random.default_rng(0)
    noisy = Y if bio else [rng.choice(TAGS, len(row)).tolist() for row in Y]
    tagger = Tagger(3, min_count=3, bio=bio).fit([[token["noise"] for token in row] for row in X], noisy)
    sentences = [[token["noise"] for token in row] for row in spans(2, 1100)[0]]
    sentences[1] = [token for row in sentences[:20] for token in row]
    on_host = tagger.predict(sentences)
    assert len({tuple(tags) for tags in on_host}) > 30
    assert [*map(tagger.predict_single, sentences[:20])] == on_host[:20]
    monkeypatch.setattr(dense, "_MOST_ARCS", 0)
    assert tagger.predict(sentences) == on_host


def test_a_sentence_with_no_tagging_is_named(tagger):
    for count in (1, 3):
        with pytest.raises(jfail.JfailError, match=f"Sentence {count - 1} has no tagging"):
            tagger.predict([[{}] * 2] * count, [*[None] * (count - 1), ["O", "I-x"]])


def test_rare_features_have_weights_only_for_their_own_tags(monkeypatch):
    monkeypatch.setattr(learner, "_SMALL_TABLE", 0)
    sparse = Tagger().fit(X, Y)
    seen = {(name, tag) for rows in zip(X, Y) for token, tag in zip(*rows) for name, _ in flattened(token)}
    counts = {name: sum(name in dict(flattened(x)) for row in X for x in row) for name, _ in seen}
    rare = {pair for pair in sparse.state_features_ if counts[pair[0]] < 5}
    assert len(rare) > 20
    assert rare <= seen
    assert sparse.score(*TEST) == 1
    check(sparse, TEST[0])


@pytest.mark.slow
@pytest.mark.parametrize(("c1", "c2"), [(0, 20), (15, 1)])
def test_the_penalties_are_those_of_crfsuite(c1, c2):
    """With one token a sentence and no history, this is logistic regression, whose optimum SciPy finds."""
    rng = np.random.default_rng(0)
    values, tags = rng.normal(size=(300, 3)) * [1, 4, 0.5], rng.integers(2, size=300)
    values[:, :2] += tags[:, None] * [[1.5, 6]]
    fitted = Tagger(0, c1=c1, c2=c2, dropout=0, max_iterations=100)
    fitted.fit([[dict(zip("abc", row))] for row in values], tags[:, None])

    def optimum(c1, c2):
        def loss(x):  # The two tags' weights are opposites.
            gaps = 2 * (values @ x[:3] + x[3]) * (2 * tags - 1)
            return np.logaddexp(0, -gaps).sum() + 2 * (c1 * np.abs(x).sum() + c2 * x @ x)

        return optimize.minimize(loss, np.zeros(4), method="Powell", tol=1e-9).x[:3]

    found = [fitted.state_features_.get((name, 1), 0) for name in "abc"]
    assert found == pytest.approx(optimum(c1, c2), abs=0.01)
    assert found != pytest.approx(optimum(c1 / 2, c2 / 2), abs=0.03)


def test_partly_labelled_data():
    rng = np.random.default_rng(0)
    vague = [[[tag, None, {"B-x", "I-x"} if tag != "O" else tag][rng.integers(3)] for tag in row] for row in Y]
    assert Tagger().fit(X, vague).score(*TEST) > 0.95


def test_a_seed_repeats_a_run_and_a_dev_set_stops_it(tagger, monkeypatch):
    assert Tagger().fit(iter(X), iter(Y)).state_features_ == tagger.state_features_
    assert Tagger(random_state=1).fit(X, Y).state_features_ != tagger.state_features_
    scores, judged = iter([0.2, 0.5, 0.4, 0.1, 0.3, 0.9]), []
    monkeypatch.setattr(training, "entity_scores", lambda *tags: judged.append(tags) or {"f1": next(scores)})
    stopped = Tagger().fit(X, Y, *TEST)
    assert stopped.dev_scores_ == [0.2, 0.5, 0.4, 0.1, 0.3]
    assert judged[1] == (stopped.predict(TEST[0]), TEST[1])
    assert stopped.state_features_ == Tagger(max_iterations=2).fit(X, Y).state_features_


def test_features_are_read_as_python_crfsuite_reads_them():
    pycrfsuite = pytest.importorskip("pycrfsuite")
    tokens = [
        ["a", "b"],
        {"w": "x", "n": 2, "f": -0.5, "t": True, "u": False},
        {"d": {"e": "f", "g": {"h": 3}}, "l": ["p", "q"], "s": {"r"}, b"k": b"v"},
    ]
    assert [dict(flattened(token)) for token in tokens] == pycrfsuite.ItemSequence(tokens).items()


def test_scikit_learns_conventions(tagger):
    assert clone(tagger).get_params() == Tagger().get_params()
    assert not hasattr(clone(tagger), "classes_")
    with pytest.raises(NotFittedError, match="fit"):
        clone(tagger).predict(X)
    search = GridSearchCV(Tagger(1, max_iterations=5), {"c2": np.array([0.01, 1e6])}, cv=2).fit(X, Y)
    assert search.best_params_ == {"c2": 0.01}
    assert pickle.loads(pickle.dumps(search)).predict(TEST[0]) == search.predict(TEST[0])
    assert sorted(tagger.classes_) == sorted(TAGS)
    assert tagger.transition_features_["B-x", "I-x"] > tagger.transition_features_["B-x", "B-x"]
    assert tagger.transition_features_["O", "I-x"] == -np.inf
    assert [*map(len, cross_val_predict(Tagger(1, max_iterations=5), X, Y, cv=2))] == [*map(len, Y)]


def test_saving_and_pickling(tagger, tmp_path):
    tagger.save(tmp_path / "saved")
    data = pickle.dumps(tagger)
    assert (tmp_path / "saved").read_bytes() in data
    assert b"_tagging" not in data
    assert tagger.size_ == (tmp_path / "saved").stat().st_size
    for again in (Tagger.load(tmp_path / "saved"), pickle.loads(data)):
        assert (again.get_params(), again.predict_marginals(TEST[0])) == (
            tagger.get_params(),
            tagger.predict_marginals(TEST[0]),
        )
    assert pickle.loads(pickle.dumps(Tagger(3))).order == 3
    with pytest.raises(jfail.FormatError, match=r"Tagger\.load"):
        jfail.load(tmp_path / "saved")
    with pytest.raises(jfail.FormatError, match=r"crf\.load"):
        Tagger.load(STORED / "crf-v1.jfail")


@pytest.mark.parametrize("name", ["example-tagger-v1.jfail", "tagger-v2.jfail", "tagger-v2.pickle"])
def test_stored_taggers_load(name):
    stored = pickle.loads((STORED / name).read_bytes()) if "pickle" in name else Tagger.load(STORED / name)
    assert stored.predict_single(features(["a", "dog", "barks"])) == ["D", "N", "V"]


def test_bad_input(tagger):
    for message, call in {
        r"X\[0\]\[1\]: it is 'dog'": lambda: tagger.predict([[{}, "dog"]]),
        r"X\[0\] is \{": lambda: tagger.predict([{"a": 1}]),
        "or to `predict_single`": lambda: tagger.predict([["bias", "word=a"]]),
        "pickle.load": lambda: Tagger.load(io.BytesIO(pickle.dumps(tagger))),
        "Name the model first": lambda: Tagger.load(io.BytesIO(b"The dog")),
        "'a' is None": lambda: tagger.predict([[{"a": None}]]),
        "dict of its numbers": lambda: tagger.predict([[{"a": [0.5]}]]),
        r"X\[1\]\[0\] has a value that is NaN": lambda: tagger.predict([[], [{"a": np.nan}]]),
        "Sentence 0 has no tagging": lambda: tagger.predict([[{}]], [["I-x"]]),
        "no tag that training saw": lambda: tagger.predict([[{}]], [["new"]]),
        r"y\[0\] has 2 tags for 1": lambda: Tagger().fit([[{}]], [["a", "b"]]),
        "has 1 sentences": lambda: Tagger().fit(X, Y[:1]),
        "a set of those": lambda: Tagger().fit([[{}]], [[("N", "sg")]]),
        "none of the tags": lambda: Tagger().fit([[{}]], [["a"]], [[{}]], [["b"]]),
        "nothing to learn": lambda: Tagger().fit([], []),
        "`c2` is -1": lambda: Tagger(c2=-1).fit(X, Y),
        "both `X_dev`": lambda: Tagger().fit(X, Y, X),
        "I-x after O": lambda: Tagger(bio=True).fit([[{}] * 3], [["B-x", "O", "I-x"]]),
    }.items():
        with pytest.raises(jfail.JfailError, match=message):
            call()
    with pytest.raises(TypeError, match=r"no setting algorithm\. Of sklearn-crfsuite's, keep only"):
        Tagger(algorithm="lbfgs", c1=0.1)
    with pytest.raises(jfail.JfailError, match="knows none of these features"):
        tagger.predict([[{"other": "a"}, {"other": "b"}]])


@pytest.mark.slow
def test_training_compiles_once():
    jax.clear_caches()
    Tagger(max_iterations=3).fit(X, Y, *TEST)
    assert learner._gradients._cache_size() == 1


def test_entities_are_counted_as_conll_does():
    tags = ["I-a", "I-a", "B-a", "I-b", "O", "S-a", "B-a", "E-a", "I-a"]
    assert entities(tags, span_roles(tags)) == {
        (0, 1, "a"),
        (2, 2, "a"),
        (3, 3, "b"),
        (5, 5, "a"),
        (6, 7, "a"),
        (8, 8, "a"),
    }
    assert entity_scores([["B-a", "B-a", "O"]], [["B-a", "O", "O"]]) == {"precision": 0.5, "recall": 1, "f1": 2 / 3}


@pytest.mark.slow
def test_the_number_of_jobs_changes_no_result(run, monkeypatch):
    monkeypatch.setattr(learner, "_WEIGHTS_PER_TASK", 100)
    monkeypatch.setattr(dense, "_MOST_ARCS", 0)
    monkeypatch.setenv("PJRT_NPROC", "2")
    text, outputs = (EXAMPLES / "sample.conllu").read_text() * 50, []
    for jobs in (1, 3):
        assert run("train", f"model{jobs}", "text", "--max-iterations", 2, "--jobs", jobs, text=text)[0] == 0
        outputs.append((Path(f"model{jobs}").read_bytes(), run("tag", f"model{jobs}", "text", "--jobs", jobs)))
    assert outputs[0] == outputs[1]
    with pytest.raises(SystemExit):
        run("tag", "model1", "--jobs", 0)


def test_train_and_tag(run):
    sample = (EXAMPLES / "sample.conllu").read_text()
    status, output, messages = run("train", "model", "sample", "--dev", "sample", "--column", "xpos", sample=sample)
    assert (status, output, "dev accuracy 100.00%" in messages) == (0, "", True)
    fields = [line.split("\t") for line in sample.split("\n")]
    wrong = "\n".join("\t".join([*x[:4], "?", *x[5:]] if len(x) == 10 else x) for x in fields)
    status, output, messages = run("tag", "model", stdin=wrong.replace("\n", "\r\n"))
    assert (status, output, "accuracy 0.00%" in messages) == (0, sample.replace("\n", "\r\n"), True)
    assert records(run("tag", "model", "sample", "--json"))[0]["accuracy"] == 1
    expected = "The\tDET\ndog\tNOUN\nsleeps\tVERB\n.\tPUNCT\n"
    assert run("tag", "model", stdin="The dog sleeps.\n")[1:] == (expected + "\n", "")
    assert run("tag", "model", stdin="The\ndog\nsleeps\n.\n")[1] == expected
    assert run("tag", "model", stdin="The  1 NOUN \ndog  2 NOUN\n")[1] == "The  1 DET \ndog  2 NOUN\n"
    for text in ("1 cup of sugar and 2 eggs are needed here", "The dog NOUN", "#a is good\nThe\ndog"):
        assert run("tag", "model", stdin=text)[1].split()[::2] == text.split()
    foreign = "Peter NNP\nruns VBZ\n\nEU NNP\nrejects VBZ\n"
    assert "--format columns" in run("tag", "model", stdin=foreign)[2]
    assert run("tag", "model", "--format", "text", stdin=foreign)[2] == ""
    _, output, messages = run("tag", "model", stdin="The\tx\t\ndog\ty\t\n")
    assert (output, messages) == ("The\tx\tDET\t\ndog\ty\tNOUN\t\n", "")
    assert (
        run("tag", "model", "two", "two", "--column", 3, two="The _\ndog _")[1]
        == "The _ DET\ndog _ NOUN\n\nThe _ DET\ndog _ NOUN\n"
    )
    status, output, messages = run("tag", "model", "absent", "sample", "--json")
    assert (status, json.loads(output)["name"], "absent" in messages) == (1, "sample", True)
    for arguments, message in (
        (["sample", "model"], "not hold a saved tagger"),
        (["model", "model"], "replace an input"),
    ):
        assert message in run("train", *arguments)[2]
    assert Path("sample").read_text() == sample


@pytest.mark.slow
def test_entity_scores_are_reported(run):
    data = "Ann B-x\nLee I-x\nran O\n\nsaw O\nBob B-x\n\n" * 5
    run("train", "model", "data", data=data)
    assert (
        "entity F1 80.00% (precision 66.67%, recall 100.00%)"
        in run("tag", "model", stdin=data[:38] + "saw O\nBob O\n")[2]
    )
    Tagger().fit([[["mine"]]], [["a"]]).save("own")
    assert "features of its own" in run("tag", "own", "data")[2]


def test_the_class_and_the_command_have_the_same_defaults():
    assert Tagger().get_params() == Settings()._asdict()


def test_none_asks_for_the_default_as_in_sklearn_crfsuite():
    X, y = [[["a"], ["b"]]], [["A", "B"]]
    unset, default = Tagger(max_iterations=None, c1=None, c2=None).fit(X, y), Tagger().fit(X, y)
    assert unset.state_features_ == default.state_features_
