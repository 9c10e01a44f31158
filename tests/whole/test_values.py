"""No value changes in silence: in saving and loading, in narrowing to 32 bits, or in a long sum."""

import inspect
import io
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from hypothesis.extra import numpy as arrays
from reference import assert_close

import jfail
from jfail import crf, ctc
from jfail.fenwick import Aggregator
from jfail.semirings import Boolean, Counting, Expectation, Log, Real, Tropical
from jfail.tagger import Tagger

INTEGERS = [f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)]
DTYPES = ["bool", *INTEGERS, "float16", "float32", "float64", "complex64", "complex128"]
CONTEXTS = crf.Contexts.full(2)


def reloaded(save, load, *, saved_in_x64=True, loaded_in_x64=False):
    """What is loaded, or None after an error, and every message."""
    with jax.enable_x64(saved_in_x64):
        save(stream := io.BytesIO())
    with jax.enable_x64(loaded_in_x64), warnings.catch_warnings(record=True, action="always") as caught:
        try:
            return load(io.BytesIO(stream.getvalue())), " ".join(str(x.message) for x in caught)
        except jfail.JfailError as error:
            return None, str(error)


def assert_same_values(loaded, saved, *, is_exact, least=0):
    """Integers are always equal. Other numbers may be rounded to float32, and those below `least` to 0."""
    loaded = np.asarray(loaded)
    assert loaded.shape == saved.shape
    if is_exact or saved.dtype.kind in "biu":
        np.testing.assert_equal(loaded.tolist(), saved.tolist())
        return
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(loaded.astype(saved.dtype), saved, rtol=1e-7, atol=least)


@pytest.mark.parametrize("dtype", DTYPES)
@given(st.data(), st.booleans(), st.booleans())
def test_a_crfs_arrays_load_as_they_were_saved(dtype, data, saved_in_x64, loaded_in_x64):
    array = data.draw(arrays.arrays(dtype, arrays.array_shapes(min_dims=0, min_side=0, max_side=3)))
    given = {"array": array.T, "names": ["a", "\udcff"]}
    (_, loaded), messages = reloaded(
        lambda file: crf.save(file, CONTEXTS, given), crf.load, saved_in_x64=saved_in_x64, loaded_in_x64=loaded_in_x64
    )
    assert (messages, loaded["names"]) == ("", given["names"])
    assert_same_values(loaded["array"], array.T, is_exact=loaded_in_x64)


@pytest.mark.parametrize("semiring", [Log, Tropical, Real, Expectation, Counting, Boolean], ids=str)
@settings(max_examples=100)
@given(st.data(), st.sampled_from(DTYPES), st.booleans())
def test_an_automatons_weights_load_as_they_were_saved_or_with_a_message(semiring, data, dtype, loaded_in_x64):
    array = data.draw(arrays.arrays(dtype, 3))
    ends = {"initial": {0: semiring.one}, "final": {1: semiring.one}, "semiring": semiring}
    with jax.enable_x64(), warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
        try:
            weights = (array, array) if semiring is Expectation else array
            fsa = jfail.Automaton.from_arrays([0] * 3, range(3), [1] * 3, weights, **ends)
        except jfail.JfailError:
            return  # As for fractions in Counting.
    loaded, messages = reloaded(lambda file: jfail.save(file, fsa), jfail.load, loaded_in_x64=loaded_in_x64)
    if messages:
        assert (loaded_in_x64, "damaged" in messages, "jax_enable_x64" in messages) == (False, False, True)
        return
    for ours, theirs in zip(*(jax.tree.leaves(x.weights) for x in (loaded, fsa))):
        assert_same_values(
            ours, np.asarray(theirs), is_exact=loaded_in_x64, least=2e-38 * (semiring in (Log, Tropical))
        )


@pytest.mark.parametrize("saved_in_x64", [False, True])
def test_a_tagger_loads_as_it_was_saved(saved_in_x64):
    X, y = [[{"a": 1e-3, "\udcff": 1e30}, ["b"]]], [[2**70, "2"]]
    with jax.enable_x64(saved_in_x64):
        tagger = Tagger(max_iterations=2, random_state=2**70, c2=0.1 + 1e-15).fit(X, y)
    for loaded_in_x64 in (False, True):
        loaded, messages = reloaded(tagger.save, Tagger.load, saved_in_x64=saved_in_x64, loaded_in_x64=loaded_in_x64)
        assert (messages, loaded.get_params(), loaded.predict(X)) == ("", tagger.get_params(), y)
        assert (loaded.state_features_, loaded.ngram_features_) == (tagger.state_features_, tagger.ngram_features_)


