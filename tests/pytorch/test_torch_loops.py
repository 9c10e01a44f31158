"""The layers in real training loops."""

import contextlib
import copy
import io
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import pytest

torch = pytest.importorskip("torch")

from pytorch.test_torch_crf import NAMES, assert_agree, batch, randomised
from pytorch.training_scripts import Network

import jfail
from jfail import JfailError, JfailWarning, crf
from jfail.torch import CRF, CTCLoss


@contextlib.contextmanager
def compilations():
    def listen(event, duration, **_):
        found.extend([event] * event.endswith("backend_compile_duration"))

    found = []
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


def gradients(loss, network):
    return [loss, *torch.autograd.grad(loss, list(network.parameters()))]


def step(network, *inputs):
    return gradients(network(*inputs), network)


def script(*arguments):
    path = Path(__file__).with_name("training_scripts.py")
    return subprocess.check_output([sys.executable, path, *map(str, arguments)], text=True, timeout=200)


def test_new_lengths_and_batch_sizes_compile_nothing():
    def train_and_decode(size, length):
        emissions, tags, mask = batch(size=size, length=length)
        network(emissions, tags, mask).backward()
        network.crf.decode(emissions, mask)

    network = Network()
    train_and_decode(2, 3)
    with compilations() as found:
        for size, length in [(32, 17), (7, 64), (19, 2), (3, 40)]:
            train_and_decode(size, length)
    assert not found


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_autocast_and_half_precision_sum_in_float32(dtype):
    network, (features, tags, mask) = Network(), batch()
    with torch.autocast("cpu", dtype):
        emissions, found = network.linear(features), step(network, features, tags, mask)
    assert (emissions.dtype, found[0].dtype) == (dtype, torch.float32)
    assert found[0] == network.loss(emissions.float(), tags, mask)
    expected = step(network, features, tags, mask)
    torch.testing.assert_close(found, expected, atol=0.05, rtol=0.02)
    halved = step(network.to(dtype), features.to(dtype), tags, mask)
    assert halved[-1].dtype == dtype
    torch.testing.assert_close(halved, expected, atol=0.05, rtol=0.02, check_dtype=False)


def test_tensors_need_not_be_contiguous():
    layer, (emissions, tags, mask) = randomised(CRF(3, True)), batch(size=32, length=128, num_tags=6)
    views = emissions[:, ::2, 1::2], tags[:1, ::2].clamp(max=2).expand(32, 64), mask[:, ::2]
    values = layer(*views), layer(*(x.contiguous() for x in views))
    torch.testing.assert_close(*([x, *torch.autograd.grad(x, emissions)] for x in values), atol=0, rtol=0)


def test_an_update_in_place_does_not_reach_a_call_that_is_under_way():
    layer, inputs = randomised(CRF(3, True)), batch()
    expected, value = step(layer, *inputs), layer(*inputs)
    with torch.no_grad():
        layer.transitions.mul_(-1)
    assert_agree(gradients(value, layer), expected)
    assert layer(*inputs) != value


@pytest.mark.slow
def test_copies_and_pickles_are_layers_of_their_own():
    layer = randomised(CRF(3, True, contexts=crf.Contexts.full(3).ban(crf.bio_bans(NAMES))))
    emissions, stream = batch()[0], io.BytesIO()
    best, twin = layer.decode(emissions), copy.deepcopy(layer)
    torch.save(layer, stream)
    loaded = torch.load(io.BytesIO(stream.getvalue()), weights_only=False)
    torch.nn.init.constant_(layer.weights[layer.contexts.ngrams.index((1, 1))], 100)
    assert layer.decode(emissions) == [[1] * 6] * 4 != best
    assert twin.decode(emissions) == loaded.decode(emissions) == best


def test_gradient_checkpointing():
    network, inputs = Network(), batch()
    loss = torch.utils.checkpoint.checkpoint(network, *inputs, use_reentrant=False)
    assert_agree(gradients(loss, network), step(network, *inputs))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch", "ignore:The .grad attribute of a Tensor")
def test_inside_a_compiled_model():
    network = Network()
    compiled = torch.compile(network, backend="aot_eager")
    for inputs in (batch(), batch(size=5, length=9)):
        assert_agree(step(compiled, *inputs), step(network, *inputs))
    assert torch.compile(lambda x: network.crf.decode(2 * x), backend="aot_eager")(inputs[0]) == network.crf.decode(
        2 * inputs[0]
    )


@pytest.mark.slow
def test_a_device_that_jax_lacks_is_copied_from_with_one_warning():
    pytest.importorskip("torch._lazy.ts_backend").init()
    network, inputs = Network(), batch()
    expected = step(network, *inputs)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = step(network.to("lazy"), *(x.detach().to("lazy") for x in inputs))
    assert [str(x.message)[:33] for x in caught if x.category is JfailWarning] == ["JAX does not have the device lazy"]
    assert {x.device.type for x in found} == {"lazy"}
    assert_agree([x.cpu() for x in found], expected)


