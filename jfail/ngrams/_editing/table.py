"""A model as a table with a row for each n-gram."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np

from jfail._base.arrays import Floats, offsets, where
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit
from jfail.automaton import Automaton
from jfail.ngrams._listed import Ngrams, filled_in
from jfail.ngrams._listing import LN10, listed_ngrams

_ROUNDING = 1e-3 * LN10  # As in an ARPA file.


def table(model: Automaton) -> dict[str, np.ndarray]:
    """Lists an n-gram model's n-grams, shorter ones first. `pandas.DataFrame` takes the result.

    It has three arrays: "words" holds tuples, and "log_probability" and "log_backoff" natural logs. The rows are those
    of the model's ARPA file, with `<s>` and `</s>`. An n-gram that is no history has a `log_backoff` of 0.

    Examples:
        >>> import jfail
        >>> coin = jfail.Automaton.from_arcs([(0, "a", 0, np.log(0.75))], initial={0: 0}, final={0: np.log(0.25)})
        >>> rows = table(coin)
        >>> rows["words"].tolist(), np.exp(rows["log_probability"]).round(2).tolist()
        ([('a',), ('<s>',), ('</s>',)], [0.75, 0.0, 0.25])
    """
    tables, words = listed_ngrams(model)
    names = np.fromiter(words, object, len(words))
    rows = itertools.chain.from_iterable(zip(*names[each.words].tolist()) for each in tables)
    return {
        "words": np.fromiter(rows, object, sum(len(each.scores) for each in tables)),
        "log_probability": np.concatenate([each.scores for each in tables]),
        "log_backoff": np.concatenate([each.backoffs for each in tables]),
    }


def from_table(table: Any) -> Automaton:
    """Builds the model of a dict or a data frame like that of `table`, whose rows may come in any order.

    It is read as an ARPA file is, and is not normalised. `log_backoff` may be absent, or NaN for none, and is ignored
    on the longest n-grams.
    """
    try:
        rows, scores = list(table["words"]), _floats(table["log_probability"])
        backoffs = _floats(table["log_backoff"]) if "log_backoff" in table else np.zeros(len(rows))
    except (KeyError, TypeError, ValueError, IndexError):
        raise JfailError(
            'The table needs a column "words" of tuples, and "log_probability" of numbers, as `ngrams.table` gives.'
        ) from None
    if not len(rows) == len(scores) == len(backoffs) > 0:
        raise JfailError(f"The columns have {len(rows):,}, {len(scores):,} and {len(backoffs):,} rows. Fill all alike.")
    if not set(map(type, rows)) <= {tuple, list, np.ndarray} or not all(map(len, rows)):
        wrong = next(row for row in rows if type(row) not in (tuple, list, np.ndarray) or not len(row))
        raise JfailError(f"The n-gram {wrong!r:.60} is no tuple of words. Give such as ('a', 'b'), or ('a',) for one.")
    for at in where(~(scores <= _ROUNDING) | (backoffs == np.inf))[:1]:
        raise JfailError(
            f"The n-gram {rows[at]!r:.60} has {scores[at]:g} and {backoffs[at]:g}. Give the natural logs of a "
            "probability and of a finite weight."
        )
    lengths = np.fromiter(map(len, rows), np.int32, len(rows))
    check_limit("ngram_order", int(lengths.max()), "The table has n-grams of {} words")
    numbers = collections.defaultdict[Hashable, int](itertools.count().__next__)
    ids = np.fromiter(map(numbers.__getitem__, itertools.chain.from_iterable(rows)), np.int32, lengths.sum())
    if None in numbers:
        raise JfailError("A word is None, which stands for epsilon. Drop it, or give it a name.")
    starts, backoffs, tables = offsets(lengths), np.where(np.isnan(backoffs), 0, backoffs), []
    for order in range(1, lengths.max() + 1):
        own = where(lengths == order)
        tables.append(Ngrams(ids[starts[own] + np.arange(order)[:, None]], scores[own] / LN10, backoffs[own] / LN10))
    ngrams, listed_scores = filled_in(tables, list(numbers))
    return ngrams.automaton(listed_scores)


def _floats(column: Any) -> Floats:
    return np.asarray(column, np.float64).reshape(len(column))
