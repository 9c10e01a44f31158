"""Whole-array building blocks for host-side work on ragged lists and forests."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Ints = NDArray[Any]
Floats = NDArray[Any]
Flags = NDArray[np.bool_]

_ALIGNMENT = 64


def arange(start: int, stop: int | None = None) -> Ints:
    """Does `np.arange` in int32, the type of every index here."""
    return np.arange(start, dtype=np.int32) if stop is None else np.arange(start, stop, dtype=np.int32)


def where(flags: Flags) -> Ints:
    """Returns the positions of the true flags."""
    return np.flatnonzero(flags).astype(np.int32)


def offsets(counts: Ints) -> Ints:
    """Returns where each of the consecutive runs of these lengths starts, and then where the last one ends."""
    result = np.zeros(len(counts) + 1, np.int32)
    np.add.accumulate(counts, dtype=np.int32, out=result[1:])
    return result


def ranges(starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Concatenates the ranges [start, start + count). Returns which range each element is from, and the elements."""
    owner = np.repeat(arange(len(counts)), counts)
    shift = (starts - offsets(counts)[:-1]).astype(np.int32, copy=False)
    return owner, shift[owner] + arange(len(owner))


def pair_keys(major: Ints, minor: Ints, minor_bound: int) -> Ints:
    """Packs each pair into one int64, such that they sort as the pairs do."""
    return major.astype(np.int64) * minor_bound + minor


def run_starts(ordered: Ints) -> Flags:
    """Flags the first element of each run of equal ones."""
    flags = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=flags[1:])
    return flags


def sort_order(keys: Ints) -> Ints:
    """Returns the stable sorting permutation of non-negative keys."""
    size = len(keys)
    if not (descents := np.count_nonzero(keys[1:] < keys[:-1])):
        return arange(size)
    bits = size.bit_length()
    # The stable sort merges ascending runs, which wins while they are long and stay in the cache.
    if 8 * descents < size < 1 << 18 or int(keys.max()).bit_length() + bits > 63:
        return np.argsort(keys, kind="stable").astype(np.int32)
    # Otherwise NumPy's plain sort, being vectorised, is several times faster, so the position rides in the key.
    packed = keys.astype(np.int64)
    packed <<= bits
    packed |= arange(size)
    packed.sort()
    packed &= (1 << bits) - 1
    return packed.astype(np.int32)


def order_of_pairs(major: Ints, minor: Ints, spread: int) -> Ints:
    """Returns the stable sorting permutation of pairs, whose minor parts differ by less than `spread`."""
    keys = major * np.int64(spread)
    keys += minor
    return keys.argsort(kind="stable").astype(np.int32) if len(keys) < 256 else sort_order(keys + spread)


def distinct(keys: Ints) -> tuple[Ints, Ints]:
    """Returns the position of each distinct key's first occurrence, in key order, and each key's rank among those."""
    order = sort_order(keys)
    first = run_starts(keys[order])
    rank = np.empty(len(keys), np.int32)
    rank[order] = np.cumsum(first, dtype=np.int32) - 1
    return order[first], rank


def find(ordered: Ints, queries: Ints) -> Ints:
    """Finds each query's first position in a sorted array, or -1."""
    if not len(ordered):
        return np.full(len(queries), -1, np.int32)
    at = np.minimum(np.searchsorted(ordered, queries), len(ordered) - 1).astype(np.int32)
    at[ordered[at] != queries] = -1
    return at


def chain_ends(step: Ints) -> Ints:
    """Follows `step` from each position to a fixed point, by pointer jumping. A cycle ends on one of its members."""
    for _ in range(len(step).bit_length()):
        further = step[step]
        if np.array_equal(further, step):
            break
        step = further
    return step


def chain_sums(parent: Ints, values: Ints) -> Ints:
    """Sums `values` from each node of a forest up to its root, by pointer jumping. A root's parent is -1."""
    total, jump = values.astype(np.int64), parent.copy()
    active = where(jump >= 0)
    while len(active):
        target = jump[active]
        total[active] += total[target]
        jump[active] = jump[target]
        active = active[jump[active] >= 0]
    return total


def bit_lengths(values: Ints) -> Ints:
    """Does `int.bit_length` for each of some non-negative integers."""
    return np.frexp(values)[1].astype(np.int32)


def frozen(array: Ints) -> Ints:
    """Makes the array read-only, and returns it."""
    array.flags.writeable = False
    return array


def read_only(indices: Ints) -> Ints:
    """Gives indices the type that an automaton's have, since a loop would be compiled again for any other."""
    indices = np.ascontiguousarray(indices, np.int32)
    return frozen(indices.view()) if indices.flags.writeable else indices


def padding(shape: tuple[int, ...], fill: ArrayLike = 0, dtype: DTypeLike = np.int32) -> Ints:
    """Does `np.full`. A large array is aligned, so that JAX on a CPU shares its memory, and does not copy it."""
    size, is_blank = math.prod(shape) * np.dtype(dtype).itemsize, isinstance(fill, int) and fill == 0
    make = np.zeros if is_blank else np.empty
    if size < 1 << 16:
        array = make(shape, dtype)
    else:
        memory = make(size + _ALIGNMENT, np.uint8)
        start = -memory.ctypes.data % _ALIGNMENT
        array = memory[start : start + size].view(dtype).reshape(shape)
    if not is_blank:
        array[...] = fill
    return array
