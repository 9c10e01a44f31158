"""Draws failure_arc.png and circuit.png, both of the tutorial's automaton: `python docs/pictures.py`."""

import io
from pathlib import Path

import graphviz
import matplotlib.pyplot as plt
import numpy as np

import jfail
from jfail.semirings import Real

FONT = {"fontname": "Helvetica", "fontsize": "11"}
ARCS = [(0, "cat", 2, 0.6), (1, "cat", 2, 0.2), (1, "dog", 2, 0.5), (1, "fox", 2, 0.3)]
ENDS = {"initial": {0: 1.0}, "final": {2: 1.0}, "semiring": Real}
AUTOMATON = jfail.Automaton.from_arcs(ARCS, failures=[(0, 1, 0.5)], **ENDS)


def save_side_by_side(name: str, graphs: dict[str, graphviz.Digraph]) -> None:
    """Renders the graphs at one scale, each under its title."""
    images = []
    for graph in graphs.values():
        graph.attr(dpi="200")
        images.append(plt.imread(io.BytesIO(graph.pipe(format="png"))))
    widths, height = [image.shape[1] for image in images], max(len(image) for image in images)
    size = sum(widths) / 200, height / 200 + 0.5
    figure, panels = plt.subplots(1, len(images), figsize=size, width_ratios=widths, layout="constrained")
    for panel, title, image in zip(panels, graphs, images):
        panel.imshow(image)
        margin = (height - len(image)) / 2
        panel.set_ylim(len(image) + margin, -margin)
        panel.set_title(title, fontsize=12)
        panel.axis("off")
    figure.savefig(Path(__file__).with_name(name), dpi=130, bbox_inches="tight")


def three_treatments() -> dict[str, graphviz.Digraph]:
    """The automaton, its expansion, and its misreading with an epsilon, each titled with its pathsum."""
    automata = {
        "With a failure arc": AUTOMATON,
        "Expanded: more arcs": jfail.expand(AUTOMATON),
        "As an epsilon: cat counts twice": jfail.Automaton.from_arcs([*ARCS, (0, None, 1, 0.5)], **ENDS),
    }
    return {
        f"{title}\nsum = {jfail.pathsum(jfail.schedule(fsa), fsa.weights):.1f}": jfail.draw(fsa)
        for title, fsa in automata.items()
    }


def circuit() -> graphviz.Digraph:
    """The circuit that `wavefront` writes for the automaton."""
    schedule, weights = jfail.pad(jfail.schedule(AUTOMATON, "wavefront"), AUTOMATON.weights)
    program = schedule._program
    values = np.asarray(jfail.backward.run_circuit(program, weights))
    blocks, _, width = program.reads.shape
    first = len(values) - blocks * width
    names = {int(program.root): "pathsum"} | {int(program.states[state]): f"β({state})" for state in range(3)}
    graph = graphviz.Digraph(graph_attr={"rankdir": "LR", **FONT}, node_attr=FONT, edge_attr=FONT)
    for block, reads in enumerate(np.asarray(program.reads[: program.length])):
        with graph.subgraph(name=f"cluster{block}", graph_attr={"label": f"block {block}", "color": "gray"}) as box:
            for slot, operands in enumerate(reads.T.reshape(width, 2, -1), first + block * width):
                if operands[1].any():
                    box.node(f"n{slot}", f"{names.get(slot, 'β(1, {dog, fox})')} = {values[slot]:g}", shape="box")
                for left, right in operands.T[operands[1] >= first]:
                    graph.edge(f"n{right}", f"n{slot}", f"× {values[left]:g}")
    return graph


if __name__ == "__main__":
    save_side_by_side("failure_arc.png", three_treatments())
    save_side_by_side("circuit.png", {"The automaton": jfail.draw(AUTOMATON), "Its circuit": circuit()})
