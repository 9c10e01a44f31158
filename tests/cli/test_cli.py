"""The commands, on small files."""

import json
import math
import os
import select
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import ALGEBRAS, assert_close, random_spec

import jfail

EXAMPLES = Path(__file__).parents[2] / "examples"
MODEL, LATTICE = EXAMPLES / "tiny.arpa", EXAMPLES / "tiny.slf"
LN10 = math.log(10)


def records(result):
    return [json.loads(line) for line in result[1].splitlines()]


def unigrams(**scores):
    lines = "".join(f"{score} {word}\n" for word, score in scores.items())
    return f"\\data\\\nngram 1={len(scores) + 1}\n\\1-grams:\n-1 </s>\n{lines}\\end\\\n"


def test_score_sums_over_fillings_and_lists_each_blanks_words(run):
    words = [word for word in jfail.read_arpa(MODEL).symbols if word != "<unk>"]
    filled = records(run("score", MODEL, "--json", stdin="".join(f"the {word} sat\n\n" for word in words)))
    mass = np.exp([record["total"] for record in filled])
    (record,) = records(run("score", MODEL, "--json", "the _ sat", "--top", 2))
    assert_close([record["total"], record["best"]], [np.log(mass.sum()), np.log(mass.max())], 1e-9)
    assert record["words"] == f"the {words[mass.argmax()]} sat"
    expected = {words[at]: mass[at] / mass.sum() for at in np.argsort(-mass)[:2]}
    assert record["blanks"] == [{"position": 2, "probabilities": pytest.approx(expected)}]
    status, table, messages = run("score", MODEL, "the _ sat")
    assert (status, messages) == (0, "")
    assert f"{record['total']:.4f}  natural log" in table


def test_an_impossible_sentence_is_valid_json(run):
    (record,) = records(run("score", "model", "a _", "--json", model=unigrams(a="-inf", b=-1)))
    assert (record["total"], record["best"], record["words"]) == (None, None, "")


def test_rescore_applies_the_scales_and_replaces_the_old_scores(run):
    lattice = "acscale=2 lmscale=3 wdpenalty=-1\nJ=0 S=0 E=1 W=a a=-5 l=-100\n"
    (record,) = records(run("rescore", "model", "lattice", "--json", model=unigrams(a=-2), lattice=lattice))
    assert_close(record["total"], -10 - 9 * LN10 - 1)
    options = "--acoustic-scale", 0.1, "--lm-scale", 1, "--word-penalty", 2
    assert_close(
        records(run("rescore", "model", "-", "--json", *options, stdin=lattice))[0]["total"], -0.5 - 3 * LN10 + 2
    )


def test_a_lattice_word_that_the_model_lacks_is_not_cheap(run):
    lattice = "J=0 S=0 E=1 W=a a=-50\nJ=1 S=0 E=1 W=zebra a=0\n"
    result = run("rescore", "model", "lattice", "--json", model=unigrams(a=-2), lattice=lattice)
    assert records(result)[0]["words"] == "a"
    assert "warning: The model lacks 'zebra'" in result[2]


def test_kaldi_lattices_lose_the_old_models_score(run):
    old = records(run("score", MODEL, "the cat sat", "--json"))[0]["total"]
    archive = f"utt\n0 1 1 {0.5 - old},4,\n1 2 0 0,1,\n2 3 2\n3 4 3\n4\n"
    files = {"archive": archive, "words": "<eps> 0\nthe 1\ncat 2\nsat 3\n", "model": unigrams(the=-1, cat=-2, sat=-3)}
    result = run(
        "rescore", "model", "archive", "--symbols", "words", "--old-model", MODEL, "--lm-scale", 2, "--json", **files
    )
    assert_close(records(result)[0]["total"], -5 + 2 * (-0.5 - 7 * LN10), 1e-9)
    assert "--old-model" in run("rescore", "model", "archive", "--symbols", "words")[2]
    assert "numbers for words" in run("rescore", "model", "archive")[2]


def test_nbest_and_posteriors_equal_enumeration(run):
    model = random_spec(3, states=4, labels="abc", cyclic=True, zeros=0, epsilons=0)
    jfail.save("model", model.build())
    for seed in (3, 4, 7, 8):
        lattice = random_spec(seed, states=6, labels="abc", epsilons=0.3)
        jfail.save("lattice", lattice.build())
        (record,) = records(run("rescore", "model", "lattice", "--nbest", 4, "--posteriors", "--json"))
        mass = {x: np.exp(w + model.strings(len(x)).get(x, -np.inf)) for x, w in lattice.strings().items()}
        counts = {word: sum(x.count(word) * m for x, m in mass.items()) / sum(mass.values()) for word in "abc"}
        assert record["posteriors"] == pytest.approx({word: x for word, x in counts.items() if x}, abs=1e-5)
        lattice.algebra = model.algebra = ALGEBRAS["MaxPlus"]
        best = sorted(
            ((w + model.strings(len(x)).get(x, -np.inf), " ".join(x)) for x, w in lattice.strings().items()),
            reverse=True,
        )
        expected = [{"best": pytest.approx(w, abs=1e-5), "words": words} for w, words in best[:4] if w > -np.inf]
        assert record["nbest"] == expected
        model.algebra = ALGEBRAS["Log"]


