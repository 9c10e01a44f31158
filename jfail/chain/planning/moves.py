"""Lists the arcs of an automaton so that a scan can find all that a state has or inherits."""

from __future__ import annotations

import numpy as np

from jfail._base.arrays import Ints, arange, offsets, pair_keys, ranges, sort_order, where
from jfail.automaton import Automaton
from jfail.chain._position import ArcList, Moves
from jfail.scheduling import GroupedArcs


def list_moves(
    fsa: Automaton,
    groups: GroupedArcs,
    continuations: Ints,
    arc_edges: Ints,
    failure_edges: Ints | None,
    most_epsilons: int,
) -> Moves:
    """Lists the moves of an automaton with no cycle of epsilons. The other arguments are fields of `Moves`."""
    forest = groups.forest
    first_of_group = groups.arcs[groups.bounds[:-1]]
    is_first = np.zeros(fsa.num_arcs, bool)
    is_first[first_of_group] = True
    has_one_root = np.count_nonzero(forest.fallback < 0) == 1
    first_arcs = _arc_list(fsa, forest.depth, where(is_first), least_depth=1 if has_one_root else 0)

    first_of = np.full(fsa.num_arcs, -1, np.int32)
    first_of[first_arcs.arcs[:-1]] = arange(len(groups.state))
    first_of[groups.arcs] = np.repeat(first_of[first_of_group], np.diff(groups.bounds))

    root_row = np.full(len(fsa.symbols), -1, np.int32)
    if has_one_root:
        root_arcs = where(is_first & (forest.depth[fsa.sources] == 0))
        root_row[fsa.labels[root_arcs]] = first_of[root_arcs]

    return Moves(
        first_arcs=first_arcs,
        root_row=root_row,
        other_arcs=_arc_list(fsa, forest.depth, where(~is_first), least_depth=0),
        first_of=first_of,
        labels=fsa.labels,
        edges=arc_edges,
        continuations=continuations,
        arc_depths=forest.depth[fsa.sources],
        depths=forest.depth,
        fallbacks=np.where(forest.fallback < 0, arange(fsa.num_states), forest.fallback),
        failure_edges=failure_edges,
        deepest=int(forest.depth.max()),
        most_epsilons=most_epsilons,
    )


def _arc_list(fsa: Automaton, depth: Ints, arcs: Ints, least_depth: int) -> ArcList:
    """Lists these arcs. Those whose source has less than `least_depth` get no options."""
    sources, num_states = fsa.sources[arcs], fsa.num_states
    counts = np.bincount(sources, minlength=num_states).astype(np.int32)
    by_depth = sort_order(depth)
    starts = np.empty(num_states, np.int32)
    starts[by_depth] = offsets(counts[by_depth])[:-1]

    options_per_depth = np.zeros(int(depth.max()) + 1, np.int32)
    np.maximum.at(options_per_depth, depth, counts)
    options_per_depth[:least_depth] = 0
    option_depths, option_ranks = ranges(np.zeros_like(options_per_depth), options_per_depth)

    ordered = arcs[sort_order(pair_keys(depth[sources], sources, num_states))]
    return ArcList(np.append(ordered, np.int32(0)), starts, counts, option_depths, option_ranks)
