"""Sharding, two processes on loopback, and lowering for accelerators."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from reference import assert_close, random_spec
from sharded_step import inputs, training_step

import jfail

SCRIPT = str(Path(__file__).with_name("sharded_step.py"))


def launch(*arguments, **environment):
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    command = [sys.executable, SCRIPT, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=direct | environment)


def results(processes):
    try:
        return [json.loads(process.communicate(timeout=240)[0].splitlines()[-1]) for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def expected_step():
    return [np.asarray(x) for x in jax.jit(training_step)(*inputs())]


def test_a_sharded_batch_needs_no_collective_but_the_gradients_sum():
    (result,) = results([launch("devices")])
    assert result["collectives"] == {
        "log_prob": [],
        "marginals": [],
        "argmax": [],
        "pathsum": [],
        "step": ["all-reduce"],
    }
    assert result["explicit collectives"] == result["collectives"]
    for name in ("step", "shard_map", "explicit"):
        assert_close([np.array(x) for x in result[name]], expected_step())


def test_two_processes_get_the_single_process_result():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for result in results([launch("process", f"127.0.0.1:{port}", rank) for rank in range(2)]):
        assert_close([np.array(x) for x in result["step"]], expected_step())


def test_plain_loops_give_the_same_result():
    (result,) = results([launch("alone", JFAIL_PLAIN_LOOPS="1")])
    assert_close([np.array(x) for x in result["step"]], expected_step())


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowering_for_accelerators(platform):
    fsa = random_spec(3).build()
    modules = [jax.export.export(jax.jit(training_step), platforms=[platform])(*inputs())]
    for algorithm in ("wavefront", "general"):
        schedule = jfail.schedule(fsa, algorithm)
        both = jax.value_and_grad(lambda arcs, s=schedule: jfail.pathsum(s, fsa.weights.replace(arcs=arcs)))
        modules.append(jax.export.export(jax.jit(both), platforms=[platform])(fsa.weights.arcs))
    for module in modules:
        assert module.platforms == (platform,)
        assert "stablehlo.while" in module.mlir_module()
        assert "callback" not in module.mlir_module()
        assert "xla_cpu" not in module.mlir_module()