def test_nbest_does_not_drown_in_ties(run):
    lattice = "".join(f"J={at} S={at} E={at + 1} W={word} a=-0.1\n" for at in range(60) for word in "ab")
    result = run("rescore", "model", "lattice", "--nbest", 5, "--json", model=unigrams(a=-0.3, b=-0.3), lattice=lattice)
    assert len({entry["words"] for entry in records(result)[0]["nbest"]}) == 5


def test_one_bad_lattice_is_reported_and_the_others_are_done(run):
    archive = "good\n0 1 a\n1\n\nbad\n0 1 a x,y,\n1\n\nloop\n0 0 a\n0\n\nlast\n0\n"
    result = run("rescore", "model", "absent", "archive", "model", "--json", model=unigrams(a=-1), archive=archive)
    assert result[0] == 1
    assert [record["name"] for record in records(result)] == ["good", "last"]
    expected = [
        "absent: No such file",
        "archive, line 6",
        "lattice loop: The automaton has a cycle",
        "Name the model first",
    ]
    assert [part in line for part, line in zip(expected, result[2].splitlines(), strict=True)] == [True] * 4


@pytest.mark.parametrize(
    ("semiring", "expected"),
    [
        ("log", "-0.6867\tnatural log"),
        ("maxplus", "-1.0000\tnatural log"),
        ("tropical", "1.0000\tcost"),
        ("real", "0.5032147244\ttotal"),
        ("boolean", "True\twhether"),
        ("counting", "2\tnumber"),
    ],
)
def test_pathsum_says_what_it_prints(run, semiring, expected):
    text = "0 2 a 1.0\n0 1 #0 0.5\n1 2 a 0.0\n1 2 b 1.5\n2\n"
    assert run("pathsum", "-", "--failure-label", "#0", "--semiring", semiring, stdin=text)[1].startswith(expected)


def test_convert_keeps_scores_in_every_form(run):
    sentence = ["the _ zebra", "--json"]
    expected = records(run("score", MODEL, *sentence))[0]["total"]
    run("convert", MODEL, "saved.jfail")
    run("convert", "saved.jfail", "kept.txt", "--write-symbols", "symbols")
    expanded = run("convert", MODEL, "-", "--expand")[1]
    for model in (["saved.jfail"], ["kept.txt", "--failure-label", "<phi>", "--symbols", "symbols"], ["-"]):
        assert_close(records(run("score", *model, *sentence, stdin=expanded))[0]["total"], expected, 1e-9)
    kept, flat = (
        records(run("info", "saved.jfail", "--json"))[0],
        records(run("info", "-", "--json", stdin=expanded))[0],
    )
    assert (kept["format"], flat["arcs"], flat["failures"]) == ("saved", kept["expanded_arcs"], 0)


def test_draw(run):
    assert "digraph" in run("draw", LATTICE, "--best-path", "--marginals")[1]
    if shutil.which("dot"):
        assert run("draw", LATTICE, "picture.png")[0] == 0
        assert Path("picture.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["score", "absent", "a"], "absent: No such file"),
        (["score", LATTICE, "a"], "language model is needed"),
        (["score", "prose", "a"], "not an ARPA model"),
        (["score", "-"], "both come from standard input"),
        (["score", MODEL, "a", "--encoding", "klingon"], "no text encoding"),
        (["score", MODEL, "_ _", "--limit", "intersection=20"], "--limit intersection=N"),
        (["pathsum", MODEL, "--algorithm", "general"], "cycle"),
        (["pathsum", LATTICE, "--algorithm", "ring"], "needs subtraction"),
        (["convert", MODEL, "absent/out"], "absent/out: No such file"),
        (["convert", "archive", "out"], "--key 'a'"),
        (["draw", LATTICE, "picture.xyz"], ".svg"),
        (["convert", MODEL, "out.slf"], "writes only"),
        (["convert", LATTICE, "out.arpa"], "this is a lattice"),
        (["convert", MODEL, "same", "--write-symbols", "same"], "Give two files"),
        (["pathsum", LATTICE, "--semiring", "real", "--acoustic-scale", 1000], "--semiring log"),
        (["rescore", MODEL, "-"], "file is empty"),
        (["rescore", MODEL, "arcs", "--old-model", MODEL, "--acoustic-scale", 0], "equal acoustic and LM scales"),
        (["info", "."], "Is a directory"),
    ],
)
def test_mistakes_get_one_line_and_status_1(run, arguments, message):
    files = {"prose": "some notes, and\nnothing else\n", "archive": "a\n0\n\nb\n0\n", "arcs": "0 1 the\n1\n"}
    status, output, messages = run(*arguments, **files)
    assert (status, output, messages.count("\n")) == (1, "", 1)
    assert message in messages


