"""How far off the total is if a model's backoff arcs are treated as epsilons.

python examples/epsilon_error.py MODEL.arpa LATTICE.slf ... --acoustic-scale 0.1
"""

import argparse
from pathlib import Path

import numpy as np

import jfail


def total(lattice, model):
    product = jfail.intersect(lattice, model)
    return float(jfail.pathsum(jfail.schedule(product), product.weights))


def with_epsilons(model):
    """Each failure arc becomes an epsilon. Only a state's own `</s>` stays final, since the epsilons reach the rest."""
    arcs, failures, final = (np.asarray(x) for x in (model.weights.arcs, model.weights.failures, model.weights.final))
    inherited = np.isclose(final[model.failure_sources], failures + final[model.fallbacks], rtol=1e-6)
    final = final.copy()
    final[model.failure_sources[inherited]] = -np.inf
    return jfail.Automaton.from_arrays(
        np.append(model.sources, model.failure_sources),
        np.append(model.labels, np.full(model.num_failures, -1)),
        np.append(model.targets, model.fallbacks),
        np.append(arcs, failures),
        initial=model.weights.initial,
        final=final,
        symbols=model.symbols,
    )


here = Path(__file__).parent
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("model", nargs="?", default=here / "tiny.arpa")
parser.add_argument("lattices", nargs="*", type=Path, default=[here / "tiny.slf"])
parser.add_argument("--acoustic-scale", type=float)
options = parser.parse_args()
model = jfail.read_arpa(options.model)
approximation = with_epsilons(model)
print(f"{'lattice':<20}{'exact ln':>12}{'as epsilons':>14}{'too large by':>14}")
for path in options.lattices:
    lattice = jfail.read_slf(path, acoustic_scale=options.acoustic_scale, lm_scale=0)
    exact, wrong = total(lattice, model), total(lattice, approximation)
    print(f"{path.name:<20}{exact:>12.4f}{wrong:>14.4f}{np.exp(wrong - exact):>13,.1f}×")
