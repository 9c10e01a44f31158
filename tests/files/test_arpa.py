"""ARPA models against the backoff rule in plain Python, and against KenLM."""

import io
import itertools
import math
import warnings
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close, total_of

import jfail

TINY = Path(__file__).parents[2] / "examples" / "tiny.arpa"
BASE = {"<s>": (-99, -0.5), "</s>": (-1,), "a": (-0.5, -0.25), "b": (-0.75, -0.125), "c": (-1.5,), "<s> a": (-0.2,)}


def arpa(entries, counts=None):
    orders = range(1, 1 + max(len(ngram.split(" ")) for ngram in entries))
    lines = {
        n: [f"{x[0]}\t{g}\t{x[1] if x[1:] else ''}" for g, x in entries.items() if len(g.split(" ")) == n]
        for n in orders
    }
    header = counts or "".join(f"ngram {n}={len(lines[n])}\n" for n in orders)
    return (
        f"\\data\\\n{header}"
        + "".join(f"\n\\{n}-grams:\n" + "\n".join(lines[n]) + "\n" for n in orders)
        + "\n\\end\\\n"
    )


def read(text, **options):
    return jfail.read_arpa(io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options)


def log10(model, text):
    return total_of(jfail.intersect(jfail.sentence(text.split(" ") if text else [], blank="_"), model)) / math.log(10)


def by_the_rule(entries, words):
    order = max(len(ngram.split()) for ngram in entries)

    def score(history, word):
        if (ngram := " ".join([*history, word])) in entries:
            return entries[ngram][0]
        return (*entries.get(" ".join(history), (0,)), 0)[1] + score(history[1:], word)

    marked = ["<s>", *words, "</s>"]
    return sum(score(marked[max(0, at - order + 1) : at], marked[at]) for at in range(1, len(marked)))


def test_randomly_pruned_models_follow_the_backoff_rule(tolerance):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        entries = {word: (-rng.random(), rng.normal()) for word in ("<s>", "</s>", "a", "b", "c")}
        for _ in range(25):
            words = [*["<s>"] * (rng.random() < 0.2), *rng.choice(["a", "b", "c"], rng.integers(1, 4))]
            entries[" ".join(words + ["</s>"] * (rng.random() < 0.2))] = (-rng.random(), rng.normal())[
                : rng.integers(1, 3)
            ]
        model = read(arpa(entries))
        for pattern in ("", "a b c a", "_ _ _ _", "c _ b _"):
            fillings = itertools.product(*("abc" if word == "_" else word for word in pattern.split()))
            expected = math.log10(sum(10 ** by_the_rule(entries, words) for words in fillings))
            assert_close(log10(model, pattern), expected, tolerance)


def test_the_demo_model_scores_as_kenlm_does(tmp_path):
    kenlm = pytest.importorskip("kenlm")
    (tmp_path / "model.arpa").write_text("\\data\\" + TINY.read_text().split("\\data\\")[1])
    theirs, ours = kenlm.Model(str(tmp_path / "model.arpa")), jfail.read_arpa(TINY)
    for text in ("the cat sat on the mat", "mat the on", "a zebra sat", ""):
        assert_close(log10(ours, text), theirs.score(text))


@pytest.mark.parametrize(
    ("changes", "text", "expected"),
    [
        ({}, "a", -0.2 - 0.25 - 1),
        ({}, "<s> a </s>", -0.2 - 0.25 - 1),
        ({"<s>": (-7, -0.5)}, "b", -0.5 - 0.75 - 0.125 - 1),  # The probability of <s> is never charged.
        ({"a b c": (-0.1,)}, "a b c", -0.2 - 0.25 - 0.75 - 0.1 - 1),  # Neither `a b` nor `b c` is listed.
        ({"c": ("9.6e-05", "+2")}, "c", -0.5 + 9.6e-05 + 2 - 1),
        ({"c": ("-1,5", "-0,25")}, "c", -0.5 - 1.5 - 0.25 - 1),
        ({"c": ("-1.50000000000000000001",)}, "c", -3),
        ({"c": (-99,)}, "c", -100.5),
        ({"c": ("-inf",)}, "c", -math.inf),
        ({"c": ("-1e308",)}, "c", -math.inf),
        ({"a b": ("-inf",)}, "a b", -math.inf),  # It blocks the backoff.
        ({"<s> a": (-0.2, -5)}, "a", -0.2 - 0.25 - 1),  # A backoff on the top order is ignored.
        ({"b </s>": (-0.3,)}, "b", -0.5 - 0.75 - 0.3),
        ({"<unk>": (-4,)}, "zebra", -5.5),
        ({"<UNK>": (-4,), "<UNK> </s>": (-0.1,)}, "zebra", -4.6),
        ({"<unk>": (0,), "a": ("-inf",), "b": ("-inf",), "<s> a": ("-inf",)}, "_", -3),  # A blank is never <unk>.
        ({"new\xa0york": (-2,)}, "new\xa0york", -3.5),
        (
            {"a-word-of-more-than-16-bytes": (-2,), "a-word-of-more-than-16-bytes c": (-0.1,)},
            "a-word-of-more-than-16-bytes c",
            -3.6,
        ),
        ({"\\end\\": (-2,)}, "\\end\\", -3.5),
    ],
)
def test_each_rule_of_scoring(changes, text, expected):
    assert_close(log10(read(arpa(BASE | changes)), text), expected, 1e-5)


