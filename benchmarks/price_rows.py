"""What each special path of the engine buys: the time without it, on the workload that it is there for."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jfail
from benchmarks import growth_rows
from benchmarks.crf_rows import czech_contexts, draw, ours, with_gradient
from benchmarks.cuda import compiled, launches
from benchmarks.measure import agree, count_row, medians, row
from jfail import crf
from jfail._scans import fusion, levels, loop, memory, sweep_derivatives
from jfail.chain import circuit, partition
from jfail.chain.fast import arithmetic, sub_batches, transitions
from jfail.chain.planning import schedule as scheduling

Workload = tuple[Any, ...]
"""A function, and then its arguments."""


def _price(name: str, switch: contextlib.AbstractContextManager[Any], workload: Callable[[], Workload]) -> None:
    calls = []
    for setting in (contextlib.nullcontext(), switch):
        jax.clear_caches()
        with setting:
            function, *arguments = workload()
            calls.append(functools.partial(jax.jit(function).lower(*arguments).compile(), *arguments))
    agree(calls[0](), calls[1](), 1e-2)
    row(name, *medians(*calls, rounds=2), faster=1.25)


def _gradient(contexts: crf.Contexts, size: int = 32, length: int = 25, tokens: Any = None) -> Workload:
    """Under a mask, if each sentence's `tokens` are given. Contexts are copied, so that they are scheduled anew."""
    (weights, emissions), own = draw(contexts, length), crf.Contexts.from_ngrams(contexts.ngrams, contexts.num_tags)
    mask = None if tokens is None else jnp.asarray(np.arange(length) < np.reshape(tokens, (-1, 1)))
    function = with_gradient(lambda *inputs: crf.VariableOrderCRF(own, *inputs).log_partition())
    return function, weights, emissions[:size], mask


def _pathsum(fsa: jfail.Automaton, algorithm: str, function: Any = jfail.pathsum, batch: int = 0) -> Workload:
    weights = jax.tree.map(lambda x: jnp.stack([x] * batch), fsa.weights) if batch else fsa.weights
    return jax.vmap(function, (None, 0)) if batch else function, jfail.schedule(fsa, algorithm), weights


@contextlib.contextmanager
def _automata_together() -> Iterator[None]:
    """That takes scatters, which a kernel cannot hold."""
    together = mock.patch.object(loop.lax, "map", lambda function, operands: jax.vmap(function)(operands))
    with together, mock.patch.object(fusion, "_ENABLED", False):
        yield


def _scan_prices(czech: crf.Contexts) -> None:
    long, wide = growth_rows.long(10**5), growth_rows.wide(2 * 10**5)
    off, gradient = mock.patch.object, jax.grad(jfail.pathsum, 1)
    _price("one kernel: Czech", off(fusion, "_ENABLED", False), lambda: _gradient(czech))
    _price("vectorised rows: Czech", off(fusion, "_UNROLLED_ROWS", ()), lambda: _gradient(czech))
    _price(
        "flat memory: general, a batch of 32",
        off(memory.Memory, "flattened", lambda self: self),
        lambda: _pathsum(wide, "general", batch=32),
    )
    _price(
        "adding row by row: a gradient",
        off(sweep_derivatives, "_ROW_BY_ROW", 0),
        lambda: _pathsum(long, "auto", gradient),
    )
    _price(
        "different automata in turn",
        _automata_together(),
        lambda: (jax.vmap(jfail.pathsum), *jfail.batch([growth_rows.long(n) for n in range(500, 4500, 500)])),
    )


def _chain_prices(czech: crf.Contexts) -> None:
    off, full, lengths = mock.patch.object, crf.Contexts.full, np.arange(32) % 2 * 54 + 10
    _price("tables: 200 tags", off(scheduling, "_table", lambda *_: None), lambda: _gradient(full(200)))
    _price("small tables in a kernel: 17 tags", off(sub_batches, "_SMALL_TABLE", 0), lambda: _gradient(full(17)))
    _price("matrix products: 200 tags", off(transitions, "ByMatrix", transitions.ByTable), lambda: _gradient(full(200)))
    _price(
        "  their counts in parts: 25 tokens of 256",
        off(transitions, "_POSITIONS_PER_PRODUCT", 1 << 20),
        lambda: _gradient(full(200), length=256, tokens=[25] * 32),
    )
    _price(
        "one sequence at a time: two Czech sentences",
        off(sub_batches, "_FEWEST_TOGETHER", 0),
        lambda: _gradient(czech, size=2),
    )
    _price(
        "sorting by length: Czech, 10 or 64 tokens",
        off(sub_batches.jnp, "argsort", lambda keys: jnp.arange(len(keys))),
        lambda: _gradient(czech, length=64, tokens=lengths),
    )
    _price("weights laid out in order: Czech", off(circuit, "_are_shared", lambda *_: False), lambda: _gradient(czech))
    _price(
        "values computed once: Czech", off(arithmetic, "unfused", lambda compute: compute()), lambda: _gradient(czech)
    )
    _price("four rows a step of a fold: 17 tags", off(arithmetic, "_ROWS_PER_STEP", 1), lambda: _gradient(full(17)))
    _price(
        "counts summed by a product: 200 tags",
        off(partition, "_dot", lambda counts, changes, rank: (counts * changes).sum(axis=range(rank, counts.ndim))),
        lambda: _gradient(full(200)),
    )
    weights, emissions = draw(czech)
    function = with_gradient(ours(czech))
    times = medians(lambda: function(weights, emissions), lambda: function(weights * 300, emissions), rounds=2)
    row("probabilities: Czech, vs weights that need logarithms", *times, faster=1.25)
    value = jax.jit(ours(czech))
    with_forward = jax.jit(lambda *inputs: crf.VariableOrderCRF(czech, *inputs).marginals())
    times = medians(lambda: value(weights, emissions), lambda: with_forward(weights, emissions), rounds=2)
    row("a sum checked without the forward pass: Czech", *times, faster=1.25)
    dist = crf.VariableOrderCRF(czech, *_gradient(czech, length=64, tokens=lengths)[1:])
    times = medians(*(functools.partial(jax.jit(f), dist) for f in (type(dist).argmax, lambda x: x.top_k(1))), rounds=2)
    row("argmax in sub-batches, vs top_k(1): 10 or 64 tokens", *times, faster=1.25)


def prices(data: Path) -> None:
    """Each special path, beside the same workload without it. One that saves less than a fifth is not worth having."""
    czech = czech_contexts(data)
    _scan_prices(czech)
    _chain_prices(czech)


def cuda_prices(data: Path) -> None:
    """The kernels of a gradient of order 2 for CUDA, with and without code of its own for each level."""
    contexts = crf.Contexts.from_sequences(np.random.default_rng(0).integers(20, size=(12, 9)), 20, order=2)
    for name, most in (("with", levels._MOST_UNROLLED_LEVELS), ("without", 0)):
        jax.clear_caches()
        with mock.patch.object(levels, "_MOST_UNROLLED_LEVELS", most):
            count_row(name, launches(compiled(*_gradient(contexts)[:3])[1]).kernels, "kernels")
