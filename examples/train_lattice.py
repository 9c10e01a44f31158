"""Trains through an intersection: maximum mutual information of a transcript against its lattice.

The intersections and their schedules are built once. Gradients reach the model's weights and the acoustic scores.
"""

from pathlib import Path

import jax
import optax

import jfail

here = Path(__file__).parent
model = jfail.read_arpa(here / "tiny.arpa")
lattice = jfail.read_slf(here / "tiny.slf", lm_scale=0)
transcript = jfail.sentence(["the", "dog", "saw", "the", "cat"])

everything = jfail.intersect(lattice, model)
correct = jfail.intersect(transcript, everything)
all_paths, correct_paths = jfail.schedule(everything), jfail.schedule(correct)


def loss(parameters):
    """-log p(transcript | lattice)."""
    ours = lattice.weights.replace(arcs=parameters["acoustic"])
    theirs = model.weights.replace(arcs=parameters["words"], failures=parameters["backoffs"])
    weights = everything.combine(ours, theirs)
    return jfail.pathsum(all_paths, weights) - jfail.pathsum(
        correct_paths, correct.combine(transcript.weights, weights)
    )


optimiser = optax.sgd(0.2)


@jax.jit
def step(parameters, state):
    value, gradient = jax.value_and_grad(loss)(parameters)
    updates, state = optimiser.update(gradient, state)
    return value, optax.apply_updates(parameters, updates), state


parameters = {"acoustic": lattice.weights.arcs, "words": model.weights.arcs, "backoffs": model.weights.failures}
state = optimiser.init(parameters)
for index in range(21):
    value, parameters, state = step(parameters, state)
    if index % 5 == 0:
        print(f"step {index:2}  loss {value:.4f}")
