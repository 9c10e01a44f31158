"""`estimate` and its command, against lmplz's models, Kneser-Ney in plain Python, and KenLM's loader."""

import collections
import gzip
import io
import itertools
import json
import math
import random
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
from cli.test_cli import records
from files.test_arpa import by_the_rule
from reference import assert_close

import jfail
from jfail._files.arpa.text import _decimals

pytestmark = pytest.mark.filterwarnings("ignore:The counts give no Kneser-Ney discounts")


def entries_of(text):
    """Each n-gram of an ARPA file, with its log10 probability and backoff."""
    rows = (line.split("\t") for line in text.split("\n") if "\t" in line)
    return {ngram: (float(score), float(*backoff or [0])) for score, ngram, *backoff in rows}


def written(model):
    jfail.write_arpa(stream := io.BytesIO(), model)
    return entries_of(stream.getvalue().decode())


def assert_same(ours, theirs, tolerance=1e-5):
    assert ours.keys() == theirs.keys()
    np.testing.assert_allclose([ours[ngram] for ngram in theirs], list(theirs.values()), atol=tolerance, rtol=0)


def random_text(seed, num_sentences=300, num_words=150):
    rng, words = random.Random(seed), [f"w{number}" for number in range(num_words)]
    weights = [1 / rank**1.3 for rank in range(1, num_words + 1)]
    return [rng.choices(words, weights, k=rng.randrange(9)) for _ in range(num_sentences)]


def plain_kneser_ney(sentences, order, thresholds):
    """By the formulas of Chen and Goodman, with dictionaries."""
    marked = [("<s>", *words, "</s>") for words in sentences]
    counts = collections.Counter(
        x[at : at + n] for x in marked for n in range(1, order + 1) for at in range(len(x) - n + 1)
    )
    before = collections.Counter(ngram[1:] for ngram in counts)
    adjusted = {x: counts[x] if len(x) == order or x[0] == "<s>" else before[x] for x in counts} | {("<unk>",): 0}
    del adjusted["<s>",]
    kept = {x for x in adjusted if counts[x] > thresholds[len(x) - 1] or x in (("<unk>",), ("</s>",))}
    probability, backoff = {(): 1 / sum(len(x) == 1 for x in kept)}, {}
    for n in range(1, order + 1):
        ngrams = [x for x in adjusted if len(x) == n]
        t = collections.Counter(adjusted[x] for x in ngrams)
        discounts = [
            k - (k + 1) * t[1] / (t[1] + 2 * t[2]) * t[k + 1] / t[k] if t[1] and t[k] else -1 for k in (1, 2, 3)
        ]
        discounts = [0, *(discounts if min(discounts) > 0 else (0.5, 1, 1.5))]
        totals, left = collections.Counter(), collections.Counter()
        for x in ngrams:
            totals[x[:-1]] += adjusted[x]
            left[x[:-1]] += discounts[min(adjusted[x], 3)] if x in kept else adjusted[x]
        backoff |= {history: left[history] / totals[history] for history in totals}
        for x in kept.intersection(ngrams):
            own = (adjusted[x] - discounts[min(adjusted[x], 3)]) / totals[x[:-1]]
            probability[x] = own + backoff[x[:-1]] * probability[x[1:]]
    probability["<s>",] = 1
    return {" ".join(x): (math.log10(p), math.log10(backoff.get(x, 1))) for x, p in probability.items() if x}


@pytest.mark.parametrize("thresholds", [(0,), (0, 0), (0, 0, 0), (0, 1, 1, 2), (2, 2, 50), (0,) * 7], ids=str)
def test_the_formulas_and_sums_of_one(tolerance, thresholds):
    """The last new word occurs once, so lmplz's way of counting it changes nothing."""
    sentences = [*random_text(len(thresholds)), ["last"]]
    model = jfail.estimate(iter(sentences), len(thresholds), thresholds)
    entries = written(model)
    assert_same(entries, plain_kneser_ney(sentences, len(thresholds), thresholds), min(tolerance, 1e-6))

    words = [*model.symbols, "</s>"]
    for history in [ngram.split() for ngram in entries if "</s>" not in ngram][::23]:
        total = sum(10 ** next_score(entries, history, word) for word in words)
        assert total == pytest.approx(1, rel=tolerance / 10)


def next_score(entries, history, word):
    if (ngram := " ".join([*history, word])) in entries:
        return entries[ngram][0]
    return entries.get(" ".join(history), (0, 0))[1] + next_score(entries, history[1:], word)


