"""A speech network's outputs under models of words: by our beam and its peers', exactly, and aligned for an hour."""

from __future__ import annotations

import functools
import itertools
import json
import logging
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from rapidfuzz.distance import Levenshtein

import jfail
from benchmarks.measure import Skipped, medians, note, once, peak_gib, row, seconds, thrice
from jfail import ctc
from jfail.tagger import read_tagged

TUNING, BATCH, FRAMES_A_SECOND = 20, 16, 50
SCALES, BONUSES = (0.3, 0.5, 0.8, 1.1), (-1.0, 0.0, 1.0, 2.0, 3.0)

Decode = Callable[[Sequence[Any], float, float], list[list[str]]]


class Speech(NamedTuple):
    tokens: list[str]
    utterances: list[Any]
    references: list[list[str]]

    @classmethod
    def read(cls, data: Path) -> Speech:
        columns = json.loads((data / "ctc/speech_vocab.json").read_text())
        with np.load(data / "ctc/speech.npz") as archive:
            utterances = [np.ascontiguousarray(archive[key], np.float32) for key in sorted(archive)]
        references = [line.split()[1:] for line in (data / "ctc/speech_references.txt").read_text().splitlines()]
        return cls([token.lower() for token in sorted(columns, key=columns.get)], utterances, references)

    def part(self, which: slice) -> Speech:
        return Speech(self.tokens, self.utterances[which], self.references[which])

    def error(self, found: list[list[str]]) -> float:
        return sum(map(Levenshtein.distance, found, self.references)) / sum(map(len, self.references))

    def words(self, columns: Any) -> list[str]:
        tokens = (self.tokens[column] for column, _ in itertools.groupby(columns) if column >= 0)
        return "".join(token for token in tokens if len(token) == 1).replace("|", " ").split()


def batches(utterances: Sequence[Any], num_frames: int) -> list[tuple[Any, Any]]:
    emissions = np.stack([np.pad(x, [(0, num_frames - len(x)), (0, 0)]) for x in utterances])
    mask = np.arange(num_frames) < np.array([[len(x)] for x in utterances])
    return [(emissions[at : at + BATCH], mask[at : at + BATCH]) for at in range(0, len(mask), BATCH)]


def our_beam(model: jfail.Automaton, decoder: ctc.BeamDecoder, width: int, penalty: float) -> Decode:
    def decode(utterances: Sequence[Any], scale: float, bonus: float) -> list[list[str]]:
        padded = batches(utterances, max(map(len, utterances)))
        found = [decoder.decode(model.weights, *batch, width, scale, bonus, penalty) for batch in padded]
        return [words for decoded in found for words in decoder.spell(decoded)]

    return decode


def pyctcdecode_beam(path: Path, speech: Speech, words: list[str], width: int) -> Decode:
    try:
        from pyctcdecode import build_ctcdecoder
    except ImportError:
        raise Skipped("pyctcdecode (pip install pygtrie kenlm; pip install --no-deps pyctcdecode)") from None
    logging.getLogger("pyctcdecode").setLevel(logging.ERROR)
    decoder = build_ctcdecoder(speech.tokens, str(path), unigrams=words)

    def decode(utterances: Sequence[Any], scale: float, bonus: float) -> list[list[str]]:
        decoder.reset_params(alpha=scale, beta=bonus)
        return [decoder.decode(x, beam_width=width).split() for x in utterances]

    return decode


def flashlight_beams(path: Path, speech: Speech, words: list[str]) -> Callable[[int], Decode]:
    try:
        from flashlight.lib.text import decoder, dictionary
        from flashlight.lib.text.decoder.kenlm import KenLM
    except ImportError:
        raise Skipped("flashlight-text (pip install flashlight-text)") from None
    column = {token: at for at, token in enumerate(speech.tokens)}
    words = [*(word for word in words if set(word) <= set(column)), "<unk>"]
    model, trie = KenLM(str(path), dictionary.Dictionary(words)), decoder.Trie(len(column), column["|"])
    for label, word in enumerate(words[:-1]):
        trie.insert([*map(column.get, word + "|")], label, model.score(model.start(False), label)[1])
    trie.smear(decoder.SmearingMode.MAX)

    def decode(width: int, utterances: Sequence[Any], scale: float, bonus: float) -> list[list[str]]:
        settings = width, len(column), 50.0, scale * math.log(10), bonus, -math.inf, 0.0, False
        options = decoder.LexiconDecoderOptions(*settings, decoder.CriterionType.CTC)
        beam = decoder.LexiconDecoder(options, trie, model, column["|"], 0, len(words) - 1, [], False)
        best = (max(beam.decode(x.ctypes.data, *x.shape), key=lambda found: found.score) for x in utterances)
        return [[words[label] for label in found.words if label >= 0] for found in best]

    return lambda width: functools.partial(decode, width)


