"""`jfail draw`: a picture of an automaton."""

from __future__ import annotations

import argparse
import os
import sys

import jfail
from jfail._base.errors import JfailError
from jfail._base.progress import progress
from jfail._files.io.kinds import PICTURE
from jfail._files.io.output import open_output
from jfail.cli._inputs import only_automaton


def draw(options: argparse.Namespace) -> bool:
    kind = "dot" if options.output == "-" else os.path.splitext(options.output)[1][1:].lower()
    if kind not in ("dot", "gv", "svg", "png", "pdf"):
        raise JfailError(f"Cannot tell a picture's format from {options.output!r}. End it in .svg, .png, .pdf or .dot.")
    graph = jfail.draw(only_automaton(options), best_path=options.best_path, marginals=options.marginals)
    import graphviz

    try:
        with progress(f"drawing {options.output}"):
            picture = graph.source.encode() if kind in ("dot", "gv") else graph.pipe(format=kind)
    except graphviz.ExecutableNotFound:
        raise JfailError("Graphviz's `dot` program is not installed. Install it, or write a .dot file.") from None
    except graphviz.CalledProcessError as error:
        raise JfailError(f"Graphviz could not draw this ({error}). Write a .dot file.") from None
    with open_output(sys.stdout if options.output == "-" else options.output, PICTURE) as stream:
        stream.write(picture)
    return True
