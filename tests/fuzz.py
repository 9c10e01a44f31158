"""Feeds mutated files to every parser for a bounded time: `python tests/fuzz.py SECONDS [SEED]`.

Each automaton that is read goes on through the host's loops, which are compiled with their bounds checked. Any input
must give a result or the library's own error, within 5 seconds and 1 GiB. Each other outcome is printed with the input
that caused it, and the exit status is then 1. It needs Linux.
"""

import contextlib
import gzip
import io
import os
import random
import resource
import signal
import struct
import sys
import time
import traceback
import warnings
import zlib
from pathlib import Path

import numpy as np
from files.test_lattices import BINARY
from planning import plan_in_every_way
from reference import deep_chain

import jfail
from jfail import crf
from jfail._base import loops
from jfail._files.detect import detect_format
from jfail._files.io.source import open_source
from jfail.ctc._emissions import arrays_of
from jfail.ctc._references import read_references
from jfail.ctc._token_lists import read_tokens
from jfail.ctc._word_files import read_lexicon, read_phrases
from jfail.tagger import Tagger, read_tagged
from jfail.tagger._tagged.text import ColumnChoice
from jfail.tagger._tagged_files import format_of, parse_tagged

ROOT = Path(__file__).parents[1]
PIECES = [
    b"\n",
    b"\r",
    b" ",
    b"\t",
    b"\\",
    b"=",
    b",",
    b'"',
    b"'",
    b"#",
    b"\0",
    b"\xff",
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    b"-",
]
PIECES += (
    b"0 1 -1 2000000000 1000000000000 1e308 -1e308 1e999 nan inf -inf <s> </s> <unk> <eps> \\end\\ \\3-grams:".split()
)
PIECES += b"base=0 base=1e-320 lmscale=1e308 wdpenalty=inf".split()
PIECES += b"prscale=inf start=1 end=0 W= t=x J=1 I=0 null true [] {} 0.5 \\777".split()
PIECES += [b"9" * 5000, b"[" * 5000, b'x="' * 3000, b"\xff" * 8, struct.pack("<q", 2**40), "²".encode()]


def string(text):
    return struct.pack("<i", len(text)) + text


def binary_fst():
    header = (
        struct.pack("<i", 2125659606)
        + string(b"vector")
        + string(b"standard")
        + struct.pack("<iiQqqq", 2, 1, 0, 0, 2, 0)
    )
    symbols = (
        struct.pack("<i", 2125658996) + string(b"t") + struct.pack("<qq", 2, 1) + string(b"a") + struct.pack("<q", 1)
    )
    return header + symbols + struct.pack("<fqiifiiififq", 0.5, 2, 1, 1, 0.5, 1, 0, 0, 1.0, 1, 0.0, 0)


def detect(file):
    with open_source(file) as source:
        return detect_format(source)


def const_fst():
    header = struct.pack("<i", 2125659606) + string(b"const") + string(b"standard")
    states = struct.pack("<f4If4I", 0.5, 0, 1, 0, 0, 0.0, 1, 0, 0, 0)
    return header + struct.pack("<iiQqqq", 2, 0, 0, 0, 2, 1) + states + struct.pack("<iifi", 1, 1, 0.5, 1)


def far():
    return struct.pack("<ii", 2125656924, 1) + string(b"key") + binary_fst() + struct.pack("<qqq", 1, 8, 1)


def lattices(file):
    """Whatever can be read can also be written, or refused."""
    found = list(jfail.lattices.read(file, on_error=id))
    for lattice in found:
        lattice.automaton()
        for to in ("slf", "kaldi-text", "kaldi"):
            with jfail.limits(file_bytes=1 << 20), contextlib.suppress(jfail.JfailError):
                jfail.lattices.write(io.BytesIO(), lattice, to=to)


def rewritten(model):
    """Whatever is written as ARPA can be read again."""
    jfail.write_arpa(stream := io.BytesIO(), model)
    try:
        jfail.read_arpa(io.BytesIO(stream.getvalue()))
    except jfail.JfailError as error:
        raise RuntimeError(f"the written file is refused: {error}") from None


