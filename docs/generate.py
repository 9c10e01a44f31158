"""Writes docs/reference.md from the docstrings, and draws docs/circuit.png from a real schedule: `make docs`."""

import ast
import dataclasses
import functools
import importlib.util
import inspect
import itertools
import re
from pathlib import Path

import numpy as np

import jfail

MODULES = jfail, jfail.semirings, jfail.crf, jfail.ctc, jfail.lattices, jfail.tagger, jfail.fenwick
HAS_TORCH = importlib.util.find_spec("torch") is not None
if HAS_TORCH:
    MODULES += (jfail.torch,)
BUILT_BY_USERS = "Semiring", "Weights", "VariableOrderCRF", "BackoffCTC", "Rescorer", "Tagger", "CRF", "CTCLoss"
INTRODUCTION = """Every public name, from its docstring. `jfail COMMAND --help` lists a command's options.

Of a weight, *zero* and *one* are the semiring's: in the default, `Log`, they are -inf and 0. Shapes are in brackets."""


def signature(function):
    if inspect.isclass(function):  # A `__new__` that only checks the call would hide the parameters.
        function = functools.partial(function.__init__, None)
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(parameters))


def members(cls):
    """A class's own public names."""
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    names = dict.fromkeys([*fields, *vars(cls)])
    # JAX needs `tree_flatten` and PyTorch `extra_repr`, and scikit-learn adds `set_fit_request` and its like.
    return [name for name in names if not name.startswith(("_", "tree_", "extra_")) and not name.endswith("_request")]


def public_names():
    """(dotted name, value, its parameters or "", whether it belongs to a class) of each."""
    for module in MODULES:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_called = name in BUILT_BY_USERS or inspect.isfunction(inspect.unwrap(value))
            yield path, value, signature(value) if is_called else "", False
            for member in members(value) if inspect.isclass(value) else ():
                found = getattr(value, member, None)
                is_method = inspect.isroutine(found) and callable(found)
                yield f"{path}.{member}", found, signature(found) if is_method else "", True


def constant_docstrings():
    """The strings that follow assignments, by name."""
    found = {}
    for path in Path(jfail.__file__).parent.rglob("*.py"):
        for first, second in itertools.pairwise(ast.parse(path.read_text()).body):
            match first, second:
                case ast.Assign(targets=[target]), ast.Expr(value=ast.Constant(value=text)):
                    found |= dict.fromkeys(re.findall(r"\w+", ast.unparse(target)), text)
    return found


def markdown(docstring):
    """Without its samples, and with each section of arguments as a list."""
    parts = []
    for paragraph in inspect.cleandoc(docstring).split("\n\n"):
        heading, *lines = paragraph.split("\n")
        if heading in ("Args:", "Attributes:", "Raises:"):
            items = re.split(r"\n(?=    \S)", "\n".join(lines))
            lead = "raises " * (heading == "Raises:")
            parts.append("\n".join(re.sub(r"(\w+):", rf"- {lead}`\1`:", " ".join(x.split()), count=1) for x in items))
        elif not heading.startswith(">>>"):
            parts.append(" ".join(paragraph.split()))
    # Outside code, these would start emphasis, a tag or a table.
    return re.sub(r"`[^`]*`|[*<|]", lambda x: x[0] if x[0][0] == "`" else "\\" + x[0], "\n\n".join(parts))


def reference():
    constants, module = constant_docstrings(), None
    parts = ["# Reference", INTRODUCTION]
    for path, value, parameters, is_member in public_names():
        owner, name = path.rsplit(".", 1)
        call = name + re.sub(r"^\(self(, )?", "(", parameters)
        if not is_member and owner != module:
            parts.append(f"## {(module := owner)}")
        if is_member:  # A field is described with its class, and a plain property by its name.
            if parameters or (isinstance(value, property) and value.__doc__):
                on_class = owner.split(".")[-1] * inspect.ismethod(value)
                parts.append(f"**`{on_class}.{call}`** {markdown(value.__doc__)}")
        elif not inspect.ismodule(value):
            parts += [f"### `{call}`", markdown(value.__doc__ if callable(value) else constants[name])]
    return "\n\n".join(parts) + "\n"


def circuit_picture():
    """The manual's first automaton, and beside it the circuit that `wavefront` writes for it."""
    import graphviz

    arcs, ends = [(0, "a", 1, 2.0), (2, "a", 1, 3.0), (2, "b", 1, 5.0)], {"initial": {0: 1.0}, "final": {1: 1.0}}
    fsa = jfail.Automaton.from_arcs(arcs, failures=[(0, 2, 0.5)], **ends, semiring=jfail.semirings.Real)
    schedule, weights = jfail.pad(jfail.schedule(fsa, "wavefront"), fsa.weights)
    circuit, font = schedule._program, {"fontname": "Helvetica", "fontsize": "11"}
    values = np.asarray(jfail.backward.run_circuit(circuit, weights))
    blocks, _, width = circuit.reads.shape
    first = len(values) - blocks * width
    names = {int(circuit.root): "pathsum"} | {int(circuit.states[state]): f"β({state})" for state in range(3)}
    graph = graphviz.Digraph(graph_attr={"rankdir": "LR", "dpi": "110", **font}, node_attr=font, edge_attr=font)
    for block, reads in enumerate(np.asarray(circuit.reads[: circuit.length])):
        with graph.subgraph(name=f"cluster{block}", graph_attr={"label": f"block {block}", "color": "gray"}) as box:
            for slot, operands in enumerate(reads.T.reshape(width, 2, -1), first + block * width):
                if operands[1].any():
                    box.node(f"n{slot}", f"{names.get(slot, 'β(2, b)')} = {values[slot]:g}", shape="box")
                for left, right in operands.T[operands[1] >= first]:
                    graph.edge(f"n{right}", f"n{slot}", f"× {values[left]:g}")
    with graph.subgraph(name="cluster_automaton", graph_attr={"label": "the automaton", "color": "white"}) as box:
        box.body += ["\tnode [shape=circle]\n", *jfail.draw(fsa).body]
    return graph


if __name__ == "__main__":
    if not HAS_TORCH:
        raise SystemExit("The reference covers jfail.torch. Install PyTorch first: .venv/bin/pip install torch")
    Path(__file__).with_name("reference.md").write_text(reference(), encoding="utf-8")
    Path(__file__).with_name("circuit.png").write_bytes(circuit_picture().pipe(format="png"))
