"""`jfail decode` under models of words, with references, and on files as toolkits write them."""

import collections
import json
import math
from pathlib import Path

import numpy as np
import pytest
from cli.test_cli import records, unigrams
from cli.test_decode import LETTERS, LOGS
from files.test_arpa import arpa
from word_models import every_alignment, log_prob, model_of, random_entries

from jfail.ctc._decoding.choice import _is_word_model
from jfail.ctc._decoding.columns import Columns

ENTRIES = random_entries(0)
CHARACTERS = ["<pad>", "|", "a", "b"]


@pytest.fixture
def decode(run):
    def decode(*arguments, model=None, tokens=CHARACTERS, **files):
        files = {"m": model or arpa(ENTRIES), "t": json.dumps(tokens), **files}
        return run("decode", "m", *arguments, "--tokens", "t", **files)

    return decode


def heard(text, tokens=CHARACTERS, certainty=12):
    """Each character is a frame's likeliest token; `-` is the first."""
    return certainty * (np.eye(len(tokens))[[0 if x == "-" else tokens.index(x) for x in text]] - 1)


def texts(result):
    assert result[0] == 0, result[2]
    return [line.split("\t")[2] for line in result[1].splitlines() if "\t" in line]


@pytest.mark.slow
def test_the_confidence_sums_over_every_way_to_write_the_words(decode):
    np.save("x.npy", emissions := heard("|ab|b-", certainty=2) + np.random.default_rng(0).normal(size=(6, 4)) / 2)
    totals, paths = collections.Counter(), []
    for _, read, words in every_alignment(CHARACTERS, emissions):
        paths.append((read + 0.25 * log_prob(ENTRIES, words, 2.0) + len(words), " ".join(words)))
        totals[paths[-1][1]] += math.exp(paths[-1][0])
    text = max(paths)[1]
    result = decode("x.npy", "--json", "--times")
    (record,) = records(result)
    assert (result[2], record["text"], record["words"]) == ("", text, text.split())
    assert record["confidence"] == pytest.approx(totals[text] / totals.total(), rel=1e-4)

    (by_beam,) = records(decode("x.npy", "--json", "--times", "--beam", 64))
    assert by_beam == record | {"confidence": None, "log_prob": None, "beam": 64}


@pytest.mark.slow
def test_the_beam_is_used_and_named_where_there_is_no_exact_search(decode):
    np.save("x.npy", heard("ab|a-a"))
    cased = arpa(random_entries(0, ("a", "A", "ab")))
    for reason, arguments, options in (
        ("the model is too large", ["--limit", "expansion=20"], {}),
        (
            "x.npy, and any sequence as long, is too long",
            ["--limit", "decoding=4800"],
            {"model": arpa(random_entries(0, ("a", "ab", "b" * 200)))},
        ),
        ("phrases are boosted", ["--boost", "p"], {"p": "ab aa\t1,5\n\naa\n"}),
        ("the words 'a', 'A' have the same spelling", [], {"model": cased}),
    ):
        status, output, messages = decode("x.npy", *arguments, **options)
        assert (status, output) == (0, "x.npy\t-\tab aa\n")
        assert f"note: {reason}" in messages
        assert "a beam of 50 is used" in messages
        status, output, messages = decode("x.npy", *arguments, "--exact", **options)
        assert (status, output, messages.count("--exact") + messages.count("--limit") > 0) == (1, "", True)
    pieces = ["<pad>", "▁a", "▁b", "ab"]
    np.save("x.npy", heard(["▁b", "ab", "▁a"], pieces))
    result = decode("x.npy", tokens=pieces)
    assert (texts(result), "word pieces" in result[2]) == (["bab a"], True)


@pytest.mark.slow
def test_a_lexicon_sums_a_words_spellings(decode):
    model, lexicon = unigrams(one=-0.5, two=-0.5), ";;; comment\nONE a |\none(2)\tb b\ntwo b a |\n"
    np.save("x.npy", np.log([[0.1, 1e-30, 0.5, 0.4], [1, 1e-30, 1e-30, 1e-30], [0.5, 1e-30, 0.25, 0.25]]))
    (record,) = records(
        decode("x.npy", "--lexicon", "l", "--json", "--lm-scale", 0, "--word-bonus", 0, model=model, l=lexicon)
    )
    one = 0.5 * 0.5 + 0.1 * 0.25 + 0.4 * 0.25
    assert (record["text"], record["confidence"]) == ("one", pytest.approx(one / (one + 0.4 * 0.25 + 0.05), rel=1e-4))
    for text, message in (
        ("one\n", "has no spelling"),
        ("one 0.5 a\n", "probability"),
        ("one x y\n", "has no token 'x', 'y'"),
    ):
        assert message in decode("x.npy", "--lexicon", "l", model=model, l=text)[2]


