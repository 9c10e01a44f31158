"""HTK and Kaldi lattices."""

import gzip
import io
import math
import struct
from pathlib import Path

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
        ("base=10 ngscale=2\nJ=0 S=0 E=1 a=-1 n=-3\n", {}, -7 * math.log(10)),
        ("ngscale=2\nJ=0 S=0 E=1 a=-1 n=-3 l=-4\n", {"lm_scale": 0}, -1),
        ("duscale=2 x3scale=3\nJ=0 S=0 E=1 ds=-1 x3=-10 x1=-100\n", {}, -32),
        ("I=0 a=-8\nI=1 a=-1 l=-2\nI=2 a=-9\nJ=0 S=0 E=1\nJ=1 S=1 E=2 a=-4\n", {}, -15),  # Scores on nodes.
        ("prscale=10\n" + LINE, {"pronunciation_scale": 2}, -15),
        ("base=10 wdpenalty=-2\nJ=0 S=0 E=1 W=a\n", {"word_penalty": -3}, -3),
        ("wdpenalty=-2\nJ=0 S=0 E=1 W=<eps>\n", {}, 0),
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
        ("k \0B\4", "no lattice, but perhaps features"),
    ],
)
def test_kaldi_errors(text, message):
    with pytest.raises(jfail.FormatError, match=message):
        kaldi(text, symbols={"a": 1})


def test_a_penalty_beside_a_base_is_ambiguous():
    with pytest.raises(jfail.JfailError, match=r"word_penalty=-2 for HTK or -4\.60517 for SRILM"):
        slf("base=10 wdpenalty=-2\nJ=0 S=0 E=1 W=a\n")
    assert total_of(slf("base=10 wdpenalty=-2\nJ=0 S=0 E=1 W=a\n", word_penalty=-2)) == -2


def test_names_or_numbers_is_a_property_of_the_whole_archive():
    text, table = "u1\n0 1 7 0,1,\n1 2 0 0,1,\n2\n\nu2\n0 1 red\n1 2 <eps>\n2 3 3.5 0,0,\n3\n", {"red": 1, "<s>": 7}
    for symbols in (None, table):
        assert [*map(best_words, kaldi(text, symbols=symbols).values())] == [["7", "0"], ["red", "3.5"]]
    digits, table = "u\n0 1 2\n1\n", {"7": 2, "2": 3}
    with pytest.raises(jfail.JfailError, match="as names and as numbers"):
        kaldi(digits, symbols=table)
    assert kaldi(digits, symbols=table, labels="names")["u"].symbols == ("2",)
    with pytest.warns(jfail.JfailWarning, match="0 is read as a word"):
        kaldi("u\n0 1 0\n1 2 red\n2\n")
    late = io.BytesIO(b"u\n0 1 2\n1\n\n" * 7000 + b"v\n0 1 red\n1\n")
    with pytest.raises(jfail.FormatError, match="--labels names"):
        list(jfail.lattices.read(late))


def binary(arc_type, *states):
    """One entry's automaton. Each state is its final weight and its arcs, already packed."""
    names = b"".join(struct.pack("<i", len(name)) + name for name in (b"vector", arc_type))
    body = b"".join(final + struct.pack("<q", len(arcs)) + b"".join(arcs) for final, *arcs in states)
    return struct.pack("<i", 2125659606) + names + struct.pack("<iiQqqq", 2, 0, 0, 0, len(states), 0) + body


ENTRIES = {
    "compact": binary(
        b"compactlattice44",
        (struct.pack("<ffi", math.inf, math.inf, 0), struct.pack("<iiffi2ii", 2, 2, 1.5, 2, 2, 7, 8, 1)),
        (struct.pack("<ffii", 0.25, 4, 1, 9),),
    ),
    "frames": binary(
        b"lattice4",
        (struct.pack("<ff", math.inf, math.inf), struct.pack("<iiffi", 44, 1, 1, 2, 1)),
        (struct.pack("<ff", 0, 0),),
    ),
    "plain": binary(
        b"standard", (struct.pack("<f", math.inf), struct.pack("<iifi", 44, 2, 8, 1)), (struct.pack("<f", 0),)
    ),
}
BINARY = b"".join(key.encode() + b" " + entry for key, entry in ENTRIES.items())
EXPECTED = {"compact": (-4.75, ("b",)), "frames": (-2, ("a",)), "plain": (-4, ("b",))}


