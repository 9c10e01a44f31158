"""Decoding a real network's outputs: greedily, by flashlight-text's beam, and exactly."""

from __future__ import annotations

import functools
import itertools
import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from rapidfuzz.distance import Levenshtein

import jfail
from benchmarks.ctc_rows import Expanded
from benchmarks.measure import Skipped, medians, note, row, seconds, thrice
from jfail import ctc

TUNING, BATCH, WIDTHS = 30, 16, (20, 200)
SCALES, BONUSES = (0.2, 0.3, 0.45, 0.6, 0.8), (0.0, 1.0, 2.0, 3.0, 4.0, 5.0)


def exact_decoder(model: jfail.Automaton, tokens: list[str]) -> Callable[..., list[Any]]:
    topology = ctc.Topology.from_model(model, tokens, -1)
    best = jax.jit(lambda *arguments: ctc.BackoffCTC(*arguments).argmax())

    def decode(lines: Sequence[Any], scale: float, bonus: float) -> list[Any]:
        """In batches of similar lengths, padded to a multiple of 32 frames."""
        order, found = np.argsort([-len(line) for line in lines]), {}
        for group in np.split(order, range(BATCH, len(lines), BATCH)):
            emissions = np.zeros((BATCH, -(-len(lines[group[0]]) // 32) * 32, len(tokens)), np.float32)
            mask = np.zeros(emissions.shape[:2], bool)
            for at, index in enumerate(group):
                emissions[at, : len(lines[index])], mask[at, : len(lines[index])] = lines[index], True
            found |= zip(group, np.asarray(best(topology, model.weights, emissions, mask, scale, bonus)))
        return [found[index][: len(line)] for index, line in enumerate(lines)]

    return decode


def beam_decoder(path: Path, tokens: list[str]) -> Callable[..., list[Any]]:
    try:
        from flashlight.lib.text import decoder, dictionary
        from flashlight.lib.text.decoder.kenlm import KenLM
    except ImportError:
        raise Skipped("flashlight-text (pip install flashlight-text)") from None
    model, blank = KenLM(str(path), dictionary.Dictionary(tokens)), len(tokens) - 1

    class WithBonus(decoder.LM):
        """The decoder has no bonus of its own. Through Python it is far slower, so this is never timed."""

        def __init__(self, bonus: float) -> None:
            super().__init__()
            self.bonus = bonus

        def start(self, with_nothing: bool) -> Any:
            return model.start(with_nothing)

        def finish(self, state: Any) -> tuple[Any, float]:
            return model.finish(state)

        def score(self, state: Any, token: int) -> tuple[Any, float]:
            state, score = model.score(state, token)
            return state, score + self.bonus

    def decode(lines: Sequence[Any], scale: float, bonus: float, width: int) -> list[Any]:
        weight = scale * math.log(10)
        settings = width, len(tokens), 50.0, weight, 0.0, False, decoder.CriterionType.CTC
        own = WithBonus(bonus / weight) if bonus else model
        beam = decoder.LexiconFreeDecoder(decoder.LexiconFreeDecoderOptions(*settings), own, blank, blank, [])
        results = (beam.decode(line.ctypes.data, *line.shape) for line in lines)
        return [np.array(max(found, key=lambda x: x.score).tokens[1:-1]) for found in results]

    return decode


def log_partition_with_epsilons(model: Expanded, tokens: list[str], emissions: Any) -> float:
    """The normaliser if backoff arcs could be taken before any token, and before the end."""
    scores = np.exp(emissions[:, [-1, *map(tokens.index, model.tokens[1:])]].astype(float))
    sources = np.repeat(np.arange(len(model.last)), np.diff(model.bounds))
    labels, backoff, weight = model.last[model.target], np.exp(model.backoff), np.exp(model.weight)
    levels = [np.flatnonzero(model.depth == depth) for depth in range(1, model.depth.max() + 1)]
    at_root, repeats = np.flatnonzero(sources == 0), labels == model.last[sources]

    def inherit(values: Any, first: int = 0) -> Any:
        for level in levels[first:]:
            values[level] += backoff[level] * values[model.fallback[level]]
        return values

    gap = token = inherit(np.exp(model.own_final))
    total = 0.0
    for frame in scores[::-1]:
        scored = frame[model.last] * token
        terms = weight * scored[model.target]
        sums, again = (np.bincount(sources, x, len(gap)) for x in (terms, terms * repeats))
        by_label = np.bincount(labels[at_root], terms[at_root], len(frame))
        again[levels[0]] += backoff[levels[0]] * by_label[model.last[levels[0]]]
        gap = frame[0] * gap + inherit(sums)
        token, peak = gap - inherit(again, 1) + scored, gap[model.start]
        gap, token, total = gap / peak, token / peak, total + math.log(peak)
    return total


def ocr(data: Path) -> None:
    """Lines of text under the character 5-gram. Settings are chosen on the first 30, and results are on the rest."""
    index, path = json.loads((data / "ctc/index.json").read_text())["ocr_lines.npz"], data / "lm/char5.arpa.gz"
    with np.load(data / "ctc/ocr_lines.npz") as archive:
        lines = [np.ascontiguousarray(archive[key]) for key in sorted(archive)]
    tokens, model = [*index["labels"].replace(" ", "|"), "<blank>"], jfail.read_arpa(path)
    (tuning, lines), (tuning_texts, texts) = ((x[:TUNING], x[TUNING:]) for x in (lines, index["references"]))

    def spelt(columns: Any) -> list[str]:
        return [tokens[column] for column, _ in itertools.groupby(columns) if column < len(tokens) - 1]

    def error(found: list[Any], texts: list[str]) -> float:
        ours = ("".join(spelt(columns)).replace("|", " ").strip() for columns in found)
        return sum(map(Levenshtein.distance, ours, texts)) / sum(map(len, texts))

    exact = exact_decoder(model, tokens)
    note(f"the first exact batch takes {seconds(thrice(lambda: exact(tuning[:1], 0.5, 0.0), cold=True)[0])}")
    errors = {(x, y): error(exact(tuning, x, y), tuning_texts) for x in SCALES for y in BONUSES}
    (scale, bonus), greedy = min(errors, key=errors.get), [line.argmax(axis=-1) for line in lines]
    note(f"chosen: scale {scale}, bonus {bonus}; greedy decoding gets {error(greedy, texts):.1%} of characters wrong")

    dense, topology = Expanded(path, scale, bonus), ctc.Topology.from_model(model, tokens, -1)
    frames = max(map(len, lines))
    padded = np.stack([np.pad(line, [(0, frames - len(line)), (0, 0)]) for line in lines])
    mask = np.arange(frames) < np.array([[len(line)] for line in lines])
    totals = ctc.BackoffCTC(topology, model.weights, padded, mask, scale, bonus).log_partition()
    excess = np.array([log_partition_with_epsilons(dense, tokens, line) for line in lines]) - totals
    note(f"backoff as epsilons adds {np.median(excess):.1f} nats to log Z: {excess.min():.1f} to {excess.max():.1f}")

    beam = beam_decoder(path, tokens)
    try:
        import kenlm
    except ImportError:
        raise Skipped("KenLM (pip install kenlm)") from None
    judge = kenlm.Model(str(path))

    def scores(found: list[Any], bonus: float) -> Any:
        read = [line[range(len(line)), columns].sum(dtype=float) for line, columns in zip(lines, found)]
        spelling = [scale * math.log(10) * judge.score(" ".join(x)) + bonus * len(x) for x in map(spelt, found)]
        return np.add(read, spelling)

    decoders = {"exact": exact, **{f"beam {x}": functools.partial(beam, width=x) for x in WIDTHS}}
    times = medians(*(functools.partial(decode, lines, scale, 0.0) for decode in decoders.values()), rounds=3)
    for own in (bonus, 0.0):
        best = scores(exact(lines, scale, own), own)
        for (name, decode), time in zip(decoders.items(), times):
            gaps = best - scores(found := decode(lines, scale, own), own)
            assert gaps.min() > -1e-3, "the beam found a better alignment"
            missed = f"missed the best alignment on {(gaps > 1e-3).sum()} of {len(lines)} lines"
            took = "" if own else f", {seconds(time / len(lines))} a line"
            note(f"bonus {own}, {name:<9}{error(found, texts):6.1%} of characters wrong, {missed}{took}")
    row(f"exact argmax, vs a beam of {WIDTHS[-1]}, with no bonus", times[0], times[-1], within=1)
