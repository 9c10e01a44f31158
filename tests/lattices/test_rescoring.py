"""`jfail.lattices`, against enumeration of a lattice's paths under the ARPA rule."""

import gzip
import io
import itertools
import math
import os
from pathlib import Path

import numpy as np
import pytest
from cli.test_cli import LN10, MODEL, records, unigrams
from reference import assert_close, total_of

import jfail
from jfail import lattices

WORDS = {"<eps>": 0, "a": 1, "b": 2, "c": 3, "<sil>": 4}


class Arpa:
    """A random trigram model in which backing off often beats a listed n-gram."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        ngrams = [("<s>",), *((word,) for word in ("a", "b", "c", "</s>"))]
        for order in (1, 2):
            shorter = [x for x in ngrams if len(x) == order and x[-1] != "</s>"]
            ngrams += [(*x, word) for x in shorter for word in ("a", "b", "c", "</s>") if rng.random() < 0.6]
        self.scores = {ngram: -rng.integers(1, 24) / 8 for ngram in ngrams}
        self.backoffs = {ngram: -rng.integers(0, 5) / 8 for ngram in ngrams if len(ngram) < 3 and ngram[-1] != "</s>"}

    @property
    def text(self):
        sections = [[ngram for ngram in self.scores if len(ngram) == order] for order in (1, 2, 3)]
        lines = ["\\data\\", *(f"ngram {order}={len(x)}" for order, x in enumerate(sections, 1))]
        for order, section in enumerate(sections, 1):
            lines += [
                f"\\{order}-grams:",
                *(f"{self.scores[x]}\t{' '.join(x)}\t{self.backoffs.get(x, '')}" for x in section),
            ]
        return "\n".join([*lines, "\\end\\\n"])

    def read(self):
        return jfail.read_arpa(io.StringIO(self.text))

    def graph(self):
        """As arpa2fst writes it: epsilons for backoff, and arcs for the marks."""
        state = {history: at for at, history in enumerate([(), *self.backoffs], 2)}
        lines = [f"0 {state['<s>',]} <s> 0.0"]
        for ngram, score in list(self.scores.items())[1:]:
            target = 1 if ngram[-1] == "</s>" else state[self.longest(ngram)]
            lines.append(f"{state[ngram[:-1]]} {target} {ngram[-1]} {-score * LN10}")
        lines += [
            f"{state[x]} {state[self.longest(x[1:])]} <eps> {-score * LN10}" for x, score in self.backoffs.items()
        ]
        return "\n".join([*lines, "1\n"])

    def longest(self, words):
        return next(words[at:] for at in range(len(words) + 1) if words[at:] in self.backoffs or at == len(words))

    def score(self, words, as_epsilons=False):
        def onwards(history, words):
            if not words:
                return 0
            ngram, options = (*history, words[0]), []
            if ngram in self.scores:
                options.append(self.scores[ngram] + onwards(self.longest(ngram), words[1:]))
            if history and (as_epsilons or not options):
                options.append(self.backoffs[history] + onwards(self.longest(history[1:]), words))
            return max(options)

        return LN10 * onwards(("<s>",), [*(word for word in words if word != "<sil>"), "</s>"])


OLD, NEW = Arpa(0), Arpa(1)


def decoded(seed, as_epsilons=True):
    """An aligned Kaldi lattice as a tree whose ends hold the old model's scores, and its paths."""
    rng, lines, paths, fresh = np.random.default_rng(seed), [], [], itertools.count(1)

    def grow(state, timed, acoustic, graph, frame):
        if frame == 8:
            old = OLD.score([word for word, *_ in timed], as_epsilons)
            lines.append(f"{state} {-old},0.5,")
            paths.append((timed, acoustic - 0.5, graph))
            return
        for word in rng.choice(list(WORDS), 2):
            frames, costs, target = min(int(rng.integers(2, 5)), 8 - frame), rng.integers(0, 9, 2) / 4, next(fresh)
            lines.append(f"{state} {target} {WORDS[word]} {costs[0]},{costs[1]}," + "_".join(["7"] * frames))
            spoken = [(str(word), frame, frame + frames)] * (word != "<eps>")
            grow(target, timed + spoken, acoustic - costs[1], graph - costs[0], frame + frames)

    grow(0, [], 0, 0, 0)
    return f"utt{seed}\n" + "\n".join(lines) + "\n\n", paths


def enumerated(paths, model, scales=(0.5, 2, -0.75)):
    """(score, timed words) of each path, best first."""
    spoken = [[x for x in timed if x[0] != "<sil>"] for timed, *_ in paths]
    scores = [
        scales[0] * acoustic + scales[1] * (graph + model.score([x[0] for x in timed])) + scales[2] * len(every)
        for timed, (every, acoustic, graph) in zip(spoken, paths)
    ]
    return sorted(zip(scores, spoken), reverse=True)


