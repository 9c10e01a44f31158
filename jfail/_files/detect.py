"""Recognises a file's format by its content."""

from __future__ import annotations

import re

from jfail._files.arpa.reader import DATA_LINE
from jfail._files.io import container
from jfail._files.io.source import Source, is_integer, is_number, split_fields
from jfail._files.lattices import kaldi, kaldi_binary
from jfail._files.openfst import binary as fst_binary

_KALDI_LINE = re.compile(r"[0-9]+([ \t]+[^ \t]+){0,3}[ \t]+[-+.\w]+,[-+.\w]+(,[0-9_]*)?")


def detect_format(source: Source) -> str:
    """Returns the name of one of the formats in `files.py`. It consumes nothing of the source."""
    if container.is_saved(source):
        return "saved"
    if source.head(len(fst_binary.MAGIC)) == fst_binary.MAGIC:
        return "fst"
    if source.head(4) in fst_binary.FAR_MAGICS:
        return "far"
    # A job of Kaldi's that had nothing to decode leaves a gzip file with nothing in it.
    if kaldi_binary.is_binary_archive(source) or (source.is_compressed and not source.head(1)):
        return "kaldi"
    text = source.text_head()
    lines = [line.strip(" \t") for line in re.split(r"[\r\n]+", text)]
    lines = [line for line in lines if line]
    if any(map(DATA_LINE.match, lines)):
        return "arpa"
    if any(re.match(r"(?!#)([^ \t=]+=\S*[ \t]+)*[IJ]=[0-9]", line) for line in lines):
        return "slf"
    if not lines:
        return "fst"
    if re.fullmatch(r"\S+ \r?\n\r?\n", text):  # One lattice with no states.
        return "kaldi"
    if not lines[0].startswith("#") and len(split_fields(lines[0])) > 1 and _may_be_script(source, lines[0]):
        return "script"
    first, second = split_fields(lines[0]), lines[1] if len(lines) > 1 else ""
    if is_integer(first[0]) and (len(first) > 2 or (len(first) == 2 and is_number(first[1]))):
        return "fst"
    if len(first) == 1 and is_integer(first[0]):  # A final start state, or a key that is a number.
        weighted = any(_KALDI_LINE.fullmatch(line) and not is_number(split_fields(line)[-1]) for line in lines)
        sources = {fields[0] for fields in map(split_fields, lines) if len(fields) > 2}
        next_entry = re.search(r"\n[ \t]*\r?\n[ \t]*[0-9]+[ \t]*\r?\n[ \t]*0[ \t]+[0-9]", text)
        return "kaldi" if weighted or next_entry or (sources and first[0] not in sources) else "fst"
    if re.match(r"[0-9]+([ \t]|$)", second) or (
        len(first) == 1 and "=" not in first[0] and len(split_fields(second)) == 1
    ):
        return "kaldi"
    uncommented = [line for line in lines if not line.startswith("#")]
    if not uncommented or re.match(r"\w+=", uncommented[0]):
        return "slf"
    if len(source.head(1 << 17)) == 1 << 17 and not any(re.match(r"\\|ngram ", line) for line in lines):
        return "arpa"  # Prose may go on for long before the data.
    raise source.error(
        "this is not an ARPA model (it has no `\\data\\` line), an OpenFst file, an HTK or Kaldi lattice, or a file "
        "that jfail saved. Check the path."
    )


def _may_be_script(source: Source, line: str) -> bool:
    """Tells a Kaldi script's line from an arc, whose label may be `|` or `12:30` but whose second field is a state."""
    return not is_integer(split_fields(line)[1]) and kaldi.is_script(source)
