"""Which tag n-grams a tagger has weights for, and which it bans.

They are chosen by count. A group lasso, after Vieira, Cotterell and Eisner (2016), was no more accurate on Czech.
"""

from __future__ import annotations

import collections
import itertools
from collections.abc import Iterator
from typing import Any

from jfail._base.arrays import Ints
from jfail._base.errors import JfailError, warn
from jfail.crf import END, OUTSIDE, START, Contexts, Ngram, bans_of, bio_bans, span_roles
from jfail.tagger._labels import Tag
from jfail.tagger._metrics import are_span_tags
from jfail.tagger._settings import Settings

# Up to this many tags, every pair gets a weight, so that those never seen can be learnt to be unlikely.
_ALL_PAIRS = 64


def marked(gold: Ints, bounds: Ints) -> Iterator[list[Any]]:
    """Yields each sentence's tags between START and END, with -1 for those that are not known."""
    return ([START, *gold[first:end].tolist(), END] for first, end in itertools.pairwise(bounds.tolist()))


def counted(gold: Ints, bounds: Ints, order: int) -> collections.Counter[Ngram]:
    """Counts the n-grams of two or more known tags."""
    counts: collections.Counter[Ngram] = collections.Counter()
    for tags in marked(gold, bounds):
        for size in range(2, order + 2):
            counts.update(zip(*(tags[offset:] for offset in range(size))))
    return collections.Counter({ngram: x for ngram, x in counts.items() if -1 not in ngram and ngram != (START, END)})


def choose_contexts(gold: Ints, bounds: Ints, tags: list[Tag], settings: Settings) -> Contexts:
    ngrams: list[Ngram] = [(tag,) for tag in range(len(tags))]
    if settings.order and len(tags) <= _ALL_PAIRS:
        ngrams += [x for x in Contexts.full(len(tags), boundaries=True).ngrams if len(x) == 2 and x != (START, END)]
    ngrams += [ngram for ngram, count in counted(gold, bounds, settings.order).items() if count >= settings.min_count]
    return Contexts(tuple(dict.fromkeys(ngrams)), len(tags)).ban(_bans(gold, bounds, tags, settings.bio))


def _bans(gold: Ints, bounds: Ints, tags: list[Any], bio: bool | None) -> tuple[Ngram, ...]:
    if bio is False or (bio is None and not are_span_tags(tags)):
        return ()
    if not all(isinstance(tag, str) for tag in tags):
        raise JfailError("`bio` needs tags with names such as B-PER, and some are numbers. Name them, or turn it off.")
    if set((roles := span_roles(tags)).values()) == {OUTSIDE}:
        return bio_bans(tags)  # It says what is wrong.
    bans = bans_of([roles[tag] for tag in tags])
    banned = set(bans)
    for at, own in enumerate(marked(gold, bounds)):
        if pair := next((pair for pair in itertools.pairwise(own) if pair in banned), None):
            before, after = (tags[x] if isinstance(x, int) else x for x in pair)
            fault = f"Sentence {at} has {after} after {before}, which BIO does not allow"
            if bio:
                raise JfailError(f"{fault}. Correct the data, or turn `bio` off.")
            warn(f"{fault}, so no such rule is imposed. Correct the data, or turn `bio` off to say that it is meant.")
            return ()
    return bans


def in_stream(contexts: Contexts) -> Contexts:
    """Adapts the contexts to a stream of sentences, with one more tag between them that is both END and START."""

    def renamed(ngrams: tuple[Ngram, ...]) -> tuple[Ngram, ...]:
        return tuple(tuple(contexts.num_tags if tag in (START, END) else tag for tag in ngram) for ngram in ngrams)

    return Contexts(renamed(contexts.ngrams), contexts.num_tags + 1, renamed(contexts.banned))
