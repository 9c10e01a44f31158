"""OpenFst files, against small cases and against OpenFst itself."""

import io
import math
import shutil
import subprocess

import numpy as np
import pytest
from reference import assert_close, total_of

import jfail
from jfail.semirings import Tropical

needs_tools = pytest.mark.skipif(not shutil.which("fstcompile"), reason="OpenFst's tools are not installed")


def read(text, **options):
    return jfail.read_fst(io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options)


def run(*command, text=None):
    return subprocess.run(list(map(str, command)), input=text, capture_output=True, check=True).stdout


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("7\n", {}, 0),
        ("7 1.5\n3 7 a\n", {}, -1.5),  # The first line names the start, though it is a final state's.
        ("5 2000000000 a\n2000000000 2\n", {}, -2),
        ("0 1 a Infinity\n0 1 b 1\n1\n", {}, -1),
        ("0 1 a x 0.5\n0 1 b y\n1\n", {}, math.log(1 + math.exp(-0.5))),
        ("0 1 a x\n1\n", {}, 0),
        ("0 1 a 0,5\n1 1,25\n", {}, -1.75),
        ("0 1 3 2\n1\n", {"acceptor": True}, -2),
        ("0 1 3 2\n1\n", {"acceptor": False}, 0),
        ("0 1 3 2\n1 2 4\n2\n", {}, -2),
        ("0 1 # 0.5\n1\n", {}, -0.5),
        ("0 2 a 1.0\n0 1 <epsilon> 0.5\n1 2 a 0.0\n1 2 b 0.5\n2\n", {"failure_label": 0}, math.log(2) - 1),
        ("0 2 a a 1\n0 1 #0 <eps> 0.5\n1 2 a a\n1 2 b b 0.5\n2\n", {"failure_label": "#0"}, math.log(2) - 1),
        ("0 2 a a 1\n0 1 #0 <eps> 0.5\n1 2 a a\n2\n", {"failure_label": "#0:<eps>"}, -1),
        ("0 2 1 1 1\n0 1 -1 -1 0.5\n1 2 1 1\n2\n", {"failure_label": -1}, -1),
        ("0 1 0 0.5\n1 2 0 0.25\n2 3 0 9.0\n2 1\n3 0\n1 Infinity\n", {"failure_label": 0}, -1.75),  # Backed off.
        ("0 1 0 0.5\n0 3\n1 0\n", {"failure_label": 0}, -3),  # An own final weight wins.
        ("0 1 a 0.5\n0 1 b 1.5\n1\n", {"semiring": Tropical}, 0.5),
    ],
)
def test_each_rule_of_the_text_format(text, options, expected):
    assert_close(total_of(read(text, **options)), expected)


def test_with_a_symbol_table_numbers_are_names_and_zero_is_epsilon(tmp_path):
    (tmp_path / "symbols").write_text("nothing 0\n1\t\t7\n0 8")
    fsa = read("0 1 nothing\n1 2 1\n2 3 0\n3\n", symbols=tmp_path / "symbols")
    assert fsa.spell([0, 1, 2]) == ["1", "0"]
    with pytest.warns(jfail.JfailWarning, match="read as its numbers"):
        assert read("0 1 7\n1\n", symbols=tmp_path / "symbols").symbols == ("1",)


def test_a_failure_label_that_no_arc_has():
    with pytest.warns(jfail.JfailWarning, match="no arc"):
        assert total_of(read("0 1 a\n1\n", failure_label="x")) == 0
    with pytest.raises(jfail.JfailError, match="those on #0 look like failure arcs"):
        read("0 1 #0\n1\n", failure_label="x")


def test_digits_that_fit_as_names_and_as_numbers():
    text, table = "0 1 2\n1\n", {"<eps>": 0, "7": 2, "2": 3}
    with pytest.raises(jfail.JfailError, match=r"as names and as numbers.*--labels"):
        read(text, symbols=table)
    assert [read(text, symbols=table, labels=x).symbols for x in ("names", "numbers")] == [("2",), ("7",)]
    assert read("0 1 0\n1\n", labels="names").symbols == ("0",)


def test_a_table_may_repeat_a_name_and_hold_negative_numbers():
    with pytest.warns(jfail.JfailWarning, match="line 3.*first stands"):
        assert read("0 1 a\n1 2 b\n2\n", symbols=io.BytesIO(b"a 1\nb -2\na 3\n")).symbols == ("b", "a")


def test_k2s_text_holds_scores():
    text = "0 1 1 -0.5\n0 1 2 -2.0\n1 2 -1 0.25\n2\n"
    with pytest.warns(jfail.JfailWarning, match="k2"):
        fsa = read(text)
    assert_close(total_of(fsa), np.logaddexp(-0.5, -2) + 0.25)
    assert fsa.symbols == (1, 2)
    assert_close(total_of(read(text, failure_label=-1)), np.logaddexp(0.5, 2) - 0.25)


@pytest.mark.parametrize("words", [[0, 1], ["0"], ["7", "8"]])
def test_digits_that_are_written_stay_words(words):
    jfail.write_fst(text := io.BytesIO(), jfail.sentence(words))
    fsa = read(text.getvalue())
    assert (fsa.spell(range(len(words))), fsa.num_states, fsa.num_arcs) == (
        words,
        len(words) + 1,
        len(words),
    )


@pytest.mark.parametrize("label", [0, 2, -1, "#0"])
def test_a_failure_label_may_be_written_as_a_number(label):
    fsa = jfail.phrases({"a b": 2.0, "b": 0.5})
    jfail.write_fst(text := io.BytesIO(), fsa, symbols=(table := io.BytesIO()), failure_label=label)
    for symbols in (None, io.BytesIO(table.getvalue())):
        again = read(text.getvalue(), symbols=symbols, failure_label=label)
        assert total_of(jfail.intersect(jfail.sentence(list("aabb")), again)) == 3


def test_what_would_come_back_as_something_else_is_refused():
    with pytest.raises(jfail.JfailError, match="read back as a blank"):
        jfail.write_fst(io.BytesIO(), jfail.sentence(["<any>"]))
    with pytest.raises(jfail.JfailError, match="another `failure_label`"):
        jfail.write_fst(io.BytesIO(), read("0 1 <eps>\n0 1 #0\n1\n", failure_label="#0"), failure_label=0)
