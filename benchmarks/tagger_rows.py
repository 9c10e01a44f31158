"""The example tagger beside CRFsuite, with the same features."""

from __future__ import annotations

import tempfile
from pathlib import Path

import tagger as example
from treebank import read_conllu

from benchmarks.measure import Skipped, note, once, row, seconds


def tagger(data: Path) -> None:
    """Czech CLTT XPOS: training on train and dev, compilation included, and accuracy on test."""
    train, dev, test = (
        read_conllu(data / f"treebanks/cs_cltt-{part}.conllu.gz", "xpos") for part in ("train", "dev", "test")
    )
    words, times, scores = [sentence for sentence, _ in test], [], []
    for order in range(3):
        elapsed, model = once(lambda order=order: example.train(train + dev, order, example.EPOCHS))
        tagging, predicted = once(lambda model=model: model.tag(words))
        times.append(elapsed)
        scores.append(example.accuracy(predicted, test))
        note(f"{model.contexts}: {scores[-1]:.2%}, trained in {seconds(elapsed)}, tagged in {seconds(tagging)}")
    try:
        import pycrfsuite
    except ImportError:
        raise Skipped("CRFsuite (pip install python-crfsuite)") from None
    trainer, peer = pycrfsuite.Trainer("lbfgs", {"c2": 0.1, "max_iterations": 60}, verbose=False), pycrfsuite.Tagger()
    for sentence, tags in train + dev:
        trainer.append(example.features(sentence), tags)
    with tempfile.TemporaryDirectory() as folder:
        elapsed = once(lambda: trainer.train(f"{folder}/model"))[0]
        peer.open(f"{folder}/model")
        theirs = example.accuracy([peer.tag(example.features(sentence)) for sentence in words], test)
    row("training at order 2, vs CRFsuite", times[2], elapsed, faster=5)
    note(f"accuracy {scores[2]:.2%} vs CRFsuite's {theirs:.2%}: {'met' if scores[2] >= theirs else 'MISSED'}")
