"""An automaton's statistics, with the predicted cost of each algorithm."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from jfail._base.arrays import chain_sums
from jfail.automaton import Automaton, require_automaton
from jfail.scheduling._counts import circuit_costs, common_cost, count_inherited
from jfail.scheduling._general.order import greedy_order, is_compatible
from jfail.scheduling._general.splitting import aggregator_costs
from jfail.scheduling._trees import GroupedArcs, group_arcs


@dataclasses.dataclass(frozen=True)
class Stats:
    """What `jfail.stats` finds. `print` it for a table.

    Attributes:
        states: |Q|.
        arcs: |E|, epsilons included.
        failures: the failure arcs.
        labels: |Σ|, the labels that occur.
        sparsity: s, the mean fraction of Σ that a state has arcs for.
        expanded_sparsity: s̄, the same after failure expansion.
        largest_tree: the states in the largest failure tree.
        longest_failure_path: the states on the longest failure path.
        expanded_arcs: |Ē|, counted without expanding.
        compatible: whether the greedy order visits each state once; None if arcs and failure arcs form a cycle.
        costs: each algorithm's predicted operations, after the paper's table 1. For `general`, the nodes of
            its trees that are touched.
    """

    states: int
    arcs: int
    failures: int
    labels: int
    sparsity: float
    expanded_sparsity: float
    largest_tree: int
    longest_failure_path: int
    expanded_arcs: int
    compatible: bool | None
    costs: Mapping[str, int]

    def __str__(self) -> str:
        rows = {
            "states": f"{self.states:,}",
            "arcs": f"{self.arcs:,}",
            "failure arcs": f"{self.failures:,}",
            "labels": f"{self.labels:,}",
            "sparsity s": f"{self.sparsity:.3g}",
            "sparsity when expanded": f"{self.expanded_sparsity:.3g}",
            "largest failure tree": f"{self.largest_tree:,}",
            "longest failure path": f"{self.longest_failure_path:,}",
            "arcs when expanded": f"{self.expanded_arcs:,}",
            "greedy order": {True: "compatible", False: "not compatible", None: "none: cyclic"}[self.compatible],
        } | {f"predicted cost of {name}": f"{cost:,}" for name, cost in self.costs.items()}
        return "\n".join(f"{name:<28}{value:>18}" for name, value in rows.items())


def stats(fsa: Automaton) -> Stats:
    """Measures an automaton, cyclic or not, in about the time that sorting its arcs takes. Paper, §7."""
    groups = group_arcs(require_automaton(fsa))
    forest, counts, labels = groups.forest, count_inherited(groups), int(np.count_nonzero(np.bincount(groups.label)))
    order = greedy_order(fsa, forest)
    compatible = None if order is None else bool(is_compatible(forest, order))
    costs = circuit_costs(groups, counts)
    costs |= {"general": _general_cost(groups, bool(compatible)), "ring": costs.pop("ring")}
    num_pairs = max(fsa.num_states * labels, 1)
    return Stats(
        states=fsa.num_states,
        arcs=fsa.num_arcs,
        failures=fsa.num_failures,
        labels=labels,
        sparsity=len(groups.state) / num_pairs,
        expanded_sparsity=counts.labels / num_pairs,
        largest_tree=int(np.bincount(forest.root).max(initial=0)),
        longest_failure_path=int(forest.depth.max(initial=-1)) + 1,
        expanded_arcs=counts.arcs + len(groups.epsilons),
        compatible=compatible,
        costs=costs,
    )


def _general_cost(groups: GroupedArcs, has_compatible_order: bool) -> int:
    forest, costs = groups.forest, aggregator_costs(groups, "fenwick")
    has_fallback = forest.depth > 0
    # Out of order, a state may cost a Visit of every fallback but the root. Splitting caps that at two copies.
    visits = costs.visit if has_compatible_order else chain_sums(forest.fallback, costs.visit * has_fallback)
    return common_cost(groups) + int(np.where(has_fallback, np.minimum(visits, 2 * costs.split), costs.split).sum())
