"""Tables, counts, mixing and pruning, against the backoff rule in plain Python, enumeration, KenLM and OpenGrm.

The sentences are model-written.
"""

import collections
import itertools
import math
import shutil
import subprocess
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from files.test_arpa import arpa
from ngrams.test_models import parsed, written
from reference import assert_close
from word_models import model_of, random_entries

import jfail
from jfail import ngrams
from jfail.ngrams._editing import pruning

LN10 = math.log(10)
FARM = ["the goat ate the hay", "a goat slept", "the farmer fed the goat", "the hay was wet", "a farmer ate"]
TOWN = ["the bus was late", "a bus stopped", "the farmer took the bus", "the town slept"]


def estimated(lines, order):
    with warnings.catch_warnings(action="ignore"):
        return jfail.estimate([line.split() for line in lines], order)


def entries_of(model):
    rows = ngrams.table(model)
    return {words: (score, backoff) for words, score, backoff in zip(*rows.values())}


def probability(entries, ngram):
    if ngram in entries:
        return math.exp(entries[ngram][0])
    return math.exp(entries.get(ngram[:-1], (0, 0))[1]) * probability(entries, ngram[1:]) if len(ngram) > 1 else 0


def words_of(entries):
    return [ngram[0] for ngram in entries if len(ngram) == 1 and ngram != ("<s>",)]


def assert_normalised(model, tolerance=1e-5):
    entries = entries_of(model)
    histories = {(), *(ngram for ngram in entries if ngram[-1] != "</s>")}
    sums = [sum(probability(entries, (*history, word)) for word in words_of(entries)) for history in histories]
    assert_close(np.array(sums), np.ones(len(sums)), tolerance)


def odd_models():
    """Unnormalised, with holes and without `<unk>`; and one that lists every word after `a`, under a huge backoff."""
    full = {"<s>": (-99, 0), "</s>": (-0.5,), "a": (-0.5, 14), "c": (-0.4,), "a a": (-1,), "a c": (-0.3,)}
    return [*(model_of(random_entries(seed)) for seed in (0, 1)), model_of(full | {"a </s>": (-0.4,)})]


def test_a_table_has_the_files_rows_and_gives_the_model_back(tolerance):
    for model in (estimated(FARM, 3), *odd_models()[2:], ngrams.interpolate(odd_models())):
        rows, expected = ngrams.table(model), parsed(written(model))
        found = {
            " ".join(words): (score / LN10, backoff / LN10) for words, (score, backoff) in entries_of(model).items()
        }
        assert_close(found, {ngram: expected[ngram] for ngram in found}, max(tolerance, 1e-8))
        assert len(found) <= len(expected) <= 2 * len(found)
        shuffled = {name: column[np.random.default_rng(0).permutation(len(column))] for name, column in rows.items()}
        assert_close(entries_of(ngrams.from_table(shuffled)), entries_of(model), tolerance)


def test_a_table_can_be_written_by_hand_or_edited_by_pandas():
    rows = {"words": [["a"], ["</s>"], ["a", "a"]], "log_probability": np.log([0.6, 0.4, 0.2])}
    model = ngrams.from_table(rows | {"log_backoff": [math.log(2), None, math.nan]})
    assert_close(ngrams.perplexity(model, [["a", "a"]]).perplexity, (0.6 * 0.2 * 2 * 0.4) ** (-1 / 3), 1e-6)
    frame = pytest.importorskip("pandas").DataFrame(ngrams.table(estimated(FARM, 3)))
    assert_normalised(ngrams.from_table(frame[frame["words"].map(len) < 3]))


@pytest.mark.parametrize(
    ("words", "scores", "message"),
    [
        (["a b"], [-1], "no tuple of words"),
        ([("a",), ("</s>",)], [0.5, 0.5], "natural logs"),
        ([("a",), ("</s>",)], [math.nan, -1], "natural logs"),
        ([("a",)], [-1, -1], "1, 2 and 1 rows"),
        ([("a",), ("</s>",), ("a",)], [-1, -1, -2], "listed twice"),
        ([("a",), ("</s>",), ("a", "b")], [-1, -1, -2], "'b' has no unigram"),
        ([("a",)], ["low"], "of numbers"),
    ],
)
def test_bad_tables(words, scores, message):
    with pytest.raises(jfail.JfailError, match=message):
        ngrams.from_table({"words": words, "log_probability": scores})


