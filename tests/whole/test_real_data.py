"""Every entry of expected.json."""

import json

import jax
import numpy as np
import pytest
from peak import run_with_peak
from reference import total_of

import jfail

LARGE = "lm/en-us.arpa.gz"


@pytest.fixture(scope="module")
def expected(data):
    return json.loads((data / "expected.json").read_text())


def check(ours, theirs):
    for name, value in theirs.items():
        assert ours[name] == (value if name == "words" else pytest.approx(value, abs=1e-3 + 1e-5 * abs(value)))


def summary(fsa):
    path = jfail.best_path(jfail.schedule(fsa), fsa.weights)
    return {"total": total_of(fsa), "best": float(path.weight), "words": " ".join(map(str, fsa.spell(path.arcs)))}


def command(*arguments):
    return run_with_peak("import jfail.cli; jfail.cli.main()", *arguments, "--json")


@pytest.mark.slow
@pytest.mark.quick_cases("float32")
def test_sentences_under_the_small_models(data, expected, tolerance):
    for name, sentences in expected["sentences"].items():
        if name != LARGE:
            model = jfail.read_arpa(data / name)
            for text, answer in sentences.items():
                product = jfail.intersect(jfail.sentence(text.split(), blank="_"), model)
                check(summary(product), answer)
                if "phone" in name:
                    check({"total": total_of(product, "general")}, {"total": answer["total"]})


@pytest.mark.slow
@pytest.mark.grid
def test_sentences_under_the_large_model_within_6_gib(data, expected):
    records, peak = command("score", data / LARGE, *expected["sentences"][LARGE])
    for record, answer in zip(records, expected["sentences"][LARGE].values(), strict=True):
        check(record, answer)
    assert peak < 6


@pytest.mark.slow
@pytest.mark.grid
def test_rescored_lattices(data, expected):
    lattices = [data / name for name in expected["rescored"]]
    records, _ = command("rescore", data / LARGE, *lattices, "--acoustic-scale", 0.1, "--nbest", 3)
    for record, answer in zip(records, expected["rescored"].values(), strict=True):
        check(record, answer)
        check(record["nbest"][0], {"best": answer["best"], "words": answer["words"]})
    batched, _ = command("rescore", data / LARGE, *lattices, "--acoustic-scale", 0.1)
    for record, answer in zip(batched, expected["rescored"].values(), strict=True):
        check(record, answer)


def test_plain_pathsums(data, expected):
    for name, answer in expected["plain"].items():
        if "/slf/" in name:
            fsa = jfail.read_slf(data / name)
        elif "/kaldi/" in name:
            ((_, fsa),) = jfail.read_kaldi(data / name)
        else:
            fsa = jfail.read_fst(data / name, failure_label=0 if "sfst_" in name else None)
        check(summary(fsa), answer)


def test_subtraction_fails_on_the_phone_model(data, x64):
    model = jfail.read_arpa(data / "lm/en-us-phone.arpa")
    product = jfail.intersect(jfail.sentence(["D", jfail.ANY]), model)
    real = product.with_weights(jax.tree.map(np.exp, product.weights).replace(semiring=jfail.semirings.Real))
    assert np.log(total_of(real)) == pytest.approx(total_of(product))
    subtracting = jfail.schedule(real, "general", aggregator="subtraction")
    with pytest.raises(jfail.JfailError, match="cancelled"):
        jfail.pathsum(subtracting, real.weights)


@pytest.mark.slow
def test_perplexity(data, expected):
    for name, answer in expected["perplexity"].items():
        (record,), _ = command("perplexity", data / name, data / "lm/ewt-test.txt.gz")
        assert record == pytest.approx(answer, rel=1e-5)


@pytest.mark.slow
def test_kaldis_binary_lattices(data, expected):
    folder, answers = data / "formats/kaldi/yesno", expected["kaldi_yesno"]
    found = dict(jfail.read_kaldi(folder / "lat.1.gz", symbols=folder / "words.txt", acoustic_scale=0.1))
    assert list(found) == list(answers)
    for key, fsa in found.items():
        assert summary(fsa)["best"] == pytest.approx(answers[key]["best"], abs=0.011)  # The answers have six digits.
        assert summary(fsa)["words"] == answers[key]["words"]

    # Its own model, taken out and put back, changes nothing.
    models = folder / "G.fst", f"ark:{folder / 'lat.1.gz'}", "--old-model", folder / "G.fst"
    options = "--symbols", folder / "words.txt", "--failure-label", "#0", "--acoustic-scale", 0.1
    for record, answer in zip(command("rescore", *models, *options)[0], answers.values(), strict=True):
        assert (record["best"], record["words"]) == (pytest.approx(answer["best"], abs=0.011), answer["words"])
    assert len(command("rescore", *models, *options, "--ctm")[0]) < len(answers)  # They are not word-aligned.


@pytest.mark.slow
def test_a_sphinx_lattice_is_written_with_its_total_and_times(data, expected, tmp_path):
    name = "lattices/goforward.slf"
    rescorer = jfail.lattices.Rescorer(jfail.read_arpa(data / LARGE), acoustic_scale=0.1)
    (result,) = rescorer.rescore(jfail.lattices.read(data / name))
    jfail.lattices.write(tmp_path / "new.slf", result.lattice())
    check({"total": total_of(jfail.read_slf(tmp_path / "new.slf"))}, {"total": expected["rescored"][name]["total"]})
    (again,) = rescorer.rescore(jfail.lattices.read(tmp_path / "new.slf"))
    assert [word.word for word in result.timed_words()] == expected["rescored"][name]["words"].split()
    assert again.timed_words() == [pytest.approx(word) for word in result.timed_words()]
