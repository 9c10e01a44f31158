"""Small models of words, and the score of a spelt text under them in plain Python. It shares no code with jfail."""

import itertools
import math

import numpy as np
from files.test_arpa import arpa, read

WORDS = ("a", "ab", "abb", "b", "ba", "bab")


def random_entries(seed, words=WORDS, *, unknown=False):
    """A trigram model with holes, as `arpa` takes it."""
    rng = np.random.default_rng(seed)
    entries = {word: (-3 * rng.random(), rng.normal()) for word in ("<s>", "</s>", *words, *["<unk>"] * unknown)}
    for _ in range(30):
        ngram = [*["<s>"] * (rng.random() < 0.3), *rng.choice(words, rng.integers(1, 4))]
        ngram = (ngram + ["</s>"] * (rng.random() < 0.2))[:3]
        entries[" ".join(ngram)] = (-3 * rng.random(), rng.normal())[: 1 if len(ngram) == 3 else 2]
    return entries


def model_of(entries):
    return read(arpa(entries))


def log_prob(entries, words, penalty=math.inf, free=()):
    """The natural log of a sentence. A word that the model lacks pays `penalty` a letter, unless it is `free`."""
    order = max(len(ngram.split()) for ngram in entries)
    unigrams = [x[0] for word, x in entries.items() if " " not in word and word not in ("<s>", "</s>")]

    def score(history, word):
        if (ngram := " ".join([*history, word])) in entries:
            return entries[ngram][0]
        if not history:
            return min(unigrams)
        return (*entries.get(" ".join(history), (0,)), 0)[1] + score(history[1:], word)

    marked = ["<s>", *(word if word in entries else "<unk>" for word in words), "</s>"]
    total = math.log(10) * sum(score(marked[max(0, at - order + 1) : at], marked[at]) for at in range(1, len(marked)))
    return total - sum(penalty * len(word) for word in words if word not in entries and word not in free)


def spelt_words(tokens):
    """Joins characters with `|`, or pieces with ▁ or ##, into words."""
    if any(token.startswith("~") for token in tokens):  # These tests write BERT's pieces as ~a and ##b.
        return "".join(tokens).replace("~", " ").replace("##", "").split()
    return "".join(tokens).replace("▁", " ").replace("|", " ").replace("##", "").split()


def every_alignment(tokens, emissions, blank=0):
    """Yields each alignment's columns, its emissions' sum, and its words."""
    for columns in itertools.product(range(len(tokens)), repeat=len(emissions)):
        words = spelt_words([tokens[column] for column, _ in itertools.groupby(columns) if column != blank])
        yield columns, sum(float(frame[column]) for frame, column in zip(emissions, columns)), words