def test_a_mixture_lists_the_union_with_the_weighted_sums(tolerance):
    models, weights = [estimated(FARM, 3), estimated(TOWN, 2), estimated(TOWN[:2] + FARM[:1], 4)], [0.5, 0.3, 0.2]
    parts, mixed = [*map(entries_of, models)], ngrams.interpolate(models, weights)
    found = entries_of(mixed)
    assert found.keys() == set().union(*parts)
    for ngram in found.keys() - {("<s>",)}:
        expected = sum(weight * probability(part, ngram) for weight, part in zip(weights, parts))
        assert math.exp(found[ngram][0]) == pytest.approx(expected, rel=tolerance)
    assert_normalised(mixed, tolerance)
    assert entries_of(ngrams.interpolate(models[:2], [1, 0])).keys() == parts[0].keys()


@pytest.mark.slow
def test_models_as_they_come_are_normalised_and_load_in_kenlm(tmp_path):
    odd = odd_models()
    results = [ngrams.interpolate([x, estimated(FARM, 2)]) for x in odd] + [ngrams.interpolate(odd)]
    results += [ngrams.prune(x, size=size) for x in odd for size in (9, 20, 1000)]
    for model in results:
        assert_normalised(model)
    kenlm = pytest.importorskip("kenlm")
    for model in results:
        jfail.write_arpa(path := tmp_path / "m.arpa", model)
        expected = kenlm.Model(str(path)).perplexity("a a")
        assert_close(ngrams.perplexity(model, [["a", "a"]]).perplexity, expected, 1e-4)


def test_normalising_is_that_of_backoff(x64):
    for model in odd_models():
        expected = model.with_weights(jfail.Backoff.from_automaton(model).normalised(model.weights))
        ours, theirs = entries_of(ngrams.prune(model, threshold=0)), entries_of(expected)
        assert_close(*({x: probability(each, x) for x in ours if x != ("<s>",)} for each in (ours, theirs)), 1e-9)


def test_the_tuned_weights_are_the_best():
    models, text = [estimated(FARM, 2), estimated(TOWN, 2)], ["the goat was late", "a farmer ate the hay", "a zebra"]
    parts, known = [*map(entries_of, models)], {*" ".join(FARM + TOWN).split()}

    def bigrams(part):
        for line in text:
            words = ["<s>", *(word if word in known else "<unk>" for word in line.split()), "</s>"]
            yield from (probability(part, pair) for pair in itertools.pairwise(words))

    first, second = (np.array([*bigrams(part)]) for part in parts)
    best = max(np.linspace(0.001, 0.999, 999), key=lambda x: np.log(x * first + (1 - x) * second).sum())
    assert ngrams.mixture_weights(models, map(str.split, text)) == pytest.approx([best, 1 - best], abs=1e-3)


@pytest.mark.slow
def test_each_history_has_the_probability_that_the_closure_gives(x64):
    for model in (estimated(FARM + TOWN, 4), ngrams.prune(odd_models()[0], threshold=0), estimated(["a b"] * 9, 3)):
        counts = jax.grad(jfail.Chain.from_automaton(model).closure)(model.weights)
        visits = np.bincount(model.targets, counts.arcs, model.num_states) + np.asarray(counts.initial)
        expected = collections.Counter()
        for history, count in zip(jfail.histories(model), visits / visits.sum()):
            expected.update({history[at:]: count for at in range(len(history or ()) + 1) if history is not None})
        entries, scored = entries_of(model), ngrams.scored_ngrams(model)
        names = [tuple(scored.words[x] for x in row) for table in ngrams.tables_of(scored) for row in table.words.T]
        losses = dict(zip(names, pruning._losses(pruning.normalised(scored))[1:]))
        for ngram in (x for x in entries if len(x) > 1 and x[-1] != "<s>"):
            assert losses[ngram] == pytest.approx(expected[ngram[:-1]] * divergence(entries, ngram), rel=1e-4, abs=1e-9)


