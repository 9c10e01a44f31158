"""Depths and cycles of a directed graph."""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import Flags, Ints, arange
from jfail._base.errors import CycleError
from jfail._base.loops import loop
from jfail.automaton import Automaton, describe_cycle

UNREACHED, _ON_PATH = -1, -2


@loop(work=lambda keys, num_keys: (len(keys) + num_keys) // 4)
def group_by(keys: Ints, num_keys: int) -> tuple[Ints, Ints]:
    """Lists the positions of each key in turn, leaving out negative keys. Returns their bounds, and that list."""
    bounds = np.zeros(num_keys + 2, np.int32)
    for key in keys:
        if key >= 0:
            bounds[key + 2] += 1
    for key in range(num_keys):
        bounds[key + 2] += bounds[key + 1]
    positions = np.empty(bounds[num_keys + 1], np.int32)
    for position in range(len(keys)):
        key = keys[position]
        if key >= 0:
            positions[bounds[key + 1]] = position
            bounds[key + 1] += 1
    return bounds[: num_keys + 1], positions


def search_depths(bounds: Ints, successors: Ints, first: int, starts: Ints) -> tuple[Ints, Ints]:
    """Finds the most edges on a path from each node that the starts reach, by a depth-first search.

    Nodes are numbered from `first`, and a lower number is no node. `bounds` says where each one's `successors` begin.
    Returns the depths, and the nodes of a cycle if it has met one. Both count the nodes from 0.
    """
    depth, path = np.full(len(bounds) - 1, UNREACHED, np.int32), np.empty((len(bounds), 3), np.int32)
    cycle_start, cycle_end = _search(bounds, successors, first, starts, depth, path)
    return depth, path[cycle_start:cycle_end, 0]


@loop(work=lambda bounds, successors, *_: len(bounds) + len(successors) // 8)
def _search(bounds: Ints, successors: Ints, first: int, starts: Ints, depth: Ints, path: Ints) -> tuple[int, int]:
    """`path` holds each node on the way, the edge that it has come to, and its depth so far. Returns a cycle's rows."""
    for start in starts:
        node = start - first
        if node < 0 or depth[node] != UNREACHED:
            continue
        edge, deepest, length = bounds[node], 0, 0
        depth[node] = _ON_PATH
        while length >= 0:
            successor, end = -1, bounds[node + 1]
            while edge < end:
                successor = successors[edge] - first
                if successor >= 0:
                    if depth[successor] < 0:
                        break
                    deepest = max(deepest, depth[successor] + 1)
                edge += 1
            if edge == end:
                depth[node], length = deepest, length - 1
                if length >= 0:
                    node, edge, deepest = path[length, 0], path[length, 1] + 1, max(path[length, 2], deepest + 1)
                continue
            path[length, 0], path[length, 1], path[length, 2] = node, edge, deepest
            length += 1
            if depth[successor] == _ON_PATH:
                row = 0
                while path[row, 0] != successor:
                    row += 1
                return row, length
            node, edge, deepest = successor, bounds[successor], 0
            depth[node] = _ON_PATH
    return 0, 0


def depths_or_cycle(sources: Ints, targets: Ints, num_nodes: int) -> tuple[Ints, list[int]]:
    """Finds for each node the most edges on a path from it. If they have a cycle, it lists one in its place."""
    if not len(sources):
        return np.zeros(num_nodes, np.int32), []
    bounds, edges = group_by(sources.astype(np.int32), int(num_nodes))
    depths, cycle = search_depths(bounds, targets[edges].astype(np.int32), 0, arange(num_nodes))
    return depths, from_lowest(cycle)


def reached_from(sources: Ints, targets: Ints, start: int, num_nodes: int) -> Flags:
    """Flags the nodes that some path from `start` leads to."""
    from scipy.sparse import csgraph, csr_array  # It takes longer to import than a small job takes.

    graph, flags = (
        csr_array((np.ones(len(sources), bool), (sources, targets)), (num_nodes,) * 2),
        np.zeros(num_nodes, bool),
    )
    flags[csgraph.breadth_first_order(graph, start, return_predecessors=False)] = True
    return flags


def from_lowest(cycle: Ints) -> list[int]:
    """Lists a cycle from its lowest node."""
    return np.roll(cycle, -cycle.argmin()).tolist() if len(cycle) else []


def cycle_error(states: list[int]) -> CycleError:
    error = CycleError(
        f"The automaton has a cycle through the states {describe_cycle(states)}, and a schedule needs finitely "
        "many paths. Intersect it with a sentence or lattice first (`jfail.intersect`, `jfail rescore`), "
        "or sum its paths of every length: `jfail.Chain.from_automaton(fsa).closure(fsa.weights)`, or `jfail pathsum` "
        "with --algorithm auto."
    )
    error._states = states
    return error


def unordered_error(fsa: Automaton, algorithm: str) -> CycleError:
    """Names the cycle that keeps an algorithm from ordering the states by both their arcs and their failure arcs."""
    if cycle := depths_or_cycle(fsa.sources, fsa.targets, fsa.num_states)[1]:
        return cycle_error(cycle)
    sources, targets = np.append(fsa.sources, fsa.failure_sources), np.append(fsa.targets, fsa.fallbacks)
    _, cycle = depths_or_cycle(sources, targets, fsa.num_states)
    return CycleError(
        f"Arcs and failure arcs together form a cycle through the states {describe_cycle(cycle)}, which "
        f'algorithm="{algorithm}" cannot order. Use algorithm="auto", which needs only the paths to be finite.'
    )
