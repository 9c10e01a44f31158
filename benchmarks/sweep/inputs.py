"""The sweep's inputs: files of each kind in a folder, and the objects that they hold. Each is made on first use."""

from __future__ import annotations

import json
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jfail
from benchmarks.generated import zipf
from jfail import crf, ctc, lattices, tagger

TOKENS = ["<pad>", "|", *"abcdefghijklmnopqrstuvwxyz"]
TAGS = ["O", *(f"{mark}-{kind}" for kind in "ABCDEF" for mark in "BI")]


class Inputs:
    """A text of `size` words. The other inputs are in proportion: see `sizes`."""

    def __init__(self, folder: Path, size: int) -> None:
        self.folder, self.size, self.rng = folder, size, np.random.default_rng(size)
        self.links, self.tagged_words, self.frames = max(size // 10, 20), max(size // 10, 20), max(size // 50, 40)

    def written(self, name: str, text: str) -> Path:
        (self.folder / name).write_text(text)
        return self.folder / name

    def _sentences(self, num_words: int) -> list[list[str]]:
        words = [self.words[at] for at in zipf(self.rng, len(self.words), num_words)]
        ends = np.cumsum(self.rng.integers(3, 25, num_words))
        return [words[start:end] for start, end in zip([0, *ends], ends) if start < num_words]

    @cached_property
    def words(self) -> list[str]:
        lengths = self.rng.integers(2, 10, 10 + self.size // 20)
        return [*dict.fromkeys("".join(self.rng.choice(TOKENS[2:], length)) for length in lengths)]

    # Language models.

    @cached_property
    def sentences(self) -> list[list[str]]:
        return self._sentences(self.size)

    @cached_property
    def text(self) -> Path:
        return self.written("text.txt", "".join(" ".join(words) + "\n" for words in self.sentences))

    @cached_property
    def model(self) -> jfail.Automaton:
        return jfail.estimate(self.sentences, vocabulary=self.words)

    @cached_property
    def other_model(self) -> jfail.Automaton:
        return jfail.estimate(self._sentences(self.size // 4))

    @cached_property
    def arpa(self) -> Path:
        jfail.write_arpa(path := self.folder / "model.arpa", self.model)
        return path

    @cached_property
    def fst(self) -> Path:
        jfail.write_fst(path := self.folder / "model.fst.txt", self.model)
        return path

    @cached_property
    def saved(self) -> Path:
        jfail.save(path := self.folder / "model.jfail", self.model)
        return path

    # Lattices.

    @cached_property
    def slf(self) -> Path:
        count = self.links // 5
        nodes = [
            f"I={at} t={at / 20:.2f} W={self.words[x]}" for at, x in enumerate(zipf(self.rng, len(self.words), count))
        ]
        pairs = [
            (at, min(at + step, count - 1)) for at in range(count - 1) for step in (1, *self.rng.integers(5, 30, 4))
        ]
        links = [f"J={at} S={s} E={e} a={-(e - s) * self.rng.uniform(1, 3):.3f}" for at, (s, e) in enumerate(pairs)]
        return self.written("lattice.slf", "\n".join([f"N={count} L={len(links)}", *nodes, *links, ""]))

    @cached_property
    def lattice(self) -> jfail.Automaton:
        return jfail.read_slf(self.slf)

    @cached_property
    def kaldi(self) -> Path:
        lattices.write(f"ark,t:{self.folder}/lattice.txt", lattices.read(self.slf))
        return self.folder / "lattice.txt"

    @cached_property
    def product(self) -> jfail.Intersection:
        return jfail.intersect(self.lattice, self.model)

    @cached_property
    def planned(self) -> tuple[jfail.Schedule, jfail.Weights]:
        return jfail.schedule(self.product), self.product.weights

    @cached_property
    def rescored(self) -> lattices.Rescored:
        return next(iter(lattices.Rescorer(self.model).rescore(lattices.read(self.slf))))

    # Tagged text.

    @cached_property
    def tagged(self) -> tuple[list[list[str]], list[list[str]]]:
        def tags(words: list[str]) -> list[str]:
            return [TAGS[1 + 2 * (ord(word[0]) % 6)] if len(word) > 7 else "O" for word in words]

        sentences = self._sentences(self.tagged_words)
        return sentences, [*map(tags, sentences)]

    @cached_property
    def columns(self) -> Path:
        lines = ("".join(f"{word}\t{tag}\n" for word, tag in zip(*pair)) for pair in zip(*self.tagged))
        return self.written("tagged.tsv", "\n".join(lines))

    @cached_property
    def features(self) -> list[Any]:
        return [*map(tagger.features, self.tagged[0])]

    @cached_property
    def tagger(self) -> tagger.Tagger:
        return tagger.Tagger(verbose=False).fit(self.features, self.tagged[1])

    @cached_property
    def tag_ids(self) -> np.ndarray:
        return self.rng.integers(len(TAGS), size=(self.tagged_words // 20, 20))

    @cached_property
    def crf(self) -> crf.VariableOrderCRF:
        contexts = crf.Contexts.from_sequences(self.tag_ids, len(TAGS), order=2)
        weights, emissions = (self.rng.normal(size=x) for x in (len(contexts), (*self.tag_ids.shape, len(TAGS))))
        return crf.VariableOrderCRF(contexts, *jax.device_put([weights, emissions]))

    # A CTC network's outputs, in utterances of at most 200 frames.

    @cached_property
    def labels(self) -> np.ndarray:
        shape = max(self.frames // 200, 1), min(self.frames, 200) // 4
        letters = "|".join(word for words in self._sentences(self.frames) for word in words)
        return np.array([TOKENS.index(x) for x in letters[: shape[0] * shape[1]]]).reshape(shape)

    @cached_property
    def references(self) -> list[str]:
        return ["".join(TOKENS[x] for x in row).replace("|", " ") for row in self.labels]

    @cached_property
    def emissions(self) -> np.ndarray:
        columns = (self.labels[:, :, None] * [1, 0, 0, 0]).reshape(len(self.labels), -1)
        logits = self.rng.normal(0, 2, (*columns.shape, len(TOKENS))) + 9 * np.eye(len(TOKENS))[columns]
        return (logits - np.logaddexp.reduce(logits, axis=-1, keepdims=True)).astype(np.float32)

    @cached_property
    def outputs(self) -> Path:
        np.savez(path := self.folder / "outputs.npz", *self.emissions)
        return path

    @cached_property
    def tokens(self) -> Path:
        return self.written("tokens.json", json.dumps(TOKENS))

    @cached_property
    def letters(self) -> jfail.Automaton:
        return jfail.estimate(self.sentences[:200], tokens=TOKENS)

    @cached_property
    def ctc(self) -> ctc.BackoffCTC:
        return ctc.BackoffCTC(ctc.Topology.from_model(self.letters, TOKENS, 0), self.letters.weights, self.emissions)

    # What each kind of input costs to read: the text that holds it, or the same numbers as text.

    @cached_property
    def scores_as_text(self) -> Path:
        np.savetxt(path := self.folder / "scores.txt", self.crf.emissions.reshape(-1, len(TAGS)), "%.4f")
        return path

    @cached_property
    def emissions_as_text(self) -> Path:
        np.savetxt(path := self.folder / "emissions.txt", self.emissions.reshape(-1, len(TOKENS)), "%.4f")
        return path
