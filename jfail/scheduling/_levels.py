"""Longest-path depths and cycles of a directed graph, without a Python step for each node."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jfail._base.arrays import Ints, arange, offsets, ranges, run_starts, sort_order, where
from jfail._base.errors import CycleError
from jfail.automaton import describe_cycle

Graph: TypeAlias = scipy.sparse.csr_array

# Kahn's algorithm costs a round of NumPy calls for each level, which pays while there are this many edges for each.
_EDGES_PER_ROUND = 400


def graph_of(counts: Ints, successors: Ints) -> Graph:
    """Makes a graph from each node's number of successors, and their lists one after another."""
    return Graph((np.ones(len(successors), bool), successors, offsets(counts)), shape=(len(counts), len(counts)))


def graph_from_edges(sources: Ints, targets: Ints, num_nodes: int) -> Graph:
    return graph_of(np.bincount(sources, minlength=num_nodes), targets[sort_order(sources)])


def levels(graph: Graph) -> Ints | None:
    """Finds for each node the most edges on a path from it. Returns None if there is a cycle."""
    found = _levels_by_rounds(graph, graph.nnz // _EDGES_PER_ROUND, gives_up_if_narrow=True)
    if found is not None:
        return found if found.min(initial=0) >= 0 else None

    # The graph is deep and narrow. Without a cycle each node is a component, and their numbers rank the nodes.
    num_components, rank = _strong_components(graph)
    if num_components < len(rank) or graph.diagonal().any():
        return None
    sources = np.repeat(arange(len(rank)), np.diff(graph.indptr))
    if (
        rank[sources] <= rank[graph.indices]
    ).any():  # SciPy gives a reverse topological order, but does not promise to.
        return _levels_by_rounds(graph, len(rank) + 1, gives_up_if_narrow=False)
    return _levels_by_dijkstra(graph, sources, rank)


def _levels_by_dijkstra(graph: Graph, sources: Ints, rank: Ints) -> Ints:
    """Finds longest paths as cheapest ones, given a rank that falls along every edge.

    An edge costs twice the fall in rank, less 1. From an extra node below all the sinks, a path of n edges then reaches
    a node of rank r at the cost 2r + 1 - n.
    """
    extra = len(rank)
    sinks = where(np.diff(graph.indptr) == 0)
    costs = np.concatenate([2.0 * (rank[sources] - rank[graph.indices]) - 1, 2.0 * rank[sinks] + 1])
    lower = np.concatenate([graph.indices, np.full(len(sinks), extra, np.int32)])
    upper = np.concatenate([sources, sinks])
    order, bounds = sort_order(lower), offsets(np.bincount(lower, minlength=extra + 1))
    upwards = Graph((costs[order], upper[order], bounds), shape=(extra + 1, extra + 1))
    return (2.0 * rank + 1 - csgraph.dijkstra(upwards, indices=extra)[:extra]).astype(np.int32)


def _levels_by_rounds(graph: Graph, max_rounds: int, *, gives_up_if_narrow: bool) -> Ints | None:
    """Runs Kahn's algorithm a level at a time. A node that reaches a cycle gets -1.

    It returns None if it needs more rounds, and may do so once those so far have had too few edges to pay.
    """
    if max_rounds < 256 and max_rounds <= graph.shape[0]:
        return None
    reverse = graph.tocsc()
    num_predecessors, successors_to_come = np.diff(reverse.indptr), np.diff(graph.indptr)
    found = np.full(graph.shape[0], -1, np.int32)
    ready, num_edges = where(successors_to_come == 0), 0
    for level in range(max_rounds):
        if not len(ready):
            return found
        found[ready] = level
        predecessors = reverse.indices[ranges(reverse.indptr[ready], num_predecessors[ready])[1]]
        num_edges += len(predecessors)
        if gives_up_if_narrow and num_edges < (level - 64) * _EDGES_PER_ROUND:
            return None
        np.subtract.at(successors_to_come, predecessors, np.int32(1))
        ready = np.sort(predecessors[successors_to_come[predecessors] == 0])
        ready = ready[run_starts(ready)]
    return None


def _strong_components(graph: Graph) -> tuple[int, Ints]:
    """Returns their number, and the component of each node."""
    simple = graph.astype(np.float64)
    simple.sum_duplicates()  # Repeated edges can make SciPy's search loop.
    return csgraph.connected_components(simple, connection="strong")


def find_cycle(graph: Graph) -> list[int]:
    """Lists the nodes of one cycle in order, or none if there is no cycle."""
    if not graph.shape[0]:
        return []
    _, component = _strong_components(graph)
    cyclic = where((np.bincount(component)[component] > 1) | graph.diagonal())
    if not len(cyclic):
        return []
    start = int(cyclic[0])
    reached, before = csgraph.breadth_first_order(graph, start)
    predecessors, _ = graph[:, [start]].nonzero()
    cycle = [int(reached[np.isin(reached, predecessors)][0])]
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
