"""OpenFst files, against small cases and against OpenFst itself."""

import io
import math
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close, random_spec, total_of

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
        ("", {}, -math.inf),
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


@pytest.mark.parametrize(
    ("text", "options", "warning"),
    [
        ("0 1 #0\n1\n", {}, "#0 usually"),
        ("0 1 <phi>\n1\n", {}, "<phi> usually"),
        ("0 1 a\n1\n", {"failure_label": "x"}, "no arc"),
    ],
)
def test_warnings(text, options, warning):
    with pytest.warns(jfail.JfailWarning, match=warning):
        assert total_of(read(text, **options)) == 0


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("0 1 3 2\n1\n", {}, "line 1.*acceptor=True"),
        ("0 1 a\n1 2 a a 1\n", {}, "acceptor's arc of 3 fields"),
        ("0 1 a\n", {"acceptor": False}, "does not fit"),
        ("# comment\n", {}, "line 1: the state is '#'"),
        ("0 1 a 0.5\n1 2 a oops\n", {}, "line 2: the cost is 'oops'"),
        ("0 1 a -Infinity\n", {}, "infinite probability"),
        ("0 1 a a 1 1\n", {}, "6 fields"),
        ("0 1 b\n", {"symbols": {"a": 1}}, "'b' is not in the symbol table"),
        ("0 1 5\n", {"failure_label": "#0"}, "labels are numbers"),
        ("50 1 0\n50 2 0\n", {"failure_label": 0}, "state 50 has more than one failure arc"),
        ("50 60 0\n60 50 0\n", {"failure_label": 0}, "50 → 60 → 50"),
        ("50 50 0\n", {"failure_label": 0}, "50 → 50"),
    ],
)
def test_errors(text, options, message):
    with pytest.raises(jfail.FormatError, match=message):
        read(text, **options)


def test_labels_that_text_cannot_hold_are_refused():
    for label in ("two words", "<eps>", ""):
        with pytest.raises(jfail.JfailError, match="cannot be written"):
            jfail.write_fst(io.BytesIO(), jfail.sentence([label]))


@needs_tools
@pytest.mark.parametrize("arc_type", ["standard", "log", "log64"])
def test_fstcompile_accepts_what_is_written_and_its_binary_reads_back(arc_type, tmp_path):
    text, symbols = tmp_path / "fsa.txt", tmp_path / "fsa.syms"
    tables = [f"--isymbols={symbols}", f"--osymbols={symbols}", "--keep_isymbols", "--keep_osymbols"]
    for seed in range(3, 8):
        spec = random_spec(seed)
        jfail.write_fst(text, spec.build(), symbols=symbols)
        binary = run("fstcompile", f"--arc_type={arc_type}", *tables, text)
        assert_close(total_of(read(binary, failure_label="<phi>")), spec.pathsum())
        jfail.write_fst(text, jfail.expand(spec.build()), symbols=symbols)
        distances = run("fstshortestdistance", "--reverse", text=run("fstcompile", "--arc_type=log", *tables, text))
        assert_close(-float(distances.split()[1]), spec.pathsum())
    for end in range(4, len(binary), 7):
        with pytest.raises(jfail.FormatError, match="cut short"):
            read(binary[:end])
    for aligned in ("false", "true"):
        (tmp_path / "vector").write_bytes(binary)
        run("fstconvert", "--fst_type=const", f"--fst_align={aligned}", tmp_path / "vector", tmp_path / "const")
        const = (tmp_path / "const").read_bytes()
        assert_close(total_of(read(const, failure_label="<phi>")), spec.pathsum())
        for end in range(4, len(const), 7):
            with pytest.raises(jfail.FormatError, match="cut short"):
                read(const[:end])


