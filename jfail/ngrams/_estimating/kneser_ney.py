"""Interpolated modified Kneser-Ney smoothing (Chen and Goodman, 1998), as KenLM's `lmplz` does it.

    p(w | h) = (a(hw) - D(a(hw))) / Σ a(h·)  +  backoff(h) × p(w | h shortened)

a is the *adjusted count*, D the order's discount for a count of 1, 2, or 3 and more, and backoff(h) the share that the
discounts and pruning take away. Below the unigrams comes the uniform distribution. Heafield, Pouzyrevsky, Clark and
Koehn, 2013.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable, Sequence

import numpy as np

from jfail._base.arrays import Flags, Floats, Ints, arange, where
from jfail._base.errors import warn
from jfail._base.workers import in_parts
from jfail.ngrams._estimating.corpus import BEGIN_ID
from jfail.ngrams._scored import ScoredNgrams
from jfail.ngrams._trie import Trie

_FALLBACK_DISCOUNTS = np.array([0, 0.5, 1, 1.5])
_BEGIN_NODE = 1 + BEGIN_ID


def kneser_ney(trie: Trie, counts: Ints, is_kept: Flags, words: Sequence[Hashable]) -> ScoredNgrams:
    """Estimates the model, and returns the n-grams that are kept. Those must include their prefixes and suffixes."""
    adjusted = _adjusted_counts(trie, counts)
    probabilities, backoffs = np.empty(len(counts)), np.ones(len(counts))
    probabilities[0] = 1 / (np.count_nonzero(is_kept[1 : 1 + len(words)]) - 1)  # <s> is never predicted.
    all_discounts = _discounts_by_order(trie, counts, adjusted, is_kept)

    def smooth(discounts: Floats, nodes: slice) -> None:
        first, end = trie.parent[nodes.start], trie.parent[nodes.stop - 1] + 1
        histories, own = (trie.parent[nodes] - first).astype(np.intp), adjusted[nodes]
        remaining = np.where(is_kept[nodes], own - discounts.take(own, mode="clip"), 0)
        totals, taken = (np.bincount(histories, x, end - first) for x in (own, own - remaining))
        np.divide(taken, totals, out=backoffs[first:end], where=totals > 0)
        inherited = backoffs[first:end][histories] * probabilities.take(trie.link[nodes])
        probabilities[nodes] = remaining / totals[histories] + inherited

    for level, discounts in zip(trie.levels(), all_discounts):
        in_parts(functools.partial(smooth, discounts), level, keeping_runs_of=trie.parent)

    probabilities[_BEGIN_NODE] = backoffs[0] = 1
    if not is_kept.all():
        probabilities, backoffs = probabilities[is_kept], backoffs[is_kept]
    scores = np.log10(probabilities.clip(max=1, out=probabilities), out=probabilities)
    kept_words = [*itertools.compress(words, is_kept[1 : 1 + len(words)])]
    return ScoredNgrams(trie.pruned(is_kept), scores, np.log10(backoffs, out=backoffs), kept_words)


def _adjusted_counts(trie: Trie, counts: Ints) -> Ints:
    """Counts how many different words come before each n-gram. Those that none can precede keep their own counts."""
    adjusted = counts.copy()
    for level, longer in itertools.pairwise(trie.levels()):
        before = np.bincount(trie.link[longer] - level.start, minlength=level.stop - level.start)
        np.copyto(adjusted[level], before, where=before > 0)
    adjusted[_BEGIN_NODE] = 0
    return adjusted


def _discounts_by_order(trie: Trie, counts: Ints, adjusted: Ints, is_kept: Flags) -> list[Floats]:
    """Returns each order's discounts for adjusted counts of 0, 1, 2, and 3 and more."""
    statistics = adjusted.clip(max=5)
    last = _last_in_suffix_order(trie)
    statistics[last] = counts[last].clip(max=5)
    found: list[Floats | None] = []
    for level in trie.levels():
        discounts = _discounts(np.bincount(statistics[level], minlength=6))
        if discounts is not None and not discounts[1:].all():
            # A history that gave nothing up would have a backoff weight of zero, which KenLM cannot load.
            gives_up = (discounts[adjusted[level].clip(max=3)] > 0) | ~is_kept[level]
            discounts = discounts if np.isin(trie.parent[level], trie.parent[level][gives_up]).all() else None
        found.append(discounts)
    if orders := [str(order) for order, discounts in enumerate(found, 1) if discounts is None]:
        warn(
            f"The counts give no Kneser-Ney discounts for order{'s' * (len(orders) > 1)} {', '.join(orders)}, as is "
            "usual with characters or little text. The fallback of 0.5, 1 and 1.5 is used there."
        )
    return [_FALLBACK_DISCOUNTS if discounts is None else discounts for discounts in found]


def _discounts(how_many: Ints) -> Floats | None:
    """Takes how many n-grams have each adjusted count. Returns None if the discounts are undefined or out of range."""
    if not how_many[1:4].all():
        return None
    count, once, twice = np.arange(1, 4), how_many[1], how_many[2]
    discounts = count - (count + 1) * once * how_many[2:5] / ((once + 2 * twice) * how_many[1:4])
    return np.append([0], discounts) if (discounts >= 0).all() else None


def _last_in_suffix_order(trie: Trie) -> list[int]:
    """Finds, for each order but the top, the n-gram that comes last when they are sorted from their last word back.

    lmplz takes the plain count of that one into its discounts, and not the adjusted one. With little text that shows in
    the fourth decimal, so it is done here too.
    """
    nodes, links = list[int](), arange(0, 1)
    for level in list(trie.levels())[:-1]:
        longer = level.start + where(trie.link[level] == links[0])
        if not len(longer):
            break
        links = longer[-1:]  # They differ only in their first word, by which a level is sorted.
        nodes.append(int(links[0]))
    return nodes
