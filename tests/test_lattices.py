"""HTK and Kaldi lattices."""

import io
import math

import pytest
from reference import assert_close, total_of

import jfail

LINE = "I=0\nI=1\nJ=0 S=0 E=1 W=a a=-2 l=-3 r=-5\n"
NODES = "I=9 W=first\nI=4 W=a\nI=2 W=!NULL\nJ=0 S=9 E=4 a=-1\nJ=1 S=4 E=2 a=-2\n"


def slf(text, **options):
    return jfail.read_slf(io.BytesIO(text.encode()), **options)


def kaldi(text, **options):
    return dict(jfail.read_kaldi(io.BytesIO(text.encode()), **options))


def best_words(fsa):
    return fsa.spell(jfail.best_path(jfail.schedule(fsa), fsa.weights).arcs)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (LINE, {}, -10),
        ("acscale=0.5 lmscale=2\nprscale=3 wdpenalty=-0,25\n" + LINE, {}, -1 - 6 - 15 - 0.25),
        ("acscale=0.5 lmscale=2 wdpenalty=9\n" + LINE, {"acoustic_scale": 2, "lm_scale": 0, "word_penalty": 1}, -8),
        ("base=10\n" + LINE, {}, -10 * math.log(10)),
        ("base=0\nJ=0 S=0 E=1 a=0.5 l=0.25\nJ=1 S=0 E=1 a=0\n", {}, math.log(0.125)),
        ("base=0\nJ=0 S=0 E=1 a=0.5 l=0\n", {"lm_scale": 0}, math.log(0.5)),
        ("NODES=2 LINKS=1\nI=0 # a comment\nI=1\nlanguage=-3 END=1 x=y WORD=a acoustic=-2 J=0 START=0 A=7\n", {}, -5),
        ("wdpenalty=-10\n" + NODES, {}, -23),  # The start node's word counts, and !NULL does not.
        ("start=4\n" + NODES, {}, -2),
        ("end=2\n" + NODES + "I=7\nJ=2 S=9 E=7 a=5\n", {}, -3),  # A dead end.
        ("N=1 L=0\nI=0 W=!NULL\n", {}, 0),
    ],
)
def test_each_rule_of_slf(text, options, expected):
    assert_close(total_of(slf(text, **options)), expected)


@pytest.mark.parametrize(
    ("written", "word"),
    [
        ('"two words"', "two words"),
        ("'x y'", "x y"),
        ("'em", "'em"),
        (r"\'em", "'em"),
        (r"caf\303\251", "café"),
        (r'"a\"b"', 'a"b'),
        ("c#", "c#"),
    ],
)
def test_quotes_and_escapes(written, word):
    assert slf(f"J=0 S=0 E=1 W={written} a=-1 x='\n").symbols == (word,)


def test_words_on_nodes_and_an_end_chosen_by_time():
    assert best_words(slf(NODES)) == ["first", "a"]
    with pytest.warns(jfail.JfailWarning, match="several nodes could be the end; using '2'"):
        assert total_of(slf("I=0 t=0\nI=1 t=1\nI=2 t=2\nJ=0 S=0 E=1 a=-1\nJ=1 S=0 E=2 a=-5\n")) == -5


def test_sentence_marks_are_epsilons_against_a_model():
    words = ["!ENTER", "<s>", "a", "!SENT_END", "!SENT_START", "a", "</s>", "!EXIT"]
    lattice = slf("".join(f"J={at} S={at} E={at + 1} W={word} a=-1\n" for at, word in enumerate(words)))
    product = jfail.intersect(lattice, jfail.sentence(["a", "a"]))
    assert (total_of(product), best_words(product)) == (-8, ["a", "a"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no nodes"),
        ("N=2 L=1000000000000\n" + LINE, "1,000,000,000,000 links.*cut short"),
        (LINE + "J=1 S=0\n", "line 4.*E="),
        (LINE + "J=1 S=0 E=5\n", "line 4.*node 5"),
        (LINE + "I=1\n", "defined twice"),
        (LINE + "stray\n", "line 4: 'stray' is not a field"),
        (LINE.replace("-2", "x"), "line 3: a= is 'x'"),
        ("base=1\n" + LINE, "no base"),
        ("base=0\n" + LINE, "negative"),
        ("prscale=inf\n" + LINE, "line 1: prscale is inf"),
        ("start=8\n" + LINE, "not a node"),
        ("J=0 S=0 E=0\n", "cycle"),
        ("SUBLAT=x\n" + LINE, "sub-lattices"),
        (r"J=0 S=0 E=1 W=caf\351", "`encoding`"),
    ],
)
def test_slf_errors(text, message):
    with pytest.raises(jfail.FormatError, match=message):
        slf(text)


ARCHIVE = """\
7
0 1 1 1.5,2,4_4_5
1 2 0 -1,0.5,
1 3 2 9,9,
2 0.25,0,

2
0 1 44 2 1,2
1 2 45 0
2

one-state
0

empty

bare
0 1 2
1"""


def test_each_rule_of_kaldi():
    lattices = kaldi(ARCHIVE, symbols={"<eps>": 0, "a": 1, "b": 2})
    totals = {key: total_of(fsa) for key, fsa in lattices.items()}
    assert totals == {"7": -3.25, "2": -3, "one-state": 0, "empty": -math.inf, "bare": 0}
    assert [best_words(lattices[key]) for key in ("7", "2")] == [["a"], ["b"]]
    assert total_of(kaldi(ARCHIVE, acoustic_scale=2, lm_scale=4, word_penalty=1)["7"]) == -5 - 3 + 1
    assert {key: total_of(fsa) for key, fsa in kaldi(ARCHIVE.replace("\n", "\n\n")).items()} == totals


def test_an_archive_is_streamed():
    stream = io.BytesIO(b"key\n0 1 1 1,1,\n1\n\n" * 300_000)
    assert total_of(next(jfail.read_kaldi(stream))[1]) == -2
    assert stream.tell() < len(stream.getvalue()) / 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k\n0 1 1 1,5,2,5,3_3\n1\n", "line 2.*decimal commas"),
        ("k\n0 1 3 1 1,5,2\n1\n", "decimal commas"),
        ("k\n0 1 1 0.5\n1\n", "neither a word nor a weight"),
        ("k\n0 1 9 1,2,\n1\n", "word 9 is not in the word list"),
        ("k\n0 1 1 1,2,\n", "no final state"),
        ("0 1 1 1,2,\n1\n", "does not begin with a key"),
        ("k \0B\4", "lattice-copy"),
    ],
)
def test_kaldi_errors(text, message):
    with pytest.raises(jfail.FormatError, match=message):
        kaldi(text, symbols={"a": 1})