@pytest.mark.parametrize("arguments", [["--help"], ["score", "--help"], ["--version"]])
def test_help_does_not_import_jax(arguments):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jfail", *arguments], capture_output=True, text=True
    )
    assert (result.returncode, "jfail" in result.stdout) == (0, True)
    assert "jax" not in result.stderr
    assert "numpy" not in result.stderr


def test_score_answers_each_line_before_the_next_arrives():
    command = [sys.executable, "-m", "jfail", "score", MODEL, "--json"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        print("a", file=process.stdin, flush=True)
        assert select.select([process.stdout], [], [], 120)[0]
        assert json.loads(process.stdout.readline())["words"] == "a"


@pytest.mark.parametrize("keys", [("7", "8"), ("0", "1")])
def test_a_kaldi_archive_with_numbers_for_keys_and_no_weights_is_recognised(run, keys):
    archive = "{}\n0 1 5\n1 2 6\n2\n\n{}\n0 1 5\n1\n\n".format(*keys)
    assert tuple(record["name"] for record in records(run("pathsum", "-", "--json", stdin=archive))) == keys


def test_the_model_and_the_lattice_may_have_different_symbols(run):
    files = {"model": "0 0 a 0.5\n0 0 b 1.5\n0\n", "ours": "a 1\nb 2\n", "theirs": "b 1\n", "lattice": "k\n0 1 1\n1\n"}
    result = run("rescore", "model", "lattice", "--symbols", "ours", "--lattice-symbols", "theirs", "--json", **files)
    assert records(result) == [{"name": "k", "total": -1.5, "best": -1.5, "words": "b", "unknown": []}]


def test_score_lists_unknown_words(run):
    assert "not in the model: THE zebra\n" in run("score", MODEL, "<s> THE _ zebra sat")[1]


def test_score_prints_log10_and_each_words_score(run):
    model = unigrams(a=-2, b=-0.5, **{"<unk>": -3})
    result = run("score", "model", "--log10", "--per-word", "--json", stdin="<s> a z b\n\na _\nb\n", model=model)
    first, blanked, last = records(result)
    assert [entry["word"] for entry in first["scores"]] == ["a", "z", "b", "</s>"]
    assert_close([entry["score"] for entry in first["scores"]], [-2, -3, -0.5, -1], 1e-9)
    assert (first["words"], first["unknown"], first["base"]) == ("a z b", ["z"], 10)
    assert_close([first["total"], blanked["best"], last["total"]], [-6.5, -3.5, -1.5], 1e-9)
    assert "'a _' has a blank" in result[2]
    assert run("score", "model", "b", "--log10", "--per-word")[1].split("\n")[1:5:2] == [
        "  total     -1.5000  log10, all paths",
        "            -0.5000  b",
    ]


def test_many_sentences_of_very_different_lengths(run):
    lengths = [*np.random.default_rng(0).integers(1, 30, 2000), 700]
    result = run(
        "score", "model", "--json", stdin="".join("a " * n + "b\n" for n in lengths), model=unigrams(a=-2, b=-4)
    )
    assert_close(np.array([record["total"] for record in records(result)]), (-2 * np.array(lengths) - 5) * LN10, 1e-12)


def test_score_sums_over_the_paths_of_a_model_that_has_several(run):
    model = "0 0 a 0.5\n0 0 a 1.5\n0\n"
    (record,) = records(run("score", "model", "a", "--json", model=model))
    assert_close([record["total"], record["best"]], [np.logaddexp(-0.5, -1.5), -0.5], 1e-9)
    for arguments in (["score", "model", "a", "--per-word"], ["perplexity", "model"]):
        assert "several arcs on 'a'" in run(*arguments, stdin="a\n")[2]


def test_perplexity_counts_as_kenlm_does(run):
    files = {"model": unigrams(a=-2, b=-0.5, **{"<unk>": -3}), "one": "<s> a z </s>\n\n", "two": "b <unk> b"}
    (record,) = records(run("perplexity", "model", "one", "two", "--json", **files))
    expected = {"sentences": 2, "words": 5, "unknown": 2, "perplexity": 10 ** (11 / 7), "perplexity_known": 10}
    assert record == pytest.approx(expected)
    assert run("perplexity", "model", stdin="b\n")[1].splitlines()[3].split() == ["perplexity", "5.6234"]
    status, output, messages = run("perplexity", "model", "one", "absent")
    assert (status, output, "absent: No such file" in messages) == (1, "", True)
    assert "no sentences" in run("perplexity", "model", stdin="\n")[2]


def test_perplexity_gives_no_count_of_the_lacking_words_from_a_part_of_the_text(run):
    _, output, messages = run("perplexity", "m", "one", "two", m=unigrams(a=-1), one="b c d e f g h", two="i j")
    assert "lacks 'b', 'c', 'd', 'e', 'f' and has no <unk>" in messages
    assert output.splitlines()[2].split() == ["unknown", "9"]
    assert "e+8" in output.splitlines()[3]


def test_a_folder_and_a_ctm_are_not_taken_for_files_of_lattices(run):
    assert "end the name in /*" in run("rescore", MODEL, ".")[2]
    assert "--ctm > out.ctm" in run("rescore", MODEL, EXAMPLES / "tiny.slf", "--write", "out.ctm")[2]


def test_a_model_with_marks_as_arcs_scores_ordinary_sentences(run):
    model = "0 1 <s> 0.25\n1 2 <eps> 0.5\n2 2 a 2\n2 3 </s> 8\n3\n"
    options = "--failure-label", 0, "--acceptor", "--json"
    scored = records(run("score", "model", "a a", "<s> a _ </s>", "<s> a a </s>", *options, model=model))
    scored += records(run("rescore", "model", "lattice", *options, lattice="J=0 S=0 E=1 W=a\nJ=1 S=1 E=2 W=a\n"))
    assert [record["total"] for record in scored] == [-12.75] * 4
    (record,) = records(run("perplexity", "model", *options, stdin="a a\n<s> a a </s>\na z\n"))
    assert (record["words"], record["unknown"], record["perplexity"]) == (6, 1, None)
    assert_close(record["perplexity_known"], np.exp((2 * 12.75 + 10.75) / 8), 1e-9)


@pytest.mark.slow
def test_rescore_keeps_the_order_of_many_lattices_at_different_scales(run):
    files = {f"l{n}": f"lmscale={1 + (n == 20)}\nJ=0 S=0 E=1 W=<s>\nJ=1 S=1 E=2 W=a a={-n}\n" for n in range(23)}
    found = records(run("rescore", "model", *files, "--json", "--posteriors", model=unigrams(a=-2), **files))
    assert [record["name"] for record in found] == [*files]
    assert_close([record["total"] for record in found], [-n - 3 * LN10 * (1 + (n == 20)) for n in range(23)], 1e-9)
    assert all((record["words"], record["posteriors"]) == ("a", {"a": 1}) for record in found)


@pytest.mark.slow
def test_rescore_reports_a_missing_file_after_the_lattices_before_it():
    command = [sys.executable, "-m", "jfail", "rescore", MODEL, LATTICE, "absent", "--json"]
    lines = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout.splitlines()
    assert [line[:5] for line in lines] == ['{"nam', "jfail"]


@pytest.mark.slow
def test_the_cache_costs_only_time_whatever_its_state(tmp_path):
    environment = {name: x for name, x in os.environ.items() if name != "JFAIL_NO_CACHE"}

    def score(folder, *options):
        command = [sys.executable, "-m", "jfail", "score", MODEL, "the cat", *options]
        result = subprocess.run(
            command, capture_output=True, text=True, env=environment | {"XDG_CACHE_HOME": str(folder)}
        )
        return result.returncode, result.stdout, result.stderr

    expected = score(tmp_path, "--no-cache")
    assert (expected[0], expected[2], [*tmp_path.iterdir()]) == (0, "", [])
    assert score(tmp_path) == expected
    (entry,) = tmp_path.glob("jfail/jit__chunk*-cache")
    written = entry.stat().st_mtime_ns
    assert (score(tmp_path), entry.stat().st_mtime_ns) == (expected, written)
    entry.write_bytes(damaged := entry.read_bytes()[:-50])
    assert score(tmp_path) == expected
    assert entry.read_bytes() != damaged
    assert score(entry) == expected  # A file stands where the folder would be.


def test_a_line_that_is_not_text_loses_no_other(run):
    for command in ("score", "perplexity"):
        result = run(command, "model", "--json", stdin=b"a\na caf\xe9\n\na a\0\na a\n", model=unigrams(a=-2))
        assert [x.get("sentence", x.get("words")) for x in records(result)] == (
            ["a", "a a"] if command == "score" else [3]
        )
        assert (result[0], [line.split(": ")[1] for line in result[2].splitlines()]) == (
            1,
            ["standard input, line 2", "standard input, line 4"],
        )


def test_blank_lines_can_be_sentences(run):
    found = records(run("score", "model", "--json", "--keep-empty", stdin="a\n\na\n", model=unigrams(a=-2)))
    assert_close([x["total"] for x in found], [-3 * LN10, -LN10, -3 * LN10], 1e-9)
    assert records(run("perplexity", "model", "--json", "--keep-empty", stdin="a\n\n"))[0]["sentences"] == 2


def test_the_unknown_word_can_be_named(run):
    files = {"model": unigrams(a=-2, **{"[unk]": -4}), "lattice": "J=0 S=0 E=1 W=z\n"}
    for arguments in (["score", "model", "z"], ["rescore", "model", "lattice"]):
        (record,) = records(run(*arguments, "--unknown", "[unk]", "--json", **files))
        assert (record["total"], record["unknown"]) == (pytest.approx(-5 * LN10), ["z"])
    assert_close(records(run("score", "model", "z _", "--unknown", "[unk]", "--json"))[0]["best"], -7 * LN10)
    assert records(run("perplexity", "model", "--unknown", "[unk]", "--json", stdin="z [unk] a"))[0]["unknown"] == 2
    assert "which the model lacks" in run("score", "model", "z", "--unknown", "x")[2]


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        (["score", "model", "a", "--failure-label", 0], "--failure-label has no effect"),
        (["score", "model", "a", "--symbols", "words"], "--symbols has no effect"),
        (["score", "transducer", "a"], "its input labels"),
        (["pathsum", "lattice", "--acceptor"], "--acceptor has no effect"),
        (["info", "transducer", "--pronunciation-scale", 2], "--pronunciation-scale has no effect"),
        (["rescore", "model", "lattice", "--old-model", "model"], "--old-model has no effect"),
        (["rescore", "model", "lattice", "--lattice-symbols", "words"], "--lattice-symbols has no effect"),
        (["rescore", "model", "lattice", "--frame-seconds", 0.03], "--frame-seconds has no effect"),
        (["rescore", "model", "transducer", "--side", "input", "--failure-label", 0], "--failure-label has no effect"),
    ],
)
def test_doubts_get_one_warning(run, arguments, warning):
    files = {"model": unigrams(a=-2, _=-1, **{"<unk>": -3}), "words": "a 1\n"}
    status, output, messages = run(*arguments, **files, lattice="J=0 S=0 E=1 W=a\n", transducer="0 1 a b 1\n1\n")
    assert (status, bool(output), messages.count("\n")) == (0, True, 1)
    assert warning in messages