def read(text, **options):
    return list(lattices.read(io.BytesIO(text.encode()), **options))


SETTINGS = {"acoustic_scale": 0.5, "lm_scale": 2, "word_penalty": -0.75}


@pytest.mark.parametrize("new", [OLD, NEW])
@pytest.mark.parametrize("old", ["arpa", "epsilons", "failures", "exact"])
def test_everything_equals_enumeration(old, new):
    texts, every = zip(*(decoded(seed, old != "exact") for seed in (0, 2, 3, 5)))
    assert any(
        OLD.score(x) < OLD.score(x, True) for paths in every for x in ([y[0] for y in path[0]] for path in paths)
    )
    old_model = OLD.read()
    if old in ("epsilons", "failures"):
        old_model = jfail.read_fst(io.StringIO(OLD.graph()), failure_label=0 if old == "failures" else None)
    options = {"old_model": old_model, "old_scores": "exact" if old == "exact" else None, "fillers": ["<sil>"]}
    rescorer = lattices.Rescorer(new.read(), **options, **SETTINGS)
    for result, paths in zip(
        rescorer.rescore(read("".join(texts), symbols=WORDS, frame_seconds=0.03)), every, strict=True
    ):
        scores, spoken = zip(*enumerated(paths, new))
        shares, strings = np.exp(scores - np.logaddexp.reduce(scores)), [[x[0] for x in timed] for timed in spoken]
        assert_close((result.total, result.best), (np.logaddexp.reduce(scores), scores[0]), 1e-5)
        assert (result.words, result.unknown) == (strings[0], [])
        firsts = [
            (pytest.approx(x, abs=1e-4), y) for at, (x, y) in enumerate(zip(scores, strings)) if y not in strings[:at]
        ]
        assert result.nbest(3) == firsts[:3]
        counts = {word: shares @ [x.count(word) for x in strings] for word in "abc"}
        assert result.posteriors() == pytest.approx({word: x for word, x in counts.items() if x}, abs=1e-5)

        def heard(word, frame, spoken=spoken, shares=shares):
            return shares @ [any(x == word and first <= frame < last for x, first, last in timed) for timed in spoken]

        expected = [(x, 0.03 * a, 0.03 * (b - a), max(heard(x, at) for at in range(a, b))) for x, a, b in spoken[0]]
        assert result.timed_words() == [pytest.approx(timed, abs=1e-5) for timed in expected]


def test_paths_that_merge_are_split_by_the_old_models_histories():
    sausage = (
        "u\n"
        + "".join(f"{at} {at + 1} {word} 0,{at / 4},\n" for at in range(5) for word in ("a", "b", "c", "<eps>"))
        + "5\n"
    )
    (result,) = lattices.Rescorer(NEW.read(), old_model=OLD.read()).rescore(read(sausage))
    strings = [[word for word in words if word] for words in itertools.product(["a", "b", "c", ""], repeat=5)]
    assert_close(result.total, np.logaddexp.reduce([NEW.score(x) - OLD.score(x, True) for x in strings]) - 2.5, 1e-5)
    assert_close(total_of(result.lattice().automaton()), result.total, 1e-5)


