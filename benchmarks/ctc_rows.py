"""CTC under a model beside a C loop, an expanded dense scan, flashlight-text's beam and Optax."""

from __future__ import annotations

import gzip
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

import jfail
from benchmarks.measure import agree, c_function, exactly, medians, note, row, seconds, thrice
from jfail import ctc

BATCH, FRAMES, LENGTH = 16, 100, 30
SCALE, BONUS = 0.5, 1.0


class Expanded:
    """The peers' own reading of an ARPA file: histories as states, with a full row of arcs at each.

    Column 0 is the blank. Weights have the scale and the bonus in them.
    """

    def __init__(self, path: Path, scale: float = SCALE, bonus: float = BONUS) -> None:
        scores, backoffs = {}, {}
        lines = gzip.decompress(path.read_bytes()).decode().split("\n")
        for fields in (line.split("\t") for line in lines if "\t" in line):
            ngram = tuple(fields[1].split(" "))
            scores[ngram], backoffs[ngram] = (scale * math.log(10) * float(x) for x in (fields[0], [*fields, 0][2]))
        self.tokens = ["", *(x[0] for x in scores if len(x) == 1 and x[0] not in ("<s>", "</s>", "<unk>"))]
        column, order = {token: at for at, token in enumerate(self.tokens)}, max(map(len, scores))
        contexts = {x[:-1] for x in scores} | {x for x in scores if len(x) == 1 or (len(x) < order and backoffs[x])}
        histories = sorted(
            (x for x in contexts if not x or x[-1] in column or x == ("<s>",)), key=lambda x: (len(x), x)
        )
        state = {history: at for at, history in enumerate(histories)}

        def longest(words: tuple[str, ...]) -> int:
            return next(state[words[start:]] for start in range(len(words) + 1) if words[start:] in state)

        arcs = sorted((state[x[:-1]], column[x[-1]], x) for x in scores if x[-1] in column and x[:-1] in state)
        self.start, self.last = state["<s>",], np.array([column.get(x[-1], 0) if x else 0 for x in histories], np.int32)
        self.depth = np.array([*map(len, histories)])
        self.own_final = np.array([scores.get((*history, "</s>"), -np.inf) for history in histories])
        self.fallback = np.array([longest(history[1:]) for history in histories])
        self.backoff = np.array([backoffs.get(history, -np.inf) for history in histories])
        sources, labels = np.array([arc[:2] for arc in arcs]).T
        self.bounds = np.searchsorted(sources, np.arange(len(histories) + 1))
        self.weight = np.array([scores[arc[2]] + bonus for arc in arcs])
        self.target = np.array([longest(arc[2]) for arc in arcs])
        self.weights = np.zeros((len(histories), len(self.tokens)))
        self.targets, self.final = np.zeros(self.weights.shape, np.int32), np.zeros(len(histories))
        for at, (first, last) in enumerate(zip(self.bounds, self.bounds[1:])):
            below, own = self.fallback[at], labels[first:last]
            self.weights[at], self.targets[at] = self.weights[below] + self.backoff[at], self.targets[below]
            self.weights[at, own], self.targets[at, own] = self.weight[first:last], self.target[first:last]
            self.final[at] = scores.get((*histories[at], "</s>"), self.final[below] + self.backoff[at])
        self.replaced = self.targets[self.fallback[sources], labels]
        self.replaced_factor = self.backoff[sources] + self.weights[self.fallback[sources], labels]
        # A history that lists every token inherits nothing, and its backoff may be anything.
        full = np.diff(self.bounds) == len(self.tokens) - 1
        self.backoff[full], self.replaced_factor[full[sources]] = -np.inf, -np.inf

    def c_loop(self, emissions: jax.Array) -> Callable[[], Any]:
        function, result, states = c_function("ctc.c", BATCH), np.zeros(BATCH, np.float32), np.arange(len(self.last))
        repeated = self.targets[states, self.last], self.weights[states, self.last]
        arrays = [x.astype(np.int32) for x in (self.bounds, self.fallback, self.last, self.target, self.replaced)]
        factors = self.weight, self.backoff, self.replaced_factor, repeated[1], self.final
        arrays += [repeated[0].astype(np.int32), *(np.exp(x).astype(np.float32) for x in factors)]
        arrays += [np.ascontiguousarray(np.moveaxis(np.asarray(emissions), 0, -1)), result]

        def run() -> Any:
            function(len(states), len(self.target), len(self.tokens), 0, FRAMES, *arrays, self.start)
            return result

        return run

    def log_partition(self, weights: jax.Array, emissions: jax.Array) -> jax.Array:
        """From [states, tokens] weights, which leave out the blank."""
        targets, repeats = self.targets[:, 1:], self.last[:, None] == np.arange(1, len(self.tokens))

        @jax.checkpoint
        def step(after: Any, scores: jax.Array) -> tuple[Any, None]:
            gap, token = scores[:, :1] + after[0], scores[:, self.last] + after[1]
            terms = weights[None] + token[:, targets]
            rest = jnp.logaddexp(gap, logsumexp(jnp.where(repeats[None], -1e30, terms), axis=-1))
            again = jnp.take_along_axis(terms, (self.last - 1).clip(0)[None, :, None], axis=-1)[..., 0]
            return (jnp.logaddexp(rest, jnp.where(self.last[None] > 0, again, -1e30)), jnp.logaddexp(rest, token)), None

        end = jnp.broadcast_to(jnp.asarray(self.final, emissions.dtype), (len(emissions), len(self.final)))
        return jax.lax.scan(step, (end, end), emissions.swapaxes(0, 1), reverse=True)[0][0][:, self.start]


