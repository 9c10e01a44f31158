"""Every code sample runs: those in the README, the docs and the docstrings, and the examples."""

import doctest
import importlib.util
import json
import os
import pkgutil
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jfail

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.parametrize(
    "page",
    [pytest.param(x, id=x.name, marks=[pytest.mark.slow] * (x.parent != ROOT)) for x in PAGES if blocks(x, "python")],
)
@pytest.mark.filterwarnings("ignore:The counts give no Kneser-Ney")
def test_python_samples_print_what_their_comments_say(page, folder, capsys):
    code = "\n".join(blocks(page, "python"))
    if "import torch" in code:
        pytest.importorskip("torch")
    exec(compile(code, str(page), "exec"), {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"(?m)^ *print\(.*\)  # (.*)$", code)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "console")], ids=lambda page: page.name)
def test_command_samples_print_what_is_shown(page, folder):
    for command, shown in re.findall(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks(page, "console"))):
        assert subprocess.check_output(command, shell=True, text=True).expandtabs() == shown


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())]
    assert links
    assert not [link for page, link in links if not (page.parent / link).exists()]


def test_the_reference_is_current_and_has_every_public_name():
    page = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert page == runpy.run_path(str(ROOT / "docs/reference.py"))["page"](), "run `make docs`"
    headings = set(re.findall(r"(?m)^#+ `(jfail\.[\w.]+)`", page))
    pinned = set(re.findall(r"(?m)^jfail\.[\w.]+", (ROOT / "tests/public_surface.txt").read_text()))
    assert headings <= pinned
    for name in pinned - headings:
        owner, _, last = name.rpartition(".")
        is_attribute = owner in headings and f"- `{last}`" in page
        assert is_attribute or any(heading.startswith(f"{name}.") for heading in headings), name
    assert "\n\n>>>" not in page, "a docstring's sample must stand under `Examples:`"


@pytest.mark.slow
def test_the_site_builds_with_every_page(tmp_path):
    """Zensical is strict, so a link to a missing heading fails here too."""
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    settings = Path(shutil.copy(ROOT / "zensical.toml", tmp_path)).read_text()
    subprocess.run([sys.executable, "-m", "zensical", "build", "--strict"], cwd=tmp_path, check=True)
    for page in PAGES[1:]:
        assert f'"{page.name}"' in settings
        assert (tmp_path / "site" / page.name).with_suffix(".html").exists()


@pytest.mark.slow
def test_docstring_samples():
    names = [module.name for module in pkgutil.walk_packages(jfail.__path__, "jfail.") if "__main__" not in module.name]
    names = [name for name in names if "torch" not in name or importlib.util.find_spec("torch")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


def example(name, *arguments):
    return subprocess.check_output([sys.executable, ROOT / "examples" / name, *arguments], text=True)


@pytest.mark.slow
def test_the_tagger_trains_saves_loads_and_tags(folder):
    output = example("tagger.py", "--save", "tagger.jfail")
    assert float(re.search(r"accuracy ([\d.]+)%", output)[1]) > 90
    assert example("tagger.py", "--load", "tagger.jfail", "--tag", "The dog can open the old can .") in output
    assert "can/AUX open/VERB" in output
    assert (
        example("tagger.py", "--load", ROOT / "tests/stored/example-tagger-v1.jfail", "--tag", "a dog") == "a/D dog/N\n"
    )


@pytest.mark.slow
def test_the_demo_shows_each_use():
    output = example("demo.py")
    for shown in ("the cat sat on the mat", "tiny the cat sat", "the cat sat\n", "can\tAUX", "1.000077"):
        assert shown in output


@pytest.mark.slow
def test_the_encoder_learns():
    assert example("encoder.py") == "accuracy 100%\n"


@pytest.mark.slow
def test_training_on_a_stream_of_lattices_lowers_the_loss(folder):
    losses = [float(line.split()[-1]) for line in example("train_lattice.py", "trained.arpa").splitlines()]
    assert 0 < losses[-1] < losses[0] / 3
    assert Path("trained.arpa").read_text().startswith("\\data\\\nngram 1=22\nngram 2=46\nngram 3=55\n")


@pytest.mark.slow
def test_a_network_learns_to_score_the_arcs_of_different_automata():
    assert example("train_automata.py").endswith("\nthe dog sat on a mat\n")


@pytest.mark.slow
@pytest.mark.grid
def test_a_network_learns_by_ctc_and_the_model_helps(folder):
    output = example("train_ctc.py", "posteriors.png")
    losses, (without, with_model) = (list(map(float, re.findall(rf"{x} ([\d.]+)", output))) for x in ("loss", "is"))
    assert losses[-1] < losses[0] / 5
    assert with_model > 0.9 > without
    assert Path("posteriors.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_sweep_plots(folder):
    assert "auto took" in example("sweep.py", "sweep.png", "--alphabets", "8", "--fractions", "0.1")
    assert Path("sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.grid
def test_the_heads_on_a_bert_learn_entities(folder):
    transformers = pytest.importorskip("transformers")
    pieces = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "in", "new", "york", "##er", "we", "live"]
    Path("bert").mkdir()
    Path("bert/vocab.txt").write_text("\n".join(pieces))
    config = transformers.BertConfig(vocab_size=len(pieces), hidden_size=32, num_hidden_layers=1, num_attention_heads=1)
    transformers.BertModel(config).save_pretrained("bert")
    Path("text").write_text("we\tO\nlive\tO\nin\tO\nnew\tB-LOC\nyorker\tI-LOC\n\nyork\tB-LOC\n\n" * 100)
    output = example("bert_entities.py", "text", "text", "text", "--model", "bert", "--epochs", "8", "--seeds", "1")
    assert [line[15:].split() for line in output.splitlines()[1:]] == [["100.0", "100.0", "0"]] * 3


@pytest.mark.slow
def test_a_wav_file_is_transcribed(folder):
    """The network hears the letter A in every frame, and the model has that word in lower case."""
    transformers, wavfile = pytest.importorskip("transformers"), pytest.importorskip("scipy.io.wavfile")
    Path("vocab.json").write_text(json.dumps({token: at for at, token in enumerate(["<pad>", "|", *"ACDEGHMNOST"])}))
    tokenizer = transformers.Wav2Vec2CTCTokenizer("vocab.json")
    transformers.Wav2Vec2Processor(transformers.Wav2Vec2FeatureExtractor(), tokenizer).save_pretrained("net")
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1, "conv_dim": [4] * 7}
    network = transformers.Wav2Vec2ForCTC(transformers.Wav2Vec2Config(vocab_size=13, **sizes))
    network.lm_head.bias.data[2] = 50
    network.save_pretrained("net")
    wavfile.write("a.wav", 8000, np.random.default_rng(0).integers(-99, 99, (8000, 2), np.int16))
    output = example("transcribe.py", "a.wav", "examples/tiny.arpa", "--network", "net")
    assert [line.split()[-3:] for line in output.splitlines()[1:]] == [["the", "model:", "a"], ["0.00", "0.98", "a"]]
