"""Sums of lists with some items left out, from one shared sum tree for each list."""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import Ints, arange, distinct, offsets, pair_keys, ranges, where
from jfail.scheduling._circuits.builder import Builder, Terms


def complement_sums(
    builder: Builder, items: Terms, counts: Ints, lists: Ints, owners: Ints, holes: Ints
) -> tuple[Ints, Terms]:
    """Terms that add up to each query's list without its holes, and the query that each term belongs to.

    `items` holds the lists one after another, and `counts` their lengths. `lists` has each query's list, and `owners`
    the query of each hole. A query takes what is left of each block that has a hole. The other blocks are the same
    query on the shorter list of block sums. So a hole costs O(log length) terms, and queries share what they can.
    """
    radix, starts = builder.fan_in, offsets(counts)
    blocks, is_tall = -(-counts // radix), counts > radix
    first, rank = distinct(pair_keys(owners, holes // radix, int(blocks.max(initial=0))))
    missing = np.bincount(rank, 1 << (holes % radix), len(first)).astype(np.int32)
    owners, holes = owners[first], holes[first] // radix
    whole = where(~is_tall[lists] & (np.bincount(owners, minlength=len(lists)) == 0))
    query, block, missing = (np.append(x, y) for x, y in zip((owners, holes, missing), (whole, 0 * whole, 0 * whole)))
    left = ((1 << np.minimum(counts[lists[query]] - block * radix, radix)) - 1) & ~missing
    owner, terms = _subset_sums(builder, items, starts[lists[query]] + block * radix, left)
    owner, tall = query[owner], where(is_tall)
    if not len(tall):
        return owner, terms

    of_list, place = ranges(starts[tall], counts[tall])
    block = offsets(blocks[tall])[of_list] + (place - starts[tall][of_list]) // radix
    sums = builder.sum(block, items.take(place), int(blocks[tall].sum()))
    climbs = is_tall[lists]
    up, kept = where(climbs), climbs[owners]
    renumbered = offsets(is_tall)[lists[up]], offsets(climbs)[owners[kept]]
    higher, more = complement_sums(builder, sums, blocks[tall], *renumbered, holes[kept])
    return np.append(owner, up[higher]), Terms.joined([terms, more])


def _subset_sums(builder: Builder, items: Terms, starts: Ints, bits: Ints) -> tuple[Ints, Terms]:
    """Terms for the items that `bits` picks after each start, and their owners. A repeated subset is summed once."""
    first, rank = distinct(pair_keys(starts, bits, 1 << builder.fan_in))
    owner, offset = np.nonzero((bits[first, None] >> arange(builder.fan_in)) & 1)
    terms, repeated = items.take(starts[first][owner] + offset), np.bincount(rank, minlength=len(first)) > 1
    shared, again = repeated[owner], where(repeated[rank] & (bits > 0))
    sums = builder.sum(owner[shared], terms.take(shared), len(first))
    return np.append(first[owner[~shared]], again), Terms.joined([terms.take(~shared), sums.take(rank[again])])
