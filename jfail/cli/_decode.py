"""`jfail decode`: the best alignment of a CTC network's outputs under a model, and its text's probability."""

from __future__ import annotations

import argparse
import collections
import math
from collections.abc import Iterator
from concurrent.futures import Future
from typing import NamedTuple

import jax
import numpy as np

from jfail import ctc
from jfail._base.arrays import Floats
from jfail._base.errors import JfailError, warn
from jfail._base.limits import check_limit
from jfail._base.workers import Workers
from jfail.automaton import Automaton
from jfail.cli._console import Record, printable, progress, report, reported, show, show_json
from jfail.cli._decoding.columns import Columns
from jfail.cli._inputs import opened, read_model
from jfail.cli._sentences import unknown_word
from jfail.ctc._emissions import arrays_of
from jfail.ctc._token_lists import read_vocabulary

# A search keeps sequences × frames × states numbers, and a batch stops growing before this many.
_BATCH_SIZES, _BATCH_NUMBERS = (1, 16), 1 << 28
_SHORTEST = 32


def decode(options: argparse.Namespace) -> bool:
    if [options.model, options.tokens, *options.emissions].count("-") > 1:
        raise JfailError("Only one file can come from standard input. Name the others.")
    with opened(options.tokens, options.encoding) as source:
        listed = read_vocabulary(source)
    options.used.add("frame_seconds")
    with Workers() as workers:
        return _decode_files(_Decoder(read_model(options.model, options), listed, options, workers), options.emissions)


def _decode_files(decoder: _Decoder, paths: list[str]) -> bool:
    for path in paths:
        with reported(decoder.failures, before=decoder.flush), opened(path, None) as source:
            for key, read in arrays_of(source):
                with reported(decoder.failures, source.name + f", {key}" * (key is not None), decoder.flush):
                    for name, emissions in _sequences(source.name if key is None else key, read()):
                        with reported(decoder.failures, name, decoder.flush):
                            decoder.add(name, emissions)
                if decoder.hopeless:
                    return False
    decoder.flush()
    return not decoder.failures


def _sequences(name: str, array: Floats) -> Iterator[tuple[str, Floats]]:
    if array.ndim == 3 and 1 in array.shape[:2]:  # A batch of one, before the frames or after them.
        array = array.reshape(array.shape[0] * array.shape[1], array.shape[2])
    if array.ndim not in (2, 3) or not array.shape[-1]:
        raise JfailError(f"the array has the shape {array.shape}. Give [frames, columns] or [batch, frames, columns].")
    if array.ndim == 3 and len(array) > array.shape[1] and array.shape[1] <= 64:
        warn(
            f"{name} is read as a batch of {len(array):,}, with the shape {array.shape}. "
            "If frames come first, swap the first two axes."
        )
    check_limit("decoding", len(array), "The array has {} rows")
    yield from [(name, array)] if array.ndim == 2 else ((f"{name}[{at}]", each) for at, each in enumerate(array))


def _padded(size: int) -> int:
    return max(_SHORTEST, 1 << (size - 1).bit_length())


class _Decoded(NamedTuple):
    """One sequence's best text: its log probability, its columns, and the frames where each starts and ends."""

    name: str
    log_prob: float
    labels: list[int]
    starts: list[int]
    ends: list[int]


