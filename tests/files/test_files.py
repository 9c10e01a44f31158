"""What all files share: encodings and compression, the saved form, atomic writes, and pictures."""

import bz2
import codecs
import dataclasses
import gzip
import io
import lzma
import os
import shutil
import xml.etree.ElementTree as ElementTree
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import ALGEBRAS, random_spec, total_of

import jfail
from jfail import crf
from jfail._files.detect import detect_format
from jfail._files.io.source import open_source
from jfail.semirings import Real

STORED = Path(__file__).parents[1] / "stored"
READERS = {
    "arpa": (jfail.read_arpa, "\\data\\\nngram 1=2\n\\1-grams:\n-1\tžluť\n-2\t</s>\n\\end\\\n"),
    "fst": (jfail.read_fst, "0\t1\tžluť\t0.5\n1\t2\n"),
    "slf": (jfail.read_slf, "N=2\tL=1\nI=0\nI=1\nJ=0\tS=0\tE=1\tW=žluť\ta=-2\n"),
    "kaldi": (lambda file: next(jfail.read_kaldi(file))[1], "key\n0\t1\tžluť\t1,2,3\n1\n"),
    "symbols": (lambda file: jfail.read_fst(io.BytesIO("0 1 žluť\n1".encode()), symbols=file), "<eps>\t0\nžluť\t1\n"),
}
VARIANTS = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "mark": lambda text: text.encode("utf-8-sig"),
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "stray blanks": lambda text: text.replace("\n", " \t\n  ").replace("\t", "   ").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


def contents(fsa):
    arrays = [fsa.sources, fsa.labels, fsa.targets, fsa.failure_sources, fsa.fallbacks, *jax.tree.leaves(fsa.weights)]
    return [(x.tolist(), x.dtype) for x in arrays], fsa.symbols, fsa.semiring


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("kind", READERS)
def test_how_a_file_was_saved_changes_nothing(kind, variant):
    read, text = READERS[kind]
    fsa = read(io.BytesIO(VARIANTS[variant](text)))
    assert "žluť" in fsa.symbols
    assert contents(fsa) == contents(read(io.StringIO(text)))
    if kind != "symbols":
        with open_source(io.BytesIO(VARIANTS[variant](text))) as source:
            assert detect_format(source) == kind


@pytest.mark.parametrize("variant", ["gzip", "bzip2", "xz"])
def test_cut_or_damaged_compression_is_an_error(variant, tmp_path):
    packed = VARIANTS[variant](READERS["arpa"][1])
    for content in (packed[:-9], packed[:30] + bytes(8) + packed[38:]):
        (tmp_path / "model").write_bytes(content)
        with pytest.raises(jfail.FormatError, match=r"model: the compressed .*(cut short|damaged)"):
            jfail.read_arpa(tmp_path / "model")


@pytest.mark.parametrize("algebra", ALGEBRAS)
def test_an_automaton_is_saved_whole(algebra, tmp_path, tolerance):
    fsa = random_spec(3, algebra, labels=["a", "ü b", 7, (1, ("x",)), jfail.ANY]).build()
    jfail.save(tmp_path / "saved", fsa)
    assert contents(jfail.load(tmp_path / "saved")) == contents(fsa)


def test_a_users_semiring_is_named_on_loading(tmp_path):
    mine = dataclasses.replace(Real, name="Mine")
    jfail.save(tmp_path / "saved", jfail.sentence([3], semiring=mine))
    with pytest.raises(jfail.FormatError, match=r"semiring Mine.*`semiring`"):
        jfail.load(tmp_path / "saved")
    assert jfail.load(tmp_path / "saved", semiring=mine).semiring is mine


def test_a_crf_is_saved_whole(tmp_path):
    contexts = crf.Contexts.full(2, boundaries=True)
    weights = np.linspace(-1, 1, len(contexts), dtype=np.float32)
    crf.save(tmp_path / "saved", contexts, weights)
    loaded = crf.load(tmp_path / "saved")
    assert (loaded[0], loaded[1].tolist()) == (contexts, weights.tolist())
    with pytest.raises(jfail.JfailError, match="Flatten it"):
        crf.save(tmp_path / "saved", contexts, {"params": {"w": weights}})
    crf.save(tmp_path / "saved", contexts, {"table": jnp.ones((2, 3), jnp.bfloat16), "bias": 2, "tags": ["x", "y"]})
    loaded = crf.load(tmp_path / "saved")[1]
    assert (loaded["table"].dtype, loaded["table"].shape, loaded["bias"], loaded["tags"]) == (
        jnp.bfloat16,
        (2, 3),
        2,
        ["x", "y"],
    )
    with pytest.raises(jfail.FormatError, match=r"jfail\.crf\.load"):
        jfail.load(tmp_path / "saved")
    with pytest.raises(jfail.JfailError, match="dtype is object"):
        crf.save(tmp_path / "saved", contexts, {"other": object()})


