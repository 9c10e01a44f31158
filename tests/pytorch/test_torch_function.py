"""`jfail.torch.function`: JAX functions on tensors."""

import copy
import gc
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

torch = pytest.importorskip("torch")

import jfail
from jfail.torch import function


@function
def cube(x):
    return x**3


@pytest.mark.slow
def test_a_pathsum_is_differentiable_in_its_weights():
    arcs = [(0, "a", 1, 0.0), (2, "a", 1, 0.0), (2, "b", 1, 0.0)]
    fsa = jfail.Automaton.from_arcs(arcs, failures=[(0, 2, -1.0)], initial={0: 0.0}, final={1: 0.0})
    schedule, scores = jfail.schedule(fsa), torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64, requires_grad=True)
    total = function(lambda weights: jfail.pathsum(schedule, weights))
    ours, theirs = total(fsa.weights.replace(arcs=scores)), torch.logaddexp(scores[0], scores[2] - 1)
    torch.testing.assert_close(*([x, *torch.autograd.grad(x, scores)] for x in (ours, theirs)))
    assert torch.autograd.gradcheck(lambda x: total(fsa.weights.replace(arcs=x)), scores)


@pytest.mark.slow
def test_the_scorer_and_lattices_count_the_arcs_that_they_take():
    model, sentences = jfail.phrases({"a b": 2.0, "b": 0.5}), [["a", "b", "b"], ["b"]]
    scorer, products = jfail.Scorer.from_automaton(model), jfail.intersect_batch(map(jfail.sentence, sentences), model)
    weights, ids = function(lambda: model.weights)(), torch.from_numpy(scorer.encode(sentences)).long()
    weights.arcs.requires_grad_()
    for scores in (function(scorer.score)(weights, ids), function(products.pathsum)(weights)):
        (counts,) = torch.autograd.grad(scores.sum(), weights.arcs)
        assert scores.tolist() == [3.0, 0.5]
        assert (counts.sum(), counts @ weights.arcs) == (4, 3.5)


def test_pytrees_keywords_and_other_leaves_pass_through():
    def summary(pair, *, name, scale):
        x, index = pair["x"], pair["index"]
        return {
            "name": name,
            "chosen": scale * x.at[0].multiply(2, unique_indices=True)[index],
            "best": x.argmax(),
            "host": np.ones(2),
        }

    x = torch.tensor([[1.0, 9.0], [2.0, 9.0], [3.0, 9.0]], requires_grad=True)
    found = function(summary)({"x": x[:, 0], "index": torch.tensor([0, 2])}, name="n", scale=3)
    found["chosen"].sum().backward()
    assert (found["name"], found["best"], found["host"].tolist()) == ("n", 2, [1, 1])
    assert x.grad.tolist() == [[6, 0], [0, 0], [3, 0]]


@pytest.mark.parametrize(
    "dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64, torch.complex64], ids=str
)
def test_each_dtype_comes_back_with_pytorchs_gradient(dtype):
    x = torch.tensor([1 + 2j, 0.5] if dtype.is_complex else [1, 0.5], dtype=dtype, requires_grad=True)
    torch.testing.assert_close(*([y, *torch.autograd.grad(y.abs().sum(), x)] for y in (cube(x), x**3)))


def test_writing_in_place_reaches_neither_side():
    constant, x = jnp.ones(2), torch.tensor([1.0, 2.0], requires_grad=True)
    power, cubed, ones = function(lambda x: (jnp.exp(x), x**3, constant))(x)
    with torch.no_grad():
        for tensor in (x, power, ones):
            tensor.zero_()
    (power + cubed).sum().backward()
    torch.testing.assert_close(x.grad, torch.tensor([1.0, 2.0]).exp() + torch.tensor([3, 12]))
    assert constant.tolist() == [1, 1]


def test_only_the_gradients_that_are_needed_are_computed():
    def product(x, y):
        is_differentiated.append([isinstance(each, jax.core.Tracer) for each in (x, y)])
        return x * y

    is_differentiated, x, y = [], torch.ones(2, requires_grad=True), torch.ones(2)
    assert function(product)(x, y).requires_grad
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert not function(product)(x, y).requires_grad
    assert is_differentiated == [[True, False], [False, False], [False, False]]


def test_a_backward_pass_frees_what_jax_saved_and_can_be_repeated_or_differentiated():
    def is_held():
        gc.collect()
        return any(array.shape == (1234,) for array in jax.live_arrays())

    x = torch.ones(1234, requires_grad=True)
    total = cube(x).sum()
    assert is_held()
    total.backward(retain_graph=True)
    assert not is_held()
    (slopes,) = torch.autograd.grad(total, x, create_graph=True)
    slopes.sum().backward()
    assert x.grad.unique().tolist() == [3 + 6]


def test_it_can_be_copied_pickled_and_used_as_a_method():
    class Scaled:
        factor = 2

        @function
        def times(self, x):
            return self.factor * x

    x = torch.tensor(2.0)
    assert [f(x) for f in pickle.loads(pickle.dumps([cube, function(abs)]))] == [8, 2]
    assert (copy.deepcopy(function(lambda x: x + 1))(x), Scaled().times(x)) == (3, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cube(torch.tensor([2**40])), "need 64 bits"),
        (lambda: cube(torch.eye(2).to_sparse()), "sparse"),
        (lambda: cube(torch.ones(2, device="meta")), "meta"),
        (lambda: function(torch.ones(2)), r"function\(f\)\(tensors\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jfail.JfailError, match=message):
        call()
