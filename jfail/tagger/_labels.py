"""Tags as users give them: one, a choice of several, or None for any."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from jfail._base.arrays import Floats, Ints, offsets
from jfail._base.errors import JfailError
from jfail._base.limits import check_limit

Tag = str | int


def choices_of(
    given: object, name: str, lengths: Ints, numbering: dict[Tag, int], *, growing: bool
) -> scipy.sparse.csr_array:
    """Makes a [tokens, tags] CSR matrix of the tags given for each token. An empty row leaves every tag open.

    With `growing`, new tags are added to the numbering, and otherwise they are dropped.
    """
    ids, counts = list[int](), list[int]()
    for at, row in enumerate(rows_of(given, name, lengths)):
        for position, entry in enumerate(row):
            tags = tags_of(entry, f"{name}[{at}][{position}]") if type(entry) is not str else [entry]
            own = {numbering.setdefault(tag, len(numbering)) for tag in tags if growing or tag in numbering}
            if entry is not None and not own:
                raise JfailError(
                    f"{name}[{at}][{position}] is {entry!r:.60}, which has no tag that training saw. Give None for any."
                )
            ids += sorted(own)
            counts.append(len(own))
        if growing:
            require_few_tags(len(numbering))
    return scipy.sparse.csr_array(
        (np.ones(len(ids), bool), np.array(ids, np.int32), offsets(np.array(counts, np.int32))),
        (len(counts), len(numbering)),
    )


def require_few_tags(count: int) -> None:
    check_limit("tags", count, "There are at least {} different tags", "Check that they are not the words or an id")


def require_short_sentence(length: int, name: str) -> None:
    check_limit("sentence_length", length, f"{name} has at least {{}} words", "Mark where its sentences end")


def rows_of(given: object, name: str, lengths: Ints) -> list[list[Any]]:
    """Checks that there is an entry for each token of each sentence, and lists them. A sentence's row may be None."""
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise JfailError(f"`{name}` is a {type(given).__name__}. Give a list of tags for each sentence.")
    if len(rows := list(given)) != len(lengths):
        raise JfailError(
            f"`{name}` has {len(rows):,} sentences, and the features have {len(lengths):,}. Give the same."
        )
    for at, (row, length) in enumerate(zip(rows, lengths.tolist())):
        if row is not None and (isinstance(row, str | Mapping | set) or not isinstance(row, Iterable)):
            raise JfailError(f"{name}[{at}] is {row!r:.60}. Give a list with a tag for each token.")
        rows[at] = [None] * length if row is None else list(row)
        if len(rows[at]) != length:
            raise JfailError(f"{name}[{at}] has {len(rows[at])} tags for {length} tokens. Give one for each, or None.")
    return rows


def tags_of(entry: object, where: str) -> list[Tag]:
    if entry is None:
        return []
    given = list(entry) if isinstance(entry, list | set | frozenset) else [entry]
    tags = [tag for tag in given if isinstance(tag, str | numbers.Integral)]
    if len(tags) != len(given):
        raise JfailError(f"{where} is {entry!r:.60}. Give a string or an integer, a set of those, or None for any.")
    return sorted((str(tag) if isinstance(tag, str) else int(tag) for tag in tags), key=repr)


def as_bans(choices: scipy.sparse.csr_array) -> Floats:
    """Returns [rows, tags] with 0 where a tag is open, and else -inf."""
    is_open = choices.toarray() | (np.diff(choices.indptr) == 0)[:, None]
    return np.where(is_open, np.float32(0), np.float32(-np.inf))