@pytest.mark.slow
def test_a_model_of_tokens_takes_a_beam_too(decode):
    np.save("x.npy", LOGS)
    options = {"model": LETTERS, "tokens": ["<pad>", "a", "b", " "]}
    (exact,), (by_beam,) = (
        records(decode("x.npy", "--json", "--times", "--token-bonus", 1, *x, **options)) for x in ([], ["--beam"])
    )
    assert by_beam == exact | {"confidence": None, "log_prob": None, "beam": 50}
    assert "--word-bonus has no effect" in decode("x.npy", "--word-bonus", 1, **options)[2]


@pytest.mark.slow
def test_error_rates_and_tuning(decode):
    """The network is right, and not sure, so the model must count for little."""
    np.savez("x.npz", u1=heard("ab|a-a", certainty=1), u2=heard("b-b-b", certainty=1))
    for references in ("u2 bbb\r\nu1  AB AA\r\nu3 more\r\n", "AB AA\nBBB\n\n", "bbb (u2)\nAb aa (u1)\n"):
        status, output, _ = decode(
            "x.npz", "--references", "r", "--lm-scale", 0, "--word-bonus", 0, "--beam", 64, r=references
        )
        assert (status, output.splitlines()[2:]) == (
            0,
            ["word error rate 0.00% (0 of 3)", "character error rate 0.00% (0 of 8)"],
        )
    rates = records(
        decode(
            "x.npz", "--references", "r", "--lm-scale", 0, "--word-bonus", 0, "--beam", 64, "--json", r="ab a a\nb\n"
        )
    )[-1]
    assert (rates["word_error_rate"], rates["character_error_rate"]) == (3 / 4, 3 / 7)

    options = "x.npz", "--references", "r", "--beam", 64, "--json"
    before, after = (records(decode(*options, *tune, r="ab aa\nbbb\n"))[-1] for tune in ([], ["--tune"]))
    assert after["word_error_rate"] == 0 < before["word_error_rate"]
    assert records(decode(*options, "--lm-scale", after["lm_scale"], "--word-bonus", after["word_bonus"]))[-1] == after

    for references, message in (
        ("u1 a\n", "no line starts with 'u2', and there are 1 lines for 2"),
        ("v1 a\nv2 b\n", "no line starts with 'u1'"),
        ("u1 a\nu2 b\nu1 b\n", "'u1' has more than one line"),
        ("u1\nu2\n", "every text is empty"),
    ):
        status, output, messages = decode(*options, r=references)
        assert (status, output, message in messages) == (1, "", True)


@pytest.mark.parametrize(
    ("words", "tokens", "is_of_words"),
    [
        ("a b ab", "a b |", True),
        ("A AB BA |", "a b <space>", False),
        ("ab ba aab bb a |", "A B |", True),
        ("a b c d e ab", "a b c d e |", False),
        ("a b |", "A B | <s>", False),
        ("▁a ▁b b", "▁a b", False),
        ("a b", "▁a ▁b b", True),
        ("a b ab", "a b ##b", True),
        ("the cat sat", "the cat sat ##s", False),
        ("the cat at hat", "the cat", False),
        ("AH B K", "AH B K |", False),
        ("一 一二 二一", "一 二", True),
    ],
)
def test_telling_a_model_of_words(words, tokens, is_of_words):
    model = model_of(dict.fromkeys(["<s>", "</s>", *words.split()], (-1,)))
    assert _is_word_model(model, Columns(("<blank>", *tokens.split()), 0)) == is_of_words


@pytest.mark.slow
def test_padding_of_any_kind_is_no_speech(decode):
    """The model and the bonus would fill each such frame with a token."""
    frames, options = heard("-a|b"), {"model": LETTERS}
    values = {"hf": -100, "zeros": 0, "inf": -np.inf, "least": np.finfo(np.float32).min, "eps": math.log(1e-10)}
    np.savez("x.npz", **{name: np.pad(frames, [(2, 9), (0, 0)], constant_values=x) for name, x in values.items()})
    result = decode("x.npz", "--token-bonus", 3, "--json", "--times", **options)
    assert [(x["text"], x["times"]) for x in records(result)] == [("a b", [[3, 4], [4, 5], [5, 6]])] * 5
    assert result[2] == ""
    uniform = np.pad(frames, [(0, 9), (0, 0)], constant_values=-math.log(4))
    np.savez("x.npz", normalised=uniform, joined=np.insert(frames, [2] * 9, -100, axis=0))
    result = decode("x.npz", "--token-bonus", 3, **options)
    assert (texts(result), result[2].count("skipped")) == (["a b"] * 2, 2)


