"""`jfail decode`, and its readers."""

import io
import itertools
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from cli.test_cli import records, unigrams

from jfail._files.io.source import open_source
from jfail.ctc._decoding.columns import Columns
from jfail.ctc._token_lists import read_tokens

LETTERS = unigrams(**{"a": -0.3, "b": -2, "|": -0.5})
FRAMES = np.array([[1, 8, 1, 0], [1, 8, 1, 0], [1, 0, 0, 9], [1, 3, 6, 0], [8, 1, 1, 0]]) / 10
with np.errstate(divide="ignore"):
    LOGS = np.log(FRAMES)


@pytest.fixture
def decode(run):
    def decode(*arguments, tokens="<blank>\na\nb\n \n"):
        return run("decode", "m", *arguments, "--tokens", "t", m=LETTERS, t=tokens)

    return decode


def enumerated(scale, bonus):
    """The best alignment's text, and that text's probability."""
    texts, lm = {}, {1: -0.3, 2: -2, 3: -0.5}
    for columns in itertools.product(range(4), repeat=5):
        labels = [column for column, _ in itertools.groupby(columns) if column]
        weight = FRAMES[range(5), columns].prod() * math.prod(10 ** (scale * lm[x]) * math.exp(bonus) for x in labels)
        texts.setdefault("".join("-ab "[x] for x in labels), []).append(weight)
    best = max(texts, key=lambda text: max(texts[text]))
    return best, sum(texts[best]) / sum(map(sum, texts.values()))


@pytest.mark.slow
def test_the_number_of_jobs_changes_no_result_and_no_order(decode, monkeypatch):
    monkeypatch.setenv("PJRT_NPROC", "2")
    arrays = {f"x{at:02}": np.roll(LOGS, at, axis=0)[: 1 + at % 5] for at in range(70)} | {"x40": LOGS * np.nan}
    np.savez("x.npz", **arrays)
    one, three = (decode("x.npz", "--jobs", jobs) for jobs in (1, 3))
    assert one == three
    assert (one[0], [line.split()[0] for line in one[1].splitlines()]) == (1, [x for x in arrays if x != "x40"])


def test_texts_confidences_and_times(decode):
    np.save("x.npy", LOGS)
    for scale, bonus, text in ((0, 0, "a b"), (1, 1, "a a")):
        (record,) = records(decode("x.npy", "--json", "--lm-scale", scale, "--token-bonus", bonus, "--times"))
        assert (record["text"], record["confidence"]) == (text, pytest.approx(enumerated(scale, bonus)[1], rel=1e-5))
        assert text == enumerated(scale, bonus)[0]
        assert record["times"] == [[0, 2], [2, 3], [3, 4]]
    status, output, messages = decode("x.npy", "--lm-scale", 1, "--token-bonus", 1, "--frame-seconds", 0.02)
    assert output.split("\n")[0] == f"x.npy\t{enumerated(1, 1)[1]:.4g}\ta a"
    assert (status, messages, output.split("\n")[1].split()) == (0, "", ["0.0", "0.04", "'a'"])


@pytest.mark.slow
def test_batches_keep_their_order_and_a_bad_array_loses_no_other(decode):
    arrays = {f"u{at}": LOGS[: at % 6] + 1e9 * (at == 5) for at in range(19)}
    arrays |= {"nan": LOGS * np.nan, "wide": LOGS.T[:, :2], "dead": LOGS - np.inf, "ints": np.zeros((2, 4), int)}
    arrays |= {
        "pickle": np.array([None]),
        "two": np.stack([np.pad(LOGS, [(0, 9), (0, 0)])] * 2),
        "one": np.asfortranarray(LOGS[:, None], ">f2"),
    }
    np.savez_compressed("x.npz", **arrays)
    Path("p.npy").write_bytes(pickle.dumps(LOGS))
    np.save("cut.npy", LOGS)
    Path("cut.npy").write_bytes(Path("cut.npy").read_bytes()[:-3])
    result = decode("p.npy", "cut.npy", "x.npz", "--json", "--lm-scale", 0)
    assert [x["name"] for x in records(result)] == [*list(arrays)[:19], "two[0]", "two[1]", "one"]
    assert [x["text"] for x in records(result)] == [*(["", "a", "a", "a", "a b", "a b"] * 4)[:19], *["a b"] * 3]
    assert result[0] == 1
    for said in ("not a .npy", "cut short", "nan in column 0", "2 columns", "no alignment", "int64", "never loaded"):
        assert said in result[2]


