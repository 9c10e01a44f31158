"""Whole columns of fields are read as Python reads them one at a time."""

import re

import numpy as np
import pytest

import jfail
from jfail._base.workers import at_most_jobs
from jfail._files.io.fields import Rows, Vocabulary
from jfail._files.io.source import split_lines


def random_texts(letters, longest, count=5000):
    rng = np.random.default_rng(0)
    return ["".join(rng.choice([*letters], size)) for size in rng.integers(1, longest, count)]


def test_numbers_have_the_bits_that_float_gives():
    rng = np.random.default_rng(1)
    sizes = rng.normal(size=5000) * 10.0 ** rng.integers(-6, 10, 5000)
    texts = [f"{x:.{digits}f}" for x, digits in zip(sizes, rng.integers(0, 18, 5000))] + ["-0", "1e-3", ".5", "+2."]
    found = Rows.of(" ".join(texts)).fields.floats()
    assert found.tobytes() == np.array([*map(float, texts)]).tobytes()


def test_what_is_no_number_is_left_for_a_closer_look():
    texts = random_texts("0123456789" * 2 + "-./:_é\x1c", 20)
    fields = Rows.of("\n".join(texts)).fields
    floats = [float(x) if re.fullmatch(r"-?([0-9]+\.?[0-9]*|\.[0-9]+)", x) else np.nan for x in texts]
    np.testing.assert_array_equal(fields.floats(), floats)
    assert fields.integers().tolist() == [int(x) if re.fullmatch("[0-9]{1,16}", x) else -1 for x in texts]


@pytest.mark.parametrize("letters", ["ab \t\n", "ab \t\n\xa0\x1c\f\u3000"])
def test_only_spaces_and_tabs_part_fields(letters):
    block = "".join(random_texts(letters, 10)) + "\n"
    expected = [re.findall("[^ \t]+", line) for line in block.split("\n")[:-1]]
    fields = Rows.of(block, 5).fields
    assert split_lines(block) == expected
    assert [*zip(fields.lines.tolist(), fields.texts())] == [(n, x) for n, row in enumerate(expected, 5) for x in row]


def test_words_are_numbered_as_they_come():
    vocabulary, expected = Vocabulary(), {}
    for part in np.array_split(random_texts("aé", 14, 20_000), 20):
        found = vocabulary.column(Rows.of(" ".join(part)).fields)
        assert found.tolist() == [expected.setdefault(word, len(expected)) for word in part]


def test_a_large_model_is_the_same_on_any_number_of_cores(tmp_path):
    words = np.random.default_rng(0).zipf(1.3, (15_000, 10)) % 5000
    models, files = [], []
    for jobs in (1, 3):
        with at_most_jobs(jobs):
            jfail.write_arpa(path := tmp_path / f"{jobs}.arpa", made := jfail.estimate(words.astype(str).tolist()))
            models.append(jfail.read_arpa(path))
            files.append(path.read_bytes())
    assert files[0] == files[1]
    assert models[0].symbols == models[1].symbols == made.symbols
    np.testing.assert_array_equal(models[0].targets, models[1].targets)
    np.testing.assert_array_equal(np.sort(models[1].weights.arcs), np.sort(made.weights.arcs))
    sums = jfail.Backoff.from_automaton(made).sums(made.weights)
    np.testing.assert_allclose(sums, 0, atol=1e-4)
