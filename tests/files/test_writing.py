"""No write loses a file: not an input, not one of another kind, and not after a failure."""

import os
import signal
import stat
import subprocess
import sys
import time
from pathlib import Path

import pytest

import jfail
from jfail import crf, lattices

EXAMPLES = Path(__file__).parents[2] / "examples"
MODEL, LATTICE = ((EXAMPLES / name).read_text() for name in ("tiny.arpa", "tiny.slf"))
TEXT = "the cat sat\nthe dog sat\n"


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def folder(run):
    words = ["<eps>", *sorted(jfail.read_arpa(EXAMPLES / "tiny.arpa").symbols, reverse=True), "hen"]
    files = {
        "a.arpa": MODEL,
        "b.arpa": MODEL.replace("cat", "cow"),
        "one.slf": LATTICE.replace("tiny", "one"),
        "two.slf": LATTICE.replace("tiny", "two"),
        "text.txt": TEXT,
        "tagged.tsv": "the\tD\ncat\tN\n\na\tD\ndog\tN\n",
        "words.txt": "".join(f"{word} {number}\n" for number, word in enumerate(words)),
        "fst.txt": "0 1 the the\n1 2 cat cat 0.5\n2\n",
    }
    for name, text in files.items():
        Path(name).write_text(text)
    jfail.save("model.jfail", jfail.read_arpa("a.arpa"))
    Path("tagger.jfail").write_bytes((EXAMPLES.parent / "tests/stored/tagger-v2.jfail").read_bytes())
    lattices.write("ark,t:both.txt", [*lattices.read("one.slf"), *lattices.read("two.slf")])
    Path("links").mkdir()
    Path("links/one.slf").symlink_to("../one.slf")
    Path("soft.dot").symlink_to("one.slf")
    os.link("fst.txt", "hard.txt")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("estimate a.arpa b.arpa", "an ARPA model, and not a text"),
        ("estimate text.txt a.arpa", "does not hold an ARPA model"),
        ("estimate tagger.jfail text.txt", "holds a saved tagger"),
        ("train model.jfail tagged.tsv", "holds a saved automaton"),
        ("train tagged.tsv ./tagged.tsv", "would replace an input"),
        ("convert a.arpa b.arpa", "no earlier output"),
        ("convert a.arpa text.txt", "does not hold OpenFst text"),
        ("convert a.arpa words.txt", "holds a symbol table"),
        ("convert a.arpa tagger.jfail", "holds a saved tagger"),
        ("convert both.txt both.txt --key two", "would replace an input"),
        ("convert fst.txt words.txt --symbols words.txt", "would replace an input"),
        ("convert a.arpa new.txt --write-symbols a.arpa", "would replace an input"),
        ("convert a.arpa new.txt --write-symbols text.txt", "does not hold a symbol table"),
        ("convert a.arpa new.txt --write-symbols new.txt", "two outputs"),
        ("draw one.slf soft.dot", "would replace an input"),
        ("rescore a.arpa --write one.slf two.slf", "no earlier output"),
        ("rescore a.arpa one.slf --write links/../one.slf", "would replace an input"),
        ("rescore a.arpa links/one.slf --write ./", "would replace an input"),
        ("rescore a.arpa one.slf --symbols words.txt --write b.arpa", "holds an ARPA model"),
        ("rescore a.arpa one.slf --write ark,t:hard.txt", "holds OpenFst text"),
        ("rescore a.arpa one.slf absent.slf --write ark,t:both.txt", "left as it was"),
    ],
)
def test_a_slip_of_the_shell_changes_no_file(run, folder, command, cause):
    before = snapshot()
    status, _, messages = run(*command.split())
    assert (status, cause in messages) == (1, True), messages
    assert snapshot() == before


@pytest.mark.parametrize(
    "command",
    [
        "estimate new.arpa.gz text.txt --order 2",
        "estimate new.jfail text.txt --order 2",
        "convert a.arpa new.arpa",
        "convert a.arpa new.txt --write-symbols new.syms",
        "convert a.arpa new.jfail",
        "draw one.slf new.dot",
        "rescore a.arpa one.slf --write new.slf",
        "rescore a.arpa one.slf two.slf --write new/",
        "rescore a.arpa one.slf two.slf --write ark,t:new.txt",
        "rescore a.arpa one.slf two.slf --write ark:new.gz --symbols words.txt",
    ],
)
def test_a_rerun_replaces_its_own_output(run, folder, command):
    assert run(*command.split())[0] == 0
    first = snapshot()
    assert run(*command.split())[0] == 0
    assert snapshot() == first
    for name in ("a.arpa", "text.txt"):
        Path(name).write_text(Path(name).read_text().replace("dog", "hen"))
        os.utime(name, (time.time() + 9,) * 2)
    Path("one.slf").write_text(Path("one.slf").read_text().replace("dog", "hen"))
    assert run(*command.split())[0] == 0
    assert any(data != first[path] for path, data in snapshot().items() if str(path).startswith("new"))