def speech(data: Path) -> None:
    """Beams under the word trigram. Each chooses its settings on 20 utterances, and is run on the rest."""
    whole, path = Speech.read(data), data / "lm/en-us.arpa.gz"
    tuning, test, model = whole.part(slice(TUNING)), whole.part(slice(TUNING, None)), jfail.read_arpa(path)
    note(f"greedy decoding gets {test.error([test.words(x.argmax(axis=-1)) for x in test.utterances]):.1%} wrong")
    building, decoder = thrice(lambda: ctc.BeamDecoder.from_model(model, whole.tokens, 0))
    closed, unlisted = our_beam(model, decoder, 50, math.inf), our_beam(model, decoder, 50, 2.0)
    first = thrice(lambda: closed(test.utterances[:BATCH], 0.5, 1.0), cold=True)[0]
    note(f"the decoder is built in {seconds(building)}, and its first batch takes {seconds(first)}")

    words = [str(word) for word in model.symbols]
    flashlight = flashlight_beams(path, whole, words)
    decoders = {
        "jfail, beam 50": closed,
        "jfail, beam 50, any words": unlisted,
        "jfail, beam 500": our_beam(model, decoder, 500, math.inf),
        "pyctcdecode, beam 100": pyctcdecode_beam(path, whole, words, 100),
        "flashlight, beam 50": flashlight(50),
        "flashlight, beam 500": flashlight(500),
    }
    runs = {}
    for name, decode in decoders.items():
        errors = {x: tuning.error(decode(tuning.utterances, *x)) for x in itertools.product(SCALES, BONUSES)}
        runs[name] = functools.partial(decode, test.utterances, *min(errors, key=errors.get))
    times = dict(zip(runs, (x / len(test.utterances) for x in medians(*runs.values(), rounds=3))))
    for name, run in runs.items():
        settings = "scale {}, bonus {}".format(*run.args[-2:])
        untuned = test.error(decoders[name](test.utterances, 0.5, 1.0))
        errors = f"{test.error(run()):.1%} of words wrong at {settings}, and {untuned:.1%} at 0.5 and 1"
        note(f"{name:<27}{seconds(times[name]):>8} an utterance, {errors}")
    faster_peer = min(times["pyctcdecode, beam 100"], times["flashlight, beam 50"])
    row("an utterance with a beam of 50, vs the faster peer", times["jfail, beam 50"], faster_peer, within=1)


def spelt(data: Path) -> None:
    """Exact decoding under a small word model that is spelt out, beside our own beam under the same model."""
    test, model = Speech.read(data).part(slice(BATCH)), jfail.read_arpa(data / "lm/lmplz/words3.arpa.gz")
    spelling, automaton = thrice(lambda: jfail.spell_out(model), cold=True)
    scheduling, topology = thrice(lambda: ctc.Topology.from_model(automaton, test.tokens, 0))
    note(f"{model} is spelt out as {automaton} in {seconds(spelling)}, and scheduled in {seconds(scheduling)}")
    weights = automaton.with_word_bonus(automaton.weights.scaled(0.5), 1.0)
    padded = batches(test.utterances, max(map(len, test.utterances)))
    decoder = ctc.BeamDecoder.from_model(model, test.tokens, 0)

    def exactly() -> list[Any]:
        singles = (x for batch in padded for x in zip(*batch))
        return [ctc.BackoffCTC(topology, weights, *single).argmax() for single in singles]

    def by_beam(width: int) -> list[Any]:
        return [x for batch in padded for x in decoder.decode(model.weights, *batch, width, 0.5, 1.0, np.inf).alignment]

    exact_time, beam_time = medians(exactly, lambda: by_beam(50), rounds=3)
    note(f"exact decoding takes {seconds(exact_time * FRAMES_A_SECOND / sum(map(len, test.utterances)))} a second")
    best = [*map(test.words, jax.device_get(exactly()))]
    for width in (5, 50, 500):
        missed = sum(test.words(columns) != words for columns, words in zip(jax.device_get(by_beam(width)), best))
        note(f"a beam of {width} misses the exact text in {missed} of {len(best)} utterances")
    row("exact argmax, vs a beam of 50", exact_time, beam_time)


