"""The chain engine on the weights that people have: bans, large weights, backoff weights and weights by position."""

from __future__ import annotations

import dataclasses
import functools
import statistics
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

import jfail
from benchmarks.crf_rows import BATCH, LENGTH, Expanded, czech_contexts, draw, ours, with_gradient
from benchmarks.measure import agree, exactly, medians, note, once, row, seconds, thrice
from jfail import crf


def weights(data: Path) -> None:
    """The Czech CRF's value and gradient on harder weights, each beside our own on ordinary ones."""
    contexts, rng = czech_contexts(data), np.random.default_rng(1)
    (ordinary, emissions), both = draw(contexts), with_gradient(ours(contexts))
    dense = with_gradient(Expanded(contexts.ngrams, contexts.num_tags).log_partition)
    chosen = rng.choice(np.arange(contexts.num_tags, len(contexts)), 50, replace=False)
    for name, harder, target in (
        ("50 banned n-grams", ordinary.at[chosen].set(-jnp.inf), 2),
        ("weights N(0, 3²)", ordinary * 3, 2),
        ("weights N(0, 30²), mostly on logarithms", ordinary * 30, 6),
        ("weights N(0, 300²), on logarithms", ordinary * 300, None),
    ):
        # Two sentences keep the dense scan short.
        agree(both(harder, emissions[:2]), exactly(dense, harder, emissions[:2]), 2e-3)
        row(name, *medians(lambda x=harder: both(x, emissions), lambda: both(ordinary, emissions)), within=target)
    for name, shape in (("for each position", (1, LENGTH)), ("for each position of each sentence", (BATCH, LENGTH))):
        own = jnp.broadcast_to(ordinary, (*shape, len(contexts)))
        (value, (counts, marginals)), expected = both(own, emissions), both(ordinary, emissions)
        agree((value, (counts.sum(axis=(0, 1)), marginals)), expected)
        row(f"weights {name}", *medians(lambda x=own: both(x, emissions), lambda: both(ordinary, emissions)))


def ctc_automaton(model: jfail.Automaton) -> jfail.Automaton:
    """CTC's rule over a model, with the blank as its last label.

    Each state loops on the blank. An arc enters a copy of its target, which loops on the arc's label and falls back.
    """
    states, blank, old = np.arange(model.num_states), len(model.symbols), model.weights
    pairs, copy = np.unique(np.stack([model.labels, model.targets]), axis=1, return_inverse=True)
    copies, ones = len(states) + np.arange(pairs.shape[1]), np.zeros(pairs.shape[1])
    return jfail.Automaton.from_arrays(
        np.r_[model.sources, states, copies],
        np.r_[model.labels, np.full_like(states, blank), pairs[0]],
        np.r_[copies[copy], states, copies],
        np.r_[old.arcs, np.zeros(len(states)), ones],
        failures=(np.r_[model.failure_sources, copies], np.r_[model.fallbacks, pairs[1]], np.r_[old.failures, ones]),
        initial=np.r_[old.initial, ones - np.inf],
        final=np.r_[old.final, np.asarray(old.final)[pairs[1]]],
    )


def chain_gradient(chain: jfail.Chain) -> Any:
    return functools.partial(jax.jit(jax.value_and_grad(lambda c, w, x: c.pathsum(w, x).sum(), (1, 2))), chain)


