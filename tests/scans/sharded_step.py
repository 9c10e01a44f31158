"""One training step, and a script that runs it on several devices or processes and prints the result as JSON."""

import functools
import json
import re
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxlib import _jax

import jfail
from jfail import crf

CONTEXTS = crf.Contexts.from_sequences(np.random.default_rng(0).integers(20, size=(12, 9)), 20, order=2)


def inputs():
    rng = np.random.default_rng(1)
    weights, emissions = (rng.normal(size=shape).astype(np.float32) for shape in (len(CONTEXTS), (8, 5, 20)))
    return weights, emissions, rng.random((8, 5)) < 0.8, rng.integers(20, size=(8, 5), dtype=np.int32)


def training_step(weights, emissions, mask, tags, total=lambda x: x):
    def loss(weights):
        return -total(crf.VariableOrderCRF(CONTEXTS, weights, emissions, mask).log_prob(tags).sum())

    value, gradient = jax.value_and_grad(loss)(weights)
    return value, weights - 0.1 * gradient


def collectives(function, *arguments):
    text = jax.jit(function).lower(*arguments).compile().as_text()
    return sorted(
        set(re.findall(r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)[-a-z]*\(", text))
    )


def main(mode, *options):
    if mode == "process":
        # Gloo would listen on the address of the machine's host name, and JAX has no setting to keep it on loopback.
        _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        jax.distributed.initialize(options[0], 2, int(options[1]), coordinator_bind_address=options[0])
    if mode == "devices":
        jax.config.update("jax_num_cpu_devices", 2)
    mesh = Mesh(np.array(jax.devices()), ("batch",))
    specs = PartitionSpec(), *[PartitionSpec("batch")] * 3
    arrays = [
        jax.make_array_from_callback(x.shape, NamedSharding(mesh, s), x.__getitem__) for x, s in zip(inputs(), specs)
    ]
    step = jax.jit(training_step, out_shardings=NamedSharding(mesh, PartitionSpec()))
    result = {"step": [x.addressable_data(0).tolist() for x in step(*arrays)]}
    if mode == "devices":
        fsa = jfail.sentence(range(5))
        schedule = jfail.schedule(fsa)
        functions = {
            "log_prob": lambda w, e, m, t: crf.VariableOrderCRF(CONTEXTS, w, e, m).log_prob(t),
            "marginals": lambda w, e, m, t: crf.VariableOrderCRF(CONTEXTS, w, e, m).marginals(),
            "argmax": lambda w, e, m, t: crf.VariableOrderCRF(CONTEXTS, w, e, m).argmax(),
            "pathsum": lambda w, e, m, t: jax.vmap(
                lambda x: jfail.pathsum(schedule, fsa.weights.replace(arcs=x[:, 0]))
            )(e),
            "step": training_step,
        }
        result["collectives"] = {name: collectives(function, *arrays) for name, function in functions.items()}
        by_shard = functools.partial(training_step, total=lambda loss: jax.lax.psum(loss, "batch"))
        by_shard = jax.jit(jax.shard_map(by_shard, mesh=mesh, in_specs=specs, out_specs=PartitionSpec()))
        result["fused"] = ["xla_cpu_small_call" in x.lower(*arrays).as_text() for x in (step, by_shard)]
        result["shard_map"] = [x.tolist() for x in by_shard(*arrays)]
        exported = jax.export.export(jax.jit(training_step))(*inputs())
        assert exported.nr_devices == 1
        result["exported"] = [x.tolist() for x in jax.jit(exported.call)(*arrays)]
        with jax.set_mesh(jax.make_mesh((2,), ("batch",), (jax.sharding.AxisType.Explicit,))):
            arrays = [jax.device_put(x, spec) for x, spec in zip(inputs(), specs)]
            result["explicit"] = [x.tolist() for x in jax.jit(training_step)(*arrays)]
            result["explicit collectives"] = {name: collectives(f, *arrays) for name, f in functions.items()}
    print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
