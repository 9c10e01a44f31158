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
    with pytest.raises(jfail.FormatError, match="fstconvert"):
        read(run("fstconvert", "--fst_type=const", text=binary))


@needs_tools
def test_the_opengrm_model_scores_as_openfsts_failure_matcher_does(data, tmp_path):
    source = Path(__file__).parents[1] / "benchmarks/peers/rescore.cc"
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
