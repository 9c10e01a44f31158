"""An automaton's statistics, and the cost model that `auto` chooses by."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from jfail._base.arrays import Ints, chain_sums
from jfail._base.errors import CycleError
from jfail.automaton import Automaton, require_automaton
from jfail.scheduling._circuits.wavefront import has_few_relays
from jfail.scheduling._general.order import greedy_order, is_compatible
from jfail.scheduling._general.splitting import AggregatorCosts
from jfail.scheduling._trees import ArcGroups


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
    groups = ArcGroups.of(require_automaton(fsa))
    forest, labels = groups.forest, len(np.unique(groups.label))
    try:
        compatible = is_compatible(groups, greedy_order(groups))
    except CycleError:
        compatible = None
    ring = _common_cost(groups) + 3 * fsa.num_failures + int((groups.overridden >= 0).sum() + groups.skipped.sum())
    costs = circuit_costs(groups) | {"general": _general_cost(groups, bool(compatible)), "ring": ring}
    num_pairs = max(fsa.num_states * labels, 1)
    return Stats(
        states=fsa.num_states,
        arcs=fsa.num_arcs,
        failures=fsa.num_failures,
        labels=labels,
        sparsity=len(groups) / num_pairs,
        expanded_sparsity=int(groups.expanded(np.ones(len(groups), np.int32)).sum()) / num_pairs,
        largest_tree=int(np.bincount(forest.root).max(initial=0)),
        longest_failure_path=int(forest.depth.max(initial=-1)) + 1,
        expanded_arcs=int(groups.expanded(groups.sizes).sum()) + fsa.num_arcs - len(groups.arcs),
        compatible=compatible,
        costs=costs,
    )


def circuit_costs(groups: ArcGroups) -> dict[str, int]:
    """Predicts the terms of each circuit that does not subtract, in the order that settles a tie."""
    num_labels = groups.expanded(np.ones(len(groups), np.int32))  # [states], own and inherited.
    inherited_labels = int(num_labels.sum()) - len(groups)
    inherited_arcs = int(groups.expanded(groups.sizes).sum()) - len(groups.arcs)
    # Copying needs a node of its own for each summand of a fallback.
    summands_of_fallbacks = int(num_labels[groups.forest.is_fallback].sum())
    return {
        "wavefront": _common_cost(groups) + _wavefront_cost(groups, num_labels),
        "memo": _common_cost(groups) + inherited_labels + summands_of_fallbacks,
        "expand": _common_cost(groups) + inherited_arcs + summands_of_fallbacks,
    }


def _common_cost(groups: ArcGroups) -> int:
    """Counts what every algorithm pays for: the arcs, and each state's initial and final weight."""
    return groups.fsa.num_arcs + 2 * groups.fsa.num_states


def _wavefront_cost(groups: ArcGroups, num_labels: Ints) -> int:
    fsa = groups.fsa
    if not has_few_relays(groups):
        return int(4 * len(groups) * np.log2(max(num_labels.max(), 2)))
    # k holes in a list of n leave at most n - k items, in about k + 1 ranges of log(n / k) terms each.
    holes = np.bincount(groups.state[groups.overridden >= 0], minlength=fsa.num_states)[fsa.failure_sources]
    items = num_labels[fsa.fallbacks]
    terms = np.minimum(items - holes, holes * np.log2(1 + items / holes.clip(1)) + 1)
    inherited_by_fallbacks = (num_labels - np.diff(groups.state_bounds))[groups.forest.is_fallback]
    relays = min(int(groups.skipped.sum()), int(inherited_by_fallbacks.sum()))
    return int(terms.sum()) + fsa.num_failures + relays


def _general_cost(groups: ArcGroups, has_compatible_order: bool) -> int:
    forest, costs = groups.forest, AggregatorCosts.of(groups, "fenwick")
    has_fallback = forest.depth > 0
    # Out of order, a state may cost a Visit of every fallback but the root. Splitting caps that at two copies.
    visits = costs.visit if has_compatible_order else chain_sums(forest.fallback, costs.visit * has_fallback)
    return _common_cost(groups) + int(np.where(has_fallback, np.minimum(visits, 2 * costs.split), costs.split).sum())