def arguments_of_total(path: Path) -> tuple[jfail.Weights, jax.Array, ctc.Topology]:
    """A model's weights, emissions for the blank and each of its words, and its topology."""
    model = jfail.read_arpa(path)
    tokens = ["", *(word for word in model.symbols if word not in ("<s>", "</s>", "<unk>"))]
    return model.weights, draw(len(tokens))[0], ctc.Topology.from_model(model, tokens, 0)


def draw(columns: int) -> tuple[jax.Array, jax.Array]:
    rng = np.random.default_rng(0)
    emissions = jax.nn.log_softmax(jnp.asarray(rng.normal(0, 3, (BATCH, FRAMES, columns)), jnp.float32))
    return emissions, jnp.asarray(rng.integers(1, columns, (BATCH, LENGTH)), jnp.int32)


def with_gradient(function: Callable[..., jax.Array], argnums: Any = (0, 1)) -> Any:
    return jax.jit(jax.value_and_grad(lambda *arguments: function(*arguments).sum(), argnums))


def total(weights: Any, emissions: jax.Array, topology: ctc.Topology) -> jax.Array:
    return ctc.BackoffCTC(topology, weights, emissions, None, SCALE, BONUS).log_partition()


def loss(weights: Any, emissions: jax.Array, topology: ctc.Topology, labels: jax.Array) -> jax.Array:
    return -ctc.BackoffCTC(topology, weights, emissions, None, SCALE, BONUS).log_prob(labels)


def alignments(data: Path) -> None:
    """CTC under a trigram model of word pieces and a 5-gram of characters, 16 × 100 frames."""
    for name, target in (("pieces3", 100), ("char5", 8)):
        _under_model(data / f"lm/{name}.arpa.gz", name, target)


def _under_model(path: Path, name: str, target: float) -> None:
    model, dense = jfail.read_arpa(path), Expanded(path)
    host, topology = thrice(lambda: ctc.Topology.from_model(model, dense.tokens, 0))
    emissions, labels = draw(len(dense.tokens))
    ours, value, both = (model.weights, emissions, topology), jax.jit(total), with_gradient(total)
    first, loop = thrice(lambda: both.lower(*ours).compile(), cold=True)[0], dense.c_loop(emissions)
    note(f"{name}: {topology}; scheduled in {seconds(host)}, the gradient compiles in {seconds(first)}")
    agree(value(*ours), loop())
    for_emissions, best = with_gradient(total, 1), jax.jit(lambda *x: ctc.BackoffCTC(x[2], *x[:2]).argmax())
    peer, *times = medians(loop, *(lambda f=f: f(*ours) for f in (value, both, for_emissions, best)))
    row("log_partition, vs a subtracting C loop", times[0], peer, within=2.5)
    row("  its gradient", times[1], peer, within=10)
    row("  its gradient for the emissions alone", times[2], peer)
    row("argmax, vs our gradient", times[3], times[1], within=1)

    # The peer is timed on a few frames, and is spared the transcript's own sum.
    few, table = 2, jnp.asarray(dense.weights[:, 1:], jnp.float32)
    theirs, mine = with_gradient(dense.log_partition), with_gradient(loss)
    expected, found = exactly(theirs, table, emissions[:2, :few]), both(model.weights, emissions[:2, :few], topology)
    agree((found[0], found[1][1]), (expected[0], expected[1][1]))
    times = medians(lambda: mine(*ours, labels), lambda: theirs(table, emissions[:, :few]), rounds=3)
    row("the loss's gradient, vs the dense scan", times[0], times[1] * FRAMES / few, faster=target)


def plain(data: Path) -> None:
    """CTC with no model: 501 columns, 16 × 100 frames, 30 labels."""
    import optax

    topology, (emissions, labels) = ctc.Topology.from_model(None, range(501), 0), draw(501)
    mine = with_gradient(lambda x, y: -ctc.BackoffCTC(topology, None, x).log_prob(y), 0)
    theirs = with_gradient(lambda x, y: optax.ctc_loss(x, jnp.zeros(x.shape[:2]), y, jnp.zeros(y.shape)), 0)
    agree(mine(emissions, labels), theirs(emissions, labels))
    times = medians(lambda: mine(emissions, labels), lambda: theirs(emissions, labels))
    row("the loss's gradient, vs optax.ctc_loss", *times, within=1.25)