@pytest.mark.parametrize("name", ["ark:new.gz", "ark,t:new", "spelt.txt", "folder/"])
def test_what_is_written_reads_back_with_its_totals_and_times(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    symbols, model = None if name == "spelt.txt" else WORDS, NEW.read()
    originals = read(decoded(0)[0] + decoded(2)[0], symbols=WORDS)
    results = list(lattices.Rescorer(model, old_model=OLD.read(), fillers=["<sil>"], **SETTINGS).rescore(originals))
    lattices.write(name, (result.lattice() for result in results), symbols=symbols)
    files = sorted(Path("folder").glob("*.slf")) or [name]
    again = [lattice for file in files for lattice in lattices.read(file, symbols=symbols)]
    assert [x.key for x in again] == ["utt0", "utt2"]
    for result, lattice in zip(results, again):
        assert_close(total_of(lattice.automaton(**{} if name == "folder/" else SETTINGS)), result.total, 1e-5)
    # Another pass sees the same acoustic scores and times, whichever lattice it starts from.
    settings = {"fillers": ["<sil>"], "lm_scale": 2, "word_penalty": 0}
    first = lattices.Rescorer(OLD.read(), old_model=OLD.read(), **settings)
    second = lattices.Rescorer(OLD.read(), old_model=model, old_scores="exact", acoustic_scale=1, **settings)
    for before, after in zip(first.rescore(originals), second.rescore(again), strict=True):
        assert_close(after.total, before.total, 1e-5)
        assert after.timed_words() == [pytest.approx(timed, abs=1e-5) for timed in before.timed_words()]


def test_bad_lattices_are_reported_in_their_turn():
    rescorer, events = lattices.Rescorer(NEW.read(), old_model=OLD.read()), []
    archive = read("one\n0 1 a\n1\n\nloop\n0 0 a\n0\n\nother\n0 1 z\n1\n\nlast\n0\n")
    with pytest.warns(jfail.JfailWarning, match="lacks 'z'"):
        events += (result.key for result in rescorer.rescore(archive, on_error=lambda error: events.append(str(error))))
    assert [x[:40] for x in events] == [
        "one",
        "lattice loop: The automaton has a cycle ",
        "lattice other: the old model lacks 'z', ",
        "last",
    ]
    results = rescorer.rescore(archive)
    assert next(results).key == "one"
    with pytest.raises(jfail.CycleError, match="lattice loop"):
        next(results)


def test_automata_with_failure_arcs_and_blanks_are_lattices_too():
    arcs = [(0, "a", 2, -1.0), (1, "a", 2, -5.0), (1, "b", 2, -2.0)]
    failing = jfail.Automaton.from_arcs(arcs, failures=[(0, 1, -0.5)], initial={0: -0.25}, final={2: 0.0})
    first, second = lattices.Rescorer(NEW.read()).rescore([failing, jfail.sentence(["a", jfail.ANY])])
    assert_close(first.total, np.logaddexp(NEW.score("a") - 1.25, NEW.score("b") - 2.75), 1e-5)
    assert_close(total_of(first.lattice().automaton()), first.total, 1e-5)
    assert_close(second.total, np.logaddexp.reduce([NEW.score(["a", word]) for word in "abc"]), 1e-5)
    assert second.words == ["a", max("abc", key=lambda word: NEW.score(["a", word]))]
    with pytest.raises(jfail.JfailError, match="no times"):
        first.timed_words()


SPHINX = "# Lattice generated by PocketSphinx\nI=0 t=0 W=<s>\nI=1 t=0.2 W=a\nI=2 t=0.5 W=b\nI=3 t=0.9 W=c\n"
SPHINX += "J=0 S=0 E=1\nJ=1 S=1 E=2\nJ=2 S=2 E=3\n"


@pytest.mark.parametrize(
    ("node_times", "times"), [(None, [(0.2, 0.3), (0.5, 0.4), (0.9, 0)]), ("end", [(0, 0.2), (0.2, 0.3), (0.5, 0.4)])]
)
def test_a_nodes_time_is_its_words_start_for_sphinx_and_else_its_end(node_times, times, tmp_path):
    rescorer = lattices.Rescorer(NEW.read(), old_scores="keep")
    (result,) = rescorer.rescore(read(SPHINX, node_times=node_times))
    assert result.timed_words() == [(word, *own, pytest.approx(1)) for word, own in zip("abc", times)]
    for name in ("x.slf", "x.txt"):
        lattices.write(tmp_path / name, result.lattice())
        (again,) = lattices.read(tmp_path / name)
        assert_close(total_of(again.automaton()), NEW.score("abc"))
        assert next(rescorer.rescore([again])).timed_words() == result.timed_words()


@pytest.mark.parametrize(
    ("links", "doubt"),
    [
        ("0 1 a 0,0,\n1\n", "no transition ids"),
        ("0 1 a 0,0,1\n0 1 b 0,0,1_1\n1\n", "differ in their number of frames"),
        ("0 1 a 0,0,\n1 2 <eps> 0,0,1_2\n2\n", "words have no frames.*lattice-align-words"),
        ("0 1 a 0,0,1_2\n1 0,0,1\n", "belong to no word"),
        ("0 1 5 a 0,0\n1 2 5 <eps> 0,0\n2\n", "belong to no word"),
    ],
)
def test_kaldis_times_are_refused_if_doubtful(links, doubt):
    (result,) = lattices.Rescorer(NEW.read()).rescore(read("u\n" + links))
    with pytest.raises(jfail.JfailError, match=f"the times cannot be trusted.*{doubt}"):
        result.timed_words()


def test_unknown_words_are_reported_with_hints(run):
    files = {
        "model": unigrams(a=-1, **{"<unk>": -2}),
        "lattice": "J=0 S=0 E=1 W=A\nJ=1 S=1 E=2 W=-pau-\nJ=2 S=2 E=3 W=a\n",
    }
    result = run("rescore", "model", "lattice", "--json", **files)
    assert records(result)[0]["unknown"] == ["A", "-pau-"]
    assert "same case" in result[2]
    assert "If '-pau-' is a pause" in result[2]
    assert "not in the model: A -pau-\n" in run("rescore", "model", "lattice")[1]
    result = run("rescore", "model", "lattice", "--json", "--filler", "-pau-", "--filler", "A", "--word-penalty", -5)
    (record,) = records(result)
    assert (record["total"], record["words"], record["unknown"], result[2]) == (
        pytest.approx(-2 * LN10 - 15),
        "a",
        [],
        "",
    )


def test_srilms_scores_are_replaced_at_their_scale(run):
    lattice = "ngscale=2 prscale=10\nI=0\nI=1 W=a a=-1 n=-50 r=-0.5\nJ=0 S=0 E=1\n"
    result = run(
        "rescore", "model", "lattice", "--json", "--pronunciation-scale", 4, model=unigrams(a=-2), lattice=lattice
    )
    assert_close(records(result)[0]["total"], -3 - 6 * LN10, 1e-9)


def test_from_a_binary_archive_to_text_a_ctm_and_a_new_archive(run):
    (text, paths), files = decoded(0), {"old": OLD.graph(), "new": NEW.text}
    files["words"] = "".join(f"{word} {number}\n" for word, number in WORDS.items())
    lattices.write("lat.1.gz", read(text, symbols=WORDS), symbols=WORDS)
    Path("lat.2.gz").write_bytes(gzip.compress(b""))
    scales = "--acoustic-scale", 0.5, "--lm-scale", 2, "--word-penalty", -0.75
    command = (
        "rescore",
        "new",
        "ark:lat.1.gz",
        "--old-model",
        "old",
        "--lattice-symbols",
        "words",
        "--filler",
        "<sil>",
        *scales,
    )
    scores, spoken = zip(*enumerated(paths, NEW))
    status, output, messages = run(*command, "lat.2.gz", "--text", "--write", "ark:out.gz", **files)
    assert (status, output) == (0, " ".join(["utt0", *(x[0] for x in spoken[0])]) + "\n")
    assert messages == "jfail: warning: lat.2.gz: the archive holds no lattice.\n"
    (record,) = records(run("pathsum", "out.gz", *scales, "--json"))
    assert_close(record["pathsum"], np.logaddexp.reduce(scores), 1e-5)
    lines = [line.split() for line in run(*command, "--ctm")[1].splitlines()]
    assert [x[:5] for x in lines] == [["utt0", "1", f"0.0{a}", f"0.0{b - a}", word] for word, a, b in spoken[0]]
    assert [x["confidence"] for x in records(run(*command, "--ctm", "--json"))[0]["ctm"]] == pytest.approx(
        [float(x[5]) for x in lines], abs=1e-4
    )


def test_writing_loses_nothing(run):
    files = {"in.slf": "UTTERANCE=../x\nJ=0 S=0 E=1 W=the\n", "out": "kept"}
    for arguments, message in (
        (["--write", "in.slf"], "would replace an input"),
        (["--write", "out"], "holds numbers for words"),
        (["absent", "--write", "ark:| gzip > out"], "runs none"),
        (["in.slf", "--write", "one.slf"], "name a folder"),
        (["in.slf", "--write", "folder/"], "Two keys"),
    ):
        status, _, messages = run("rescore", MODEL, "in.slf", *arguments, **files)
        assert (status, message in messages) == (1, True)
        assert {name: Path(name).read_text() for name in files} == files
    assert "absent: No such" in run("rescore", MODEL, "absent", "--write", "out")[2]
    assert Path("out").read_text() == "kept"
    files = {"ark": "u \n0 1 the\n1\n\nv \n0\n\n", "scp": "u ark:2\n", "words": "the 1\n"}
    for output in ("ark", "words"):
        assert "would replace" in run("rescore", MODEL, "scp", "--symbols", "words", "--write", output, **files)[2]
        assert Path(output).read_text() == files[output]
    assert os.listdir("folder") == ["_._x.slf"]


def test_words_keep_their_spelling_when_written(tmp_path):
    words = ["0", "7", "two words", "'em", '"q"', "a\\b", "\x1b\n", "žluť", "#"]
    for to, own in (("slf", words), ("kaldi-text", words[:2]), ("kaldi-text", ["3.5", "1,000"]), ("kaldi", [3, 9])):
        (result,) = lattices.Rescorer(jfail.phrases({}, symbols=own)).rescore([jfail.sentence(own)])
        lattices.write(tmp_path / to, result.lattice(), to=to)
        assert next(lattices.read(tmp_path / to)).automaton().symbols == tuple(own)


def test_blanks_are_filled_from_python():
    filled, scores = jfail.fill_blanks(["a", "_"], NEW.read(), top=2), {x: NEW.score(["a", x]) for x in "abc"}
    total, ranked = np.logaddexp.reduce([*scores.values()]), sorted(scores, key=scores.get, reverse=True)
    assert filled == (pytest.approx(total), pytest.approx(scores[ranked[0]]), ["a", ranked[0]], filled.blanks, [])
    assert filled.blanks == {1: pytest.approx({x: math.exp(scores[x] - total) for x in ranked[:2]}, abs=1e-5)}
