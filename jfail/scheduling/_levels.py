"""Longest-path depths and cycles of a directed graph, without a Python step for each node."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jfail._base.arrays import Ints, arange, offsets, ranges, run_starts, sort_order, where
from jfail._base.errors import CycleError
from jfail.automaton import describe_cycle

# Peeling costs a round of NumPy calls a level, which pays while there are this many edges for each round.
_EDGES_A_ROUND = 400


def graph_of(counts: Ints, successors: Ints) -> Any:
    """A sparse matrix from each node's number of successors and their concatenated lists."""
    data = np.ones(len(successors), bool)
    return scipy.sparse.csr_array((data, successors, offsets(counts)), shape=(len(counts),) * 2)


def graph_from_edges(sources: Ints, targets: Ints, count: int) -> Any:
    return graph_of(np.bincount(sources, minlength=count), targets[sort_order(sources)])


def levels(graph: Any) -> Ints | None:
    """For each node, the most edges on a path from it. None if there is a cycle."""
    result = _peel(graph, graph.nnz // _EDGES_A_ROUND, patient=False)
    if result is not None:
        return result if result.min(initial=0) >= 0 else None
    count, rank = _components(graph)
    if count < len(rank) or graph.diagonal().any():
        return None
    sources = np.repeat(arange(count), np.diff(graph.indptr))
    drop = rank[sources] - rank[graph.indices]
    if drop.min(initial=1) < 1:  # SciPy numbers components in reverse topological order, but does not promise to.
        return _peel(graph, count + 1, patient=True)
    # A path from a sink to a node of rank r costs 2r minus its number of edges, so the cheapest is the longest.
    sinks = where(np.diff(graph.indptr) == 0)
    costs = np.concatenate([2.0 * drop - 1, 2.0 * rank[sinks] + 1])
    edges = np.concatenate([graph.indices, np.full(len(sinks), count, np.int32)]), np.concatenate([sources, sinks])
    order = sort_order(edges[0])
    reverse = scipy.sparse.csr_array(
        (costs[order], edges[1][order], offsets(np.bincount(edges[0], minlength=count + 1))), shape=(count + 1,) * 2
    )
    return (2.0 * rank + 1 - csgraph.dijkstra(reverse, indices=count)[:count]).astype(np.int32)


def _peel(graph: Any, rounds: int, *, patient: bool) -> Ints | None:
    """Kahn's algorithm a level at a time, with -1 for nodes that reach a cycle. None if it needs more rounds.

    Unless `patient`, it also gives up once the rounds so far have been too narrow to pay.
    """
    if rounds < 256 and rounds <= graph.shape[0]:
        return None
    reverse, waiting = graph.tocsc(), np.diff(graph.indptr)
    degree, result = np.diff(reverse.indptr), np.full(graph.shape[0], -1, np.int32)
    ready, edges = where(waiting == 0), 0
    for level in range(rounds):
        if not len(ready):
            return result
        result[ready] = level
        readers = reverse.indices[ranges(reverse.indptr[ready], degree[ready])[1]]
        if (edges := edges + len(readers)) < (level - 64) * _EDGES_A_ROUND and not patient:
            return None
        np.subtract.at(waiting, readers, np.int32(1))
        ready = np.sort(readers[waiting[readers] == 0])
        ready = ready[run_starts(ready)]
    return None


def _components(graph: Any) -> tuple[int, Ints]:
    # Repeated edges can make SciPy's search loop.
    simple = graph.astype(np.float64)
    simple.sum_duplicates()
    return csgraph.connected_components(simple, connection="strong")


def find_cycle(graph: Any) -> list[int]:
    """The nodes of one cycle, in order; empty if there is none."""
    if not graph.shape[0]:
        return []
    component = _components(graph)[1]
    cyclic = where((np.bincount(component)[component] > 1) | graph.diagonal())
    if not len(cyclic):
        return []
    start = int(cyclic[0])
    reached, before = csgraph.breadth_first_order(graph, start)
    cycle = [int(reached[np.isin(reached, graph[:, [start]].nonzero()[0])][0])]
    while cycle[-1] != start:
        cycle.append(int(before[cycle[-1]]))
    return cycle[::-1]


def cycle_error(states: list[int]) -> CycleError:
    error = CycleError(
        f"The automaton has a cycle through the states {describe_cycle(states)}, and a schedule needs finitely "
        "many paths. Intersect it with a sentence or lattice first (`jfail.intersect`, `jfail rescore`), "
        "or sum its paths of every length: `jfail.Chain.from_automaton(fsa).closure(fsa.weights)`, or `jfail pathsum` "
        "with --algorithm auto."
    )
    error._states = states
    return error


def union_cycle_error(states: list[int], algorithm: str) -> CycleError:
    return CycleError(
        f"Arcs and failure arcs together form a cycle through the states {describe_cycle(states)}, which "
        f'algorithm="{algorithm}" cannot order. Use algorithm="auto", which needs only the paths to be finite.'
    )