def hour(_: Path) -> None:
    """`align` of 180,000 frames with 54,000 tokens."""
    rng, num_frames, length = np.random.default_rng(0), 180_000, 54_000
    labels, columns = rng.integers(1, 32, length), np.zeros(num_frames, int)
    columns[2 * np.sort(rng.choice(num_frames // 2, length, replace=False))] = labels
    emissions = (rng.normal(size=(num_frames, 32)) + 14 * np.eye(32)[columns]).astype(np.float32)
    dist = ctc.BackoffCTC(ctc.Topology.from_model(None, range(32), 0), None, emissions)
    elapsed, found = once(lambda: dist.align(labels))
    assert (found == columns).all()
    verdict = "met" if peak_gib() <= 2 else "MISSED"
    note(f"{seconds(elapsed)}, at a peak of {peak_gib():.2f} GiB; target ≤ 2 GiB: {verdict}")


def defaults(data: Path) -> None:
    """Wrong words with no options, beside greedy decoding. The Czech network is simulated, and tuned no default."""
    index = json.loads((data / "ctc/index.json").read_text())["ocr_lines.npz"]
    said = [line.split(" ", 1)[1] for line in (data / "ctc/speech_references.txt").read_text().splitlines()]
    with np.load(data / "ctc/ocr_lines.npz") as ocr, np.load(data / "ctc/speech.npz") as heard:
        sets = {
            "print": ([*ocr.values()], [*index["labels"], "<blank>"], index["references"]),
            "speech": ([*heard.values()], ctc.read_tokens(data / "ctc/speech_vocab.json"), said),
        }
    english, czech = (_sentences(data / f"treebanks/{name}-dev.conllu.gz") for name in ("en_ewt", "cs_cac"))
    sets["Czech"] = _simulated([" ".join(words[:12]) for words in czech[-60:]])
    for name, (emissions, tokens, references) in sets.items():
        best = ([tokens[at] for at, _ in itertools.groupby(x.argmax(axis=-1))] for x in emissions)
        greedy = ["".join(x for x in own if x[0] != "<").replace("|", " ") for own in best]
        found, text = {"greedy": greedy}, czech[:-60] if name == "Czech" else english
        for count, (units, order) in itertools.product((50, len(text)), (("characters", 5), ("words", 3))):
            with warnings.catch_warnings(action="ignore"):
                results = ctc.decode(jfail.estimate(text[:count], order, units=units), emissions, tokens, beam=50)
            found[f"{units} of {count:,} sentences"] = [result.text for result in results]
        rates = (f"{key} {ctc.error_rates(texts, references).word_error_rate:.1%}" for key, texts in found.items())
        note(f"{name}: {', '.join(rates)}")


def _sentences(path: Path) -> list[list[str]]:
    return [own for words in read_tagged(path)[0] if (own := [word.lower() for word in words if word.isalnum()])]


def _simulated(texts: list[str]) -> tuple[list[np.ndarray], list[str], list[str]]:
    """A noisy peak for each letter, and a blank after it."""
    tokens, rng = ["<blank>", *sorted(set("".join(texts)))], np.random.default_rng(0)
    columns = ([column for letter in text for column in (tokens.index(letter), 0)] for text in texts)
    return [rng.normal(0, 2, (len(x), len(tokens))) + 9 * np.eye(len(tokens))[x] for x in columns], tokens, texts