def chains(data: Path) -> None:
    """`Chain` on the Czech CRF's automaton, and on the CTC automaton of a character 5-gram, 16 × 100 frames."""
    contexts = czech_contexts(data)
    (ngrams, emissions), dense = draw(contexts), Expanded(contexts.ngrams, contexts.num_tags)
    states = np.arange(len(dense.table))
    fsa = jfail.Automaton.from_arrays(
        np.repeat(states, np.diff(dense.bounds)),
        dense.label,
        dense.target,
        dense.arc_weights(ngrams),
        failures=(states[1:], dense.fallback[1:], None),
        initial={0: 0.0},
        final=np.zeros(len(states)),
    )
    as_chain, as_crf = chain_gradient(jfail.Chain.from_automaton(fsa)), with_gradient(ours(contexts))
    (value, (_, marginals)), (expected, (_, expected_marginals)) = (
        as_chain(fsa.weights, emissions),
        as_crf(ngrams, emissions),
    )
    agree((value, marginals), (expected, expected_marginals))
    backing_off = fsa.weights.replace(failures=jax.random.normal(jax.random.key(0), (fsa.num_failures,)))
    times = medians(
        lambda: as_chain(fsa.weights, emissions),
        lambda: as_chain(backing_off, emissions),
        lambda: as_crf(ngrams, emissions),
    )
    row("Czech, value and gradient, vs our CRF", times[0], times[2], within=1.25)
    row("  with failure weights N(0, 1)", times[1], times[2])

    fsa = ctc_automaton(jfail.read_arpa(data / "lm/char5.arpa.gz"))
    host, chain = thrice(lambda: jfail.Chain.from_automaton(fsa))
    scores = jax.nn.log_softmax(3 * jax.random.normal(jax.random.key(0), (16, 100, len(fsa.symbols))))
    both, best = chain_gradient(chain), jax.jit(jfail.Chain.argmax)
    labels = best(chain, fsa.weights, scores)
    only_best = jnp.where(jax.nn.one_hot(labels, len(fsa.symbols)) > 0, scores, -jnp.inf)
    viterbi = dataclasses.replace(fsa.weights, semiring=jfail.semirings.MaxPlus)
    agree(chain.pathsum(viterbi, only_best), chain.pathsum(viterbi, scores))
    times = medians(lambda: best(chain, fsa.weights, scores), lambda: both(fsa.weights, scores), rounds=3)
    row("CTC, argmax, vs our value and gradient", *times, within=1)
    note(f"{fsa}; scheduled in {seconds(host)}")


def bio(data: Path) -> None:
    """All bigrams of BIO tags with bans, 128 tokens: value and gradient, vs a plain scan with -1e4 for a ban."""
    once(lambda: with_gradient(lambda x, y: logsumexp(x + y))(jnp.ones(2), jnp.ones(2)))  # Loads the compiler.
    for kinds, batch, target in ((6, BATCH, 2), (18, BATCH, 2), (18, 1, 1)):
        names = ["O", *(f"{prefix}-{kind}" for kind in range(kinds) for prefix in "BI")]
        tags, inside = len(names), np.array([name[0] == "I" for name in names])
        follows = np.array([[now[0] != "I" or before[2:] == now[2:] for now in names] for before in names])

        def plain(weights: Any, emissions: Any, tags: int = tags, inside: Any = inside, follows: Any = follows) -> Any:
            scores = (emissions + weights[:tags]).swapaxes(0, 1)
            transitions = jnp.where(follows, weights[tags:].reshape(tags, tags), -1e4)

            def step(alpha: jax.Array, current: jax.Array) -> tuple[jax.Array, None]:
                return logsumexp(alpha[:, :, None] + transitions, axis=1) + current, None

            return logsumexp(jax.lax.scan(step, jnp.where(inside, -1e4, scores[0]), scores[1:])[0], axis=-1)

        contexts = crf.Contexts.full(tags).ban(crf.bio_bans(names))
        ngrams, emissions = draw(contexts, 128)
        inputs, firsts = (ngrams, emissions[:batch]), []
        for _ in range(3):
            jax.clear_caches()
            functions = with_gradient(ours(crf.Contexts.full(tags).ban(contexts.banned))), with_gradient(plain)
            firsts.append([once(lambda f=f, x=inputs: f(*x))[0] for f in functions])
        agree(functions[0](*inputs), exactly(functions[1], *inputs))
        row(
            f"{tags} tags, batch of {batch}", *medians(*(lambda f=f, x=inputs: f(*x) for f in functions)), faster=target
        )
        row("  its first call", *map(statistics.median, zip(*firsts)), within=1.5)
