"""Trains a variable-order CRF tagger on CoNLL-U, then evaluates, saves, loads and tags.

python examples/tagger.py
python examples/tagger.py --train train.conllu dev.conllu --test test.conllu --column xpos --save tagger.jfail
python examples/tagger.py --load tagger.jfail --tag "A sentence to tag ."
"""

from __future__ import annotations

import argparse
import dataclasses
import functools
import itertools
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import tqdm
from treebank import COLUMNS, Sentence, read_conllu

import jfail
from jfail import crf

BATCH = 32
PIECE = 24  # Training cuts sentences into pieces of at most this length, so that one compilation serves every batch.
NUM_FEATURES = 10
EPOCHS = 15
# Hiding the word and its long suffixes now and then prepares the tagger for words that it has not seen.
DROPOUT = np.array([[[0, 0.3, 0, 0, 0, 0, 0.2, 0.3, 0, 0]]], np.float32)
MARGIN = 5.0  # In training, wrong tags get this head start (softmax-margin).


def features(words: Sequence[str]) -> list[list[str]]:
    lower = ["<s>", *(word.lower() for word in words), "</s>"]
    return [
        ["bias", f"word={lower[at]}", f"before={lower[at - 1]}", f"after={lower[at + 1]}"]
        + [f"suffix{size}={lower[at][-size:]}" for size in range(1, 5)]
        + ["capital"] * word[:1].isupper()
        + ["digit"] * any(map(str.isdigit, word))
        for at, word in enumerate(words, 1)
    ]


def padded(rows: Sequence[np.ndarray], length: int) -> np.ndarray:
    """[BATCH, length, ...] with -1 for padding."""
    result = np.full((BATCH, length, *rows[0].shape[1:]), -1, np.int32)
    for target, row in zip(result, rows):
        target[: len(row)] = row
    return result


def distribution(
    contexts: crf.Contexts, parameters: Any, ids: jax.Array, present: jax.Array, bonus: Any = 0
) -> crf.VariableOrderCRF:
    """`ids` is [batch, length, NUM_FEATURES], and `present` says how much each feature counts."""
    emissions = sum(parameters["features"][ids[..., at]] * present[..., at, None] for at in range(NUM_FEATURES))
    return crf.VariableOrderCRF(contexts, parameters["ngrams"], emissions + bonus, mask=ids[..., 0] >= 0)


@jax.jit
def best_tags(contexts: crf.Contexts, parameters: Any, ids: jax.Array) -> jax.Array:
    return distribution(contexts, parameters, ids, ids >= 0).argmax()


@dataclasses.dataclass
class Tagger:
    contexts: crf.Contexts
    tags: list[str]
    feature_names: list[str]
    parameters: dict[str, jax.Array]

    @functools.cached_property
    def feature_ids(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.feature_names)}

    def encode(self, words: Sequence[str]) -> np.ndarray:
        rows = [[self.feature_ids.get(name, -1) for name in names] for names in features(words)]
        return np.array([row + [-1] * (NUM_FEATURES - len(row)) for row in rows], np.int32).reshape(-1, NUM_FEATURES)

    def tag(self, sentences: Sequence[Sequence[str]]) -> list[list[str]]:
        order, result = sorted(range(len(sentences)), key=lambda at: len(sentences[at])), [[] for _ in sentences]
        for first in range(0, len(order), BATCH):
            chosen = order[first : first + BATCH]
            length = next(size for size in (64 * 8**n for n in itertools.count()) if size >= len(sentences[chosen[-1]]))
            ids = padded([self.encode(sentences[at]) for at in chosen], length)
            for at, row in zip(chosen, best_tags(self.contexts, self.parameters, ids).tolist()):
                result[at] = [self.tags[tag] for tag in row if tag >= 0]
        return result

    def save(self, path: str | Path) -> None:
        crf.save(path, self.contexts, {**self.parameters, "tags": self.tags, "feature_names": self.feature_names})

    @classmethod
    def load(cls, path: str | Path) -> Tagger:
        contexts, saved = crf.load(path)
        return cls(contexts, saved.pop("tags"), saved.pop("feature_names"), saved)


