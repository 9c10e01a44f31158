"""Draws failure_arc.png and circuit.png, both of the tutorial's automaton: `python docs/pictures.py`."""

import re
from pathlib import Path

import graphviz
import numpy as np

import jfail
from jfail.semirings import Real

FONT = {"fontname": "Helvetica", "fontsize": "11"}
ARCS = [(0, "cat", 2, 0.6), (1, "cat", 2, 0.2), (1, "dog", 2, 0.5), (1, "fox", 2, 0.3)]
ENDS = {"initial": {0: 1.0}, "final": {2: 1.0}, "semiring": Real}
AUTOMATON = jfail.Automaton.from_arcs(ARCS, failures=[(0, 1, 0.5)], **ENDS)


def add_automaton(graph: graphviz.Digraph, name: str, title: str, fsa: jfail.Automaton) -> None:
    """Adds `jfail.draw`'s picture as a titled part of the graph. Its nodes are renamed, so that parts stay apart."""
    with graph.subgraph(name=f"cluster_{name}", graph_attr={"label": title, "color": "white"}) as part:
        part.attr("node", shape="circle")
        for state in range(fsa.num_states):
            part.node(f"{name}{state}", str(state))
        for line in jfail.draw(fsa).body:
            part.body.append(re.sub(r"(^\t|-> )(\w+)", rf"\1{name}\2", line))


def three_treatments() -> graphviz.Digraph:
    """The automaton, its expansion, and its misreading with an epsilon, each with its pathsum."""
    parts = {
        "A failure arc": AUTOMATON,
        "Expanded: exact, but more arcs": jfail.expand(AUTOMATON),
        "As an epsilon: cat counts twice": jfail.Automaton.from_arcs([*ARCS, (0, None, 1, 0.5)], **ENDS),
    }
    layout = {"rankdir": "LR", "dpi": "130", "pack": "16", "packmode": "array_it3", "ranksep": "0.2", "nodesep": "0.2"}
    graph = graphviz.Digraph(graph_attr=layout | FONT | {"fontsize": "13"}, node_attr=FONT, edge_attr=FONT)
    for name, (title, fsa) in zip("abc", parts.items()):
        add_automaton(graph, name, f"{title}\nsum = {jfail.pathsum(jfail.schedule(fsa), fsa.weights):.1f}", fsa)
    return graph


def circuit() -> graphviz.Digraph:
    """The automaton, and beside it the circuit that `wavefront` writes for it."""
    schedule, weights = jfail.pad(jfail.schedule(AUTOMATON, "wavefront"), AUTOMATON.weights)
    program = schedule._program
    values = np.asarray(jfail.backward.run_circuit(program, weights))
    blocks, _, width = program.reads.shape
    first = len(values) - blocks * width
    names = {int(program.root): "pathsum"} | {int(program.states[state]): f"β({state})" for state in range(3)}
    graph = graphviz.Digraph(graph_attr={"rankdir": "LR", "dpi": "110", **FONT}, node_attr=FONT, edge_attr=FONT)
    for block, reads in enumerate(np.asarray(program.reads[: program.length])):
        with graph.subgraph(name=f"cluster{block}", graph_attr={"label": f"block {block}", "color": "gray"}) as box:
            for slot, operands in enumerate(reads.T.reshape(width, 2, -1), first + block * width):
                if operands[1].any():
                    box.node(f"n{slot}", f"{names.get(slot, 'β(1, {dog, fox})')} = {values[slot]:g}", shape="box")
                for left, right in operands.T[operands[1] >= first]:
                    graph.edge(f"n{right}", f"n{slot}", f"× {values[left]:g}")
    add_automaton(graph, "a", "the automaton", AUTOMATON)
    return graph


if __name__ == "__main__":
    for name, picture in (("failure_arc.png", three_treatments()), ("circuit.png", circuit())):
        Path(__file__).with_name(name).write_bytes(picture.pipe(format="png"))