def test_the_automaton_is_that_of_the_file(run):
    sentences = random_text(0)
    text = "".join(" ".join(words) + "\n" for words in sentences)
    for name in ("m.arpa.gz", "m.jfail"):
        assert run("estimate", name, "--keep-empty", "--prune", 0, 0, 1, stdin=text)[:2] == (0, "")
    model, entries = jfail.estimate(sentences, prune=(0, 0, 1)), plain_kneser_ney(sentences, 3, (0, 0, 1))
    for other in (jfail.read_arpa("m.arpa.gz"), jfail.load("m.jfail")):
        assert (other.symbols, other.targets.tolist()) == (model.symbols, model.targets.tolist())
        assert_close(other.weights, model.weights, 1e-6)
    assert_close(jfail.Backoff.from_automaton(model).sums(model.weights), np.zeros(model.num_states), 1e-5)
    scorer, held_out = (
        jfail.Scorer.from_automaton(model),
        [[x for x in words if x in entries] for words in random_text(9, 30)],
    )
    expected = np.array([by_the_rule(written(model), words) for words in held_out]) * math.log(10)
    assert_close(scorer.score(model.weights, scorer.encode(held_out)), expected)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("words3", []),
        ("words4-pruned", ["--order", 4, "--prune", 0, 0, 1]),
        ("chars5", ["--order", 5, "--units", "characters"]),
    ],
)
def test_the_models_of_lmplz(run, data, name, options):
    status, _, messages = run("estimate", "m", data / "lm/ewt-test.txt.gz", *options)
    assert (status, "fallback of 0.5, 1 and 1.5" in messages) == (0, name == "chars5")
    theirs = gzip.decompress((data / f"lm/lmplz/{name}.arpa.gz").read_bytes()).decode()
    assert_same(entries_of(Path("m").read_text()), entries_of(theirs))


@pytest.mark.skipif(not shutil.which("lmplz"), reason="needs KenLM's lmplz")
@pytest.mark.parametrize("seed", range(40))
def test_little_texts_as_lmplz_estimates_them(seed):
    rng = random.Random(seed)
    sentences, order = random_text(seed, rng.choice([20, 100, 1000]), rng.choice([5, 30, 300])), rng.randint(1, 5)
    prune = sorted(rng.choice([0, 0, 0, 1, 3]) for _ in range(order)) if order > 1 else [0]
    command = ["lmplz", "-o", str(order), "-S", "50M", "--discount_fallback", "--prune", *map(str, prune)]
    text = "".join(" ".join(words) + "\n" for words in sentences)
    theirs = subprocess.run(command, input=text, text=True, capture_output=True, check=True).stdout
    assert_same(written(jfail.estimate(sentences, order, prune)), entries_of(theirs))


@pytest.mark.parametrize("options", [["--order", 1], ["--order", 4], ["--prune", 1, 2, 999]], ids=str)
def test_kenlm_loads_the_file(run, options):
    kenlm, text = pytest.importorskip("kenlm"), "".join(" ".join(x) + " é\u00a0x\fy <unk>\n" for x in random_text(0))
    assert run("estimate", "m.arpa", *options, stdin=text)[0] == 0
    (record,) = records(run("score", "m.arpa", "w0 w1 new y", "--json", "--log10"))
    assert record["total"] == pytest.approx(kenlm.Model("m.arpa").score("w0 w1 new y"), abs=1e-4)


def test_text_as_people_keep_it(run):
    plain = "the café sat\nthe cat\nthe cat sat\n"
    run("estimate", "plain", stdin=plain)
    for at, (content, options) in enumerate(
        [
            (gzip.compress(plain.encode()), []),
            (plain.replace("\n", " \r\n\r\n").replace(" c", "\t c").encode("utf-16"), []),
            (plain.encode("latin-1")[:-1], ["--encoding", "latin-1"]),
            ("<s> the café sat </s>\n<s> the cat </s> <s> the cat sat </s>\n".encode(), []),
            ("the café sat </s>\n<s> <s> the cat\nthe cat sat\n".encode(), []),
        ]
    ):
        Path(f"text{at}").write_bytes(content)
        assert run("estimate", "m", f"text{at}", *options)[0] == 0
        assert Path("m").read_text() == Path("plain").read_text()
    assert run("estimate", "-", "one", "-", stdin=plain[13:], one=plain[:13])[1] == Path("plain").read_text()
    assert written(jfail.estimate([["a"], ["<s>", "</s>"]], 2)) == written(jfail.estimate([[], ["a"]], 2))


@pytest.mark.parametrize(
    "text", ["ab ba\nab ab, <unk>\n", "A B | B A\nA B | A B , | <unk>\n", "<s> ab|ba| </s>\nAB AB, <unk>\n"]
)
def test_a_model_for_a_networks_tokens(run, text):
    tokens = ["<pad>", "<s>", "</s>", "<unk>", " ", "A", "B", "Z"]
    status, _, messages = run("estimate", "m", "--tokens", "t", stdin=text, t=json.dumps(tokens))
    assert (status, "The text has ',', which are no tokens" in messages) == (0, True)
    sentences = [[*"AB|BA"], [*"AB|AB,|", "<unk>"]]
    assert_same(entries_of(Path("m").read_text()), written(jfail.estimate(sentences, vocabulary="|ABZ")))