def test_a_model_is_updated_in_place(run, folder):
    assert run("convert", "a.arpa", "a.arpa", "--normalise")[0] == 0
    assert run("pathsum", "a.arpa", "--semiring", "real")[1].startswith("1\t")


def test_a_symbol_table_keeps_its_numbers(run, folder):
    table = Path("words.txt").read_text().split()
    for name in ("words.txt", "fresh.txt"):
        assert run("convert", "fst.txt", "out.txt", "--symbols", "words.txt", "--write-symbols", name)[0] == 0
        assert Path(name).read_text().split() == table
    jfail.write_fst("out.txt", jfail.sentence(["zebra", "cat"]), symbols="words.txt")
    assert Path("words.txt").read_text().split() == [*table, "zebra", str(len(table) // 2)]

    Path("other.txt").write_text("<eps> 0\ncat 1\nthe 2\n")
    before = snapshot()
    status, _, messages = run("convert", "fst.txt", "out.txt", "--symbols", "words.txt", "--write-symbols", "other.txt")
    assert (status, "numbers its words differently" in messages, snapshot()) == (1, True, before)


def test_the_librarys_writers_replace_no_file_of_another_kind(folder):
    model, before = jfail.read_arpa("a.arpa"), snapshot()
    for write in (
        lambda: jfail.save("tagger.jfail", model),
        lambda: jfail.save("a.arpa", model),
        lambda: jfail.write_arpa("text.txt", model),
        lambda: jfail.write_fst("words.txt", model),
        lambda: jfail.write_fst("fst.txt", model, symbols="text.txt"),
        lambda: crf.save("model.jfail", crf.Contexts.full(2), {}),
        lambda: lattices.write("ark,t:a.arpa", lattices.read("one.slf")),
    ):
        with pytest.raises(jfail.JfailError, match="so it is not replaced"):
            write()
    assert snapshot() == before


def test_a_failure_part_way_leaves_every_file_of_a_folder(folder):
    def failing():
        yield from lattices.read("two.slf")
        raise KeyboardInterrupt

    Path("links/two.slf").write_text(LATTICE)
    before = snapshot()
    with pytest.raises(KeyboardInterrupt):
        lattices.write("links/", failing())
    assert snapshot() == before


def test_a_replaced_file_keeps_its_mode_and_its_draft_is_no_more_open(folder, monkeypatch):
    modes, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: (modes.append(stat.S_IMODE(os.fstat(file).st_mode)), fsync(file)))
    os.chmod("model.jfail", 0o640)
    jfail.save("model.jfail", jfail.read_arpa("b.arpa"))
    assert (modes, stat.S_IMODE(os.stat("model.jfail").st_mode)) == ([0o600], 0o640)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_command_leaves_no_draft(folder, stop):
    before = snapshot()
    command = [sys.executable, "-u", "-m", "jfail", "rescore", "a.arpa", "-", "--write", "ark,t:both.txt"]
    with subprocess.Popen([*command, "--old-scores=keep"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(before[Path("both.txt")] * 2)  # Its input stays open, so it cannot finish.
        process.stdin.flush()
        descriptors = Path(f"/proc/{process.pid}/fd")
        if not descriptors.exists():
            process.kill()
            pytest.skip("there is no /proc to show when the draft is open")
        while process.poll() is None and not any(str(Path.cwd()) in os.path.realpath(x) for x in descriptors.iterdir()):
            time.sleep(0.05)
        process.send_signal(stop)
        assert process.wait(30) == -stop
    assert snapshot() == before


@pytest.mark.slow
def test_a_stop_while_the_file_is_put_in_place_leaves_no_draft(folder):
    code = "import os, signal, jfail; os.fsync = lambda _: signal.raise_signal(signal.SIGTERM)\n"
    code += "jfail.save('model.jfail', jfail.sentence(['a']))"
    before = snapshot()
    assert (subprocess.run([sys.executable, "-c", code]).returncode, snapshot()) == (-signal.SIGTERM, before)
