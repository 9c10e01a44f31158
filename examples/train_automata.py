"""Trains a network that scores the arcs of automata which differ from item to item: a word segmenter.

An item is a text without spaces. Its automaton has an arc for each stretch of one to three letters, and a path is one
way to cut the text. Worker processes build the batches, and one compiled step serves them all.

pip install optax
python examples/train_automata.py
"""

import functools
import multiprocessing
import os

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jfail

WORDS = ["a", "cat", "dog", "is", "it", "mat", "on", "sat", "the", "to"]
LONGEST_WORD, MOST_WORDS, BATCH_SIZE = 3, 8, 16
MOST_ARCS = LONGEST_WORD**2 * MOST_WORDS


def item(words):
    """Returns the automaton of all ways to cut the text, and for each arc its letters and whether it is a true word."""
    text, ends = "".join(words), np.cumsum([0, *map(len, words)]).tolist()
    spans = [(at, end) for at in range(len(text)) for end in range(at + 1, min(at + LONGEST_WORD, len(text)) + 1)]
    fsa = jfail.Automaton.from_arcs(
        [(at, text[at:end], end) for at, end in spans], initial={0: 0}, final={len(text): 0}
    )
    letters, is_true = np.zeros((MOST_ARCS, LONGEST_WORD), np.int32), np.zeros(MOST_ARCS, bool)
    for arc, (at, end) in enumerate(spans):
        letters[arc, : end - at] = [ord(letter) - ord("a") + 1 for letter in text[at:end]]
        is_true[arc] = at in ends and ends[ends.index(at) + 1] == end
    return fsa, letters, is_true


def load_batch(seed, like):
    """Runs in a worker. `like` gives every batch the same shapes, so the step is compiled once."""
    rng = np.random.default_rng(seed)
    automata, letters, is_true = zip(
        *(item(rng.choice(WORDS, rng.integers(2, MOST_WORDS + 1))) for _ in range(BATCH_SIZE))
    )
    return *jfail.batch(automata, like=like), np.stack(letters), np.stack(is_true)


def arc_scores(network, letters):
    """Maps [..., arcs, letters] to [..., arcs]."""
    hidden = network["letters"][np.arange(LONGEST_WORD), letters].sum(axis=-2)
    return jnp.tanh(hidden) @ network["output"]


def loss(network, schedules, weights, letters, is_true):
    """The mean of -log p(true path): the log of the sum over all paths, less the true path's score."""
    scores = arc_scores(network, letters)
    totals = jax.vmap(jfail.pathsum)(schedules, weights.replace(arcs=scores))
    return (totals - jnp.where(is_true, scores, 0).sum(axis=1)).mean()


optimiser = optax.adamw(0.03)


@jax.jit
def step(network, state, batch):
    value, gradient = jax.value_and_grad(loss)(network, *batch)
    updates, state = optimiser.update(gradient, state, network)
    return value, optax.apply_updates(network, updates), state


def use_the_cpu():
    """Keeps a worker off the GPU, whose memory the training process needs."""
    jax.config.update("jax_platforms", "cpu")


def main():
    network = {"letters": jax.random.normal(jax.random.key(0), (LONGEST_WORD, 27, 32)), "output": jnp.zeros(32)}
    state, largest = optimiser.init(network), jfail.batch([item(["cat"] * MOST_WORDS)[0]])[0]
    with multiprocessing.get_context("spawn").Pool(min(2, os.cpu_count() or 1), use_the_cpu) as loader:
        batches = loader.imap(functools.partial(load_batch, like=jax.device_get(largest)), range(60))
        for count, batch in enumerate(batches, 1):
            value, network, state = step(network, state, batch)
            if count % 20 == 1:
                print(f"step {count:2}  loss {value:.3f}")

    fsa, letters, _ = item(["the", "dog", "sat", "on", "a", "mat"])
    weights = fsa.weights.replace(arcs=arc_scores(network, letters[: fsa.num_arcs]))
    print(*fsa.spell(jfail.best_path(jfail.schedule(fsa), weights)))


if __name__ == "__main__":
    main()