def test_the_blanks_word_can_be_a_word(run):
    status, output, messages = run("score", "model", "_", "--blank", "", "--json", model=unigrams(a=-2, _=-3))
    assert (status, messages, json.loads(output)["total"]) == (0, "", pytest.approx(-4 * LN10))


def test_control_characters_never_reach_the_terminal(run):
    lattice = "UTTERANCE=k\\033\nI=0 t=0\nI=1 t=1\nJ=0 S=0 E=1 W=\\033[31m\\012\\177\\302\\233total\n"
    files = {"model": unigrams(**{"a\x1b": -1, "<unk>": -2}), "lattice": lattice, "archive": "k\x1b\n0 1 b\x1b\n1\n"}
    rescore = "rescore", "model", "lattice"
    for arguments in (
        *([*rescore, *more] for more in ([], ["--text"], ["--ctm"], ["--json"], ["--nbest", 2, "--posteriors"])),
        *([command, "archive"] for command in ("pathsum", "info", "draw")),
        ["score", "model", "_ z\x07", "z\x1b"],
        ["score", "absent\x1b", "a"],
    ):
        _, output, messages = run(*arguments, **files)
        assert (output + messages).replace("\n", "").replace("\t", "").isprintable()
        assert output + messages
    assert run(*rescore)[1].count("\n") == 4
    assert records(run(*rescore, "--json"))[0]["words"] == "\x1b[31m\n\x7f\x9btotal"


def test_a_comment_before_openfst_text_is_not_silently_a_kaldi_key(run):
    status, _, messages = run("info", "commented", commented="# a comment\n0 1 a a 1\n1\n")
    assert status == 0
    assert "'# a comment' is read as a Kaldi key" in messages