def train(sentences: Sequence[Sentence], order: int, epochs: int) -> Tagger:
    tags = sorted({tag for _, row in sentences for tag in row})
    number = {tag: at for at, tag in enumerate(tags)}
    gold = [np.array([number[tag] for tag in row]) for _, row in sentences]
    contexts = crf.Contexts.from_sequences(gold, len(tags), order=order, min_count=2)
    names = list(dict.fromkeys(name for words, _ in sentences for row in features(words) for name in row))
    parameters = {"ngrams": jnp.zeros(len(contexts)), "features": jnp.zeros((len(names), len(tags)))}
    tagger = Tagger(contexts, tags, names, parameters)
    pieces = [
        piece
        for (words, _), row in zip(sentences, gold)
        for piece in zip(*(np.array_split(x, -(-len(row) // PIECE)) for x in (tagger.encode(words), row)))
    ]
    optimiser = optax.adagrad(0.5)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(parameters: Any, state: Any, rows: jax.Array, ids: jax.Array, present: jax.Array, gold: jax.Array) -> Any:
        """Adagrad leaves a row alone while its gradient is zero, so only the batch's rows of features are updated."""

        def loss(parameters: Any) -> jax.Array:
            bonus = MARGIN * (1 - jax.nn.one_hot(gold, len(tags)))
            return -distribution(contexts, parameters, ids, present, bonus).log_prob(gold).sum()

        used, used_state = jax.tree.map(lambda x: x[rows] if x.ndim == 2 else x, (parameters, state))
        value, gradient = jax.value_and_grad(loss)(used)
        updates, used_state = optimiser.update(gradient, used_state)
        new = optax.apply_updates(used, updates), used_state
        return value, *jax.tree.map(
            lambda x, y: x.at[rows].set(y, mode="drop") if x.ndim == 2 else y, (parameters, state), new
        )

    rng = np.random.default_rng(0)
    schedule = np.concatenate([rng.permutation(len(pieces)) for _ in range(epochs)])
    batches = [
        [padded(column, PIECE) for column in zip(*(pieces[at] for at in schedule[first : first + BATCH]))]
        for first in range(0, len(schedule), BATCH)
    ]
    room, state = max(len(np.unique(ids)) for ids, _ in batches), optimiser.init(parameters)
    for ids, tagged in (bar := tqdm(batches, desc="training", disable=None, leave=False)):
        rows = np.unique(ids[ids >= 0])
        present = (ids >= 0) * (rng.random(ids.shape) > DROPOUT) / (1 - DROPOUT)
        local = np.where(ids >= 0, np.searchsorted(rows, ids), -1)
        rows = np.pad(rows, (0, room - len(rows)), constant_values=len(names))
        value, parameters, state = step(parameters, state, rows, local, present, tagged)
        bar.set_postfix_str(f"loss {float(value) / (tagged >= 0).sum():.3f} a word", refresh=False)
    tagger.parameters = parameters
    return tagger


def accuracy(predicted: Sequence[Sequence[str]], sentences: Sequence[Sentence]) -> float:
    """A tag that training never saw counts as a mistake."""
    return float(
        np.mean([a == b for row, (_, gold) in zip(predicted, sentences) for a, b in zip(row, gold, strict=True)])
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--train", nargs="+", metavar="FILE", help="default: the shipped sample")
    parser.add_argument("--test", metavar="FILE")
    parser.add_argument("--column", choices=COLUMNS, default="upos")
    parser.add_argument("--order", type=int, default=2, help="tags of history (default: 2)")
    parser.add_argument("--epochs", type=int, default=EPOCHS)
    parser.add_argument("--encoding")
    parser.add_argument("--save", metavar="FILE")
    parser.add_argument("--load", metavar="FILE", help="use a saved tagger and do not train")
    parser.add_argument("--tag", metavar="SENTENCE", help="words separated by spaces")
    options = parser.parse_args()
    if options.epochs < 1:
        parser.error("--epochs must be 1 or more")
    read = functools.partial(read_conllu, column=options.column, encoding=options.encoding)
    sentences = [sentence for path in options.train or () for sentence in read(path)]
    test, text = read(options.test) if options.test else [], options.tag
    if not sentences and not options.load:
        sample = read(Path(__file__).with_name("sample.conllu"))
        sentences, test, text = sample[:-6], test or sample[-6:], text or "The dog can open the old can ."

    if options.load:
        tagger = Tagger.load(options.load)
    else:
        start = time.perf_counter()
        tagger = train(sentences, options.order, options.epochs)
        print(f"trained {tagger.contexts} on {len(sentences):,} sentences in {time.perf_counter() - start:.1f} s")
        with tempfile.TemporaryDirectory() as folder:
            path = options.save or Path(folder) / "tagger.jfail"
            tagger.save(path)
            tagger = Tagger.load(path)
    if test:
        print(f"accuracy {accuracy(tagger.tag([words for words, _ in test]), test):.2%} on {len(test):,} sentences")
    if text:
        print(" ".join(f"{word}/{tag}" for word, tag in zip(text.split(), tagger.tag([text.split()])[0])))


if __name__ == "__main__":
    try:
        main()
    except (jfail.JfailError, OSError) as error:
        sys.exit(f"tagger: {error}")
