"""`total`: the sum over all of an automaton's paths in one call, whether or not it has cycles."""

from __future__ import annotations

import math

import jax
import numpy as np

from jfail._base.errors import CycleError, RangeError
from jfail._base.values import Value
from jfail.automaton import Automaton, convert_weights, require_automaton
from jfail.backward import pathsum
from jfail.chain._chain import Chain
from jfail.expansion import without_epsilons
from jfail.scheduling import schedule
from jfail.semirings import Boolean, Log, Semiring
from jfail.weights import require_semiring


def total(fsa: Automaton, semiring: Semiring | None = None, algorithm: str = "auto") -> Value:
    """Plans and takes the sum over all accepting paths, as `jfail pathsum` does. Any cycle is allowed, of epsilons too.

    For many sums, or under `jit`, keep a `schedule` or a `Chain` instead.

    Args:
        fsa: the automaton.
        semiring: the one to convert its weights to. `Counting` counts the paths whose weight is not zero.
        algorithm: as for `schedule`. Only the default takes cycles, by `Chain.closure`.

    Examples:
        >>> from jfail.semirings import Real
        >>> loop = Automaton.from_arcs([(0, None, 0, math.log(0.75))], initial={0: 0}, final={0: 0})
        >>> round(float(total(loop, Real)), 4)
        4.0
    """
    semiring = require_automaton(fsa).semiring if semiring is None else require_semiring(semiring)
    if not (semiring.holds_reals and fsa.semiring.to_log) or fsa.semiring.holds_reals:
        return _sum(_converted(fsa, semiring), algorithm)
    # Logarithms may be beyond the range of reals before any sum is taken.
    try:
        value = _sum(_converted(fsa, semiring), algorithm)
    except RangeError:
        if algorithm != "auto":
            raise
        value = math.inf
    if not 0 < abs(value) < math.inf and math.isfinite(log_total := _sum(convert_weights(fsa, Log), "auto")):
        raise RangeError(f"The total is e^{log_total:.4f}, which the real sum misses. Use Log (--semiring log).")
    return value


def _sum(fsa: Automaton, algorithm: str) -> Value:
    try:
        return pathsum(schedule(fsa, algorithm), fsa.weights)
    except CycleError:
        if algorithm != "auto":
            raise
    fsa = without_epsilons(fsa)
    return Chain.from_automaton(fsa).closure(fsa.weights)


def _converted(fsa: Automaton, semiring: Semiring) -> Automaton:
    if semiring.counts_paths and not fsa.semiring.counts_paths:
        present = convert_weights(fsa, Boolean).weights
        return fsa.with_weights(jax.tree.map(lambda x: np.asarray(x, int), present).replace(semiring=semiring))
    return convert_weights(fsa, semiring)
