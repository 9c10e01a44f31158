"""Sums of lists with some items left out, from one shared tree of sums for each list.

A list is cut into *chunks* of `fan_in` items. A query takes what is left of each chunk in which it has a hole. The
other chunks are the same query on the shorter list of chunk sums, with a hole at each chunk that it has dealt with. So
a hole costs O(log length) terms, and queries share what they can.
"""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import Ints, arange, distinct, offsets, pair_keys, ranges, where
from jfail.scheduling._circuits.builder import Builder, Terms


def complement_sums(
    builder: Builder, items: Terms, lengths: Ints, query_list: Ints, hole_query: Ints, hole_place: Ints
) -> tuple[Ints, Terms]:
    """Finds terms that add up to each query's list without its holes. Returns the query of each term, and the terms.

    Args:
        builder: gets the shared sums.
        items: the lists, one after another.
        lengths: [lists] their lengths.
        query_list: [queries] the list that each sums.
        hole_query: [holes] the query that each belongs to.
        hole_place: [holes] the item that it leaves out, counted from the start of the list.
    """
    size, starts = builder.fan_in, offsets(lengths)
    num_chunks = -(-lengths // size)
    is_long = num_chunks > 1

    # Merge the holes of one query in one chunk. They become a hole in the list of chunks, with a bit for each item.
    first, rank = distinct(pair_keys(hole_query, hole_place // size, int(num_chunks.max(initial=0))))
    hole_bits = np.bincount(rank, 1 << (hole_place % size), len(first)).astype(np.int32)
    hole_query, hole_chunk = hole_query[first], hole_place[first] // size

    # Sum what is left of those chunks. A list of one chunk has no level above, so it is summed even without a hole.
    whole = where(~is_long[query_list] & (np.bincount(hole_query, minlength=len(query_list)) == 0))
    query = np.append(hole_query, whole)
    chunk, missing_bits = np.append(hole_chunk, np.zeros_like(whole)), np.append(hole_bits, np.zeros_like(whole))
    all_bits = (1 << np.minimum(lengths[query_list[query]] - chunk * size, size)) - 1
    owner, terms = _subset_sums(builder, items, starts[query_list[query]] + chunk * size, all_bits & ~missing_bits)
    if not is_long.any():
        return query[owner], terms

    # Go up one level, with only the long lists and their queries.
    long_lists = where(is_long)
    of_list, item = ranges(starts[long_lists], lengths[long_lists])
    item_chunk = offsets(num_chunks[long_lists])[of_list] + (item - starts[long_lists][of_list]) // size
    chunk_sums = builder.sum(item_chunk, items.take(item), int(num_chunks[long_lists].sum()))
    goes_up = is_long[query_list]
    hole_goes_up = goes_up[hole_query]
    upper_query, upper_terms = complement_sums(
        builder,
        chunk_sums,
        lengths=num_chunks[long_lists],
        query_list=offsets(is_long)[query_list[goes_up]],
        hole_query=offsets(goes_up)[hole_query[hole_goes_up]],
        hole_place=hole_chunk[hole_goes_up],
    )
    return np.append(query[owner], where(goes_up)[upper_query]), Terms.joined([terms, upper_terms])


def _subset_sums(builder: Builder, items: Terms, starts: Ints, bits: Ints) -> tuple[Ints, Terms]:
    """Finds terms for the items that `bits` picks after each start. Returns the subset of each term, and the terms.

    A subset that occurs more than once gets one node for its sum.
    """
    first, rank = distinct(pair_keys(starts, bits, 1 << builder.fan_in))
    is_repeated = np.bincount(rank, minlength=len(first)) > 1
    subset, place = np.nonzero((bits[first, None] >> arange(builder.fan_in)) & 1)
    terms, is_shared = items.take(starts[first][subset] + place), is_repeated[subset]
    sums = builder.sum(subset[is_shared], terms.take(is_shared), len(first))
    repeats = where(is_repeated[rank] & (bits > 0))
    return np.append(first[subset[~is_shared]], repeats), Terms.joined(
        [terms.take(~is_shared), sums.take(rank[repeats])]
    )
