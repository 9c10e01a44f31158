"""Forced alignment of long sequences, against Viterbi's algorithm with a whole table."""

import numpy as np
import pytest
from peak import run_with_peak
from reference import assert_close

from jfail import ctc


def best_score(emissions, labels):
    """Over the text with a blank, column 0, before, between and after its tokens."""
    columns = np.insert(labels, range(len(labels) + 1), 0)
    may_skip = np.append([False] * 2, columns[2:] != columns[:-2])[: len(columns)]
    values = np.append(0.0, np.full(len(columns) - 1, -np.inf))
    for frame in emissions:
        stepped, skipped = (np.append([-np.inf] * n, values)[: len(columns)] for n in (1, 2))
        values = np.max([values, stepped, np.where(may_skip, skipped, -np.inf)], axis=0) + frame[columns]
    return values[-2:].max()


@pytest.mark.quick_cases("float32")
def test_segments_and_windows_lose_nothing(tolerance):
    """The emissions are noise, so the best alignment is far from the diagonal, and some texts only just fit."""
    rng = np.random.default_rng(0)
    emissions, mask = 4 * rng.normal(size=(6, 500, 4)), rng.random((6, 500)) < [[1], [1], [0.9], [0.5], [1], [1]]
    texts = [rng.integers(1, 4, length) for length in (300, 40, 250, 150, 0)] + [np.tile([1, 2], 250)]
    labels = np.array([np.pad(text, (0, 500 - len(text)), constant_values=-1) for text in texts])
    found = np.asarray(ctc.BackoffCTC(ctc.Topology.from_model(None, range(4), 0), None, emissions, mask).align(labels))
    assert ctc.collapse(found, 0).tolist() == labels.tolist()
    for frames, is_present, columns, text in zip(emissions, mask, found, texts):
        assert_close(
            frames[is_present, columns[is_present]].sum(), best_score(frames[is_present], text), tolerance / 100
        )


@pytest.mark.slow
def test_twenty_minutes_of_speech_need_no_table():
    """A table of bytes would take 2 GB. The workload `hour` measures three times as much."""
    code = """
import numpy as np
from jfail import ctc
rng = np.random.default_rng(0)
labels, columns = rng.integers(1, 32, 18_000), np.zeros(60_000, int)
columns[2 * np.sort(rng.choice(30_000, 18_000, replace=False))] = labels
emissions = (rng.normal(size=(60_000, 32)) + 14 * np.eye(32)[columns]).astype(np.float32)
print((ctc.BackoffCTC(ctc.Topology.from_model(None, range(32), 0), None, emissions).align(labels) != columns).sum())
"""
    wrong, gib = run_with_peak(code)
    assert (wrong, gib < 1) == ([0], True)
