"""Whatever a command computes, one Python call computes too, with the same defaults."""

import dataclasses
import json
import math
import operator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close

import jfail
from jfail import ctc, ngrams
from jfail.semirings import Counting, Log, MaxPlus, Real, Semiring

EXAMPLES = Path(__file__).parents[2] / "examples"
MODEL, TOKENS, UTTERANCE, TEXT = (EXAMPLES / x for x in ("tiny.arpa", "tokens.json", "utterance.npy", "sentences.txt"))
pytestmark = pytest.mark.filterwarnings("ignore:The counts give no")


def records(result):
    return [json.loads(line) for line in result[1].splitlines()]


@pytest.mark.quick_cases("beam")
@pytest.mark.parametrize("options", [{}, {"beam": 20}], ids=["exact", "beam"])
@pytest.mark.slow
def test_decode(run, options):
    model, frames = jfail.read_arpa(MODEL), np.load(UTTERANCE)
    flags = [f"--{name}={value}" for name, value in options.items()]
    (record,) = records(run("decode", MODEL, UTTERANCE, "--tokens", TOKENS, "--json", "--times", *flags))
    whole, start = ctc.decode(model, [frames, frames[: record["times"][1][1]]], TOKENS, **options)
    assert (whole.text, whole.beam, start.text) == ("the cat sat on the mat", record.get("beam"), "the cat")
    assert whole.confidence == pytest.approx(record["confidence"], abs=1e-5)
    assert [[span.start, span.end] for span in whole.spans] == record["times"]

    lengths, columns = [len(frames), record["times"][1][1]], {x: at for at, x in enumerate(ctc.read_tokens(TOKENS))}
    assert ctc.decode(model, jnp.stack([frames] * 2), columns, lengths=lengths, **options) == [whole, start]


@pytest.mark.slow
def test_tune_and_error_rates(run):
    model, frames, right = jfail.read_arpa(MODEL), np.load(UTTERANCE), ["the cat sat on a mat"]
    result = run(
        "decode", MODEL, UTTERANCE, "--tokens", TOKENS, "--json", "--tune", "--references=r", "--beam", r=right[0]
    )
    settings, last = ctc.tune(model, frames, TOKENS, right, beam=50), records(result)[-1]
    assert settings == {name: last[name] for name in ("lm_scale", "word_bonus")}
    texts = [x.text for x in ctc.decode(model, frames, TOKENS, beam=50, **settings)]
    assert ctc.error_rates(texts, right).word_error_rate == last["word_error_rate"]


def test_error_rates_and_mistakes():
    assert ctc.error_rates(["A KITTEN", ""], ["a  sitting cat", "b"]) == (3, 8, 4, 14)
    model, frames = jfail.read_arpa(MODEL), np.load(UTTERANCE)
    for message, call in {
        "one for each": lambda: ctc.error_rates(["a"], []),
        "lists of strings": lambda: ctc.error_rates("a", "b"),
        r"emissions\[1\]: frame 0 has nan": lambda: ctc.decode(model, [frames, frames * np.nan], TOKENS, beam=5),
        r"`lengths\[0\]`": lambda: ctc.decode(model, [frames], TOKENS, lengths=[10**6]),
        "`emissions` is a str": lambda: ctc.decode(model, "x.npy", TOKENS),
        "`tokens` is": lambda: ctc.decode(model, frames, {"a", "b"}),
        "no beam": lambda: ctc.decode(model, frames, TOKENS, beam=5, exact=True),
        "takes no `lm_scale`": lambda: ctc.tune(model, frames, TOKENS, ["a"], lm_scale=1),
    }.items():
        with pytest.raises(jfail.JfailError, match=message):
            call()


def test_perplexity(run):
    (record,) = records(run("perplexity", MODEL, TEXT, "--json"))
    found = ngrams.perplexity(jfail.read_arpa(MODEL), map(str.split, TEXT.read_text().splitlines()))
    assert found._asdict() == pytest.approx(record, rel=1e-5)
    with pytest.raises(jfail.JfailError, match="not a list of words"):
        ngrams.perplexity(jfail.read_arpa(MODEL), ["the cat"])


@pytest.mark.parametrize("by_tokens", [True, False])
def test_estimate_over_tokens(run, by_tokens):
    flags, options = ["--tokens", TOKENS], {"tokens": ctc.read_tokens(TOKENS)}
    if not by_tokens:
        flags, options = ["--units", "characters"], {"units": "characters"}
    assert run("estimate", "m.jfail", TEXT, *flags)[0] == 0
    ours, theirs = jfail.estimate(map(str.split, TEXT.read_text().splitlines()), **options), jfail.load("m.jfail")
    assert (ours.symbols, "|" in ours.symbols) == (theirs.symbols, True)
    assert_close(ours.weights.arcs, theirs.weights.arcs, 1e-5)


def test_total():
    arcs = [(0, "a", 1, math.log(0.5)), (0, "b", 1, math.log(0.25))]
    plain, cyclic = (
        jfail.Automaton.from_arcs(arcs + more, initial={0: 0}, final={1: 0})
        for more in ([], [(1, None, 1, -math.log(4))])
    )
    totals = [jfail.total(plain), jfail.total(plain, Counting), jfail.total(cyclic, Real), jfail.total(cyclic, MaxPlus)]
    assert_close(np.array(totals), np.array([math.log(0.75), 2, 1, math.log(0.5)]), 1e-5)


def test_a_users_semiring_gets_what_it_declares():
    options = {"zero": -np.inf, "one": 0.0, "plus": jnp.logaddexp, "times": operator.add, "commutative": True}
    own = Semiring("own", computes_on="logs", **options)
    own.check_axioms([-1.0, 2.0])
    loop = jfail.Automaton.from_arcs([(0, "a", 0, math.log(0.999))], initial={0: 0}, final={0: 0}, semiring=own)
    chain = jfail.Chain.from_automaton(loop)
    with jfail.limits(rounds=200):  # Term by term, it would take thousands.
        assert_close(chain.closure(loop.weights), math.log(1000), 1e-4)
    assert str(jax.make_jaxpr(chain.pathsum)(loop.weights, np.zeros((2, 1)))) == str(
        jax.make_jaxpr(chain.pathsum)(loop.weights.replace(semiring=Log), np.zeros((2, 1)))
    )

    assert not dataclasses.replace(Log, plus=jnp.maximum, total=None).holds_logs
    with pytest.raises(jfail.JfailError, match="breaks the law a ⊕ b = log"):
        Semiring("wrong", computes_on="logs", **options | {"plus": jnp.maximum}).check_axioms([-1.0, 2.0])