def summaries(path):
    found = jfail.read_kaldi(path, symbols={"a": 1, "b": 2}, acoustic_scale=0.5)
    return {key: (total_of(fsa), fsa.symbols) for key, fsa in found}


def test_binary_archives_under_kaldis_names(tmp_path):
    (path := tmp_path / "lat.1.gz").write_bytes(gzip.compress(BINARY))
    for name in (path, f"ark:{path}", f"ark,s,cs:{path}"):
        assert summaries(name) == EXPECTED
    assert summaries(io.BytesIO(gzip.compress(b""))) == {}
    for end in set(range(12, len(BINARY))) - {BINARY.index(b"frames "), BINARY.index(b"plain ")}:
        with pytest.raises(jfail.FormatError, match="cut short"):
            list(jfail.lattices.read(io.BytesIO(BINARY[:end])))
    stream = io.BytesIO(BINARY * 20_000)
    assert next(jfail.lattices.read(stream)).key == "compact"
    assert stream.tell() < len(stream.getvalue()) / 2


def test_an_archive_of_ordinary_automata_in_text():
    fsa = kaldi("u1 \n0\t1\t9\t1\t1.5\n1\t2\t9\t2\n2\t0.5\n\n", symbols={"a": 1, "b": 2})["u1"]
    assert (total_of(fsa), best_words(fsa)) == (-2, ["a", "b"])


def test_script_files_are_followed_and_commands_never_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("b.ark").write_bytes(BINARY)
    Path("t.ark").write_text("one \n0 1 2 1,2,\n1\n\ntwo \n0 1 1 3,4,\n1\n\n")
    lines = [f"{key} b.ark:{BINARY.index(entry)}\n" for key, entry in ENTRIES.items()]
    Path("list").write_text("".join(lines[::-1]) + "x t.ark:23\ny t.ark:4\n")
    for name in ("list", "scp:list"):
        assert summaries(name) == EXPECTED | {"x": (-5, ("a",)), "y": (-2, ("b",))}
    Path("list").write_text("a touch ran |\nb absent:3\nc b.ark:9999\nd t.ark:7\ne\n" + lines[0])
    errors = []
    assert [x.key for x in jfail.lattices.read("list", on_error=errors.append)] == ["compact"]
    causes = ["runs none", "no such file", "ends before", "no lattice starts", "only a key"]
    assert [cause in str(error) for cause, error in zip(causes, errors, strict=True)] == [True] * 5
    for name in ("ark:touch ran |", "touch ran|", "scp:touch ran|"):
        with pytest.raises(jfail.JfailError, match="runs none"):
            summaries(name)
    assert not Path("ran").exists()


def test_a_line_that_is_not_text_loses_only_its_lattice():
    errors, archive = [], b"a\n0 1 1\n1\n\nb\n0 1 caf\xe9\n1\n\nc\xe9\n0 1 1\n1\n\nd\n0 1 1\n1\n"
    assert [x.key for x in jfail.lattices.read(io.BytesIO(archive), on_error=errors.append)] == ["a", "d"]
    assert [str(error).split(": ")[0] for error in errors] == ["<input>, line 6", "<input>, line 9"]


def test_a_script_file_reads_digits_as_its_archive_does(tmp_path):
    (tmp_path / "ark").write_text("u1 \n0 1 red\n1\n\nu2 \n0 1 3\n1\n\n")
    (tmp_path / "scp").write_text(f"u2 {tmp_path / 'ark'}:18\n")
    assert next(jfail.read_kaldi(tmp_path / "scp", symbols={"red": 1, "ran": 3}))[1].symbols == ("3",)


@pytest.mark.parametrize("options", [{"symbols": {"a": 1}}, {"labels": "numbers"}])
def test_a_slip_among_numbers_loses_only_its_lattice(options):
    errors, archive = [], io.BytesIO(b"u1\n0 1 1\n1 2 <eps>\n2\n\nu2\n0 1 1x\n1\n")
    (found,) = jfail.lattices.read(archive, on_error=errors.append, **options)
    assert found.automaton().symbols == (("a",) if "symbols" in options else (1,))
    assert ["line 7: the word '1x'" in str(error) for error in errors] == [True]


def test_an_ngram_score_without_its_scale_is_ambiguous():
    with pytest.warns(jfail.JfailWarning, match="HTK ignores it"):
        assert total_of(slf("J=0 S=0 E=1 a=-1 n=-2\n")) == -3
