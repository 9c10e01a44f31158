"""Pictures of automata, through Graphviz."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import jax
import numpy as np

from jfail import backward, paths
from jfail._base.errors import CycleError, JfailError
from jfail._base.limits import check_limit
from jfail._base.values import Value, flatten
from jfail.automaton import EPSILON, Automaton, fallback_table, require_automaton
from jfail.scheduling import schedule
from jfail.weights import fields

if TYPE_CHECKING:
    import graphviz

_FAILURE_COLOUR, _BEST_COLOUR = "#b35900", "#1f5fbf"
_LONGEST_LABEL = 60


def draw(fsa: Automaton, *, best_path: bool = False, marginals: bool = False) -> graphviz.Digraph:
    """Draws a `graphviz.Digraph`: a notebook shows it inline, `.render()` writes it, and `.source` is its DOT text.

    Failure arcs are dashed, and weights of one are left out. Needs the extra `jfail[draw]`.

    Args:
        fsa: an automaton within the limit `drawing`, which counts arcs and states.
        best_path: whether to colour the best path. This and `marginals` need an acyclic automaton.
        marginals: whether to show each arc's marginal, in brackets and as its thickness.
    """
    size = require_automaton(fsa).num_arcs + fsa.num_failures + fsa.num_states
    check_limit("drawing", size, "The picture would have {} arcs and states", "Draw its intersection with one sentence")
    try:
        import graphviz
    except ImportError:
        raise JfailError("Drawing needs the extra `draw`. Install it: pip install graphviz") from None
    arcs, failures, initial, final = (_weight_texts(fsa, values) for values in fields(fsa.weights))
    try:
        planned = schedule(fsa) if best_path or marginals else None
    except CycleError:
        raise CycleError(
            "The automaton has a cycle, so it has no best path or marginals to show. Draw it without them, or draw its "
            "intersection with a sentence."
        ) from None
    best = _best_edges(fsa, paths.best_path(planned, fsa.weights)) if planned and best_path else set()
    posteriors = None
    if planned and marginals:
        found = backward.marginals(planned, fsa.weights)
        posteriors = np.concatenate([found.arcs, found.failures])

    font = {"fontname": "Helvetica", "fontsize": "11"}
    graph = graphviz.Digraph(graph_attr={"rankdir": "LR"}, node_attr={"shape": "circle", **font}, edge_attr=font)
    zero = _weight_text(fsa, fsa.semiring.zero)
    for state in range(fsa.num_states):
        ending = {} if final[state] == zero else {"shape": "doublecircle", "label": _label(state, final[state])}
        graph.node(str(state), **ending)
        if initial[state] != zero:
            graph.node(f"start{state}", label="", shape="none", width="0", height="0")
            graph.edge(f"start{state}", str(state), label=initial[state])

    names = ["ε" if label == EPSILON else fsa.symbols[label] for label in fsa.labels.tolist()]
    names += ["φ"] * fsa.num_failures
    sources, targets = np.append(fsa.sources, fsa.failure_sources), np.append(fsa.targets, fsa.fallbacks)
    for edge, (source, target, name, weight) in enumerate(zip(sources, targets, names, arcs + failures)):
        label, style = _label(name, weight), dict[str, str]()
        if edge >= fsa.num_arcs:
            style |= {"style": "dashed", "color": _FAILURE_COLOUR, "fontcolor": _FAILURE_COLOUR}
        if edge in best:
            style |= {"color": _BEST_COLOUR, "fontcolor": _BEST_COLOUR, "penwidth": "2.2"}
        if posteriors is not None:
            label += f" [{posteriors[edge]:.2f}]"
            style["penwidth"] = f"{0.5 + 3 * np.clip(np.nan_to_num(posteriors[edge]), 0, 1):.2f}"
        graph.edge(str(source), str(target), label=graphviz.nohtml(label), **style)
    return graph


def _best_edges(fsa: Automaton, path: paths.Path) -> set[int]:
    """Collects the path's arcs, and its failure arcs numbered after all the arcs."""
    fallback, failure = fallback_table(fsa)
    state, edges = int(path.start), set()
    for arc in (arc for arc in path.arcs.tolist() if arc >= 0):
        while state != fsa.sources[arc]:
            edges.add(fsa.num_arcs + int(failure[state]))
            state = fallback[state]
        edges.add(arc)
        state = fsa.targets[arc]
    return edges


def _label(name: Hashable, weight: str) -> str:
    """Makes text that Graphviz shows as it is: no escape, entity or control character survives."""
    text = str(name) if len(str(name)) <= _LONGEST_LABEL else str(name)[: _LONGEST_LABEL - 1] + "…"
    text = "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
    return text.replace("\\", "\\\\").replace("&", "&amp;") + (f" / {weight}" if weight else "")


def _weight_texts(fsa: Automaton, values: Value) -> list[str]:
    leaves, structure = flatten(values)
    return [_weight_text(fsa, structure.unflatten(row)) for row in zip(*map(np.asarray, leaves))]


def _weight_text(fsa: Automaton, value: Value) -> str:
    """Formats a weight. The text of one is empty."""
    if all(jax.tree.leaves(jax.tree.map(np.array_equal, value, fsa.semiring.one))):
        return ""
    with np.printoptions(formatter={"float_kind": lambda x: f"{x:.4g}"}):
        parts = [np.array2string(np.asarray(x)).replace("\n", "") for x in jax.tree.leaves(value)]
    return parts[0] if len(parts) == 1 else f"({', '.join(parts)})"