@pytest.mark.slow
@pytest.mark.grid
def test_data_loader_workers():
    assert script("workers").splitlines() == ["trained", "a forked worker is told to spawn", "a spawned worker agrees"]


@pytest.mark.slow
def test_two_processes_get_the_gradient_of_one(tmp_path):
    assert script("distributed", tmp_path / "store") == "they agree\n"


def test_a_checkpoint_loads_only_into_the_layer_that_it_is_for():
    def with_pairs(*pairs):
        return CRF(3, contexts=crf.Contexts.from_ngrams(pairs, num_tags=3))

    def with_phrase(phrase):
        return CTCLoss(model=jfail.phrases({phrase: 1.0}, symbols=["a", "b"]), tokens=["-", "a", "b"])

    for own, same, other in (
        (with_pairs((0, 1), (1, 2)), with_pairs((0, 1), (1, 2)), with_pairs((1, 0), (2, 1))),
        (with_phrase("a b"), with_phrase("a b"), with_phrase("b a")),
    ):
        for parameter in own.parameters():
            parameter.data.fill_(2)
        saved = own.state_dict()
        with pytest.raises(JfailError, match="that it had"):
            other.load_state_dict(saved)
        released = {name: value for name, value in saved.items() if name != "fingerprint"}
        for checkpoint in (saved, released, {name: value.half() for name, value in saved.items()}):
            same.load_state_dict(checkpoint)
        assert all((parameter == 2).all() for parameter in same.parameters())


def test_a_checkpoint_may_gain_bans_and_never_loses_them():
    free = jfail.crf.Contexts.full(3)
    plain, banned = CRF(3, contexts=free), CRF(3, contexts=free.ban([(0, 2), (1, 1)]))
    banned.load_state_dict(plain.state_dict())
    assert torch.equal(banned.weights, plain.weights)
    CRF(3, contexts=free.ban([(1, 1), (0, 2)])).load_state_dict(banned.state_dict())
    with pytest.raises(JfailError, match="bans"):
        plain.load_state_dict(banned.state_dict())


def test_the_fingerprints_of_release_1_3_still_fit():
    """A released checkpoint holds these numbers, so the way to compute them must stay."""
    model = jfail.read_arpa(Path(__file__).parents[2] / "examples/tiny.arpa")
    for layer, stored in (
        (
            CRF(3, contexts=crf.Contexts.full(3, boundaries=True).ban(crf.bio_bans(["O", "B-X", "I-X"]))),
            "f509064dda8e02da",
        ),
        (CTCLoss(model=model, tokens=["-", "the", "cat"]), "cb59f45bf67c760a"),
    ):
        state = layer.state_dict() | {"fingerprint": torch.tensor([*bytes.fromhex(stored)])}
        assert not layer.load_state_dict(state).unexpected_keys


@pytest.mark.filterwarnings("ignore")
def test_tracing_is_refused_and_meta_tensors_pass():
    tags, emissions = torch.zeros(2, 1, dtype=torch.long), torch.zeros(2, 1, 3)
    with torch.no_grad(), pytest.raises(JfailError, match="cannot follow JAX"):
        torch.jit.trace(CRF(3), (emissions, tags))
    with torch.device("meta"):
        layer, loss = CRF(3), CTCLoss()
    results = layer(emissions.to("meta"), tags.to("meta")), loss(emissions.to("meta"), tags[:1].to("meta"), [2], [1])
    assert [(x.is_meta, x.shape) for x in results] == [(True, ())] * 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_whole_layers_that_a_release_saved_load_and_save_again():
    """The file and the figures are from release 3df8095. Its model had been intersected, and so has an index."""
    expected = {"plain": 1.6635, "ctc": 2.1481, "lacking": 1.8617, "spelt": 0.9792, "first": -7.4321, "crf": -6.93}
    stored = torch.load(Path(__file__).parents[1] / "stored/layers-3df8095.pt", weights_only=False)
    torch.save(stored, stream := io.BytesIO())
    assert b"Position" not in stream.getvalue()
    emissions = torch.linspace(-1, 1, 20).reshape(5, 1, 4).sin().log_softmax(-1)
    texts, tags = (torch.tensor([[2, 3]]), [5], [2]), (torch.tensor([[0], [1], [2], [3], [0]]),)
    for layers in (stored, torch.load(io.BytesIO(stream.getvalue()), weights_only=False)):
        found = {name: x(emissions, *(tags if isinstance(x, CRF) else texts)).item() for name, x in layers.items()}
        assert found == pytest.approx(expected, abs=1e-4)
    assert jfail.intersect(jfail.sentence(["the"]), stored["ctc"].trained_model()).num_arcs
