"""Each limit refuses clearly, and what is large but legitimate works."""

import gzip
import io
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from reference import assert_close, random_spec, shoelaces, total_of

import jfail

TINY = Path(__file__).parents[2] / "examples" / "tiny.arpa"
MODEL = jfail.read_arpa(TINY)


@pytest.mark.parametrize(
    ("name", "value", "call"),
    [
        ("line_length", 20, lambda: jfail.read_arpa(TINY)),
        ("ngram_order", 2, lambda: jfail.read_arpa(TINY)),
        ("ngram_order", 2, lambda: jfail.crf.Contexts.full(2, order=2)),
        ("file_bytes", 999, lambda: jfail.read_fst(io.BytesIO(gzip.compress(b"0" + b"\n" * 999)))),
        ("states", 3, lambda: jfail.sentence(range(3))),
        ("arcs", 10, lambda: jfail.read_arpa(TINY)),
        ("intersection", 50, lambda: jfail.intersect(jfail.sentence([jfail.ANY] * 3), jfail.read_arpa(TINY))),
        ("expansion", 100, lambda: jfail.expand(jfail.read_arpa(TINY))),
        ("expansion", 100, lambda: jfail.schedule(shoelaces(50).build(), "memo")),
        ("schedule", 10, lambda: jfail.schedule(random_spec(3).build())),
        ("schedule", 1000, lambda: jfail.schedule(shoelaces(100).build(), "general", split="none")),
        ("ngram_order", 1, lambda: jfail.histories(jfail.phrases({"a b c": 1}))),
        ("ngram_order", 1, lambda: jfail.Backoff.from_automaton(MODEL).normalised(MODEL.weights)),
        ("decoding", 15, lambda: jfail.Scorer.from_automaton(MODEL).encode([[], []])),
        ("decoding", 5, lambda: jfail.Chain.from_automaton(MODEL).top_k(MODEL.weights, np.zeros((2, 20)), 3)),
        ("search", 5, lambda: jfail.best_strings(jfail.read_slf(TINY.with_suffix(".slf")), 9)),
        ("drawing", 20, lambda: jfail.draw(jfail.read_arpa(TINY))),
    ],
)
def test_each_limit_refuses_and_is_adjustable(name, value, call):
    with (
        jfail.limits(**{name: value}),
        pytest.raises(jfail.LimitError, match=rf"limit of {value:,}\..*limits\({name}=N"),
    ):
        call()
    assert call() is not None


def test_an_expansion_is_refused_with_its_size_and_auto_avoids_it():
    fsa = shoelaces(50).build()
    with jfail.limits(expansion=100):
        with pytest.raises(jfail.LimitError, match=rf"{jfail.stats(fsa).expanded_arcs} arcs.*wavefront"):
            jfail.schedule(fsa, "expand")
        assert jfail.schedule(fsa).algorithm == "wavefront"


@pytest.mark.parametrize("changes", [{"speed": 1}, {"arcs": -1}, {"arcs": 2**31}, {"drawing": 1e3}])
def test_a_limit_cannot_be_set_to_nonsense(changes):
    with pytest.raises(jfail.JfailError, match="limit"), jfail.limits(**changes):
        pass


UNDER_A_CAP = r"""
import gzip, io, resource, numpy as np, jfail

def endless(start, block):
    parts = iter([start])
    return type("Endless", (), {"read": lambda self, size: next(parts, block)})()

def refused(call):
    try:
        call()
    except jfail.LimitError as error:
        print(str(error).split("jfail.limits(")[1].split("=")[0])

states = np.arange(100_000)
build = jfail.Automaton.from_arrays
star = build(states * 0, states, states * 0 + 100_000, failures=(states[1:], states[1:] * 0, None),
             initial={1: 0}, final={100_000: 0})
fan = build(states * 0, states * 0, states, initial={0: 0}, final={0: 0})
laces = build(np.repeat(states[:3000], 300), np.arange(900_000) % 300, np.repeat(states[1:3001], 300),
              failures=(states[:3000], states[2:3002].clip(0, 3000), None), initial={0: 0}, final={3000: 0})
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)

refused(lambda: jfail.read_fst(endless(b"0", b"0" * 2**20)))
refused(lambda: jfail.read_arpa(io.BytesIO(b"\\data\\\n\\900000000-grams:\n")))
with jfail.limits(file_bytes=2**26):
    refused(lambda: jfail.read_arpa(io.BytesIO(gzip.compress(b"prose " * 170_000 + b"\n") * 5000)))
refused(lambda: jfail.Automaton.from_arcs([(0, "a", 2_000_000_000)], initial={0: 0}, final={}))
refused(lambda: jfail.unroll(fan, np.zeros((9000, 1))))
refused(lambda: jfail.intersect(fan, fan))
refused(lambda: jfail.expand(star))
refused(lambda: jfail.schedule(laces, "general", split="none"))
refused(lambda: jfail.draw(star))
print(jfail.read_fst(io.BytesIO(b"0 2000000000 a\n2000000000")).num_states)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_refusals_come_under_a_cap_on_memory_and_time():
    result = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True, timeout=120)
    expected = "line_length ngram_order file_bytes states states intersection expansion schedule drawing 2"
    assert " ".join(result.stdout.split()) == expected, result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["auto", "general"])
def test_a_path_of_a_million_states(algorithm):
    states = np.arange(10**6)
    fsa = jfail.Automaton.from_arrays(states, states % 3, states + 1, -np.ones(10**6), initial={0: 0}, final={10**6: 0})
    total, gradient = jax.value_and_grad(jfail.pathsum, argnums=1)(jfail.schedule(fsa, algorithm), fsa.weights)
    assert (total, gradient.arcs.min()) == (-(10**6), 1)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["auto", "general"])
def test_a_failure_chain_of_a_hundred_thousand(algorithm, x64):
    states = np.arange(depth := 10**5)
    sources, labels = np.append(states, np.full(depth, depth)), np.tile(states, 2)
    fsa = jfail.Automaton.from_arrays(
        sources,
        labels,
        labels * 0 + depth + 1,
        failures=(states, states + 1, None),
        initial={0: 0},
        final={depth + 1: 0},
    )
    assert_close(total_of(fsa, algorithm), np.log(depth), 1e-9)
