"""Writes reference.md from the docstrings, as Markdown that reads the same in a clone and on the site."""

import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import griffe

ROOT = Path(__file__).parents[1]
OPENING = """# Python API

This page is made from the docstrings by `make docs`. In Python, `help(jfail.pathsum)` shows the same text.

Of a weight, *zero* and *one* are the semiring's: in the default, `Log`, they are -inf and 0. Shapes are in brackets.
The *host* is the code that plans on NumPy arrays, outside `jit`."""

SECTIONS = {
    "Automata": "Automaton Weights sentence ANY phrases intersect Intersection expand draw",
    "Pathsums and paths": (
        "schedule Schedule pathsum total backward_values marginals entropy best_path top_k sample Path "
        "best_strings pad batch stats Stats"
    ),
    "Semirings": (
        "semirings.Log semirings.Real semirings.MaxPlus semirings.Tropical semirings.Boolean "
        "semirings.Counting semirings.Expectation semirings.SignedLog semirings.Semiring semirings.product "
        "semirings.matrices"
    ),
    "CRFs": "crf.Contexts crf.START crf.END crf.bio_bans crf.VariableOrderCRF crf.save crf.load",
    "CTC": (
        "ctc.Topology ctc.BackoffCTC ctc.collapse ctc.spans ctc.BeamDecoder ctc.Decoded ctc.decode "
        "ctc.Transcription ctc.tune ctc.error_rates ctc.ErrorRates ctc.read_tokens"
    ),
    "PyTorch": "torch.CRF torch.CTCLoss torch.function",
    "The tagger": "tagger.Tagger tagger.Entity tagger.features tagger.read_tagged",
    "Chains": "Chain unroll",
    "Language models": (
        "estimate ngrams.perplexity ngrams.Perplexity ngrams.table ngrams.from_table ngrams.interpolate "
        "ngrams.mixture_weights ngrams.prune ngrams.expected_counts Scorer fill_blanks Filled Backoff "
        "histories spell_out Spelt intersect_batch Products"
    ),
    "Lattices": "lattices.read lattices.write lattices.Lattice lattices.Rescorer lattices.Rescored lattices.TimedWord",
    "Files": "read_arpa write_arpa read_fst write_fst read_slf read_kaldi save load",
    "Errors and limits": "JfailError FormatError CycleError LimitError JfailWarning limits",
    "The Fenwick aggregator": "fenwick.Aggregator",
}
# Users build these by calling the class. The others come from a function or a class method.
CALLED = {"Weights", "Semiring", "VariableOrderCRF", "BackoffCTC", "CRF", "CTCLoss", "Tagger", "Rescorer"}


def signature(name: str, function: griffe.Function) -> str:
    parts, is_keyword = [], False
    for parameter in function.parameters:
        if parameter.kind is griffe.ParameterKind.keyword_only and not is_keyword:
            parts.append("*")
            is_keyword = True
        if parameter.kind is griffe.ParameterKind.var_keyword:
            parts.append(f"**{parameter.name}")
        elif parameter.name not in ("self", "cls"):
            parts.append(parameter.name + ("" if parameter.default is None else f"={parameter.default}"))
    return "```py\n{}\n```".format(textwrap.fill(f"{name}({', '.join(parts)})", 100, subsequent_indent="    "))


def paragraphs(item: griffe.Object) -> Iterator[str]:
    """Yields a docstring's text, with its arguments, attributes and errors as lists."""
    for section in item.docstring.parse("google", warnings=False) if item.docstring else ():
        if section.kind is griffe.DocstringSectionKind.text:
            yield escaped(section.value)
        elif section.kind is griffe.DocstringSectionKind.examples:
            yield from (f"```pycon\n{text}\n```" if kind is section.kind else text for kind, text in section.value)
        elif section.kind is griffe.DocstringSectionKind.raises:
            yield from (f"Raises `{error.annotation}` {escaped(error.description)}" for error in section.value)
        else:
            yield f"{section.kind.value.capitalize()}:"
            yield "\n".join(f"- `{x.name}`: {escaped(' '.join(x.description.split()))}" for x in section.value)


def escaped(text: str) -> str:
    """Keeps a shape such as [*batch] from being read as emphasis, and a word such as <s> as HTML."""
    text = re.sub(r"(`[^`]*`)|(</?\w+>)", lambda found: found[1] or f"`{found[2]}`", text)
    return re.sub(r"(`[^`]*`)|(?<=[\[ ])\*(?=batch)", lambda found: found[1] or r"\*", text)


def entry(path: str, item: griffe.Object, level: int = 3) -> Iterator[str]:
    yield f"{'#' * level} `{path}`"
    if item.is_function and "property" not in item.labels:
        yield signature(item.name, item)
    elif item.name in CALLED:
        yield signature(item.name, item.members["__init__"])
    yield from paragraphs(item)
    for name, member in item.members.items() if item.is_class else ():
        if member.docstring and not name.startswith(("_", "tree_", "extra_repr")):
            yield from entry(f"{path}.{name}", member, level + 1)


def page() -> str:
    package = griffe.load("jfail", search_paths=[ROOT], resolve_aliases=True)
    parts = [OPENING, " · ".join(f"[{title}](#{title.lower().replace(' ', '-')})" for title in SECTIONS)]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        for name in names.split():
            parts += entry(f"jfail.{name}", package[name])
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    (ROOT / "docs/reference.md").write_text(page(), encoding="utf-8")