def test_odd_but_valid_layouts():
    prose = "Made by hand: see \\data\\ below,\n\\2-grams:\nfollow the unigrams.\n" * 30_000
    assert_close(log10(read(prose + arpa(BASE, "ngram  1=   5\nngram 2 = 1\n") + " \n"), "a"), -1.45)
    assert_close(log10(read(arpa({"a": (-1, -9), "</s>": (-2,)})), "a a"), -4)  # Unigrams only, and no <s>.
    empty_top = arpa(BASE, "ngram 1=5\nngram 2=1\nngram 3=0\n").replace("\\end", "\\3-grams:\n\\end")
    assert_close(log10(read(empty_top), "a"), -1.45)


@pytest.mark.parametrize(
    ("text", "sentence", "expected", "warning"),
    [
        (arpa(BASE), "zebra", -101.5, "lacks 'zebra'.*-100"),
        (arpa(BASE, "ngram 1=4\nngram 2=1\n"), "a", -1.45, "announces 4 1-grams"),
        (
            arpa(BASE, "ngram 1=5\nngram 2=2\n").replace("\n\n\\end", f"\n{BASE['<s> a'][0]} <s> a\n\\end"),
            "a",
            -1.45,
            "'<s> a' is listed more",
        ),
    ],
)
def test_warnings(text, sentence, expected, warning):
    with pytest.warns(jfail.JfailWarning, match=warning):
        assert_close(log10(read(text), sentence), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (arpa(BASE).replace("\\end\\", ""), "cut short"),
        ("just words\n", r"no line that is exactly `\\data\\`"),
        (arpa(BASE | {"b": ("oops",)}), "line 9: the log10 probability is 'oops'"),
        (arpa(BASE | {"b": ("1_0",)}), "not a number"),
        (arpa(BASE | {"b": (-1, "nan")}), "line 9: the backoff is 'nan'"),
        (arpa(BASE | {"b": (-1, "1e308")}), "infinite probability"),
        (arpa(BASE | {"b": ("inf",)}), "infinite probability"),
        (arpa(BASE).replace("<s> a", "a"), "line 13: the line has 2 fields"),
        (b"mmap lm http://kheafield.com/code format version 5\n\0", "KenLM binary.*ARPA"),
        (b"Trie Language Model\x03\0", "sphinx_lm_convert"),
        (b"\x11\0\0\0Darpa Trigram LM\0", "sphinx_lm_convert"),
        ("iARPA\n\n" + arpa(BASE), "iARPA.*compile-lm"),
        (arpa(BASE | {"é": (-1,)}).encode("latin-1"), "line 11.*`encoding`"),
    ],
)
def test_errors(text, message):
    with pytest.raises(jfail.FormatError, match=message):
        read(text)


def test_a_file_cut_anywhere_is_an_error():
    text = arpa(BASE).rstrip()
    for end in range(len(text)):
        with pytest.raises(jfail.FormatError, match=r"cut short|not an ARPA"), warnings.catch_warnings(action="ignore"):
            read(text[:end])


def test_a_legacy_encoding_is_an_option():
    assert_close(log10(read(arpa(BASE | {"é": (-1,)}).encode("latin-1"), encoding="latin-1"), "é"), -2.5)
