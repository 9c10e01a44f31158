"""`jfail mix` and `jfail prune` beside OpenGrm NGram, from ARPA to ARPA."""

from __future__ import annotations

import gzip
import shlex
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import jfail
from benchmarks.estimate_rows import in_turn, run, write_text
from benchmarks.measure import Skipped, agree, note, row, seconds
from jfail import ngrams
from jfail.tagger import read_tagged

JFAIL = [sys.executable, "-m", "jfail"]
METHODS = "relative_entropy", "seymore"


def _shell(command: str, *paths: object) -> list[object]:
    return ["sh", "-ec", command.format(*(shlex.quote(str(path)) for path in paths))]


def _shrink(model: Path, output: Path, size: int, method: str) -> list[object]:
    shrink = f"ngramshrink --method={method} --target_number_of_ngrams={size}"
    return _shell(f"ngramread --ARPA {{}} | {shrink} | ngramprint --ARPA > {{}}", model, output)


def _estimated(path: Path, sentences: list[list[str]], order: int) -> Path:
    with warnings.catch_warnings(action="ignore"):
        jfail.write_arpa(path, jfail.estimate(sentences, order))
    return path


def _dictionary(folder: Path) -> list[list[str]]:
    if not shutil.which("ngramshrink"):
        raise Skipped("OpenGrm NGram on the PATH (conda-forge's `ngram`)")
    write_text(folder / "text")
    return [line.split() for line in (folder / "text").read_text().splitlines()]


def _size(model: jfail.Automaton) -> int:
    return len(ngrams.table(model)["words"])


def editing(data: Path) -> None:
    """Whole processes, on 4-grams of half a million words, and on the word trigram."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        lines, (ours, theirs) = _dictionary(folder), (folder / "ours.arpa", folder / "theirs.arpa")
        first, second = (_estimated(folder / f"{at}.arpa", lines[at::11], 4) for at in (0, 5))
        merge = "ngrammerge --method=model_merge --alpha=0.5 --beta=0.5 --normalize {0}.fst {1}.fst"
        reading = "ngramread --ARPA {0} {0}.fst & ngramread --ARPA {1} {1}.fst; wait"
        peer = f"{reading}; {merge} | ngramprint --ARPA > {{2}}"
        mix, by_peer = in_turn([*JFAIL, "mix", first, second, "-o", ours], _shell(peer, first, second, theirs))
        agree(*(ngrams.perplexity(jfail.read_arpa(path), lines[3::110]).perplexity for path in (ours, theirs)))
        row("jfail mix, vs ngrammerge", mix.seconds, by_peer.seconds, within=0.5)

        size = _size(jfail.read_arpa(first)) // 10
        prune, by_peer = in_turn(
            [*JFAIL, "prune", first, "--size", size, "-o", ours], _shrink(first, theirs, size, METHODS[0])
        )
        row("jfail prune to a tenth, vs ngramshrink", prune.seconds, by_peer.seconds, within=1)
        for command in (["mix", first], ["prune", "--size", 380_000]):
            found = run(*JFAIL, *command, data / "lm/en-us.arpa.gz", "-o", ours)
            note(f"{command[0]} of the word trigram: {seconds(found.seconds)} and {found.gib:.2f} GiB, target ≤ 3")


def pruning(data: Path) -> None:
    """Held-out perplexity against size. OpenGrm prunes first, and jfail gets the size that it has reached."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        treebanks = sorted(data.glob("treebanks/cs_*.conllu.gz"))
        czech = [words for path in treebanks for words in read_tagged(path)[0]]
        web = gzip.decompress((data / "lm/ewt-test.txt.gz").read_bytes()).decode().splitlines()
        for title, sentences, order, shares in (
            ("the dictionary's words", _dictionary(folder)[-100_000:], 4, (0.5, 0.25, 0.1, 0.07)),
            ("Czech words", [[word.replace(" ", "_") for word in words] for words in czech], 3, (0.5, 0.25)),
            ("English characters", [[*line.replace(" ", "|")] for line in web if line], 6, (0.5, 0.25, 0.1, 0.03)),
        ):
            held_out, kept = sentences[::10], [words for at, words in enumerate(sentences) if at % 10]
            model = jfail.read_arpa(path := _estimated(folder / "whole.arpa", kept, order))
            whole = _size(model)
            note(f"{title}, order {order}: {whole:,} n-grams, {ngrams.perplexity(model, held_out).perplexity:.2f}")
            for share in shares:
                found = []
                for method in METHODS:
                    run(*_shrink(path, folder / "theirs.arpa", int(share * whole), method))
                    theirs = jfail.read_arpa(folder / "theirs.arpa")
                    found.append((ngrams.perplexity(theirs, held_out).perplexity, _size(theirs), method))
                best, size, method = min(found)
                ours = ngrams.perplexity(ngrams.prune(model, size), held_out).perplexity
                note(f"  {size:>8,}: {ours:8.2f} vs {best:8.2f} by {method}, {1 - ours / best:.1%} lower")