@pytest.mark.slow
@needs_tools
def test_the_opengrm_model_scores_as_openfsts_failure_matcher_does(data, tmp_path):
    source = Path(__file__).parents[2] / "benchmarks/peers/rescore.cc"
    if subprocess.run(
        ["sh", "-c", f'c++ -std=c++17 "{source}" -o "{tmp_path}/peer" -lfst -ldl'], capture_output=True
    ).returncode:
        pytest.skip("OpenFst's headers or a C++ compiler are not installed")
    text, symbols = (data / f"formats/openfst/opengrm_earnest-seymore.pru.{end}" for end in ("txt", "sym"))
    compile_ = ["fstcompile", "--arc_type=log", f"--isymbols={symbols}", f"--osymbols={symbols}"]
    (tmp_path / "pairs").write_text("0 999999\n")
    (tmp_path / "model").write_bytes(
        run(
            "fstrelabel",
            f"--relabel_ipairs={tmp_path}/pairs",
            text=run("fstsymbols", "--clear_isymbols", "--clear_osymbols", text=run(*compile_, text)),
        )
    )
    model = jfail.read_fst(text, symbols=symbols, failure_label=0)
    rng = np.random.default_rng(0)
    sentences = [["I", "AM", "ERNEST"], ["THE", "IMPORTANCE", "OF", "BEING", "EARNEST"], []]
    sentences += [rng.choice(model.symbols, size).tolist() for size in range(1, 6)]
    for index, words in enumerate(sentences):
        lines = "".join(f"{at} {at + 1} {word} {word}\n" for at, word in enumerate(words)) + f"{len(words)}\n"
        (tmp_path / str(index)).write_bytes(run(*compile_, text=lines.encode()))
    output = run(tmp_path / "peer", tmp_path / "model", 999999, 1, *(tmp_path / str(i) for i in range(len(sentences))))
    ours = [total_of(jfail.intersect(jfail.sentence(words), model)) for words in sentences]
    assert_close(np.array(ours), np.array(output.split()[::2], float), 1e-5)


def test_a_blank_stays_a_blank():
    jfail.write_fst(text := io.BytesIO(), jfail.sentence(["a", "_"], blank="_"))
    assert read(text.getvalue()).symbols == ("a", jfail.ANY)


@needs_tools
@pytest.mark.parametrize("far_type", ["sttable", "stlist"])
@pytest.mark.parametrize("fst_type", ["vector", "const"])
def test_far_archives(far_type, fst_type, tmp_path):
    for key, cost in (("a", 1), ("bb", 2), ("c" * 9, 3)):
        compiled = run("fstcompile", "--acceptor", f"--fst_type={fst_type}", text=f"0 1 1 {cost}\n1\n".encode())
        (tmp_path / key).write_bytes(compiled)
    run("farcreate", f"--far_type={far_type}", *sorted(tmp_path.iterdir()), far := tmp_path / "far")
    found = [
        (x.key, total_of(x.automaton()), x.automaton().symbols) for x in jfail.lattices.read(far, symbols={"w": 1})
    ]
    assert found == [("a", -1, ("w",)), ("bb", -2, ("w",)), ("c" * 9, -3, ("w",))]
    for end in range(4, len(far.read_bytes()), 11):
        with pytest.raises(jfail.FormatError, match="cut short"):
            list(jfail.lattices.read(io.BytesIO(far.read_bytes()[:end])))
    with pytest.raises(jfail.FormatError, match=r"FAR.*lattices\.read"):
        jfail.read_fst(far)


@needs_tools
def test_either_side_of_a_transducer():
    text, table = b"0 1 3 1 1.0\n1 2 3 0\n2\n", {"a": 1, "x": 3}
    for file in (text, run("fstcompile", text=text)):
        assert read(file, symbols=table, labels="numbers").spell([0, 1]) == ["x", "x"]
        assert read(file, symbols=table, labels="numbers", side="output").spell([0, 1]) == ["a"]
        with pytest.warns(jfail.JfailWarning, match="transducer.*output labels.*--side"):
            assert next(jfail.lattices.read(io.BytesIO(file), symbols=table, labels="numbers")).automaton().symbols == (
                "a",
            )


def test_digits_that_fit_as_names_and_as_numbers():
    text, table = "0 1 2\n1\n", {"<eps>": 0, "7": 2, "2": 3}
    with pytest.warns(jfail.JfailWarning, match="as names and as numbers.*--labels"):
        assert read(text, symbols=table).symbols == ("2",)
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
