"""Models and lattices mean what their toolkits mean, and no language model counts twice."""

import collections
import io
import json
import math
import re
from pathlib import Path

import pytest

import jfail
from jfail import lattices

LN10 = math.log(10)
UNIGRAMS = "-99 <s> -0.3\n-0.7 </s>\n-0.4 hot -0.2\n-0.6 tea -0.1\n"
BIGRAMS = "-0.1 <s> hot\n-0.2 hot tea\n-0.3 tea </s>\n"
ARPA = f"\\data\\\nngram 1=4\nngram 2=3\n\n\\1-grams:\n{UNIGRAMS}\n\\2-grams:\n{BIGRAMS}\n\\end\\\n"
SCORES = {"hot tea": -0.1 - 0.2 - 0.3, "tea hot": (-0.3 - 0.6) + (-0.1 - 0.4) + (-0.2 - 0.7)}
SLF = "UTTERANCE=u\nN=3 L=2\nI=0 t=0\nI=1 t=1\nI=2 t=2\nJ=0 S=0 E=1 W=hot a=-1 l=-5\nJ=1 S=1 E=2 W=tea a=-2 l=-7\n"
TOTAL = -3 + LN10 * SCORES["hot tea"]


def g_fst(label, output):
    """The same model as OpenFst text. The states are <s>, the empty history, hot and tea."""
    words = [(0, 2, "hot", 0.1), (1, 2, "hot", 0.4), (1, 3, "tea", 0.6), (2, 3, "tea", 0.2)]
    lines = [f"{s} {t} {word} {word} {LN10 * cost}" for s, t, word, cost in words]
    lines += [f"{s} 1 {label} {output} {LN10 * cost}" for s, cost in ((0, 0.3), (2, 0.2), (3, 0.1))]
    return "\n".join([*lines, f"1 {LN10 * 0.7}", f"3 {LN10 * 0.3}", ""])


def totals(result):
    assert result[0] == 0, result[2]
    return [json.loads(line)["total"] for line in result[1].splitlines()]


def refusal(result):
    assert result[:2] == (1, "")
    return result[2]


@pytest.mark.parametrize(("label", "output"), [("#0", "<eps>"), ("#0", "#0"), ("<phi>", "<phi>")])
def test_backoff_arcs_are_failure_arcs_without_being_told(run, label, output):
    result = run("score", "G", *SCORES, "--json", "--log10", G=g_fst(label, output))
    assert (totals(result), result[2]) == (pytest.approx([*SCORES.values()]), "")
    assert [jfail.read_fst("G", failure_label=given).num_failures for given in (None, "none")] == [3, 0]


def test_kaldis_backoff_label_is_found_without_its_symbol_table():
    text = g_fst(3, 0).replace("hot", "1").replace("tea", "2")
    assert jfail.read_fst(io.StringIO(text)).num_failures == 3


def test_epsilons_that_look_like_backoff_arcs_must_be_named(run):
    assert "--failure-label=0" in refusal(run("score", "G", "hot tea", G=g_fst("<eps>", "<eps>")))
    assert "--failure-label=0" in refusal(run("pathsum", "G"))
    scores = totals(run("score", "G", *SCORES, "--json", "--log10", "--failure-label=0"))
    assert scores == pytest.approx([*SCORES.values()])
    assert totals(run("score", "G", "hot tea", "--json", "--log10", "--failure-label=none"))[0] > scores[0] + 0.01


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ARPA + ARPA, "Keep one model in a file"),
        (ARPA.replace("-0.2 hot tea\n", ""), "announces 3 2-grams, and the file lists 2"),
        (ARPA.replace(" -", " ").replace("\n-0", "\n0"), "probability above 1"),
        (ARPA.replace("-0.2 hot tea", "-0.5 <s> hot"), "listed twice, with different numbers"),
        (ARPA.replace("hot tea", "hot milk"), "'milk' has no unigram"),
    ],
)
def test_a_damaged_arpa_file_is_refused(text, cause):
    with pytest.raises(jfail.JfailError, match=cause):
        jfail.read_arpa(io.StringIO(text))


def test_a_reader_names_the_saved_form():
    jfail.save(saved := io.BytesIO(), jfail.sentence(["a"]))
    for read in (jfail.read_arpa, jfail.read_fst, jfail.read_slf):
        with pytest.raises(jfail.JfailError, match=r"jfail\.load"):
            read(io.BytesIO(saved.getvalue()))


