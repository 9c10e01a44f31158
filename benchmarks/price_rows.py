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
from jfail.chain import _circuit as circuit, partition
from jfail.chain.fast import arithmetic, attempts, sub_batches, sums, transitions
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
def _logarithms_throughout() -> Iterator[None]:
    """Makes the first attempt on logarithms, in the same sub-batches. There is then no second."""
    with mock.patch.multiple(
        attempts,
        Probabilities=attempts.Logarithms,
        ScaledBatch=mock.Mock(of=lambda _, batch: mock.Mock(batch=batch)),
        _on_probabilities=lambda passes, _, progress: attempts._on_logarithms(passes, progress),
    ):
        yield


def _with_forward_pass() -> contextlib.AbstractContextManager[Any]:
    """Checks a sum for underflow as a gradient's is checked. The probability of each start is the least to ask for."""
    usual = sums._sums
    return mock.patch.object(sums, "_sums", lambda *given: usual(*given[:2], given[2]._replace(initial=True)))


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
    with off(fusion, "_ENABLED", False):  # Together they take scatters, which a kernel cannot hold.
        _price(
            "different automata in turn, neither as a kernel",
            off(loop.lax, "map", lambda function, operands: jax.vmap(function)(operands)),
            lambda: (jax.vmap(jfail.pathsum), *jfail.batch([growth_rows.long(n) for n in range(500, 4500, 500)])),
        )


def _chain_prices(czech: crf.Contexts) -> None:
    off, full, lengths = mock.patch.object, crf.Contexts.full, np.arange(32) % 2 * 54 + 10
    _price("tables: 200 tags", off(scheduling, "_table", lambda *_: None), lambda: _gradient(full(200)))
    _price(
        "small tables in a kernel: 13 tags, 32 × 128",
        off(sub_batches, "_SMALL_TABLE", 0),
        lambda: _gradient(full(13), length=128),
    )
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
        off(sums, "_dot", lambda counts, changes, rank: (counts * changes).sum(axis=range(rank, counts.ndim))),
        lambda: _gradient(full(200)),
    )
    reference = functools.partial(off, partition, "USES_REFERENCE", True)
    _price("probabilities: Czech", _logarithms_throughout(), lambda: _gradient(czech))
    _price("a value without the forward pass: Czech", _with_forward_pass(), lambda: (ours(czech), *draw(czech)))
    _price(
        "argmax in sub-batches: 10 or 64 tokens",
        reference(),
        lambda: (lambda *x: crf.VariableOrderCRF(czech, *x).argmax(), *_gradient(czech, length=64, tokens=lengths)[1:]),
    )
    _price("all of fast/: Czech", reference(), lambda: _gradient(czech))
    _price("all of fast/: 17 tags", reference(), lambda: _gradient(full(17)))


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
