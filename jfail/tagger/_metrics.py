"""How well predicted tags match gold ones. A gold tag of None is not counted."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jfail.crf import OUTSIDE, Role, span_roles
from jfail.tagger._labels import tags_of


def accuracy(predicted: Iterable[Sequence[object]], gold: Iterable[Sequence[object]]) -> float:
    """Returns the fraction of tags that are right. One that training never saw counts as a mistake."""
    pairs = (pair for rows in zip(predicted, gold) for pair in zip(*rows) if pair[1] is not None)
    right = [ours == theirs or (type(theirs) is not str and ours in tags_of(theirs, "A tag")) for ours, theirs in pairs]
    return sum(right) / len(right) if right else math.nan


def are_span_tags(tags: Iterable[Any]) -> bool:
    """Says whether the tags are those of BIO, BIOES or the like, and not letters that happen to be B and I."""
    others = [tag for tag in tags if tag not in ("O", "o")]
    if not all(isinstance(tag, str) for tag in others) or OUTSIDE in span_roles(others).values():
        return False
    return any(len(tag) > 1 for tag in others) or {"B", "I"} <= set(others) or {"B", "E"} <= set(others)


def entities(tags: Sequence[Any], roles: Mapping[str, Role]) -> set[tuple[int, int, str]]:
    """Finds each span's first token, its last, and its kind. As in CoNLL's scoring, a stray `I-` opens a span."""
    spans, is_open = list[tuple[int, int, str]](), False
    for at, tag in enumerate(tags):
        letter, kind = roles.get(tag, OUTSIDE)
        if is_open and letter in "IE" and spans[-1][2] == (kind or ""):
            spans[-1] = spans[-1][0], at, spans[-1][2]
        elif letter != "O":
            spans.append((at, at, kind or ""))
        is_open = letter in "BI"
    return set(spans)


def entity_scores(predicted: Iterable[Sequence[Any]], gold: Iterable[Sequence[Any]]) -> dict[str, float]:
    """Computes precision, recall and F1 over whole spans, in the sentences that are fully labelled."""
    rows = [(ours, theirs) for ours, theirs in zip(predicted, gold) if all(isinstance(x, str) for x in theirs)]
    roles = span_roles({tag for pair in rows for row in pair for tag in row if isinstance(tag, str)})
    pairs = [(entities(ours, roles), entities(theirs, roles)) for ours, theirs in rows]
    right, found, wanted = (
        sum(map(len, sets)) for sets in ([a & b for a, b in pairs], [a for a, _ in pairs], [b for _, b in pairs])
    )
    return {
        "precision": right / max(found, 1),
        "recall": right / max(wanted, 1),
        "f1": 2 * right / max(found + wanted, 1),
    }