def test_a_users_text_is_text(run):
    result = run("score", "lm", "hot _", "--json", "--log10", lm=ARPA.replace("tea", "_"))
    assert totals(result) == pytest.approx([SCORES["hot tea"]])
    assert "is a file, and not a sentence" in refusal(run("score", "lm", "notes", lm=ARPA, notes="hot tea\n"))
    assert len(totals(run("score", "lm", "tea", "--json", tea="a file that has a word's name"))) == 1
    assert "empty" in refusal(run("pathsum", "nothing", nothing="\n"))


def test_no_language_model_counts_twice(run):
    assert totals(run("rescore", "lm", "lat", "--json", "--write", "ark,t:once.txt", lm=ARPA, lat=SLF)) == [
        pytest.approx(TOTAL)
    ]
    assert run("convert", "lat", "lat.jfail")[0] == 0
    for name, old in (("once.txt", LN10 * SCORES["hot tea"]), ("lat.jfail", -12)):
        assert "include the old model" in refusal(run("rescore", "lm", name))
        assert totals(run("rescore", "lm", name, "--json", "--old-scores=keep")) == [pytest.approx(TOTAL + old)]
    again = run("rescore", "lm", "once.txt", "--json", "--old-model=lm", "--old-scores=exact")
    assert totals(again) == [pytest.approx(TOTAL)]

    model = jfail.read_arpa("lm")
    boosted = jfail.intersect(jfail.read_slf("lat"), jfail.phrases({"hot": 1.0}))
    for lattice in (jfail.read_slf("lat"), jfail.load("lat.jfail"), boosted):
        for join in (jfail.intersect, lambda lattice, model: jfail.intersect_batch([lattice], model)):
            with pytest.raises(jfail.JfailError, match="lm_scale=0"):
                join(lattice, model)
    product = jfail.intersect(jfail.read_slf("lat", lm_scale=0), model)
    assert jfail.pathsum(jfail.schedule(product), product.weights) == pytest.approx(TOTAL)


def test_a_lattice_in_another_letter_case_is_refused(run):
    lattice = SLF.replace("hot", "HOT").replace("tea", "TEA")
    assert "the same letter case" in refusal(run("rescore", "lm", "lat", lm=ARPA, lat=lattice))


def test_htk_gets_one_word_a_node_one_start_and_one_end(run):
    """HTK's reader keeps a link's word at its end node, and wants no other node without a way in or out."""
    more = "I=3 t=1\nJ=2 S=0 E=1 W=tea a=-1\nJ=3 S=1 E=2 W=hot a=-3\nJ=4 S=0 E=2 W=tea a=-4\nJ=5 S=0 E=3 W=hot a=-1\n"
    lattice = SLF.replace("N=3 L=2", "start=0 end=2 N=4 L=6") + more
    before = totals(run("rescore", "lm", "lat", "--json", "--write", "out.slf", lm=ARPA, lat=lattice))
    lattices.write("plain.slf", lattices.read("lat"))
    for name in ("out.slf", "plain.slf"):
        text, words = Path(name).read_text(), collections.defaultdict(set)
        links = re.findall(r"S=(\d+)\s+E=(\d+)\s+W=(\S+)", text)
        for _, end, word in links:
            words[end].add(word)
        nodes = set(re.findall(r"(?m)^I=(\d+)", text))
        assert {len(found) for found in words.values()} == {1}
        assert (len(nodes - set(words)), len(nodes - {start for start, _, _ in links})) == (1, 1)
        assert totals(run("rescore", "lm", name, "--json")) == pytest.approx(before)


def test_kaldi_gets_no_infinite_arc(run):
    lattice = SLF.replace("L=2", "L=3") + "J=2 S=0 E=1 W=tea a=-inf\n"
    assert run("rescore", "lm", "lat", "--write", "ark,t:out.txt", lm=ARPA, lat=lattice)[0] == 0
    assert "inf" not in Path("out.txt").read_text().lower()
    assert totals(run("rescore", "lm", "out.txt", "--json", "--old-model=lm", "--old-scores=exact")) == [
        pytest.approx(TOTAL)
    ]
