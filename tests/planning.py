"""Takes an automaton through every one of the host's loops, for the tests and for fuzz.py."""

import dataclasses
import functools
import warnings

import jax
import numpy as np

import jfail
from jfail.chain.planning.schedule import schedule_position
from jfail.scheduling._api import plan_batch


def plan_in_every_way(fsa, model):
    """Returns the arrays of each plan, or the library's error in their place."""

    def topology(product):
        return product.sources, product.labels, product.targets, product.fallbacks, product._stored_weights

    ways = {name: functools.partial(plan_batch, [fsa], name) for name in ("wavefront", "memo", "expand", "ring")}
    for options in (("fenwick", "dynamic"), ("fenwick", "static"), ("subtraction", "none")):
        ways[" ".join(options)] = functools.partial(plan_batch, [fsa], "general", *options)
    ways["stats"] = lambda: dataclasses.astuple(jfail.stats(fsa))
    ways["chain"] = lambda: (fsa.labels >= 0).any() and schedule_position(fsa)
    ways["intersect"] = lambda: [topology(jfail.intersect(*pair)) for pair in ((fsa, model), (model, fsa))]
    ways["intersect_batch"] = lambda: jfail.intersect_batch([fsa, fsa], model)
    found = {}
    for name, plan in ways.items():
        try:
            with warnings.catch_warnings(action="ignore", category=jfail.JfailWarning):
                found[name] = [*map(np.asarray, jax.tree.leaves(plan()))]
        except jfail.JfailError as error:
            found[name] = str(error)
    return found
