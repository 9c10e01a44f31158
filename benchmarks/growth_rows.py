"""How time and memory grow with the automaton, and the algorithms side by side."""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jfail
from benchmarks.measure import agree, medians, note, once, row, seconds, thrice

WIDTH, ALPHABET, DEGREE = 500, 256, 20

gradient = jax.jit(jax.grad(jfail.pathsum, argnums=1))
value = jax.jit(jfail.pathsum)


def _automaton(
    sources: np.ndarray,
    labels: np.ndarray,
    targets: np.ndarray,
    failing: np.ndarray,
    fallbacks: np.ndarray,
    end: np.ndarray,
) -> jfail.Automaton:
    rng = np.random.default_rng(0)
    failures = (failing, fallbacks, -rng.random(len(failing)))
    final = dict.fromkeys(end.tolist(), 0.0)
    return jfail.Automaton.from_arrays(
        sources, labels, targets, -rng.random(len(labels)), failures=failures, initial={0: 0.0}, final=final
    )


def wide(arcs: int) -> jfail.Automaton:
    """Layers of states. The last of each has every label, and the others have a few and fall back to it."""
    rng, layers = np.random.default_rng(0), arcs // (WIDTH * DEGREE)
    states = np.arange(layers * WIDTH).reshape(layers, WIDTH)
    failing, roots = states[:, :-1].ravel(), states[:, -1]
    sources = np.append(np.repeat(failing, DEGREE), np.repeat(roots, ALPHABET))
    own = (
        rng.integers(ALPHABET, size=(len(failing), 1)) + np.cumsum(rng.integers(1, 13, (len(failing), DEGREE)), 1)
    ) % ALPHABET
    labels = np.append(own, np.tile(np.arange(ALPHABET), layers))
    targets = (sources // WIDTH + 1) * WIDTH + rng.integers(WIDTH, size=len(sources))
    return _automaton(sources, labels, targets, failing, np.repeat(roots, WIDTH - 1), states[-1] + WIDTH)


def long(arcs: int) -> jfail.Automaton:
    states = np.arange(arcs)
    return _automaton(states, states % 7, states + 1, states[:0], states[:0], np.array([arcs]))


def deep(arcs: int) -> jfail.Automaton:
    """One failure chain. Each state overrides a different label of the root."""
    states = np.arange(depth := arcs // 2)
    sources = np.append(states, np.full(depth, depth))
    return _automaton(
        sources, np.tile(states, 2), np.full(2 * depth, depth + 1), states, states + 1, np.array([depth + 1])
    )


def shoelaces(arcs: int) -> jfail.Automaton:
    states = np.arange(arcs)
    return _automaton(states, states % 8, states + 1, states, np.minimum(states + 2, arcs), np.array([arcs]))


def growth(data: Path) -> None:
    """Ten times the arcs under auto, vs ourselves."""
    shapes: dict[Callable[[int], jfail.Automaton], int] = {wide: 10**6, long: 10**5, deep: 10**5, shoelaces: 10**5}
    for shape, arcs in shapes.items():
        automata, memory, programs = [shape(arcs), shape(10 * arcs)], [], []
        for fsa in automata:
            tracemalloc.start()
            schedule = jfail.schedule(fsa)
            host = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            device = gradient.lower(schedule, fsa.weights).compile().memory_analysis()
            memory.append(
                max(host, device.temp_size_in_bytes + device.argument_size_in_bytes + device.output_size_in_bytes)
            )
            programs.append((schedule, fsa.weights))
        name = f"{shape.__name__}, {10 * arcs:,} arcs vs {arcs:,}"
        hosts = [[once(lambda fsa=fsa: jfail.schedule(fsa))[0] for fsa in automata] for _ in range(3)]
        row(f"{name}: scheduling", *np.median(hosts, axis=0)[::-1], within=12)
        times = medians(*(lambda f=f, x=x: f(*x) for f in (value, gradient) for x in programs))
        row("  value", times[1], times[0], within=15)
        row("  gradient", times[3], times[2], within=15)
        row("  gradient vs value, smaller", times[2], times[0], within=3)
        row("  gradient vs value, larger", times[3], times[1], within=3)
        note(f"memory {memory[1] >> 20:,} MiB vs {memory[0] >> 20:,} MiB: {memory[1] / memory[0]:.1f}×, target ≤ 15×")


def dense_scan(fsa: jfail.Automaton) -> Callable[[], jax.Array]:
    """The wide lattice with its failure arcs expanded into [layers, states, labels] tables."""
    weights, targets = np.zeros((2, fsa.num_states - WIDTH, ALPHABET), np.float32)
    arcs, roots = np.asarray(fsa.weights.arcs), fsa.sources % WIDTH == WIDTH - 1
    for table, own, backoff in (
        (weights, arcs, np.asarray(fsa.weights.failures)[:, None]),
        (targets, fsa.targets % WIDTH, 0),
    ):
        table[fsa.sources[roots], fsa.labels[roots]] = own[roots]
        table[fsa.failure_sources] = table[fsa.fallbacks] + backoff
        table[fsa.sources, fsa.labels] = own
    tables = [jnp.asarray(x.reshape(-1, WIDTH, ALPHABET)) for x in (weights, targets.astype(np.int32))]

    def step(after: jax.Array, layer: list[jax.Array]) -> tuple[jax.Array, None]:
        return jax.nn.logsumexp(layer[0] + after[layer[1]], axis=-1), None

    scan = jax.jit(lambda tables: jax.lax.scan(step, jnp.zeros(WIDTH), tables, reverse=True)[0][0])
    return lambda: scan(tables)


def algorithms(data: Path) -> None:
    """Wavefront, general and an expanded dense scan on a wide lattice."""
    for arcs in (10**6, 10**7):
        fsa = wide(arcs)
        dense = dense_scan(fsa)
        for algorithm in ("wavefront", "general"):
            host, schedule = thrice(lambda fsa=fsa, algorithm=algorithm: jfail.schedule(fsa, algorithm))
            calls = [lambda f=f, x=(schedule, fsa.weights): f(*x) for f in (value, gradient)]
            agree(calls[0](), dense())
            times = medians(*calls, dense, rounds=3 if algorithm == "general" else 5)
            row(f"{algorithm}, {arcs:,} arcs: value, vs the dense scan", times[0], times[2])
            row("  gradient vs value", times[1], times[0], within=3)
            note(f"{schedule!r}; scheduled in {seconds(host)}")
