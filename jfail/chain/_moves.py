"""Lists the arcs of an automaton so that a scan can find all that a state has or inherits."""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import Ints, arange, offsets, pair_keys, ranges, sort_order, where
from jfail.automaton import EPSILON
from jfail.chain._position import ArcList, Moves
from jfail.scheduling._levels import graph_from_edges, levels
from jfail.scheduling._trees import ArcGroups


def list_moves(groups: ArcGroups, continuations: Ints, arc_edges: Ints, failure_edges: Ints | None) -> Moves:
    """For an automaton with no cycle of epsilons, given each arc's edge and that of each state's failure arc."""
    fsa, forest = groups.fsa, groups.forest
    is_first = np.zeros(fsa.num_arcs, bool)
    is_first[groups.arcs[groups.bounds[:-1]]] = True
    one_root = np.count_nonzero(forest.fallback < 0) == 1
    firsts = _listed(groups, where(is_first), least_depth=int(one_root))
    first_of, root_row = np.full(fsa.num_arcs, -1, np.int32), np.full(len(fsa.symbols), -1, np.int32)
    first_of[firsts.arcs[:-1]] = arange(len(groups))
    first_of[groups.arcs] = np.repeat(first_of[groups.arcs[groups.bounds[:-1]]], groups.sizes)
    if one_root:
        own = where(is_first & (forest.depth[fsa.sources] == 0))
        root_row[fsa.labels[own]] = first_of[own]
    epsilons = where(fsa.labels == EPSILON)
    runs = levels(graph_from_edges(fsa.sources[epsilons], fsa.targets[epsilons], fsa.num_states))
    assert runs is not None
    return Moves(
        firsts,
        root_row,
        _listed(groups, where(~is_first), least_depth=0),
        first_of,
        fsa.labels,
        arc_edges,
        continuations,
        forest.depth[fsa.sources],
        forest.depth,
        np.where(forest.fallback < 0, arange(fsa.num_states), forest.fallback),
        failure_edges,
        int(forest.depth.max()),
        int(runs.max()),
    )


def _listed(groups: ArcGroups, arcs: Ints, least_depth: int) -> ArcList:
    sources, depth, count = groups.fsa.sources[arcs], groups.forest.depth, groups.fsa.num_states
    counts, by_depth = np.bincount(sources, minlength=count).astype(np.int32), sort_order(depth)
    starts, widths = np.empty(count, np.int32), np.zeros(int(depth.max()) + 1, np.int32)
    starts[by_depth] = offsets(counts[by_depth])[:-1]
    np.maximum.at(widths, depth, counts)
    widths[:least_depth] = 0
    ordered = arcs[sort_order(pair_keys(depth[sources], sources, count))]
    return ArcList(np.append(ordered, np.int32(0)), starts, counts, *ranges(np.zeros_like(widths), widths))