def test_a_literal_bar_a_noise_and_pieces_in_another_case(run):
    for tokens, text, expected in (
        ([" ", "|", "a", "[noise]"], "a|a [NOISE]\n", ["a", "|", "a", "<space>", "[noise]"]),
        (["▁the", "re", "▁"], "▁The RE\n", ["▁the", "re"]),
    ):
        status, _, messages = run(
            "estimate", "m", "--prune", 0, 0, "text", "--tokens", "t", text=text, t=json.dumps(tokens)
        )
        assert (status, "no tokens" in messages) == (0, False)
        vocabulary = ["<space>" if token == " " else token for token in tokens]
        assert_same(entries_of(Path("m").read_text()), written(jfail.estimate([expected], vocabulary=vocabulary)))


@pytest.mark.slow
def test_a_token_that_the_text_lacks_can_be_decoded(run):
    run("estimate", "m", "--tokens", "t", "--prune", 1, stdin="ab ba\n" * 2, t="<blank>\n|\na\nb\nz\n")
    np.save("x.npy", 20.0 * np.eye(5)[[2, 4, 1, 3]])
    status, output, messages = run("decode", "m", "x.npy", "--tokens", "t")
    assert (status, output.split("\t")[2], messages) == (0, "az b\n", "")


def test_bad_input_is_named_and_loses_nothing(run):
    run("estimate", "m", stdin="a b\n")
    before = Path("m").read_text()
    for message, arguments, stdin in (
        ("The text has no words", ["m"], "\n<s> </s>\n"),
        ("Give an order of at most 4", ["m", "--order", 5], "a b\nc\n"),
        ("line 2: the text is not valid utf-8", ["m"], b"a b\n\xe9\n"),
        ("never fall", ["m", "--prune", 1, 0], "a b\n"),
        ("Give up to 3 counts", ["m", "--prune", 0, 0, 0, 0], "a b\n"),
        ("lmplz", ["m", "--limit", "estimating=11"], "a b\n"),
        ("absent: No such file", ["m", "text", "absent"], ""),
        ("not hold an ARPA model, so it is not replaced", ["text", "m"], ""),
        ("no/m: No such file", ["no/m"], "a b\n"),
        ("Most of the text is not made of the tokens", ["m", "--tokens", "pieces"], "the cat\n"),
    ):
        status, output, messages = run("estimate", *arguments, stdin=stdin, text="a b\n", pieces="▁the\n▁c\nat\n")
        assert (status, output, message in messages) == (1, "", True), messages
    assert (Path("m").read_text(), sorted(x.name for x in Path().iterdir())) == (before, ["m", "pieces", "text"])

    for message, arguments in {
        "`jfail estimate` and .* read files": ("text.txt",),
        "is not a list of words": (["a b"],),
        "itself a list": ([[["a"]]],),
        "`order` is 0": ([["a"]], 0),
        "`prune` is 1": ([["a"]], 2, 1),
        "A word is None": ([["a", None]],),
    }.items():
        with pytest.raises(jfail.JfailError, match=message):
            jfail.estimate(*arguments)
    with jfail.limits(estimating=10**6), pytest.raises(jfail.LimitError, match="lmplz"):
        jfail.estimate(itertools.repeat(["an", "endless", "text"]))


def test_the_fallback_is_named_only_where_it_is_used():
    with pytest.warns(jfail.JfailWarning, match="discounts for orders 1, 2, as is usual"):
        jfail.estimate([["a", "b"]], 2)
    with warnings.catch_warnings(action="error"):
        assert jfail.estimate(random_text(0, 3000, 3000), 2).num_states > 1000


def test_numbers_are_written_with_the_fewest_digits():
    rng = np.random.default_rng(0)
    values = np.concatenate(
        [(rng.normal(size=50) * 10.0**size).round(digits) for size in range(-6, 5) for digits in range(13)]
    )
    values = np.append(values + 0.0, [-np.inf, -99, 100, 1e-30, -1e30, 998.999999999, 999])
    data, starts, lengths = _decimals(values, b"\t")
    texts = [data[start : start + length].tobytes().decode() for start, length in zip(starts, lengths)]
    assert [float(text) for text in texts] == [float(f"{value:.15g}") for value in values]
    assert all(text == f"{x:.15g}\t" for text, x in zip(texts, values) if abs(x) >= 1e-4 or x == 0)