def divergence(entries, ngram):
    """The relative entropy after the n-gram's history, from the model to the one that lacks the n-gram."""
    history, words = ngram[:-1], words_of(entries)
    old = {word: probability(entries, (*history, word)) for word in words}
    lower = {
        x: probability(entries, (*history[1:], x)) for x in words if (*history, x) not in entries or x == ngram[-1]
    }
    backoff = sum(map(old.get, lower)) / sum(lower.values())
    return sum(old[word] * math.log(old[word] / (backoff * lower[word])) for word in lower)


def test_pruning_to_a_size_or_by_a_threshold(tolerance):
    model = estimated(FARM + TOWN, 3)
    whole, before = entries_of(model), set()
    for size in (len(words_of(whole)) + 1, 30, 45, len(whole), 10**6):
        small = entries_of(pruned := ngrams.prune(model, size))
        assert (len(small), before <= small.keys()) == (min(size, len(whole)), True)
        assert_close(*({x: each[x][0] for x in small if x != ("<s>",)} for each in (small, whole)), tolerance)
        assert_normalised(pruned, tolerance)
        before = small.keys()
    sizes = [len(entries_of(ngrams.prune(model, threshold=x))) for x in (0, 5e-3, 0.9)]
    assert len(whole) == sizes[0] > sizes[1] > sizes[2] == len(words_of(whole)) + 1


def test_refusals():
    model = estimated(FARM, 2)
    other = jfail.Automaton.from_arcs([(0, "a", 1, -1), (0, "a", 0, -1)], initial={0: 0}, final={1: 0})
    numbered = {"words": [(1,), ("</s>",)], "log_probability": [-1, -1]}
    dead = jfail.Automaton.from_arcs([(0, "a", 1, -math.inf)], initial={0: 0}, final={1: 0})
    for message, call in {
        "sum to 1": lambda: ngrams.interpolate([model, model], [0.7, 0.7]),
        "0 or more": lambda: ngrams.interpolate([model, model], [1.5, -0.5]),
        "each of the 2 models": lambda: ngrams.interpolate([model, model], [1]),
        "list of models": lambda: ngrams.interpolate(model),
        "no n-gram model": lambda: ngrams.interpolate([model, other]),
        "others numbers": lambda: ngrams.interpolate([model, ngrams.from_table(numbered)]),
        "no sentences": lambda: ngrams.mixture_weights([model], []),
        "vocabulary alone has 13": lambda: ngrams.prune(model, 12),
        "either": lambda: ngrams.prune(model),
        "for a count": lambda: ngrams.prune(model, threshold=1000),
        "no accepting path": lambda: ngrams.expected_counts([dead], 2),
        "a blank": lambda: ngrams.expected_counts(jfail.sentence(["_"], blank="_"), 2),
    }.items():
        with pytest.raises(jfail.JfailError, match=message):
            call()


def random_lattice(seed, *, failing=True):
    rng = np.random.default_rng(seed)
    labels = [None, "a", "b", "c"][not failing :]
    arcs = [(s, labels[rng.integers(len(labels))], int(rng.integers(s + 1, 6)), rng.normal()) for s in [*range(5)] * 2]
    failures = [(s, int(rng.integers(s + 1, 6)), rng.normal()) for s in (0, 1, 3) if failing]
    return arcs, failures, {0: 0.0, **({1: -1.0} if failing else {})}, {5: 0.0, 3: -0.5}


def automaton_of(arcs, failures, initial, final):
    return jfail.Automaton.from_arcs(arcs, failures=failures, initial=initial, final=final)


def enumerated_counts(arcs, failures, initial, final, order):
    def leaving(state, is_own):
        own = [arc[1:] for arc in arcs if arc[0] == state and (is_own or arc[1])]
        inherited = [(x, y, z + w) for s, to, w in failures if s == state for x, y, z in leaving(to, False)]
        return own + [arc for arc in inherited if arc[0] not in {label for label, _, _ in own}]

    def paths(state):
        yield from [((), final[state])] if state in final else []
        for label, target, weight in leaving(state, True):
            yield from (((label,) * bool(label) + words, weight + rest) for words, rest in paths(target))

    found = [(("<s>", *words, "</s>"), math.exp(x + y)) for s, x in initial.items() for words, y in paths(s)]
    counts, total = collections.Counter(), sum(weight for _, weight in found)
    for (words, weight), n in itertools.product(found, range(1, order + 1)):
        for at in range(len(words) - n + 1):
            counts[words[at : at + n]] += weight / total
    return counts