@pytest.mark.slow
def test_warnings(decode):
    np.save("x.npy", FRAMES)
    result = decode("x.npy", "--json", "--lm-scale", 0)
    assert "looks like probabilities" in result[2]
    assert records(result)[0]["confidence"] == pytest.approx(enumerated(0, 0)[1], rel=1e-5)
    np.savez("x.npz", a=FRAMES, b=FRAMES / 2, c=FRAMES, d=np.stack([LOGS] * 2, axis=1))
    assert [
        part in line
        for part, line in zip(
            ("logs are used", "still read as logs", "--time-first"), decode("x.npz")[2].splitlines(), strict=True
        )
    ] == [True] * 3
    np.save("x.npy", LOGS[[0] * 30])
    assert "--blank 1. If it is 0" in decode("x.npy")[2]
    np.save("x.npy", LOGS[[0, 0, 1, 1, 2, 3, 4] * 4])
    assert "16 of 28 frames, and the blank, column 0, in 4" in decode("x.npy")[2]
    assert "--limit decoding=N" in decode("x.npy", "--limit", "decoding=50", "--exact", "--blank", 0)[2]


def test_finding_the_blank(decode):
    np.save("x.npy", LOGS[:, [1, 2, 3, 0]])
    for tokens, blank in (
        ('"ab "', ["--blank", -1]),
        ("a\nb\n|\n~", ["--blank", "~"]),
        ("a 0\nb 1\n| 2\n[PAD] 3\n#0 4", []),
    ):
        assert records(decode("x.npy", "--json", "--lm-scale", 0, *blank, tokens=tokens))[0]["text"] == "a b"
    assert "--blank 0 or --blank -1" in decode("x.npy", tokens="a\nb\n|")[2]
    assert "have 4 columns" in decode("x.npy", "--blank", 0, tokens="<blank>\na\nb")[2]
    assert "no token is named as a blank" in decode("x.npy", tokens="a\nb\n|\n~")[2]


@pytest.mark.parametrize(
    ("text", "tokens"),
    [
        ("[PAD]\r\na \r\n \r\n\r\n", ["[PAD]", "a", " "]),
        ('"\n[\n1', ['"', "[", "1"]),
        ("b 1\n\n  2\na 0\n", ["a", "b", " "]),
        ("a 1\nb 2\n", ["", "a", "b"]),
        ("e 9\nt 7\nz 1\n", ["e", "t", "z"]),
        ("<unk>\t0\n▁a\t-3.5\n", ["<unk>", "▁a"]),
        ("<unk>\t0\n<s>\t0\n▁a\t-1\n", ["<unk>", "<s>", "▁a"]),
        (json.dumps({"b": 1, "": 0}, indent=1), ["", "b"]),
        ('\ufeff{"labels": ["", " "], "is_bpe": false}', ["", " "]),
        ('{"eng": {"b": 1, "a": 0}}', ["a", "b"]),
        ('{"eng": {"a": 0}, "deu": {"ä": 0}}', "--language. with one of 'eng', 'deu'"),
        ('{"added_tokens": [{"id": 2, "content": "<s>"}], "model": {"vocab": {"b": 1, "a": 0}}}', ["a", "b", "<s>"]),
        ('{"model": {"type": "Unigram", "vocab": [["<unk>", 0], ["▁a", -2.5]]}}', ["<unk>", "▁a"]),
        ('["a", "b",]', "JSON is damaged"),
        ('{"a": 0, "b": 2}', "where 1 is due"),
        ("a b c\n", "one token a line"),
        ("\n", "no tokens"),
    ],
)
def test_token_lists(text, tokens):
    with open_source(io.BytesIO(text.encode())) as source:
        if isinstance(tokens, list):
            assert read_tokens(source) == tokens
        else:
            with pytest.raises(ValueError, match=tokens):
                read_tokens(source)


def test_joining_tokens():
    for tokens, text in (
        ("▁a b ▁c", "ab c"),
        ("a ##b c", "ab c"),
        ("▁a | b ###", "a|b"),
        ("AH B K", "AH B K"),
        ("一 二 三", "一二三"),
        ("a <space> c", "a c"),
    ):
        assert Columns(("<blank>", *tokens.split()), 0).text([1, 2, 3]) == text