def test_values_beyond_32_bits():
    given = {"steps": np.array([2**40 + 1, 3]), "small": np.arange(2), "half": jnp.ones(1, jnp.bfloat16) / 3}
    (_, loaded), _ = reloaded(lambda file: crf.save(file, CONTEXTS, given), crf.load)
    assert (loaded["steps"].tolist(), isinstance(loaded["small"], jax.Array)) == ([2**40 + 1, 3], True)
    assert (loaded["half"].dtype, loaded["half"][0]) == (jnp.bfloat16, given["half"][0])
    for value, message in (([2**63 + 1, -1], "no one dtype holds"), (np.ones(1, np.longdouble), "Cannot save")):
        with pytest.raises(jfail.JfailError, match=message):
            crf.save(io.BytesIO(), CONTEXTS, {"x": value})

    def save_path(file, *weights):
        arcs = [(at, "a", at + 1, weight) for at, weight in enumerate(weights)]
        jfail.save(file, jfail.Automaton.from_arcs(arcs, initial={0: 1}, final={len(arcs): 1}, semiring=Real))

    assert (
        "1e-50, too small for float32, whose range is" in reloaded(lambda x: save_path(x, 1e-50, 1e30), jfail.load)[1]
    )
    assert reloaded(lambda file: save_path(file, 1e50), jfail.load) == (
        None,
        "<input>: `arcs` holds 1e+50, too large for float32, whose range is from 1.2e-38 to 3.4e+38. "
        "Use Log, or jax_enable_x64.",
    )


def test_no_argument_is_narrowed_in_silence():
    model, big = jfail.phrases({"a": 1.0}), np.int64(2**32 + 1)
    for message, call in {
        "`factor` holds 1e.50": lambda: model.weights.scaled(1e50),
        "`offsets.arcs` holds": lambda: model.weights.shifted(
            jax.tree.map(lambda x: np.full(x.shape, 1e50), model.weights)
        ),
        "`arcs` holds 1e.50j": lambda: jfail.Automaton.from_arcs(
            [(0, 0, 1, 1e50j)], initial={}, final={}, semiring=Real
        ),
        "`alignments` holds 4294967297": lambda: ctc.collapse([big], 0),
        "`blank` is": lambda: ctc.collapse([1], big),
        "`value` holds int64": lambda: Aggregator.empty(2, Counting).set(0, big),
        "`multiplier` holds 1e.50": lambda: Aggregator.empty(2, Real).mult(1e50),
        "Cannot undo": lambda: Aggregator.empty(2).set(0, 1.0).undo(big),
    }.items():
        with pytest.raises(jfail.JfailError, match=message):
            call()
    assert ctc.collapse([2 - big, 2], 0).tolist() == [2, -1]
    with pytest.raises(jfail.JfailError, match="too small for float32"):
        Aggregator.empty(2, Real).set(0, 1e-50)


def test_arithmetic_on_weights_names_the_way():
    weights = jfail.sentence(["a"]).weights
    for operate in (
        lambda: weights * 0.5,
        lambda: np.float32(2) * weights,
        lambda: weights / 2,
        lambda: weights - weights,
    ):
        with pytest.raises(TypeError, match=r"weights\.scaled\(0\.5\)"):
            operate()


def test_the_taggers_signature_shows_its_parameters():
    assert list(inspect.signature(Tagger).parameters) == list(inspect.signature(Tagger.__init__).parameters)[1:]


def long_sum(shape, count):
    """Sources, labels and failure arcs that give `count` paths of one arc to state 1."""
    zeros, each = np.zeros(count, int), np.arange(count)
    return {
        "parallel": (zeros, zeros, []),
        "labels": (zeros, each, []),
        "epsilons in a tree": (np.append(zeros[1:], 2), np.append(zeros[1:] - 1, 0), [2]),
        "parallel at the fallback": (zeros + 2, zeros, [2]),
        "half overridden": (np.append(zeros[::2], zeros + 2), np.append(each[::2], each), [2]),
    }[shape]


@pytest.mark.quick_cases("^wavefront-(parallel$|half)|^division-half")
@pytest.mark.parametrize(
    "shape", ["parallel", "labels", "epsilons in a tree", "parallel at the fallback", "half overridden"]
)
@pytest.mark.parametrize("algorithm", ["wavefront", "memo", "expand", "ring", "fenwick", "subtraction", "division"])
def test_long_sums_keep_their_accuracy_in_float32(algorithm, shape):
    """One running sum of so many terms would be off by a thousandth."""
    count, subtracts = 10**5, algorithm in ("ring", "subtraction", "division")
    sources, labels, fallbacks = long_sum(shape, count)
    semiring, weight = (Real, 0.1) if subtracts else (Log, 0.0)
    fsa = jfail.Automaton.from_arrays(
        *(sources, labels, np.ones_like(sources), np.full(len(sources), weight, np.float32)),
        failures=([0] * len(fallbacks), fallbacks, None),
        initial={0: semiring.one},
        final={1: semiring.one},
        semiring=semiring,
    )
    is_general = algorithm in ("fenwick", "subtraction", "division")
    schedule = jfail.schedule(fsa, "general", aggregator=algorithm) if is_general else jfail.schedule(fsa, algorithm)
    total = float(jfail.pathsum(schedule, fsa.weights))
    assert (math.log(total / weight) if subtracts else total) == pytest.approx(math.log(count), abs=1e-5)
    if shape == "parallel":
        assert_close(jfail.marginals(schedule, fsa.weights).final[1], 1, 5e-5)
        if not subtracts:
            best = jfail.best_path(schedule, fsa.weights.replace(arcs=fsa.weights.arcs.at[77_777].set(1)))
            assert best.arcs[best.arcs >= 0].tolist() == [77_777]
