"""Tells what kind of file a path holds, strictly, so that a file is replaced only by another of its kind."""

from __future__ import annotations

import re

from jfail._base.errors import JfailError
from jfail._files.io.source import SAVED_MAGIC, Source

ARPA, FST, SYMBOLS = "an ARPA model", "OpenFst text", "a symbol table"
KALDI, SLF, PICTURE = "a Kaldi archive", "an HTK lattice", "a picture"

_BY_START = {
    rb"[^\s]+ (\x00B|\xd6\xfd\xb2\x7e)": KALDI,
    rb"\x89PNG|%PDF|digraph |<\?xml[^>]*>\s*<!DOCTYPE svg": PICTURE,
}
_COST = r"([-+0-9.,e]+|-?Inf(inity)?)"
_ARC_OR_END = rf"[0-9]+([ \t]+[0-9]+([ \t]+[^ \t]+){{1,2}})?([ \t]+{_COST})?"
_KALDI_ROW = rf"[0-9]+([ \t]+[0-9]+([ \t]+[^ \t]+){{1,2}})?([ \t]+{_COST}(,{_COST}(,[0-9_]*)?)?)?"
_TEXTS = {
    ARPA: r"(?s:.*\n)?\\data\\\n(?s:.*)",
    SLF: r"((#|[^ \t=\n]+=).*\n)*(?=[^#])([^ \t=\n]+=\S*[ \t]+)*[IJ]=[0-9](?s:.*)",
    FST: rf"({_ARC_OR_END}\n)+",
    SYMBOLS: r"([^ \t\n]+[ \t]+-?[0-9]+\n)+",
    KALDI: rf"[^ \t\n]+\n|([^ \t\n]+\n)+{_KALDI_ROW}\n(?s:.*)",
}


def saved(kind: str) -> str:
    return f"a saved {kind}"


def kinds_of(source: Source) -> list[str]:
    """Lists the kinds that the start of a file fits, the likeliest first. It consumes nothing."""
    head = source.head(1 << 16)
    if head.startswith(SAVED_MAGIC):
        return [saved(kind.decode()) for kind in re.findall(rb'\{"kind": "([a-z]+)"', head[:64])]
    if found := [kind for start, kind in _BY_START.items() if re.match(start, head)]:
        return found
    try:
        lines = [line.strip(" \t") for line in re.split(r"[\r\n]+", source.text_head())]
    except JfailError:
        return []
    text = "".join(f"{line}\n" for line in lines[: -1 if len(head) == 1 << 16 else None] if line)
    return [kind for kind, pattern in _TEXTS.items() if re.fullmatch(pattern, text)]