@pytest.mark.parametrize("order", [1, 3, 9])
def test_expected_counts_equal_enumeration(order, tolerance):
    lattices = [*map(random_lattice, range(4))]
    expected = sum((enumerated_counts(*each, order) for each in lattices), collections.Counter())
    assert_close(ngrams.expected_counts((automaton_of(*x) for x in lattices), order), dict(expected), tolerance)
    assert ngrams.expected_counts(jfail.sentence(["<s>", "a", "</s>"]), 1) == {("<s>",): 1, ("a",): 1, ("</s>",): 1}


def opengrm(command):
    if not shutil.which("ngramcount"):
        pytest.skip("OpenGrm NGram is absent: conda-forge has it as `ngram`")
    return subprocess.run(command, shell=True, check=True, capture_output=True, text=True).stdout


def test_counts_and_mixtures_are_opengrms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    opengrm("true")
    lattice = automaton_of(*random_lattice(0, failing=False))
    jfail.write_fst("l.txt", lattice, symbols="s")
    compiled = "fstcompile --arc_type=log --isymbols=s --osymbols=s --keep_isymbols --keep_osymbols l.txt"
    # It takes each state's weights to sum to one.
    opengrm(f"{compiled} | fstpush --push_weights --remove_total_weight | fstmap --map_type=to_std > l; farcreate l f")
    rows = [line.split("\t") for line in opengrm("ngramcount --order=3 f | ngramprint").splitlines()]
    theirs = {tuple(row[0].lower().split()): float(row[1]) for row in rows}
    assert_close(ngrams.expected_counts(lattice, 3), theirs, 1e-3)

    models = [estimated(FARM, 3), estimated(TOWN, 3)]
    for name, model in zip("ab", models):
        jfail.write_arpa(f"{name}.arpa", model)
        opengrm(f"ngramread --ARPA {name}.arpa {name}")
    opengrm("ngrammerge --method=model_merge --alpha=0.7 --beta=0.3 --normalize a b | ngramprint --ARPA > m.arpa")
    mixtures = ngrams.interpolate(models, [0.7, 0.3]), jfail.read_arpa("m.arpa")
    assert_close(*map(entries_of, mixtures), 1e-4)


def test_the_commands(run):
    files = {"a": written(estimated(FARM, 3)), "b": arpa(random_entries(0)), "t": "the goat was wet\nab a\n"}
    status, output, messages = run("mix", "--weights", 0.75, 0.25, "a", "b", "--output", "m.arpa", **files)
    models = [jfail.read_arpa(name) for name in "ab"]
    assert (status, output, messages.startswith("jfail: mixed 18 1-grams")) == (0, "", True)
    assert_close(entries_of(jfail.read_arpa("m.arpa")), entries_of(ngrams.interpolate(models, [0.75, 0.25])), 1e-5)

    status, output, _ = run("mix", "a", "b", "--tune", "t", "-o", "m.jfail")
    sentences, rows = [*map(str.split, files["t"].splitlines())], [*map(str.split, output.splitlines()[1:])]
    assert_close([float(row[0]) for row in rows[:2]], ngrams.mixture_weights(models, sentences), 1e-3)
    assert_close(float(rows[2][1]), ngrams.perplexity(jfail.load("m.jfail"), sentences).perplexity, 1e-4)

    for source in ("m.jfail", "b"):
        assert run("prune", source, "--size", 25, "-o", "p.arpa")[0] == 0
        assert len(parsed(Path("p.arpa").read_text())) == 25
        assert_normalised(jfail.read_arpa("p.arpa"))
    for arguments, message in (
        (["prune", "a", "--size", 20, "-o", "a"], "input"),
        (["mix", "a", "b", "--tune", "t", "-o", "t"], "t"),
        (["mix", "a", "--tune", "b", "-o", "x"], "takes a text"),
        (["mix", "a", "t", "-o", "x"], "t"),
    ):
        status, _, messages = run(*arguments)
        assert (status, message in messages, Path("x").exists()) == (1, True, False)
    assert {name: Path(name).read_text() for name in files} == files