def emissions(file):
    with open_source(file) as source:
        return [read() for _, read in arrays_of(source)]


def on_source(read, *arguments):
    def read_file(file):
        with open_source(file) as source:
            return read(source, *arguments)

    return read_file


def retagged(file):
    """Whatever is read can be written back."""
    with open_source(file) as source:
        lines = [line for _, line in source.lines()]
        text = parse_tagged(source, lines, ColumnChoice(), format_of(lines))
        text.with_tags([["X"] * len(tokens) for tokens in text.sentences])


def saved(save):
    save(stream := io.BytesIO(), np.zeros((3, 2), np.float32))
    return stream.getvalue()


def resealed(read):
    """Reads with a correct checksum, so that the damage reaches the code behind it."""
    return lambda file: read(io.BytesIO((body := file.read()[:-4]) + struct.pack("<I", zlib.crc32(body))))


def from_bytes(file):
    """Reads each three bytes as an arc, or with a label above 250 as a failure arc. States and labels are digits."""
    rows = np.frombuffer((data := file.read())[: len(data) // 3 * 3], np.uint8).reshape(-1, 3).astype(int)
    (sources, labels, targets), (failing, _, fallbacks) = (rows[(rows[:, 1] > 250) == x].T - ord("0") for x in (0, 1))
    ends = {"initial": {0: 1}, "final": {3: 1}, "semiring": jfail.semirings.Real}
    return jfail.Automaton.from_arrays(sources, labels, targets, failures=(failing, fallbacks, None), **ends)


def planned(result):
    for fsa in result if isinstance(result, list) else [result]:
        if isinstance(fsa, jfail.Automaton):
            with jfail.limits(intersection=10**6):
                plan_in_every_way(fsa, fsa)


TARGETS = [
    (from_bytes, b"".join(b"001 012 0/3 113 123 213 233 233 0\xff1 1\xff2".split())),
    (jfail.read_arpa, (ROOT / "examples/tiny.arpa").read_bytes()),
    (jfail.read_arpa, b"\\data\\\nngram 1=2\nngram 2=1\n\\1-grams:\n-1 a -1\n-1 </s>\n\\2-grams:\n-1 a a\n\\end\\\n"),
    (jfail.read_slf, (ROOT / "examples/tiny.slf").read_bytes()),
    (jfail.read_slf, b'base=10 lmscale=2\nI=0 t=0 W="a b"\nI=1 t=1 W=caf\\303\\251\nJ=0 S=0 E=1 a=-1 l=-2 r=-3\n'),
    (lambda file: list(jfail.read_kaldi(file)), b"1\n0 1 2 1,2,3_4\n1 2 5 0 1,2\n2 0,0,\n\n2\n0\n"),
    (lambda file: jfail.read_fst(file, failure_label=0), b"0 1 <eps> 0.5\n0 2 a 1.5\n1 2 b\n2 1\n"),
    (lambda file: jfail.read_fst(file, failure_label=0), binary_fst()),
    (jfail.read_fst, b"0 1 1 2 0.5\n1 2 0 0\n2\n"),
    (lambda file: jfail.read_fst(io.BytesIO(b"0 1 a\n1"), symbols=file), b"<eps> 0\na 1\n"),
    (resealed(jfail.load), (ROOT / "tests/stored/automaton-v1.jfail").read_bytes()),
    (resealed(lambda file: rewritten(jfail.load(file))), (ROOT / "tests/stored/model-v1.jfail").read_bytes()),
    (lambda file: rewritten(jfail.read_arpa(file)), (ROOT / "examples/tiny.arpa").read_bytes()),
    (
        lambda file: rewritten(jfail.read_fst(file, failure_label=0)),
        b"1 0 <eps> 0.5\n1 2 a 1.5\n0 2 a\n2 0 <eps>\n0 1\n",
    ),
    (resealed(crf.load), (ROOT / "tests/stored/crf-v1.jfail").read_bytes()),
    (resealed(Tagger.load), (ROOT / "tests/stored/tagger-v2.jfail").read_bytes()),
    (read_tagged, b"# c\n1\ta\t_\tX\t_\t_\t_\t_\t_\t_\n\n"),
    (retagged, b"# c\n1\tAda\tB-x\t-\n2\tran\tO\t-\n\n1\tIt\tO\t-\n2\tfell\tO\t-\n"),
    (retagged, b'sep=,\nSentence #,Word,Tag\nS1,Ada,B-x\n,",",O\nS2,"a ""b""",O\n'),
    (retagged, b"word\ttag\nO\tran\nB-x\tAda\n"),
    (retagged, b"Ada/B-x 1/2/O\n//O ran/O\n"),
    (retagged, b'{"id": "0", "tokens": ["Ada", "ran"], "ner_tags": [1, -100]}\n{"tokens": ["a"]}\n'),
    (retagged, b"-DOCSTART- O\n\na B-x\n#b O\n"),
    (jfail.read_fst, const_fst()),
    (lattices, far()),
    (lattices, BINARY),
    (lattices, b"u\n0 1 2 1,2,3_4\n1 2 5 0 1,2\n2 0,0,\n\nv\n0 1 1 1 0.5\n1\n"),
    (lattices, b"key absent.ark:12\n"),
    (
        lambda file: list(jfail.lattices.read(file)),
        b"# Generated by Sphinx\nI=0 t=0 W=a\nI=1 t=1 W=b n=-1\nJ=0 S=0 E=1\n",
    ),
    (emissions, saved(np.save)),
    (emissions, saved(np.savez_compressed)),
    (read_tokens, b"<blk> 0\na 1\n"),
    (read_tokens, b'{"<pad>": 0, "a": 1}'),
    (lambda file: read_tokens(file, language="en"), b'{"en": {"<pad>": 0, "a": 1}, "de": {}}'),
    (read_tokens, b'{"added_tokens": [{"id": 1, "content": "b"}], "model": {"vocab": [["a", 0.5]]}}'),
    (on_source(read_lexicon), b";;; c\ncat\tc a t |\ncat(2) k a t\n"),
    (on_source(read_phrases), b"new york\t2.5\nyork\n"),
    (on_source(read_references, ["a", "b.npy"]), b"b the cat\na\n"),
]


def mutated(rng, data):
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        at, choice = rng.randrange(len(data) + 1), rng.random()
        piece = (
            rng.choice(PIECES)
            if choice < 0.6
            else rng.randbytes(1)
            if choice < 0.8
            else data[rng.randrange(at + 1) :][:30]
        )
        data = data[:at] + piece * (rng.random() < 0.9) + data[at + rng.choice([0, 1, len(piece), len(piece), 9]) :]
    return mutated(rng, gzip.compress(data)) if rng.random() < 0.03 else data


def main(seconds, seed=0):
    def hang(*_):
        raise RuntimeError("no answer in 5 seconds")

    warnings.simplefilter("ignore", jfail.JfailWarning)
    os.environ["NUMBA_BOUNDSCHECK"], loops._uncompiled_work_left = "1", 0
    for read, data in TARGETS:
        planned(read(io.BytesIO(data)))
    planned(deep_chain(30, recurring=True).build())  # So that nothing is left to compile.
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
    signal.signal(signal.SIGALRM, hang)
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", jfail.JfailWarning)
    rng, deadline, faults, count = random.Random(seed), time.monotonic() + seconds, set(), 0
    while time.monotonic() < deadline:
        read, data = rng.choice(TARGETS)
        read, data, count = detect if rng.random() < 0.1 else read, mutated(rng, data), count + 1
        signal.alarm(5)
        try:
            planned(read(io.BytesIO(data)))
        except jfail.JfailError:
            pass
        except Exception as error:
            frame = [frame for frame in traceback.extract_tb(error.__traceback__) if "jfail" in frame.filename][-1]
            if (place := (frame.filename, frame.lineno)) not in faults:
                faults.add(place)
                print(f"{place}: {error!r:.200}\n    {data!r:.600}", flush=True)
    signal.alarm(0)
    print(f"{count:,} inputs, {len(faults)} faults")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