def test_token_lists_as_hugging_face_writes_them(decode):
    tokens = ["<pad>", "<s>", "</s>", "<unk>", "|", "A", "B"]
    np.save("x.npy", heard(["<s>", "A", "<unk>", "A", "|", "B", "</s>"], tokens))
    lower, model = {x.lower(): at for at, x in enumerate(tokens)}, unigrams(**{"a": -1, "b": -1, "|": -1, "<unk>": -1})
    for listed, arguments, said in (
        (lower, [], ""),
        ({"eng": lower}, [], ""),
        ({"deu": {"ä": 0}, "eng": lower}, ["--language", "eng"], ""),
        (tokens, [], "note: the tokens and the model differ in case, so 'A' is read as 'a'."),
        (lower | {"<x>": 7, "[y]": 8}, [], "warning: The tokens have '<x>', '[y]' after the last of the 7 columns."),
    ):
        result = decode("x.npy", *arguments, model=model, tokens=listed)
        assert texts(result) == ["aa b"]
        assert said in result[2]
        assert result[2].count("\n") == bool(said)
    assert "leaves 'c' over" in decode("x.npy", model=model, tokens=[*lower, "c"])[2]


def test_tokens_that_the_model_mostly_lacks_are_an_error(decode):
    np.savez("x.npz", one=heard("ab|b"), two=heard("ab"))
    for model, tokens, message in (
        (LETTERS, ["<pad>", "|", "α", "β"], "the model lacks most of the tokens: 'α', 'β'"),
        (None, ["<pad>", "|", "α", "β"], "the model lacks most of the tokens"),
        (None, ["<pad>", "c", "a", "b"], "no token marks where a word ends"),
    ):
        status, output, messages = decode("x.npz", model=model, tokens=tokens)
        assert (status, output, messages.count(message), messages.count("\n")) == (1, "", 1, 1)


@pytest.mark.slow
def test_real_speech(run, data):
    tokens = data / "ctc/speech_vocab.json"
    speech = data / "ctc/speech.npz", "--tokens", tokens, "--references", data / "ctc/speech_references.txt"
    result = run("decode", data / "lm/en-us.arpa.gz", *speech, "--json")
    assert records(result)[-1]["word_error_rate"] < 0.23  # Greedy decoding gets 28% of these wrong.
    assert Path(data / "ctc/speech_references.txt").read_text().count("\n") == len(records(result)) - 1


@pytest.mark.slow
def test_case_is_ignored_only_where_it_means_nothing(decode):
    upper, cased = ["<pad>", "|", "A", "B"], ["<pad>", "|", "a", "b", "A", "B"]
    for words, tokens, frames, arguments, expected in (
        ("AB BA", upper, "AB|B-B|A-A", ["--boost", "p"], "AB BB AA"),
        ("ab ba", upper, "AB|B-B|A-A", ["--boost", "p"], "ab bb aa"),
        ("ab Ab ba", cased, "Ab|BaB", [], "Ab BaB"),
        ("ab ba", cased, "Ab|BaB", [], "ab bab"),
        ("Ab ab ba", CHARACTERS, "ab", ["--lexicon", "l"], "ab"),
    ):
        np.save("x.npy", heard(frames, tokens, certainty=30))
        model = unigrams(**{word: -2 if word == "Ab" else -1 for word in words.split()})
        result = decode("--beam", "x.npy", *arguments, model=model, tokens=tokens, p="Bb\t0.5\n", l="AB a b\nBA b a\n")
        assert texts(result) == [expected]

    # A network with both cases keeps to those that a model of tokens has.
    np.save("x.npy", heard("Ab", cased) + np.array([0, 0, 4, 0, 0, 0]))
    assert texts(decode("x.npy", model=LETTERS, tokens=cased)) == ["ab"]


@pytest.mark.slow
def test_noises_are_letters_and_phones_need_a_lexicon(decode):
    tokens = [*CHARACTERS, "[noise]"]
    np.save("x.npy", heard(["a", "b", "|", "[noise]"], tokens))
    (record,) = records(
        decode("x.npy", "--json", "--exact", model=unigrams(**{"ab": -1, "[NOISE]": -1}), tokens=tokens)
    )
    assert (record["text"], record["confidence"] > 0.9) == ("ab [NOISE]", True)
    status, _, messages = decode("x.npy", "--units", "words", tokens=["<pad>", "|", "AH", "B", "AA"])
    assert (status, "look like phones" in messages, "--lexicon" in messages) == (1, True, True)
