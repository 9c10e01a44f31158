"""Sharding, two processes on loopback, lowering for accelerators, and export."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from reference import assert_close, deep_chain, random_spec
from scipy import special
from sharded_step import CONTEXTS, inputs, training_step

import jfail
from jfail import crf
from jfail._scans.targets import lowered_as_for_accelerators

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


@pytest.mark.slow
def test_a_sharded_batch_needs_no_collective_but_the_gradients_sum():
    (result,) = results([launch("devices")])
    assert result["collectives"] == {
        "log_prob": [],
        "marginals": [],
        "argmax": [],
        "pathsum": [],
        "step": ["all-reduce"],
    }
    assert result["fused"] == [True, True]
    assert result["explicit collectives"] == result["collectives"]
    for name in ("step", "shard_map", "explicit", "exported"):
        assert_close([np.array(x) for x in result[name]], expected_step())


@pytest.mark.slow
def test_two_processes_get_the_single_process_result():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for result in results([launch("process", f"127.0.0.1:{port}", rank) for rank in range(2)]):
        assert_close([np.array(x) for x in result["step"]], expected_step())


@pytest.mark.slow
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


@pytest.mark.slow
def test_an_accelerator_never_waits_for_the_host_at_every_step():
    """Every innermost loop counts up to a constant, and the only conditional is the choice of attempt."""
    fsa = deep_chain(300, "Log").build()
    functions = [(training_step, inputs(), 1)]
    for algorithm in ("wavefront", "general"):
        for query in (jax.grad(jfail.pathsum, 1), jfail.best_path):
            functions.append((query, (jfail.schedule(fsa, algorithm), fsa.weights), 0))
        functions.append((jax.vmap(jfail.pathsum), jfail.batch([fsa, fsa], algorithm), 0))
    for function, arguments, conditionals in functions:
        with lowered_as_for_accelerators():
            text = jax.jit(function).lower(*arguments).compile().as_text()
        bodies = {part.split()[0]: part for part in text.split("\n\n") if part.strip()}
        loops = re.findall(r" while\(.*body=(%[\w.-]+)(.*)", text)
        assert loops
        for body, rest in loops:
            assert "known_trip_count" in rest or '"known_trip_count":{"n":"32"}' in bodies[body]
        assert text.count(" conditional(") == conditionals


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["wavefront", "general"])
@pytest.mark.quick_cases("wavefront")
def test_the_lowering_for_accelerators_gives_a_schedules_answers(algorithm, as_for_accelerators, x64):
    specs = [random_spec(3), random_spec(5, states=12), deep_chain(70, "Log", recurring=True)]
    schedules, weights = jfail.batch([spec.build() for spec in specs], algorithm)

    def total(step):
        return jax.vmap(jfail.pathsum)(schedules, weights.scaled(step))

    def moments(spec):
        scores = np.array([path[0] for path in spec.paths() if path[0] > -np.inf])
        mass = special.softmax(scores)
        return special.logsumexp(scores), mass @ scores, mass @ scores**2 - (mass @ scores) ** 2, scores.max()

    found = total(1.0), jax.jacrev(total)(1.0), jax.jacfwd(jax.jacrev(total))(1.0)
    best = jax.vmap(jfail.best_path)(schedules, weights).weight
    assert_close(np.array([*found, best]), np.array([moments(spec) for spec in specs]).T, 1e-9)


@pytest.mark.slow
def test_the_lowering_for_accelerators_gives_the_crfs_answers():
    expected = expected_step()
    with lowered_as_for_accelerators():
        assert_close(expected_step(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("contexts", [CONTEXTS, crf.Contexts.full(20).ban([(0, 1)])], ids=["circuit", "table"])
@pytest.mark.quick_cases("table")
def test_export_with_a_symbolic_batch_and_length(contexts):
    fsa = random_spec(4, cyclic=True, epsilons=0.3).build()
    chain = jfail.Chain.from_automaton(fsa)

    @jax.jit
    def answers(weights, emissions, mask, tags):
        dist, scores = crf.VariableOrderCRF(contexts, weights, emissions, mask), emissions[..., : len(fsa.symbols)]
        loss = jax.value_and_grad(lambda w: crf.VariableOrderCRF(contexts, w, emissions, mask).log_prob(tags).sum())
        ours = (loss(weights), dist.log_partition(), dist.argmax(), dist.top_k(2))
        theirs = (query(fsa.weights, scores, mask) for query in (chain.pathsum, chain.marginals, chain.argmax))
        return ours, [*theirs] if contexts is CONTEXTS else None

    weights, (_, *batch) = np.random.default_rng(0).normal(size=len(contexts)).astype(np.float32), inputs()
    shape = jax.export.symbolic_shape("batch, length")
    specs = [jax.ShapeDtypeStruct((*shape, *x.shape[2:]), x.dtype) for x in batch]
    exported = jax.export.export(answers)(weights, *specs)
    assert_close(exported.call(weights, *batch), answers(weights, *batch))
    masked = batch[1] & (np.arange(5) < 1)[None]
    short = exported.call(weights, *(x[:3, :1] for x in batch))
    assert_close(short[0][1], answers(weights, batch[0], masked, batch[2])[0][1][:3])


@pytest.mark.slow
def test_a_function_exported_for_any_batch_runs_on_a_batch_sharded_over_two_devices():
    code = """
import jax, numpy as np
from jfail import crf
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
contexts = crf.Contexts.from_ngrams([(0, 1)], 2)
total = jax.jit(lambda x: crf.VariableOrderCRF(contexts, np.log([5.0]), x).log_partition())
exported = jax.export.export(total)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, t, 2"), np.float32))
mesh = jax.sharding.Mesh(jax.devices(), "batch")
emissions = jax.device_put(np.zeros((4, 2, 2), np.float32), jax.NamedSharding(mesh, jax.P("batch")))
print(*np.exp(jax.jit(exported.call)(emissions)))
"""
    totals = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert_close(np.array(totals, float), np.full(4, 1 + 5 + 1 + 1))
