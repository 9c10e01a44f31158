"""Random data of the shape of the real data, for a machine that does not have it."""

from __future__ import annotations

import gzip
import json
from pathlib import Path

import numpy as np

LETTERS = " abcdefghijklmnopqrstuvwxyz'"


def zipf(rng: np.random.Generator, size: int, count: int, power: float = 1.0) -> np.ndarray:
    mass = 1 / np.arange(1, size + 1) ** power
    return rng.choice(size, count, p=mass / mass.sum())


def write_model(path: Path, rng: np.random.Generator, words: list[str]) -> None:
    size = len(words)
    pairs = np.unique(zipf(rng, size, 4_200_000) * size + zipf(rng, size, 4_200_000))
    pairs = pairs[(pairs // size != words.index("</s>")) & (pairs % size != words.index("<s>"))]
    # A trigram joins two bigrams, and a few histories have most of them.
    histories = rng.choice(pairs[pairs % size != words.index("</s>")], 300_000, replace=False)
    histories = histories[zipf(rng, len(histories), 2_000_000, 0.7)]
    low, high = (np.searchsorted(pairs, (histories % size + step) * size) for step in (0, 1))
    following = pairs[(low + (high - low) * rng.random(len(low)) ** 3).astype(int)[high > low]] % size
    triples = np.unique(histories[high > low] * size + following)
    tables = [np.arange(size), pairs, triples]
    with gzip.open(path, "wt", compresslevel=6) as stream:
        stream.write("\\data\\\n" + "".join(f"ngram {n}={len(table)}\n" for n, table in enumerate(tables, 1)))
        for order, table in enumerate(tables, 1):
            texts = map(" ".join, zip(*(np.array(words, object)[x] for x in np.unravel_index(table, (size,) * order))))
            extended = np.isin(table, triples // size) if order == 2 else np.full(len(table), order == 1)
            stream.write(f"\n\\{order}-grams:\n")
            for text, score, backoff in zip(
                texts, rng.uniform(0.5, 7 - order, len(table)), rng.random(len(table)) * extended
            ):
                stream.write(f"{-score:.4f}\t{text}" + (f"\t{-backoff:.4f}\n" if order < 3 else "\n"))
        stream.write("\n\\end\\\n")


def write_text_model(path: Path, rng: np.random.Generator, words: list[str], length: int, highest: int) -> None:
    """Every n-gram of a random text."""
    text = ["<s>", *words, *(words[word] for word in zipf(rng, len(words), length, 1.4 if highest > 3 else 1)), "</s>"]
    tables = [sorted(set(zip(*(text[start:] for start in range(order))))) for order in range(1, highest + 1)]
    with gzip.open(path, "wt") as stream:
        stream.write("\\data\\\n" + "".join(f"ngram {n}={len(table)}\n" for n, table in enumerate(tables, 1)))
        for order, table in enumerate(tables, 1):
            stream.write(f"\n\\{order}-grams:\n")
            for ngram, score, backoff in zip(table, rng.uniform(0.5, 2, len(table)), rng.random(len(table))):
                stream.write(f"{-score:.4f}\t{' '.join(ngram)}" + (f"\t{-backoff:.4f}\n" if order < highest else "\n"))
        stream.write("\n\\end\\\n")


def write_outputs(folder: Path, rng: np.random.Generator) -> None:
    """A hundred lines' emissions, with a noisy peak for each letter and a blank after it."""
    texts, lines = [zipf(rng, len(LETTERS), size, 1.4) for size in rng.integers(30, 54, 100)], {}
    for at, text in enumerate(texts):
        columns = np.stack([text, np.full_like(text, len(LETTERS))], axis=1).ravel()
        logits = rng.normal(0, 2, (len(columns), len(LETTERS) + 1)) + 8 * np.eye(len(LETTERS) + 1)[columns]
        lines[f"line_{at:03}"] = (logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)).astype(np.float32)
    np.savez(folder / "ocr_lines.npz", **lines)
    index = {"labels": LETTERS, "references": ["".join(LETTERS[letter] for letter in text) for text in texts]}
    (folder / "index.json").write_text(json.dumps({"ocr_lines.npz": index}))


def write_speech(folder: Path, rng: np.random.Generator, words: list[str]) -> None:
    """Eighty utterances' emissions, with a noisy peak for each letter and two blanks after it."""
    tokens = ["<pad>", "|", *sorted(set("".join(words)))]
    texts, arrays = [[words[word] for word in zipf(rng, len(words), size)] for size in rng.integers(4, 14, 80)], {}
    for at, text in enumerate(texts):
        columns = [column for letter in "|".join(text) + "|" for column in (tokens.index(letter), 0, 0)]
        logits = rng.normal(0, 2, (len(columns), len(tokens))) + 11 * np.eye(len(tokens))[columns]
        arrays[f"{at:02}"] = (logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)).astype(np.float32)
    np.savez(folder / "speech.npz", **arrays)
    (folder / "speech_vocab.json").write_text(json.dumps({token: at for at, token in enumerate(tokens)}))
    (folder / "speech_references.txt").write_text("".join(f"{at:02} {' '.join(x)}\n" for at, x in enumerate(texts)))


def write_lattice(path: Path, rng: np.random.Generator, words: list[str], nodes: int) -> None:
    names = ["!NULL" if rng.random() < 0.3 else words[2 + word] for word in zipf(rng, 3000, nodes)]
    links = [(node, min(node + step, nodes - 1)) for node in range(nodes - 1) for step in {1, *rng.integers(5, 40, 6)}]
    lines = [f"N={nodes} L={len(links)}", *(f"I={node} W={name}" for node, name in enumerate(names))]
    lines += [f"J={at} S={start} E={end} a={-rng.uniform(10, 100):.3f}" for at, (start, end) in enumerate(links)]
    path.write_text("\n".join(lines) + "\n")


def write_treebank(path: Path, rng: np.random.Generator, sentences: int, num_tags: int) -> None:
    lines = []
    for _ in range(sentences):
        tag, length = 0, rng.integers(5, 50)
        for at, (step, free, stem) in enumerate(zip(*(zipf(rng, n, length, 1.3) for n in (40, num_tags, 300))), 1):
            tag = free if rng.random() < 0.5 else (tag * 7 + step) % num_tags
            lines.append(f"{at}\tw{stem}x{tag // 3}\t_\tT{tag}\tT{tag}\t_\t_\t_\t_\t_")
        lines.append("")
    path.write_bytes(gzip.compress("\n".join(lines).encode()))


def write_entities(path: Path, rng: np.random.Generator, sentences: int) -> None:
    lines = []
    for length in rng.integers(5, 30, sentences):
        for word, kind in zip(zipf(rng, 15_000, length), rng.integers(150, size=length)):
            lines += [f"w{word}\tO"] if kind > 5 else [f"N{word}x{kind}\t{x}-{kind}" for x in "BI"[: 1 + word % 2]]
        lines.append("")
    path.write_bytes(gzip.compress("\n".join(lines).encode()))


def generate(folder: Path) -> None:
    rng, known = np.random.default_rng(0), ["<s>", "</s>", "the", "of", "year"]
    words = known + [f"word{number}" for number in range(72_547 - len(known))]
    for name in ("lm", "lm/lmplz", "lattices", "treebanks", "ctc", "ner"):
        (folder / name).mkdir()
    write_model(folder / "lm/en-us.arpa.gz", rng, words)
    for nodes in (88, 110, 130, 150, 190, 380, 400, 550, 610):
        write_lattice(folder / f"lattices/{nodes}.slf", rng, words, nodes)
    for name, sentences, tags in (
        ("cltt-train", 470, 382),
        ("cltt-dev", 320, 382),
        ("cltt-test", 340, 382),
        ("pud-test", 1000, 853),
        ("cac-dev", 250, 400),
        ("cac-test", 250, 400),
    ):
        write_treebank(folder / f"treebanks/cs_{name}.conllu.gz", rng, sentences, tags)
    for name in ("dev", "test"):
        write_treebank(folder / f"treebanks/en_ewt-{name}.conllu.gz", rng, 800, 17)
    write_text_model(folder / "lm/char5.arpa.gz", rng, [*LETTERS.replace(" ", "|")], 45_000, 5)
    write_text_model(folder / "lm/pieces3.arpa.gz", rng, words[2:502], 90_000, 3)
    write_outputs(folder / "ctc", rng)
    for name, sentences in (("train", 3400), ("test", 1300)):
        write_entities(folder / f"ner/wnut17-{name}.conll.gz", rng, sentences)
    lines = (
        " ".join(words[2 + word] for word in zipf(rng, len(words) - 2, size)) for size in 1 + rng.geometric(0.1, 2036)
    )
    (folder / "lm/ewt-test.txt.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    write_speech(folder / "ctc", rng, words[2:4000])
    write_text_model(folder / "lm/lmplz/words3.arpa.gz", rng, words[2:4000], 20_000, 3)
    sentences = {text: {} for text in ("the _ _ of the year", "_ _ _", "the _ _ _ _ of year")}
    (folder / "expected.json").write_text(json.dumps({"sentences": {"lm/en-us.arpa.gz": sentences}}))