def test_files_of_format_version_1_load():
    fsa = jfail.load(STORED / "automaton-v1.jfail")
    assert (total_of(fsa), fsa.symbols, fsa.semiring) == (4.5, ("a", "b"), Real)
    contexts, weights = crf.load(STORED / "crf-v1.jfail")
    assert contexts == crf.Contexts.from_ngrams([(0,), (crf.START, 1), (1, 0, crf.END)], 2)
    assert (weights["ngrams"].tolist(), weights["tags"]) == ([0.5, -np.inf, 2], ["noun", "verb"])


def test_a_stored_model_is_written_with_the_ngrams_that_only_its_optional_arrays_hold():
    jfail.write_arpa(stream := io.BytesIO(), jfail.load(STORED / "model-v1.jfail"))
    unigrams, bigrams = "-0.5\ta\t-0.25\n-7\t<s>\t-0.5\n-1\t</s>\t0\n", "-1.25\ta </s>\n-2\t</s> <s>\n"
    assert f"\\1-grams:\n{unigrams}\n\\2-grams:\n{bigrams}" in stream.getvalue().decode()


def test_files_of_format_version_2_load():
    contexts, weights = crf.load(STORED / "crf-v2.jfail")
    assert contexts == crf.Contexts.from_ngrams([(0,), (1, 0)], 2).ban([(crf.START, 1), (1, 0)])
    assert weights.tolist() == [0.5, 2]


def test_damage_to_a_saved_file_is_noticed():
    whole = (STORED / "automaton-v1.jfail").read_bytes()
    for at in range(12, len(whole), 11):
        for content in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            with pytest.raises(jfail.FormatError, match="cut short or damaged"):
                jfail.load(io.BytesIO(content))
    with pytest.raises(jfail.FormatError, match=r"version 3.*Upgrade"):
        jfail.load(io.BytesIO(whole[:8] + b"\3" + whole[9:]))


@pytest.mark.parametrize(
    "write", [jfail.save, jfail.write_fst, lambda path, _: crf.save(path, crf.Contexts.full(1), [0, 0])]
)
def test_an_interrupted_write_leaves_the_old_file_whole(write, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    write(tmp_path / "file", jfail.sentence(["old"]))
    old = (tmp_path / "file").read_bytes()
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "file", jfail.sentence(["a"]))
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("file", old)]


def test_a_drawing_shows_failure_arcs_the_best_path_and_marginals():
    arcs = [(0, "a", 1, 2.0), (2, "a", 1, 3.0), (2, "b", 1, 6.0)]
    fsa = jfail.Automaton.from_arcs(arcs, failures=[(0, 2, 0.5)], initial={0: 1}, final={1: 1}, semiring=Real)
    graph = jfail.draw(fsa, best_path=True, marginals=True)
    edges = [line for line in graph.source.splitlines() if "[0." in line]
    assert [edge.split('"')[1] for edge in edges] == ["a / 2 [0.40]", "a / 3 [0.00]", "b / 6 [0.60]", "φ / 0.5 [0.60]"]
    assert [("dashed" in edge, "#1f5fbf" in edge) for edge in edges] == [(0, 0), (0, 0), (0, 1), (1, 1)]


@pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")
def test_labels_stay_text_and_a_notebook_gets_a_picture():
    words = ["<b>", "<<b>x</b>>", 'say "x"', "back\\", "\\N", "a&amp;b", "{x|y}", "];node[", "é", '\\"']
    svg = jfail.draw(jfail.sentence(words))._repr_mimebundle_()["image/svg+xml"]
    assert set(words) <= {
        element.text for element in ElementTree.fromstring(svg).iter() if element.tag.endswith("text")
    }


def test_an_encoding_without_a_mark_must_be_named():
    text = "0 1 caf\xe9\n1\n"
    for encoding in ("utf-16-le", "latin-1"):
        with pytest.raises(jfail.FormatError, match="Name its encoding"):
            jfail.read_fst(io.BytesIO(text.encode(encoding)))
        assert jfail.read_fst(io.BytesIO(text.encode(encoding)), encoding=encoding).symbols == ("caf\xe9",)