class _Decoder:
    """Collects sequences into batches of a few padded sizes, hands those to workers, and prints the results in order.

    Attributes:
        failures: the errors that were reported.
        hopeless: whether the model and the tokens do not go together, so that no other input could succeed.
    """

    def __init__(self, model: Automaton, listed: list[str], options: argparse.Namespace, workers: Workers) -> None:
        self.failures, self.hopeless = list[Exception](), False
        self._model, self._listed, self._options = model, listed, options
        self._weights = jax.tree.map(lambda x: x.astype(np.float32), model.weights)
        self._waiting, self._fates = list[tuple[str, Floats]](), set[str]()
        self._workers, self._running = workers, collections.deque[tuple[str, Future[list[_Decoded]]]]()
        self._unknown = unknown_word(options, model)
        self._built: tuple[Columns, ctc.Topology] | None = None

    def add(self, name: str, emissions: Floats) -> None:
        columns = Columns.of(self._listed, emissions.shape[1], self._options.blank)
        emissions = self._as_logs(name, emissions)
        if not self._built:
            columns.warn_of_other_blank(name, emissions)
            unknown, self.hopeless = self._unknown, True
            with progress("scheduling a frame"):
                topology = ctc.Topology.from_model(
                    self._model, columns.words(self._model), columns.blank, unknown=unknown
                )
            self._built, self.hopeless = (columns, topology), False
        elif columns != self._built[0]:
            raise JfailError(f"it has {len(columns.tokens)} columns, unlike the arrays before it. Decode it by itself.")
        states = self._built[1]._position.sizes.states
        check_limit("decoding", len(emissions) * states, "Frames times states come to {}", "Cut the sequence in parts")
        frames = _padded(max(len(x) for _, x in [*self._waiting, (name, emissions)]))
        size = next((size for size in _BATCH_SIZES if size > len(self._waiting)), None)
        if size is None or size * frames * states > _BATCH_NUMBERS:
            self._start_batch()
            self._show_until(self._workers.count - 1)
        self._waiting.append((name, emissions))

    def _as_logs(self, name: str, emissions: Floats) -> Floats:
        real = np.flatnonzero(emissions.any(axis=-1))  # Frames of zeros at the end are padding.
        emissions = emissions[: real.max(initial=-1) + 1].astype(np.float64)
        if len(wrong := np.argwhere(~(emissions < np.inf))):
            value = emissions[tuple(wrong[0])]
            raise JfailError(f"frame {wrong[0, 0]} has {value} in column {wrong[0, 1]}. Give finite logs, or -inf.")
        if emissions.size and emissions.min() >= 0 and 0 < emissions.max() <= 1.001:
            sum_to_one = np.allclose(emissions.sum(axis=-1), 1, atol=0.02)
            fate = "Their logs are used" if sum_to_one else "They do not sum to 1, so they are still read as logs"
            if fate not in self._fates:
                warn(f"{name} looks like probabilities and not logs. {fate}. Give natural logs or logits.")
            self._fates.add(fate)
            with np.errstate(divide="ignore"):
                emissions = np.log(emissions) if sum_to_one else emissions
        # A frame's offset changes no answer here, and without it any float64 fits a float32.
        largest = emissions.max(axis=-1, keepdims=True)
        with np.errstate(over="ignore"):
            return (emissions - np.where(largest > -np.inf, largest, 0)).astype(np.float32)

    def flush(self) -> None:
        """Prints the result of every sequence so far."""
        self._start_batch()
        self._show_until(0)

    def _start_batch(self) -> None:
        group, self._waiting = self._waiting, []
        if group:
            with progress(f"decoding {group[0][0]}"):
                self._running.append((group[0][0], self._workers.submit(self._decoded, group)))

    def _show_until(self, running: int) -> None:
        """Waits for the oldest batches and prints them, until at most so many are left."""
        while len(self._running) > running:
            name, future = self._running.popleft()
            with progress(f"decoding {name}"):
                results = future.result()
            for result in results:
                self._show(result)

    def _decoded(self, group: list[tuple[str, Floats]]) -> list[_Decoded]:
        assert self._built
        (columns, topology), options = self._built, self._options
        shape = next(size for size in _BATCH_SIZES if size >= len(group)), _padded(max(len(x) for _, x in group))
        emissions, mask = np.zeros((*shape, len(columns.tokens)), np.float32), np.zeros(shape, bool)
        for row, (_, own) in enumerate(group):
            emissions[row, : len(own)], mask[row, : len(own)] = own, True
        dist = ctc.BackoffCTC(topology, self._weights, emissions, mask, options.lm_scale, options.token_bonus)
        best = dist.argmax()
        labels, starts, ends = map(np.asarray, (ctc.collapse(best, columns.blank), *ctc.spans(best, columns.blank)))
        lengths = (labels >= 0).sum(axis=-1)
        log_probs = np.asarray(dist.log_prob(labels[:, : max(_padded(int(lengths.max())), shape[1] // 2)]))
        return [
            _Decoded(name, float(log_probs[row]), *(x[row, :length].tolist() for x in (labels, starts, ends)))
            for row, ((name, _), length) in enumerate(zip(group, lengths))
        ]

    def _show(self, result: _Decoded) -> None:
        assert self._built
        (name, log_prob, labels, starts, ends), columns = result, self._built[0]
        if not math.isfinite(log_prob):
            self.failures.append(JfailError(f"{name}: no alignment is possible. Check for -inf in it or the model."))
            report(self.failures[-1])
            return
        options, tokens = self._options, [columns.tokens[label] for label in labels]
        record: Record = {"name": name, "text": columns.text(labels), "confidence": math.exp(log_prob)}
        record |= {"log_prob": log_prob, "tokens": tokens}
        if options.times or options.frame_seconds:
            unit = options.frame_seconds or 1
            record["times"] = [[round(start * unit, 6), round(end * unit, 6)] for start, end in zip(starts, ends)]
        if options.json:
            show_json(record)
            return
        show(f"{printable(name)}\t{record['confidence']:.4g}\t{printable(record['text'])}")
        for token, (start, end) in zip(tokens, record.get("times", ())):
            show(f"  {start:>8} {end:>8}  {token!r}")
