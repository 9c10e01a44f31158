"""The tagger beside CRFsuite, with the same features. Times include reading the features, and compiling."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import Skipped, medians, note, once, peak_gib, row, seconds, thrice
from benchmarks.processes import in_new_processes
from jfail.tagger import Tagger, features, read_tagged
from jfail.tagger._metrics import accuracy, entity_scores


def examples(*paths: Path, column: str | None = None) -> tuple[list[Any], list[Any]]:
    read = [read_tagged(path, column=column) for path in paths]
    return [features(words) for own, _ in read for words in own], [tags for _, own in read for tags in own]


def czech(data: Path, *parts: str) -> tuple[list[Any], list[Any]]:
    return examples(*(data / f"treebanks/cs_cltt-{part}.conllu.gz" for part in parts), column="xpos")


def trained_crfsuite(sentences: list[Any], tags: list[Any]) -> Any:
    try:
        import pycrfsuite
    except ImportError:
        raise Skipped("CRFsuite (pip install python-crfsuite)") from None
    trainer, tagger = pycrfsuite.Trainer("lbfgs", {"c2": 0.1, "max_iterations": 60}, verbose=False), pycrfsuite.Tagger()
    for example in zip(sentences, tags):
        trainer.append(*example)
    with tempfile.TemporaryDirectory() as folder:
        trainer.train(f"{folder}/model")
        tagger.open(f"{folder}/model")
    return tagger


def compare(train: Any, test: Any, measure: Callable[..., float], lead: float, **target: float) -> None:
    elapsed, ours = thrice(lambda: Tagger().fit(*train), cold=True)
    tagging, predicted = thrice(lambda: ours.predict(test[0]), cold=True)
    score = measure(predicted, test[1])
    note(f"{len(ours.classes_)} tags: {score:.2%}, trained in {seconds(elapsed)}, tagged in {seconds(tagging)}")
    theirs, peer = thrice(lambda: trained_crfsuite(*train))
    tagging, predicted = thrice(lambda: [*map(peer.tag, test[0])])
    row("training, vs CRFsuite", elapsed, theirs, **target)
    their_score = measure(predicted, test[1])
    verdict = "met" if score >= their_score + lead else "MISSED"
    note(f"CRFsuite: {their_score:.2%}, tagged in {seconds(tagging)}; target ≥ {100 * lead:g} points above: {verdict}")


def tagger(data: Path) -> None:
    """Czech CLTT XPOS: training on train and dev, and accuracy on test."""
    compare(czech(data, "train", "dev"), czech(data, "test"), accuracy, 0.005, faster=10)


def little(data: Path) -> None:
    """Czech CAC XPOS: training on the first 250 sentences of dev, and accuracy on test."""
    train, test = (examples(data / f"treebanks/cs_cac-{part}.conllu.gz", column="xpos") for part in ("dev", "test"))
    compare([column[:250] for column in train], test, accuracy, 0.01)


def _english(data: Path) -> tuple[Any, Any]:
    train, test = (examples(data / f"treebanks/en_ewt-{part}.conllu.gz") for part in ("dev", "test"))
    return [column[:1550] for column in train], test


def first_fit_and_predict(data: Path) -> list[float]:
    train, test = _english(data)
    fitting, ours = once(lambda: Tagger().fit(*train))
    return [fitting, once(lambda: len(ours.predict(test[0])))[0]]


def first_fit_and_predict_of_crfsuite(data: Path) -> list[float]:
    train, test = _english(data)
    fitting, peer = once(lambda: trained_crfsuite(*train))
    return [fitting, once(lambda: len([*map(peer.tag, test[0])]))[0]]


def english(data: Path) -> None:
    """English EWT UPOS: training on 20,000 tokens of dev, and tagging the 25,000 of test."""
    train, (sentences, gold) = _english(data)
    peer, ours = trained_crfsuite(*train), Tagger().fit(*train)
    scores = accuracy(ours.predict(sentences), gold), accuracy([*map(peer.tag, sentences)], gold)
    note("{} tags: {:.2%}, and CRFsuite {:.2%}".format(len(ours.classes_), *scores))
    whole, each, theirs = medians(
        lambda: len(ours.predict(sentences)),
        lambda: len([*map(ours.predict_single, sentences)]),
        lambda: len([*map(peer.tag, sentences)]),
    )
    row("tagging the test set, vs CRFsuite", whole, theirs, within=1.5)
    row("one sentence", each / len(sentences), theirs / len(sentences), within=5)
    firsts = in_new_processes(data, first_fit_and_predict, first_fit_and_predict_of_crfsuite)
    row("the first predict", firsts[0][1], firsts[1][1], within=10)
    row("fit, with compiling", firsts[0][0], firsts[1][0], within=2)


def entities(data: Path) -> None:
    """WNUT 2017: training on train, and entity F1 on test."""
    train, test = (examples(data / f"ner/wnut17-{part}.conll.gz") for part in ("train", "test"))
    compare(train, test, lambda *tags: entity_scores(*tags)["f1"], 0, within=3)


def million(data: Path) -> None:
    """One pass over 200,000 tokens with a million features and a thousand tags."""
    rng = np.random.default_rng(0)
    tags = rng.integers(1000, size=(10_000, 20))
    ids = np.concatenate(
        [rng.permutation(10**6).reshape(*tags.shape, 5), rng.integers(10**5, size=(*tags.shape, 5))], 2
    )

    def fit() -> Tagger:
        sentences = ([[f"f{feature}" for feature in token] for token in sentence.tolist()] for sentence in ids)
        return Tagger(max_iterations=1).fit(sentences, tags)

    elapsed, model = thrice(fit, cold=True)
    note(f"{model.num_attributes_:,} features, {len(model.classes_):,} tags: {seconds(elapsed)}")
    note(f"peak {peak_gib():.2f} GiB, target ≤ 8: {'met' if peak_gib() <= 8 else 'MISSED'}")
