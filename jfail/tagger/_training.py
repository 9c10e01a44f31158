"""Trains a tagger: numbers its features and tags, runs the passes, and stops early."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from tqdm import tqdm

from jfail._base.errors import JfailError
from jfail._base.workers import Workers
from jfail.tagger._features import Corpus, encode
from jfail.tagger._labels import Tag, choices_of, rows_of, tags_of
from jfail.tagger._learner import Learner
from jfail.tagger._metrics import accuracy, are_span_tags, entity_scores
from jfail.tagger._model import Model
from jfail.tagger._settings import Settings

_PATIENCE = 3  # Passes that are worse on the dev set, before training stops.


def train(
    sentences: Iterable[object], tags: object, dev: tuple[Iterable[object], object] | None, settings: Settings
) -> tuple[Model, list[float]]:
    """Returns the model, and the score on `dev` after each epoch. The best of those epochs is kept."""
    names, numbering = dict[str, int](), dict[Tag, int]()
    corpus = encode(sentences, names, growing=True)
    choices = choices_of(tags, "y", corpus.lengths, numbering, growing=True)
    if not numbering:
        raise JfailError("No token has a tag, so there is nothing to learn. Give sentences with their tags.")
    counts = np.bincount(corpus.matrix.indices, minlength=len(names))
    order, listed = np.argsort(-counts, kind="stable"), list(names)
    corpus = corpus._replace(matrix=corpus.matrix[:, order])
    names = {listed[old]: at for at, old in enumerate(order.tolist())}
    learner = Learner(corpus, choices, list(numbering), settings)
    judge = None if dev is None else _judge(encode(dev[0], names, growing=False), dev[1], learner.tags)

    scores, best = list[float](), None
    hidden = None if settings.verbose is None else not settings.verbose
    total = settings.max_iterations * learner.steps_per_epoch
    with tqdm(desc="training", total=total, disable=hidden, leave=False, unit="step") as bar, Workers() as workers:
        for _ in range(settings.max_iterations):
            for loss in learner.epoch(workers):
                bar.set_postfix_str(f"loss {loss:.3f}" + "".join(f", dev {x:.2%}" for x in scores[-1:]), refresh=False)
                bar.update()
            if judge:
                scores.append(judge(model := learner.model(names)))
                best = model if scores[-1] == max(scores) else best
                if max(scores[-_PATIENCE:]) < max(scores):
                    break
    return best or learner.model(names), scores


def _judge(corpus: Corpus, given: object, tags: list[Tag]) -> Callable[[Model], float]:
    """Makes the function that scores a model on the dev set: F1 for tags of spans, and else accuracy."""
    gold = rows_of(given, "y_dev", corpus.lengths)
    if all(tag is None for row in gold for tag in row):
        raise JfailError(
            "No token of the dev set has a tag, so it cannot tell when to stop. Give tags, or leave it out."
        )
    if not {x for row in gold for entry in row for x in tags_of(entry, "A dev tag")} & set(tags):
        raise JfailError("The dev set has none of the tags that training has. Give one that is tagged in the same way.")
    if are_span_tags(tags) and all(isinstance(tag, str) for row in gold for tag in row):
        return lambda model: entity_scores(model.best(corpus), gold)["f1"]
    return lambda model: accuracy(model.best(corpus), gold)
