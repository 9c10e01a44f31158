"""What the bridge does about devices, transforms and the disk, as far as a CPU can show it."""

import os
import subprocess
import sys
import types

import pytest

torch = pytest.importorskip("torch")

from pytorch.test_torch_crf import assert_agree, batch
from pytorch.test_torch_loops import compilations, step
from pytorch.training_scripts import Network

from jfail import JfailError, JfailWarning
from jfail.torch import _stored, _tensors, function

ON_TWO_DEVICES = """
import os, jax, torch, jfail.torch
jax.config.update("jax_default_device", jax.devices()[1])
def doubled(x):
    print(jax.numpy.zeros(1).devices() == {jax.devices()[0]}, end=" ")
    return 2 * x
jfail.torch.function(doubled)(torch.ones(1))
layer = jfail.torch.CTCLoss(model=jfail.phrases({"a": 1.0}), tokens=["-", "a"])
before = [x for x in jax.live_arrays() if jax.devices()[1] in x.devices()]
layer(torch.zeros(2, 1, 2, requires_grad=True), torch.ones(1, 1), [2], [1]).backward()
print(len(before) == sum(jax.devices()[1] in x.devices() for x in jax.live_arrays()), end=" ")
print(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"], end="")
"""


@pytest.mark.slow
def test_work_follows_its_tensors_and_no_memory_is_taken_in_advance():
    environment = {name: x for name, x in os.environ.items() if not name.startswith("XLA_")}
    environment |= {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", ON_TWO_DEVICES], env=environment, text=True)
    assert output == "True True false"


def test_a_gpu_is_found_by_its_number_and_determinism_is_asked_for(monkeypatch):
    second = types.SimpleNamespace(platform="gpu", local_hardware_id=1)
    monkeypatch.setattr(_tensors, "_gpus", lambda: {1: second})
    for name in ("jax_device", "_device_for_jax"):
        monkeypatch.setattr(_tensors, name, getattr(_tensors, name).__wrapped__)
    monkeypatch.setenv("XLA_FLAGS", "")
    device = torch.device("cuda:1")
    assert _tensors.jax_device(device) is second
    with pytest.warns(JfailWarning, match="cuda:0"):
        assert _tensors.jax_device(torch.device("cuda:0")).platform == "cpu"
    _tensors.require_determinism_if_asked(device)
    try:
        torch.use_deterministic_algorithms(True, warn_only=True)
        with pytest.warns(JfailWarning, match="not deterministic"):
            _tensors.require_determinism_if_asked(device)
        torch.use_deterministic_algorithms(True)
        with pytest.raises(RuntimeError, match="xla_gpu_deterministic_ops"):
            _tensors.require_determinism_if_asked(device)
        _tensors.require_determinism_if_asked(torch.device("cpu"))
        monkeypatch.setenv("XLA_FLAGS", "--xla_gpu_deterministic_ops=true")
        _tensors.require_determinism_if_asked(device)
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_transforms_that_cannot_follow_jax_are_refused():
    network, (features, tags, mask), doubled = Network(), batch(), function(lambda x: 2 * x.sum())
    for call in (lambda x: network(x, tags, mask), lambda x: network.crf(x, tags, mask), doubled):
        with pytest.raises(JfailError, match=r"torch\.func"):
            torch.func.grad(call)(features.detach())
    with torch.autograd.forward_ad.dual_level(), pytest.raises(JfailError, match="forward mode"):
        doubled(torch.autograd.forward_ad.make_dual(torch.ones(1), torch.ones(1)))


@pytest.mark.slow
def test_the_layers_are_found_on_disk_unless_they_are_damaged(monkeypatch, tmp_path):
    def as_in_a_new_process():
        monkeypatch.setattr(_stored, "_loaded", {})
        with compilations() as found:
            return step(Network(), *inputs), len(found)

    monkeypatch.delenv("JFAIL_NO_CACHE")
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: tmp_path / "cache")
    inputs = batch()
    (expected, _), (found, count) = as_in_a_new_process(), as_in_a_new_process()
    assert_agree(found, expected)
    first, second = (tmp_path / "cache/layers").iterdir()
    first.write_bytes(first.read_bytes()[:-9])
    second.write_bytes(b"")
    (found, after_damage), (_, after_mending) = as_in_a_new_process(), as_in_a_new_process()
    assert (count, after_damage, after_mending) == (0, 2, 0)
    assert_agree(found, expected)
